"""Undoing the steps from one end of a string: every way in which they could have made its hadrons.

Two passes go through the hadrons, one for the vertices and one for the flavours. After each hadron a pass holds its
possible states, with their likelihoods. Of the ways into a state it keeps one, drawn by likelihood, so that following
the parents back from any state draws a history that leads to it.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from homer_hep.histories.strings.regions import (
    EMPTY_W2,
    SAME_PT2,
    SHEET,
    Region,
    Vertex,
    gamma_terms,
    region_of,
    step,
    transverse,
    w2_of,
)
from homer_hep.histories.strings.rules import BUCKETS, Rules, hadron_id, kick_density, kick_width, z_density
from homer_hep.histories.strings.vectors import MOST_HADRONS, Vector, dot, get, inlined, kernel, plus, uniform
from homer_hep.numerics.arrays import Array

_MOST_STATES = 16
# A step is not believed if its density in logit z is lower, or if its kick is further out, in widths of the wide part.
_LEAST_DENSITY, _MOST_WIDTHS = 1e-6, 4.5
# How far, in GeV², the pieces of string that a hadron has swallowed may exceed its mass.
_REACH = 8.0

# In place of the region that a kick was turned into.
_ZEROED = -2

_VERTEX = [("i", "i8"), ("j", "i8"), *((name, "f8") for name in ("ahead", "behind", "px", "py", "gamma"))]
_STATE = np.dtype([("weight", "f8"), ("parent", "i8"), *_VERTEX, ("kx", "f8"), ("ky", "f8"), ("z", "f8")])
_FLAVOUR = np.dtype([("weight", "f8"), ("parent", "i8"), ("flavour", "i8")])


def _pass_of(state: Any) -> Any:
    ranks = MOST_HADRONS + 1
    return np.dtype([("states", state, (ranks, _MOST_STATES)), ("counts", "i8", ranks), ("scales", "f8", ranks)])


# In a pass, `states[k, : counts[k]]` are those after k hadrons. Their likelihoods are exp(`scales[k]`) × their weights.
# A way is dropped if its share of the likelihood is `negligible`. A kick below `no_kick` counts as zero.
_TOLERANCES = [("negligible", "f8"), ("no_kick", "f8")]
SIDE = np.dtype([("sheet", SHEET), ("vertices", _pass_of(_STATE)), ("flavours", _pass_of(_FLAVOUR)), *_TOLERANCES])
Side = Any
Pass = Any


class Hadrons(NamedTuple):
    ids: Array
    momenta: Array
    masses: Array


@kernel
def part(hadrons: Hadrons, start: int, stop: int) -> Hadrons:
    return Hadrons(hadrons.ids[start:stop], hadrons.momenta[start:stop], hadrons.masses[start:stop])


@kernel
def vertex_at(vertices: Pass, rank: int, slot: int) -> Vertex:
    state = vertices.states[rank, slot]
    return Vertex(state.i, state.j, state.ahead, state.behind, state.px, state.py, state.gamma)


@kernel
def id_at(rules: Rules, flavours: Pass, rank: int) -> int:
    """The unsigned id after so many hadrons. They fix all of it but a diquark's spin."""
    return rules.ids[flavours.states[rank, 0].flavour]


@kernel
def _admit(one: Pass, rank: int, slot: int, weight: float, parent: int, random: Array) -> bool:
    """Add a way into a state, which may be the next free one. Returns whether this way is the one to keep."""
    if slot == _MOST_STATES:
        return False
    state = one.states[rank, slot]
    if slot == one.counts[rank]:
        one.counts[rank], state.weight = slot + 1, 0.0
    state.weight += weight
    if state.weight > weight and uniform(random) * state.weight > weight:
        return False
    state.parent = parent
    return True


@kernel
def _rescale(one: Pass, rank: int) -> bool:
    """Returns whether any state is left."""
    summed = 0.0
    for slot in range(one.counts[rank]):
        summed += one.states[rank, slot].weight
    for slot in range(one.counts[rank]):
        one.states[rank, slot].weight /= summed
    one.scales[rank] = one.scales[rank - 1] + math.log(summed)
    return summed > 0


@kernel
def start_flavours(flavours: Pass, first: int) -> None:
    flavours.counts[0], flavours.scales[0] = 1, 0.0
    flavours.states[0, 0].flavour, flavours.states[0, 0].weight = first, 1.0


@kernel
def follow_flavours(
    rules: Rules, flavours: Pass, colour: int, ids: Array, reverse: bool, most: int, random: Array
) -> int:
    """Go through at most `most` hadrons, and return how many of them this end can have made."""
    for rank in range(most):
        hadron = hadron_id(int(ids[len(ids) - 1 - rank if reverse else rank]), colour)
        flavours.counts[rank + 1] = 0
        for parent in range(flavours.counts[rank]):
            old = flavours.states[rank, parent]
            at = rules.buckets[old.flavour, hadron % BUCKETS]
            while at >= 0:
                outcome, slot, at = rules.outcomes[at], 0, rules.outcomes[at].next
                if outcome.hadron != hadron:
                    continue
                while slot < flavours.counts[rank + 1] and flavours.states[rank + 1, slot].flavour != outcome.new:
                    slot += 1
                if _admit(flavours, rank + 1, slot, old.weight * outcome.chance, parent, random):
                    flavours.states[rank + 1, slot].flavour = outcome.new
        if not _rescale(flavours, rank + 1):
            return rank
    return most


@kernel
def _store(vertices: Pass, rank: int, slot: int, vertex: Vertex, drawn: tuple[float, float, float]) -> None:
    state = vertices.states[rank, slot]
    state.i, state.j, state.ahead, state.behind, state.px, state.py, state.gamma = vertex
    state.kx, state.ky, state.z = drawn


@kernel
def _projection(old: Region, new: Region) -> Vector:
    """The matrix that projects a kick from one region on another, but for its sign."""
    return dot(old.ex, new.ex), dot(old.ey, new.ex), dot(old.ex, new.ey), dot(old.ey, new.ey)


@kernel
def _drawn_kick(projection: Vector, new: Vertex) -> tuple[float, float, float]:
    """The kick whose projection the new vertex has; and |∂projection / ∂kick|."""
    xx, xy, yx, yy = projection
    determinant = xx * yy - xy * yx
    inverse = 1 / determinant
    return (yy * new.px - xy * new.py) * inverse, (xx * new.py - yx * new.px) * inverse, abs(determinant)


@kernel
def _would_turn(projection: Vector, kx: float, ky: float, pt2: float) -> bool:
    """Whether PYTHIA replaces a kick of this p_T² by this projection of k when it enters a region."""
    xx, xy, yx, yy = projection
    return abs((xx * kx + xy * ky) ** 2 + (yx * kx + yy * ky) ** 2 - pt2) < SAME_PT2


class _Step(NamedTuple):
    """A hadron, the state that it may have started from, its old and new flavours' ids, and the kick's width."""

    rank: int
    parent: int
    old: Vertex
    hadron: Vector
    mass: float
    ids: tuple[int, int]
    width: float


class _Way(NamedTuple):
    """A kick as drawn, and the region that it was turned into. Its density, taken at `pt2`, is not yet in `weight`."""

    kx: float
    ky: float
    turned: int
    pt2: float
    weight: float


@inlined
def _try_kick(rules: Rules, side: Side, made: _Step, new: Vertex, way: _Way, random: Array) -> None:
    """Keep the step with this kick, if PYTHIA's forward step then gives the hadron back. For most, it does not."""
    old, turned = made.old, way.turned
    mt2 = made.mass**2 + (old.px + way.kx) ** 2 + (old.py + way.ky) ** 2
    linear = new.gamma - old.gamma + mt2
    z = 2 * mt2 / (linear + math.sqrt(linear * linear + 4 * old.gamma * mt2))
    # Within one piece of string, the step has no other outcome.
    if not old.i == old.j == new.j:
        again = step(side.sheet, old, way.kx, way.ky, made.mass, z, (new.i, new.j))
        if again.vertex.i != new.i or again.vertex.j != new.j or (again.turned != turned and turned != _ZEROED):
            return
        x, y, along, _ = plus(again.hadron, -1.0, made.hadron)
        if abs(x) + abs(y) + abs(along) > (10 * side.no_kick if turned == _ZEROED else 1e-3) * (1 + made.hadron[3]):
            return
    _keep_step(rules, side, made, new, way, z, mt2, random)


@kernel
def _keep_step(
    rules: Rules, side: Side, made: _Step, new: Vertex, way: _Way, z: float, mt2: float, random: Array
) -> None:
    vertices, rank, density = side.vertices, made.rank + 1, z_density(rules, made.ids[0], made.ids[1], z, mt2)
    weight = way.weight * kick_density(rules, made.width, way.pt2) * density / (made.old.gamma + mt2 / (z * z))
    if way.turned >= 0:
        # A kick that was turned has nearly the same size.
        weight *= math.exp((way.pt2 - way.kx**2 - way.ky**2) / (2 * made.width**2))
    if not (density * z * (1 - z) > _LEAST_DENSITY and weight > side.negligible * vertices.scales[rank]):
        return
    slot = 0
    while slot < vertices.counts[rank]:
        known = vertices.states[rank, slot]
        if known.i == new.i and known.j == new.j and abs(known.gamma - new.gamma) + abs(known.px - new.px) < 1e-4:
            break
        slot += 1
    vertices.scales[rank] += weight
    if _admit(vertices, rank, slot, weight, made.parent, random):
        _store(vertices, rank, slot, new, (way.kx, way.ky, z))


@inlined
def _try_region(rules: Rules, side: Side, made: _Step, i: int, j: int, rest: Vector, random: Array) -> None:
    """`rest` is the part of the hadron that region (i, j) has to give."""
    sheet, old, w2 = side.sheet, made.old, w2_of(side.sheet, i, j)
    ahead, behind = old.ahead if i == old.i else 1.0, old.behind if j == old.j else 0.0
    u, v, width = 2 * dot(rest, get(sheet.backward, j)), 2 * dot(rest, get(sheet.forward, i)), made.width
    widest2 = (_MOST_WIDTHS * width * rules.wide) ** 2
    if (u > ahead * w2) | (v > (1 - behind) * w2) | (u * v > w2 * (dot(rest, rest) + widest2)):
        return
    scale = 1 / w2
    u, v = u * scale, v * scale
    pt2 = u * v * w2 - dot(rest, rest)
    region = region_of(sheet, i, j)
    g0, g1, g2 = gamma_terms(region, ahead, behind)
    gamma = g0 + g1 * u + g2 * v - w2 * u * v
    if gamma <= 0:
        return
    kx, ky = -dot(rest, region.ex), -dot(rest, region.ey)
    new = Vertex(i, j, ahead - u, behind + v, -kx, -ky, gamma)
    # The likelihood is a density in d³p/E, and this is |∂(m², Γ) / ∂(u, v)| / W².
    jacobian = dot(made.hadron, region.forward) * (g2 - w2 * u) - dot(made.hadron, region.backward) * (g1 - w2 * v)
    weight = side.vertices.states[made.rank, made.parent].weight * 2 * abs(jacobian) * scale
    start, may_turn = region_of(sheet, old.i, old.j), old.i != old.j and (i != old.i or j != old.j)
    way = _Way(kx, ky, -1, pt2, weight)
    if old.i == old.j and j > old.j and pt2 < side.no_kick**2:
        # Any small kick would have been set to zero.
        radius, angle = math.sqrt(SAME_PT2 * uniform(random)), 2 * math.pi * uniform(random)
        weight *= SAME_PT2 / side.no_kick**2
        way = _Way(radius * math.cos(angle), radius * math.sin(angle), _ZEROED, radius * radius, weight)
    last = _projection(start, region)
    if not (may_turn and _would_turn(last, kx, ky, pt2)):
        _try_kick(rules, side, made, new, way, random)
    for row in range(old.i, i + 1 if may_turn else 0):
        for column in range(max(old.j + (row == old.i), row), j + 1):
            x, y, stretch = _drawn_kick(_projection(start, region_of(sheet, row, column)), new)
            is_last = ((row == i) & (column == j)) | (not _would_turn(last, x, y, pt2))
            if is_last & (abs(x * x + y * y - pt2) < 3 * SAME_PT2):
                _try_kick(
                    rules, side, made, new, _Way(x, y, row * sheet.pieces + column, pt2, weight / stretch), random
                )


@kernel
def _try_rows(rules: Rules, side: Side, made: _Step, dropped: int, random: Array) -> int:
    """Try each later region, with the forward momentum of piece `dropped` lost.

    Returns the first piece after that one whose momentum an empty region may have lost, or −1.
    """
    sheet, old, hadron, droppable = side.sheet, made.old, made.hadron, -1
    start = plus(hadron, -1.0, transverse(region_of(sheet, old.i, old.j), old.px, old.py))
    for i in range(old.i, sheet.pieces):
        rest = start
        for j in range(old.j, sheet.pieces):
            if dot(rest, hadron) < -_REACH:
                break
            if j >= i > dropped:
                if w2_of(sheet, i, j) >= EMPTY_W2:
                    _try_region(rules, side, made, i, j, rest, random)
                elif droppable < 0:
                    droppable = i
            rest = plus(rest, (old.behind if j == old.j else 0.0) - 1, get(sheet.backward, j))
        if i != dropped:
            start = plus(start, -old.ahead if i == old.i else -1.0, get(sheet.forward, i))
        if dot(start, hadron) < -_REACH:
            break
    return droppable


@kernel
def follow_vertices(
    rules: Rules, side: Side, first: Vertex, hadrons: Hadrons, reverse: bool, most: int, random: Array
) -> int:
    """As `follow_flavours`, which must have come as far."""
    vertices = side.vertices
    vertices.counts[0], vertices.scales[0], vertices.states[0, 0].weight = 1, 0.0, 1.0
    _store(vertices, 0, 0, first, (0.0, 0.0, 0.0))
    for rank in range(most):
        at = len(hadrons.ids) - 1 - rank if reverse else rank
        ids = id_at(rules, side.flavours, rank), id_at(rules, side.flavours, rank + 1)
        # Until it is rescaled, a rank's scale is its weight so far.
        vertices.counts[rank + 1], vertices.scales[rank + 1] = 0, 0.0
        for parent in range(vertices.counts[rank]):
            if vertices.states[rank, parent].weight < side.negligible:
                continue
            old, hadron = vertex_at(vertices, rank, parent), get(hadrons.momenta, at)
            made = _Step(rank, parent, old, hadron, hadrons.masses[at], ids, kick_width(rules, ids[1]))
            dropped = _try_rows(rules, side, made, np.int64(-1), random)
            while dropped >= 0:
                dropped = _try_rows(rules, side, made, dropped, random)
        if not _rescale(vertices, rank + 1):
            return rank
    return most


@kernel
def keep_path(one: Pass, rank: int, slot: int, path: Array) -> None:
    """Fill `path` with the slots of the states that lead to this one."""
    for at in range(rank, -1, -1):
        path[at], slot = slot, one.states[at, slot].parent
