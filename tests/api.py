"""The public API as a list. `python tests/api.py` adds what is new to api.json, and refuses to take anything out."""

import dataclasses
import inspect
import json
import sys
from pathlib import Path

import typer

import homer_hep
from homer_hep.cli.main import app

LISTED = Path(__file__).with_suffix(".json")


def arguments(function):
    """Positional arguments with their places, and each default."""
    return [
        f"{'*' if one.kind is one.KEYWORD_ONLY else place}:{one.name}"
        + ("" if one.default is one.empty else f"={one.default!r}")
        for place, one in enumerate(inspect.signature(function).parameters.values())
    ]


def current_api():
    api = {}
    for name in homer_hep.__all__:
        value = getattr(homer_hep, name)
        is_plain = not callable(value) or name in ("HomerError", "HomerWarning", "HomerSchema", "Model")
        api[name] = list(value) if isinstance(value, dict) else [] if is_plain else arguments(value)
        if inspect.isclass(value):
            api[name] += [f".{member}" for member in vars(value) if not member.startswith("_")]
        result = None if is_plain else inspect.get_annotations(value).get("return")
        result = getattr(inspect.getmodule(value), result, None) if isinstance(result, str) else result
        if dataclasses.is_dataclass(result):
            api[name] += [f"->{field.name}" for field in dataclasses.fields(result) if field.name[0] != "_"]
    commands = dict(typer.main.get_command(app).commands)
    commands |= {f"plugin {name}": command for name, command in commands.pop("plugin").commands.items()}
    for name, command in commands.items():
        api[f"homer-hep {name}"] = [flag for option in command.params for flag in option.opts + option.secondary_opts]
    return api


def lost(listed, current):
    return [name for name in listed if name not in current] + [
        f"{name} {entry}" for name in listed if name in current for entry in listed[name] if entry not in current[name]
    ]


if __name__ == "__main__":
    api = current_api()
    if gone := lost(json.loads(LISTED.read_text()), api):
        sys.exit("These would stop working, so api.json is left as it is:\n  " + "\n  ".join(gone))
    LISTED.write_text("{\n" + ",\n".join(f" {json.dumps(name)}: {json.dumps(api[name])}" for name in api) + "\n}\n")
