"""The rest frame of a junction, as PYTHIA finds it since 8.311 (Altmann and Skands, arXiv:2404.12040).

The partons nearest to the junction pull on it until one has lost its momentum, and the next on that leg takes over.
The frame is a mean over these periods, in which early ones count most.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from homer_hep.histories.strings.vectors import (
    ZERO,
    Vector,
    boosted,
    dot,
    dot3,
    flipped,
    get,
    kernel,
    on_shell,
    plus,
    put,
    scaled,
    size3,
    total,
)
from homer_hep.numerics.arrays import Array

# PYTHIA's: a parton is massless below this m² in GeV², and has stopped below this momentum in GeV.
MASSLESS, _STOPPED = 1e-4, 1e-2
# The pulling is followed for so many times the time that counts most.
_DURATION = 5
_MOST_PERIODS = 200


# For each leg, the momentum and the index of the parton that `now` pulls. Each of the `periods` has a velocity and a
# length. `clock` holds their number, their time in the junction's frame, and the scale of the mean.
PULLING = np.dtype(
    [("now", "f8", (3, 4)), ("at", "i8", 3), ("periods", "f8", (_MOST_PERIODS + 2, 5)), ("clock", "f8", 3)]
)
Pulling = Any


class Legs(NamedTuple):
    """Leg i has the `momenta` from `bounds[i]` on, from the junction outwards."""

    momenta: Array
    bounds: tuple[int, int, int, int]


class Frame(NamedTuple):
    """It is reached by a boost to where `rest` is at rest, and then has these `axes`."""

    rest: Vector
    axes: tuple[Vector, Vector, Vector]


UNTURNED = (1.0, 0.0, 0.0, 0.0), (0.0, 1.0, 0.0, 0.0), (0.0, 0.0, 1.0, 0.0)


@kernel
def seen_from(frame: Frame, p: Vector) -> Vector:
    p = boosted(p, flipped(frame.rest))
    return dot3(p, frame.axes[0]), dot3(p, frame.axes[1]), dot3(p, frame.axes[2]), p[3]


@kernel
def in_lab(frame: Frame, p: Vector) -> Vector:
    x, y, z, _ = plus(plus(scaled(p[0], frame.axes[0]), p[1], frame.axes[1]), p[2], frame.axes[2])
    return boosted((x, y, z, p[3]), frame.rest)


@kernel
def _mass2(legs: Legs, state: Pulling, leg: int) -> float:
    return max(dot(get(legs.momenta, state.at[leg]), get(legs.momenta, state.at[leg])), 0.0)


@kernel
def _is_end(legs: Legs, state: Pulling, leg: int) -> bool:
    return state.at[leg] == legs.bounds[leg + 1] - 1


@kernel
def _move_on(legs: Legs, state: Pulling, leg: int) -> bool:
    """Let the leg's next parton pull, if it has one."""
    if _is_end(legs, state, leg):
        return False
    state.at[leg] += 1
    put(state.now, leg, get(legs.momenta, state.at[leg]))
    return True


@kernel
def _slowed(p: Vector, loss: float, mass2: float) -> Vector:
    return on_shell(scaled(1 - loss / size3(p), p), mass2)


@kernel
def _add_period(state: Pulling, frame: Vector, length: float, counted: float) -> None:
    """`counted` is the part of the `length` that adds to the scale of the mean."""
    velocity, row = scaled(1 / frame[3], frame), int(state.clock[0])
    gamma = 1 / math.sqrt(dot(velocity, velocity))
    put(state.periods, row, velocity)
    state.periods[row, 4] = gamma * length
    state.clock[0], state.clock[1], state.clock[2] = row + 1, state.clock[1] + length, state.clock[2] + gamma * counted


@kernel
def _energy_opposite(energy: float, size: float, product: float, mass2: float) -> tuple[float, float]:
    """Of a parton at 120° to one with this energy and momentum; and its momentum."""
    scale = energy * energy - size * size / 4
    found = (energy * math.sqrt(max(product * product - mass2 * scale, 0.0)) - size * product / 2) / scale
    return math.sqrt(found * found + mass2), found


@kernel
def mercedes(p: Vector, q: Vector, r: Vector) -> Vector:
    """The frame in which the three momenta are 120° apart."""
    # The heaviest comes first.
    if dot(r, r) > max(dot(p, p), dot(q, q)):
        p, q, r = r, p, q
    elif dot(q, q) > dot(p, p):
        p, q, r = q, r, p
    pp, qq, rr, pq, pr, qr = dot(p, p), dot(q, q), dot(r, r), dot(p, q), dot(p, r), dot(q, r)
    a, b, c = math.sqrt(2 * pq * pr / (3 * qr)), math.sqrt(2 * pq * qr / (3 * pr)), math.sqrt(2 * pr * qr / (3 * pq))
    low, high = 0.0, (pq + pr) / math.sqrt(max(qq + rr + 2 * qr, MASSLESS))
    for _ in range(48 if pp >= MASSLESS else 0):
        size = (low + high) / 2
        a = math.sqrt(size * size + pp)
        (b, size_b), (c, size_c) = _energy_opposite(a, size, pq, qq), _energy_opposite(a, size, pr, rr)
        low, high = (size, high) if b * c + size_b * size_c / 2 > qr and min(size_b, size_c) > 0 else (low, size)
    # The frame lies in the span of the three, and has the products a, b and c with them: Cramer's rule.
    x, y, z = pr * qr - pq * rr, pq * qr - pr * qq, pq * pr - pp * qr
    frame = scaled((qq * rr - qr * qr) * a + x * b + y * c, p)
    return plus(plus(frame, x * a + (pp * rr - pr * pr) * b + z * c, q), y * a + z * b + (pp * qq - pq * pq) * c, r)


@kernel
def _pull_evenly(legs: Legs, state: Pulling, time: float) -> bool:
    """One period in the frame of 120°. Returns whether another follows."""
    frame = mercedes(get(state.now, 0), get(state.now, 1), get(state.now, 2))
    frame = scaled(1 / frame[3], frame) if dot(frame, frame) > 0 else total(state.now)
    first, length = 0, math.inf
    for leg in range(3):
        put(state.now, leg, boosted(get(state.now, leg), flipped(frame)))
        # The end of a leg turns round, and pulls for as long again.
        lasts = size3(get(state.now, leg)) * (2 if _is_end(legs, state, leg) else 1)
        if lasts < length:
            first, length = leg, lasts
    left = _DURATION * time - state.clock[1]
    _add_period(state, frame, min(length, left), min(length, max(time - state.clock[1], 0.0)))
    if length > left or (length < _STOPPED and _is_end(legs, state, first) and _mass2(legs, state, first) < MASSLESS):
        return False
    for leg in range(3):
        p = get(state.now, leg)
        p = flipped(p) if leg == first else _slowed(p, length, _mass2(legs, state, leg))
        put(state.now, leg, boosted(p, frame))
        if (leg == first or p[3] <= _STOPPED) and not _move_on(legs, state, leg) and leg != first:
            return False
    return True


@kernel
def _carry(legs: Legs, state: Pulling, pearl: int, time: float) -> bool:
    """One period in which the junction rides on a slow, massive parton, between the two other legs."""
    one, other, mass2 = (pearl + 1) % 3, (pearl + 2) % 3, _mass2(legs, state, pearl)
    pair = plus(get(state.now, one), 1.0, get(state.now, other))
    p, axis = boosted(get(state.now, pearl), flipped(pair)), boosted(get(state.now, one), flipped(pair))
    x, y, z, _ = scaled(dot3(p, axis) / dot3(axis, axis), axis)
    along = (x, y, z, p[3])
    for leg in range(3):
        put(state.now, leg, boosted(boosted(get(state.now, leg), flipped(pair)), flipped(along)))
    if not size3(get(state.now, one)) < size3(get(state.now, other)):
        one, other = other, one
    p, length, begun = get(state.now, pearl), size3(get(state.now, one)), state.clock[1]
    stop, damping = min(length, _DURATION * time - begun), 1.75 / math.sqrt(mass2)
    middle = time - begun if begun < time < begun + length else stop
    # PYTHIA scales the velocity with the momentum's unit vector, unless the parton is at rest.
    moving = 1.0 * (size3(p) > _STOPPED)
    for start, end in ((0.0, middle), (middle, stop)):
        if start == 0 or end - start >= _STOPPED:
            mean = moving * (math.exp(-start * damping) - math.exp(-end * damping)) / (damping * (end - start))
            frame = boosted(boosted((mean * p[0], mean * p[1], mean * p[2], p[3]), along), pair)
            _add_period(state, frame, end - start, end - start if begun + start < time - 1e-9 else 0.0)
    if stop < length or not _move_on(legs, state, one):
        return False
    speed = size3(p) / p[3] * math.exp(-length * damping)
    if moving:
        p = on_shell(scaled(math.sqrt(mass2) * speed / math.sqrt(1 - speed * speed) / size3(p), p), mass2)
    put(state.now, pearl, boosted(boosted(p, along), pair))
    p = _slowed(get(state.now, other), length, _mass2(legs, state, other))
    put(state.now, other, boosted(boosted(p, along), pair))
    return state.now[other, 3] >= _STOPPED or _move_on(legs, state, other)


@kernel
def _period(legs: Legs, state: Pulling, time: float) -> bool:
    for leg in range(3):
        if _mass2(legs, state, leg) >= MASSLESS:
            rest = flipped(get(state.now, leg))
            p, q = boosted(get(state.now, (leg + 1) % 3), rest), boosted(get(state.now, (leg + 2) % 3), rest)
            if dot3(p, q) < -0.5 * size3(p) * size3(q):
                return _carry(legs, state, leg, time)
    return _pull_evenly(legs, state, time)


@kernel
def junction_frame(legs: Legs, state: Pulling, time: float) -> Frame:
    """`time` is `StringFragmentation:pNormJunction`."""
    for leg in range(3):
        state.at[leg], state.clock[leg] = legs.bounds[leg], 0.0
        put(state.now, leg, get(legs.momenta, legs.bounds[leg]))
    while _period(legs, state, time) and state.clock[0] < _MOST_PERIODS:
        pass
    frame, share = ZERO, 1.0
    for row in range(int(state.clock[0])):
        later = share * math.exp(-state.periods[row, 4] / state.clock[2])
        frame, share = plus(frame, share - later, get(state.periods, row)), later
    return Frame(frame if dot(frame, frame) > 0 else total(legs.momenta), UNTURNED)
