"""One history of three strings that meet in a junction.

PYTHIA breaks the two softer legs from their ends inwards, in the junction's rest frame, until their energy is spent.
What is left of them is a diquark, at the end of an ordinary string along the third leg. The record lists the hadrons
in that order, and does not say where one part ends.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from homer_hep.histories.strings.chains import End, draw_trial, first_end, moved_end, stage_after, take_step
from homer_hep.histories.strings.junctionframe import PULLING, Frame, Legs, in_lab, junction_frame, seen_from
from homer_hep.histories.strings.oldjunctions import old_junction_frame, pull_of
from homer_hep.histories.strings.regions import span, string_end
from homer_hep.histories.strings.rows import BREAKS, CHAINS, Rows, aim_break, forget_since, mark, mark_unseen
from homer_hep.histories.strings.rules import Rules
from homer_hep.histories.strings.solving import WORK, Meeting, Work, add_logs, lay_out, solve, write_chains, write_step
from homer_hep.histories.strings.undoing import (
    Hadrons,
    follow_flavours,
    follow_vertices,
    id_at,
    keep_path,
    part,
    start_flavours,
    vertex_at,
)
from homer_hep.histories.strings.vectors import (
    MOST_HADRONS,
    MOST_PARTONS,
    ZERO,
    Vector,
    dot,
    flipped,
    get,
    kernel,
    mass_of,
    merged,
    plus,
    put,
    scaled,
    size3,
    total,
    uniform,
)
from homer_hep.numerics.arrays import Array

# PYTHIA's: the tries at each level before it takes what comes, and the least mass of the diquark in GeV.
_TRIES, _LEAST_DIQUARK = 21, -2.0
_STOP_DRAWS, _MOST_STOP_DRAWS = 12, 300


# Room for the two softer `legs`, for the partons of one string, and for the hadrons in the junction's frame.
JUNCTION_WORK = np.dtype(
    [("legs", WORK), ("pulling", PULLING), ("partons", "f8", (MOST_PARTONS, 4)), ("momenta", "f8", (MOST_HADRONS, 4))]
)
JunctionWork = Any


class _Junction(NamedTuple):
    """The legs from the softest to the hardest: their numbers, their ends, and their momenta in its `frame`."""

    frame: Frame
    order: tuple[int, int, int]
    ends: tuple[End, End, End]
    momenta: tuple[Vector, Vector, Vector]


@kernel
def _prepare(rules: Rules, room: JunctionWork, legs: Legs, ids: Array) -> _Junction:
    is_old, scale, a, b, c = rules.version < 311, rules.junction_time, 0.0, 0.0, 0.0
    frame = old_junction_frame(legs, scale) if is_old else junction_frame(legs, room.pulling, scale)
    for leg in range(3):
        p = seen_from(frame, total(legs.momenta[legs.bounds[leg] : legs.bounds[leg + 1]]))
        put(room.pulling.now, leg, p)
        a, b, c = b, c, p[3] if is_old else size3(p)
    soft, hard = (0, 1) if a < b else (1, 0)
    soft, hard = (2, hard) if c < min(a, b) else (soft, 2) if c > max(a, b) else (soft, hard)
    order, end = (soft, 3 - soft - hard, hard), first_end(rules, ids[-1], string_end())
    ends, momenta = (end, end, end), (ZERO, ZERO, ZERO)
    for side, leg in enumerate(order):
        start, stop = legs.bounds[leg], legs.bounds[leg + 1]
        end = first_end(rules, ids[stop - 1], string_end())
        ends, momenta = (ends[1], ends[2], end), (momenta[1], momenta[2], get(room.pulling.now, leg))
        if side < 2:
            for at in range(stop - start):
                put(room.partons, at, scaled(0.5 if at else 1.0, seen_from(frame, get(legs.momenta, stop - 1 - at))))
            put(room.partons, stop - start, flipped(pull_of(legs, leg, frame, scale) if is_old else momenta[2]))
            span(room.legs.sides[side].sheet, room.partons[: stop - start + 1], side < 0)
    return _Junction(frame, order, ends, momenta)


@kernel
def _follow_leg(rules: Rules, legs: Work, junction: _Junction, side: int, hadrons: Hadrons) -> int:
    """How many of the first hadrons, which are in the junction's frame, this leg can have made."""
    known, end = legs.sides[side], junction.ends[side]
    most, left = 0, junction.momenta[side][3] + rules.leg_excess
    # The frame may be a little off, and a diquark must make its baryon at any cost.
    while most < len(hadrons.ids) - 2 and (
        most == 0 or hadrons.momenta[most, 3] < left + 0.02 * junction.momenta[side][3]
    ):
        most, left = most + 1, left - hadrons.momenta[most, 3]
    start_flavours(known.flavours, end.flavour)
    most = follow_flavours(rules, known.flavours, end.colour, hadrons.ids, side < 0, most, legs.random)
    return follow_vertices(rules, known, end.vertex, hadrons, side < 0, most, legs.random)


@kernel
def _is_spent(rules: Rules, junction: _Junction, side: int, own: Vector, earlier: Vector) -> bool:
    """Whether hadrons with the momentum `own` are too much for a leg, after those of the `earlier` one."""
    left = plus(plus(plus(junction.momenta[0], 1.0, junction.momenta[1]), -1.0, own), -1.0, earlier)
    return own[3] > junction.momenta[side][3] + rules.leg_excess or mass_of(left) < rules.legs_mass


@kernel
def _draw_slot(states: Array, count: int, random: Array) -> int:
    chance, slot = uniform(random), 0
    while slot < count - 1 and chance > states[slot].weight:
        chance, slot = chance - states[slot].weight, slot + 1
    return slot


@kernel
def _draw_leg(rules: Rules, legs: Work, junction: _Junction, side: int, count: int) -> End:
    """Draw the history of a leg with so many hadrons into `legs.paths`, and return where it ends."""
    known, paths = legs.sides[side], legs.paths[side]
    slot = _draw_slot(known.vertices.states[count], known.vertices.counts[count], legs.random)
    keep_path(known.vertices, count, slot, paths[0])
    keep_path(known.flavours, count, count * 0, paths[1])
    end, states = junction.ends[side], known.flavours.states
    stage = stage_after(rules, states[count - 1, paths[1, count - 1]].flavour) if count else end.stage
    return End(vertex_at(known.vertices, count, slot), states[count, 0].flavour, end.colour, stage)


@kernel
def _overshoots(
    rules: Rules, legs: Work, junction: _Junction, side: int, end: End, made: tuple[Vector, Vector], rows: Rows
) -> bool:
    """Write one more break of a leg, and say whether it ends it. PYTHIA drops the hadron of such a break."""
    trial = draw_trial(rules, end, legs.random)
    hadron = take_step(rules, legs.sides[side].sheet, side * 0, end, trial, rows, legs.random).hadron
    return hadron[3] > 0 and _is_spent(rules, junction, side, plus(made[side], 1.0, hadron), scaled(side, made[0]))


@kernel
def _leftover_chance(rules: Rules, junction: _Junction, made: tuple[Vector, Vector]) -> float:
    """That PYTHIA is content with the energy that the two legs have left."""
    one, other = junction.momenta[0][3] - made[0][3], junction.momenta[1][3] - made[1][3]
    if min(one, other) >= rules.both_left:
        return 0.0
    return min(max(1 - (max(one, other) - rules.both_left) / max(rules.most_left, 1e-9), 0.0), 1.0)


@kernel
def _log_likelihood_of_legs(
    rules: Rules, legs: Work, junction: _Junction, counts: tuple[int, int], made: tuple[Vector, Vector], rows: Rows
) -> float:
    found, marked = math.log(max(_leftover_chance(rules, junction, made), 0.01)), mark(rows)
    for side in range(2):
        end, stops = _draw_leg(rules, legs, junction, side, counts[side]), 0.05
        for _ in range(_STOP_DRAWS):
            stops += _overshoots(rules, legs, junction, side, end, made, rows)
            forget_since(rows, marked)
        known = legs.sides[side]
        found += known.vertices.scales[counts[side]] + known.flavours.scales[counts[side]] + math.log(stops)
    return found


@kernel
def _third_string(
    rules: Rules, work: Work, room: JunctionWork, legs: Legs, junction: _Junction, pair: int, hadrons: Hadrons
) -> tuple[Meeting, tuple[End, End]]:
    """`pair` is the diquark's id, and `hadrons` are those of this string alone."""
    start, stop = legs.bounds[junction.order[2]], legs.bounds[junction.order[2] + 1]
    left = plus(total(hadrons.momenta), -1.0, total(legs.momenta[start:stop]))
    least = rules.diquark_masses[pair] + rules.join_mass
    while stop - start > 1 and not mass_of(plus(left, 0.5, get(legs.momenta, start))) > least:
        left, start = plus(left, 1.0, get(legs.momenta, start)), start + 1
    for at in range(stop - start):
        put(room.partons, at, scaled(0.5 if at else 1.0, get(legs.momenta, stop - 1 - at)))
    put(room.partons, stop - start, left)
    ends = junction.ends[2], first_end(rules, pair * junction.ends[2].colour, string_end())
    flavoured = lay_out(rules, work, room.partons[: stop - start + 1], ends, hadrons.ids)
    return solve(rules, work, flavoured, ends, hadrons), ends


@kernel
def _fresh_leg(
    rules: Rules, legs: Work, junction: _Junction, side: int, earlier: Vector, rows: Rows
) -> tuple[Vector, int]:
    """Write chains of a leg until one ends on a quark. Returns its hadrons' momentum, and its first row."""
    made, first = ZERO, 0
    for _ in range(_TRIES):
        end, made, first, unseen = junction.ends[side], ZERO, rows.counts[BREAKS], (False, False)
        while True:
            trial = draw_trial(rules, end, legs.random)
            stepped = take_step(rules, legs.sides[side].sheet, side * 0, end, trial, rows, legs.random)
            unseen = mark_unseen(rows, unseen, side, in_lab(junction.frame, stepped.hadron))
            if stepped.hadron[3] < 0 or _is_spent(rules, junction, side, plus(made, 1.0, stepped.hadron), earlier):
                break
            end, made = moved_end(rules, end, stepped.vertex, trial.new), plus(made, 1.0, stepped.hadron)
        rows.counts[CHAINS] += 1
        if stepped.hadron[3] >= 0 and rules.ids[end.flavour] < 10:
            break
    return made, first


@kernel
def _write_rejected_legs(rules: Rules, legs: Work, junction: _Junction, rows: Rows) -> None:
    """Break the two legs afresh until PYTHIA would go on, and keep all chains but the two that it would go on with."""
    energy = (in_lab(junction.frame, junction.momenta[2]) if rules.version < 318 else junction.momenta[2])[3]
    first = second = end = 0
    for _ in range(_TRIES + 1):
        left = ZERO
        for _ in range(_TRIES + 1):
            one, first = _fresh_leg(rules, legs, junction, np.int64(0), ZERO, rows)
            end = rows.counts[BREAKS]
            other, second = _fresh_leg(rules, legs, junction, np.int64(1), one, rows)
            left = plus(plus(junction.momenta[0], -1.0, one), 1.0, plus(junction.momenta[1], -1.0, other))
            if uniform(legs.random) < _leftover_chance(rules, junction, (one, other)):
                break
        string = plus(left, 1.0, junction.momenta[2])
        if mass_of(left) > _LEAST_DIQUARK and dot(string, string) > rules.least_left * energy:
            break
    for at in range(second - end):
        rows.breaks[first + at] = rows.breaks[end + at]
        rows.breaks[first + at].chain -= 1
    rows.counts[BREAKS], rows.counts[CHAINS] = first + second - end, rows.counts[CHAINS] - 2


@kernel
def _write_legs(
    rules: Rules,
    legs: Work,
    junction: _Junction,
    counts: tuple[int, int],
    hadrons: Hadrons,
    made: tuple[Vector, Vector],
    rows: Rows,
) -> None:
    for side in range(2):
        end, unseen = _draw_leg(rules, legs, junction, side, counts[side]), (False, False)
        for rank in range(counts[side]):
            at = side * counts[0] + rank
            write_step(rules, legs, side, rank, end.colour, int(hadrons.ids[at]), hadrons.masses[at], rows)
            rows.breaks[rows.counts[BREAKS] - 1].fromPos = True
            aim_break(rows, get(hadrons.momenta, at))
            unseen = mark_unseen(rows, unseen, side, get(hadrons.momenta, at))
        marked = mark(rows)
        for _ in range(_MOST_STOP_DRAWS):
            if _overshoots(rules, legs, junction, side, end, made, rows):
                rows.breaks[rows.counts[BREAKS] - 1].accepted = True
                mark_unseen(rows, unseen, side, ZERO)
                break
            forget_since(rows, marked)
        rows.counts[CHAINS] += 1


@merged
def recover_junction(
    rules: Rules, work: Work, room: JunctionWork, legs: Legs, ids: Array, hadrons: Hadrons, rows: Rows
) -> float:
    """Write a history, and return the likelihood's logarithm; or −∞. `ids` are those of the partons."""
    junction, count, soft = _prepare(rules, room, legs, ids), len(hadrons.ids), room.legs
    for at in range(count):
        put(room.momenta, at, seen_from(junction.frame, get(hadrons.momenta, at)))
    moving = Hadrons(hadrons.ids, room.momenta[:count], hadrons.masses)
    soft.random[0] = ~work.random[0]
    none = count * 0  # Numba would compile a kernel once more for a literal.
    summed, chosen, seeds = -math.inf, (none, none, none), (work.random[0], work.random[0])
    # A leg seldom reaches further than it went, so the search starts there and ends soon after a success.
    for one in range(_follow_leg(rules, soft, junction, none, moving), -1, -1):
        if id_at(rules, soft.sides[0].flavours, one) > 10 or (summed > -math.inf and one < chosen[0] - 1):
            continue
        seed = soft.random[0]
        for other in range(_follow_leg(rules, soft, junction, np.int64(1), part(moving, one, count)), -1, -1):
            quarks = id_at(rules, soft.sides[0].flavours, one), id_at(rules, soft.sides[1].flavours, other)
            if quarks[1] > 10 or (summed > -math.inf and one + other < chosen[0] + chosen[1] - 2):
                continue
            made = total(moving.momenta[:one]), total(moving.momenta[one : one + other])
            vector = 1.0 if quarks[0] == quarks[1] else rules.joined[max(quarks) - 2]
            for spin, chance in ((1, 1 - vector), (3, vector)):
                if chance <= 0:
                    continue
                pair, before = 1000 * max(quarks) + 100 * min(quarks) + spin, work.random[0]
                third = part(hadrons, one + other, count)
                found = _third_string(rules, work, room, legs, junction, pair, third)[0].log_likelihood
                if found > -math.inf:
                    found += math.log(chance) + _log_likelihood_of_legs(rules, soft, junction, (one, other), made, rows)
                    summed = add_logs(summed, found)
                    if uniform(work.random) < math.exp(found - summed):
                        chosen, seeds = (one, other, pair), (seed, before)
    if summed == -math.inf:
        return summed
    one, other, pair = chosen
    for _ in range(rows.draws):
        _write_rejected_legs(rules, soft, junction, rows)
    # With the same random numbers, the passes that were chosen come out the same again.
    later, soft.random[0], work.random[0] = soft.random[0], seeds[0], seeds[1]
    _follow_leg(rules, soft, junction, np.int64(1), part(moving, one, count))
    meeting, ends = _third_string(rules, work, room, legs, junction, pair, part(hadrons, one + other, count))
    soft.random[0], work.random[0] = later, ~later
    made = total(moving.momenta[:one]), total(moving.momenta[one : one + other])
    _write_legs(rules, soft, junction, (one, other), hadrons, made, rows)
    write_chains(rules, work, meeting, ends, part(hadrons, one + other, count), rows)
    return summed
