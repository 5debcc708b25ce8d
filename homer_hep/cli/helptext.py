"""The text of `--help`. The manual's command reference is made from the same rows."""

import re
import shutil
import textwrap
from typing import Any, get_type_hints

from typer.core import TyperCommand, TyperGroup

from homer_hep.cli.examples import EXAMPLES

_WIDEST, _FLAG_COLUMN = 110, 30
_BY_TYPE = {"int": "N", "float": "X", "Path": "PATH"}
_BY_FLAG = {"--sim": "INPUT", "--data": "INPUT", "--histories": "INPUT", "--from-particles": "INPUT"}
_BY_FLAG |= {"--set": "SETTING", "--scheduler": "WHERE", "--weight": "BRANCH", "--sqrt-s": "GEV"}
_BY_FLAG |= {"--timeout": "SECONDS", "--compare": "LABEL=MODEL", "--ignore-setting": "SETTING", "--tune": "SETTING"}
_BY_FLAG |= {"--in-situ": "NAME:a=X,b=X", "--particle-branch": "ROLE=BRANCH"}


def _is_argument(parameter: Any) -> bool:
    return parameter.param_type_name == "argument"


def _spelling(command: Any, parameter: Any) -> str:
    if _is_argument(parameter):
        return parameter.metavar or parameter.name.upper() + ("" if parameter.nargs == 1 else "...")
    flags = sorted(parameter.opts, key=len)
    if parameter.is_flag:
        return " / ".join([", ".join(flags), *parameter.secondary_opts])
    # From the annotation, because typer's own types differ from release to release.
    kinds = re.findall(r"\w+", repr(get_type_hints(command.callback)[parameter.name]))
    value = parameter.metavar or _BY_FLAG.get(flags[-1]) or next(filter(None, map(_BY_TYPE.get, kinds)), None)
    return f"{', '.join(flags)} {value or flags[-1].split('-')[-1].upper()}"


def _meaning(parameter: Any) -> str:
    text, default = parameter.help or "", parameter.default
    if _is_argument(parameter):
        return text
    if parameter.multiple and "repeated" not in text:
        text += " May be repeated."
    if isinstance(parameter.show_default, str):
        default = parameter.show_default
    elif parameter.is_flag:
        default = (parameter.opts if default else parameter.secondary_opts)[0] if parameter.secondary_opts else None
    return text if parameter.required or default is None else f"{text} Default: {default}."


def usage(name: str, command: Any) -> str:
    needed = [_spelling(command, one).split(", ")[-1] for one in command.params if one.required]
    optional = [f"[{_spelling(command, one)}]" for one in command.params if _is_argument(one) and not one.required]
    return " ".join(["homer-hep", name, *needed, *optional, "[OPTIONS]"])


def panels(command: Any) -> dict[str, list[tuple[str, str]]]:
    """The spelling and the meaning of each argument and option, under their headings."""
    found: dict[str, list[tuple[str, str]]] = {"Required": [], "Options": []}
    for one in command.params:
        panel = getattr(one, "rich_help_panel", None)
        heading = "Required" if one.required else panel if isinstance(panel, str) else "Options"
        found.setdefault(heading, []).append((_spelling(command, one), _meaning(one)))
    return {heading: rows for heading, rows in found.items() if rows}


def _page(line: str, about: str, tables: dict[str, list[tuple[str, str]]], examples: list[str]) -> str:
    width = max(60, min(shutil.get_terminal_size().columns - 1, _WIDEST))
    indent = min(_FLAG_COLUMN, 4 + max((len(name) for rows in tables.values() for name, _ in rows), default=0))
    parts = [f"Usage: {line}", *(textwrap.fill(paragraph, width) for paragraph in about.split("\n\n"))]
    for heading, rows in tables.items():
        lines = [f"{heading}:"]
        for name, text in rows:
            wrapped = [" " * indent + one for one in textwrap.wrap(text, width - indent, break_on_hyphens=False)]
            fits = wrapped and len(name) + 4 <= indent
            lines += (
                [f"  {name}".ljust(indent) + wrapped[0][indent:], *wrapped[1:]] if fits else [f"  {name}", *wrapped]
            )
        parts.append("\n".join(lines))
    if examples:
        parts.append("\n  ".join(["Examples:" if len(examples) > 1 else "Example:", *examples]))
    return "\n\n".join(parts)


class Command(TyperCommand):
    def format_help(self, ctx: Any, formatter: Any) -> None:
        name = ctx.command_path.partition(" ")[2]
        formatter.write(_page(usage(name, self), self.help or "", panels(self), EXAMPLES.get(name, [])))


class Group(TyperGroup):
    def format_help(self, ctx: Any, formatter: Any) -> None:
        commands = [(name, (one.help or "").split("\n\n")[0]) for name, one in self.commands.items()]
        first = next(iter(self.commands))
        examples = [f"{ctx.command_path} {first} --help", *EXAMPLES["demo"] * ("demo" in self.commands)]
        tables = {"Commands": commands} | panels(self)
        formatter.write(_page(f"{ctx.command_path} COMMAND [OPTIONS]", self.help or "", tables, examples))
