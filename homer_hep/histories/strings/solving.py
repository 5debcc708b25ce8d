"""One history of a string with two ends, drawn from all that could have made its hadrons."""

import math
from typing import Any, NamedTuple

import numpy as np

from homer_hep.histories.strings.chains import MOST_REJECTED, End, break_ids, stage_after, try_chain
from homer_hep.histories.strings.regions import EMPTY_W2, Vertex, final_region, have_crossed, project, span
from homer_hep.histories.strings.rows import CHAINS, Ids, Rows, add_break, add_final, aim_break, direction, mark_unseen
from homer_hep.histories.strings.rules import (
    BUCKETS,
    Rules,
    hadron_id,
    kick_density,
    kick_width,
    last_row,
    parton_id,
    stop_chance,
)
from homer_hep.histories.strings.undoing import (
    SIDE,
    Hadrons,
    follow_flavours,
    follow_vertices,
    id_at,
    keep_path,
    start_flavours,
    vertex_at,
)
from homer_hep.histories.strings.vectors import MOST_HADRONS, ZERO, get, inlined, kernel, plus, put, total, uniform
from homer_hep.numerics.arrays import Array
from homer_hep.weights.factors import FIRST

# A chain may seem to have stopped too early or too late: PYTHIA's versions differ a little in the rule.
_LEAST_CHANCE = 1e-4


# Room for one string. `sums` has the hadrons' running sum, and `paths` the slots of the history that is drawn.
# `reached[k, l]` is the chance of k steps from the first end and l from the second, in any order, with no stop.
WORK = np.dtype(
    [
        ("sides", SIDE, 2),
        ("sums", "f8", (MOST_HADRONS + 1, 4)),
        ("reached", "f8", (MOST_HADRONS, MOST_HADRONS)),
        ("paths", "i8", (2, 2, MOST_HADRONS + 1)),
        ("order", "i8", MOST_HADRONS),
        ("random", "u8", 1),
    ]
)
Work = Any


class Meeting(NamedTuple):
    """Where the ends met: after these `steps`, at these slots of their passes. `side` drew the last kick.

    `log_likelihood` is that of the string, summed over all its histories. If the ends did not meet, it is −∞, and
    `steps` are as far as they came.
    """

    log_likelihood: float
    steps: tuple[int, int]
    side: int
    vertices: tuple[int, int]
    flavours: tuple[int, int]
    drawn: tuple[float, float, float]


@inlined
def _stop_chance(rules: Rules, work: Work, count: int, steps: tuple[int, int], side: int) -> float:
    own, other = work.sides[side].flavours, work.sides[1 - side].flavours
    left = plus(get(work.sums, count - steps[1]), -1.0, get(work.sums, steps[0]))
    old, new = id_at(rules, own, steps[side]), id_at(rules, own, steps[side] + 1)
    return stop_chance(rules, left, old, new, id_at(rules, other, steps[1 - side]))


@inlined
def _inflow(rules: Rules, work: Work, count: int, steps: tuple[int, int], side: int) -> float:
    """The part of `reached` whose last step was from this side."""
    if steps[side] == 0:
        return 0.0
    before = (steps[0] - 1, steps[1]) if side == 0 else (steps[0], steps[1] - 1)
    return 0.5 * work.reached[before] * max(1 - _stop_chance(rules, work, count, before, side), _LEAST_CHANCE)


@kernel
def _last_hadron(
    rules: Rules, work: Work, steps: tuple[int, int], side: int, colour: int, hadron: int
) -> tuple[float, tuple[int, int]]:
    """The weight of the flavours if `side` made the last but one hadron, and a draw of the two ends' slots."""
    own, other, rank = work.sides[side].flavours, work.sides[1 - side].flavours, steps[side] + 1
    summed, slots = 0.0, (0, 0)
    for one in range(own.counts[rank]):
        for two in range(other.counts[steps[1 - side]]):
            first, second = own.states[rank, one], other.states[steps[1 - side], two]
            row, sign = last_row(rules, rules.ids[first.flavour], rules.ids[second.flavour], colour)
            wanted = hadron_id(hadron, sign)
            at = rules.buckets[row, wanted % BUCKETS] if row >= 0 else -1
            while at >= 0:
                outcome, at = rules.outcomes[at], rules.outcomes[at].next
                if outcome.hadron == wanted:
                    weight = first.weight * second.weight * outcome.chance
                    summed += weight
                    if uniform(work.random) * summed < weight:
                        slots = (one, two) if side == 0 else (two, one)
    return summed, slots


@kernel
def _final_two(work: Work, hadrons: Hadrons, at: int, one: Vertex, other: Vertex) -> tuple[float, float, float]:
    """The kick that the first end would have drawn, and λ, which is negative if the two hadrons swapped places."""
    sheets = work.sides[0].sheet, work.sides[1].sheet
    if have_crossed(sheets[0].pieces, one, other):
        return 0.0, 0.0, 0.0
    region, x, y = final_region(sheets, one, other)
    if region.w2 < EMPTY_W2:
        return 0.0, 0.0, 0.0
    first, second = project(region, get(hadrons.momenta, at)), project(region, get(hadrons.momenta, at + 1))
    order = region.w2 * (first[0] * second[1] - first[1] * second[0])
    return 0.5 * (first[2] - second[2]) - x, 0.5 * (first[3] - second[3]) - y, order


@kernel
def _meet(rules: Rules, work: Work, hadrons: Hadrons, colour: int, steps: tuple[int, int], side: int) -> Meeting:
    """With the likelihood of this place alone."""
    one, two, own = work.sides[0].vertices, work.sides[1].vertices, work.sides[side].flavours
    last = int(hadrons.ids[steps[0] + 1 - side])
    weight, flavours = _last_hadron(rules, work, steps, side, colour * (1 - 2 * side), last)
    weight *= work.reached[steps] * max(_stop_chance(rules, work, len(hadrons.ids), steps, side), _LEAST_CHANCE)
    width = kick_width(rules, id_at(rules, own, steps[side] + 1))
    summed, slots, drawn = 0.0, (0, 0), (0.0, 0.0, 0.0)
    for first in range(one.counts[steps[0]] if weight > 0 else 0):
        for second in range(two.counts[steps[1]]):
            ends = vertex_at(one, steps[0], first), vertex_at(two, steps[1], second)
            kx, ky, order = _final_two(work, hadrons, steps[0], ends[0], ends[1])
            chance = one.states[steps[0], first].weight * two.states[steps[1], second].weight
            chance *= kick_density(rules, width, kx * kx + ky * ky)
            chance *= abs(order) / (1 + math.exp(min(-rules.b * order, 50.0)))
            summed += chance
            if uniform(work.random) * summed < chance:
                slots, drawn = (first, second), (kx, ky, order) if side == 0 else (-kx, -ky, order)
    scale = one.scales[steps[0]] + two.scales[steps[1]]
    scale += own.scales[steps[side] + 1] + work.sides[1 - side].flavours.scales[steps[1 - side]]
    return Meeting(scale + math.log(weight * summed), steps, side, slots, flavours, drawn)


@kernel
def add_logs(one: float, other: float) -> float:
    return one if other == -math.inf else max(one, other) + math.log1p(math.exp(-abs(one - other)))


@kernel
def lay_out(rules: Rules, work: Work, partons: Array, ends: tuple[End, End], ids: Array) -> tuple[int, int]:
    """What does not depend on the ends' vertices. Returns how many hadrons each end's flavours allow.

    `partons` are as `span` takes them. The hadrons run from the first end to the second.
    """
    flavoured = (0, 0)
    for side in range(2):
        flavours, end = work.sides[side].flavours, ends[side]
        span(work.sides[side].sheet, partons, side == 1)
        start_flavours(flavours, end.flavour)
        flavoured = (
            flavoured[1],
            follow_flavours(rules, flavours, end.colour, ids, side == 1, len(ids) - 1, work.random),
        )
    return flavoured


@kernel
def solve(rules: Rules, work: Work, flavoured: tuple[int, int], ends: tuple[End, End], hadrons: Hadrons) -> Meeting:
    """The string that was laid out last."""
    count, random, sides, colour = len(hadrons.ids), work.random, work.sides, ends[0].colour
    best, reach = Meeting(-math.inf, (0, 0), 0, (0, 0), (0, 0), (0.0, 0.0, 0.0)), (0, 0)
    for side in range(2 if flavoured[0] + flavoured[1] >= count - 1 else 0):
        most = min(flavoured[side], count - 2)
        reach = (reach[1], follow_vertices(rules, sides[side], ends[side].vertex, hadrons, side == 1, most, random))
    first, second = reach
    if first + second < count - 2:
        return Meeting(-math.inf, reach, 0, (0, 0), (0, 0), best.drawn)
    put(work.sums, 0, ZERO)
    for at in range(count):
        put(work.sums, at + 1, plus(get(work.sums, at), 1.0, get(hadrons.momenta, at)))
    summed = -math.inf
    for one in range(first + 1):
        for other in range(min(second, count - 2 - one) + 1):
            steps, reached = (one, other), 1.0 * (one + other == 0)
            for side in range(2):
                reached += _inflow(rules, work, count, steps, side)
            work.reached[steps] = reached
            for side in range(2 if one + other == count - 2 else 0):
                if steps[side] < flavoured[side]:
                    here = _meet(rules, work, hadrons, colour, steps, side)
                    summed = add_logs(summed, here.log_likelihood)
                    if uniform(random) < math.exp(here.log_likelihood - summed):
                        best = here
    return Meeting(summed, best.steps, best.side, best.vertices, best.flavours, best.drawn)


@kernel
def _ids_at(rules: Rules, work: Work, side: int, rank: int, hadron: int, colour: int) -> Ids:
    states, path = work.sides[side].flavours.states, work.paths[side, 1]
    stage = stage_after(rules, states[rank - 1, path[rank - 1]].flavour) if rank else FIRST
    return break_ids(
        rules, states[rank, path[rank]].flavour, states[rank + 1, path[rank + 1]].flavour, hadron, colour, stage
    )


@kernel
def write_step(
    rules: Rules, work: Work, side: int, rank: int, colour: int, hadron: int, mass: float, rows: Rows
) -> None:
    """The break that made a side's hadron of this rank, counted from 0, in the history of `work.paths`."""
    vertices, path = work.sides[side].vertices, work.paths[side]
    state = vertices.states[rank + 1, path[0, rank + 1]]
    ids, drawn = _ids_at(rules, work, side, rank, hadron, colour), (state.kx, state.ky, mass, state.z)
    add_break(rows, side, vertex_at(vertices, rank, path[0, rank]), drawn, ids, True)


@kernel
def write_chains(
    rules: Rules, work: Work, meeting: Meeting, ends: tuple[End, End], hadrons: Hadrons, rows: Rows
) -> None:
    """Write new rejected chains for the string that was solved last, and then the accepted one."""
    sheets = work.sides[0].sheet, work.sides[1].sheet
    for _ in range(rows.draws):
        for _ in range(MOST_REJECTED):
            if not try_chain(rules, sheets, ends, total(hadrons.momenta), rows, work.random):
                break
    count, steps, colour = len(hadrons.ids), meeting.steps, ends[0].colour
    for side in range(2):
        known, paths = work.sides[side], work.paths[side]
        keep_path(known.vertices, steps[side], meeting.vertices[side], paths[0])
        keep_path(known.flavours, steps[side] + (side == meeting.side), meeting.flavours[side], paths[1])
    for turn in range(count - 3, -1, -1):
        side = 1 * (uniform(work.random) * work.reached[steps] < _inflow(rules, work, count, steps, np.int64(1)))
        side = side if steps[side] else 1 - side
        work.order[turn], steps = side, (steps[0] - 1 + side, steps[1] - side)
    unseen = False, False
    for side in work.order[: count - 2]:
        at = count - 1 - steps[1] if side else steps[0]
        write_step(
            rules, work, side, steps[side], colour * (1 - 2 * side), int(hadrons.ids[at]), hadrons.masses[at], rows
        )
        aim_break(rows, get(hadrons.momenta, at))
        unseen = mark_unseen(rows, unseen, side, get(hadrons.momenta, at))
        steps = (steps[0] + 1 - side, steps[1] + side)
    side, rank, sign = meeting.side, steps[meeting.side], colour * (1 - 2 * meeting.side)
    other = work.sides[1 - side].flavours.states[steps[1 - side], meeting.flavours[1 - side]].flavour
    made, last = int(hadrons.ids[steps[0] + side]), int(hadrons.ids[steps[0] + 1 - side])
    ids, aim = _ids_at(rules, work, side, rank, made, sign), direction(get(hadrons.momenta, steps[0] + side))
    add_final(rows, side, meeting.drawn, ids, (parton_id(rules.ids[other], -sign), last), aim)
    rows.counts[CHAINS] += 1
