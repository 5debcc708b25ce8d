"""Weights for b and c jets from two numbers: the jet's p_T, and the fraction x of it that the heavy hadron has.

The weight is the mean of the jets' history weights at that x and p_T, fitted as
ln w = A(x) + B(x) u + C u², with u = ln p_T and with A and B linear between knots.
"""

from dataclasses import dataclass

import numpy as np

from homer_hep.errors import HomerError
from homer_hep.numerics.arrays import Array
from homer_hep.observables.cones import Axes, owners

CHARM, BOTTOM = 4, 5
# The hadrons that decay weakly. Those with two heavy quarks are left out, but for the B_c.
WEAK = {CHARM: (411, 421, 431, 4122, 4132, 4232, 4332), BOTTOM: (511, 521, 531, 541, 5122, 5132, 5232, 5332)}

_KNOT_QUANTILES = np.array([0.002, 0.02, 0.07, 0.15, 0.27, 0.4, 0.53, 0.66, 0.77, 0.86, 0.93, 0.975, 0.998])
_PT_QUANTILES = (0.001, 0.995)
# As many jets as this pull each kink of A, and each step of B, towards 0.
_STIFFNESS_A, _STIFFNESS_B = 10.0, 100.0
_MOST_STEPS = 50


def heavy_fractions(jets: Axes, particles: Axes, pdg_id: Array, radius: float) -> tuple[Array, Array]:
    """Each jet's flavour (5, 4 or 0) and x: the share of its p_T in its hardest weak b, or else c, hadron."""
    owner, flavour, x = owners(particles, jets, radius), np.zeros(len(jets.pt), np.int32), np.zeros(len(jets.pt))
    for quark, species in WEAK.items():
        chosen, hardest = (owner >= 0) & np.isin(np.abs(pdg_id), species), np.zeros(len(x))
        np.maximum.at(hardest, owner[chosen], particles.pt[chosen].astype(float))
        flavour[hardest > 0], x[hardest > 0] = quark, (hardest / jets.pt)[hardest > 0]
    return flavour, x


def _features(knots: Array, x: Array, u: Array) -> Array:
    hats = np.column_stack([np.interp(x, knots, one) for one in np.eye(len(knots))])
    return np.column_stack([hats, hats * u[:, None], u * u])


@dataclass(frozen=True)
class FractionWeight:
    """The weight of one flavour. It is constant beyond the `knots` of x and beyond `pt_range`.

    u is ln(p_T / `pt_scale`). `values` holds A at the knots, then B, then C, with a column for each weight.
    """

    knots: Array
    pt_range: tuple[float, float]
    pt_scale: float
    values: Array

    def log_weights(self, x: Array, pt: Array) -> Array:
        u = np.log(np.clip(pt.astype(float), *self.pt_range) / self.pt_scale)
        return _features(self.knots, x, u) @ self.values


def _tilt(features: Array, weights: Array, penalty: Array) -> Array:
    """λ such that exp(features · λ) gives the features the sums that `weights` do, by Newton's method."""
    slopes, goal = np.zeros(features.shape[1]), weights @ features
    for _ in range(_MOST_STEPS):
        fitted = np.exp(features @ slopes)
        step = np.linalg.solve((features.T * fitted) @ features + penalty, goal - fitted @ features - penalty @ slopes)
        largest = np.abs(features @ step).max()
        slopes += step / max(1, largest)
        if largest < 1e-4:
            return slopes
    raise HomerError("The weight of heavy jets did not converge. Derive it from a larger sample.")


def fit_fraction_weight(x: Array, pt: Array, weights: Array) -> FractionWeight:
    """From the history `weights` of jets of one flavour. It averages to 1 at every p_T."""
    knots, (low, high) = np.unique(np.quantile(x, _KNOT_QUANTILES)), np.quantile(pt, _PT_QUANTILES)
    scale, size = float(np.median(pt)), len(knots)
    u = np.log(np.clip(pt.astype(float), low, high) / scale)
    features, powers = _features(knots, x, u), np.vander(u, 3, increasing=True)
    widths = np.diff(knots)
    kinks = np.diff(np.diff(np.eye(size), axis=0) / widths[:, None], axis=0) * np.median(widths)
    steps = np.diff(np.eye(size), axis=0)
    penalty = 1e-6 * np.eye(2 * size + 1)
    penalty[:size, :size] += _STIFFNESS_A * kinks.T @ kinks
    penalty[size:-1, size:-1] += _STIFFNESS_B * steps.T @ steps
    values = []
    for column in weights.T.astype(float):
        mean = np.exp(powers @ _tilt(powers, column, 1e-6 * np.eye(3)))
        values.append(_tilt(features, column / mean, penalty))
    return FractionWeight(knots, (float(low), float(high)), scale, np.column_stack(values))
