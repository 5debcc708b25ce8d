"""Sums over weighted events, and the prediction that they give."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields, replace
from functools import reduce
from operator import add
from typing import Self

import numba
import numpy as np
from scipy import sparse

from homer_hep.errors import HomerError
from homer_hep.numerics.arrays import Array
from homer_hep.observables.summaries import Summaries
from homer_hep.samples.blocks import Block, map_blocks

FOLDS = 10
_PIECE = 2048

# Gives each event a factor on its weight, and a row of scores: the slopes of that factor's logarithm.
Weigh = Callable[[Block], tuple[Array, Array]]


@numba.njit(cache=True, nogil=True, fastmath=True)
def _add_rows(
    rows: tuple[Array, Array, Array], denominator_of: Array, weights: Array, scores: Array, out: tuple[Array, ...]
) -> None:
    starts, columns, values = rows
    totals, squares, mixed = out
    row = np.zeros(len(totals))
    for event in range(len(weights)):
        w, own = weights[event], scores[event]
        for at in range(starts[event], starts[event + 1]):
            row[columns[at]] = values[at]
        for at in range(starts[event], starts[event + 1]):
            column, value = columns[at], w * values[at]
            totals[column] += value
            squares[0, column] += value * value
            if column < len(denominator_of):
                squares[1, column] += value * w * row[denominator_of[column]]
            target, single = mixed[column], np.float32(value)
            for index in range(len(own)):
                target[index] += single * own[index]
        for at in range(starts[event], starts[event + 1]):
            row[columns[at]] = 0


@dataclass(frozen=True)
class Sums:
    """With c a column of the summaries and s an event's scores: Σ w c, Σ w² c c′ and Σ w c s, for each fold.

    Sparse summaries have one fold, and of their squares only Σ w² c² and that with c′ the denominator.
    """

    totals: Array
    squares: Array
    mixed: Array
    # Σ w s sᵀ, Σ w and Σ w².
    outer: Array
    weight: float
    square: float

    @classmethod
    def of(cls, summaries: Summaries, stored: Array, weights: Array, scores: Array, turn: int = 0) -> Self:
        """Each block starts at another fold, its `turn`, so that many tiny files still fill them all."""
        width, scores = int(summaries.denominator_of.max()) + 1, np.ascontiguousarray(scores, np.float32)
        outer = (scores.T * np.abs(weights).astype(np.float32)) @ scores
        rest = outer.astype(float), float(weights.sum()), float(weights @ weights)
        if sparse.issparse(stored):
            out = np.zeros(width), np.zeros((2, width)), np.zeros((width, scores.shape[1]), np.float32)
            rows = sparse.csr_array(stored)
            _add_rows((rows.indptr, rows.indices, rows.data), summaries.denominator_of, weights, scores, out)
            totals, squares, mixed = (one[None].astype(float) for one in out)
            return cls(totals, squares, mixed, *rest)
        totals, squares, mixed = (np.zeros((FOLDS, width, *more)) for more in ((), (width,), (scores.shape[1],)))
        pieces = FOLDS * -(-len(weights) // (FOLDS * _PIECE))
        bounds = np.linspace(0, len(weights), pieces + 1).astype(int)
        for piece in range(pieces):
            part, fold = slice(bounds[piece], bounds[piece + 1]), (piece + turn) % FOLDS
            weighted = summaries(stored[part])
            weighted *= weights[part, None]
            totals[fold] += weighted.sum(axis=0)
            squares[fold] += weighted.T @ weighted
            mixed[fold] += weighted.T.astype(np.float32) @ scores[part]
        return cls(totals, squares, mixed, *rest)

    def __add__(self, other: Self) -> Self:
        return type(self)(*(getattr(self, one.name) + getattr(other, one.name) for one in fields(self)))

    def times(self, factor: float) -> Self:
        """As if every event's weight were multiplied by this."""
        powers = (1, 2, 1, 1, 1, 2)
        return type(self)(*(getattr(self, one.name) * factor**n for one, n in zip(fields(self), powers, strict=True)))

    @property
    def effective_events(self) -> float:
        return self.weight**2 / self.square


def summed(blocks: Iterable[Block], summaries: Summaries, weigh: Weigh | None = None) -> Sums:
    """One pass over the events. Without `weigh` they keep their own weights, as data do."""

    def of_block(turn: int, block: Block) -> Sums:
        factor, scores = weigh(block) if weigh else (1.0, np.zeros((len(block.weights), 0)))
        if not (weigh and summaries.largest_factor):
            return Sums.of(summaries, block.stored, block.weights * factor, scores, turn)
        share, whole = 1 / (1 + (factor / summaries.largest_factor) ** 4), block.weights * factor
        sums = Sums.of(summaries, block.stored, whole * share**0.25, scores * np.asarray(share, np.float32)[:, None])
        # The effective events are still those of the whole factors.
        return replace(sums, weight=float(whole.sum()), square=float(whole @ whole))

    return reduce(add, map_blocks(of_block, blocks))


@dataclass(frozen=True)
class Folds:
    """Each fold's part of a prediction's deviation from its values, of its covariance, and of its slopes."""

    deviations: Array
    covariances: Array
    slopes: Array


@dataclass(frozen=True)
class Prediction:
    """Each summary's mean, its statistical variance, and a row of its slopes by the parameters of the scores.

    `metric` is the covariance of the scores: by it, the length of a step is the RMS change of an event's ln w.
    """

    values: Array
    variances: Array
    slopes: Array
    metric: Array
    effective_events: float
    folds: Folds | None = None

    @classmethod
    def of(cls, sums: Sums, summaries: Summaries) -> Self:
        below, totals = summaries.denominator_of, sums.totals.sum(axis=0)
        if not (filled := totals[below] > 0).all():
            raise HomerError(summaries.why_empty(int(filled.argmin())))
        size, scale = len(below), summaries.units / totals[below]
        ratios = totals[:size] / totals[below]

        def change(of: Array) -> Array:
            """How the means respond to changes of the totals, which are the second axis."""
            return scale[:, None] * (of[:, :size] - ratios[:, None] * of[:, below])

        slopes, folds = change(sums.mixed), None
        if len(sums.totals) == FOLDS:
            folds = Folds(change(sums.totals[..., None])[..., 0], change(change(sums.squares).swapaxes(1, 2)), slopes)
            variances = folds.covariances.sum(axis=0).diagonal()
        else:
            own, shared = sums.squares[0]
            # An empty bin would otherwise claim to be exact, so it gets the variance of one event.
            spread = np.where(own > 0, own, (sums.square / sums.weight) ** 2)[:size] - 2 * ratios * shared[:size]
            variances = np.maximum(spread + ratios**2 * own[below], 0) * scale**2
        metric = sums.outer / sums.weight
        return cls(summaries.units * ratios, variances, slopes.sum(axis=0), metric, sums.effective_events, folds)

    @property
    def covariance(self) -> Array:
        return np.diag(self.variances) if self.folds is None else self.folds.covariances.sum(axis=0)


def predict(blocks: Iterable[Block], summaries: Summaries, weigh: Weigh | None = None) -> Prediction:
    return Prediction.of(summed(blocks, summaries, weigh), summaries)
