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
from homer_hep.cards.former import is_former, todays_lines
from homer_hep.errors import HomerError, listing, near_matches, warn
from homer_hep.histories.strings.rules import MASSES, rules_of
from homer_hep.io.outputs import PathLike, user_path
from homer_hep.io.provenance import Generator
from homer_hep.numerics.arrays import Array
from homer_hep.weights.lund import Lund

TUNES = ("monash", "4c", "cp5", "a14")
STOP_MASS = "StringFragmentation:stopMass"
# Its default in GeV before 8.316.
_OLD_STOP_MASS = 1.0
# No record says which PYTHIA made it. These stand for those since 8.316, since 8.311, and before.
_NEW, _OLDER, _OLDEST = "8.317", "8.312", "8.310"
# From here on, Vincia has no tune of its own unless the card asks for it.
_PLAIN_VINCIA = "8.313"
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
    """A card as the PYTHIA of this `version` reads it, and as the `older` ones do that may have made the sample.

    `particles` are the card's lines of particle data.
    """

    name: str
    generator: Generator
    version: str
    particles: tuple[str, ...] = ()
    older: tuple["Tune", ...] = ()

    def with_settings(self, settings: Mapping[str, Any]) -> "Tune":
        generator = replace(self.generator, settings=self.generator.settings | dict(settings))
        return replace(self, generator=generator, older=tuple(one.with_settings(settings) for one in self.older))

    @property
    def candidates(self) -> list["Tune"]:
        return [replace(self, older=()), *self.older]

    @property
    def further_lines(self) -> list[str]:
        """Those of the card that bear on the histories, and are not settings of fragmentation."""
        return [*self.particles, *(line for line in self.generator.card if line.lower().startswith(_ALSO_OF_STRINGS))]

    @property
    def rules(self) -> Array:
        also = {key: one for key, one in self.generator.settings.items() if key.lower().startswith(_ALSO_OF_STRINGS)}
        return _rules(json.dumps(self.generator.fragmentation | also), self.particles, self.version)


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
def _rules(settings: str, particles: tuple[str, ...], version: str) -> Array:
    return rules_of(json.loads(settings), functools.partial(_masses, particles), int(version[2:]))


def _in_todays_words(command: Command) -> list[Command]:
    if (lines := todays_lines(command)) is None:
        raise HomerError(
            f"{command}: that changes how hadrons are made, in a way that this PYTHIA no longer has, so the breaks "
            "cannot be recovered. Use a sample made without it."
        )
    return [Command(line, f"{command.origin} ({command.name})") for line in lines]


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
    commands = [
        new for one in commands for new in (_in_todays_words(one) if is_former(one) and not is_setting(one) else [one])
    ]
    # The cards of Delphes, MadGraph and other versions have settings of their own. One of strings must be known.
    foreign = [one for one in commands if not is_setting(one) and not one.name.lower().startswith(("string", "tune"))]
    if foreign:
        warn(f"This PYTHIA has no {listing((one.name for one in foreign), 12)}. The rest of {name} is used.")
    for command in commands:
        if command.name.lower() == "homer:model":
            raise HomerError(f"{command}: z was drawn from a model. Record such a sample with Homer:histories.")
    return [one for one in commands if one not in foreign and one.name.lower() not in ("init:plugins", "main:subrun")]


def read_tune(tune: PathLike, version: str | None = None) -> Tune:
    """One of `TUNES`, or a card. `version` is that of the PYTHIA that read it, if it is known."""
    name, commands = os.fspath(tune), tuple(_commands(tune))
    if version:
        return _as_version(name, commands, version)
    new, older, oldest = (_as_version(name, commands, one) for one in (_NEW, _OLDER, _OLDEST))
    between = _as_version(name, commands, _PLAIN_VINCIA)
    # Those that read the card alike differ too little for the first events to tell, but for the oldest's junctions.
    if new.generator == older.generator:
        return replace(older if older.generator.settings[STOP_MASS] == _OLD_STOP_MASS else new, older=(oldest,))
    is_distinct = between.generator not in (new.generator, older.generator)
    return replace(new, older=(*[between] * is_distinct, older, oldest))


def _as_version(name: str, commands: tuple[Command, ...], version: str) -> Tune:
    from homer_hep.cards.pythia import vincia_tune

    tune, given = _tune_of(name, commands), {one.name.lower() for one in commands}
    if version < _PLAIN_VINCIA and tune.generator.settings["PartonShowers:model"] == 2 and "vincia:tune" not in given:
        # It came after every other tune, and gave way to the card's own lines.
        tune = _tune_of(name, (*commands, *(one for one in vincia_tune() if one.name.lower() not in given)))
    is_old = version < "8.316" and STOP_MASS.lower() not in given
    return replace(tune.with_settings({STOP_MASS: _OLD_STOP_MASS}) if is_old else tune, version=version)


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
    return Tune(name, generator, _NEW, tuple(one.text for one in commands if one.text[0].isdigit()))
