"""A one-dimensional table of a published measurement, whatever file it came from."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from homer_hep.errors import HomerError, listing, near_matches
from homer_hep.physics.arrays import Array

_MISSING = ("", "-", "--", "---", "–", "—", "nan", "n/a", "na", "#n/a", "null", "none")
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|inf)", re.ASCII)


class Row(NamedTuple):
    """One bin as it was read. `errors` maps each source to its two signed shifts, (down, up)."""

    low: float
    high: float
    value: float
    errors: dict[str, tuple[float, float]]


@dataclass(frozen=True)
class Table:
    """A point has `low` equal to `high`. The errors are sizes, with the sources added in quadrature.

    `sources` holds each named source's signed, symmetrised shift, and `notes` what was left out.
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


def number(text: object) -> float:
    """A cell's value, with NaN for the usual marks of a missing one. Anything else is a ValueError."""
    cell = str(text).strip().lower()
    if cell in _MISSING:
        return math.nan
    if not _NUMBER.fullmatch(cell):
        raise ValueError(f"{str(text)[:40]!r} is not a number")
    return float(cell)


def shift(text: object, value: float) -> float:
    """An error as written, which may be a percentage of the value. A missing one is 0.

    >>> shift("5%", 8.0), shift("-0.1", 8.0), shift("", 8.0)
    (0.4, -0.1, 0.0)
    """
    cell = str(text).strip().removeprefix("±").removeprefix("+-").removeprefix("+/-")
    size = number(cell[:-1]) * abs(value) / 100 if cell.endswith("%") else number(cell)
    return 0.0 if math.isnan(size) else size


def bin_label(label: object) -> tuple[float, float]:
    """The edges that a bin's label gives, or NaN if it is neither a number nor a range.

    >>> bin_label("0.2 - 4.3"), bin_label(7)
    ((0.2, 4.3), (7.0, 7.0))
    """
    figure = r"(-?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)"
    ends = re.fullmatch(rf"{figure}(?:\s*(?:-|–|to)\s*{figure})?", str(label).strip().lower())
    return (float(ends[1]), float(ends[2] or ends[1])) if ends else (math.nan, math.nan)


def energies(name: object, value: object) -> tuple[float, ...]:
    """√s in GeV, if the qualifier `name` is about it. A range gives its two ends."""
    if not re.search(r"sqrt\s*[({]\s*s\s*[)}](?!/)|cmenergies", str(name), re.IGNORECASE):
        return ()
    factor = 1000 if "tev" in f"{name} {value}".lower() else 1
    return tuple(factor * float(found) for found in re.findall(r"\d+\.?\d*(?:e[-+]?\d+)?", str(value)))


@dataclass
class TableFile:
    """The tables of a file or folder, and why each of its other objects was skipped."""

    path: Path
    tables: dict[str, Table] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)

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
    ) -> None:
        """Add a table without its missing bins, or skip it if no bin is left."""
        if name in self.tables:
            raise HomerError(f"{self.path} has two tables named {name}. Remove one.")
        present = np.array([all(map(math.isfinite, row[:3])) for row in rows], bool)
        if not present.any():
            self.skipped[name] = "it has no bin with a position and a value"
            return
        if not present.all():
            notes = [
                *notes,
                f"rows {listing(np.flatnonzero(~present) + 1)} left out: no value or no finite edges",
            ]
        kept = [row for row, keep in zip(rows, present, strict=True) if keep]
        low, high, value = np.array([row[:3] for row in kept]).T
        if (high < low).any():
            raise HomerError(
                f"{self.path}, {name}: a bin runs from {low[high < low][0]:g} down to {high[high < low][0]:g}."
            )
        labels = list(dict.fromkeys(label for row in kept for label in row.errors))
        shifts = np.array([[row.errors.get(label, (0, 0)) for label in labels] for row in kept], float)
        shifts = shifts.reshape(len(kept), len(labels), 2)
        if not np.isfinite(shifts).all():
            raise HomerError(f"{self.path}, {name}: an error is infinite.")
        # Both shifts of a source may go the same way: it then adds nothing on the other side.
        down, up = (np.sqrt(np.sum(np.maximum((side * shifts).max(axis=2), 0) ** 2, axis=1)) for side in (-1, 1))
        named = {label: (shifts[:, i, 1] - shifts[:, i, 0]) / 2 for i, label in enumerate(labels)}
        named = {label: values[present] for label, values in sources.items()} if sources else named
        self.tables[name] = Table(
            name, title, low, high, value, down, up, named, tuple(dict.fromkeys(sqrt_s)), tuple(aliases), tuple(notes)
        )

    def find(self, name: str | None) -> Table:
        """The table with this id or other name; with None, the only one."""
        if name is None:
            if len(self.tables) != 1:
                raise HomerError(f"{self.path} has {len(self.tables)} tables. Name one: {listing(self.tables)}.")
            return next(iter(self.tables.values()))
        if name in self.tables:
            return self.tables[name]
        matches = [table for table in self.tables.values() if name in table.aliases]
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise HomerError(f"In {self.path}, {name} could be {listing(t.id for t in matches)}. Name one.")
        if name in self.skipped:
            raise HomerError(f"Table {name} of {self.path} cannot be used: {self.skipped[name]}.")
        hint = near_matches(name, self.tables) or f" It has {listing(self.tables) or 'none'}."
        raise HomerError(f"{self.path} has no table {name}.{hint}")


def hepdata_id(table: int, column: int) -> str:
    return f"d{table:02d}-x01-y{column:02d}"


def table_number(name: str, default: int = 1) -> int:
    """
    >>> table_number("HEPData-ins428072-v1-Table_18"), table_number("data9"), table_number("thrust")
    (18, 9, 1)
    """
    found = re.search(r"(?:table|data)[ _]?(\d+)$", name.strip(), re.IGNORECASE)
    return int(found[1]) if found else default
