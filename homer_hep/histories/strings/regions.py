"""The sheet that a string sweeps out, and PYTHIA's step across it from one break to the next.

The piece of string between two neighbouring partons has two light-like vectors: the forward one points to the end
that breaks, and the backward one away from it. Region (i, j), with i ≤ j, is spanned by the forward vector of piece i
and the backward vector of piece j. Seen from its other end, a string is the sheet of the partons in reverse order.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from homer_hep.histories.strings.vectors import (
    MOST_PARTONS,
    ZERO,
    Vector,
    dot,
    get,
    inlined,
    kernel,
    on_shell,
    plus,
    put,
    scaled,
)
from homer_hep.numerics.arrays import Array

# PYTHIA's constants: the least W² of a region in GeV², the change of p_T² in GeV² up to which a kick is turned into a
# new region, and the least divisor.
EMPTY_W2, SAME_PT2, _TINY = 0.01, 0.01, 1e-6


# Once a region is needed, `kept` has its two axes and the sums for its Γ, and its `known` equals the `version`.
SHEET = np.dtype(
    [
        ("pieces", "i8"),
        ("version", "i8"),
        ("forward", "f8", (MOST_PARTONS, 4)),
        ("backward", "f8", (MOST_PARTONS, 4)),
        ("kept", "f8", (3 * MOST_PARTONS * (MOST_PARTONS + 1) // 2, 4)),
        ("known", "i8", MOST_PARTONS * (MOST_PARTONS + 1) // 2),
    ]
)
Sheet = Any


class Region(NamedTuple):
    """At the shares `ahead` and `behind`, Γ = `sums` · (1, ahead, behind) + W² ahead behind."""

    forward: Vector
    backward: Vector
    ex: Vector
    ey: Vector
    w2: float
    sums: tuple[float, float, float]


class Vertex(NamedTuple):
    """A break in region (i, j), with the share `ahead` of its forward vector left and `behind` of the other used.

    `px` and `py` are the transverse momentum that it gives the next hadron. `gamma` is Γ, its squared proper time.
    """

    i: int
    j: int
    ahead: float
    behind: float
    px: float
    py: float
    gamma: float


class Stepped(NamedTuple):
    """A failed step has negative energy. `turned` numbers the last region that the kick was turned into, or is −1."""

    hadron: Vector
    vertex: Vertex
    turned: int


@kernel
def string_end() -> Vertex:
    return Vertex(0, 0, 1.0, 0.0, 0.0, 0.0, 0.0)


@kernel
def _unit(axis: int) -> Vector:
    return 1.0 * (axis == 0), 1.0 * (axis == 1), 1.0 * (axis == 2), 0.0


@kernel
def _across(trial: Vector, forward: Vector, backward: Vector, other: Vector) -> Vector:
    """The unit vector nearest to `trial` that is orthogonal to the other three."""
    product = dot(forward, backward)
    found = plus(plus(trial, -dot(trial, backward) / product, forward), -dot(trial, forward) / product, backward)
    found = plus(found, dot(trial, other), other)
    return scaled(1 / math.sqrt(-dot(found, found)), found)


@kernel
def _axes(forward: Vector, backward: Vector) -> tuple[Vector, Vector]:
    """PYTHIA starts from the two axes of the laboratory that the region is least along."""
    x, y, z, _ = plus(scaled(1 / forward[3], forward), -1 / backward[3], backward)
    x, y, z = abs(x), abs(y), abs(z)
    if x < min(y, z):
        first, second = 0, 1 if y < z else 2
    elif y < z:
        first, second = 1, 0 if x < z else 2
    else:
        first, second = 2, 0 if x < y else 1
    ex = _across(_unit(first), forward, backward, ZERO)
    return ex, _across(_unit(second), forward, backward, ex)


@kernel
def _light_like(p: Vector, q: Vector) -> tuple[Vector, Vector]:
    """Two massless vectors in the plane of p and q, with their sum; or zeros, if they span no region."""
    if dot(p, p) + 2 * dot(p, q) + dot(q, q) <= 0 or dot(p, q) ** 2 <= dot(p, p) * dot(q, q):
        p, q = on_shell(p, max(dot(p, p), 0.0)), on_shell(q, max(dot(q, q), 0.0))
    pp, pq, qq = dot(p, p), dot(p, q), dot(q, q)
    root = math.sqrt(max(pq * pq - pp * qq, 1e-20))
    moved = plus(scaled(0.5 * ((qq + pq) / root - 1), p), -0.5 * ((pp + pq) / root - 1), q)
    forward, backward = plus(p, 1.0, moved), plus(q, -1.0, moved)
    if pp + 2 * pq + qq < EMPTY_W2 or min(forward[3], backward[3]) <= 0:
        return ZERO, ZERO
    return forward, backward


@kernel
def region_between(p: Vector, q: Vector) -> Region:
    forward, backward = _light_like(p, q)
    w2 = 2 * dot(forward, backward)
    ex, ey = _axes(forward, backward) if w2 >= EMPTY_W2 else (ZERO, ZERO)
    return Region(forward, backward, ex, ey, w2, (0.0, 0.0, 0.0))


@kernel
def span(sheet: Sheet, partons: Array, reverse: bool) -> None:
    """Make `sheet` that of these partons. A gluon's momentum must be halved, as it belongs to two pieces."""
    pieces = len(partons) - 1
    sheet.pieces = pieces
    sheet.version += 1
    for piece in range(pieces):
        one, other = (pieces - piece, pieces - piece - 1) if reverse else (piece, piece + 1)
        forward, backward = _light_like(get(partons, one), get(partons, other))
        put(sheet.forward, piece, forward)
        put(sheet.backward, piece, backward)


@kernel
def w2_of(sheet: Sheet, i: int, j: int) -> float:
    return 2 * dot(get(sheet.forward, i), get(sheet.backward, j))


@kernel
def _keep_region(sheet: Sheet, i: int, j: int, at: int) -> None:
    forward, backward, w2 = get(sheet.forward, i), get(sheet.backward, j), w2_of(sheet, i, j)
    ex, ey = _axes(forward, backward) if w2 >= EMPTY_W2 else (ZERO, ZERO)
    later, earlier, inner = ZERO, ZERO, 0.0
    for piece in range(i, j):
        earlier, inner = plus(earlier, 1.0, get(sheet.backward, piece)), inner + dot(later, get(sheet.backward, piece))
        later = plus(later, 1.0, get(sheet.forward, piece + 1))
    put(sheet.kept, 3 * at, ex)
    put(sheet.kept, 3 * at + 1, ey)
    put(sheet.kept, 3 * at + 2, (2 * inner, 2 * dot(forward, earlier), 2 * dot(backward, later), w2))
    sheet.known[at] = sheet.version


@inlined
def region_of(sheet: Sheet, i: int, j: int) -> Region:
    at = (j * (j + 1) >> 1) + i
    if sheet.known[np.uint64(at)] != sheet.version:
        _keep_region(sheet, i, j, at)
    ex, ey, sums = get(sheet.kept, 3 * at), get(sheet.kept, 3 * at + 1), get(sheet.kept, 3 * at + 2)
    return Region(get(sheet.forward, i), get(sheet.backward, j), ex, ey, sums[3], sums[:3])


@kernel
def transverse(region: Region, px: float, py: float) -> Vector:
    return plus(scaled(px, region.ex), py, region.ey)


@kernel
def project(region: Region, p: Vector) -> tuple[float, float, float, float]:
    """The shares of the forward and backward vectors in p, and its transverse momentum."""
    scale = 2 / region.w2
    return scale * dot(p, region.backward), scale * dot(p, region.forward), -dot(p, region.ex), -dot(p, region.ey)


@kernel
def gamma_terms(region: Region, ahead: float, behind: float) -> tuple[float, float, float]:
    """Γ = c₀ + c₁ u + c₂ v − W² u v at the point of the region with the shares `ahead` − u and `behind` + v."""
    inner, first, second = region.sums
    first += behind * region.w2
    return inner + ahead * first + behind * second, -first, second + ahead * region.w2


@inlined
def _shares(region: Region, taken: Vector, m0: float, terms: tuple[float, float, float]) -> tuple[float, float]:
    """u and v for which u forward + v backward add `m0` to the m² of `taken`, and make the `terms` of Γ cancel."""
    m1, m2 = 2 * dot(taken, region.forward), 2 * dot(taken, region.backward)
    g0, g1, g2 = terms
    square, linear = -region.w2 * (m2 + g2), region.w2 * (m0 - g0) + m2 * g1 - m1 * g2
    root = math.sqrt(max(linear * linear + 4 * square * (m1 * g0 + m0 * g1), 0.0))
    v = (math.copysign(root, square) - linear) * (0.5 / square)
    if min(abs(square), root, abs(m1 + region.w2 * v)) < _TINY:
        return math.nan, math.nan
    return (m0 - m2 * v) / (m1 + region.w2 * v), v


@inlined
def step(sheet: Sheet, old: Vertex, kx: float, ky: float, mass: float, z: float, last: tuple[int, int]) -> Stepped:
    """The hadron of this mass that takes the fraction z, with the new kick k. It fails beyond the `last` region."""
    i, j, ahead, behind = old.i, old.j, old.ahead, old.behind
    region, turned = region_of(sheet, i, j), -1
    mt2 = mass * mass + (old.px + kx) ** 2 + (old.py + ky) ** 2
    gamma = (1 - z) * (old.gamma + mt2 / z)
    taken, kick = transverse(region, old.px, old.py), transverse(region, kx, ky)
    if i == j:
        if mt2 < z * ahead * (1 - behind) * region.w2:
            u, v = z * ahead, mt2 / (z * ahead * region.w2)
            hadron = plus(plus(plus(taken, 1.0, kick), u, region.forward), v, region.backward)
            return Stepped(hadron, Vertex(i, j, ahead - u, behind + v, -kx, -ky, gamma), turned)
        # On leaving such a region PYTHIA forgets the kick's direction, and so sets a small kick to zero.
        taken, kick, j, behind = plus(taken, 1 - behind, region.backward), ZERO, j + 1, 0.0
    while i <= j <= last[1] and i <= last[0]:
        region = region_of(sheet, i, j)
        if region.w2 < EMPTY_W2:
            # PYTHIA loses the forward momentum of an empty region.
            i, ahead = i + 1, 1.0
            continue
        x, y = -dot(kick, region.ex), -dot(kick, region.ey)
        if (i != old.i or j != old.j) and abs(x * x + y * y - kx * kx - ky * ky) < SAME_PT2:
            kx, ky, turned = x, y, i * sheet.pieces + j
        m0 = (
            mass * mass
            - dot(taken, taken)
            + kx * (kx - 2 * dot(taken, region.ex))
            + ky * (ky - 2 * dot(taken, region.ey))
        )
        g0, g1, g2 = gamma_terms(region, ahead, behind)
        u, v = _shares(region, taken, m0, (g0 - gamma, g1, g2))
        if math.isnan(u):
            break
        if behind + v > 1:
            taken, j, behind = plus(taken, 1 - behind, region.backward), j + 1, 0.0
        elif u > ahead:
            taken, i, ahead = plus(taken, ahead, region.forward), i + 1, 1.0
        else:
            hadron = plus(plus(plus(taken, 1.0, transverse(region, kx, ky)), u, region.forward), v, region.backward)
            return Stepped(hadron, Vertex(i, j, ahead - u, behind + v, -kx, -ky, gamma), turned)
    return Stepped((0.0, 0.0, 0.0, -1.0), old, turned)


@kernel
def have_crossed(pieces: int, one: Vertex, other: Vertex) -> bool:
    """Whether the two ends have passed each other. `other` is on the sheet seen from the other end."""
    i, j = pieces - 1 - other.j, pieces - 1 - other.i
    return (
        one.i > i or one.j > j or (one.i == i and one.ahead < other.behind) or (one.j == j and one.behind > other.ahead)
    )


@kernel
def _left_between(sheet: Sheet, near: Vertex, far: Vertex) -> Vector:
    last, found = sheet.pieces - 1 - far.j, ZERO
    for piece in range(near.i, last + 1):
        share = (near.ahead if piece == near.i else 1.0) - (far.behind if piece == last else 0.0)
        found = plus(found, share, get(sheet.forward, piece))
    return found


@kernel
def final_region(sheets: tuple[Sheet, Sheet], one: Vertex, other: Vertex) -> tuple[Region, float, float]:
    """The region of the final two hadrons, and there half the difference of the two ends' transverse momenta."""
    pieces, own = sheets[0].pieces, region_of(sheets[0], one.i, one.j)
    if one.i + other.j == pieces - 1 and one.j + other.i == pieces - 1:
        return own, 0.5 * (one.px - other.px), 0.5 * (one.py - other.py)
    forward, backward = _left_between(sheets[0], one, other), _left_between(sheets[1], other, one)
    x, y, z, e = plus(forward, -1.0, backward)
    if abs(x) + abs(y) + abs(z) + abs(e) < 1e-4 * (forward[3] + backward[3]) and max(one.i, other.i) < pieces - 1:
        # In a closed loop the two may be equal.
        shift = plus(get(sheets[0].forward, one.i + 1), -1.0, get(sheets[1].forward, other.i + 1))
        forward, backward = plus(forward, -1.0, shift), plus(backward, 1.0, shift)
    region = region_between(forward, backward)
    theirs = transverse(region_of(sheets[1], other.i, other.j), other.px, other.py)
    difference = plus(transverse(own, one.px, one.py), -1.0, theirs)
    return region, -0.5 * dot(difference, region.ex), -0.5 * dot(difference, region.ey)
