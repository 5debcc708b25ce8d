"""Splitting a histogram of any axes into figures, and drawing each."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import hist
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser
from matplotlib.text import Text

from homer_hep.errors import HomerError, warn
from homer_hep.plotting import onaxes
from homer_hep.plotting.bands import NOMINAL, other_variations, variation_axis
from homer_hep.plotting.breakdown import draw_breakdown
from homer_hep.plotting.figures import HOMER, SIMULATION, curve_styles, frame_curves, ratio_axes

# More curves than this get a figure each.
_MOST_CURVES = 6


@dataclass(frozen=True)
class Panel:
    """One figure: a band, a map, or several curves. `words` say which part of the histogram it shows."""

    words: tuple[str, ...]
    curves: dict[str, hist.Hist]
    has_band: bool = False

    @property
    def central(self) -> list[hist.Hist]:
        return [one[{variation_axis(one): NOMINAL}] if self.has_band else one for one in self.curves.values()]

    @property
    def is_empty(self) -> bool:
        return not any(np.any(one.counts() if onaxes.is_profile(one) else one.values()) for one in self.central)

    def banded(self, *, join: bool = True, data: tuple[str, hist.Hist] | None = None) -> onaxes.Banded:
        """A band is drawn as a shape, unless it is a profile's."""
        density = not onaxes.is_profile(self.central[0])
        return onaxes.banded(self.curves[""], density=density, join=join and density, data=data)

    def points_from(self, other: "Panel") -> hist.Hist:
        """The histogram of `other`, if it can be compared with this one's."""
        ours, theirs = self.central[0], other.central[0]
        if not self.has_band or onaxes.is_profile(ours) or onaxes.is_profile(theirs):
            raise HomerError("only entries along one axis, filled with fill_variations, are compared")
        if len(other.central) > 1 or theirs.ndim > 1 or list(ours.axes[0]) != list(theirs.axes[0]):
            raise HomerError("the bins differ")
        if other.is_empty:
            raise HomerError("the data are empty within its range")
        if ours.variances() is None or theirs.variances() is None:
            raise HomerError('its errors are not known: fill it with storage="weight"')
        return theirs


def _slices(histogram: hist.Hist, indices: list[int]) -> Iterator[tuple[tuple[str, ...], hist.Hist]]:
    """Each combination of these category axes' bins, and of their overflow where that is filled."""
    choices = []
    for index in indices:
        axis = histogram.axes[index]
        bins: list[tuple[Any, str]] = [(place, str(label)) for place, label in enumerate(axis)]
        if axis.traits.overflow and np.take(histogram.values(flow=True), -1, axis=index).any():
            bins.append((hist.overflow, "other"))
        choices.append(bins)
    for chosen in itertools.product(*choices):
        where = {index: place for index, (place, _) in zip(indices, chosen, strict=True)}
        yield tuple(label for _, label in chosen), histogram[where] if where else histogram


def panels(histogram: hist.Hist) -> Iterator[Panel]:
    """Categories get a figure or a curve each, two numeric axes a map, and several their projections."""
    varied = variation_axis(histogram, sure=True) if histogram.ndim > 1 else None
    free = [index for index in range(histogram.ndim) if index != varied]
    drawn = [index for index in free if not onaxes.is_category(histogram.axes[index])] or free[-1:]
    split = [index for index in free if index not in drawn]
    if split:
        overlaid = varied is None and len(drawn) == len(split) == 1 and len(histogram.axes[split[0]]) <= _MOST_CURVES
        if overlaid:
            yield Panel((), {words[0]: part for words, part in _slices(histogram, split)})
            return
        for words, part in _slices(histogram, split[:1]):
            yield from (Panel((*words, *one.words), one.curves, one.has_band) for one in panels(part))
    elif len(drawn) > 1:
        if len(drawn) == 2:
            yield (
                Panel((), {"": histogram}) if varied is None else Panel((NOMINAL,), {"": histogram[{varied: NOMINAL}]})
            )
        for index in drawn if len(drawn) > 2 or varied is not None else ():
            projection = histogram.project(*(one for one in (varied, index) if one is not None))
            name = histogram.axes[index].name or f"axis {index}"
            yield from (Panel((name, *one.words), one.curves, one.has_band) for one in panels(projection))
    else:
        yield Panel((), {"": histogram}, has_band=varied is not None)
        others = [] if varied is None else other_variations(histogram.axes[varied])
        for start in range(0, len(others), _MOST_CURVES - 1):
            labels = [NOMINAL, *others[start : start + _MOST_CURVES - 1]]
            yield Panel(("other variations",), {label: histogram[{varied: label}] for label in labels})


def _outside(panel: Panel) -> str:
    """How much of the sum lies in the flow bins."""
    if onaxes.is_profile(panel.central[0]):
        return ""
    inside, whole = (sum(np.abs(one.values(flow=flow)).sum() for one in panel.central) for flow in (False, True))
    return "" if np.isclose(inside, whole, rtol=1e-9, atol=0) else f"{100 * (1 - inside / whole):.3g}% out of range"


def _keep_typeset(figure: Figure, name: str) -> None:
    for text in figure.findobj(Text):
        if text.get_text().count("$") > 1:
            try:
                MathTextParser("path").parse(text.get_text())
            except ValueError:
                text.set_parse_math(False)
                warn(f"Matplotlib cannot typeset the label {text.get_text()} of {name}, so it is shown as typed.")


def draw_banded(figure: Figure, axes: tuple[Axes, Axes], banded: onaxes.Banded, *, log: bool = False) -> None:
    top, bottom = axes
    banded.draw(top, bottom, curve_styles([SIMULATION, HOMER]))
    frame_curves(figure, top, banded.edges, banded.curves, log=log)
    reference = "points" if banded.data else "baseline" if banded.baseline else "nominal"
    bottom.set_ylabel(f"ratio to {reference}", loc="center", fontsize=14)


def _finish(figure: Figure, name: str, panel: Panel, banded: onaxes.Banded | None) -> None:
    if any(label.get_rotation() for one in figure.axes for label in one.get_xticklabels()):
        figure.subplots_adjust(bottom=figure.subplotpars.bottom + 0.11)
    title = ", ".join([next(iter(panel.curves.values())).label or name, *panel.words])
    said = {"sparse bins joined": banded.is_joined, "band mostly noise": banded.breakdown.advice} if banded else {}
    remarks = "; ".join(filter(None, [_outside(panel), *(words for words, holds in said.items() if holds)]))
    figure.axes[0].set_title(f"{title} ({remarks})" if remarks else title, loc="right", fontsize="x-small")
    _keep_typeset(figure, name)


def draw_panel(
    figure: Figure, name: str, panel: Panel, banded: onaxes.Banded | None = None, *, log: bool = False
) -> None:
    """`banded` is the panel's own, if it has a band."""
    if banded is not None:
        draw_banded(figure, ratio_axes(figure), banded, log=log)
    elif panel.central[0].ndim == 2:
        figure.subplots_adjust(right=0.9)
        onaxes.plot_map(panel.central[0], figure.subplots(), log=log)
    else:
        onaxes.plot_curves(panel.curves, ax := figure.subplots())
        if log and any((one.values() > 0).any() for one in panel.central):
            ax.set_yscale("log")
        elif not onaxes.is_profile(panel.central[0]):
            ax.set_ylim(min(0, ax.get_ylim()[0]), 1.05 * max(0, ax.get_ylim()[1]))
    _finish(figure, name, panel, banded)


def draw_shares(figure: Figure, name: str, panel: Panel, banded: onaxes.Banded, notes: Mapping[str, str]) -> None:
    figure.set_figheight(9)
    figure.subplots_adjust(bottom=0.48)
    draw_breakdown(ax := figure.subplots(), banded.edges, banded.breakdown, notes)
    onaxes.mark(ax, banded.axis)
    ax.set_xlim(banded.edges[0], banded.edges[-1])
    _finish(figure, name, panel, banded)
