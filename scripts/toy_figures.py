"""The figures of the paper's Gaussian toy: its distributions, the σ_s scan and the L scan."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import mannwhitneyu
from toy_model import TRUTH, Toy

from homer_hep.numerics.statistics import effective_events
from homer_hep.plotting.figures import new_figure

EVENTS, LENGTH = 1000, 15
SIGMAS = np.geomspace(1e-4, 1, 21)
LENGTHS = (1, 2, 3, 5, 8, 15, 25, 40, 60)
WEIGHT_EDGES = np.geomspace(1e-3, 1e2, 30)


def _panels(figure: Any, rows: int, columns: int) -> Any:
    figure.subplots_adjust(left=0.1, hspace=0.35, wspace=0.35, bottom=0.09)
    return figure.subplots(rows, columns)


def _outlines(ax: Any, label: str, edges: Any, **samples: tuple[Any, Any]) -> None:
    for name, (values, weights) in samples.items():
        ax.hist(values, edges, weights=weights, histtype="step", linewidth=1.5, label=name)
    ax.set(xlabel=label, xscale="log" if edges is WEIGHT_EDGES else "linear")
    ax.legend()


def _best_sigma(toy: Toy) -> float:
    return float(min(SIGMAS, key=toy.loss))


def _distributions(sim: Toy, data: Toy, folder: Path) -> None:
    views = {
        "$x$": (lambda toy: toy.histories.ravel(), np.linspace(-3, 5, 40)),
        r"$\hat\mu$": (lambda toy: toy.observable, np.linspace(0, 2.2, 30)),
        r"$w_\mathrm{HOMER}$": (lambda toy: toy.history_weights, WEIGHT_EDGES),
        r"$w_\mathrm{class}$": (lambda toy: toy.class_weights, WEIGHT_EDGES),
    }
    with new_figure(folder / "distributions", (12, 10)) as figure:
        for ax, (label, (view, edges)) in zip(_panels(figure, 2, 2).flat, views.items(), strict=True):
            _outlines(ax, label, edges, Simulation=(view(sim), None), Data=(view(data), None))


def _sigma_scan(sim: Toy, data: Toy, folder: Path) -> None:
    with new_figure(folder / "sigma_scan", (8, 6)) as figure:
        ax = figure.subplots()
        ax.loglog(SIGMAS, [sim.loss(sigma) for sigma in SIGMAS], "o", label="$L_s$")
        ax.loglog(SIGMAS, [sim.loss(sigma, smear_both=True) for sigma in SIGMAS], "x", label="$L'_s$")
        ax.set(xlabel=r"$\sigma_s$", ylabel="loss")
        ax.legend()
    with new_figure(folder / "smearing", (12, 14)) as figure:
        for (left, right), sigma in zip(_panels(figure, 3, 2), (1e-6, 0.05, 1.0), strict=True):
            weights = {"Classifier": sim.class_weights, "HOMER": sim.history_weights}
            weights["Inference"] = sim.smeared(sim.history_weights, sigma)
            weighted = {name: (sim.observable, values) for name, values in weights.items()}
            _outlines(left, r"$\hat\mu$", np.linspace(0, 2.2, 20), **weighted, Data=(data.observable, None))
            _outlines(right, "weight", WEIGHT_EDGES, **{name: (values, None) for name, values in weights.items()})
            left.set_title(rf"$\sigma_s$ = {sigma:g}", loc="left")


def _length_point(length: int) -> dict[str, float]:
    sim, data = Toy.draw(EVENTS, length, 1), Toy.draw(EVENTS, length, 2, TRUTH)
    class_auc = mannwhitneyu(data.class_weights, sim.class_weights).statistic
    best = _best_sigma(sim)
    return {
        "L": length,
        "aucRatio": class_auc / mannwhitneyu(data.history_weights, sim.history_weights).statistic,
        "effectiveRatio": effective_events(sim.class_weights) / effective_events(sim.history_weights),
        "bestSigma": best,
        # At L = 1 the two weights are the same, and smearing has nothing to gain.
        "gain": float(np.log(sim.loss(0) / sim.loss(best))) if length > 1 else 0.0,
    }


def _length_scan(folder: Path) -> list[dict[str, float]]:
    points = [_length_point(length) for length in LENGTHS]
    column = {name: [point[name] for point in points] for name in points[0]}
    auc, effective = "AUC, class / HOMER", r"$n_\mathrm{eff}$, class / HOMER"
    with new_figure(folder / "length_scan", (13, 10)) as figure:
        top, bottom = _panels(figure, 2, 2)
        for ax, name, label in zip(top, ("aucRatio", "effectiveRatio"), (auc, effective), strict=True):
            ax.plot(column["L"], column[name], "o-")
            ax.set(xlabel="$L$", ylabel=label)
        for ax, name, label in zip(bottom, ("bestSigma", "gain"), (r"best $\sigma_s$", r"$\ln(L_0/L_s)$"), strict=True):
            figure.colorbar(
                ax.scatter(column["aucRatio"], column["effectiveRatio"], c=column[name], s=120), label=label
            )
            ax.set(xlabel=auc, ylabel=effective, yscale="log")
    return points


def toy_study(folder: Path) -> dict[str, Any]:
    sim, data = Toy.draw(EVENTS, LENGTH, 1), Toy.draw(EVENTS, LENGTH, 2, TRUTH)
    _distributions(sim, data, folder)
    _sigma_scan(sim, data, folder)
    return {"bestSigma": _best_sigma(sim), "lengthScan": _length_scan(folder)}
