"""Plot helpers for histograms with HOMER variations. They draw on your axes, in your mplhep style."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import hist
import mplhep
import numpy as np

from homer_hep.analysis.bands import BASELINE, band, variation_axis
from homer_hep.errors import HomerError
from homer_hep.physics.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def divide(values: Array, reference: Array) -> Array:
    """The ratio, with a gap in the plot where the reference is 0."""
    return np.divide(values, reference, out=np.full(len(values), np.nan), where=reference != 0)


def draw_steps(ax: Axes, edges: Array, values: Array, half_width: Array | None = None, **style: Any) -> Any:
    """A histogram's outline, and its band in the same colour. Returns the outline."""
    outline = mplhep.histplot(values, edges, ax=ax, yerr=False, edges=False, **style)[0].stairs
    if half_width is not None and np.nan_to_num(half_width).any():
        lower, upper = values - half_width, values + half_width
        ax.stairs(upper, edges, baseline=lower, fill=True, alpha=0.3, color=outline.get_edgecolor(), linewidth=0)
    return outline


def _scale(histogram: hist.Hist, density: bool) -> Array | float:
    if histogram.ndim != 1:
        raise HomerError("A plot needs one axis beside the variations. Project or slice the histogram first.")
    return 1 / (histogram.values().sum() * histogram.axes[0].widths) if density else 1.0


def plot_band(histogram: hist.Hist, ax: Axes, *, density: bool = False, label: str = "HOMER", **style: Any) -> Any:
    """Draw the nominal histogram with its 68% band. `style` goes to `mplhep.histplot`."""
    nominal, half_width = band(histogram, normalise=density)
    scale, axis = _scale(nominal, density), nominal.axes[0]
    outline = draw_steps(ax, axis.edges, nominal.values() * scale, half_width * scale, label=label, **style)
    ax.set_xlabel(axis.label)
    return outline


def plot_comparison(histogram: hist.Hist, ax: Axes, ratio_ax: Axes, *, density: bool = False) -> None:
    """Draw the histogram's baseline and HOMER with its band, and their ratio on `ratio_ax`."""
    nominal, half_width = band(histogram, normalise=density)
    index = variation_axis(histogram)
    if BASELINE not in histogram.axes[index]:
        raise HomerError(f'The histogram has no "{BASELINE}" category. Pass baseline= to fill_variations.')
    before, edges = histogram[{index: BASELINE}], nominal.axes[0].edges
    reference, scale = before.values() * _scale(before, density), _scale(nominal, density)
    first = draw_steps(ax, edges, reference, label="Baseline")
    second = plot_band(histogram, ax, density=density)
    ratios = (divide(values * scale, reference) for values in (nominal.values(), half_width))
    ratio_ax.axhline(1, color=first.get_edgecolor())
    draw_steps(ratio_ax, edges, *ratios, color=second.get_edgecolor())
    ax.set(xlabel="", ylabel="density" if density else "weighted entries")
    ratio_ax.set(xlabel=nominal.axes[0].label, ylabel="ratio")
    ax.legend()
