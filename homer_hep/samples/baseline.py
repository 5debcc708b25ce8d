"""The baseline of a sample, and whether a model's weights are right for it."""

from collections.abc import Sequence

from homer_hep.errors import HomerError, warn
from homer_hep.histories.stored import require_histories
from homer_hep.inputs.finding import common_generator, describe_differences
from homer_hep.io.eventfiles import EventFile
from homer_hep.io.provenance import PYTHIA_VERSIONS, Generator, drawn_theta
from homer_hep.models.centred import centred
from homer_hep.models.exact import Exact
from homer_hep.models.named import towards_tune
from homer_hep.models.store import ModelLike, as_exact, resolve_model
from homer_hep.models.tunes import unignored, weigher_from
from homer_hep.models.weigher import Weigher
from homer_hep.weights.lund import Lund


def check_baseline(baseline: Generator, files: Sequence[EventFile], ignored: Sequence[str] = ()) -> None:
    """Refuse files whose strings broke by other rules than the baseline's, apart from the `ignored` settings."""
    versions = set()
    for file in files:
        for generator in file.generators:
            if differences := unignored(generator, baseline, ignored):
                raise HomerError(
                    f"{file.path} was generated with other fragmentation settings than the model's baseline: "
                    f"{describe_differences(differences)}. Its weights would be wrong. Fit a model to a "
                    "simulation with these settings. (--ignore-setting accepts one that does not enter f(z).)"
                )
            versions.add(generator.pythia_version)
    alike = PYTHIA_VERSIONS if baseline.pythia_version in PYTHIA_VERSIONS else [baseline.pythia_version]
    for version in sorted(versions.difference(alike)):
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
    """The set-up of a simulation, once it is known to have these fields of histories that can be reweighted."""
    for file in files if break_fields else ():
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


def weigher_for(
    model: ModelLike,
    files: Sequence[EventFile],
    ignored: Sequence[str] = (),
    *,
    uncertainty_only: bool = False,
    whole: bool = True,
    any_tune: bool = True,
) -> Weigher:
    """Whatever a MODEL may be, as weights for the histories in `files`; or a refusal. See `weigher_from`."""
    if any_tune and isinstance(model := as_exact(model), Exact) and model.tune is not None:
        model = towards_tune(model, baseline_of(files, ()), ignored)
    model, known = resolve_model(model, lambda: baseline_of(files, ())), [file for file in files if file.generators]
    # A file that does not record its tune cannot be given that of the others.
    whole, any_tune = whole and known == list(files), any_tune and known == list(files)
    apart = any(unignored(one, model.baseline, ignored) for file in known for one in file.generators)
    own = common_generator(known) if apart and any_tune else next((file.generators[0] for file in known), None)
    weigher = weigher_from(model, own, ignored, files[0].name, whole=whole, any_tune=any_tune)
    check_baseline(weigher.start, files, ignored)
    return centred(weigher) if uncertainty_only else weigher
