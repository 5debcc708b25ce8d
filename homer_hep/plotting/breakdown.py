"""Which variations make a band."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from homer_hep.numerics.arrays import Array
from homer_hep.numerics.subsamples import ROUNDING
from homer_hep.plotting.bands import noise_advice
from homer_hep.plotting.curves import divide
from homer_hep.plotting.ratios import draw_noise, draw_steps

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Only the largest shares are told, until they make this much of the band.
_ENOUGH, _MOST = 0.95, 5
_COLOURS = ("#bd1f01", "#3f90da", "#ffa90e", "#228833", "#832db6")
_LEGEND_CHARACTERS = 78


@dataclass(frozen=True)
class Breakdown:
    """`shifts` has (up − down) / 2 of each variation, over the nominal value, in each bin.

    `typical` is the root mean square of the relative band over the entries, and `shares` are each variation's part
    of its square, the largest first. `noises` is the relative band that noise alone would give, and `noise` its
    typical size. Both are None where that is not known.
    """

    shifts: dict[str, Array]
    typical: float
    shares: dict[str, float]
    noise: float | None = None
    noises: Array | None = None

    @classmethod
    def of(
        cls, values: Array, names: Sequence[str], entries: Array | None = None, noise: Array | None = None
    ) -> Breakdown:
        """`values` has a row for each bin: nominal, then up and down. `entries` are by default the nominal values."""
        shifts = divide((values[:, 1::2] - values[:, 2::2]).T / 2, values[:, 0])
        entries = np.abs(values[:, 0] if entries is None else entries)
        entries = entries / (entries.sum() or 1)
        squares = np.nan_to_num(shifts) ** 2 @ entries
        order = np.argsort(-squares, kind="stable") if squares.any() else ()
        shares = {names[index]: float(squares[index] / squares.sum()) for index in order}
        noises = None if noise is None else np.abs(divide(noise, values[:, 0]))
        typical = None if noises is None else float(np.sqrt(np.nan_to_num(noises) ** 2 @ entries))
        return cls(dict(zip(names, shifts, strict=True)), float(np.sqrt(squares.sum())), shares, typical, noises)

    @property
    def advice(self) -> str:
        """Empty unless most of the band is known to be noise."""
        if self.noise is None or self.noise < ROUNDING:
            return ""
        return noise_advice(max(0, (self.typical / self.noise) ** 2 - 1) ** 0.5)

    @property
    def leading(self) -> dict[str, float]:
        count = int(np.searchsorted(np.cumsum(list(self.shares.values())), _ENOUGH)) + 1
        return dict(list(self.shares.items())[: min(count, _MOST)])

    @property
    def numbers(self) -> dict[str, Any]:
        return {"typical": self.typical, "shares": self.shares, "noise": self.noise}

    def lines(self, notes: Mapping[str, str]) -> list[str]:
        """One for each leading variation, with its note."""
        return [
            f"{share:.0%} {name}" + (f": {notes[name]}" if notes.get(name) else "")
            for name, share in self.leading.items()
        ]


def percent(fraction: float) -> str:
    """
    >>> percent(0.00123), percent(0.0456), percent(1.234)
    ('0.12%', '4.6%', '123%')
    """
    return f"{100 * fraction:{'.2g' if fraction < 0.1 else '.0f'}}%"


def draw_breakdown(ax: Axes, edges: Array, breakdown: Breakdown, notes: Mapping[str, str]) -> None:
    """The leading variations' shifts, within the whole band. The legend takes the figure's lowest 40%."""
    whole = 100 * np.sqrt(np.square(list(breakdown.shifts.values())).sum(axis=0))
    label = f"the whole band, typically ±{percent(breakdown.typical)}"
    if breakdown.noise:
        label += f"; hatched, its noise of ±{percent(breakdown.noise)}"
    ax.stairs(whole, edges, baseline=-whole, fill=True, color="0.87", label=label)
    if breakdown.noises is not None:
        draw_noise(ax, edges, 0, 100 * breakdown.noises)
        whole = np.fmax(whole, 100 * breakdown.noises)
    ax.axhline(0, color="black", linewidth=0.8)
    for name, line, colour in zip(breakdown.leading, breakdown.lines(notes), _COLOURS, strict=False):
        text = textwrap.fill(line, _LEGEND_CHARACTERS, max_lines=2, placeholder=" …").replace("$", r"\$")
        draw_steps(ax, edges, 100 * breakdown.shifts[name], color=colour, linewidth=2, label=text)
    ax.set(ylabel="shift when varied up [%]", ylim=1.12 * np.nanmax(whole) * np.array([-1, 1]))
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (0, 0.4), "bbox_transform": ax.figure.transFigure}
    ax.legend(title="Share of the squared band", title_fontsize=13, alignment="left", **place)
