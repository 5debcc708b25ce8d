"""The direct fit, from blocks of events to a model with its band and its warnings."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import awkward as ak
import numpy as np
from scipy.linalg import block_diag
from scipy.special import chdtrc

from homer_hep.errors import HomerError, listing
from homer_hep.fitting.cautions import few_effective_events
from homer_hep.fitting.direct.estimator import POOR_FIT, Estimate, estimate, square_root, whitening
from homer_hep.fitting.direct.moments import Prediction, Target, predict
from homer_hep.fitting.direct.prior import prior_for
from homer_hep.fitting.direct.settings import WIDTH, Settings
from homer_hep.io.provenance import Generator, drawn_theta
from homer_hep.models.base import Model
from homer_hep.models.direct import DirectModel
from homer_hep.physics.arrays import Array, flat
from homer_hep.physics.basis import LUND_TERMS, PARAMETERS, Basis, basis_for
from homer_hep.physics.fz import z_fractions
from homer_hep.physics.lund import Lund
from homer_hep.physics.statistics import eigen_band
from homer_hep.physics.summaries import Polynomials, Summaries
from homer_hep.progress import progress_bar
from homer_hep.samples.blocks import Block

# The eigenvariations hold this part of the variance.
_VARIANCE_KEPT = 0.995
_Z_EDGES = np.linspace(0, 1, 21)
_LOOSE_BAND = 0.1
_RARE_BREAKS = 5e-4


def _score_covariance(breaks: ak.Array, basis: Basis, origin: Array) -> Array:
    columns, pieces = basis.design(breaks)
    derivative = basis.coefficients(origin)[1][columns]
    return np.cov(np.concatenate([rows @ derivative for rows in pieces]), rowvar=False)


def eigenvariations(result: Estimate, fisher: Array, basis: Basis) -> Array:
    """Independent shifts of θ by one standard deviation, the most important first.

    Importance is half the change of f(z), and half the change of what was measured: the first alone
    would drop the tight directions that make up the band of a fitted observable.
    """
    root = square_root(result.covariance)
    # Each fitted setting counts as much again.
    settings = [np.outer(row, row) for row in root[PARAMETERS:]]
    parts = [root.T @ metric @ root for metric in (fisher, result.information)] + settings
    importance, axes = np.linalg.eigh(sum(part / np.trace(part) for part in parts))
    kept = np.searchsorted(np.cumsum(importance[::-1]), _VARIANCE_KEPT * importance.sum()) + 1
    shifts = (root @ axes[:, ::-1][:, : max(kept, LUND_TERMS)]).T
    # "Up" raises a, whichever sign the eigenvector came with.
    return shifts * np.where(shifts[:, :1] < 0, -1, 1)


def _physical(shift: Array, theta: Array, basis: Basis) -> Array:
    """The shift, with θ's part shortened until f(z) can be normalised at both of its ends."""
    while not all(basis.is_normalisable((theta + side * shift)[:PARAMETERS]) for side in (1, -1)):
        shift = np.append(0.9 * shift[:PARAMETERS], shift[PARAMETERS:])
    return shift


def _unconstrained(model: Model, breaks: ak.Array) -> list[str]:
    fractions = z_fractions(flat(breaks["z"]), np.exp(model.break_log_weights(breaks)), _Z_EDGES)
    loose = (fractions[:, 0] < _RARE_BREAKS) | ~(eigen_band(fractions) < _LOOSE_BAND * fractions[:, 0])
    if not loose.any():
        return []
    changes = _Z_EDGES[np.flatnonzero(np.diff(loose, prepend=False, append=False))].reshape(-1, 2)
    ranges = ", ".join(f"{low:.2f} to {high:.2f}" for low, high in changes)
    return [
        f"The data do not constrain f(z) for z from {ranges}: there the band is wider than "
        f"{_LOOSE_BAND:.0%}, or there are almost no breaks."
    ]


def _unexplained(result: Estimate, summaries: Polynomials, columns: Sequence[str]) -> list[str]:
    """The columns whose own distribution still differs from the data's, the worst first."""
    found = {}
    for name in dict.fromkeys(columns):
        own = summaries.alone(np.array(columns) == name)
        pulls = whitening(result.noise[np.ix_(own, own)]) @ result.residual[own]
        if chdtrc(len(pulls), pulls @ pulls) < POOR_FIT / len(set(columns)):
            found[f"{name} (χ² = {pulls @ pulls:.0f} for {len(pulls)})"] = pulls @ pulls / len(pulls)
    if not found:
        return []
    return [
        f"No fitted hadronization explains the data's {listing(sorted(found, key=lambda name: -found[name]))}. "
        "Check how that is simulated, and give its uncertainty with --systematic."
    ]


def _quality(result: Estimate, p_value: float, band_is_cut: bool) -> list[str]:
    warnings = []
    if p_value < POOR_FIT:
        warnings.append(
            f"Poor fit: χ² = {result.chi2:.0f} for {result.dof} degrees of freedom, p = {p_value:.2g}. f(z) alone "
            f"does not describe these data. The errors were scaled by {np.sqrt(result.inflation):.2f}, and the "
            "band does not cover the cause."
        )
    if not result.converged:
        warnings.append(f"No convergence in {result.steps} steps: do not rely on this model or its band.")
    if band_is_cut:
        warnings.append(
            "The band would reach unphysical values of a or b. It was cut there, and so is too narrow. "
            "Fit more events or more observables."
        )
    return warnings


def lund_parameters(theta: Array, covariance: Array, baseline: Lund) -> dict[str, Any]:
    a, b = baseline.a + theta[0], baseline.b + theta[1]
    return {
        "a": a,
        "b": b,
        "covariance": covariance[:LUND_TERMS, :LUND_TERMS].tolist(),
        "settings": [f"StringZ:aLund = {a:.4f}", f"StringZ:bLund = {b:.4f}"],
    }


def fit_basis(baseline: Generator) -> tuple[Basis, Array]:
    """Also the θ that the simulation was drawn from."""
    origin = drawn_theta(baseline)
    if origin is not None and len(origin) != PARAMETERS:
        raise HomerError(
            "The simulation was drawn from a model with an f(z) for each class of break, and a fit to events has "
            "one f(z) for all. Use a simulation that was made without that model."
        )
    return basis_for(Lund.from_settings(baseline.settings)), np.zeros(PARAMETERS) if origin is None else origin


def fit_blocks(
    sim: Iterable[Block],
    breaks: ak.Array,
    baseline: Generator,
    summaries: Summaries,
    target: Target,
    form: str,
    fewest: float = 0,
    settings: Settings | None = None,
    columns: Sequence[str] = (),
) -> DirectModel:
    """Fit the `form` "free" or "lund". `breaks` are a few thousand of the simulation's histories.

    `columns` names the user's column that each observable is from.
    """
    basis, origin = fit_basis(baseline)
    fisher, prior, coefficients = (
        _score_covariance(breaks, basis, origin),
        prior_for(form, summaries),
        basis.coefficients,
    )
    if settings is not None:
        count, coefficients = len(settings.names), partial(settings.coefficients, basis)
        # The factors' scores are uncorrelated.
        first = next(iter(sim))
        assert first.design is not None and first.columns is not None
        scores = first.design[:, first.columns >= basis.columns][:, :count].astype(float)
        fisher, origin = block_diag(fisher, scores.T @ scores / len(scores)), np.append(origin, np.zeros(count))
        prior = replace(prior, directions=prior.directions + count, others=(WIDTH,) * count)
    drawn = coefficients(origin)[0]
    with progress_bar("Gauss–Newton steps", None) as advance:

        def predict_at(theta: Array) -> Prediction:
            advance()
            values, derivative = coefficients(theta)
            return predict(sim, summaries, (values - drawn, derivative))

        result = estimate(predict_at, target, prior, basis, fisher, fewest, origin)

    whole = eigenvariations(result, fisher, basis)
    shifts = np.array([_physical(shift, result.theta, basis) for shift in whole])
    p_value = result.p_value
    summary = {
        "model": form,
        "chi2": result.chi2,
        "dof": result.dof,
        "pValue": p_value,
        "errorScale": float(np.sqrt(result.inflation)),
        "steps": result.steps,
        "converged": result.converged,
        "effectiveEvents": result.effective_events,
        "warnings": _quality(result, p_value, not np.array_equal(shifts, whole)),
    }
    model = DirectModel(
        baseline=baseline.undrawn, summary=summary, theta=result.theta, covariance=result.covariance, shifts=shifts
    )
    if columns and isinstance(summaries, Polynomials):
        model.warnings.extend(_unexplained(result, summaries, columns))
    model = model if settings is None else settings.into(model)
    summary, weigher = model.summary, replace(model, sample=baseline)
    model.warnings.extend(few_effective_events(result.effective_events) + _unconstrained(weigher, breaks))
    step = result.theta - origin
    summary["stepOverBand"] = float(np.sqrt(step @ fisher @ step / np.trace(fisher @ result.covariance)))
    if form == "lund":
        summary["lund"] = lund_parameters(result.theta, result.covariance, basis.baseline)
    return model
