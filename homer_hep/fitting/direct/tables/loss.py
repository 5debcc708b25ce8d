"""The loss on published tables, its minimum for a linear prediction, and the choice of its options.

docs/tuning.md has the equations.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import brentq, lsq_linear

from homer_hep.measurements.covariance import Covariance, Diagonal, at_least, plus_variances
from homer_hep.measurements.measurement import Measurement, Measurements
from homer_hep.physics.arrays import Array

FLOORS, NORMALISATIONS, TAILS, STRENGTHS = (0.0, 0.01, 0.03), (0.0, 0.02), (4.0, 30.0), (0.03, 0.1, 0.3)
_FOLDS = 5
# With fewer tables, cross-validation says too little, and the defaults hold.
_FEWEST_TABLES = 10
_FREE_NORMALISATION = 1.0
_ROUNDS, _SETTLED = 100, 0.02


@dataclass(frozen=True)
class Loss:
    """`floor` is the least relative error of a bin, in tables that state none. Each table's `normalisation` is that
    uncertain. `tails` are the degrees of freedom of Student's t, and `strength` is the prior's RMS in ln f.
    If `balanced`, every family of tables counts alike, however many bins it has.
    """

    floor: float = 0.0
    normalisation: float = 0.0
    tails: float = 4.0
    strength: float = 0.1
    balanced: bool = False


@dataclass(frozen=True)
class Linear:
    """The prediction `values` + `slopes` @ (x − `at`).

    `metric` measures how far a step moves the model. The prior's width of each x is `widths`, times the strength
    where it is `scaled`; and x stays between `low` and `high`.
    """

    at: Array
    values: Array
    variances: Array
    slopes: Array
    metric: Array
    widths: Array
    scaled: Array
    low: Array
    high: Array
    # The farthest that x may go from 0, by the metric.
    reach: float = np.inf

    def __call__(self, x: Array) -> Array:
        return self.values + self.slopes @ (x - self.at)


@dataclass(frozen=True)
class Solution:
    """`information` is what the data alone say about x."""

    x: Array
    covariance: Array
    information: Array
    chi2: float
    dof: int
    inflation: float
    outliers: int


def _whitened(covariance: Covariance, columns: Array) -> Array:
    """By the symmetric inverse root, which keeps a single bad bin in its place."""
    scale = 1 / np.sqrt(covariance.diagonal())
    if isinstance(covariance, Diagonal):
        return scale[:, None] * columns
    variances, axes = np.linalg.eigh(covariance * scale * scale[:, None])
    return (axes / np.sqrt(np.maximum(variances, 1e-6))) @ axes.T * scale @ columns


def _covariance(table: Measurement, variances: Array, floor: float) -> Covariance:
    least = (floor * table.value) ** 2 * (table.error_floor is None)
    return plus_variances(at_least(table.own_covariance, least), variances)


class Whitened:
    """Tables and a linear prediction, as residuals of unit variance. Shared errors are nuisance parameters."""

    def __init__(self, measurements: Measurements, linear: Linear, floor: float, normalisation: float) -> None:
        self.linear, tables = linear, measurements.tables
        names = list(dict.fromkeys(name for table in tables for name in table.shared))
        rows = []
        for table, part in zip(tables, measurements.slices, strict=True):
            # From the prediction: a shift in proportion to the data would favour low values.
            size = _FREE_NORMALISATION if table.free_normalisation else normalisation
            covariance = _covariance(table, linear.variances[part], floor)
            shifts = [table.shared.get(name, 0 * table.value) for name in names]
            columns = [size * linear.values[part], table.value - linear.values[part], linear.slopes[part], *shifts]
            white = _whitened(covariance, np.column_stack(columns))
            rows.append(_without(white[:, 1:], white[:, 0]))
        self.residuals, self.slopes, self.shifts = np.split(np.vstack(rows), [1, 1 + len(linear.at)], axis=1)
        self.table_of = np.repeat(np.arange(len(tables)), [len(table.value) for table in tables])
        self.family_of = np.unique([table.family for table in tables], return_inverse=True)[1][self.table_of]

    def shares(self, chosen: Array, loss: Loss) -> Array:
        """How much each bin counts. They average 1."""
        _, family, bins = np.unique(self.family_of[chosen], return_inverse=True, return_counts=True)
        return (bins.mean() / bins)[family] if loss.balanced else np.ones(len(family))

    def minimum(self, chosen: Array, loss: Loss) -> tuple[Array, Array, Array, Array]:
        """By reweighted least squares: x and the nuisances, their design, the prior's precision, and the residuals."""
        linear, size = self.linear, len(self.linear.at)
        design = np.hstack([self.slopes[chosen], self.shifts[chosen]])
        target = self.residuals[chosen, 0] + design[:, :size] @ linear.at
        precision = np.ones(design.shape[1])
        precision[:size] = (linear.widths * np.where(linear.scaled, loss.strength, 1)) ** -2.0
        low, high = (
            np.append(end, np.full(len(precision) - size, side * np.inf))
            for end, side in ((linear.low, -1), (linear.high, 1))
        )
        x, shares = np.zeros(len(precision)), self.shares(chosen, loss)
        weights = shares
        for _ in range(_ROUNDS):
            weighted = design.T * weights
            x, before = _in_reach(linear, weighted @ design + np.diag(precision), weighted @ target, low, high), x
            residuals = target - design @ x
            weights = shares * (loss.tails + 1) / (loss.tails + residuals**2)
            if np.abs(design @ (x - before)).max() < _SETTLED:
                break
        return x, design, precision, residuals


def _within(curvature: Array, pull: Array, low: Array, high: Array) -> Array:
    """The minimum of ½ xᵀ `curvature` x − `pull` · x between the limits. The free x are eliminated first."""
    limited = np.isfinite(low) | np.isfinite(high)
    order, free = np.argsort(limited, kind="stable"), int(np.sum(~limited))
    root = cholesky(curvature[np.ix_(order, order)])
    target = solve_triangular(root, pull[order], trans="T")
    if limited.any():
        corner = root[free:, free:]
        target[free:] = corner @ lsq_linear(corner, target[free:], (low[limited], high[limited]), "bvls").x
    return np.clip(solve_triangular(root, target)[np.argsort(order)], low, high)


def _in_reach(linear: Linear, curvature: Array, *rest: Array) -> Array:
    """As `_within`, with the Lagrange multiplier that holds x within its reach."""
    metric = np.pad(linear.metric, (0, len(curvature) - len(linear.metric)))

    def excess(log_multiplier: float) -> float:
        x = _within(curvature + np.exp(log_multiplier) * metric, *rest)
        return x @ metric @ x - linear.reach**2

    if np.isinf(linear.reach) or excess(-20) <= 0:
        return _within(curvature, *rest)
    return _within(curvature + np.exp(brentq(excess, -20, 20, xtol=1e-3)) * metric, *rest)


def _without(white: Array, along: Array) -> Array:
    """Whitened columns once a common shift of unit variance, whitened as `along`, is added to the errors."""
    if not (length := along @ along):
        return white
    return white - (1 - 1 / np.sqrt(1 + length)) / length * np.outer(along, along @ white)


def solve(measurements: Measurements, linear: Linear, loss: Loss) -> Solution:
    white, size = Whitened(measurements, linear, loss.floor, loss.normalisation), len(linear.at)
    every = np.ones(len(white.residuals), bool)
    x, design, precision, residuals = white.minimum(every, loss)
    weights = (loss.tails + 1) / (loss.tails + residuals**2)
    # No bin holds more information than its error says.
    curvature = (design.T * np.minimum(weights * white.shares(every, loss), 1)) @ design
    fitted = float(np.trace(np.linalg.solve(curvature + np.diag(precision), curvature)))
    dof = len(residuals) - round(fitted)
    # Huber's variance of a robust estimate, relative to that of least squares with these errors.
    influence = weights * (loss.tails - residuals**2) / (loss.tails + residuals**2)
    spread = np.sum((weights * residuals) ** 2) / max(dof, 1) / max(influence.mean(), 0.2) ** 2
    inflation = max(1.0, float(spread)) if dof >= _FEWEST_TABLES else 1.0
    information = curvature / inflation
    covariance = np.linalg.inv(information + np.diag(precision))[:size, :size]
    chi2 = float(residuals @ residuals + x[size:] @ x[size:])
    outliers = int(np.sum(np.abs(residuals) > 4))
    return Solution(x[:size], covariance, information[:size, :size], chi2, dof, inflation, outliers)


def loss_at(measurements: Measurements, linear: Linear, loss: Loss) -> float:
    """At the point of the prediction itself, with the nuisances at their best."""
    white = Whitened(measurements, replace(linear, slopes=0 * linear.slopes), loss.floor, loss.normalisation)
    every = np.ones(len(white.residuals), bool)
    x, _, precision, residuals = white.minimum(every, loss)
    x[: len(linear.at)] = linear.at
    misses = (loss.tails + 1) * white.shares(every, loss) @ np.log1p(residuals**2 / loss.tails)
    return float(misses + precision @ x**2) / 2


def cross_validated(measurements: Measurements, linear: Linear) -> Loss:
    """The options with which a fit to the other tables best predicts each fifth of them.

    The score is the plain χ² with no floor, relative to that of the starting point, averaged over the families.
    """
    tables = measurements.tables
    if len(tables) < _FEWEST_TABLES:
        return Loss()
    folds = np.argsort(np.argsort([table.family for table in tables], kind="stable")) % _FOLDS
    judge = Whitened(measurements, linear, 0, 0)
    fold_of, family_of = folds[judge.table_of], judge.family_of
    before = np.bincount(family_of, judge.residuals[:, 0] ** 2)
    floors = FLOORS if any(table.error_floor is None for table in tables) else FLOORS[:1]
    strengths = STRENGTHS if linear.scaled.any() else (Loss.strength,)
    scores = {}
    for floor, normalisation in itertools.product(floors, NORMALISATIONS):
        white = Whitened(measurements, linear, floor, normalisation)
        for options in itertools.product(TAILS, strengths, (False, True)[: len(before)]):
            loss, residuals = Loss(floor, normalisation, *options), judge.residuals[:, 0].copy()
            for fold in range(_FOLDS):
                step = white.minimum(fold_of != fold, loss)[0][: len(linear.at)] - linear.at
                residuals[fold_of == fold] -= judge.slopes[fold_of == fold] @ step
            scores[loss] = np.mean(np.bincount(family_of, residuals**2) / before)
    return min(scores, key=scores.__getitem__)
