"""The rest frame of a junction, as PYTHIA found it before 8.311 (Sjöstrand and Skands, arXiv:hep-ph/0212264).

Each leg pulls with a sum of its momenta, in which those behind much energy count little. The frame is boosted until
the pulls are 120° apart. Those boosts also turn its axes, which the kicks depend on.
"""

import math

from homer_hep.histories.strings.junctionframe import (
    MASSLESS,
    UNTURNED,
    Frame,
    Legs,
    in_lab,
    mercedes,
    seen_from,
)
from homer_hep.histories.strings.vectors import (
    ZERO,
    Vector,
    boosted,
    dot,
    dot3,
    flipped,
    get,
    kernel,
    plus,
    scaled,
    size3,
    total,
)

# PYTHIA's: the most steps, the step that counts as none, and the damping beyond which partons are left out.
_STEPS, _CONVERGED, _MOST_DAMPING = 20, 1e-5, 10.0
# Where no frame has 120°, PYTHIA's search for a parton's momentum ends at this share of its range.
_HALVED = 0.5**21


@kernel
def pull_of(legs: Legs, leg: int, frame: Frame, energy: float) -> Vector:
    """`energy` is `StringFragmentation:eNormJunction`."""
    pull, damping = ZERO, 0.0
    for at in range(legs.bounds[leg], legs.bounds[leg + 1]):
        if damping <= _MOST_DAMPING:
            p = seen_from(frame, get(legs.momenta, at))
            pull, damping = plus(pull, math.exp(-damping), p), damping + p[3] / energy
    return pull


@kernel
def _cosine(p: Vector, q: Vector) -> float:
    return dot3(p, q) / (size3(p) * size3(q))


@kernel
def _moved(frame: Frame, step: Vector) -> Frame:
    """The frame after a boost to where `step`, which is given in it, is at rest."""
    u, v = frame.rest, in_lab(Frame((0.0, 0.0, 0.0, 1.0), frame.axes), step)
    # Wigner's rotation, in closed form. Boosting the axes would multiply their rounding errors at every step.
    along = (u[3] + math.sqrt(dot(u, u))) * (v[3] + math.sqrt(dot(v, v))) + dot3(u, v)
    scale, axes = 2 / (along**2 + dot3(u, u) * dot3(v, v) - dot3(u, v) ** 2), UNTURNED
    for axis in frame.axes:
        once = plus(scaled(dot3(axis, v), u), -dot3(axis, u), v)
        twice = plus(scaled(dot3(once, v), u), -dot3(once, u), v)
        axes = axes[1], axes[2], plus(axis, scale, plus(twice, along, once))
    return Frame(boosted(scaled(1 / math.sqrt(dot(v, v)), v), u), axes)


@kernel
def _balance(p: Vector, q: Vector, r: Vector) -> Vector:
    """The frame in which three pulls are 120° apart, or else that in which one of them all but rests."""
    for _ in range(3):
        if dot(p, p) >= MASSLESS:
            one, other = boosted(q, flipped(p)), boosted(r, flipped(p))
            cosine, pair = _cosine(one, other), plus(one, 1.0, other)
            if cosine < -0.5:
                speed = _HALVED * size3(pair) / math.sqrt(dot(pair, pair)) / (2 + 2 * cosine)
                step = plus(scaled(speed / size3(one), one), speed / size3(other), other)
                return boosted((step[0], step[1], step[2], 1.0), p)
        p, q, r = q, r, p
    return mercedes(p, q, r)


@kernel
def old_junction_frame(legs: Legs, energy: float) -> Frame:
    """Where the search does no better than the string's own rest frame, PYTHIA takes that."""
    frame = start = Frame(total(legs.momenta), UNTURNED)
    first = last = 0.0
    for count in range(_STEPS):
        p = q = r = ZERO
        for leg in range(3):
            p, q, r = q, r, pull_of(legs, leg, frame, energy)
        last, whole = 0.0, plus(plus(p, 1.0, q), 1.0, r)
        for one, other in ((p, q), (p, r), (q, r)):
            if dot(one, one) + 2 * dot(one, other) + dot(other, other) < MASSLESS:
                return start
            last += (_cosine(one, other) + 0.5) ** 2
        first, step = first if count else last, _balance(p, q, r)
        frame = _moved(_moved(frame, whole), boosted(step, flipped(whole)))
        if count >= 2 and 2 * (abs(step[0]) + abs(step[1]) + abs(step[2])) <= _CONVERGED * step[3]:
            break
    return frame if last <= first + _CONVERGED and dot(frame.rest, frame.rest) > 0 else start
