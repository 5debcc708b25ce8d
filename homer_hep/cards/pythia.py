"""The PYTHIA module under either of its names, and its settings: checked going in, listed coming out."""

import functools
import importlib
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from homer_hep.cards.card import GRID, Command, is_typed, read_card
from homer_hep.cards.former import former_problem, is_former
from homer_hep.cards.ownfiles import own_files
from homer_hep.cards.syntax import particle_problem, value_problem
from homer_hep.cards.variations import IN_SITU_LIST, SHOWER_LIST, tidy_list
from homer_hep.errors import HomerError, near_matches
from homer_hep.io.provenance import Generator, without_plugin


def _import_pythia() -> Any:
    for name in ("pythia8mc", "pythia8"):
        try:
            return importlib.import_module(name)
        except ModuleNotFoundError:
            continue
    raise HomerError("PYTHIA is not installed. Run: pip install --only-binary pythia8mc 'pythia8mc>=8.317.2,<8.319'")


pythia8: Any = _import_pythia()

_SPARE: list[Any] = []
_KINDS = ("Flag", "Mode", "Parm", "Word", "FVec", "MVec", "PVec", "WVec")
_LISTS = {name.lower(): name for name in (SHOWER_LIST, IN_SITU_LIST)}
# Commands that set many settings at once.
_TUNES = ("tune:ee", "tune:pp", "vincia:tune", "include")


def _entries(pythia: Any) -> dict[str, Any]:
    maps = (getattr(pythia.settings, f"get{kind}Map")("") for kind in _KINDS)
    return {entry.name: entry for entries in maps for entry in entries.values()}


def _values(pythia: Any) -> dict[str, Any]:
    return {name.lower(): entry.valNow for name, entry in _entries(pythia).items()}


def _include_problem(pythia: Any, command: Command) -> str | None:
    name, *_ = command.value.split() or [""]
    if problem := value_problem("Word", command.value):
        return problem
    if not Path(pythia.word("xmlPath"), "..", name).is_file():
        return "there is no such file in the working folder, beside the card, or among PYTHIA's own. Check the path."
    return None if pythia.readString(command.text) else "PYTHIA cannot read this file of its own."


@functools.cache
def _setting_names() -> frozenset[str]:
    return frozenset(_values(configured([])))


def is_setting(command: Command) -> bool:
    """Whether this PYTHIA knows what a line sets. Particle data and included files count as known."""
    return command.text[0].isdigit() or command.name.lower() in _setting_names() | {"include"}


def _problem(pythia: Any, command: Command) -> str | None:
    """Apply one command, or say what is wrong with it."""
    text, name, value = command.text, command.name, command.value
    if text[0].isdigit():
        unknown = "PYTHIA knows no such particle or property."
        return particle_problem(text) or (None if pythia.readString(text) else unknown)
    if name.lower() == "include":
        return _include_problem(pythia, command)
    if name.lower() == "main:subrun":
        return "this is not supported. Put the settings of one run in one card."
    kind = next((kind for kind in _KINDS if getattr(pythia.settings, f"is{kind}")(name)), None)
    if kind is None and is_former(command):
        return former_problem(command)
    if kind is None:
        return f"PYTHIA has no setting {name}." + near_matches(name, _entries(pythia))
    if name.lower().startswith("random:"):
        # The seed of the request takes their place.
        return value_problem("Word", value)
    if kind == "Word" and command.file:
        pythia.settings.word(name, (GRID if value.startswith(GRID) else "") + str(command.file))
        return None
    if problem := value_problem(kind, value):
        return problem
    if name.lower() == "merging:process" and " " in value and not value.startswith("{"):
        return "PYTHIA would stop at the first space. Write the process without spaces, and any comment after a !."
    if "Vec" not in kind and re.match(r"[^=]*\+=", text):
        return "+= is only for lists. Write =."
    if pythia.readString(text):
        return tidy_list(pythia.settings, _LISTS[name.lower()]) if name.lower() in _LISTS else None
    entry = getattr(pythia.settings, f"get{kind}Map")(name)[name.lower()]
    limits = [
        f"{word} {getattr(entry, f'val{side}'):g}"
        for side, word in (("Min", "at least"), ("Max", "at most"))
        if getattr(entry, f"has{side}", False)
    ]
    return f"the value is out of range. It must be {' and '.join(limits) or 'one that the manual lists'}."


def _set_by_ee_tune(pythia: Any, name: str) -> list[str]:
    """What a `Tune:ee` line has decided, even where it changed nothing: every pp tune brings an ee tune of its own."""
    reset = Path(pythia.word("xmlPath"), "../tunes/Reset-ee.cmnd")
    chosen = name == "tune:ee" and pythia.mode(name) > 0 and reset.is_file()
    return [command.name.lower() for command in read_card(reset)] if chosen else []


def vincia_tune() -> list[Command]:
    with own_files() as data:
        return read_card(Path(data or new_pythia().word("xmlPath"), "../tunes/VinciaDefault.cmnd"))


def new_pythia() -> Any:
    with own_files() as data:
        return pythia8.Pythia(data, False)


def keep_spare() -> None:
    """Read PYTHIA's XML now, so that each process forked from this one starts with a new object."""
    _SPARE.append(new_pythia())


@own_files()
def configured(commands: Sequence[Command]) -> Any:
    """A PYTHIA object that has accepted every command, not yet initialised."""
    pythia = _SPARE.pop() if _SPARE else new_pythia()
    pythia.settings.addMVec("Homer:partonIds", [], False, False, 0, 0)
    pythia.settings.addPVec("Homer:partonMomenta", [], False, False, 0.0, 0.0)
    pythia.settings.addFlag("Homer:shower", False)
    pythia.settings.addMode("Homer:maxEmissions", 0, True, False, 0, 0)
    typed: dict[str, Command] = {}
    undone: dict[str, str] = {}
    for command in commands:
        name = command.name.lower()
        before = _values(pythia) if name in _TUNES else {}
        if problem := _problem(pythia, command):
            raise HomerError(f"{command}: {problem}")
        changed = [key for key, value in _values(pythia).items() if value != before[key]] if before else []
        for key in changed:
            # A tune may replace a whole earlier one of its own kind.
            if key in typed and key not in _TUNES and typed[key].name.lower() != name:
                undone[key] = f"{command} undoes {typed[key]}. Put the tune before that line, or remove one of them."
        for key in [name, *_set_by_ee_tune(pythia, name)] if is_typed(command) else ():
            if key == name or key not in typed or typed[key].name.lower() == name:
                typed[key] = command
                undone.pop(key, None)
    if undone:
        raise HomerError(next(iter(undone.values())))
    return pythia


def describe(pythia: Any, card: list[str], sqrt_s: float) -> Generator:
    """The record of an initialised PYTHIA object."""
    settings = {name: entry.valNow for name, entry in _entries(pythia).items()}
    # A path of the machine that ran, and how the plugin numbers events, are not physics.
    settings.pop("xmlPath", None)
    settings |= {f"{quark}:m0": pythia.particleData.m0(quark) for quark in (4, 5)}
    return Generator(f"{pythia.parm('Pythia:versionNumber'):.3f}", sqrt_s, card, without_plugin(settings))


def parameter_ranges() -> dict[str, tuple[float, float]]:
    """The limits of every setting that has one real value."""
    entries = new_pythia().settings.getParmMap("").values()
    return {
        one.name: (one.valMin if one.hasMin else -math.inf, one.valMax if one.hasMax else math.inf) for one in entries
    }
