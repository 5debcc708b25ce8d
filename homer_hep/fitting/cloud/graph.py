"""An event as a graph: each particle is a node, and hears from the particles nearest to it in pair mass.

No feature changes with the order of the particles, a rotation, a reflection or charge conjugation.
"""

import math
from typing import NamedTuple

import numba
import numpy as np

from homer_hep.numerics.arrays import Array

NEIGHBOURS = 8
SPECIES = 6
# Opening angles, in radians.
_CONES = (0.06, 0.17, 0.45, 1.1)
_OWN, _AXIAL, _PER_CONE = 5, 6, 4
# Sizes and ratios enter as logarithms. "Local" is about the string's direction near the particle.
NODE_NAMES = (
    *("energy", "charged", "multiplicity", "local mT", "energy share"),
    *("rapidity", "mT", "z from its end", "z from the far end", "outer charge", "rank"),
    *(f"{name} in {cone}" for cone in _CONES for name in ("harder", "softer", "number", "charge")),
    *(f"species {kind}" for kind in range(SPECIES)),
)
EDGE_NAMES = (
    *("pair mass", "energy ratio", "angle", "charge product", "charged"),
    *("local p+ ratio", "local p- ratio", "pT product", "rapidity gap", "rank"),
)
NODE_FEATURES, EDGE_FEATURES = len(NODE_NAMES), len(EDGE_NAMES)
# Every particle gets the pion's, in GeV²: files round masses, or leave them out.
_MASS2 = 0.0195

_kernel = numba.njit(cache=True, nogil=True, fastmath=True, error_model="numpy")


class Graph(NamedTuple):
    nodes: Array
    # NEIGHBOURS rows for each node in turn. An event with too few particles fills up with loops.
    edges: Array
    senders: Array


@_kernel
def _dot(a: Array, i: int, b: Array, j: int) -> float:
    return a[i, 0] * b[j, 0] + a[i, 1] * b[j, 1] + a[i, 2] * b[j, 2]


@_kernel
def _axis(p: Array, energy: Array) -> Array:
    """The maximum of thrust that is nearest to the hardest particle."""
    axis = p[np.argmax(energy)].copy().reshape(1, 3)
    for _ in range(3):
        total = np.zeros((1, 3))
        for i in range(len(p)):
            side = 1.0 if _dot(p, i, axis, 0) >= 0 else -1.0
            for k in range(3):
                total[0, k] += side * p[i, k]
        axis = total / math.sqrt(_dot(total, 0, total, 0) + 1e-30)
    return axis


@_kernel
def _along_axis(p: Array, energy: Array, charge: Array, axis: Array, out: Array) -> Array:
    """What z would be on a straight string whose hadrons are ordered in rapidity. Returns the rapidities."""
    along = np.array([_dot(p, i, axis, 0) for i in range(len(p))])
    rapidity = 0.5 * np.log((energy + along) / (energy - along))
    for i in range(len(p)):
        side = 1.0 if along[i] >= 0 else -1.0
        inner = outer = outer_charge = rank = 0.0
        for j in range(len(p)):
            if side * (rapidity[j] - rapidity[i]) > 0:
                outer += energy[j] - side * along[j]
                outer_charge += charge[j]
                rank += 1
            elif j != i:
                inner += energy[j] + side * along[j]
        forward, backward = energy[i] + abs(along[i]), energy[i] - abs(along[i])
        out[i, 0] = abs(rapidity[i])
        out[i, 1] = math.log(forward * backward)
        out[i, 2] = math.log(inner / forward + 0.01)
        out[i, 3] = math.log(outer / backward + 0.01)
        out[i, 4] = charge[i] * outer_charge
        out[i, 5] = 1 / (1 + rank)
    return rapidity


@_kernel
def _in_cones(i: int, energy: Array, charge: Array, angle2: Array, out: Array) -> None:
    """The harder and the softer energy about particle i, the number of particles, and their charge."""
    for index, cone in enumerate(_CONES):
        harder = softer = number = net = 0.0
        for j in range(len(energy)):
            inside = (j != i) / (1 + (angle2[j] / cone**2) ** 2)
            harder += inside * energy[j] * (energy[j] > energy[i])
            softer += inside * energy[j] * (energy[j] <= energy[i])
            number += inside
            net += inside * charge[j]
        out[_PER_CONE * index] = math.log(harder / energy[i] + 0.05)
        out[_PER_CONE * index + 1] = math.log(softer / energy[i] + 0.02)
        out[_PER_CONE * index + 2] = math.log(1 + number)
        out[_PER_CONE * index + 3] = charge[i] * net


@_kernel
def _event(particles: Array, nodes: Array, edges: Array, senders: Array) -> None:
    count = len(particles)
    p, charge = particles[:, :3].astype(np.float64), particles[:, 3].astype(np.float64)
    size = np.sqrt((p * p).sum(axis=1)) + 1e-9
    energy, axis = np.sqrt(size * size + _MASS2), _axis(p, size)
    rapidity = _along_axis(p, energy, charge, axis, nodes[:, _OWN:])
    angle2, distance, local = np.empty(count), np.empty(count), np.empty((1, 3))
    for i in range(count):
        local[:] = 0
        for j in range(count):
            product = _dot(p, i, p, j)
            angle2[j] = max(0.0, 2 - 2 * product / (size[i] * size[j]))
            distance[j] = energy[i] * energy[j] - product
            for k in range(3):
                local[0, k] += p[j, k] / (_MASS2 * 20 + distance[j]) ** 2
        # The direction of the string near this particle.
        local /= math.sqrt(_dot(local, 0, local, 0) + 1e-30)
        own = _dot(p, i, local, 0)
        nodes[i, 0], nodes[i, 1], nodes[i, 2] = math.log(energy[i]), abs(charge[i]), math.log(count)
        nodes[i, 3], nodes[i, 4] = math.log(energy[i] ** 2 - own**2), energy[i] / energy.sum()
        _in_cones(i, energy, charge, angle2, nodes[i, _OWN + _AXIAL :])
        nodes[i, NODE_FEATURES - SPECIES + int(particles[i, 4])] = 1
        distance[i] = 1e30
        for slot in range(NEIGHBOURS):
            j = int(np.argmin(distance)) if slot < count - 1 else i
            distance[j], senders[i, slot], out = 1e30, j, edges[i, slot]
            product, other = _dot(p, i, p, j), _dot(p, j, local, 0)
            across = product - _dot(p, i, axis, 0) * _dot(p, j, axis, 0)
            out[0] = math.log(energy[i] * energy[j] - product)
            out[1] = math.log(energy[j] / energy[i])
            out[2] = math.log(angle2[j] + 1e-4)
            out[3] = charge[i] * charge[j]
            out[4] = abs(charge[j])
            out[5] = math.log((energy[j] + other) / (energy[i] + own))
            out[6] = math.log((energy[j] - other) / (energy[i] - own))
            out[7] = across / (0.15 + abs(across))
            out[8] = (rapidity[j] - rapidity[i]) * (1 if rapidity[i] >= 0 else -1)
            out[9] = 1 / (1 + slot)


@_kernel
def _fill(particles: Array, counts: Array, nodes: Array, edges: Array, senders: Array) -> None:
    start = 0
    for count in counts:
        if count:
            rows = slice(start, start + count)
            _event(particles[rows], nodes[rows], edges[rows], senders[rows])
            senders[rows] += start
        start += count


def build_graph(particles: Array, counts: Array) -> Graph:
    """`particles` has a row of px, py, pz in GeV, charge and species for each; `counts` a number for each event."""
    nodes = np.zeros((len(particles), NODE_FEATURES), np.float32)
    edges = np.empty((len(particles), NEIGHBOURS, EDGE_FEATURES), np.float32)
    senders = np.empty((len(particles), NEIGHBOURS), np.int64)
    _fill(np.ascontiguousarray(particles, np.float32), counts.astype(np.int64), nodes, edges, senders)
    return Graph(nodes, edges.reshape(-1, EDGE_FEATURES), senders.ravel())
