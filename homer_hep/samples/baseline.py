"""The baseline of a sample, and whether a model's weights are right for it."""

import math
from collections.abc import Sequence
from dataclasses import replace

from homer_hep.errors import HomerError, listing, near_matches, warn
from homer_hep.histories.stored import require_histories
from homer_hep.inputs.finding import common_generator, describe_differences
from homer_hep.io.eventfiles import EventFile
from homer_hep.io.provenance import DRAWN_FROM, Generator, drawn_theta
from homer_hep.models.base import Model
from homer_hep.models.direct import DirectModel
from homer_hep.models.store import ModelLike, resolve_model
from homer_hep.weights.lund import LUND_FIELDS, Lund
from homer_hep.weights.reach import IMPLIED, REACHED, Z, check_reach

_OF_OLDER_PYTHIA = {"StringFragmentation:stopMass": (1.0, 0.8)}


def check_baseline(baseline: Generator, files: Sequence[EventFile], ignored: Sequence[str] = ()) -> None:
    """Refuse files whose strings broke by other rules than the baseline's, apart from the `ignored` settings."""
    known = {name.lower() for name in baseline.fragmentation}
    for name in ignored:
        if name.lower() not in known:
            hint = near_matches(name, baseline.fragmentation)
            raise HomerError(f"--ignore-setting {name}: that is not a fragmentation setting.{hint}")
    skipped = {name.lower() for name in ignored}
    expected = Lund.from_settings(baseline.settings)
    versions = set()
    for file in files:
        for generator in file.generators:
            differences = generator.differences(baseline)
            # These settings are in the normalisation of every weight.
            if Lund.from_settings(generator.settings) == expected:
                differences = {name: pair for name, pair in differences.items() if name.lower() not in skipped}
            if differences:
                raise HomerError(
                    f"{file.path} was generated with other fragmentation settings than the model's baseline: "
                    f"{describe_differences(differences)}. Its weights would be wrong. Fit a model to a "
                    "simulation with these settings. (--ignore-setting accepts one that does not enter f(z).)"
                )
            versions.add(generator.pythia_version)
    for version in sorted(versions - {baseline.pythia_version}):
        warn(
            f"The sample is from PYTHIA {version} and the model's baseline from {baseline.pythia_version}. "
            "The settings agree, but the fragmentation code may differ."
        )
    unknown = [file.path for file in files if not file.generators]
    if unknown:
        warn(
            f"{len(unknown)} file(s), such as {unknown[0]}, do not record their PYTHIA settings. The weights are "
            "right only if they were generated with the model's baseline, and that cannot be checked."
        )


def baseline_of(files: Sequence[EventFile], break_fields: Sequence[str]) -> Generator:
    """The set-up of a simulation, once it is known to have histories that can be reweighted."""
    for file in files:
        require_histories(file, break_fields)
    generator = common_generator(files)
    if generator is None:
        bare = next(file for file in files if not file.generators)
        raise HomerError(
            f"{bare.path} does not record its PYTHIA settings, so its baseline f(z) is unknown. "
            "Use a sample from homer-hep generate or from HistoryRecorder."
        )
    Lund.from_settings(generator.settings)
    drawn_theta(generator)
    return generator


def _with_tuned(model: Model, files: Sequence[EventFile], ignored: Sequence[str], *, whole: bool) -> Model:
    """With `whole`, the weights also go to the model's fitted settings, as far as they reach."""
    skipped = {name.lower() for name in ignored}
    found = {
        name: (generator.settings[name], value)
        for file in files
        for generator in file.generators
        for name, value in model.tuned.items()
        if not math.isclose(generator.settings.get(name, value), value, rel_tol=1e-9)
    }
    known = all(file.generators for file in files)
    reached = [name for name in model.tuned if whole and known and name in REACHED and name.lower() not in skipped]
    refused = {name: (own, f"{value:.4g}") for name, (own, value) in found.items() if name.lower() not in skipped}
    if refused := {name: pair for name, pair in refused.items() if name not in reached}:
        instead = model.summary.get("attachable", "a model that was fitted without them")
        raise HomerError(
            f"The model was fitted together with PYTHIA settings that no weight can change, and the sample has "
            f"{describe_differences(refused)}. Make events with generate --model, or attach {instead}. "
            "--ignore-setting leaves one of them out of the weights."
        )
    # A model of an earlier format keeps the weights that it gave to samples with its settings.
    if reached and isinstance(model, DirectModel) and (model.format > 2 or found.keys() & reached):
        left = [name for name in model.tuned if name not in reached]
        if left:
            warn(f"These weights and their variations do not include the model's {listing(left, 12)}.")
        shared = [name for name in REACHED if name in model.baseline.settings and not name.startswith(Z)]
        return replace(model, weighed=tuple(sorted({*reached, *(one for one in shared if one.lower() not in skipped)})))
    if found or (model.tuned and not known):
        warn(f"These weights change f(z) alone. They do not include the model's {listing(model.tuned, 12)}.")
    elif model.tuned and model.variations:
        warn(f"The variations of these weights change f(z) alone, and not {listing(model.tuned, 12)} with it.")
    return model


def _for_other_tune(model: Model, own: Generator, path: str, ignored: Sequence[str]) -> None:
    """Say what sets the tunes apart besides f(z), if weights can bridge that."""
    theirs, ours = (Lund.from_settings(one.settings) for one in (own, model.baseline))
    if theirs.own_function != ours.own_function or own.settings.get("Fragmentation:model"):
        raise HomerError(
            f"{path} and the model do not both use the Lund–Bowler function for every quark "
            f"({describe_differences(own.differences(model.baseline))}), so no weight turns one into the other. "
            "Make events with generate --model."
        )
    differences = own.undrawn.differences(model.baseline)
    bridged = (Z, "4:", "5:", *model.target.varied)
    skipped = {name.lower() for name in ignored}
    others = {name: pair for name, pair in differences.items() if not name.startswith(bridged)}
    others = {name: pair for name, pair in others.items() if name.lower() not in skipped}
    if theirs == ours and others == _OF_OLDER_PYTHIA:
        warn(
            f"{path} has {describe_differences(others)}, as is the default of PYTHIA before 8.316. The weights leave "
            f"that as it is. --ignore-setting {listing(others)} silences this warning."
        )
        return
    told = "The weights go from the sample's own f(z) to the model's." if theirs != ours else ""
    if others:
        subject = "They" if told else "The weights"
        told += f" {subject} leave the sample's other settings as they are: {describe_differences(others)}."
    if told:
        warn(f"{path} has another tune than the model's baseline. {told.strip()}")


def model_for(
    model: ModelLike,
    files: Sequence[EventFile],
    ignored: Sequence[str] = (),
    *,
    other_tune: bool = False,
    whole: bool = False,
) -> Model:
    """The model as weights for the histories in `files`, or a refusal.

    Its weights start from the density that these z were drawn from. That may be another model, and with
    `other_tune` also another Lund function. With `whole`, they include the model's fitted flavour and p_T settings.
    The marks are left out: they would travel with every task.
    """
    model = resolve_model(model, lambda: baseline_of(files, LUND_FIELDS))
    model = _with_tuned(replace(model, marks=None), files, ignored, whole=whole)
    # A tuned setting that is none of fragmentation has been dealt with.
    spent = {name.lower() for name in model.tuned if name not in model.baseline.fragmentation}
    ignored = [name for name in ignored if name.lower() not in spent]
    generators = [generator for file in files for generator in file.generators]
    drawn = any(one.drawn != model.baseline.drawn for one in generators)
    other_tune = other_tune or (isinstance(model, DirectModel) and bool(model.weighed))
    apart = other_tune and any(one.undrawn.differences(model.baseline.undrawn) for one in generators)
    if (drawn or apart) and not model.baseline.drawn:
        own = common_generator([file for file in files if file.generators])
        assert own is not None
        drawn_theta(own)
        if apart:
            _for_other_tune(model, own, files[0].name, ignored)
        settings = (own if apart else model.baseline).settings | ({DRAWN_FROM: own.drawn} if own.drawn else {})
        model = replace(model, sample=replace(model.baseline, settings=settings))
    check_baseline(model.start, files, ignored)
    check_reach(IMPLIED | model.start.settings, model.target.varied)
    return model
