"""Tune the same settings and the Lund parameters with Apprentice, on the same tables and as many events.

Run lep_checks.py first, and: pip install --no-deps pyapprentice==1.1.0 (it asks for a package name that is gone).
"""

from typing import Any

import numpy as np
from homer_hep.fitting.direct.tables.summing import Draw
from homer_hep.fitting.direct.tables.sums import predicted
from homer_hep.fitting.direct.tables.tunable import tunable
from lepruns import LEFT_OUT, SETTINGS, Runs, parser_for, runs_of
from samples import markdown
from scipy.stats import qmc

from homer_hep.io.outputs import read_json
from homer_hep.measurements.measurement import FITTED
from homer_hep.physics.arrays import Array

LUND_BOX = {"StringZ:aLund": (0.4, 1.1), "StringZ:bLund": (0.7, 1.4), "StringZ:rFactC": (0.9, 1.7)}
LUND_BOX |= {"StringZ:rFactB": (0.65, 1.1)}
# A quadratic in 23 parameters has 300 coefficients. The box reaches this many of the fit's steps to each side.
_ANCHORS, _BOX_STEPS, _SEED = 360, 3, 4


def box(runs: Runs) -> dict[str, tuple[float, float]]:
    settings = tunable(SETTINGS, runs.sim.files[0].generators[0])
    reach = {one.name: (one.start - _BOX_STEPS * one.step, one.start + _BOX_STEPS * one.step) for one in settings}
    return {one.name: tuple(np.clip(reach[one.name], one.low, one.high)) for one in settings} | LUND_BOX


def lines(names: list[str], point: Array) -> list[str]:
    return [f"{name} = {value:.5g}" for name, value in zip(names, point, strict=True)]


def surrogates(points: Array, values: Array, order: int) -> tuple[list[Any], Array]:
    """One polynomial a bin, and its variance away from the anchors, from their leave-one-out residuals."""
    import apprentice

    found = [apprentice.PolynomialApproximation(points, column, order=order) for column in values.T]
    design = apprentice.monomial.vandermonde(found[0]._X, order)
    hat = design @ np.linalg.pinv(design)
    residuals, leverage = values - hat @ values, np.diag(hat)[:, None]
    return found, np.mean((residuals / (1 - leverage)) ** 2, axis=0)


def tune(runs: Runs, experiment: str, polynomials: list[Any], variances: Array, floor: float) -> Array:
    """Apprentice has diagonal errors and no free normalisation, so the D* table is left out."""
    from apprentice.appset import AppSet, TuningObjective2

    tables = runs.tables(experiment)
    used = [np.full(len(one.value), one.role == FITTED and not one.free_normalisation) for one in tables.tables]
    rows = np.flatnonzero(np.concatenate(used))
    errors = np.sqrt(np.maximum(np.diag(tables.covariance), (floor * tables.values) ** 2) + variances)
    chosen = AppSet([polynomials[row] for row in rows], [f"bin#{row}" for row in rows])
    objective = TuningObjective2(chosen, None, tables.values[rows], errors[rows], np.ones(len(rows)))
    np.random.seed(_SEED)
    starts = [objective.startPoint(20, method="uniform") for _ in range(3)]
    return min((objective.minimizeLBFGSB(start) for start in starts), key=lambda result: result.fun).x


def main() -> None:
    with runs_of(parser_for(__doc__).parse_args()) as runs:
        ours = {name: runs.fit(f"without-{name}", lambda: runs.tables(name)) for name in LEFT_OUT}  # noqa: B023
        budget = runs.events + max(model.summary["newEvents"] for model in ours.values())
        names, (low, high) = list(ranges := box(runs)), np.transpose(list(ranges.values()))
        points = qmc.scale(qmc.LatinHypercube(len(names), seed=_SEED).random(_ANCHORS), low, high)
        draws = [Draw([*runs.card, *lines(names, p)], 1000 + i, budget // _ANCHORS) for i, p in enumerate(points)]
        with runs.timed("apprentice anchors"):
            sums = runs.summer.draws(draws, "Anchors", runs.client)
        anchors = [predicted(runs.summer.filler, one) for one in sums]
        values, noise = (np.array([getattr(one, name) for one in anchors]) for name in ("values", "variances"))
        with runs.timed("apprentice polynomials"):
            orders = {order: surrogates(points, values, order) for order in (1, 2)}
        # The order that predicts the anchors better. No measured value enters that choice.
        order = min(orders, key=lambda one: np.mean(orders[one][1] / noise.mean(axis=0)))
        polynomials, missed = orders[order]
        variances = np.maximum(missed - noise.mean(axis=0), 0)
        print(f"{budget:,} events, order {order}")
        rows = []
        for experiment, model in ours.items():
            with runs.timed(f"apprentice without-{experiment}"):
                best = lines(names, tune(runs, experiment, polynomials, variances, model.summary["loss"]["floor"]))
            found = [
                runs.chi2(one, experiment)["all"] for one in (runs.ordinary(), runs.ordinary(best), runs.drawn(model))
            ]
            rows.append([experiment, *(chi2 / bins for chi2, bins in found)])
            print(rows[-1], best, flush=True)
        print(markdown(["left out", "Monash", "Apprentice", "homer-hep"], rows))
        print("CPU seconds:", read_json(runs.folder / "cpu.json"))


if __name__ == "__main__":
    main()
