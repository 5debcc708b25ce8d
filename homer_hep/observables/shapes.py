"""Event shapes with their axes. Momenta are rows of px, py, pz, and `offsets` say where each event starts.

A frame is three unit vectors, one a row. An event with no moving particle has shapes of 0 and the frame z, x, y.
"""

import math

import numpy as np

from homer_hep.numerics.arrays import Array
from homer_hep.observables.thirteen import linear_shapes
from homer_hep.observables.thrust import dot, kernel, perpendiculars, row

# The angle below which two particles count as collinear.
_COLLINEAR = 1e-10


@kernel
def _longest(offsets: Array) -> int:
    return np.diff(offsets).max() if len(offsets) > 1 else 0


@kernel
def thrust_shapes(offsets: Array, momenta: Array) -> tuple[Array, Array]:
    """Each event's 1 − T, C, D, B_W and B_T; and its thrust axis."""
    events, room = len(offsets) - 1, _longest(offsets) + 1
    shapes, axes = np.zeros((events, 5)), np.empty((events, 3))
    moving, scratch, sizes, tensor = np.empty((room, 3)), np.empty((room, 3)), np.empty(room), np.empty((3, 3))
    for event in range(events):
        count = 0
        for index in range(offsets[event], offsets[event + 1]):
            p = row(momenta, index)
            moving[count, 0], moving[count, 1], moving[count, 2] = p
            sizes[count] = math.sqrt(dot(p, p))
            count += sizes[count] > 0
        axis = linear_shapes(moving, sizes, count, tensor, scratch, shapes[event]) if count else (0.0, 0.0, 1.0)
        axes[event, 0], axes[event, 1], axes[event, 2] = axis
    return shapes, axes


@kernel
def _plane_thrust_axis(x: Array, y: Array, count: int) -> tuple[float, float]:
    """The best dividing line can be turned until it meets a particle, so each of those is tried."""
    best_x, best_y, longest = 1.0, 0.0, 0.0
    for pivot in range(count):
        sum_x = sum_y = along_x = along_y = 0.0
        for index in range(count):
            side, ahead = x[pivot] * y[index] - y[pivot] * x[index], x[pivot] * x[index] + y[pivot] * y[index]
            if abs(side) > _COLLINEAR * abs(ahead):
                sum_x += math.copysign(1.0, side) * x[index]
                sum_y += math.copysign(1.0, side) * y[index]
            else:
                along_x += math.copysign(1.0, ahead) * x[index]
                along_y += math.copysign(1.0, ahead) * y[index]
        sign = math.copysign(1.0, sum_x * along_x + sum_y * along_y)
        sum_x, sum_y = sum_x + sign * along_x, sum_y + sign * along_y
        length = math.sqrt(sum_x * sum_x + sum_y * sum_y)
        if length > longest:
            best_x, best_y, longest = sum_x / length, sum_y / length, length
    return best_x, best_y


@kernel
def thrust_frames(offsets: Array, momenta: Array, axes: Array) -> tuple[Array, Array]:
    """Each event's thrust major and minor; and the frame of its thrust, major and minor axes."""
    values, frames = np.zeros((len(axes), 2)), np.empty((len(axes), 3, 3))
    x, y = np.empty(_longest(offsets)), np.empty(_longest(offsets))
    for event in range(len(axes)):
        first, second = perpendiculars(row(axes, event))
        count, total = offsets[event + 1] - offsets[event], 0.0
        for index in range(count):
            p = row(momenta, offsets[event] + index)
            x[index], y[index] = dot(p, first), dot(p, second)
            total += math.sqrt(dot(p, p))
        cos, sin = _plane_thrust_axis(x, y, count)
        for index in range(count if total else 0):
            values[event, 0] += abs(cos * x[index] + sin * y[index]) / total
            values[event, 1] += abs(cos * y[index] - sin * x[index]) / total
        for part in range(3):
            frames[event, 0, part] = axes[event, part]
            frames[event, 1, part] = cos * first[part] + sin * second[part]
            frames[event, 2, part] = cos * second[part] - sin * first[part]
    return values, frames


@kernel
def _diagonalise(tensor: Array, vectors: Array) -> None:
    """Jacobi's rotations, in place: ten times as fast as LAPACK at this size. Eigenvectors are rows."""
    for _ in range(20):
        if abs(tensor[0, 1]) + abs(tensor[0, 2]) + abs(tensor[1, 2]) < 1e-14:
            return
        for i, j in ((0, 1), (0, 2), (1, 2)):
            if tensor[i, j] == 0:
                continue
            ratio, k = (tensor[j, j] - tensor[i, i]) / (2 * tensor[i, j]), 3 - i - j
            tan = math.copysign(1.0, ratio) / (abs(ratio) + math.sqrt(ratio * ratio + 1))
            cos = 1 / math.sqrt(tan * tan + 1)
            sin = tan * cos
            tensor[i, i] -= tan * tensor[i, j]
            tensor[j, j] += tan * tensor[i, j]
            tensor[i, k], tensor[j, k] = (
                cos * tensor[i, k] - sin * tensor[j, k],
                sin * tensor[i, k] + cos * tensor[j, k],
            )
            tensor[k, i], tensor[k, j], tensor[i, j], tensor[j, i] = tensor[i, k], tensor[j, k], 0.0, 0.0
            for part in range(3):
                a, b = vectors[i, part], vectors[j, part]
                vectors[i, part], vectors[j, part] = cos * a - sin * b, sin * a + cos * b


@kernel
def sphericity_frames(offsets: Array, momenta: Array) -> tuple[Array, Array]:
    """The eigenvalues of each event's quadratic momentum tensor, largest first; and their frame."""
    events = len(offsets) - 1
    values, frames = np.zeros((events, 3)), np.zeros((events, 3, 3))
    tensor, vectors = np.empty((3, 3)), np.empty((3, 3))
    for event in range(events):
        tensor[:], vectors[:] = 0.0, 0.0
        vectors[0, 0] = vectors[1, 1] = vectors[2, 2] = 1.0
        for index in range(offsets[event], offsets[event + 1]):
            for i in range(3):
                for j in range(3):
                    tensor[i, j] += momenta[index, i] * momenta[index, j]
        trace = tensor[0, 0] + tensor[1, 1] + tensor[2, 2]
        if trace > 0:
            tensor /= trace
            _diagonalise(tensor, vectors)
        first, second, third = 2, 0, 1
        if tensor[second, second] > tensor[first, first]:
            first, second = second, first
        if tensor[third, third] > tensor[second, second]:
            second, third = third, second
        if tensor[second, second] > tensor[first, first]:
            first, second = second, first
        for rank, which in enumerate((first, second, third)):
            values[event, rank] = max(0.0, tensor[which, which])
            frames[event, rank, 0], frames[event, rank, 1], frames[event, rank, 2] = row(vectors, which)
    return values, frames


@kernel
def hemisphere_masses(offsets: Array, momenta: Array, energies: Array, axes: Array) -> Array:
    """M² / E²_visible of the heavier and of the lighter side of each event's axis."""
    masses, sums = np.zeros((len(axes), 2)), np.empty((2, 4))
    for event in range(len(axes)):
        sums[:] = 0.0
        for index in range(offsets[event], offsets[event + 1]):
            side = 1 if dot(row(momenta, index), row(axes, event)) > 0 else 0
            sums[side, 3] += energies[index]
            for part in range(3):
                sums[side, part] += momenta[index, part]
        visible = sums[0, 3] + sums[1, 3]
        if visible > 0:
            one = max(0.0, sums[0, 3] ** 2 - dot(row(sums, 0), row(sums, 0))) / visible**2
            other = max(0.0, sums[1, 3] ** 2 - dot(row(sums, 1), row(sums, 1))) / visible**2
            masses[event, 0], masses[event, 1] = max(one, other), min(one, other)
    return masses


@kernel
def components(offsets: Array, momenta: Array, axes: Array) -> Array:
    """The size of each particle's momentum along its event's axis."""
    along = np.empty(len(momenta))
    for event in range(len(axes)):
        for index in range(offsets[event], offsets[event + 1]):
            along[index] = abs(dot(row(momenta, index), row(axes, event)))
    return along
