"""Curves on one pair of axes, and their ratio to a reference on another."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import mplhep
import numpy as np
from matplotlib import ticker

from homer_hep.numerics.arrays import Array
from homer_hep.plotting.curves import Curve, divide

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS: dict[str, Any] = {"fmt": "o", "color": "black", "markersize": 3.5, "elinewidth": 1, "zorder": 4}
# A ratio panel spans at least this, and turns logarithmic when its curves span more than this factor.
_LEAST_SPAN, _LOG_SPAN = 0.004, 5
_MARGIN = 0.1


def draw_noise(ax: Axes, edges: Array, values: Array | float, noise: Array | None) -> None:
    if noise is not None and np.nan_to_num(noise).any():
        ax.stairs(values + noise, edges, baseline=values - noise, hatch="////", color="0.35", linewidth=0)


def draw_steps(
    ax: Axes, edges: Array, values: Array, half_width: Array | None = None, noise: Array | None = None, **style: Any
) -> Any:
    """A histogram's outline, its band in the same colour, and the band's noise hatched. Returns the outline."""
    outline = mplhep.histplot(values, edges, ax=ax, yerr=False, edges=False, **style)[0].stairs
    draw_noise(ax, edges, values, noise)
    if half_width is not None and np.nan_to_num(half_width).any():
        lower, upper = values - half_width, values + half_width
        ax.stairs(upper, edges, baseline=lower, fill=True, alpha=0.3, color=outline.get_edgecolor(), linewidth=0)
    return outline


def _finite(parts: Sequence[Any]) -> Array:
    values = np.concatenate([np.ravel(part) for part in parts])
    return values[np.isfinite(values)]


def scale_ratio(ax: Axes, ratios: Sequence[Array], reaches: Sequence[Array] = ()) -> None:
    """Make room for 1, for all `ratios`, and for the `reaches` of their bands, as far as the scale has them."""
    curves = _finite([1.0, *ratios])
    shown = _finite([curves, *reaches])
    if curves.min() > 0 and curves.max() > _LOG_SPAN * curves.min():
        low, high = max(shown.min(), curves.min() / 2), shown.max()
        margin = (high / low) ** _MARGIN
        ax.set(yscale="log", ylim=(low / margin, high * margin))
        steps = (1, 2, 5) if high < 50 * low else (1, 3) if high < 500 * low else (1,)
        ax.yaxis.set_major_locator(ticker.LogLocator(subs=steps, numticks=8))
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_formatter(ticker.NullFormatter())
        return
    margin = max(_MARGIN * np.ptp(shown), (_LEAST_SPAN - np.ptp(shown)) / 2)
    ax.set_ylim(shown.min() - margin, shown.max() + margin)
    ax.yaxis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10], min_n_ticks=3))
    ax.yaxis.set_major_formatter(ticker.ScalarFormatter(useOffset=False))


def draw_ratio(
    top: Axes, bottom: Axes, edges: Array, reference: Curve, curves: Sequence[Curve], styles: Sequence[dict[str, Any]]
) -> None:
    """A `reference` with errors is drawn as points, and then the curves' own errors are bars in the ratio."""
    centres, ratios, reaches = (edges[1:] + edges[:-1]) / 2, [], []
    bottom.axhline(1, color="black", linewidth=0.8)
    for curve, style in zip(curves, styles, strict=True):
        label = curve.label.replace("$", r"\$")
        if curve.chi2 is not None:
            label += rf"  ($\chi^2$/bin = {curve.chi2:{'.2f' if curve.chi2 < 10 else '.0f'}})"
        colour = draw_steps(top, edges, curve.values, curve.band, curve.noise, label=label, **style).get_edgecolor()
        ratio = divide(curve.values, reference.values)
        band = np.zeros(len(ratio)) if curve.band is None else np.abs(divide(curve.band, reference.values))
        noise = None if curve.noise is None else np.abs(divide(curve.noise, reference.values))
        draw_steps(bottom, edges, ratio, band, noise, **style | {"color": colour})
        if curve.errors is not None and reference.errors is not None:
            # Beside the data's bars, which they would hide.
            errors = np.abs(divide(curve.errors, reference.values))
            bottom.errorbar(centres + 0.2 * np.diff(edges), ratio, errors, fmt="none", color=colour, elinewidth=1)
        ratios.append(ratio)
        reach = band if noise is None else np.fmax(band, noise)
        reaches += [ratio - reach, ratio + reach]
    if reference.errors is not None:
        relative = np.abs(divide(reference.errors, reference.values))
        top.errorbar(centres, reference.values, reference.errors, label=reference.label.replace("$", r"\$"), **_POINTS)
        bottom.errorbar(centres, divide(reference.values, reference.values), relative, **_POINTS)
        # One poorly measured bin should not flatten the others.
        if len(known := _finite([relative])):
            reaches.append(1 + np.quantile(known, 0.8) * np.array([-1, 1]))
    scale_ratio(bottom, ratios, reaches)
