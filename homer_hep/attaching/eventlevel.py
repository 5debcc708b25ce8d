"""An event-level stand-in for history weights: a smooth function of the 13 observables.

The weight is exp(λ·ψ), with λ such that the means of ψ come out as they do with the history weights.
Of all weights with those means, that is the one closest to 1. ψ resolves each observable's
distribution piece by piece, and their correlations through products.
"""

from dataclasses import dataclass

import numpy as np

from homer_hep.errors import HomerError
from homer_hep.numerics.arrays import Array
from homer_hep.observables.summaries import Polynomials, quantile_cuts

_PIECE = 8192
_MOST_STEPS = 40
# Enough events between two knots to fix the slope there.
_EVENTS_A_KNOT, _MOST_KNOTS = 2000, 12
# The weight of this many events keeps λ near 0 in directions that the sample barely covers.
_RIDGE = 1.0


@dataclass(frozen=True)
class EventLevelWeight:
    """`slopes` has a column of λ for the nominal weight, and for each variation."""

    polynomials: Polynomials
    knots: list[Array]
    slopes: Array

    def features(self, observables: Array) -> Array:
        squashed = self.polynomials.squashed(observables)
        hinges = [np.maximum(values[:, None] - knots, 0) for values, knots in zip(squashed.T, self.knots, strict=True)]
        return np.hstack([self.polynomials(observables), *hinges])

    def log_weights(self, observables: Array) -> Array:
        pieces = range(0, max(len(observables), 1), _PIECE)
        return np.concatenate([self.features(observables[at : at + _PIECE]) @ self.slopes for at in pieces])


def fit_tilt(observables: Array, gen_weights: Array, history_weights: Array) -> EventLevelWeight:
    """Newton's method for the nominal column of `history_weights`; the variations follow to first order."""
    polynomials = Polynomials.suited_to(observables)
    bins = int(np.clip(len(observables) // _EVENTS_A_KNOT, 2, _MOST_KNOTS))
    cuts = quantile_cuts(observables, bins)
    knots = [polynomials.squashed(np.tile(cut[:, None], len(cuts)))[:, index] for index, cut in enumerate(cuts)]
    blank = EventLevelWeight(polynomials, knots, np.zeros(0))
    parts = [slice(at, at + _PIECE) for at in range(0, len(observables), _PIECE)]
    features = [blank.features(observables[part]).astype(np.float32) for part in parts]
    prior = gen_weights / gen_weights.mean()
    goals = sum(
        x.T.astype(float) @ (prior[part, None] * history_weights[part]) for x, part in zip(features, parts, strict=True)
    )

    slopes = np.zeros(features[0].shape[1])
    for _ in range(_MOST_STEPS):
        curvature, sums = _RIDGE * np.eye(len(slopes)), _RIDGE * slopes
        for stored, part in zip(features, parts, strict=True):
            x = stored.astype(float)
            weights = prior[part] * np.exp(x @ slopes)
            sums += weights @ x
            curvature += (x.T * weights) @ x
        steps = np.linalg.solve(curvature, goals - sums[:, None])
        largest = max(np.abs(x @ steps[:, 0]).max() for x in features)
        if largest < 1e-3:
            return EventLevelWeight(polynomials, knots, slopes[:, None] + steps)
        slopes += steps[:, 0] * min(1, 3 / largest)
    raise HomerError("The event-level weight did not converge. Give --from-particles a larger simulated sample.")
