"""Exact changes that a user names: variations in a TOML file, or a whole tune."""

from collections.abc import Sequence
from pathlib import Path

from homer_hep.errors import HomerError, listing, warn
from homer_hep.histories.tunes import STOP_MASS, TUNES, read_tune
from homer_hep.inputs.finding import describe_differences
from homer_hep.io.provenance import Generator
from homer_hep.io.tomlfiles import parse_toml
from homer_hep.models.exact import Exact, settings_of
from homer_hep.models.tunes import SHOWER_SETTINGS
from homer_hep.weights.reach import IMPLIED, REACHED

_PHYSICS = (
    *("TimeShower:", "SpaceShower:", "PartonShowers:", "PartonLevel:", "MultipartonInteractions:", "BeamRemnants:"),
    *("ColourReconnection:", "HadronLevel:", "ParticleDecays:", "MiniStringFragmentation:"),
)
_BY_VERSION = (STOP_MASS, "StringZ:useOldAExtra")


def read_variations(path: Path) -> Exact:
    """Settings at the top give the nominal weight, and each table is a variation."""
    content = parse_toml(path)
    variations = {name: value for name, value in content.items() if isinstance(value, dict)}
    if not content:
        raise HomerError(f"{path} has no setting and no variation.")
    return Exact(settings={name: content[name] for name in content if name not in variations}, variations=variations)


def towards_tune(change: Exact, own: Generator, ignored: Sequence[str]) -> Exact:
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
    if told := {name: pair for name, pair in left.items() if name.lower() in typed or SHOWER_SETTINGS.fullmatch(name)}:
        warn(
            f"The weights give the sample the hadronization of {tune.name}, and leave its other settings as they "
            f"are: {describe_differences(told)}."
        )
    settings = {name: value for name, (_, value) in apart.items() if name in REACHED} | settings_of(change, ours)
    return Exact(settings=settings, variations=change.variations)
