"""A sample as everything below the commands takes it: its files, provenance, observables and histories."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import awkward as ak
import numpy as np

from homer_hep.errors import HomerError
from homer_hep.histories.stored import read_breaks
from homer_hep.inputs.finding import common_generator
from homer_hep.io.eventcolumns import read_gen_weights
from homer_hep.io.eventfiles import EventFile, Reader, reading
from homer_hep.io.provenance import Generator
from homer_hep.numerics.arrays import Array
from homer_hep.samples.columns import Column
from homer_hep.samples.sources import ObservableSource

_CHUNK_EVENTS = 50_000

Chunk = tuple[ObservableSource, int, int]


@dataclass(frozen=True)
class Sample:
    """A range of entries in each file of a sample."""

    ranges: list[Chunk]

    @classmethod
    def of(cls, sources: Sequence[ObservableSource], holdout: float = 0.0) -> Sample:
        """All but the last fraction `holdout` of each file."""
        if not 0 <= holdout < 1:
            raise HomerError(f"--holdout must be at least 0 and below 1, not {holdout}.")
        return cls([(source, 0, round(source.file.entries * (1 - holdout))) for source in sources])

    def __len__(self) -> int:
        return sum(source.file.count(start, stop) for source, start, stop in self.ranges)

    @property
    def files(self) -> list[EventFile]:
        return [source.file for source, _, _ in self.ranges]

    @property
    def sqrt_s(self) -> float:
        return self.ranges[0][0].sqrt_s

    @property
    def columns(self) -> tuple[Column, ...]:
        """Empty if its observables are the usual 13."""
        return self.ranges[0][0].columns

    @property
    def generator(self) -> Generator | None:
        """The one PYTHIA set-up behind every file, or None if some file records none."""
        return common_generator(self.files)

    def chunks(self) -> dict[str, Chunk]:
        chunks = {}
        for source, start, stop in self.ranges:
            step = min(_CHUNK_EVENTS, max(source.file.chunks()[0][1], 1))
            for first in range(start, stop, step):
                if source.file.count(first, last := min(first + step, stop)):
                    chunks[f"{source.file.path}, from entry {first}"] = (source, first, last)
        return chunks

    def first(self, count: int) -> Sample:
        ranges = []
        for source, start, stop in self.ranges:
            if count > 0 and len(rows := source.file.rows(start, stop)[:count]):
                ranges.append((source, start, int(rows[-1]) + 1))
                count -= len(rows)
        return Sample(ranges)

    def only(self, chosen: Array) -> Sample:
        """The events where `chosen`, which has one value for each."""
        ranges = []
        for source, start, stop in self.ranges:
            rows = source.file.rows(start, stop)
            kept, chosen = rows[chosen[: len(rows)]], chosen[len(rows) :]
            if len(kept):
                ranges.append((source if len(kept) == stop - kept[0] else source.only(kept), int(kept[0]), stop))
        return Sample(ranges)

    def _each(self, read: Callable[[Reader, int, int], Any]) -> list[Any]:
        parts = []
        for source, start, stop in self.ranges:
            with reading(source.file) as reader:
                parts.append(read(reader, start, stop))
        return parts

    def breaks(self, names: Sequence[str]) -> ak.Array:
        """All the histories at once: for a few events only."""
        return ak.concatenate(self._each(lambda reader, start, stop: read_breaks(reader, names, start, stop)))

    def gen_weights(self) -> Array:
        return np.concatenate(self._each(read_gen_weights))

    def without(self, used: Sequence[Mapping[str, Any]]) -> Sample:
        """The events that are not among `used`, a list from `record`."""
        ranges = [
            (s, max([start, *(one["used"] for one in used if s.file.is_known_as(one["identity"]))]), stop)
            for s, start, stop in self.ranges
        ]
        return Sample([(source, start, stop) for source, start, stop in ranges if stop > start])

    def record(self) -> list[dict[str, Any]]:
        """What a model remembers of its training events, so that a report can leave them out."""
        return [
            {
                "path": s.file.path,
                "identity": s.file.identity,
                "seed": s.file.provenance.get("seed"),
                "used": stop,
                "weight": s.file.weight,
            }
            for s, _, stop in self.ranges
        ]
