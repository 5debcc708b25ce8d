"""Weighted means of the summaries, their covariance and their slopes, summed block by block and fold by fold."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from homer_hep.errors import HomerError
from homer_hep.physics.arrays import Array
from homer_hep.physics.summaries import Summaries
from homer_hep.samples.blocks import Block

FOLDS = 10
_PIECE = 2048


@dataclass(frozen=True)
class Target:
    """What the data say: a value for each summary, and their covariance."""

    values: Array
    covariance: Array


@dataclass(frozen=True)
class Prediction:
    """The weighted simulation at one θ. The first axis of the last three is the fold; they add up over it."""

    values: Array
    effective_events: float
    # Each fold's part of the deviation from `values`, of its covariance, and of d values / dθ.
    deviations: Array
    covariances: Array
    slopes: Array

    @property
    def covariance(self) -> Array:
        return self.covariances.sum(axis=0)


def predict(
    blocks: Iterable[Block],
    summaries: Summaries,
    tilt: tuple[Array, Array] | None = None,
) -> Prediction:
    """One pass over the events. `tilt` is what turns the design into ln w, and its derivative.

    Without it they keep their own weights, as data do.
    """
    denominator_of = summaries.denominator_of
    size, width = len(denominator_of), int(denominator_of.max()) + 1
    coefficients, derivative = tilt or (np.zeros(0), np.zeros((0, 0)))
    sums, squares = np.zeros((FOLDS, width)), np.zeros((FOLDS, width, width))
    mixed = np.zeros((FOLDS, width, len(coefficients)))
    total = total_square = 0.0
    # Each block starts at another fold, so that many tiny files still fill them all.
    for turn, block in enumerate(blocks):
        pieces = FOLDS * -(-len(block.weights) // (FOLDS * _PIECE))
        bounds = np.linspace(0, len(block.weights), pieces + 1).astype(int)
        for piece in range(pieces):
            part, fold = slice(bounds[piece], bounds[piece + 1]), (piece + turn) % FOLDS
            weights = block.weights[part]
            design = None
            if len(coefficients) and block.design is not None:
                design = block.design[part].astype(np.float64)
                weights = weights * np.exp(np.minimum(design @ coefficients[block.columns], 100))
            weighted = summaries(block.stored[part]) * weights[:, None]
            sums[fold] += weighted.sum(axis=0)
            squares[fold] += weighted.T @ weighted
            if design is not None:
                mixed[fold][:, block.columns] += weighted.T @ design
            total, total_square = total + weights.sum(), total_square + weights @ weights

    denominators = sums.sum(axis=0)[denominator_of]
    if not (denominators > 0).all():
        raise HomerError("The event weights of a sample sum to zero or less, so it has no distribution to fit.")
    values = sums.sum(axis=0)[:size] / denominators
    # How a ratio responds to its two sums.
    influence = np.eye(size, width)
    influence[np.arange(size), denominator_of] = -values
    influence /= denominators[:, None]
    return Prediction(
        values,
        total**2 / total_square,
        sums @ influence.T,
        influence @ squares @ influence.T,
        influence @ mixed @ derivative,
    )
