"""What each event adds to the bins of measured tables."""

import functools
from collections.abc import Hashable
from typing import Any

import awkward as ak
import numpy as np
from scipy import sparse

from homer_hep.errors import HomerError, listing
from homer_hep.io import branches
from homer_hep.measurements.measurement import Measurement, Measurements
from homer_hep.measurements.quantities import VECTOR_RATIO, BuiltIn
from homer_hep.measurements.selected import Selections
from homer_hep.numerics.arrays import Array, offsets_from
from homer_hep.observables import bincounts
from homer_hep.observables.values import per_event
from homer_hep.records.particles import Boost

# Events at a time: their intermediate arrays take about 10 kB each.
_CHUNK = 4000


def _kind(table: Measurement) -> int:
    if table.observable.mean:
        return bincounts.RATIO if table.observable.function == VECTOR_RATIO else bincounts.MEAN
    if table.normalisation == "counts":
        return bincounts.PER_ENTRY
    return bincounts.PER_VALUE if table.per_particle else bincounts.PER_EVENT


def _source(table: Measurement) -> Hashable:
    """Equal for tables that bin the same numbers."""
    return table.observable.function, table.observable.key, table.observable.mean, table.particles, table.axes


def _checked(table: Measurement, result: Any, events: int) -> tuple[Array, Array]:
    """What a user's function returned, as flat values and their offsets."""
    where, key = f"The observable of {table.name}", table.observable.key
    values, counts = per_event(ak.Array(result if key is None else result[key]), events, where)
    if np.isnan(values).any() or (table.observable.mean and not np.isfinite(values).all()):
        raise HomerError(f"{where} is NaN for some event. Return a list, empty where it has no value.")
    return values, np.arange(events + 1) if counts is None else offsets_from(counts)


class BinFiller:
    """Turns events into rows: an event's contents of all bins, then each table's denominator.

    With event weights w, bin i is predicted as `scale[i]` · Σ w row[i] / Σ w row[`denominator_of[i]`], in the
    units of `measurements.values`.
    """

    def __init__(self, measurements: Measurements, sqrt_s: float) -> None:
        if not 0 < sqrt_s < np.inf:
            raise HomerError(f"The collision energy must be positive, not {sqrt_s} GeV.")
        self.measurements, self.sqrt_s = measurements, sqrt_s
        tables = measurements.tables
        bins = np.array([len(table.value) for table in tables])
        self.needs_decayed = any(table.needs_decayed for table in tables)
        self.denominator_of = bins.sum() + np.repeat(np.arange(len(tables)), bins)
        self.scale = np.concatenate([1 / table.widths for table in tables])
        self._columns = int(bins.sum()) + len(tables)

        sources = [_source(table) for table in tables]
        first, self._source = np.unique([sources.index(source) for source in sources], return_inverse=True)
        self._distinct = [tables[index] for index in first]
        low, high = (np.concatenate([getattr(table, end) for table in tables], dtype=float) for end in ("low", "high"))
        self._binning = np.array([_kind(table) for table in tables]), offsets_from(bins), low, high

    def check(self, *, has_decayed: bool, has_flavours: bool) -> None:
        """Refuse a simulation that lacks what the tables need."""
        tables = self.measurements.tables
        if self.needs_decayed and not has_decayed:
            raise HomerError(
                f"The simulation has no decayed hadrons, which are needed for "
                f"{listing((table.name for table in tables if table.needs_decayed), 3)}. "
                "Make it with `homer-hep generate --decayed`, or leave those tables out."
            )
        for table in tables:
            if table.flavours and not has_flavours:
                raise HomerError(
                    f"{table.name} selects flavours, and the simulation has no {branches.PRIMARY_FLAVOUR}."
                )

    def _chosen(self, flavours: Array | None, events: int) -> Array:
        """Whether each event counts for each table."""
        kinds, which = np.unique(np.zeros(events) if flavours is None else flavours, return_inverse=True)
        tables = self.measurements.tables
        return np.array([[not one.flavours or kind in one.flavours for one in tables] for kind in kinds.tolist()])[
            which
        ]

    def _values(
        self, particles: ak.Array, decayed: ak.Array | None, boost: Boost | None, own_boost: Boost | None
    ) -> list[tuple[Array, Array]]:
        """The flat values of each distinct observable, and their offsets."""
        seen_from = functools.cache(lambda frame: Selections(particles, decayed, frame))
        four_vectors = functools.cache(lambda name: seen_from(own_boost).four_vectors(name))
        result = functools.cache(lambda function, name: function(four_vectors(name), self.sqrt_s))
        found, one_each = [], np.arange(len(particles) + 1)
        for table in self._distinct:
            function = table.observable.function
            if isinstance(function, BuiltIn):
                selected, axes = (seen_from(boost)[name] for name in (table.particles, table.axes or table.particles))
                values = function.values(selected, axes, self.sqrt_s)
                found.append((values, selected.offsets if function.is_spectrum else one_each))
            else:
                found.append(_checked(table, result(function, table.particles), len(particles)))
        return found

    def __call__(
        self,
        particles: ak.Array,
        decayed: ak.Array | None,
        flavours: Array | None,
        boost: Boost | None = None,
        *,
        boost_all: bool = True,
    ) -> sparse.csr_array:
        """One float32 row an event. Built-in observables are those of the frame `boost`, and with `boost_all`
        a user's own too.
        """
        self.check(has_decayed=decayed is not None, has_flavours=flavours is not None)
        if any(other is not None and len(other) != len(particles) for other in (decayed, flavours)):
            raise HomerError("The particles, decayed hadrons and flavours must be those of the same events.")
        parts = [sparse.csr_array((0, self._columns), dtype=np.float32)]
        for start in range(0, len(particles), _CHUNK):
            part = slice(start, start + _CHUNK)
            events = particles[part]
            hadrons = decayed[part] if decayed is not None and self.needs_decayed else None
            values, offsets = zip(*self._values(events, hadrons, boost, boost if boost_all else None), strict=True)
            starts = np.column_stack(offsets) + offsets_from(np.array([len(one) for one in values]))[:-1]
            chosen = self._chosen(None if flavours is None else np.asarray(flavours[part]), len(events))
            rows = bincounts.sparse_rows(
                np.concatenate(values, dtype=float), starts, self._source, chosen, *self._binning
            )
            parts.append(sparse.csr_array(rows, shape=(len(events), self._columns)))
        return sparse.vstack(parts, format="csr")
