"""TOML files that people type, checked against a strict schema."""

import re
import tomllib
import typing
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from homer_hep.errors import HomerError, near_matches
from homer_hep.io.textfiles import read_text


class Section(BaseModel):
    """A table of a TOML file. An unknown key is an error, and text is never taken for a number."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


Schema = TypeVar("Schema", bound=Section)


def _sections(annotation: Any) -> list[type[Section]]:
    if isinstance(annotation, type) and issubclass(annotation, Section):
        return [annotation]
    return [section for argument in typing.get_args(annotation) for section in _sections(argument)]


def _explain(schema: type[Section], error: Any) -> str:
    place = ""
    for part in error["loc"]:
        if isinstance(part, int):
            place += f"[{part + 1}]"
        elif part in schema.model_fields:
            place += f".{part}"
            schema = next(iter(_sections(schema.model_fields[part].annotation)), schema)
    if error["type"] == "extra_forbidden":
        key, keys = str(error["loc"][-1]), list(schema.model_fields)
        hint = near_matches(key, keys) or f" The keys are {', '.join(keys)}."
        return f"unknown key {f'{place}.{key}'[1:]}.{hint}"
    found = "" if isinstance(error["input"], dict) else f", not {error['input']!r}"
    return f"{place[1:] or 'the file'}: {error['msg'].removeprefix('Value error, ')}{found}."


def parse_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        where = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(where[1]) - 1].strip() if where else ""
        hint = " Write numbers with a decimal point." if re.search(r"=\s*-?\d+,\d", line) else ""
        hint += " Use straight quotes." if re.search("[“”‘’]", line) else ""
        hint += " Put a name with a colon in quotes." if re.match(r"\w+:\w+\s*=", line) else ""
        raise HomerError(f"{path} is not valid TOML: {error}: {line}{hint}") from error


def read_toml(path: Path, schema: type[Schema]) -> Schema:
    try:
        return schema.model_validate(parse_toml(path))
    except ValidationError as error:
        # A misspelt key also shows as a missing one, so it is named first.
        problems = sorted(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        raise HomerError("\n".join(dict.fromkeys(f"{path}: {_explain(schema, p)}" for p in problems[:5]))) from error
