"""One step of a fit: the loss near a point, its minimum with the prior, and the best step of a given length."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import brentq, lsq_linear

from homer_hep.fitting.direct.prior import Prior, square_root
from homer_hep.numerics.arrays import Array
from homer_hep.prediction.sums import Prediction

_ROUNDS, _SETTLED = 100, 0.01
# The variance of ln w in the further prior of `band_at`.
_VARIATION = 0.5


@dataclass(frozen=True)
class Linear:
    """The data's loss near `x`. After a step, its residuals of unit variance are `residuals` + `response` @ step.

    `found` gives them from a prediction at another point. They follow Student's t with `tails` degrees of freedom,
    each counts by its entry in `shares`, and `inflation` multiplies their variances. To keep the weights usable,
    a distance from the last sample costs `distance_cost` times half its square.
    """

    x: Array
    residuals: Array
    response: Array
    metric: Array
    found: Callable[[Array, Prediction], Array]
    inflation: float = 1.0
    tails: float = 1e9
    shares: Array | float = 1.0
    distance_cost: float = 0.0

    def loss(self, residuals: Array) -> float:
        terms = (self.tails + 1) / 2 * np.log1p(residuals**2 / self.tails)
        return float(np.sum(self.shares * terms) / self.inflation)

    def weights(self, residuals: Array) -> Array:
        """Those of a least-squares fit with the same slope at these residuals."""
        return self.shares * (self.tails + 1) / (self.tails + residuals**2) / self.inflation


def _between(curvature: Array, pull: Array, low: Array, high: Array) -> Array:
    """The minimum of ½ xᵀ `curvature` x − `pull` · x between the limits. The free x are eliminated first."""
    limited = np.isfinite(low) | np.isfinite(high)
    order, free = np.argsort(limited, kind="stable"), int(np.sum(~limited))
    root = cholesky(curvature[np.ix_(order, order)])
    target = solve_triangular(root, pull[order], trans="T")
    if limited.any():
        corner = root[free:, free:]
        target[free:] = corner @ lsq_linear(corner, target[free:], (low[limited], high[limited]), "bvls").x
    return np.clip(solve_triangular(root, target)[np.argsort(order)], low, high)


@dataclass(frozen=True)
class Quadratic:
    """Data and prior together as ½ xᵀ `curvature` x − `pull` · x. `best` is its minimum between the `limits`."""

    curvature: Array
    pull: Array
    limits: tuple[Array, Array]

    @property
    def best(self) -> Array:
        return _between(self.curvature, self.pull, *self.limits)

    def height(self, x: Array) -> float:
        return float(x @ self.curvature @ x / 2 - self.pull @ x)

    def held(self, centre: Array, stiffness: Array) -> "Quadratic":
        return Quadratic(self.curvature + stiffness, self.pull + stiffness @ centre, self.limits)

    def within(self, radius: float, centre: Array, metric: Array) -> "Quadratic":
        """With the Lagrange term that holds its minimum within `radius` of `centre`."""
        if np.isinf(radius):
            return self
        # Rounding leaves the metric with small negative eigenvalues, which a large multiplier would expose.
        metric = (root := square_root(metric)) @ root.T

        def excess(log_multiplier: float) -> float:
            step = self.held(centre, np.exp(log_multiplier) * metric).best - centre
            return float(step @ metric @ step - radius**2)

        if excess(-20) <= 0:
            return self
        return self.held(centre, np.exp(brentq(excess, -20, 25, xtol=1e-3) if excess(25) < 0 else 25) * metric)


@dataclass(frozen=True)
class Minimum:
    """Where a linear prediction puts the fit. `information` is what the data alone say, and `covariance` the band."""

    x: Array
    objective: Quadratic
    information: Array
    covariance: Array

    def over_band(self, step: Array, metric: Array) -> float:
        """A step's length in units of the band: by the change of the model, or by that of what was measured."""
        ratios = [step @ one @ step / max(np.sum(one * self.covariance), 1e-12) for one in (metric, self.information)]
        return float(np.sqrt(max(*ratios, 0)))


def reach_for(keep: float | None) -> float:
    """Weights keep the share exp(−xᵀ metric x) of the events, unless they have long tails."""
    return float(np.sqrt(-np.log(keep))) if keep else np.inf


def minimum_of(
    linear: Linear, prior: Prior, limits: tuple[Array, Array], reach: float = np.inf, sample: Array | None = None
) -> Minimum:
    """By reweighted least squares, near the `sample` and within `reach` of 0. The band leaves out both restraints."""
    residuals = linear.residuals
    for _ in range(_ROUNDS):
        weighted = linear.response.T * linear.weights(residuals)
        information = weighted @ linear.response
        mean, covariance = prior.posterior(
            information, information @ linear.x - weighted @ linear.residuals, linear.metric
        )
        curvature = np.linalg.inv(covariance)
        curvature = (curvature + curvature.T) / 2
        objective = Quadratic(curvature, curvature @ mean, limits)
        objective = objective if sample is None else objective.held(sample, linear.distance_cost * linear.metric)
        objective = objective.within(reach, 0 * mean, linear.metric)
        x = objective.best
        before, residuals = residuals, linear.residuals + linear.response @ (x - linear.x)
        if np.allclose(linear.weights(residuals), linear.weights(before), rtol=_SETTLED, atol=0):
            break
    return Minimum(x, objective, information, covariance)


def band_at(linear: Linear, tolerance: float, prior: Prior, limits: tuple[Array, Array], keep: float | None) -> Minimum:
    """With the errors multiplied by the `tolerance`.

    That can take a variation beyond the reach of weights. So if the fit is to `keep` events, a widened band has a
    further prior, on the variance of each variation's ln w.
    """
    found = minimum_of(replace(linear, inflation=linear.inflation * tolerance**2), prior, limits)
    if not keep or tolerance == 1:
        return found
    return replace(found, covariance=np.linalg.inv(np.linalg.inv(found.covariance) + linear.metric / _VARIATION))
