"""Delimited text as rows of cells, whichever delimiter and decimal mark it was saved with."""

import csv
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from homer_hep.errors import HomerError

_COMMA_NUMBER = re.compile(r"[-+±]?\d*,\d+([eE][-+]?\d+)?\s*%?")
_POINT_NUMBER = re.compile(r"[-+±]?\d*\.\d+([eE][-+]?\d+)?\s*%?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


class Line(NamedTuple):
    number: int
    cells: list[str]


def _delimiter(lines: list[str]) -> str | None:
    """The one that most rows of numbers use. A comma comes last, since it may be a decimal mark."""
    votes = Counter(
        next((mark for mark in "\t;|" if mark in line.strip()), None)
        or ("," if re.search(r",\s|\s,|,[^\s]*,|\.\d*,|,\d*\.|\",|^\S+,\S+$", line.strip()) else None)
        for line in lines
        if re.match(r"""[\s"',;|]*[-+.]?\d""", line)
    )
    return votes.most_common(1)[0][0] if votes else ","


def _with_points(lines: list[Line], path: Path) -> list[Line]:
    commas = [(line, cell) for line in lines for cell in line.cells if _COMMA_NUMBER.fullmatch(cell)]
    if not commas:
        return lines
    line, cell = commas[0]
    has_points = any(
        _POINT_NUMBER.fullmatch(other) for one in lines if not one.cells[0].startswith("#") for other in one.cells
    )
    if has_points or all(_GROUPED.fullmatch(other) for _, other in commas):
        raise HomerError(
            f"{path}, line {line.number}: the comma in {cell} could be a decimal mark or separate thousands. "
            "Write every number with a decimal point and no separators."
        )
    return [
        Line(
            one.number,
            [other.replace(",", ".") if _COMMA_NUMBER.fullmatch(other) else other for other in one.cells],
        )
        for one in lines
    ]


def split_cells(text: str, path: Path) -> list[Line]:
    """The lines that are not blank, with trimmed cells and decimal points."""
    raw = text.split("\n")
    delimiter = _delimiter(raw)
    lines = []
    for number, line in enumerate(raw, start=1):
        try:
            cells = (
                next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), []) if delimiter else line.split()
            )
        except csv.Error as error:
            raise HomerError(f"{path}, line {number}: {error}.") from error
        cells = [cell.strip() for cell in cells]
        if any(cells):
            lines.append(Line(number, cells))
    return _with_points(lines, path)
