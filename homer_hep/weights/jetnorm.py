"""The mean of jet weights as a smooth function of p_T, by which they are divided.

Rejected chains are left out, and a jet's p_T itself depends on its breaks, so the weights miss a mean of 1 by a few per
cent. A jet that no weight touches, as one from pile-up, stays at 1.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from homer_hep.numerics.arrays import Array

# Nodes in ln p_T, from 1 GeV to beyond 10⁷, so that p_T in MeV fits too.
_STEP, _NODES = 0.25, 67
_LN_PT = _STEP * np.arange(_NODES)
# The prior on the mean weight, in units of the weights' spread: its level, and its wandering over `_LENGTH` in ln p_T.
_LEVEL, _WANDER, _LENGTH = 0.2, 0.06, 1.5
# A mean below this is an accident of a few huge weights that were not drawn.
_LEAST = 0.2


def _position(pt: Array) -> Array:
    return np.clip(np.log(pt, dtype=float) / _STEP, 0, _NODES - 1)


def _touched(weights: Array) -> Array:
    return (weights != 1).any(axis=1)


@dataclass(frozen=True)
class NodeTotals:
    """A row for each node: the number of jets that are nearest to it, and then their sum of each weight."""

    sums: Array

    @classmethod
    def none(cls, variations: int) -> Self:
        return cls(np.zeros((_NODES, 2 + 2 * variations)))

    @classmethod
    def of(cls, pt: Array, weights: Array) -> Self:
        node = np.where(_touched(weights), np.rint(_position(pt)).astype(int), _NODES)
        return cls(np.column_stack([np.bincount(node, one, _NODES + 1) for one in (None, *weights.T)])[:-1])

    @property
    def jets(self) -> Array:
        return self.sums[:, 0]

    @property
    def median_pt(self) -> float:
        return float(np.exp(_LN_PT[np.searchsorted(np.cumsum(self.jets), self.jets.sum() / 2)]))

    def means(self) -> Array:
        """A row for each node, by Gaussian-process regression around 1.

        The noise and the prior both scale with the weights' spread, so one linear smoother serves all
        columns, and a variation differs from the nominal weight only as its sums do.
        """
        filled = self.jets > 0
        prior = _LEVEL**2 + _WANDER**2 * np.exp(-0.5 * ((_LN_PT[:, None] - _LN_PT[filled]) / _LENGTH) ** 2)
        excess = self.sums[filled, 1:] / self.jets[filled, None] - 1
        return np.maximum(1 + prior @ np.linalg.solve(prior[filled] + np.diag(1 / self.jets[filled]), excess), _LEAST)


def mean_at(means: Array, pt: Array) -> Array:
    """A row for each jet, from the rows of `NodeTotals.means`."""
    position = _position(pt)
    below = np.minimum(position.astype(int), _NODES - 2)
    means = means.astype(np.float32)
    return means[below] + (position - below).astype(np.float32)[:, None] * np.diff(means, axis=0)[below]


def normalised(weights: Array, means: Array, pt: Array) -> Array:
    return np.where(_touched(weights)[:, None], weights / mean_at(means, pt), weights)
