"""The report's figures: data and predictions above, their ratio below."""

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import matplotlib.style
import mplhep
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from homer_hep.io.outputs import atomic
from homer_hep.numerics.arrays import Array
from homer_hep.plotting.curves import Curve as Curve
from homer_hep.plotting.curves import Sums, density_curve, join_sparse
from homer_hep.plotting.ratios import draw_ratio

DATA, SIMULATION, HOMER, EXACT = "Data", "Simulation", "HOMER", "Exact weights"
CLASSIFIER, INFERENCE = "Classifier", "Inference"

_STYLES: dict[str, dict[str, Any]] = {
    SIMULATION: {"color": "#3f90da"},
    HOMER: {"color": "#bd1f01", "zorder": 3},
    "Monash": {"color": "#3f90da"},
    "lep": {"color": "#bd1f01", "zorder": 3},
    "lep-sld": {"color": "#bd1f01", "zorder": 3},
    EXACT: {"color": "#228833", "linestyle": "--"},
    CLASSIFIER: {"color": "#ffa90e", "linestyle": ":"},
    INFERENCE: {"color": "#832db6", "linestyle": "-."},
}
_OTHER_COLOURS = ("#717581", "#a96b59", "#92dadd")
# The style's own font lacks signs such as ⟨ and ⟩.
_FONTS = {"font.family": ["sans-serif", "DejaVu Sans"], "font.size": 17, "legend.fontsize": 13, "axes.labelsize": 18}
_LEGEND_ROWS = 6
# The part of the axes' height that a legend's row takes, and of their width that the legend may take.
_ROW_HEIGHT, _LEGEND_WIDTH = 0.075, 0.7


def literal(text: str) -> str:
    """Text that matplotlib will not read as mathematics."""
    return text.replace("$", r"\$")


def file_stem(name: str) -> str:
    return re.sub(r"[^A-Za-z0-9_-]+", "_", name).strip("_")[:100] or "figure"


def curve_styles(labels: Sequence[str]) -> list[dict[str, Any]]:
    others = itertools.cycle(
        {"color": colour, "linestyle": line} for line in ("-", "--", ":") for colour in _OTHER_COLOURS
    )
    return [_STYLES.get(label) or next(others) for label in labels]


@contextmanager
def new_figure(stem: Path, size: tuple[float, float] = (8, 7.5)) -> Iterator[Figure]:
    """A figure that is saved as `stem`.png and `stem`.pdf. The user's own style is left as it was."""
    with matplotlib.style.context([mplhep.style.ROOT, _FONTS]):
        figure = Figure(figsize=size)
        figure.subplots_adjust(left=0.15, right=0.96, top=0.94, bottom=0.11, hspace=0.06)
        yield figure
        for kind in ("png", "pdf"):
            with atomic(stem.with_name(f"{stem.name}.{kind}")) as partial:
                figure.savefig(partial, format=kind, dpi=90, bbox_inches=figure.bbox_inches)


def ratio_axes(figure: Figure) -> tuple[Axes, Axes]:
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    return top, bottom


def add_legend(figure: Figure, ax: Axes, side: str = "right") -> None:
    """A long legend would cover the curves, so the figure is widened to hold it beside them."""
    if len(ax.get_legend_handles_labels()[1]) <= _LEGEND_ROWS:
        ax.legend(loc="upper left" if side == "left" else "upper right")
        return
    wider, margins = 1.6, figure.subplotpars
    figure.set_figwidth(figure.get_figwidth() * wider)
    figure.subplots_adjust(left=margins.left / wider, right=margins.right / wider)
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1))


def frame_curves(figure: Figure, ax: Axes, edges: Array, curves: Sequence[Curve], *, log: bool | None = None) -> None:
    """Scale `ax` so that the legend lies clear of the curves. By default a steep spectrum is drawn logarithmically."""
    values = np.nan_to_num([curve.values for curve in curves])
    spreads = np.nan_to_num(
        [one for curve in curves for one in (curve.errors, curve.band, curve.noise) if one is not None]
    )
    tops, positive = values.max(axis=0) + (spreads.max(axis=0) if len(spreads) else 0), values[values > 0]
    if log is None and len(positive):
        log = bool(np.median(positive) < positive.max() / 12)
    if log := bool(log and len(positive)):
        ax.set_yscale("log")
    floor = np.log(positive.min() / 2) if log else 1.05 * min(0, values.min())
    heights = np.maximum((np.log(np.maximum(tops, positive.min())) if log else tops) - floor, 0)
    ax.set_xlim(edges[0], edges[-1])
    places = ax.xaxis.get_transform().transform(edges)
    places = (places - places[0]) / (places[-1] - places[0])
    under = {"right": heights[places[1:] > 1 - _LEGEND_WIDTH].max(), "left": heights[places[:-1] < _LEGEND_WIDTH].max()}
    side, rows = min(under, key=under.__getitem__), len(ax.get_legend_handles_labels()[1])
    free = 0.92 - _ROW_HEIGHT * rows * (rows <= _LEGEND_ROWS)
    limits = floor + np.array([0, max(1.08 * heights.max(), under[side] / free) or 1])
    ax.set_ylim(*(np.exp(limits) if log else limits))
    add_legend(figure, ax, side)


def _with_gaps(low: Array, high: Array) -> tuple[Array, Array]:
    """Contiguous edges, and each given bin's place among them."""
    gap = np.append(low[1:] - high[:-1] > 0.02 * (high - low)[:-1], True)
    edges = np.sort(np.concatenate([low, high[gap]]))
    return edges, np.searchsorted(edges, low)


def save_ratio_figure(
    stem: Path,
    low: Array,
    high: Array,
    reference: Curve,
    curves: Sequence[Curve],
    labels: tuple[str, str],
    title: str = "",
) -> None:
    """`reference` is drawn as points if it has errors, and is what the ratio divides by."""
    edges, places = _with_gaps(low, high)

    def spread(curve: Curve) -> Curve:
        padded: dict[str, Any] = {}
        for name in ("values", "errors", "band"):
            if (values := getattr(curve, name)) is not None:
                padded[name] = np.full(len(edges) - 1, np.nan)
                padded[name][places] = values
        return replace(curve, **padded)

    reference, curves = spread(reference), [spread(curve) for curve in curves]
    with new_figure(stem) as figure:
        top, bottom = ratio_axes(figure)
        draw_ratio(top, bottom, edges, reference, curves, curve_styles([curve.label for curve in curves]))
        frame_curves(figure, top, edges, [reference, *curves])
        top.set(ylabel=labels[1])
        top.set_title(title, loc="right", fontsize=15)
        bottom.set(xlabel=labels[0])
        bottom.set_ylabel(f"ratio to {reference.label.lower()}", loc="center", fontsize=14)


def save_densities(
    stem: Path,
    edges: Array,
    simulated: Mapping[str, Sums],
    data: Sums | None,
    chi2: Mapping[str, float | None],
    labels: tuple[str, str],
    title: str = "",
) -> None:
    """Without `data`, the ratio is to the unweighted simulation. Only HOMER gets a band and error bars."""
    edges, sums = join_sparse(edges, {**simulated, **({DATA: data} if data else {})})
    curves = {label: density_curve(label, edges, one, chi2.get(label)) for label, one in sums.items()}
    shown = {label: curves[label] for label in simulated}
    shown |= {label: replace(one, errors=None, band=None) for label, one in shown.items() if label != HOMER}
    reference = curves[DATA] if data else shown[SIMULATION]
    save_ratio_figure(stem, edges[:-1], edges[1:], reference, list(shown.values()), labels, title)
