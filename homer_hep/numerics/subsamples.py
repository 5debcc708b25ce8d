"""A histogram that also keeps its sums in subsamples of the events, which give the noise of anything made from it.

Pickled results name this module, so it must not move.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable
from typing import Any

import hist
import numpy as np

from homer_hep.numerics.arrays import Array

VARIATION = "variation"
# The attribute of a coffea `Weights` that numbers its first event, among those of all files.
_FIRST = "homer_first_event"
# They give one shift's noise to 10%, and add 1% to the error of a squared band that has its noise taken out.
SUBSAMPLES = 50
# A replica moves by this part of a standard deviation. No bin empties, yet a fit's tolerance is not magnified much.
_STEP = 0.5
# A relative noise below this is that of the arithmetic.
ROUNDING = 1e-7


def number_events(weights: Any, file: str, start: int) -> None:
    """Note where the events of a coffea `Weights` are, so that their subsamples do not depend on the chunks."""
    setattr(weights, _FIRST, (zlib.crc32(file.encode()) << 32) + start)


def first_event(weights: Any) -> int | None:
    return getattr(weights, _FIRST, None)


def subsample_of(keys: Array) -> Array:
    """Scatters whole numbers over the subsamples, with the mixing of SplitMix64."""
    mixed = keys.astype(np.uint64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
    return (mixed % np.uint64(SUBSAMPLES)).astype(np.intp)


def replicas(parts: Array) -> Array:
    """Rows of sums over the last axis, with the subsamples weighted in orthogonal patterns (Fay's method)."""
    count = parts.shape[-1]
    angles = 2 * np.pi * np.outer(np.arange(1, count), np.arange(count)) / count
    return np.tensordot(1 + _STEP * (np.cos(angles) + np.sin(angles)), parts, (1, -1))


def scatter(whole: Array, replicated: Array) -> Array:
    """The standard deviation of a result, from that of each of the `replicas` in a row. Those with none are skipped."""
    known = np.isfinite(replicated)
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.sqrt(np.sum((replicated - whole) ** 2, axis=0, where=known) / known.sum(axis=0)) / _STEP


def split(histogram: hist.Hist, parts: Array | None = None) -> hist.Hist:
    """A histogram with the same axes, and then one for the subsamples."""
    last = hist.axis.Integer(0, SUBSAMPLES if parts is None else parts.shape[-1], underflow=False, overflow=False)
    found = hist.Hist(*histogram.axes, last)
    if parts is not None:
        found.view(flow=True)[...] = parts
    return found


def _kept(histogram: Any) -> Array | None:
    parts = getattr(histogram, "_parts", None)
    return parts if parts is not None and parts.shape[:-1] == histogram.axes.extent else None


def parts_of(histogram: hist.Hist) -> Array | None:
    """The values with their flow bins, and a last axis of subsamples. None unless they add up to the histogram."""
    if (parts := _kept(histogram)) is None:
        return None
    apart = np.abs(parts.sum(axis=-1) - histogram.values(flow=True))
    return parts if np.all(apart <= 1e-6 * np.abs(parts).sum(axis=-1)) else None


def with_parts(histogram: hist.Hist, parts: Array | None) -> hist.Hist:
    if parts is None:
        return hist.Hist(histogram)
    found = SubsampledHist(histogram)
    found._parts = parts
    return found


class SubsampledHist(hist.Hist, family=hist):  # type: ignore[call-arg]
    """Its subsamples follow sums, factors, slices and projections. `parts_of` notices any other change."""

    # A slot keeps them out of the metadata. Copies share the array, so it is never changed in place.
    __slots__ = ("_parts",)
    _parts: Array | None

    def __reduce_ex__(self, protocol: Any) -> Any:
        return with_parts, (hist.Hist(self), _kept(self))

    def __copy__(self) -> Any:
        return with_parts(super().__copy__(), _kept(self))

    def __deepcopy__(self, memo: Any) -> Any:
        return with_parts(super().__deepcopy__(memo), _kept(self))

    def _add(self, other: Any, sign: int) -> Array | None:
        ours, theirs = _kept(self), _kept(other)
        if ours is None or theirs is None:
            return ours
        if self.axes == other.axes:
            return ours + sign * theirs
        return (split(self, ours) + split(other, sign * theirs)).view(flow=True)

    def __iadd__(self, other: Any) -> Any:
        parts = self._add(other, 1)
        super().__iadd__(other)
        self._parts = parts
        return self

    def __isub__(self, other: Any) -> Any:
        parts = self._add(other, -1)
        super().__isub__(other)
        self._parts = parts
        return self

    def _scale(self, other: Any, operation: Callable[[Any, Any], Any]) -> Any:
        if (parts := _kept(self)) is not None and not hasattr(other, "axes"):
            factor = np.asarray(other)[..., None] if np.ndim(other) else other
            self._parts = operation(split(self, parts), factor).view(flow=True)
        return self

    def __imul__(self, other: Any) -> Any:
        return super().__imul__(other)._scale(other, hist.Hist.__imul__)

    def __itruediv__(self, other: Any) -> Any:
        return super().__itruediv__(other)._scale(other, hist.Hist.__itruediv__)

    def _follow(self, result: Any, change: Callable[[hist.Hist], Any]) -> Any:
        """What has no variations any more is a plain histogram."""
        if not isinstance(result, hist.Hist):
            return result
        parts = _kept(self) if VARIATION in result.axes.name else None
        return with_parts(result, None if parts is None else change(split(self, parts)).view(flow=True))

    def __getitem__(self, index: Any) -> Any:
        longer: Any
        if isinstance(index, dict):
            longer = {key if isinstance(key, str) else key % self.ndim: value for key, value in index.items()}
        else:
            longer = (*(index if isinstance(index, tuple) else [index]), slice(None))
        return self._follow(super().__getitem__(index), lambda parts: parts[longer])

    def project(self, *args: Any, **options: Any) -> Any:
        return self._follow(super().project(*args, **options), lambda parts: parts.project(*args, self.ndim, **options))
