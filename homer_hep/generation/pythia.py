"""The PYTHIA module under either of its names, and its settings: checked going in, listed coming out."""

import importlib
import re
from collections.abc import Sequence
from typing import Any

from homer_hep.errors import HomerError, near_matches
from homer_hep.generation.card import Command
from homer_hep.rootio.provenance import Generator


def _import_pythia() -> Any:
    for name in ("pythia8mc", "pythia8"):
        try:
            return importlib.import_module(name)
        except ModuleNotFoundError:
            continue
    raise HomerError("PYTHIA is not installed. Run: pip install 'pythia8mc>=8.317.2,<8.318'")


pythia8 = _import_pythia()

_KINDS = ("Flag", "Mode", "Parm", "Word", "FVec", "MVec", "PVec", "WVec")
_NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"
# PYTHIA reads as much of a value as it can and drops the rest: "0,3" is 0 and "maybe" is off.
_VALUES = {
    "Flag": (r"(?i:on|off|true|false|yes|no|ok|0|1)", "on or off"),
    "Mode": (r"[-+]?\d+(\.0*)?", "a whole number"),
    "Parm": (_NUMBER, "a number with a decimal point"),
    "MVec": (r"\{\s*\}|\{?\s*[-+]?\d+(\s*,\s*[-+]?\d+)*\s*\}?", "whole numbers between commas"),
    "PVec": (rf"\{{\s*\}}|\{{?\s*{_NUMBER}(\s*,\s*{_NUMBER})*\s*\}}?", "numbers between commas"),
}


def _entries(pythia: Any) -> dict[str, Any]:
    maps = (getattr(pythia.settings, f"get{kind}Map")("") for kind in _KINDS)
    return {entry.name: entry for entries in maps for entry in entries.values()}


def _problem(pythia: Any, text: str) -> str | None:
    """Apply one command, or say what is wrong with it."""
    if text[0].isdigit():
        if re.search(r"\d,\d", text):
            return "it has a decimal comma. Write numbers with a point."
        return None if pythia.readString(text) else "PYTHIA knows no such particle or property."
    name, value = [*re.split(r"\s*\+?=\s*|\s+", text, maxsplit=1), ""][:2]
    name = name.replace("::", ":")
    if name.lower() in ("include", "main:subrun"):
        return "this is not supported. Put the settings of one run in one card."
    kind = next((kind for kind in _KINDS if getattr(pythia.settings, f"is{kind}")(name)), None)
    if kind is None:
        return f"PYTHIA has no setting {name}." + near_matches(name, _entries(pythia))
    if kind in _VALUES and value != "DEFAULT":
        pattern, expected = _VALUES[kind]
        # Words may follow a value as a comment, but not more digits.
        if not re.fullmatch(rf"(force\s*=?\s*)?({pattern})(#.*|\s+[^\s\d,.].*)?", value):
            comma = " It has a decimal comma." if kind == "Parm" and re.search(r"\d,\d", value) else ""
            return f"the value must be {expected}.{comma}"
    if pythia.readString(text):
        return None
    entry = getattr(pythia.settings, f"get{kind}Map")(name)[name.lower()]
    limits = [
        f"{word} {getattr(entry, f'val{side}'):g}"
        for side, word in (("Min", "at least"), ("Max", "at most"))
        if getattr(entry, f"has{side}", False)
    ]
    return f"the value is out of range. It must be {' and '.join(limits) or 'one that the manual lists'}."


def configured(commands: Sequence[Command]) -> Any:
    """A PYTHIA object that has accepted every command, not yet initialised."""
    pythia = pythia8.Pythia("", False)
    pythia.settings.addMVec("Homer:partonIds", [], False, False, 0, 0)
    pythia.settings.addPVec("Homer:partonMomenta", [], False, False, 0.0, 0.0)
    pythia.settings.addFlag("Homer:shower", False)
    pythia.settings.addMode("Homer:maxEmissions", 0, True, False, 0, 0)
    for command in commands:
        problem = _problem(pythia, command.text)
        if problem:
            raise HomerError(f"{command.origin}: '{command.text}': {problem}")
    return pythia


def describe(pythia: Any, card: list[str], sqrt_s: float) -> Generator:
    """The record of an initialised PYTHIA object."""
    settings = {name: entry.valNow for name, entry in _entries(pythia).items()}
    # A path of the machine that ran, not physics.
    settings.pop("xmlPath", None)
    settings |= {f"{quark}:m0": pythia.particleData.m0(quark) for quark in (4, 5)}
    return Generator(f"{pythia.parm('Pythia:versionNumber'):.3f}", sqrt_s, card, settings)
