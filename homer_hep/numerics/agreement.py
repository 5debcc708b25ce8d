"""Whether a reweighted histogram has the shape of the data's, given every error that is known."""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc, fdtrc

from homer_hep.numerics.arrays import Array

# A bin with fewer effective events has often missed its largest weights, and then both its sum and its error are low.
_FEWEST_EFFECTIVE, _FEWEST_BINS = 300, 8


def joined_bins(values: Array, variances: Array, effective: float, bins: int) -> list[int]:
    """Where each run of bins starts that has `effective` events in every row, or else one part in `bins` of the row's.

    What is left over joins the last run.
    """
    enough = np.minimum(effective, values.sum(axis=-1) ** 2 / variances.sum(axis=-1) / bins)
    starts = [0]
    for stop in range(1, values.shape[-1] + 1):
        total, variance = (part[..., starts[-1] : stop].sum(axis=-1) for part in (values, variances))
        if np.all(total**2 > enough * variance):
            starts.append(stop)
    return starts[:-1] or [0]


def _shape_covariance(values: Array, variances: Array) -> Array:
    response = (np.eye(len(values)) - values[:, None] / values.sum()) / values.sum()
    return response * variances @ response.T


def shape_chi2(data: Array, data_variance: Array, predictions: Array, variance: Array) -> tuple[float, int]:
    """χ² and its degrees of freedom between two histograms, each scaled to a sum of 1.

    `predictions` has a row for the nominal weight, then for up and down of each eigenvariation. The covariance
    holds the statistics of both histograms and the band, which moves the bins together.
    """
    shapes = predictions / predictions.sum(axis=1, keepdims=True)
    shifts = (shapes[1::2] - shapes[2::2]) / 2
    covariance = _shape_covariance(data, data_variance) + _shape_covariance(predictions[0], variance)
    # The last bin follows from the others.
    bins = np.flatnonzero(data_variance + variance > 0)[:-1]
    residual = (shapes[0] - data / data.sum())[bins]
    chi2 = residual @ np.linalg.solve((covariance + shifts.T @ shifts)[np.ix_(bins, bins)], residual)
    return float(chi2), len(bins)


def shape_p_value(data: Array, data_variance: Array, predictions: Array, variance: Array) -> float:
    """The p-value of `shape_chi2`, in bins that hold enough effective events."""
    starts = joined_bins(predictions[0], variance, _FEWEST_EFFECTIVE, _FEWEST_BINS)
    chi2, dof = shape_chi2(
        *(np.add.reduceat(values, starts, axis=-1) for values in (data, data_variance, predictions, variance))
    )
    return float(chdtrc(dof, chi2)) if dof else 1.0


def covariance_dof(parts: Array) -> float:
    """How many Gaussian events would give as good a covariance as these `parts` of it, whitened by the whole, do."""
    size, scatter = parts.shape[1], len(parts) * float(parts.var(axis=0, ddof=1).sum())
    return size * (size + 1) / max(scatter, 1e-9)


def hotelling_p_value(chi2: float, dof: int, known_from: float) -> float:
    """Of a χ² whose covariance is itself an estimate, with the degrees of freedom of `covariance_dof`."""
    rest = max(known_from - dof + 1, 1.0)
    return float(fdtrc(dof, rest, chi2 * rest / (dof * (rest + dof - 1)))) if dof > 0 else 1.0


def worst_of(p_values: Sequence[float]) -> float:
    """At most the chance that one of these tests comes out so badly, however they are correlated (Bonferroni).

    >>> worst_of([0.5, 0.01, 0.3, 0.9])
    0.04
    """
    return min(1.0, len(p_values) * min(p_values))
