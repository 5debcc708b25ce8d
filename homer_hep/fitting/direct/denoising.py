"""Taking the statistical noise out of the slopes, where it would pass for information.

Along a table, a parameter's relative effect on the bins is smooth, and on most tables most parameters have none. So
each table's slopes by each parameter are a Gaussian process, whose size and roughness are averaged over by their
evidence. Well filled bins keep their slopes, and tails take those of their neighbours.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import softmax

from homer_hep.numerics.arrays import Array

# The correlation length as a part of the table, and the variance of the relative slope.
_LENGTHS, _SIZES = (0.1, 0.3, 1.0), np.logspace(-8, 2, 21)
# The process needs a square matrix, so a longer table is smoothed in stretches of at most this many bins.
_STRETCH = 250


def _smoothed(slopes: Array, precision: Array) -> Array:
    """`slopes` are in units of their noise, and `precision` is each bin's value over its error."""
    place = np.linspace(0, 1, len(slopes))
    means, evidences = [], []
    for length in _LENGTHS:
        distance = np.sqrt(3) * np.abs(place[:, None] - place) / length
        powers, modes = np.linalg.eigh((1 + distance) * np.exp(-distance) * precision * precision[:, None])
        spread, parts = 1 + _SIZES[:, None, None] * np.maximum(powers, 0)[:, None], modes.T @ slopes
        means.append(modes @ (parts * (1 - 1 / spread)))
        evidences.append(-0.5 * np.sum(parts**2 / spread + np.log(spread), axis=1))
    return np.einsum("kp,kbp->bp", softmax(np.concatenate(evidences), axis=0), np.concatenate(means))


def denoised(slopes: Array, values: Array, variances: Array, tables: Sequence[slice], noise: Array) -> Array:
    """The noise of a bin's row of `slopes` has the covariance `noise` times its entry in `variances`."""
    errors = np.sqrt(np.maximum(variances, 1e-300))
    # Parameters with correlated noise are turned into independent ones, among which the signal is in the fewest.
    if np.count_nonzero(noise - np.diag(np.diag(noise))):
        powers, axes = np.linalg.eigh(noise)
        kept = powers > 1e-9 * powers[-1]
        white = axes[:, kept] / np.sqrt(powers[kept])
        scaled = slopes @ white / errors[:, None]
        white = white @ np.linalg.eigh(scaled.T @ scaled)[1]
    else:
        white = np.diag(np.diag(noise) ** -0.5)
    scaled = slopes @ white / errors[:, None]
    bins = [np.arange(table.start, table.stop) for table in tables]
    parts = [part for own in bins for part in np.array_split(own, -(-len(own) // _STRETCH))]
    smooth = np.vstack([_smoothed(scaled[part], values[part] / errors[part]) for part in parts])
    return errors[:, None] * smooth @ white.T @ noise
