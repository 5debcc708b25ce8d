"""Lines of a card that have no effect on the events, though PYTHIA accepts them."""

import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

from homer_hep.cards.card import Command, is_typed
from homer_hep.cards.syntax import NUMBER, TRUE
from homer_hep.generation.job import Job

# Settings, the switch that decides whether PYTHIA reads them, and the values at which it does.
_SWITCHES = (
    (r"Beams:eCM", "Beams:frameType", (1,)),
    (r"Beams:e[AB]", "Beams:frameType", (2,)),
    (r"Beams:p[xyz][AB]", "Beams:frameType", (3,)),
    (r"Beams:LHEF", "Beams:frameType", (4,)),
    (r"Beams:(eCM|id[AB])", "ProcessLevel:all", (True,)),
    (r"Homer:(shower|maxEmissions|parton\w+)", "ProcessLevel:all", (False,)),
    (r"UncertaintyBands:List", "UncertaintyBands:doVariations", (True,)),
    (r"JetMatching:(qCut|doFxFx|nJetMax)", "JetMatching:merge", (True,)),
    (r"StringZ:(avgZ|rmsZ)Lund", "StringZ:deriveLundPars", (1, 2, 3, 4)),
    *((rf"StringZ:[ab]Nonstandard{q}", f"StringZ:useNonstandard{q}", (True,)) for q in "CBH"),
    *((rf"StringZ:epsilon{q}", f"StringZ:usePeterson{q}", (True,)) for q in "CBH"),
)
# PYTHIA may change these as it carries them out.
_SPENT = ("softqcd:all", "softqcd:inelastic", "stringz:derivelundpars", "tune:ee", "tune:pp", "vincia:tune")


def _number(command: Command) -> float | None:
    found = re.match(NUMBER, command.value)
    return float(found[0]) if found else None


def _shown(value: Any) -> str:
    return ("on" if value else "off") if isinstance(value, bool) else f"{value:g}"


def _cause(command: Command, settings: Mapping[str, Any], last: Mapping[str, Command]) -> str | None:
    name = command.name.lower()
    for names, switch, values in _SWITCHES:
        key = switch.lower()
        now = _number(last[key]) if key in _SPENT and key in last else settings.get(key)
        if re.fullmatch(names, name, re.IGNORECASE) and now is not None and now not in values:
            return f"PYTHIA reads it only with {switch} = {_shown(values[0])}"
    now = settings.get(name)
    if name in _SPENT or command.value == "DEFAULT" or not isinstance(now, int | float):
        return None
    typed = bool(re.match(TRUE, command.value)) if isinstance(now, bool) else _number(command)
    if typed is None or math.isclose(typed, now, rel_tol=1e-9):
        return None
    return f"a tune or another setting has made it {_shown(now)}"


def without_effect(job: Job, events: int, settings: Mapping[str, Any]) -> Iterator[str]:
    """A warning for each such line, given the `settings` after initialisation."""
    last = {command.name.lower(): command for command in job.commands if not command.text[0].isdigit()}
    for name, option, value in (("random:seed", "--seed", job.seed), ("main:numberofevents", "-n", events)):
        if name in last and _number(last[name]) != value:
            yield f"{last[name]} has no effect: {option} takes its place."
    if job.prepare is not None:
        # Changing settings is what it is for.
        return
    final = {name.lower(): value for name, value in settings.items()}
    tuned = any(name in last for name in ("tune:ee", "tune:pp", "vincia:tune", "include"))
    for name, command in last.items():
        if not name.startswith("random:") and (is_typed(command) or tuned) and (cause := _cause(command, final, last)):
            yield f"{command} has no effect: {cause}."
