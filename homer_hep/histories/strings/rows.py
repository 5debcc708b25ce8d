"""Where compiled code writes histories: a row for each break, and one for the final two hadrons of each chain."""

import math
from typing import NamedTuple

from homer_hep.histories.strings.regions import Vertex
from homer_hep.histories.strings.vectors import Vector, kernel
from homer_hep.io.rows import SEEN_ETA
from homer_hep.numerics.arrays import Array

# Rounding to single precision must not make ln(1 − z) infinite.
_BELOW_ONE = 1 - 2.0**-24
_SEEN_SLOPE2 = math.sinh(SEEN_ETA) ** 2
BREAKS, FINALS, CHAINS, OVERFLOWS = range(4)
# A break's old and new flavours, its hadron, and its stage.
Ids = tuple[int, int, int, int]


class Rows(NamedTuple):
    """`counts` has the rows in use, the event's chains so far, and the rows that found no room.

    Each string's rejected chains are drawn `draws` times over.
    """

    breaks: Array
    finals: Array
    counts: Array
    draws: int


@kernel
def mark(rows: Rows) -> tuple[int, int, int]:
    return rows.counts[BREAKS], rows.counts[FINALS], rows.counts[CHAINS]


@kernel
def forget_since(rows: Rows, marked: tuple[int, int, int]) -> None:
    rows.counts[BREAKS], rows.counts[FINALS], rows.counts[CHAINS] = marked


@kernel
def _next(rows: Rows, kind: int, room: int) -> int:
    if rows.counts[kind] == room:
        rows.counts[OVERFLOWS] += 1
        return room - 1
    rows.counts[kind] += 1
    return rows.counts[kind] - 1


@kernel
def add_break(
    rows: Rows, side: int, old: Vertex, drawn: tuple[float, float, float, float], ids: Ids, kept: bool
) -> None:
    """`drawn` is the kick, the mass and z."""
    row = rows.breaks[_next(rows, BREAKS, len(rows.breaks))]
    kx, ky, mass, z = drawn
    row.z, row.dpx, row.dpy, row.mass, row.fromPos = min(z, _BELOW_ONE), kx, ky, mass, side == 0
    row.stringPx, row.stringPy, row.mT2 = old.px, old.py, mass * mass + (old.px + kx) ** 2 + (old.py + ky) ** 2
    row.idOld, row.idNew, row.idHad, row.stage = ids
    row.early = row.unseen = False
    row.chain, row.accepted, row.eta, row.phi = rows.counts[CHAINS], kept, math.nan, math.nan


@kernel
def direction(hadron: Vector) -> tuple[float, float]:
    return math.asinh(hadron[2] / math.hypot(hadron[0], hadron[1])), math.atan2(hadron[1], hadron[0])


@kernel
def aim_break(rows: Rows, hadron: Vector) -> None:
    """Give the last break the direction of its hadron."""
    row = rows.breaks[rows.counts[BREAKS] - 1]
    row.eta, row.phi = direction(hadron)


@kernel
def add_final(
    rows: Rows, side: int, drawn: tuple[float, float, float], ids: Ids, rest: tuple[int, int], aim: tuple[float, float]
) -> None:
    """`drawn` is the kick and the signed λ, which a rejected chain lacks. `rest` is the other flavour and hadron."""
    row = rows.finals[_next(rows, FINALS, len(rows.finals))]
    row.dpx, row.dpy, row.order = drawn
    row.idOld, row.idNew, row.idHad, row.stage = ids
    row.idOther, row.idLast = rest
    row.eta, row.phi = aim
    row.fromPos, row.chain, row.accepted = side == 0, rows.counts[CHAINS], not math.isnan(drawn[2])


@kernel
def mark_unseen(rows: Rows, unseen: tuple[bool, bool], side: int, hadron: Vector) -> tuple[bool, bool]:
    """`unseen` is what the next break at each end is. Mark the last one, and return the same after its hadron."""
    rows.breaks[rows.counts[BREAKS] - 1].unseen = unseen[side]
    is_beyond = hadron[2] ** 2 > _SEEN_SLOPE2 * (hadron[0] ** 2 + hadron[1] ** 2)
    return (unseen[0], is_beyond) if side else (is_beyond, unseen[1])
