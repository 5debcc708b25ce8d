"""Figures about the weights themselves, Step 1 and the σ_s scan."""

from collections.abc import Mapping
from pathlib import Path

import hist
import numpy as np
from matplotlib.colors import LogNorm

from homer_hep.numerics.arrays import Array
from homer_hep.observables.thirteen import OBSERVABLES
from homer_hep.plotting.figures import add_legend, curve_styles, literal, new_figure
from homer_hep.plotting.ratios import draw_steps


def save_scan_figure(curves: Mapping[str, Mapping[float, float | None]], stem: Path) -> None:
    with new_figure(stem, (8, 6)) as figure:
        ax = figure.subplots()
        for label, curve in curves.items():
            points = sorted((sigma, chi2) for sigma, chi2 in curve.items() if chi2 is not None)
            (line,) = ax.plot(*zip(*points, strict=True), "o-", label=literal(label))
            ax.plot(*min(points, key=lambda point: point[1]), "*", markersize=18, color=line.get_color())
        ax.set(xlabel=r"$\sigma_s$", ylabel=r"$\chi^2/N_\mathrm{bins}$ of $-2\ln w_\mathrm{class}$", yscale="log")
        ax.legend()


def save_weight_distributions(log_weights: Mapping[str, hist.Hist], stem: Path) -> None:
    with new_figure(stem, (8, 6)) as figure:
        ax = figure.subplots()
        for (label, fine), style in zip(log_weights.items(), curve_styles(list(log_weights)), strict=True):
            coarse = fine[:: hist.rebin(20)]
            draw_steps(
                ax,
                np.exp(coarse.axes[0].edges),
                coarse.values() / fine.values().sum(),
                label=literal(label),
                **style,
            )
        ax.set(
            xscale="log",
            yscale="log",
            xlim=(3e-3, 3e2),
            ylim=(1e-5, 5),
            xlabel="event weight",
            ylabel="fraction of events",
        )
        add_legend(figure, ax)


def save_correlation(pairs: hist.Hist, pearson: float | None, stem: Path) -> None:
    with new_figure(stem) as figure:
        ax = figure.subplots()
        edges = np.exp(pairs.axes[0].edges)
        mesh = ax.pcolormesh(
            edges, edges, np.ma.masked_less_equal(pairs.values().T, 0), norm=LogNorm(), rasterized=True
        )
        figure.colorbar(mesh, label="events")
        ax.plot(edges, edges, color="black", linewidth=0.8)
        ax.set(xscale="log", yscale="log", xlabel=r"$w_\mathrm{class}$", ylabel=r"$w_\mathrm{infer}$")
        ax.set_title("" if pearson is None else f"Pearson $r$ = {pearson:.3f}", loc="right")


def save_shapley(importance: Array, stem: Path) -> None:
    order = np.argsort(importance)
    with new_figure(stem, (10, 6)) as figure:
        figure.subplots_adjust(left=0.45)
        ax = figure.subplots()
        ax.barh(np.array(list(OBSERVABLES.values()))[order], importance[order])
        ax.tick_params(axis="y", which="both", left=False, right=False, labelsize=14)
        ax.set_xlabel(r"mean |Shapley value| of $\ln w_\mathrm{class}$")
