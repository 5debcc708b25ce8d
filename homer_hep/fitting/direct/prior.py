"""What the direct fit assumes about f(z) before it sees data, and the posterior that follows.

The Lund parameters are as good as free. A departure from the Lund family is a Gaussian process
whose size and correlation length are unknown: the posterior averages over both, each pair weighted
by how well it explains the data.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import brentq
from scipy.special import erf, softmax

from homer_hep.physics.arrays import Array
from homer_hep.physics.basis import LUND_TERMS, PARAMETERS, spline_centres
from homer_hep.physics.summaries import Summaries, WithLearned

# The standard deviation of the change of a, and of b in GeV⁻².
_LUND_WIDTH = 2.0
# The part of the departure that changes with m_T², relative to the part that does not, and how slowly.
_MT2_SHARE, _MT2_LENGTH = 0.3, 0.4
# Learned summaries inform more directions than the 13 observables.
_LEARNED_DIRECTIONS = 10
_MOST_TILT = 50.0


def _correlation(centres: Array, length: float) -> Array:
    return np.exp(-0.5 * ((centres[:, None] - centres) / length) ** 2)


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
    """A mixture of Gaussians in θ."""

    # The RMS of the departure in ln f, and the prior odds of each.
    sizes: tuple[float, ...] = (0.005, 0.015, 0.05, 0.15, 0.45)
    odds: tuple[float, ...] = (6, 2, 2, 1.5, 0.2)
    # Its correlation lengths in the z coordinate, with equal odds.
    lengths: tuple[float, ...] = (0.06, 0.1, 0.16)
    # How many combinations of the summaries are matched. The 13 observables inform about five.
    directions: int = 6
    # The widths of any parameters that follow θ.
    others: tuple[float, ...] = ()

    def covariance(self, size: float, length: float) -> Array:
        along_z, along_mt2 = spline_centres()
        covariance = np.zeros((PARAMETERS, PARAMETERS))
        covariance[:LUND_TERMS, :LUND_TERMS] = _LUND_WIDTH**2 * np.eye(LUND_TERMS)
        covariance[LUND_TERMS:, LUND_TERMS:] = size**2 * np.kron(
            _correlation(along_z, length), 1 + _MT2_SHARE**2 * _correlation(along_mt2, _MT2_LENGTH)
        )
        return block_diag(covariance, np.diag(np.square(self.others)))

    @functools.cached_property
    def components(self) -> list[Array]:
        return [self.covariance(size, length) for size in self.sizes for length in self.lengths]

    def posterior(self, measured: Array, response: Array, metric: Array) -> tuple[Array, Array]:
        """The mean of θ and its 68% band as a covariance, given `measured` = `response` @ θ + unit noise.

        `metric` says how far a change of θ moves f(z).
        """
        log_evidence, means, covariances = [], [], []
        for prior in self.components:
            spread = np.eye(len(measured)) + response @ prior @ response.T
            gain = np.linalg.solve(spread, response @ prior).T
            log_evidence.append(-0.5 * (measured @ np.linalg.solve(spread, measured) + np.linalg.slogdet(spread)[1]))
            means.append(gain @ measured)
            covariances.append(prior - gain @ response @ prior)
        shares = softmax(log_evidence + np.log(np.repeat(self.odds, len(self.lengths))))
        mean = shares @ np.array(means)
        spreads = np.array([own + np.outer(at - mean, at - mean) for at, own in zip(means, covariances, strict=True)])
        return mean, np.tensordot(band_shares(shares, np.einsum("kij,ij->k", spreads, metric)), spreads, 1)


PRIORS = {
    "free": Prior(),
    "lund": Prior(sizes=(0.0,), odds=(1,), lengths=(1.0,), directions=2),
}


def prior_for(form: str, summaries: Summaries) -> Prior:
    richer = form == "free" and isinstance(summaries, WithLearned)
    return replace(PRIORS[form], directions=_LEARNED_DIRECTIONS) if richer else PRIORS[form]
