"""The demo's first part in one picture: the band, and weights against a second PYTHIA run."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from homer_hep.io.results import read_histograms
from homer_hep.plotting.breakdown import percent
from homer_hep.plotting.curves import divide
from homer_hep.plotting.figures import HOMER, SIMULATION, curve_styles, new_figure
from homer_hep.plotting.onaxes import Banded, banded, mark
from homer_hep.plotting.ratios import draw_steps

_BAND, _CHECK = "charged", "kaons"
_SAMPLE, _WEIGHTED = ({"color": style["color"], "linewidth": 2.2} for style in curve_styles([SIMULATION, HOMER]))


def _draw_band(top: Axes, bottom: Axes, found: Banded, model: str) -> None:
    values, band = found.weighted.values, np.asarray(found.weighted.band)
    label = f"uncertainty from {model}, typically ±{percent(found.breakdown.typical)}"
    relative = np.nan_to_num(100 * divide(band, values))
    for ax, centre, width in ((top, values, band), (bottom, 0 * values, relative)):
        draw_steps(ax, found.edges, centre, label="your sample", **_SAMPLE)
        style = {"color": _WEIGHTED["color"], "alpha": 0.35, "linewidth": 0}
        ax.stairs(centre + width, found.edges, baseline=centre - width, fill=True, label=label, **style)
    bottom.set_ylim(1.15 * relative.max() * np.array([-1, 1]))
    top.set_title("One command gives a sample its uncertainty", fontsize=19, pad=12)


def _draw_check(top: Axes, bottom: Axes, found: Banded) -> None:
    sample, weighted, fresh = found.curves
    before, after = (f"$\\chi^2$ = {chi2:.0f} / {dof}" for chi2, dof in found.chi2.values())
    centres = (found.edges[1:] + found.edges[:-1]) / 2
    for ax, scale, zero in ((top, 1, 0), (bottom, divide(np.array(100), sample.values), 100)):
        draw_steps(ax, found.edges, scale * sample.values - zero, label=f"your sample ({before})", **_SAMPLE)
        values, errors = scale * weighted.values - zero, scale * np.asarray(weighted.errors)
        draw_steps(ax, found.edges, values, label=f"weighted to other settings ({after})", **_WEIGHTED)
        ax.errorbar(centres + 0.15, values, errors, fmt="none", color=_WEIGHTED["color"])
        values, errors = scale * fresh.values - zero, scale * np.asarray(fresh.errors)
        ax.errorbar(centres, values, errors, fmt="o", color="black", label="a new PYTHIA run with those settings")
    bottom.use_sticky_edges = False
    bottom.margins(y=0.1)
    top.set_title("Weights do what a new PYTHIA run does", fontsize=19, pad=12)


def save_demo_figure(stem: Path, model: str, varied: Path, weighted: Path, fresh: Path) -> None:
    """The three files are from the processor `hadron_counts`."""
    band = banded(read_histograms(varied)[_BAND], density=True, join=True)
    check = banded(
        read_histograms(weighted)[_CHECK], density=True, join=True, data=("", read_histograms(fresh)[_CHECK])
    )
    with new_figure(stem, (15, 7.2)) as figure:
        figure.subplots_adjust(left=0.07, right=0.985, top=0.92, wspace=0.2)
        left, right = figure.subplots(2, 2, sharex="col").T
        _draw_band(left[0], left[1], band, model)
        _draw_check(right[0], right[1], check)
        for (top, bottom), found in ((left, band), (right, check)):
            top.set(xlim=found.edges[[0, -1]], ylim=(0, 1.45 * max(one.values.max() for one in found.curves)))
            top.set_ylabel(found.quantity, loc="center")
            top.legend(loc="upper right", fontsize=15)
            bottom.set_ylabel("change [%]", loc="center")
            mark(bottom, found.axis)
