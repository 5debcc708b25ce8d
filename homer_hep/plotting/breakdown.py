"""Which variations make a band."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from homer_hep.numerics.arrays import Array
from homer_hep.plotting.curves import divide
from homer_hep.plotting.ratios import draw_steps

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
    of its square, the largest first.
    """

    shifts: dict[str, Array]
    typical: float
    shares: dict[str, float]

    @classmethod
    def of(cls, values: Array, names: Sequence[str], entries: Array | None = None) -> Breakdown:
        """`values` has a row for each bin: nominal, then up and down. `entries` are by default the nominal values."""
        shifts = divide((values[:, 1::2] - values[:, 2::2]).T / 2, values[:, 0])
        entries = np.abs(values[:, 0] if entries is None else entries)
        squares = np.nan_to_num(shifts) ** 2 @ entries / (entries.sum() or 1)
        order = np.argsort(-squares, kind="stable") if squares.any() else ()
        shares = {names[index]: float(squares[index] / squares.sum()) for index in order}
        return cls(dict(zip(names, shifts, strict=True)), float(np.sqrt(squares.sum())), shares)

    @property
    def leading(self) -> dict[str, float]:
        count = int(np.searchsorted(np.cumsum(list(self.shares.values())), _ENOUGH)) + 1
        return dict(list(self.shares.items())[: min(count, _MOST)])

    @property
    def numbers(self) -> dict[str, Any]:
        return {"typical": self.typical, "shares": self.shares}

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
    ax.stairs(whole, edges, baseline=-whole, fill=True, color="0.87", label=label)
    ax.axhline(0, color="black", linewidth=0.8)
    for name, line, colour in zip(breakdown.leading, breakdown.lines(notes), _COLOURS, strict=False):
        text = textwrap.fill(line, _LEGEND_CHARACTERS, max_lines=2, placeholder=" …").replace("$", r"\$")
        draw_steps(ax, edges, 100 * breakdown.shifts[name], color=colour, linewidth=2, label=text)
    ax.set(ylabel="shift when varied up [%]", ylim=1.12 * np.nanmax(whole) * np.array([-1, 1]))
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (0, 0.4), "bbox_transform": ax.figure.transFigure}
    ax.legend(title="Share of the squared band", title_fontsize=13, alignment="left", **place)
