"""The Gaussian toy of the paper's appendix A, where every weight is known.

A history is L Gaussian numbers, and the only observable is their mean.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.stats import norm

from homer_hep.numerics.arrays import Array

# (μ, σ) of each draw.
BASELINE, TRUTH = (1.1, 1.2), (0.9, 0.9)


def _ratio(values: Array, draws: int) -> Array:
    """Truth over baseline, for the mean of `draws` draws."""
    true, base = (norm.logpdf(values, mean, width / np.sqrt(draws)) for mean, width in (TRUTH, BASELINE))
    return np.exp(true - base)


@dataclass(frozen=True)
class Toy:
    """`histories` has one row an event."""

    histories: Array

    @classmethod
    def draw(cls, events: int, length: int, seed: int, parameters: tuple[float, float] = BASELINE) -> Self:
        return cls(np.random.default_rng(seed).normal(*parameters, (events, length)))

    @property
    def observable(self) -> Array:
        return self.histories.mean(axis=1)

    @property
    def class_weights(self) -> Array:
        return _ratio(self.observable, self.histories.shape[1])

    @property
    def history_weights(self) -> Array:
        return _ratio(self.histories, 1).prod(axis=1)

    def smeared(self, weights: Array, sigma: float) -> Array:
        kernel = norm.pdf(self.observable[:, None], self.observable, sigma)
        return kernel @ weights / kernel.sum(axis=1)

    def loss(self, sigma: float, *, smear_both: bool = False) -> float:
        """L_s, the mean squared difference of w_class and w_infer; L_0 at `sigma` = 0; L'_s with `smear_both`."""
        inferred = self.smeared(self.history_weights, sigma) if sigma else self.history_weights
        target = self.smeared(self.class_weights, sigma) if smear_both else self.class_weights
        return float(np.mean((target - inferred) ** 2))
