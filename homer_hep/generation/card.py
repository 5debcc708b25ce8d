"""PYTHIA cards as lists of commands, each of which knows where it was typed."""

from collections.abc import Iterator, Sequence
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

from homer_hep.errors import HomerError, near_matches
from homer_hep.outputs import PathLike
from homer_hep.textfiles import read_text

SCENARIOS = ("qq", "qgq-fixed", "qgq-variable", "shower", "z-pole")


class Command(NamedTuple):
    text: str
    origin: str


def _commands(text: str, name: str) -> Iterator[Command]:
    """Split a card as PYTHIA does: a line that starts with no letter or digit is a comment."""
    commented, unfinished = False, None
    for number, raw in enumerate(text.split("\n"), start=1):
        line, origin = raw.strip(), f"{name}, line {number}"
        if commented or line.startswith("/*"):
            commented = "*/" not in line
            continue
        if line[:1] in ("'", '"', "“") and ":" in line:
            raise HomerError(f"{origin}: PYTHIA would skip {line} as a comment. Remove the quotes.")
        line = line.split("!")[0].split(" #")[0].strip()
        if unfinished is not None:
            line, origin = f"{unfinished.text} {line}", unfinished.origin
        elif not line[:1].isalnum():
            continue
        unfinished = Command(line, origin) if "{" in line and "}" not in line else None
        if unfinished is None:
            yield Command(line, origin)
    if unfinished is not None:
        raise HomerError(f"{unfinished.origin}: the list that starts here has no closing brace.")
    if commented:
        raise HomerError(f"{name}: a comment that starts with /* has no closing */.")


def read_card(card: PathLike, settings: Sequence[str] = (), origin: str = "--set") -> list[Command]:
    """The commands of a scenario or a card file, followed by the extra `settings` from `origin`."""
    name = str(card)
    if name in SCENARIOS:
        text = (files("homer_hep.generation") / "cards" / f"{name}.cmnd").read_text(encoding="utf-8")
    elif Path(name).exists():
        text = read_text(Path(name))
    else:
        raise HomerError(
            f"{name} is neither a card file nor a scenario ({', '.join(SCENARIOS)})." + near_matches(name, SCENARIOS)
        )
    commands = list(_commands(text, name))
    for setting in settings:
        extra = [Command(command.text, origin) for command in _commands(setting, origin)]
        if not extra:
            raise HomerError(f"{origin} {setting!r} is not a PYTHIA setting. Write it as StringZ:aLund=0.3.")
        commands += extra
    return commands
