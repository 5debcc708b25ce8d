"""Summaries ψ(event): the quantities whose means the direct fit matches to the data."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from homer_hep.numerics.arrays import Array
from homer_hep.observables.thirteen import MULTIPLICITIES, OBSERVABLES, SHAPES

_IS_SHAPE = np.isin(list(OBSERVABLES), SHAPES)
_IS_COUNT = np.isin(list(OBSERVABLES), MULTIPLICITIES)
# In standard deviations. Bounded summaries keep one event in a tail from steering the fit.
_SQUASH = 3.0


class Summaries(ABC):
    """Turns what is stored of each event into columns: the ψ, then their denominators.

    Prediction j is `units` times Σ w ψ_j / Σ w d, with d the column `denominator_of[j]`.
    """

    # Where a fit's factor on an event's weight levels off, if it does.
    largest_factor: ClassVar[float | None] = None

    @property
    @abstractmethod
    def denominator_of(self) -> Array: ...

    @abstractmethod
    def __call__(self, stored: Array) -> Array: ...

    @property
    def units(self) -> Array:
        return np.ones(len(self.denominator_of))

    def why_empty(self, index: int) -> str:
        """The error for a denominator that is not positive."""
        return "The event weights of a sample sum to zero or less, so it has no distribution to fit."


@dataclass(frozen=True)
class Polynomials(Summaries):
    """For unbinned data: the squashed observables, their products in pairs, and their cubes."""

    centre: Array
    scale: Array
    # Whether they are the usual 13, whose shapes pile up near 0, with long tails.
    usual: bool = True

    @staticmethod
    def _evened(observables: Array, usual: bool) -> Array:
        return np.where(usual and _IS_SHAPE, np.log(np.abs(observables) + 0.003), observables).astype(np.float64)

    @classmethod
    def suited_to(cls, observables: Array, usual: bool = True) -> Self:
        evened = cls._evened(observables, usual)
        return cls(evened.mean(axis=0), np.maximum(evened.std(axis=0), 1e-6), usual)

    def alone(self, chosen: Array) -> Array:
        """Which summaries depend on the `chosen` observables only."""
        return np.concatenate([chosen, *(chosen[index] & chosen[index:] for index in range(len(chosen))), chosen])

    @property
    def denominator_of(self) -> Array:
        size = len(self.centre) * (len(self.centre) + 5) // 2
        return np.full(size, size)

    def squashed(self, observables: Array) -> Array:
        return _SQUASH * np.tanh((self._evened(observables, self.usual) - self.centre) / (_SQUASH * self.scale))

    def __call__(self, stored: Array) -> Array:
        x = np.ascontiguousarray(self.squashed(stored).T)
        products = [x[index] * x[index:] for index in range(len(x))]
        return np.concatenate([x, *products, x * x * x, np.ones((1, len(stored)))]).T


def quantile_cuts(observables: Array, bins: int) -> list[Array]:
    """For each observable, the inner edges of about equally filled bins."""
    cuts = np.quantile(observables, np.linspace(0, 1, bins + 1)[1:-1], axis=0, method="lower").T
    return [np.unique(cut + 0.5 * is_count) for cut, is_count in zip(cuts, _IS_COUNT, strict=True)]


@dataclass(frozen=True)
class Histograms(Summaries):
    """For data reduced to 13 histograms: whether the event is in each bin. The outer bins are open."""

    cuts: Sequence[Array]

    @property
    def denominator_of(self) -> Array:
        size = sum(len(cut) + 1 for cut in self.cuts)
        return np.full(size, size)

    def __call__(self, stored: Array) -> Array:
        columns = np.zeros((len(stored), len(self.denominator_of) + 1))
        rows, first = np.arange(len(stored)), 0
        for values, cut in zip(stored.T, self.cuts, strict=True):
            columns[rows, first + np.searchsorted(cut, values)] = 1
            first += len(cut) + 1
        columns[:, -1] = 1
        return columns


@dataclass(frozen=True)
class WithLearned(Summaries):
    """`Polynomials` of the first 13 stored columns, and each further column squashed."""

    polynomials: Polynomials
    centre: Array
    scale: Array

    @classmethod
    def suited_to(cls, stored: Array) -> Self:
        observables, learned = np.split(stored, [len(OBSERVABLES)], axis=1)
        learned = learned.astype(np.float64)
        return cls(Polynomials.suited_to(observables), learned.mean(axis=0), np.maximum(learned.std(axis=0), 1e-6))

    @property
    def denominator_of(self) -> Array:
        size = len(self.centre) + len(self.polynomials.denominator_of)
        return np.full(size, size)

    def __call__(self, stored: Array) -> Array:
        observables, learned = np.split(stored, [len(OBSERVABLES)], axis=1)
        squashed = _SQUASH * np.tanh((learned - self.centre) / (_SQUASH * self.scale))
        return np.concatenate([squashed.T, self.polynomials(observables).T]).T
