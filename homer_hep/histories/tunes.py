"""The tune that a sample is said to have been generated with: a name or a PYTHIA card."""

import functools
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from importlib.resources import files
from typing import Any

import numpy as np

from homer_hep.cards.card import Command, read_card
from homer_hep.errors import HomerError, listing, near_matches, warn
from homer_hep.histories.strings.rules import MASSES, rules_of
from homer_hep.io.outputs import PathLike, user_path
from homer_hep.io.provenance import Generator
from homer_hep.numerics.arrays import Array
from homer_hep.weights.lund import Lund

TUNES = ("monash", "4c", "cp5", "a14")
STOP_MASS = "StringFragmentation:stopMass"
# Its default in GeV: today's, and that before this version of PYTHIA. No record says which version made it.
_STOP_MASSES, _NEW_STOP_MASS = (0.8, 1.0), "8.316"
_MASS_DRAWS = 16
_ALSO_OF_STRINGS = ("hadronlevel:mstringmin", "fragmentationsystems:")
# Settings with which the record does not show how the strings broke, and what they do.
_UNRECOVERABLE = {
    "HadronLevel:BoseEinstein": "moves hadrons after the strings have broken",
    "HadronLevel:Rescatter": "moves hadrons after the strings have broken",
    "Ropewalk:RopeHadronization": "changes the rules from break to break",
    "ClosePacking:doClosePacking": "changes the rules from break to break",
    "StringFragmentation:doStrangeJunctions": "changes the rules from break to break",
    "Fragmentation:model": "is not the Lund model with Gaussian kicks",
}


@dataclass(frozen=True)
class Tune:
    """`stop_masses` are the values of that setting which the sample may have; `generator` has the first.

    `particles` are the card's lines of particle data.
    """

    name: str
    generator: Generator
    stop_masses: tuple[float, ...]
    particles: tuple[str, ...] = ()

    def with_settings(self, settings: Mapping[str, Any]) -> "Tune":
        return replace(self, generator=replace(self.generator, settings=self.generator.settings | dict(settings)))

    @property
    def further_lines(self) -> list[str]:
        """Those of the card that bear on the histories, and are not settings of fragmentation."""
        return [*self.particles, *(line for line in self.generator.card if line.lower().startswith(_ALSO_OF_STRINGS))]

    @property
    def rules(self) -> Array:
        also = {key: one for key, one in self.generator.settings.items() if key.lower().startswith(_ALSO_OF_STRINGS)}
        return _rules(json.dumps(self.generator.fragmentation | also), self.particles)


@functools.lru_cache(maxsize=4)
def _started(lines: tuple[str, ...]) -> Any:
    """A PYTHIA that can hadronize, and needs none of the files or libraries of a card's process."""
    from homer_hep.cards.pythia import configured

    quiet = ("ProcessLevel:all = off", "Print:quiet = on", "Random:setSeed = on")
    pythia = configured([Command(line, "the tune") for line in (*lines, *quiet)])
    if not pythia.init():
        raise HomerError(f"PYTHIA cannot be initialised with {listing(lines)}. Check the card.")
    return pythia


@functools.cache
def _masses(particles: tuple[str, ...], pdg_id: int) -> Array:
    pythia = _started(particles)
    pythia.rndm.init(1)
    data = pythia.particleData
    draws = [data.mSel(pdg_id) for _ in range(MASSES * _MASS_DRAWS if data.mWidth(pdg_id) > 1e-3 else 1)]
    return np.quantile(draws, (np.arange(MASSES) + 0.5) / MASSES)


@functools.lru_cache(maxsize=8)
def _rules(settings: str, particles: tuple[str, ...]) -> Array:
    return rules_of(json.loads(settings), functools.partial(_masses, particles))


def _commands(tune: PathLike) -> list[Command]:
    from homer_hep.cards.pythia import is_setting

    name = os.fspath(tune)
    if name.lower() in TUNES and not user_path(name).is_file():
        return read_card(str(files("homer_hep.cards") / "tunes" / f"{name.lower()}.cmnd"))
    try:
        commands = read_card(tune)
    except HomerError:
        if user_path(name).exists():
            raise
        raise HomerError(
            f"{name} is neither a PYTHIA card nor a tune that homer-hep knows ({', '.join(TUNES)})."
            + near_matches(name, TUNES)
        ) from None
    # The cards of Delphes, MadGraph and other versions have settings of their own. One of strings must be known.
    foreign = [one for one in commands if not is_setting(one) and not one.name.lower().startswith(("string", "tune"))]
    if foreign:
        warn(f"PYTHIA 8.317 has no {listing((one.name for one in foreign), 12)}. The rest of {name} is used.")
    for command in commands:
        if command.name.lower() == "homer:model":
            raise HomerError(f"{command}: z was drawn from a model. Record such a sample with Homer:histories.")
    return [one for one in commands if one not in foreign and one.name.lower() not in ("init:plugins", "main:subrun")]


def read_tune(tune: PathLike, version: str | None = None) -> Tune:
    """One of `TUNES`, or a card. `version` is that of the PYTHIA that read it, if it is known."""
    found = _tune_of(os.fspath(tune), tuple(_commands(tune)))
    if version is None or len(found.stop_masses) == 1:
        return found
    mass = _STOP_MASSES[version < _NEW_STOP_MASS]
    return replace(found.with_settings({STOP_MASS: mass}), stop_masses=(mass,))


@functools.lru_cache(maxsize=8)
def _tune_of(name: str, commands: tuple[Command, ...]) -> Tune:
    from homer_hep.cards.pythia import configured, describe

    generator = describe(configured(commands), [one.text for one in commands], 0.0)
    settings = generator.settings
    for setting, cause in _UNRECOVERABLE.items():
        if settings.get(setting):
            raise HomerError(
                f"{name} sets {setting}, which {cause}, so the breaks cannot be recovered. Use a sample made without "
                "it, or record the histories while PYTHIA runs, with homer-hep generate or the plugin."
            )
    if settings["StringZ:deriveLundPars"]:
        lines = (f"{key} = {value}" for key, value in settings.items() if key.startswith(("StringZ:", "StringPT:")))
        derived = describe(_started(tuple(lines)), [], 0.0).settings
        settings |= {key: value for key, value in derived.items() if key.startswith("StringZ:")}
    Lund.from_settings(settings)
    is_given = any(one.name.lower() == STOP_MASS.lower() for one in commands)
    masses = tuple(one.text for one in commands if one.text[0].isdigit())
    return Tune(name, generator, (settings[STOP_MASS],) if is_given else _STOP_MASSES, masses)
