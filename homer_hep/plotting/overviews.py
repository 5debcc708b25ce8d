"""Figures that show a whole fit to tables at once: the f(z) of each class of break, and every table's pulls."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from homer_hep.numerics.arrays import Array
from homer_hep.numerics.statistics import eigen_band
from homer_hep.plotting.figures import HOMER, SIMULATION, curve_styles, literal, new_figure
from homer_hep.plotting.ratios import scale_ratio
from homer_hep.weights.lund import CLASS_LABELS, TYPICAL_MT2

_LARGEST_PULL = 8
# The ratio is drawn where the baseline has at least this part of its peak.
_RARE = 0.01


def save_class_figure(stem: Path, z: Array, densities: Mapping[str, Array], labels: tuple[str, str]) -> None:
    """Each density has a column for the baseline, then those of a model's weights. `labels` name those two."""
    before, after = (style["color"] for style in curve_styles([SIMULATION, HOMER]))
    across = max(3, -(-len(densities) // 2))
    with new_figure(stem, (5 * across, 10)) as figure:
        outer = figure.add_gridspec(2, across, left=0.06, right=0.98, top=0.96, bottom=0.07, hspace=0.24, wspace=0.2)
        for index, (name, density) in enumerate(densities.items()):
            cell = outer[index].subgridspec(2, 1, height_ratios=(2, 1), hspace=0.06)
            top = figure.add_subplot(cell[0])
            bottom = figure.add_subplot(cell[1], sharex=top)
            top.tick_params(labelbottom=False)
            baseline, nominal, band = density[:, 0], density[:, 1], eigen_band(density[:, 1:])
            common = np.where(baseline > _RARE * baseline.max(), baseline, np.nan)
            for ax, scale in ((top, 1), (bottom, common)):
                ax.plot(z, baseline / scale, color=before, label=labels[0])
                ax.plot(z, nominal / scale, color=after, label=labels[1])
                ax.fill_between(z, (nominal - band) / scale, (nominal + band) / scale, color=after, alpha=0.25, lw=0)
            top.set(ylabel="$f(z)$", ylim=(0, 1.15 * density[:, :2].max()))
            top.set_title(f"{CLASS_LABELS[name]}, $m_T^2$ = {TYPICAL_MT2[name]:g} GeV$^2$", fontsize=17)
            bottom.set(xlabel="light-cone fraction  $z$", xlim=(0, 1))
            scale_ratio(bottom, [nominal / common], [(nominal + side * band) / common for side in (-1, 1)])
            bottom.set_ylabel("ratio", loc="center")
        figure.axes[0].legend(loc="upper right")


def save_pull_figure(stem: Path, pulls: Mapping[str, tuple[Array, Array]], title: str) -> None:
    """One row a table, with a dot for each bin: the baseline's pulls above, the model's below."""
    height = 2.2 + 0.3 * len(pulls)
    with new_figure(stem, (10, height)) as figure:
        figure.subplots_adjust(left=0.34, bottom=0.8 / height, top=1 - 0.9 / height)
        ax = figure.subplots()
        ax.axvspan(-2, 2, color="0.92")
        for side, (label, style) in enumerate(zip((SIMULATION, HOMER), curve_styles([SIMULATION, HOMER]), strict=True)):
            values = [np.clip(pair[side], -_LARGEST_PULL, _LARGEST_PULL) for pair in pulls.values()]
            rows = np.repeat(np.arange(len(values)), [len(one) for one in values]) + 0.36 * (side - 0.5)
            ax.plot(np.concatenate(values), rows, "o", ms=3.5, alpha=0.7, color=style["color"], label=label)
        ax.set_yticks(range(len(pulls)), [literal(name) for name in pulls], fontsize=12)
        ax.tick_params(axis="y", which="both", length=0)
        ax.set(xlabel=f"(prediction − data) / error, cut at ±{_LARGEST_PULL}", ylim=(len(pulls) - 0.4, -0.6))
        ax.set_xlim(-_LARGEST_PULL - 0.3, _LARGEST_PULL + 0.3)
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, title=title, title_fontsize=13)
