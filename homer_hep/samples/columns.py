"""A user's own observables: branches of an ntuple, or functions of its events."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import awkward as ak
import numpy as np
from scipy.special import ndtri

from homer_hep.errors import HomerError
from homer_hep.io.eventfiles import EventFile, Reader, reading
from homer_hep.numerics.arrays import Array, sum_by_event
from homer_hep.observables.values import per_event
from homer_hep.records.nanoevents import nano_events

# A list of values gives its length and three moments. The summaries grow as the square of all these numbers.
MAX_NUMBERS, _OF_A_LIST = 40, 4
_PILOT_EVENTS, _KNOTS = 20_000, 200
# The part of the data that may lie beyond all of the simulation's values.
_MOST_OUTSIDE = 0.2

Function = Callable[[Any], Any]
ColumnsLike = Sequence[str] | Mapping[str, str | Function]


@dataclass(frozen=True)
class Scale:
    """Turns values into normal scores of their rank in the simulation, so that neither units nor tails matter."""

    knots: Array
    scores: Array

    @classmethod
    def of(cls, values: Array) -> Self:
        ordered = np.sort(values)
        knots = np.unique(np.quantile(ordered, np.linspace(0, 1, _KNOTS), method="nearest"))
        ranks = np.searchsorted(ordered, knots, "left") + np.searchsorted(ordered, knots, "right")
        return cls(knots, ndtri(ranks / (2 * len(ordered))).clip(-3, 3))

    def __call__(self, values: Array) -> Array:
        return np.interp(values, self.knots, self.scores)


def _events(reader: Reader, start: int, stop: int) -> Any:
    from coffea.nanoevents import BaseSchema

    return nano_events(reader, start, stop, BaseSchema)


@dataclass(frozen=True)
class Column:
    """`source` is a branch or a function. `scales` are of its values and, for a list, of their number."""

    name: str
    source: str | Function
    scales: tuple[Scale, ...] = field(default=(), repr=False)

    @property
    def is_list(self) -> bool:
        return len(self.scales) > 1

    def _called(self, function: Function, reader: Reader, start: int, stop: int) -> ak.Array:
        try:
            return ak.materialize(ak.Array(function(_events(reader, start, stop))))
        except Exception as error:
            raise HomerError(
                f"{reader.file.name}: the column {self.name} failed with {type(error).__name__}: {error}"
            ) from error

    def read(self, reader: Reader, start: int, stop: int) -> tuple[Array, Array | None]:
        """The flat values, and for a list each event's number of them."""
        file, source = reader.file, self.source
        found = (
            reader.array(source, start, stop) if isinstance(source, str) else self._called(source, reader, start, stop)
        )
        where = f"{file.name}: the column {self.name}"
        values, counts = per_event(found, file.count(start, stop), where)
        if self.scales and (counts is not None) != self.is_list:
            raise HomerError(f"{where} holds {'numbers' if self.is_list else 'lists'}, unlike the simulation's.")
        if not (finite := np.isfinite(values)).all():
            at = np.argmin(finite) if counts is None else np.searchsorted(counts.cumsum(), np.argmin(finite), "right")
            raise HomerError(f"{where} is NaN or infinite in entry {file.rows(start, stop)[at]}. Repair or remove it.")
        return values, counts

    def numbers(self, reader: Reader, start: int, stop: int) -> list[Array]:
        values, counts = self.read(reader, start, stop)
        scores = self.scales[0](values)
        if counts is None:
            return [scores]
        moments = [sum_by_event(scores**order, counts) / counts.clip(1) for order in range(1, _OF_A_LIST)]
        return [self.scales[1](counts), *moments]

    def shown(self, reader: Reader, start: int, stop: int) -> dict[str, Array]:
        """One number an event, in the user's units. The mean of an empty list is 0."""
        values, counts = self.read(reader, start, stop)
        if counts is None:
            return {self.name: values}
        return {f"number of {self.name}": counts, f"mean of {self.name}": sum_by_event(values, counts) / counts.clip(1)}

    def pilot(self, files: Sequence[EventFile]) -> tuple[Array, Array | None]:
        """As `read`, from the first events of every file."""
        parts = []
        for file in files:
            if isinstance(self.source, str):
                file.require([self.source])
            with reading(file) as reader:
                parts.append(self.read(reader, 0, min(file.entries, max(100, _PILOT_EVENTS // len(files)))))
        counts = [own for _, own in parts if own is not None]
        return np.concatenate([values for values, _ in parts]), np.concatenate(counts) if counts else None

    def scaled_to(self, sim: Sequence[EventFile], data: Sequence[EventFile]) -> "Column":
        values, counts = self.pilot(sim)
        if not len(values) or (np.ptp(values) == 0 and (counts is None or np.ptp(counts) == 0)):
            raise HomerError(f"The column {self.name} is the same in all the simulation's first events. Leave it out.")
        scaled = replace(self, scales=tuple(Scale.of(one) for one in (values, counts) if one is not None))
        theirs = scaled.pilot(data)[0]
        if not len(theirs) or np.mean((theirs < values.min()) | (theirs > values.max())) > _MOST_OUTSIDE:
            found = f"a median of {np.median(theirs):.4g}" if len(theirs) else "no values"
            raise HomerError(
                f"The column {self.name} has {found} in the data, and runs from {values.min():.4g} to "
                f"{values.max():.4g} in the simulation. No hadronization explains that: check its unit and the cuts."
            )
        return scaled


def columns_for(wanted: ColumnsLike, sim: Sequence[EventFile], data: Sequence[EventFile]) -> tuple[Column, ...]:
    names = [wanted] if isinstance(wanted, str) else list(wanted)
    for name in (name for name in names if names.count(name) > 1):
        raise HomerError(f"The column {name} is given twice. Leave one out.")
    sources = wanted if isinstance(wanted, Mapping) else {name: name for name in names}
    columns = tuple(Column(name, source).scaled_to(sim, data) for name, source in sources.items())
    if len(owners := owners_of(columns)) > MAX_NUMBERS:
        raise HomerError(
            f"These columns give {len(owners)} numbers an event, at {_OF_A_LIST} for a list, and the limit is "
            f"{MAX_NUMBERS}. Leave some out."
        )
    return columns


def owners_of(columns: Sequence[Column]) -> list[str]:
    """The column that each of an event's numbers comes from."""
    return [one.name for one in columns for _ in range(_OF_A_LIST if one.is_list else 1)]
