"""f(z) as a histogram of weighted breaks, and the error of a fitted one."""

import numpy as np

from homer_hep.numerics.arrays import Array

_ERROR_BINS, _DRAWS = 20, 20_000


def z_fractions(z: Array, weights: Array, edges: Array) -> Array:
    """The weighted fraction of breaks in each bin. With several columns of weights, one column each."""
    index = np.searchsorted(edges, z, side="right")
    columns = weights.reshape(len(z), -1).T
    sums = np.stack([np.bincount(index, column, minlength=len(edges) + 1) for column in columns], axis=-1)
    return (sums[1:-1] / sums.sum(axis=0)).reshape(len(edges) - 1, *weights.shape[1:])


def _error_edges(z: Array) -> Array:
    return np.quantile(z, np.linspace(0.01, 0.99, _ERROR_BINS + 1))


def fz_error(z: Array, fitted_weights: Array, true_weights: Array) -> float:
    """The mean of |fitted / true − 1| over 20 equally filled bins, between the 1% and 99% quantiles of z.

    `z` are baseline breaks, and each is weighted by its own break weight.
    """
    edges = _error_edges(z)
    ratio = z_fractions(z, fitted_weights, edges) / z_fractions(z, true_weights, edges)
    return float(np.mean(np.abs(ratio - 1)))


def expected_fz_errors(z: Array, weights: Array) -> Array:
    """Draws of `fz_error` for fits that scatter as this one's band says. `weights` has the columns of a model."""
    fractions = z_fractions(z, weights, _error_edges(z))
    shifts = (fractions[:, 1::2] - fractions[:, 2::2]) / (2 * fractions[:, :1])
    return np.abs(shifts @ np.random.default_rng(0).normal(size=(shifts.shape[1], _DRAWS))).mean(axis=0)
