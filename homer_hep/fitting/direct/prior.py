"""What a fit assumes before it sees data, and the posterior that follows.

The Lund parameters are as good as free. A departure from the Lund family is a Gaussian process whose size and
correlation length are unknown: the posterior averages over both, each pair weighted by how well it explains the data.

With an f(z) for each class of break, each class is a part that all share plus a smaller part of its own. Where the
data say little about a class, it therefore follows the others. Charm and bottom share only a and b: their f(z) is
narrow, and what suits the light classes' spectra would distort it. Leading breaks follow their class, but for one
more change that they share.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import block_diag, cholesky, solve_triangular
from scipy.optimize import brentq
from scipy.special import erf, softmax

from homer_hep.numerics.arrays import Array
from homer_hep.weights.basis import LUND_TERMS, MT2_SPLINES, spline_centres
from homer_hep.weights.lund import BREAK_CLASSES

# The RMS of the departure in ln f, with the prior odds of each; and its correlation lengths in the z coordinate.
SIZES = {0.005: 6, 0.015: 2, 0.05: 2, 0.15: 1.5, 0.45: 0.2}
# With leading classes and no restraint, larger ones follow the noise of the slopes, and predict LEP's tables no better.
SMALL_SIZES = {size: odds for size, odds in SIZES.items() if size <= 0.05}
_LENGTHS = (0.06, 0.1, 0.16)
# The standard deviations of the changes of a, and of b in GeV⁻²: those that all classes share, and a class's own.
_LUND, _OWN_LUND = (2.0, 2.0), (0.3, 0.15)
# And those by which leading breaks differ from the others.
_LEADING_LUND = (0.6, 0.3)
# The part of the departure that changes with m_T², relative to the part that does not, and how slowly.
_MT2_SHARE, _MT2_LENGTH = 0.3, 0.4
# For these classes the size is fixed, so that the many tables of light hadrons do not choose it.
_HEAVY, _HEAVY_SIZE = ("charm", "bottom"), 0.1
# Modes with less variance than this, in a departure of size 1, are not fitted.
_LEAST_VARIANCE = 2e-2
_MOST_TILT = 50.0


def square_root(covariance: Array, least: float = 0.0) -> Array:
    variances, axes = np.linalg.eigh(covariance)
    return axes[:, variances > least] * np.sqrt(variances[variances > least])


def _correlation(centres: Array, length: float) -> Array:
    return np.exp(-0.5 * ((centres[:, None] - centres) / length) ** 2)


def theta_covariance(size: float, length: float, classes: int = 1) -> Array:
    along_z, along_mt2 = spline_centres()
    across = 1 + _MT2_SHARE**2 * _correlation(along_mt2, _MT2_LENGTH)
    departure = np.kron(_correlation(along_z, length), across)
    lund = block_diag(np.diag(np.square(_LUND)), 0 * departure)
    shared = block_diag(np.zeros((LUND_TERMS, LUND_TERMS)), size**2 * departure)
    if classes == 1:
        return lund + shared
    light = ~np.isin(list(BREAK_CLASSES), _HEAVY)
    smooth = np.kron(_correlation(along_z, _LENGTHS[-1]), np.ones((MT2_SPLINES, MT2_SPLINES)))
    sizes = np.where(light, size, _HEAVY_SIZE * (size > 0))
    own = block_diag(*(block_diag(np.diag(np.square(_OWN_LUND)), one**2 * smooth) for one in sizes))
    ordinary = np.kron(np.ones((len(light), len(light))), lund) + np.kron(np.outer(light, light), shared) + own
    repeated = np.arange(classes * len(lund)) % len(ordinary)
    leading = np.arange(classes) >= len(light)
    apart = block_diag(np.diag(np.square(_LEADING_LUND)), size**2 * smooth)
    return ordinary[np.ix_(repeated, repeated)] + np.kron(np.outer(leading, leading), apart)


def band_shares(shares: Array, variances: Array) -> Array:
    """Other shares for a mixture of centred Gaussians, with which its standard deviation is its 68% half-width.

    An unlikely, wide component dominates the variance and hardly moves that quantile. Only the shares change, so a
    direction that is as narrow in every component keeps its width.
    """
    widths = np.sqrt(variances)
    if widths.max() <= 1.001 * widths.min():
        return shares
    half = brentq(lambda t: shares @ erf(t / widths / 2**0.5) - erf(0.5**0.5), widths.min() / 2, 2 * widths.max())

    def tilted(power: float) -> Array:
        return softmax(np.log(shares + 1e-300) - power * np.log(widths))

    def excess(power: float) -> float:
        return float(tilted(power) @ variances - half**2)

    return tilted(brentq(excess, 0, _MOST_TILT)) if excess(0) > 0 > excess(_MOST_TILT) else shares


@dataclass(frozen=True)
class Prior:
    """A mixture of centred Gaussians in a fit's parameters x. Each of `roots` is a square root of a covariance.

    θ changes by `directions` @ x, and any further entries of x are PYTHIA's settings.
    """

    directions: Array
    roots: list[Array]
    odds: Array

    @classmethod
    def of(cls, sizes: dict[float, float], classes: int, widths: Sequence[float] = ()) -> Self:
        """With only a size of 0, f(z) stays in the Lund family. `widths` are those of the settings."""
        lengths = _LENGTHS if max(sizes) else _LENGTHS[:1]
        widest = np.mean([theta_covariance(float(max(sizes) > 0), length, classes) for length in lengths], axis=0)
        directions = square_root(widest, _LEAST_VARIANCE if max(sizes) else 1e-9)
        # Another machine must find the same axes, to go on with the samples that this one drew.
        directions *= np.where(directions.T @ np.arange(1, len(directions) + 1) ** 0.5 < 0, -1, 1)
        back = np.linalg.pinv(directions)
        own = [back @ theta_covariance(size, length, classes) @ back.T for size in sizes for length in lengths]
        roots = [block_diag(square_root(one + 1e-10 * np.eye(len(one))), np.diag(widths)) for one in own]
        return cls(directions, roots, np.repeat(list(sizes.values()), len(lengths)))

    def posterior(self, information: Array, pull: Array, metric: Array) -> tuple[Array, Array]:
        """The mean of x and its 68% band as a covariance, for data whose loss is ½ xᵀ `information` x − `pull` · x.

        `metric` says how far a change of x moves the model.
        """
        log_evidence, means, covariances = [], [], []
        for root in self.roots:
            factor = cholesky(np.eye(root.shape[1]) + root.T @ information @ root, lower=True)
            half = solve_triangular(factor, root.T, lower=True)
            log_evidence.append(np.sum((half @ pull) ** 2) / 2 - np.log(factor.diagonal()).sum())
            means.append(half.T @ (half @ pull))
            covariances.append(half.T @ half)
        shares = softmax(log_evidence + np.log(self.odds))
        mean = shares @ np.array(means)
        spreads = np.array([own + np.outer(at - mean, at - mean) for at, own in zip(means, covariances, strict=True)])
        return mean, np.tensordot(band_shares(shares, np.einsum("kij,ij->k", spreads, metric)), spreads, 1)
