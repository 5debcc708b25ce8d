"""From where the loop ended to a model with its band, its figures and its warnings."""

from typing import Any

import awkward as ak
import numpy as np

from homer_hep.errors import listing
from homer_hep.fitting.direct.band import with_band
from homer_hep.fitting.direct.engine import Loss, Result
from homer_hep.fitting.direct.parameters import Parameters
from homer_hep.fitting.direct.steps import band_at
from homer_hep.fitting.fitwarnings import POOR_FIT, few_effective_events
from homer_hep.models.base import Model
from homer_hep.models.direct import DirectModel
from homer_hep.numerics.arrays import flat
from homer_hep.numerics.statistics import eigen_band
from homer_hep.samples.blocks import one_blas_thread
from homer_hep.weights.basis import LUND_TERMS
from homer_hep.weights.fz import z_fractions

_Z_EDGES = np.linspace(0, 1, 21)
_LOOSE_BAND = 0.1
_RARE_BREAKS = 5e-4


def unconstrained(model: Model, breaks: ak.Array) -> list[str]:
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


def _warnings(result: Result, summary: dict[str, Any], band_is_cut: bool) -> list[str]:
    found = []
    if summary["pValue"] < POOR_FIT:
        covers = "so that the band covers tables left out of the fit" if summary["tolerance"] > 1 else ""
        found.append(
            f"Poor fit: χ² = {summary['chi2']:.0f} for {summary['dof']} degrees of freedom, p = "
            f"{summary['pValue']:.2g}. What was fitted does not describe these data. The errors were scaled by "
            f"{summary['errorScale']:.2f}, {covers or 'and the band does not cover the cause'}."
        )
    if result.ran_out:
        found.append(
            "The data ask for more than weights can reach from this simulation, so the fit stopped short. "
            "Raise --iterations, or start from a simulation that is nearer to the data."
        )
    elif not result.converged:
        found.append(f"No convergence in {result.steps} steps: do not rely on this model or its band.")
    if band_is_cut:
        found.append(
            "The band would reach unphysical values of a or b. It was cut there, and so is too narrow. "
            "Fit more events or more observables."
        )
    return found + few_effective_events(summary["effectiveEvents"])


def _lund(model: DirectModel) -> dict[str, Any]:
    a, b = model.basis.baseline.a + model.theta[0], model.basis.baseline.b + model.theta[1]
    covariance = model.covariance[:LUND_TERMS, :LUND_TERMS].tolist()
    return {
        "a": a,
        "b": b,
        "covariance": covariance,
        "settings": [f"StringZ:aLund = {a:.4f}", f"StringZ:bLund = {b:.4f}"],
    }


@one_blas_thread()
def model_of(result: Result, parameters: Parameters, loss: Loss, form: str, most: int | None = None) -> DirectModel:
    """With at `most` so many pairs of variations."""
    linear, tolerance = result.linear, loss.tolerance(result.linear, most)
    band = band_at(linear, tolerance, parameters.prior, parameters.limits, result.keep)
    model, band_is_cut = with_band(parameters, linear.x, band, linear.metric, most)
    summary = model.summary
    summary |= {"model": form, **result.rounds[-1], "steps": result.steps, "converged": result.converged}
    summary |= {"errorScale": float(np.sqrt(linear.inflation) * tolerance), "tolerance": tolerance}
    summary |= {"iterations": result.rounds} | ({"lund": _lund(model)} if form == "lund" else {})
    summary["warnings"] = _warnings(result, summary, band_is_cut) + loss.warnings()
    own = slice(parameters.of_fz, None)
    rows = list(zip(parameters.settings, linear.x[own], np.sqrt(band.covariance.diagonal()[own]), strict=True))
    summary["tuned"] = {
        one.name: {"start": one.start, "value": model.tuned[one.name], "error": float(one.slope(u) * error)}
        for one, u, error in rows
    }
    if loose := [one.name for one, _, error in rows if error > 0.9 * one.width]:
        model.warnings.append(f"These data, with this many events, say almost nothing about {listing(loose, 12)}.")
    return model
