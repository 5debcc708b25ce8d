"""Fragmenting a string afresh, for the chains that PYTHIA rejects.

Those leave no trace in a record. But they are independent of the accepted chain, so new ones serve as well.
Every break counts: one that is made far from the join still bears on it, and without those the scores are biased.
"""

import math
from typing import NamedTuple

from homer_hep.histories.strings.regions import (
    EMPTY_W2,
    Sheet,
    Stepped,
    Vertex,
    final_region,
    have_crossed,
    project,
    step,
)
from homer_hep.histories.strings.rows import (
    BREAKS,
    CHAINS,
    Ids,
    Rows,
    add_break,
    add_final,
    forget_since,
    mark,
    mark_unseen,
)
from homer_hep.histories.strings.rules import (
    Rules,
    colour_of,
    draw_kick,
    draw_mass,
    draw_outcome,
    draw_z,
    first_flavour,
    hadron_id,
    last_row,
    parton_id,
    stop_chance,
)
from homer_hep.histories.strings.vectors import Vector, dot, kernel, mass_of, plus, uniform
from homer_hep.numerics.arrays import Array
from homer_hep.weights.factors import AFTER_DIQUARK, AFTER_QUARK, FIRST

# After so many rejected chains PYTHIA joins nearby partons, and breaks another string than the record's.
MOST_REJECTED = 10
# In GeV: the breaks of a rejected chain are `early` until what is left of the string is lighter.
_DECIDING_MASS = 7.0


class End(NamedTuple):
    vertex: Vertex
    flavour: int
    colour: int
    stage: int


class Trial(NamedTuple):
    """What is drawn for a break before z."""

    new: int
    kx: float
    ky: float
    mass: float
    ids: Ids


@kernel
def first_end(rules: Rules, pdg_id: int, vertex: Vertex) -> End:
    return End(vertex, first_flavour(rules, pdg_id), colour_of(pdg_id), FIRST)


@kernel
def stage_after(rules: Rules, old: int) -> int:
    return AFTER_QUARK if rules.ids[old] < 10 else AFTER_DIQUARK


@kernel
def moved_end(rules: Rules, end: End, vertex: Vertex, new: int) -> End:
    return End(vertex, new, end.colour, stage_after(rules, end.flavour))


@kernel
def break_ids(rules: Rules, old: int, new: int, hadron: int, colour: int, stage: int) -> Ids:
    return parton_id(rules.ids[old], colour), parton_id(rules.ids[new], -colour), hadron, stage


@kernel
def draw_trial(rules: Rules, end: End, random: Array) -> Trial:
    at = draw_outcome(rules, end.flavour, random)
    new, hadron = rules.outcomes[at].new, hadron_id(rules.outcomes[at].hadron, end.colour)
    kx, ky = draw_kick(rules, rules.ids[new], random)
    return Trial(
        new, kx, ky, draw_mass(rules, at, random), break_ids(rules, end.flavour, new, hadron, end.colour, end.stage)
    )


@kernel
def take_step(rules: Rules, sheet: Sheet, side: int, end: End, trial: Trial, rows: Rows, random: Array) -> Stepped:
    """Draw z, and write the break as a rejected one."""
    old = end.vertex
    mt2 = trial.mass**2 + (old.px + trial.kx) ** 2 + (old.py + trial.ky) ** 2
    z = draw_z(rules, rules.ids[end.flavour], rules.ids[trial.new], mt2, random)
    add_break(rows, side, old, (trial.kx, trial.ky, trial.mass, z), trial.ids, False)
    return step(sheet, old, trial.kx, trial.ky, trial.mass, z, (sheet.pieces - 1, sheet.pieces - 1))


@kernel
def _join(
    rules: Rules,
    sheets: tuple[Sheet, Sheet],
    ends: tuple[End, End],
    side: int,
    trial: Trial,
    left: Vector,
    random: Array,
) -> tuple[int, bool]:
    """The last hadron, or 0 if it does not come to one; and whether the final two fit."""
    if left[3] < 0 or dot(left, left) < 0 or have_crossed(sheets[0].pieces, ends[0].vertex, ends[1].vertex):
        return 0, False
    row, colour = last_row(rules, rules.ids[trial.new], rules.ids[ends[1 - side].flavour], ends[side].colour)
    at = draw_outcome(rules, row, random) if row >= 0 else -1
    if at < 0:
        return 0, False
    last, mass = hadron_id(rules.outcomes[at].hadron, colour), draw_mass(rules, at, random)
    region, x, y = final_region(sheets, ends[0].vertex, ends[1].vertex)
    if region.w2 < EMPTY_W2:
        return last, False
    _, _, px, py = project(region, left)
    x, y = (trial.kx + x, trial.ky + y) if side == 0 else (trial.kx - x, trial.ky - y)
    needed = math.sqrt(trial.mass**2 + (px / 2 + x) ** 2 + (py / 2 + y) ** 2)
    needed += math.sqrt(mass**2 + (px / 2 - x) ** 2 + (py / 2 - y) ** 2)
    return last, needed**2 < dot(left, left) + px * px + py * py


@kernel
def try_chain(
    rules: Rules, sheets: tuple[Sheet, Sheet], ends: tuple[End, End], left: Vector, rows: Rows, random: Array
) -> bool:
    """Write one chain if it is rejected, and say whether it was. `left` is the string's momentum."""
    marked, early, unseen = mark(rows), True, (False, False)
    while True:
        side = int(2 * uniform(random))
        end, other = ends[side], ends[1 - side]
        trial, other_id = draw_trial(rules, end, random), rules.ids[other.flavour]
        stop = stop_chance(rules, left, rules.ids[end.flavour], rules.ids[trial.new], other_id)
        if left[3] < 0 or uniform(random) < stop:
            last, fits = _join(rules, sheets, ends, side, trial, left, random)
            if fits:
                forget_since(rows, marked)
                return False
            rest = parton_id(other_id, other.colour), last
            add_final(rows, side, (trial.kx, trial.ky, math.nan), trial.ids, rest, (math.nan, math.nan))
            break
        made = take_step(rules, sheets[side], side, end, trial, rows, random)
        unseen = mark_unseen(rows, unseen, side, made.hadron)
        early = early and mass_of(left) > _DECIDING_MASS
        rows.breaks[rows.counts[BREAKS] - 1].early = early
        if made.hadron[3] < 0:
            break
        end, left = moved_end(rules, end, made.vertex, trial.new), plus(left, -1.0, made.hadron)
        ends = (end, other) if side == 0 else (other, end)
    rows.counts[CHAINS] += 1
    return True
