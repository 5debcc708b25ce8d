"""A model for samples of any tune: from their own f(z) to the model's, with a word on what else differs."""

import re
from collections.abc import Sequence

from homer_hep.errors import HomerError, listing, warn
from homer_hep.histories.tunes import STOP_MASS, TUNES, read_tune
from homer_hep.inputs.finding import describe_differences
from homer_hep.io.eventfiles import EventFile
from homer_hep.io.provenance import Generator
from homer_hep.models.base import Model
from homer_hep.models.exact import Exact, settings_of
from homer_hep.models.store import ModelLike, as_exact, resolve_model
from homer_hep.samples.baseline import baseline_of, model_for
from homer_hep.weights.lund import LUND_FIELDS
from homer_hep.weights.reach import IMPLIED, REACHED

# What the experiments' tunes change besides fragmentation. The final-state shower comes first: f(z) depends on it most.
_TUNED = re.compile(
    r"PartonShowers:model|TimeShower:(alphaS(value|order|useCMW)|pTmin)|ColourReconnection:(mode|range)"
    r"|SpaceShower:(alphaS(value|order)|pT0Ref|rapidityOrder)|PDF:pSet"
    r"|MultipartonInteractions:(alphaS(value|order)|pT0Ref|ecmPow|bProfile)"
)
_PHYSICS = (
    *("TimeShower:", "SpaceShower:", "PartonShowers:", "PartonLevel:", "MultipartonInteractions:", "BeamRemnants:"),
    *("ColourReconnection:", "HadronLevel:", "ParticleDecays:", "MiniStringFragmentation:"),
)
_BY_VERSION = (STOP_MASS, "StringZ:useOldAExtra")


def _tell_of_partons(model: Model, files: Sequence[EventFile]) -> None:
    theirs = model.baseline.settings
    names = [name for name in theirs if _TUNED.fullmatch(name) and name not in model.tuned]
    names.sort(key=lambda name: not name.startswith(("TimeShower", "PartonShowers")))
    for path, own in ((file.path, generator.settings) for file in files for generator in file.generators):
        if found := {name: (own[name], theirs[name]) for name in names if own.get(name, theirs[name]) != theirs[name]}:
            warn(
                f"{path} has another shower or underlying event than the model was fitted with: "
                f"{describe_differences(found)}. The weights give it the model's f(z), and leave these as they are. "
                "With another final-state shower, that f(z) need not describe the fitted data."
            )
            return


def _towards_tune(change: Exact, own: Generator, ignored: Sequence[str]) -> Exact:
    """The settings that take a sample to `change.tune`."""
    assert change.tune is not None
    tune, skipped = read_tune(change.tune), {name.lower() for name in ignored}
    typed = {line.partition("=")[0].strip().lower() for line in tune.generator.card}
    ours, theirs = IMPLIED | own.settings, tune.generator.settings
    apart = {name: (ours[name], value) for name, value in theirs.items() if ours.get(name, value) != value}
    apart = {name: pair for name, pair in apart.items() if name.lower() not in skipped}
    # A default that PYTHIA's versions differ in is no part of a tune.
    apart = {name: pair for name, pair in apart.items() if name not in _BY_VERSION or name.lower() in typed}
    is_card = tune.name.lower() not in TUNES
    left = {name: pair for name, pair in apart.items() if name not in REACHED}
    refused = {
        name: pair
        for name, pair in left.items()
        if name in tune.generator.fragmentation or (is_card and name.lower() in typed and name.startswith(_PHYSICS))
    }
    masses = [line for line in tune.particles if line not in own.card and line.partition("=")[0].strip() not in ours]
    if refused or masses:
        named = listing([describe_differences(refused)] * bool(refused) + masses)
        raise HomerError(
            f"No weight takes the sample to {tune.name}: the sample differs in {named}. Leave that out of the card, "
            "or generate a sample with it."
        )
    if told := {name: pair for name, pair in left.items() if name.lower() in typed or _TUNED.fullmatch(name)}:
        warn(
            f"The weights give the sample the hadronization of {tune.name}, and leave its other settings as they "
            f"are: {describe_differences(told)}."
        )
    settings = {name: value for name, (_, value) in apart.items() if name in REACHED} | settings_of(change, ours)
    return Exact(settings=settings, variations=change.variations)


def model_for_any_tune(model: ModelLike, files: Sequence[EventFile], ignored: Sequence[str]) -> Model:
    """The model as weights for the histories in `files`."""
    if isinstance(model := as_exact(model), Exact) and model.tune is not None:
        model = _towards_tune(model, baseline_of(files, LUND_FIELDS), ignored)
    model = resolve_model(model, lambda: baseline_of(files, LUND_FIELDS))
    try:
        found = model_for(model, files, ignored, whole=True)
    except HomerError:
        # A file that does not record its tune cannot be given that of the others.
        if not all(file.generators for file in files):
            raise
        found = model_for(model, files, ignored, other_tune=True, whole=True)
    if model.method != "exact":
        _tell_of_partons(model, files)
    return found
