"""The fit to published tables, from its first step to a model with its summary."""

from __future__ import annotations

from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import stats

from homer_hep.errors import listing
from homer_hep.fitting.cautions import few_effective_events
from homer_hep.fitting.direct.blockfit import lund_parameters
from homer_hep.fitting.direct.estimator import POOR_FIT
from homer_hep.fitting.direct.tables.band import with_band
from homer_hep.fitting.direct.tables.judging import Judge
from homer_hep.fitting.direct.tables.loss import Linear, Loss, Solution, cross_validated, loss_at, solve
from homer_hep.fitting.direct.tables.steps import Steps
from homer_hep.fitting.direct.tables.sums import Predicted
from homer_hep.fitting.direct.tables.tunable import PRIOR_STEPS, REACH_STEPS
from homer_hep.fitting.methods import Problem
from homer_hep.fitting.options import FitOptions
from homer_hep.models.direct import DirectModel
from homer_hep.physics.arrays import Array

if TYPE_CHECKING:
    from distributed import Client

# Without new samples, weights take the fit this many steps at most.
_WEIGHTED_STEPS = 5
# Such a step is halved if it raises the loss by more than this.
_WORSE = 0.5


def _step(steps: Steps, linear: Linear, loss: Loss) -> tuple[Solution, dict[str, Any]]:
    solution = solve(steps.fitted, linear, loss)
    solution = replace(solution, x=steps.towards(linear.at, solution.x))
    step = solution.x - linear.at
    # By the change of the model, and by that of the tables.
    metrics = (linear.metric, solution.information)
    size = max(float(np.sqrt(step @ one @ step / max(np.trace(one @ solution.covariance), 1e-12))) for one in metrics)
    judge = Judge(steps.fitted)
    start = judge.chi2(judge.scaled(Predicted(linear.values, linear.variances)), range(len(steps.fitted.tables)))
    return solution, {"plainChi2Before": start, "chi2": solution.chi2, "dof": solution.dof, "stepOverBand": size}


def _widened(solution: Solution, steps: Steps, linear: Linear, loss: Loss) -> Solution:
    """A tight prior predicts best wherever the tables say little, and that is no reason for a narrow band."""
    if loss.strength >= Loss.strength:
        return solution
    loose = solve(steps.fitted, linear, replace(loss, strength=Loss.strength))
    return replace(solution, covariance=loose.covariance + np.outer(loose.x - solution.x, loose.x - solution.x))


def _converge(steps: Steps, first: Linear, loss: Loss, rounds: int) -> tuple[Solution, list[dict[str, Any]]]:
    solution, record = _step(steps, first, loss)
    records, last = [record], first
    by_weights = rounds == 1 and not steps.settings
    for number in range(2, (_WEIGHTED_STEPS if by_weights else rounds) + 1):
        if records[-1]["stepOverBand"] <= (0.3 if by_weights else 1):
            break
        effective = steps.effective_events
        linear = steps.weighted(solution.x, first) if by_weights else steps.drawn(solution.x, number)
        if by_weights and loss_at(steps.fitted, linear, loss) > loss_at(steps.fitted, last, loss) + _WORSE:
            # Far along a direction that the tables hardly fix, the weights' noise outgrows the gain.
            solution = replace(solution, x=steps.towards(last.at, (last.at + solution.x) / 2))
            steps.effective_events = effective
            continue
        solution, record = _step(steps, last := linear, loss)
        records.append(record)
    return _widened(solution, steps, last, loss), records


def _cautions(steps: Steps, solution: Solution, summary: dict[str, Any], band_is_cut: bool) -> list[str]:
    found = few_effective_events(steps.effective_events)
    if summary["pValue"] < POOR_FIT:
        found.append(
            f"Poor fit: χ² = {solution.chi2:.0f} for {solution.dof} degrees of freedom, with {solution.outliers} bins "
            f"beyond four standard deviations. Those count less, and the errors were scaled by "
            f"{summary['errorScale']:.2f}. The band does not cover the cause."
        )
    if not summary["converged"]:
        found.append(
            f"The last step moved the model by {summary['stepOverBand']:.1f} times its band, and no sample has "
            "checked where it led. Judge it with report, or raise --iterations."
        )
    if band_is_cut:
        found.append(
            "The band would reach unphysical values of a or b. It was cut there, and so is too narrow. "
            "Fit more events or more observables."
        )
    tuned = list(zip(steps.settings, summary["tuned"].values(), strict=True))
    if far := [one.name for one, fitted in tuned if abs(fitted["value"] - one.start) > 0.99 * REACH_STEPS * one.step]:
        found.append(
            f"{listing(far, 12)} went as far as the slopes are trusted, and stopped there. To go further, fit again "
            "with a simulation at the fitted values."
        )
    if loose := [one.name for one, fitted in tuned if fitted["error"] > 0.9 * PRIOR_STEPS * one.step]:
        found.append(f"These tables, with this many events, say almost nothing about {listing(loose)}.")
    if len(steps.fitted.tables) > 1:
        found.append(
            "Tables of one experiment share events, and the correlations between them are not published. "
            "The fit takes them as independent, so the band is probably too narrow."
        )
    return found


def _tuned(steps: Steps, model: DirectModel, covariance: Array) -> dict[str, Any]:
    errors = np.sqrt(np.diag(covariance))[len(steps.coordinates.scaled) :]
    return {
        one.name: {"start": one.start, "value": model.tuned[one.name], "error": float(one.step * error)}
        for one, error in zip(steps.settings, errors, strict=True)
    }


def fit_tables(problem: Problem, options: FitOptions, store: Path, client: Client) -> DirectModel:
    """Finished sums wait in the folder `store`, which fits to other choices among the same tables may share."""
    steps = Steps(problem, options, store, client)
    first, cautions = steps.first()
    loss = cross_validated(steps.fitted, first)
    solution, records = _converge(steps, first, loss, options.rounds)
    model, band_is_cut = with_band(steps.model(solution.x), solution, steps.coordinates, steps.settings)

    summary: dict[str, Any] = {"model": options.form, **records[-1], "loss": asdict(loss)}
    summary["pValue"] = float(stats.chi2.sf(solution.chi2, solution.dof)) if solution.dof > 0 else 1.0
    summary |= {"errorScale": float(np.sqrt(solution.inflation)), "steps": len(records), "iterations": records}
    summary |= {"converged": records[-1]["stepOverBand"] <= 1, "effectiveEvents": steps.effective_events}
    summary |= {"newEvents": steps.new_events, "tuned": _tuned(steps, model, solution.covariance)}
    if options.form == "lund":
        summary["lund"] = lund_parameters(model.theta, model.covariance, model.basis.baseline)
    summary["keepEffective"] = options.keep_effective
    if not options.keep_effective and solution.x @ first.metric @ solution.x > (0.99 * steps.reach) ** 2:
        cautions.append(
            "The data ask for an f(z) that weights cannot reach, so the fit stopped short. Add --iterations 3."
        )
    summary["warnings"] = _cautions(steps, solution, summary, band_is_cut) + cautions
    summary["measurements"] = steps.fitted.record()
    summary["notes"] = [f"{table.name}: {note}" for table in steps.fitted.tables for note in table.notes]
    return replace(model, summary=summary)
