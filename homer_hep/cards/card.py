"""PYTHIA cards as lists of commands, each of which knows where it was typed."""

import os
import re
from collections.abc import Iterator, Sequence
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

from homer_hep.errors import HomerError, near_matches
from homer_hep.io.digests import file_digest
from homer_hep.io.outputs import PathLike, user_path
from homer_hep.io.textfiles import read_text

SCENARIOS = ("qq", "qgq-fixed", "qgq-variable", "shower", "z-pole")
# The settings whose value is, or may be, the name of a file.
FILE_SETTING = re.compile(r"Homer:model|Beams:LHEF(header)?|\w+:\w*file|PDF:\w+SetB?", re.IGNORECASE)
GRID = "LHAGrid1:"

_UNREADABLE = "\ufffd"


class Command(NamedTuple):
    text: str
    origin: str
    # The file that the value names, found where the card was read: a worker may run in another folder.
    file: Path | None = None

    @property
    def name(self) -> str:
        return re.split(r"\s*\+?=|\s", self.text, maxsplit=1)[0].replace("::", ":")

    @property
    def value(self) -> str:
        return [*re.split(r"\s*\+?=\s*|\s+", self.text, maxsplit=1), ""][1]

    def __str__(self) -> str:
        return f"{self.origin}: '{self.text}'"


def _commands(text: str, name: str) -> Iterator[Command]:
    """Split a card as PYTHIA does: a line that starts with no letter or digit is a comment."""
    commented, unfinished = False, None
    for number, raw in enumerate(text.split("\n"), start=1):
        line, origin = raw.strip(), f"{name}, line {number}"
        if commented or line.startswith("/*"):
            commented = "*/" not in line
            line = line.partition("*/")[2].strip()
            if "=" not in line:
                continue
        if line[:1] in ("'", '"', "“", "‘") and ":" in line:
            raise HomerError(f"{origin}: PYTHIA would skip {line} as a comment. Remove the quotes.")
        line = re.split(r"!|(?:^|\s)#", line)[0].strip()
        if _UNREADABLE in line and re.match(rf"[{_UNREADABLE}\s]*\w+:", line):
            raise HomerError(f"{origin}: {line} has a character that is not UTF-8. Save the file as UTF-8.")
        if unfinished is not None:
            line, origin = f"{unfinished.text} {line}", unfinished.origin
        elif not (line[:1].isalnum() and line[0].isascii()):
            continue
        unfinished = Command(line, origin) if "{" in line and "}" not in line else None
        if unfinished is None:
            yield Command(line, origin)
    if unfinished is not None:
        raise HomerError(f"{unfinished.origin}: the list that starts here has no closing brace.")
    if commented:
        raise HomerError(f"{name}: a comment that starts with /* has no closing */.")


def _named_file(command: Command, home: Path, further: Sequence[str] = ()) -> Path | None:
    """The file in the working folder, where PYTHIA looks, or beside the card, or else in a `further` folder."""
    value = command.value.removeprefix(GRID)
    names = [value.strip("\"'")]
    if not re.search(r"\s.*\w:\w", value):
        # Words may follow the name as a comment.
        names += value.split()[:1]
    for name in names:
        paths = [Path(folder, user_path(name)).absolute() for folder in (".", str(home), *further)]
        here, beside, *others = (path if os.path.isfile(path) else None for path in paths)  # noqa: PTH113
        if here and beside and not here.samefile(beside) and file_digest(here) != file_digest(beside):
            raise HomerError(f"{command}: this may be {here} or {beside}, which differ. Give the whole path.")
        if found := next(filter(None, (here, beside, *others)), None):
            return found
    return None


def _expanded(commands: Iterator[Command], home: Path, within: tuple[Path, ...]) -> Iterator[Command]:
    """With the commands of each included file in its place. PYTHIA's own files are left to PYTHIA."""
    for command in commands:
        if command.name.lower() != "include":
            names_file = FILE_SETTING.fullmatch(command.name) and not re.match(r"(\d+|void)(\s|$)", command.value)
            yield command._replace(file=_named_file(command, home)) if names_file else command
        elif not (path := _named_file(command, home, os.environ.get("PYTHIA8CMND", "").split(":"))):
            yield command
        elif path.resolve() in within:
            raise HomerError(f"{command}: {path.name} would include itself for ever. Remove this line.")
        elif path.read_bytes().strip():
            included = _commands(read_text(path, lenient=True), str(path))
            yield from _expanded(included, path.parent, (*within, path.resolve()))


def read_card(card: PathLike, settings: Sequence[str] = (), origin: str = "--set") -> list[Command]:
    """The commands of a scenario or a card file, followed by the extra `settings` from `origin`."""
    name, path = str(card), user_path(card)
    if name in SCENARIOS:
        text = (files("homer_hep.cards") / "scenarios" / f"{name}.cmnd").read_text(encoding="utf-8")
    elif path.exists():
        text = read_text(path, lenient=True)
    else:
        raise HomerError(
            f"{name} is neither a card file nor a scenario ({', '.join(SCENARIOS)})." + near_matches(name, SCENARIOS)
        )
    commands = list(_expanded(_commands(text, name), path.parent, (path.resolve(),)))
    for setting in [settings] if isinstance(settings, str) else settings:
        extra = [Command(command.text, origin) for command in _commands(setting, origin)]
        if not extra:
            raise HomerError(f"{origin} {setting!r} is not a PYTHIA setting. Write it as StringZ:aLund=0.3.")
        commands += _expanded(iter(extra), path.parent, ())
    return commands


def with_former_energy(line: str) -> str:
    """A line of z-pole as it is in the stored samples that are at the Z mass itself."""
    return "Beams:eCM = 91.1876" if line == "Beams:eCM = 91.2" else line


def is_typed(command: Command) -> bool:
    """Whether a user wrote it, and not a scenario."""
    return command.origin.partition(", line")[0] not in SCENARIOS
