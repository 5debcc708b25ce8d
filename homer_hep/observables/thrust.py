"""The exact thrust axis of one event.

Thrust is the longest sum ±p₁ ± p₂ ± …, over all choices of signs. A bound first confines the best
axis to a cone about a good guess. Particles that lie on one side for the whole cone have their sign
settled, and merge into one vector. In a typical event a handful are left, and all their signs are
tried; otherwise a sweep finds the maximum in N² log N steps.
"""

import math

import numba
import numpy as np

from homer_hep.numerics.arrays import Array

Vector = tuple[float, float, float]

_MOST_ENUMERATED = 9
# Covers rounding in the bound, and the angle below which two particles count as collinear.
_MARGIN = 1e-6
_COLLINEAR = 1e-10

kernel = numba.njit(cache=True, nogil=True, error_model="numpy")


@kernel
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel
def row(vectors: Array, index: int) -> Vector:
    return vectors[index, 0], vectors[index, 1], vectors[index, 2]


@kernel
def _plus(a: Vector, factor: float, b: Vector) -> Vector:
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@kernel
def unit(a: Vector) -> Vector:
    return _plus((0.0, 0.0, 0.0), 1 / math.sqrt(dot(a, a)), a)


@kernel
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@kernel
def perpendiculars(axis: Vector) -> tuple[Vector, Vector]:
    """Two unit vectors at right angles to the unit vector `axis` and to each other."""
    first = unit(cross(axis, (1.0, 0.0, 0.0) if abs(axis[0]) < 0.6 else (0.0, 1.0, 0.0)))
    return first, cross(axis, first)


@kernel
def _signed_sum(vectors: Array, count: int, axis: Vector) -> Vector:
    total = (0.0, 0.0, 0.0)
    for index in range(count):
        total = _plus(total, math.copysign(1.0, dot(row(vectors, index), axis)), row(vectors, index))
    return total


@kernel
def _enumerated(vectors: Array, count: int, settled: Vector) -> Vector:
    """Try every sign, in Gray-code order so that each step flips one."""
    total = settled
    for index in range(count):
        total = _plus(total, 1.0, row(vectors, index))
    best, longest, flipped = total, dot(total, total), 0
    for step in range(1, 1 << count):
        index = 0
        while not (step >> index) & 1:
            index += 1
        flipped ^= 1 << index
        total = _plus(total, 2.0 - 4.0 * ((flipped >> index) & 1), row(vectors, index))
        if dot(total, total) > longest:
            best, longest = total, dot(total, total)
    return best


@kernel
def _sorted_order(keys: Array, count: int, order: Array, starts: Array) -> None:
    """Fill `order` with the indices that sort `keys`, which lie in [−1, 1]."""
    starts[: count + 2] = 0
    for index in range(count):
        starts[int((keys[index] + 1) * 0.5 * count) + 1] += 1
    crowding = 0
    for bucket in range(count + 1):
        crowding += starts[bucket + 1] ** 2
        starts[bucket + 1] += starts[bucket]
    if crowding > 32 * count:
        order[:count] = np.argsort(keys[:count], kind="mergesort")
        return
    for index in range(count):
        bucket = int((keys[index] + 1) * 0.5 * count)
        order[starts[bucket]] = index
        starts[bucket] += 1
    for done in range(1, count):
        index, place = order[done], done
        while place > 0 and keys[order[place - 1]] > keys[index]:
            order[place] = order[place - 1]
            place -= 1
        order[place] = index


@kernel
def _swept(vectors: Array, count: int) -> Vector:
    """Turn a plane about each particle in turn: the others change side one by one, in order of angle."""
    keys, turned = np.empty(count), np.empty((count, 3))
    order, starts = np.empty(count, np.int64), np.empty(count + 2, np.int64)
    best, longest = (0.0, 0.0, 0.0), 0.0
    for pivot in range(count):
        axis = unit(row(vectors, pivot))
        first, second = perpendiculars(axis)
        along, total, others = (0.0, 0.0, 0.0), (0.0, 0.0, 0.0), 0
        for index in range(count):
            p = row(vectors, index)
            x, y, z = dot(p, first), dot(p, second), dot(p, axis)
            if abs(x) + abs(y) <= _COLLINEAR * abs(z):
                along = _plus(along, math.copysign(1.0, z), p)
                continue
            side = math.copysign(1.0, y)
            # Monotonic in the angle, without an arctangent.
            keys[others] = side * x / (abs(x) + abs(y))
            turned[others, 0], turned[others, 1], turned[others, 2] = side * p[0], side * p[1], side * p[2]
            total = _plus(total, side, p)
            others += 1
        _sorted_order(keys, others, order, starts)
        for step in range(others + 1):
            candidate = _plus(total, math.copysign(1.0, dot(total, along)), along)
            if dot(candidate, candidate) > longest:
                best, longest = candidate, dot(candidate, candidate)
            if step < others:
                total = _plus(total, -2.0, row(turned, order[step]))
    return best


@kernel
def _apply(tensor: Array, a: Vector) -> Vector:
    return dot(row(tensor, 0), a), dot(row(tensor, 1), a), dot(row(tensor, 2), a)


@kernel
def _cone_sine(tensor: Array, axis: Vector, thrust: float) -> float:
    """The sine of the widest angle from `axis` at which an axis could still beat `thrust`.

    By Cauchy–Schwarz, T(n)² ≤ n·Θn with Θ the linear momentum tensor. At an angle α from `axis`,
    n·Θn is at most a sinusoid in 2α, which is solved for the value `thrust`².
    """
    first, second = perpendiculars(axis)
    image = _apply(tensor, axis)
    along, mixed = dot(image, axis), math.hypot(dot(image, first), dot(image, second))
    uu, uv = dot(_apply(tensor, first), first), dot(_apply(tensor, first), second)
    vv = dot(_apply(tensor, second), second)
    across = 0.5 * (uu + vv) + math.hypot(0.5 * (uu - vv), uv)
    needed = thrust**2 - _MARGIN**2
    if needed <= across:
        return 2.0
    amplitude = math.hypot(0.5 * (along - across), mixed)
    cosine = min(1.0, (needed - 0.5 * (along + across)) / amplitude)
    return math.sin(0.5 * (math.atan2(mixed, 0.5 * (along - across)) + math.acos(cosine))) + _MARGIN


@kernel
def longest_sum(momenta: Array, sizes: Array, count: int, tensor: Array, scratch: Array) -> Vector:
    """The signed sum of the first `count` momenta that is longest: its direction is the thrust axis.

    `sizes` are the non-zero |p|, `tensor` is the linear momentum tensor with unit trace, and
    `scratch` has room for `count` + 1 vectors.
    """
    guess = row(momenta, int(np.argmax(sizes[:count])))
    for _ in range(2):
        guess = _signed_sum(momenta, count, guess)
    axis = unit(guess)
    sine = _cone_sine(tensor, axis, math.sqrt(dot(guess, guess)) / sizes[:count].sum())

    settled, unsettled = (0.0, 0.0, 0.0), 0
    for index in range(count):
        p = row(momenta, index)
        if abs(dot(p, axis)) > sine * sizes[index]:
            settled = _plus(settled, math.copysign(1.0, dot(p, axis)), p)
        else:
            scratch[unsettled, 0], scratch[unsettled, 1], scratch[unsettled, 2] = p
            unsettled += 1
    if unsettled <= _MOST_ENUMERATED:
        return _enumerated(scratch, unsettled, settled)
    if unsettled < count:
        scratch[unsettled, 0], scratch[unsettled, 1], scratch[unsettled, 2] = settled
        unsettled += 1
    return _swept(scratch, unsettled)
