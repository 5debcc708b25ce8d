"""Delimited text as rows of cells, whichever delimiter and decimal mark it was saved with."""

import csv
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from homer_hep.errors import HomerError

_COMMA_NUMBER = re.compile(r"[-+±]?\d*,\d+([eE][-+]?\d+)?\s*%?")
_POINT_NUMBER = re.compile(r"[-+±]?\d*\.\d+([eE][-+]?\d+)?\s*%?")
_STATED = re.compile(r'"?sep=([^\w\s"]|\t)"?[\s,;]*', re.IGNORECASE)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
# In any language: #N/A, #NV, #WERT!, #¡REF!, and the ### of a narrow column.
_FAILED_FORMULA = re.compile(r"#[^\sa-z\d.#:+-][^\sa-z]*|#{2,}")


class Line(NamedTuple):
    number: int
    cells: list[str]

    @property
    def is_comment(self) -> bool:
        """A row that starts with a spreadsheet's error, such as #DIV/0!, is none."""
        failed = _FAILED_FORMULA.fullmatch(self.cells[0]) and any(re.match(r"[-+.]?\d|#", c) for c in self.cells[1:])
        return self.cells[0].startswith("#") and not failed

    @property
    def trimmed(self) -> list[str]:
        return self.cells[: max(index for index, cell in enumerate(self.cells) if cell) + 1]

    def of_width(self, width: int) -> list[str]:
        if len(self.cells) < width or any(self.cells[width:]):
            raise ValueError(
                f"it has {len(self.cells)} cells and the header {width}. Is a comma missing, or used as a decimal mark?"
            )
        return self.cells[:width]


def _delimiter(lines: list[str]) -> str | None:
    """The one that most rows of numbers use. A comma comes last, since it may be a decimal mark."""
    rows = [line.strip() for line in lines if re.match(r"""[\s"',;|]*[-+.]?\d""", line)]
    # Every row may start with a label.
    rows = rows or [line.strip() for line in lines if re.match(r"""[^#].*\d[\s"',;|]*$""", line)]
    votes = Counter(
        next((mark for mark in "\t;|" if mark in row), None)
        or ("," if re.search(r",\s|\s,|,[^\s]*,|\.\d*,|,\d*\.|\",|^\S+,\S+$", row) else None)
        for row in rows
        if re.search(r"[\s,;|]", row)
    )
    return max(votes, key=lambda mark: (votes[mark], mark not in (",", None)), default=",")


def _with_points(lines: list[Line], path: Path) -> list[Line]:
    commas = [
        (line, cell) for line in lines if not line.is_comment for cell in line.cells if _COMMA_NUMBER.fullmatch(cell)
    ]
    if not commas:
        return lines
    line, cell = commas[0]
    has_points = any(_POINT_NUMBER.fullmatch(other) for one in lines if not one.is_comment for other in one.cells)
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
    # Excel takes the delimiter from such a first line.
    if stated := _STATED.fullmatch(raw[0]):
        raw[0] = ""
    delimiter = stated[1] if stated else _delimiter(raw)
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
