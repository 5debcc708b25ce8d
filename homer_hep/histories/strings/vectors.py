"""Four-vectors as tuples (px, py, pz, E), which compiled code keeps in registers; and its random numbers."""

import functools
import math

import numba
import numpy as np

from homer_hep.numerics.arrays import Array

Vector = tuple[float, float, float, float]
ZERO = (0.0, 0.0, 0.0, 0.0)

# The most that one string may have; the LHC's longest have a third of that. Room is reserved for them in NumPy
# records, since compiled code hands a record on as one pointer, and a tuple of arrays as hundreds of numbers.
MOST_PARTONS, MOST_HADRONS = 400, 1200

# For functions that only compiled code calls. They allocate nothing, and so need not count references.
_compiled = functools.partial(numba.njit, error_model="numpy", _nrt=False)
kernel = _compiled(no_cpython_wrapper=True, no_cfunc_wrapper=True)
# For the innermost loops, where dozens of arguments cost more to hand on than to use.
inlined = _compiled(no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True)
# For a function with one caller and much below it, since each kernel is compiled together with all that it calls.
merged = _compiled(inline="always")


@kernel
def dot(p: Vector, q: Vector) -> float:
    return p[3] * q[3] - p[0] * q[0] - p[1] * q[1] - p[2] * q[2]


@kernel
def dot3(p: Vector, q: Vector) -> float:
    return p[0] * q[0] + p[1] * q[1] + p[2] * q[2]


@kernel
def size3(p: Vector) -> float:
    return math.sqrt(dot3(p, p))


@kernel
def mass_of(p: Vector) -> float:
    """Negative for a space-like vector."""
    return math.copysign(math.sqrt(abs(dot(p, p))), dot(p, p))


@kernel
def scaled(factor: float, p: Vector) -> Vector:
    return factor * p[0], factor * p[1], factor * p[2], factor * p[3]


@kernel
def plus(p: Vector, factor: float, q: Vector) -> Vector:
    """p + factor × q."""
    return p[0] + factor * q[0], p[1] + factor * q[1], p[2] + factor * q[2], p[3] + factor * q[3]


@kernel
def on_shell(p: Vector, mass2: float) -> Vector:
    return p[0], p[1], p[2], math.sqrt(dot3(p, p) + mass2)


@kernel
def flipped(p: Vector) -> Vector:
    return -p[0], -p[1], -p[2], p[3]


@kernel
def boosted(p: Vector, frame: Vector) -> Vector:
    """p is given in the rest frame of `frame`. With `flipped(frame)`, this boosts into that frame."""
    beta = scaled(1 / frame[3], frame)
    gamma, along = 1 / math.sqrt(dot(beta, beta)), dot3(beta, p)
    x, y, z, _ = plus(p, gamma * (gamma * along / (1 + gamma) + p[3]), beta)
    return x, y, z, gamma * (p[3] + along)


@kernel
def get(vectors: Array, row: int) -> Vector:
    at = np.uint64(row)  # A signed index is checked for counting from the end.
    return vectors[at, 0], vectors[at, 1], vectors[at, 2], vectors[at, 3]


@kernel
def put(vectors: Array, row: int, p: Vector) -> None:
    vectors[row, 0], vectors[row, 1], vectors[row, 2], vectors[row, 3] = p


@kernel
def total(vectors: Array) -> Vector:
    found = ZERO
    for row in range(len(vectors)):
        found = plus(found, 1.0, get(vectors, row))
    return found


@kernel
def uniform(state: Array) -> float:
    """SplitMix64, strictly between 0 and 1. Its state is one number, so that each string can have its own."""
    state[0] += np.uint64(0x9E3779B97F4A7C15)
    bits = state[0]
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (float((bits ^ (bits >> np.uint64(31))) >> np.uint64(12)) + 0.5) * 2.0**-52


@kernel
def gaussians(state: Array, width: float) -> tuple[float, float]:
    radius, angle = width * math.sqrt(-2 * math.log(uniform(state))), 2 * math.pi * uniform(state)
    return radius * math.cos(angle), radius * math.sin(angle)
