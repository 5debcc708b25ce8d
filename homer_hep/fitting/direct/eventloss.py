"""The loss for events as data: a cross-fitted method of moments."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import chdtrc, chdtri

from homer_hep.errors import listing
from homer_hep.fitting.direct.engine import Loss
from homer_hep.fitting.direct.prior import Prior, square_root
from homer_hep.fitting.direct.steps import Linear
from homer_hep.fitting.fitwarnings import POOR_FIT
from homer_hep.numerics.agreement import covariance_dof, hotelling_p_value
from homer_hep.numerics.arrays import Array
from homer_hep.observables.summaries import Polynomials, Summaries, WithLearned
from homer_hep.prediction.sums import FOLDS, Folds, Prediction

# How many combinations of the summaries are matched for f(z). The 13 observables inform about five.
_DIRECTIONS, _LEARNED_DIRECTIONS = 6, 10


def whitening(covariance: Array) -> Array:
    """Rows that turn a vector into independent parts of unit variance, leaving out those with none."""
    scale = np.sqrt(np.maximum(np.diag(covariance), 0))
    scale = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 1e-9 * scale.max())
    variances, axes = np.linalg.eigh(covariance * scale * scale[:, None])
    kept = variances > 1e-9 * variances[-1]
    return (axes[:, kept] / np.sqrt(variances[kept])).T * scale


@dataclass
class EventLoss(Loss):
    """The data's mean of each summary, and their covariance. `columns` names the user's column of each observable."""

    values: Array
    covariance: Array
    summaries: Summaries
    prior: Prior
    columns: Sequence[str] = ()
    _matched: Array = field(init=False)
    _last: Prediction = field(init=False)
    # The band is statistical, so it gains from every effective event.
    enough = 0.9

    def _instruments(self, folds: Folds) -> Array:
        """For each fold, the best weighting Jᵀ C⁻¹ of the summaries, estimated from the other folds.

        Noise in J and C that is shared with the residual would pull the fit towards the baseline, and
        would pass for information about f(z).
        """
        instruments, rescale = [], FOLDS / (FOLDS - 1)
        slope, simulated = folds.slopes.sum(axis=0), folds.covariances.sum(axis=0)
        white = whitening(self.covariance + simulated)
        for own_slope, own_covariance in zip(folds.slopes, folds.covariances, strict=True):
            covariance = white @ (self.covariance + rescale * (simulated - own_covariance)) @ white.T
            covariance += 1e-3 * np.eye(len(white))
            instruments.append(np.linalg.solve(covariance, rescale * white @ (slope - own_slope)).T @ white)
        return np.array(instruments)

    def _match(self, folds: Folds) -> Array:
        """Each fold's rows for the directions about which the data say most, compared with the prior."""
        root = square_root(np.mean([one @ one.T for one in self.prior.roots], axis=0))
        instruments, of_fz = self._instruments(folds), self.prior.directions.shape[1]
        count = min(_LEARNED_DIRECTIONS if isinstance(self.summaries, WithLearned) else _DIRECTIONS, of_fz)
        information = root.T @ (instruments @ folds.slopes).sum(axis=0) @ root
        return (root @ np.linalg.eigh(information + information.T)[1][:, of_fz - count :]).T @ instruments

    def _whitened(self, matched: Array, folds: Folds) -> Array:
        average, simulated = matched.mean(axis=0), (matched @ folds.covariances @ matched.swapaxes(1, 2)).sum(axis=0)
        return whitening(average @ self.covariance @ average.T + simulated) @ matched

    def _chi2(self) -> tuple[float, int, float]:
        """Also the number of summaries, and how well their covariance is known."""
        assert self._last.folds is not None
        white = whitening(self.covariance + self._last.covariance)
        chi2 = float(np.sum((white @ (self._last.values - self.values)) ** 2))
        return chi2, len(white), covariance_dof(white @ self._last.folds.covariances @ white.T)

    def near(self, x: Array, prediction: Prediction, *, settled: bool) -> Linear:
        assert prediction.folds is not None
        self._last, self._matched = prediction, self._matched if settled else self._match(prediction.folds)
        matched = self._whitened(self._matched, prediction.folds)

        def found(_: Array, there: Prediction) -> Array:
            assert there.folds is not None
            return np.einsum("kdm,km->d", matched, there.folds.deviations + (there.values - self.values) / FOLDS)

        # Otherwise what f(z) cannot mend, such as the shower, would be read as a departure from Lund.
        chi2, size, known_from = self._chi2()
        as_if_known = chdtri(size, hotelling_p_value(chi2, size, known_from))
        inflation = max(1.0, min(chi2, as_if_known) / chdtri(size, POOR_FIT))
        response = (matched @ prediction.folds.slopes).sum(axis=0)
        return Linear(x, found(x, prediction), response, prediction.metric, found, inflation)

    def quality(self, fitted: float) -> dict[str, Any]:
        chi2, size, known_from = self._chi2()
        dof = size - round(fitted)
        return {"chi2": chi2, "dof": dof, "pValue": hotelling_p_value(chi2, dof, known_from)}

    def warnings(self) -> list[str]:
        """Names the columns whose own distribution still differs from the data's, the worst first."""
        found, noise = {}, self.covariance + self._last.covariance
        for name in dict.fromkeys(self.columns):
            assert isinstance(self.summaries, Polynomials)
            own = self.summaries.alone(np.array(self.columns) == name)
            pulls = whitening(noise[np.ix_(own, own)]) @ (self._last.values - self.values)[own]
            if chdtrc(len(pulls), pulls @ pulls) < POOR_FIT / len(set(self.columns)):
                found[f"{name} (χ² = {pulls @ pulls:.0f} for {len(pulls)})"] = pulls @ pulls / len(pulls)
        if not found:
            return []
        return [
            f"No fitted hadronization explains the data's {listing(sorted(found, key=lambda name: -found[name]))}. "
            "Check how that is simulated, and give its uncertainty with --systematic."
        ]
