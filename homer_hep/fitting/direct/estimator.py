"""The direct fit's estimator: a cross-fitted method of moments, solved by Gauss–Newton steps.

docs/direct-fit.md has the equations.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats

from homer_hep.errors import HomerError
from homer_hep.fitting.direct.moments import FOLDS, Prediction, Target
from homer_hep.fitting.direct.prior import Prior
from homer_hep.physics.agreement import covariance_dof, hotelling_p_value
from homer_hep.physics.arrays import Array
from homer_hep.physics.basis import PARAMETERS, Basis

MAX_STEPS = 30
# A step below this many standard deviations ends the fit.
_TOLERANCE = 0.1
# The largest RMS change of a history's ln w in one step.
_TRUST = 1.0
# The step after which the matched directions stay as they are.
_SETTLED = 3
# Beyond this p-value the errors are scaled up, until the fit would just reach it.
POOR_FIT = 0.001


@dataclass(frozen=True)
class Estimate:
    theta: Array
    covariance: Array
    # What the data alone say about θ: an inverse covariance of low rank.
    information: Array
    chi2: float
    dof: int
    p_value: float
    # What the variances were multiplied by because the fit is poor.
    inflation: float
    effective_events: float
    steps: int
    converged: bool
    # What is left of each summary's difference from the data, and the covariance of that.
    residual: Array
    noise: Array


def whitening(covariance: Array) -> Array:
    """Rows that turn a vector into independent parts of unit variance, leaving out those with none."""
    scale = np.sqrt(np.diag(covariance))
    scale = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 1e-9 * scale.max())
    variances, axes = np.linalg.eigh(covariance * scale * scale[:, None])
    kept = variances > 1e-9 * variances[-1]
    return (axes[:, kept] / np.sqrt(variances[kept])).T * scale


def square_root(covariance: Array) -> Array:
    variances, axes = np.linalg.eigh(covariance)
    return axes * np.sqrt(np.maximum(variances, 0))


def _instruments(prediction: Prediction, target: Target, white: Array) -> Array:
    """For each fold, the best weighting Jᵀ C⁻¹ of the summaries, estimated from the other folds.

    Noise in J and C that is shared with the residual would pull the fit towards the baseline, and
    would pass for information about f(z).
    """
    instruments, rescale = [], FOLDS / (FOLDS - 1)
    slope, simulated = prediction.slopes.sum(axis=0), prediction.covariance
    for own_slope, own_covariance in zip(prediction.slopes, prediction.covariances, strict=True):
        covariance = white @ (target.covariance + rescale * (simulated - own_covariance)) @ white.T
        covariance += 1e-3 * np.eye(len(white))
        instruments.append(np.linalg.solve(covariance, rescale * white @ (slope - own_slope)).T @ white)
    return np.array(instruments)


def _directions(instruments: Array, prediction: Prediction, prior: Prior) -> Array:
    """The directions in θ about which the data say most, compared with the prior."""
    root = square_root(np.mean(prior.components, axis=0))
    information = root.T @ (instruments @ prediction.slopes).sum(axis=0) @ root
    return (root @ np.linalg.eigh(information + information.T)[1][:, -prior.directions :]).T


def linearised(
    prediction: Prediction, target: Target, theta: Array, prior: Prior, directions: Array | None = None
) -> tuple[Array, Array, Array]:
    """The data as `measured` = `response` @ θ + unit noise near `theta`, and the directions matched."""
    instruments = _instruments(prediction, target, whitening(target.covariance + prediction.covariance))
    if directions is None:
        directions = _directions(instruments, prediction, prior)
    matched = directions @ instruments
    residuals = prediction.deviations + (prediction.values - target.values) / FOLDS
    average = matched.mean(axis=0)
    simulated = (matched @ prediction.covariances @ matched.transpose(0, 2, 1)).sum(axis=0)
    white = whitening(average @ target.covariance @ average.T + simulated)
    response = white @ (matched @ prediction.slopes).sum(axis=0)
    return response @ theta - white @ np.einsum("kdm,km->d", matched, residuals), response, directions


def estimate(
    predict: Callable[[Array], Prediction],
    target: Target,
    prior: Prior,
    basis: Basis,
    fisher: Array,
    fewest: float = 0,
    origin: Array | None = None,
) -> Estimate:
    """Find θ, from `origin` on. `fisher`, the covariance of a baseline history's score, measures a step's length.

    Below `fewest` effective events the fit takes one last step, which only a new sample can check.
    """
    theta, directions = np.zeros(PARAMETERS) if origin is None else origin, None
    damping, last_step = 1.0, np.zeros_like(theta)
    for steps in range(1, MAX_STEPS + 1):
        prediction = predict(theta)
        if not (np.isfinite(prediction.covariances).all() and prediction.effective_events > FOLDS):
            raise HomerError(
                "The fit diverged: a few events carry all the weight. The data are too far from the "
                "simulation. Generate a baseline closer to the data, or more events."
            )
        measured, response, directions = linearised(
            prediction, target, theta, prior, directions if steps > _SETTLED else None
        )
        white = whitening(target.covariance + prediction.covariance)
        chi2 = float(np.sum((white @ (prediction.values - target.values)) ** 2))
        # Otherwise what f(z) cannot mend, such as the shower, would be read as a departure from Lund.
        known_from = covariance_dof(white @ prediction.covariances @ white.T)
        as_if_known = stats.chi2.isf(hotelling_p_value(chi2, len(white), known_from), len(white))
        inflation = max(1.0, min(chi2, as_if_known) / stats.chi2.isf(POOR_FIT, len(white)))
        measured, response = measured / np.sqrt(inflation), response / np.sqrt(inflation)
        mean, covariance = prior.posterior(measured, response, fisher)
        step = mean - theta
        distance = np.sqrt(np.sum((response @ step) ** 2) + step @ fisher @ step / np.trace(fisher @ covariance))
        converged = bool(distance < _TOLERANCE)
        if converged or steps == MAX_STEPS:
            break
        swings_back = step @ fisher @ last_step < -0.5 * last_step @ fisher @ last_step
        damping = damping / 2 if swings_back else min(1.0, 1.3 * damping)
        last_step = step
        step = step * min(damping, _TRUST / float(np.sqrt(step @ fisher @ step)))
        while not basis.is_normalisable((theta + step)[:PARAMETERS]):
            step /= 2
        theta = theta + step
        if prediction.effective_events < fewest:
            break

    information = response.T @ response
    fitted = min(float(np.trace(information @ covariance)), len(response))
    dof = len(white) - round(fitted)
    return Estimate(
        theta,
        covariance,
        information,
        chi2,
        dof,
        hotelling_p_value(chi2, dof, known_from),
        inflation,
        prediction.effective_events,
        steps,
        converged,
        prediction.values - target.values,
        target.covariance + prediction.covariance,
    )
