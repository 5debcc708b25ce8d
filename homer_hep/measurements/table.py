"""A one-dimensional table of a published measurement, whatever file it came from."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from homer_hep.errors import HomerError, listing, near_matches
from homer_hep.measurements.limits import too_long
from homer_hep.measurements.matrix import Cell, Matrix, from_cells
from homer_hep.measurements.totals import Shifts, counted_once, find_sums, is_total, quadrature
from homer_hep.numerics.arrays import Array

# Tables this short may list unlike numbers, one a row.
_FEW_ROWS = 20
_BLANK = ("", "-", "--", "---", "–", "—")
_MISSING = (*_BLANK, "nan", "-nan", "n/a", "na", "#n/a", "null", "none")
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|inf)", re.ASCII)


class Row(NamedTuple):
    """One bin as it was read. `errors` maps each source to its two signed shifts, (down, up).

    `remark` is the text that stood in place of a value.
    """

    low: float
    high: float
    value: float
    errors: Shifts
    remark: str = ""


@dataclass(frozen=True)
class Table:
    """A point has `low` equal to `high`. The errors are sizes, with the sources added in quadrature.

    `sources` holds each named source's signed, symmetrised shift, and `notes` what was left out.
    `sums` names the sources that are totals of others, which then do not count again.
    If rows were left out, `listed` has the edges of all the file's rows, and whether each is among the bins.
    """

    id: str
    title: str
    low: Array
    high: Array
    value: Array
    error_down: Array
    error_up: Array
    sources: dict[str, Array] = field(default_factory=dict)
    sqrt_s: tuple[float, ...] = ()
    aliases: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    sums: dict[str, tuple[str, ...]] = field(default_factory=dict)
    listed: tuple[Array, Array, Array] | None = field(default=None, repr=False)


_Found = TypeVar("_Found", Table, Matrix)


def number(text: object) -> float:
    """A cell's value, with NaN for the usual marks of a missing one. Anything else is a ValueError."""
    cell = str(text).strip().lower()
    if cell in _MISSING:
        return math.nan
    if not _NUMBER.fullmatch(cell):
        failed = " but a spreadsheet's error. Mend its formula" if cell.startswith(("#", "err:")) else ""
        raise ValueError(f"{str(text)[:40]!r} is not a number{failed}")
    return float(cell)


def published_value(text: object) -> tuple[float, str]:
    """A value on HEPData, where a limit or any other text may stand: then NaN, and that text."""
    try:
        return number(text), ""
    except ValueError:
        return math.nan, str(text)[:40]


def shift(text: object, value: float) -> float:
    """An error as written, which may be a percentage of the value. A blank is 0, and an unknown one NaN.

    >>> shift("5%", 8.0), shift("-0.1", 8.0), shift("", 8.0)
    (0.4, -0.1, 0.0)
    """
    cell = str("" if text is None else text).strip().removeprefix("±").removeprefix("+-").removeprefix("+/-")
    if cell.strip("% ") in _BLANK:
        return 0.0
    return number(cell[:-1]) * abs(value) / 100 if cell.endswith("%") else number(cell)


def bin_label(label: object) -> tuple[float, float]:
    """The edges that a bin's label gives, or NaN if it is neither a number nor a range.

    >>> bin_label("0.2 - 4.3"), bin_label(7)
    ((0.2, 4.3), (7.0, 7.0))
    """
    figure = r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)"
    ends = re.fullmatch(rf"{figure}(?:\s*(?:-|–|to)\s*{figure})?", str(label).strip().lower())
    return (float(ends[1]), float(ends[2] or ends[1])) if ends else (math.nan, math.nan)


def energies(name: object, value: object) -> tuple[float, ...]:
    """√s in GeV, if the qualifier `name` is about it. A range gives its two ends."""
    if not re.search(r"sqrt\s*[({]\s*s\s*[)}](?!/)|cmenergies", str(name), re.IGNORECASE):
        return ()
    factor = 1000 if "tev" in f"{name} {value}".lower() else 1
    return tuple(factor * float(found) for found in re.findall(r"\d+\.?\d*(?:e[-+]?\d+)?", str(value)))


def _left_out(row: Row) -> str:
    """Why a row cannot be used, or nothing."""
    if row.remark:
        return f"{row.remark!r} is not a number"
    if not all(map(math.isfinite, row[:3])):
        return "no value or no finite edges"
    unknown = [label for label, sides in row.errors.items() if any(map(math.isnan, sides))]
    return f"the error {listing(unknown)} is not known" if unknown else ""


def _shifts(rows: Sequence[Row]) -> tuple[list[str], Array]:
    """The sources, and their shifts by bin, source and side. A total has sizes, whatever its signs."""
    labels = list(dict.fromkeys(label for row in rows for label in row.errors))
    shifts = np.array([[row.errors.get(label, (0, 0)) for label in labels] for row in rows], float)
    shifts = shifts.reshape(len(rows), len(labels), 2)
    totals = [is_total(label) for label in labels]
    shifts[:, totals] = np.abs(shifts[:, totals]) * [-1, 1]
    return labels, shifts


def _sum_notes(labels: list[str], shifts: Array, sums: dict[str, tuple[str, ...]]) -> list[str]:
    """A note on each sum that is clearly below its parts: the publisher may have left one out of it."""
    notes = []
    for label, parts in sums.items():
        inner = counted_once(labels, shifts, {name: held for name, held in sums.items() if name in parts})
        own = np.add(*quadrature(shifts[:, [labels.index(label)]]))
        summed = np.add(*quadrature(inner[:, [labels.index(part) for part in parts]]))
        if ((summed > 1.1 * own) & (own > 0)).any():
            notes.append(f"the error {label} is taken to include {listing(parts)}, though they add up to more")
    return notes


@dataclass
class TableFile:
    """The tables of a file or folder, and why each of its other objects was skipped.

    Those of the skipped objects that have two variables on a grid are in `matrices`.
    """

    path: Path
    tables: dict[str, Table] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)
    matrices: dict[str, Matrix] = field(default_factory=dict)
    # The name of each object of a YODA file, by its path.
    names: dict[str, str] = field(default_factory=dict)
    _short: dict[str, Sequence[Row]] = field(default_factory=dict, repr=False)

    def add(
        self,
        name: str,
        rows: Sequence[Row],
        *,
        title: str = "",
        sqrt_s: Sequence[float] = (),
        aliases: Sequence[str] = (),
        notes: Sequence[str] = (),
        sources: dict[str, Array] | None = None,
        names: str = "",
    ) -> None:
        """Add a table without its missing bins, or skip it if no bin is left. `names` lists the bins' labels."""
        if name in self.tables:
            raise HomerError(f"{self.path} has two tables named {name}. Remove one.")
        if reason := too_long(len(rows)):
            self.skipped[name] = reason
            return
        if rows and all(math.isnan(row.low) and math.isnan(row.high) for row in rows):
            rows = [row._replace(low=place, high=place) for place, row in enumerate(rows, start=1)]
            notes = [*notes, f"its bins have no positions, and are numbered from 1{names and ': '}{names}"]
        if len(rows) <= _FEW_ROWS:
            self._short[name] = rows
        reasons = np.array([_left_out(row) for row in rows], str)
        present = reasons == ""
        if not present.any():
            cause = f" ({listing(dict.fromkeys(reasons), 2)})" if len(rows) else ""
            self.skipped[name] = f"it has no bin with a position and a value{cause}"
            return
        notes = list(notes)
        for reason in dict.fromkeys(reasons[~present]):
            notes.append(f"rows {listing(np.flatnonzero(reasons == reason) + 1)} left out: {reason}")
        kept = [row for row, keep in zip(rows, present, strict=True) if keep]
        low, high, value = np.array([row[:3] for row in kept]).T
        if (high < low).any():
            raise HomerError(
                f"{self.path}, {name}: a bin runs from {low[high < low][0]:g} down to {high[high < low][0]:g}."
            )
        labels, shifts = _shifts(kept)
        if not np.isfinite(shifts).all():
            raise HomerError(f"{self.path}, {name}: an error is infinite.")
        try:
            sums = find_sums(labels, shifts)
        except ValueError as error:
            self.skipped[name] = str(error)
            return
        down, up = quadrature(counted_once(labels, shifts, sums))
        notes += _sum_notes(labels, shifts, sums)
        named = {label: (shifts[:, i, 1] - shifts[:, i, 0]) / 2 for i, label in enumerate(labels)}
        if sources:
            named = {label: values[present] for label, values in sources.items()}
            sums = {label: tuple(set(named) - {label}) for label in named if is_total(label)}
        about = tuple(dict.fromkeys(sqrt_s)), tuple(aliases), tuple(notes)
        starts, ends = np.array([row[:2] for row in rows]).T
        listed = None if present.all() else (starts, ends, present)
        self.tables[name] = Table(name, title, low, high, value, down, up, named, *about, sums, listed)

    def add_matrix(self, name: str, cells: Sequence[Cell], *, title: str = "", aliases: Sequence[str] = ()) -> None:
        try:
            self.matrices[name] = found = from_cells(name, cells, title, aliases)
            self.skipped[name] = f"it is a {len(found.rows)} × {len(found.columns)} matrix, not a histogram"
        except ValueError as error:
            self.skipped[name] = str(error)

    def _find(self, among: dict[str, _Found], name: str, kind: str) -> _Found:
        if name in among:
            return among[name]
        matches = [found for found in among.values() if name in found.aliases]
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise HomerError(f"In {self.path}, {name} could be {listing(t.id for t in matches)}. Name one.")
        if name in self.skipped:
            raise HomerError(f"Table {name} of {self.path} cannot be used: {self.skipped[name]}.")
        hint = near_matches(name, among) or f" It has {listing(among) or 'none'}."
        raise HomerError(f"{self.path} has no {kind} {name}.{hint}")

    def split_off(self, name: str, row: int) -> str:
        """Make one row, counted from 1, a table of its own whatever its label, and give that table's name."""
        rows, single = self._short.get(name, ()), f"{name} row {row}"
        if len(rows) < row:
            raise HomerError(f"{self.path} has no table {name} with a row {row}.")
        if single not in self.tables:
            self.add(single, [rows[row - 1]._replace(low=row, high=row)])
        return single

    def find(self, name: str | None) -> Table:
        """The table with this id or other name; with None, the only one."""
        if name is None:
            if len(self.tables) > 1:
                raise HomerError(f"{self.path} has {len(self.tables)} tables. Name one: {listing(self.tables)}.")
            name = next(iter(self.tables or self.skipped), "at all")
        return self._find(self.tables, name, "table")

    def matrix(self, name: str) -> Matrix:
        """The matrix with this id or other name."""
        return self._find(self.matrices, name, "matrix")


def hepdata_id(table: int, column: int) -> str:
    return f"d{table:02d}-x01-y{column:02d}"


def table_number(name: str, default: int = 1) -> int:
    """
    >>> table_number("HEPData-ins428072-v1-Table_18"), table_number("data9"), table_number("thrust")
    (18, 9, 1)
    >>> table_number("10.17182/hepdata.48926.v1/t3")
    3
    """
    found = re.search(r"(?:table|data|\.v\d+/t)[ _]?(\d+)$", name.strip(), re.IGNORECASE)
    return int(found[1]) if found else default
