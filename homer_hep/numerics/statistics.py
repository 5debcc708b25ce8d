"""Figures of merit for weights and weighted histograms."""

import numpy as np

from homer_hep.numerics.arrays import Array


def effective_events(weights: Array) -> float:
    """n_eff = (Σw)² / Σw².

    >>> effective_events(np.array([1.0, 1.0, 0.0]))
    2.0
    """
    return float(weights.sum(dtype=np.float64) ** 2 / np.square(weights, dtype=np.float64).sum())


def chi2_per_bin(data: Array, data_variance: Array, prediction: Array, prediction_variance: Array) -> float:
    """The paper's goodness of fit between two histograms, each scaled to a sum of 1.

    Bins that are empty in both do not count.
    """
    difference = data / data.sum() - prediction / prediction.sum()
    variance = data_variance / data.sum() ** 2 + prediction_variance / prediction.sum() ** 2
    filled = variance > 0
    return float(np.mean(difference[filled] ** 2 / variance[filled]))


def binned_auc(background: Array, signal: Array) -> float:
    """The area under the ROC curve, from histograms of a score. A tie counts half.

    >>> binned_auc(np.array([1.0, 1.0, 0.0]), np.array([0.0, 1.0, 1.0]))
    0.875
    """
    below = np.cumsum(background) - background / 2
    return float(signal @ below / (signal.sum() * background.sum()))


def eigen_band(values: Array) -> Array:
    """The 68% half-width, from values whose last axis is nominal, then up and down of each eigenvariation.

    >>> print(eigen_band(np.array([10.0, 13.0, 7.0, 6.0, 14.0])))
    5.0
    """
    return np.sqrt(np.sum(((values[..., 1::2] - values[..., 2::2]) / 2) ** 2, axis=-1))


def histogram_edges(values: Array, bins: int, *, integer: bool = False) -> Array:
    """Even bins over the central 99.8% of `values`; for counts, bins that hold whole numbers evenly.

    Where every count has the same parity, as for charged particles, a bin is a multiple of 2 wide.
    """
    low, high = np.quantile(values, [0.001, 0.999], method="nearest")
    if not integer:
        return np.linspace(low, high if high > low else low + 1, bins + 1)
    step = 2 if np.ptp(values % 2) == 0 else 1
    width = step * int(np.ceil((high - low + step) / (step * bins)))
    return np.arange(low - step / 2, high + width, width)
