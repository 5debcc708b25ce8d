"""Plot helpers for histograms with HOMER variations. They draw on your axes, in your mplhep style."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import hist
import numpy as np

from homer_hep.errors import HomerError
from homer_hep.numerics.agreement import shape_chi2
from homer_hep.numerics.arrays import Array
from homer_hep.numerics.statistics import eigen_band
from homer_hep.numerics.subsamples import parts_of, replicas, scatter
from homer_hep.plotting.bands import BASELINE, NOMINAL, names_of, varied_values
from homer_hep.plotting.breakdown import Breakdown
from homer_hep.plotting.curves import Curve, Sums, density_curve, join_sparse, shapes
from homer_hep.plotting.ratios import draw_ratio, draw_steps

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More characters than this do not fit side by side under a figure.
_TICK_CHARACTERS = 45
_WITHOUT, _WITH, _UNMOVED = "Baseline, without weights", "HOMER weights", "The sample, with its hadronization band"


def is_category(axis: Any) -> bool:
    return isinstance(axis, hist.axis.StrCategory | hist.axis.IntCategory | hist.axis.Boolean)


def _edges(axis: Any) -> Array:
    """An endless bin is drawn as wide as the mean of the others."""
    edges = np.array(axis.edges, float)
    finite = edges[np.isfinite(edges)] if np.isfinite(edges).any() else np.zeros(1)
    width = np.ptp(finite) / (len(finite) - 1) if len(finite) > 1 else 1.0
    return np.nan_to_num(edges, neginf=finite[0] - width, posinf=finite[-1] + width)


def mark(ax: Axes, axis: Any, side: str = "x") -> None:
    """The label of an axis, its categories, and its scale."""
    ticks, edges = getattr(ax, f"{side}axis"), _edges(axis)
    ticks.set_label_text(axis.label)
    if is_category(axis):
        labels = [str(label) for label in axis]
        crowded = side == "x" and len(labels) * max(map(len, labels), default=0) > _TICK_CHARACTERS
        style = {"rotation": 30, "ha": "right", "fontsize": "x-small"} if crowded else {}
        ticks.set_ticks(edges[:-1] + 0.5, labels, **style)
        ticks.set_ticks([], minor=True)
    elif getattr(axis, "transform", None) == hist.axis.transform.log:
        ax.set(**{f"{side}scale": "log"})


def is_profile(histogram: hist.Hist) -> bool:
    return histogram.kind == "MEAN"


def _values(histogram: hist.Hist) -> Array:
    """A profile has no value in a bin with no entry."""
    return np.where(histogram.counts() > 0, histogram.values(), np.nan) if is_profile(histogram) else histogram.values()


def quantity(histogram: hist.Hist, *, density: bool = False) -> str:
    """What the height of a bin means. A density takes its unit from a label that ends in one, such as [GeV]."""
    if not density:
        return "mean" if is_profile(histogram) else "weighted entries"
    if all(map(is_category, histogram.axes)):
        return "fraction of entries"
    unit = re.search(r"\s\[([^\[\]$]+)\]$", histogram.axes[0].label)
    if not unit:
        return "probability density"
    return f"probability density [1/{unit[1] if unit[1].isalpha() else f'({unit[1]})'}]"


def _sums(parts: Sequence[hist.Hist]) -> Sums:
    """Variances that are not known count as 0."""
    values = np.column_stack([_values(part) for part in parts]).astype(float)
    variances = [np.zeros(len(values)) if (own := part.variances()) is None else own for part in parts]
    return Sums(values, np.column_stack(variances).astype(float))


def _chi2(data: Sums, ours: Sums) -> tuple[float, int]:
    """Of the nominal shape, with the statistical errors alone."""
    return shape_chi2(data.values[:, 0], data.variances[:, 0], ours.values.T[:1], ours.variances[:, 0])


def _noise(histogram: hist.Hist, edges: Array, *, density: bool) -> Array | None:
    """The band that noise alone would give. `edges` are some of the histogram's own."""
    index, labels, _ = varied_values(histogram)
    if (parts := parts_of(histogram)) is None or len(labels) == 1:
        return None
    axis = histogram.axes[1 - index]
    parts = np.moveaxis(parts, index, 1)[int(axis.traits.underflow) :][: len(axis), histogram.axes[index].index(labels)]
    parts = np.add.reduceat(parts, np.flatnonzero(np.isin(_edges(axis), edges))[:-1])
    values = np.array([parts.sum(axis=-1), *replicas(parts)])
    if density:
        values = np.array([shapes(one) for one in values]) / np.abs(np.diff(edges))[:, None]
    shifts = (values[..., 1::2] - values[..., 2::2]) / 2
    return np.linalg.norm(scatter(shifts[0], shifts[1:]), axis=-1)


@dataclass(frozen=True)
class Banded:
    """What there is to draw of a histogram with variations. `chi2` has χ² and its degrees of freedom, by curve."""

    axis: Any
    quantity: str
    edges: Array
    weighted: Curve
    baseline: Curve | None
    data: Curve | None
    breakdown: Breakdown
    chi2: dict[str, tuple[float, int]]

    @property
    def curves(self) -> list[Curve]:
        return [curve for curve in (self.baseline, self.weighted, self.data) if curve is not None]

    @property
    def is_joined(self) -> bool:
        return len(self.edges) <= len(self.axis)

    def draw(self, ax: Axes, ratio_ax: Axes, styles: Sequence[dict[str, Any]] = ({}, {})) -> None:
        """`styles` are for the baseline and the weighted curve. The ratio is to the data, or else to the baseline."""
        curves = [curve for curve in (self.baseline, self.weighted) if curve is not None]
        draw_ratio(ax, ratio_ax, self.edges, self.data or curves[0], curves, styles[-len(curves) :])
        ax.set(xlabel="", ylabel=self.quantity)
        ratio_ax.set(ylabel="ratio")
        mark(ratio_ax, self.axis)


def banded(
    histogram: hist.Hist, *, density: bool, join: bool = False, data: tuple[str, hist.Hist] | None = None
) -> Banded:
    """`join` and `data`, a label and a histogram of the same bins, are for a `density` of entries."""
    index, labels, _ = varied_values(histogram)
    nominal = histogram[{index: NOMINAL}]
    if nominal.ndim != 1:
        raise HomerError("A plot needs one axis beside the variations. Project or slice the histogram first.")
    axis, edges = nominal.axes[0], _edges(nominal.axes[0])
    sums = {NOMINAL: _sums([histogram[{index: label}] for label in labels])}
    if BASELINE in list(histogram.axes[index]) and histogram[{index: BASELINE}].values().any():
        sums[BASELINE] = _sums([histogram[{index: BASELINE}]])
    label = _WITH + ", with their band" * (len(labels) > 1)
    # As after attach --uncertainty-only.
    if len(labels) > 1 and BASELINE in sums and np.array_equal(sums[BASELINE].values, sums[NOMINAL].values[:, :1]):
        del sums[BASELINE]
        label = _UNMOVED
    if data is not None:
        sums["data"] = _sums([data[1]])
    if join and not is_category(axis):
        edges, sums = join_sparse(edges, sums)
    chi2 = {key: _chi2(sums["data"], sums[key]) for key in (BASELINE, NOMINAL) if data is not None and key in sums}

    def curve(key: str, label: str) -> Curve:
        if not density:
            values = sums[key].values
            return Curve(label, values[:, 0], band=eigen_band(values))
        found = density_curve(label, edges, sums[key], chi2[key][0] / max(1, chi2[key][1]) if key in chi2 else None)
        return found if data is not None and key != BASELINE else replace(found, errors=None)

    values, entries = sums[NOMINAL].values, nominal.counts() if is_profile(nominal) else None
    noise = _noise(histogram, edges, density=density)
    in_bins = noise * np.abs(np.diff(edges)) if density and noise is not None else noise
    return Banded(
        axis,
        quantity(nominal, density=density),
        edges,
        replace(curve(NOMINAL, label + " (noise hatched)" * (noise is not None)), noise=noise),
        curve(BASELINE, _WITHOUT) if BASELINE in sums else None,
        None if data is None else curve("data", data[0]),
        Breakdown.of(shapes(values) if density else np.nan_to_num(values), names_of(labels), entries, in_bins),
        chi2,
    )


def plot_band(histogram: hist.Hist, ax: Axes, *, density: bool = False, label: str = "HOMER", **style: Any) -> Any:
    """Draw the nominal histogram with its 68% band, and the band's noise hatched. `style` goes to `mplhep.histplot`."""
    found = banded(histogram, density=density)
    curve = found.weighted
    outline = draw_steps(ax, found.edges, curve.values, curve.band, curve.noise, label=label, **style)
    mark(ax, found.axis)
    return outline


def plot_comparison(histogram: hist.Hist, ax: Axes, ratio_ax: Axes, *, density: bool = False) -> None:
    """Draw the histogram's baseline and HOMER with its band, and their ratio on `ratio_ax`, which is scaled to it."""
    found = banded(histogram, density=density)
    if BASELINE not in histogram.axes[varied_values(histogram)[0]]:
        raise HomerError(f'The histogram has no "{BASELINE}" category. Pass baseline= to fill_variations.')
    found.draw(ax, ratio_ax)
    ax.legend()


def plot_curves(curves: Mapping[str, hist.Hist], ax: Axes) -> None:
    """Draw histograms of one axis over each other, with their statistical errors."""
    outlines = []
    for histogram in curves.values():
        edges, values = _edges(histogram.axes[0]), _values(histogram)
        outlines.append(draw_steps(ax, edges, values))
        with np.errstate(invalid="ignore", divide="ignore"):
            if (variances := histogram.variances()) is not None:
                errors = np.sqrt(np.where(np.isfinite(variances), variances, np.nan))
                ax.errorbar(
                    (edges[1:] + edges[:-1]) / 2, values, errors, fmt="none", color=outlines[-1].get_edgecolor()
                )
        mark(ax, histogram.axes[0])
        ax.set_ylabel(quantity(histogram))
    if any(curves):
        ax.legend(outlines, list(curves))


def plot_map(histogram: hist.Hist, ax: Axes, *, log: bool = False) -> None:
    """Draw a histogram of two axes in colour. Empty bins stay white."""
    values = _values(histogram)
    shown = values if is_profile(histogram) else np.where(values != 0, values, np.nan)
    mesh = ax.pcolormesh(*map(_edges, histogram.axes), shown.T, norm="log" if log and (shown > 0).any() else None)
    ax.figure.colorbar(mesh, ax=ax, label=quantity(histogram))
    for axis, side in zip(histogram.axes, "xy", strict=True):
        mark(ax, axis, side)
