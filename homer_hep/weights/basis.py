"""The direct fit's break weight: ln w = θ·φ(z, m_T²) − ln Z_θ(m_T², flavours).

φ holds the two terms of the Lund log density that a and b multiply, then a tensor product of cubic splines. ln Z is a
cubic spline in ln m_T² for each flavour combination. So ln w of a whole history is linear in a few
sums over its breaks, its row of the *design*, whatever θ is. With an f(z) for each class of break,
θ holds the parameters of one class after those of another.

Stored models depend on every constant here: a change needs a new format version.
"""

import functools
from collections.abc import Iterator

import awkward as ak
import numba
import numpy as np
from scipy.special import softmax

from homer_hep.numerics.arrays import Array, counts_of, flat, offsets_from
from homer_hep.numerics.splines import b_splines
from homer_hep.weights.leading import CHAIN_PLACE, is_leading
from homer_hep.weights.lund import (
    BREAK_CLASSES,
    CLASS_OF_CODE,
    LUND_FIELDS,
    NODES_LN_1MZ,
    NODES_LN_Z,
    NODES_Z,
    Lund,
    Shape,
    flavour_codes,
)

# θ starts with the changes of a and of b.
LUND_TERMS = 2
_Z_INTERVALS = 16
Z_SPLINES = _Z_INTERVALS + 3
MT2_SPLINES = 4
PARAMETERS = LUND_TERMS + Z_SPLINES * MT2_SPLINES

_MT2_SCALE = 0.3  # GeV²
_LN_MT2_LOW, _LN_MT2_STEP, _NORM_INTERVALS = -5.0, 0.25, 52
_NORM_SPLINES = _NORM_INTERVALS + 3
_NORM_POINTS = np.linspace(0, _NORM_INTERVALS, 2 * _NORM_INTERVALS + 1)
_NORM_MT2 = np.exp(_LN_MT2_LOW + _LN_MT2_STEP * _NORM_POINTS)
# Events a piece, so that a piece of the design stays in the processor's cache.
_PIECE = 1024


def z_coordinate(z: Array) -> Array:
    """Maps z onto [0, 1], stretching both ends. Bounded splines of it cannot make a weight diverge."""
    return (np.sqrt(z) - np.sqrt(1 - z) + 1) / 2


def mt2_coordinate(mt2: Array) -> Array:
    return mt2 / (mt2 + _MT2_SCALE)


def _bernstein(v: Array) -> Array:
    return np.stack([(1 - v) ** 3, 3 * v * (1 - v) ** 2, 3 * v**2 * (1 - v), v**3], axis=-1)


def spline_centres() -> tuple[Array, Array]:
    """Where each spline peaks, in the z coordinate and in the m_T² coordinate."""
    return (np.arange(Z_SPLINES) - 1) / _Z_INTERVALS, np.linspace(0, 1, MT2_SPLINES)


@numba.njit(cache=True, inline="always", fastmath=True)
def _cubic(position: float, intervals: int) -> tuple[int, tuple[float, float, float, float]]:
    """The first of the four splines that are not zero at `position`, and their values."""
    position = min(max(position, 0.0), intervals)
    first = min(int(position), intervals - 1)
    t = position - first
    s = 1 - t
    return first, (
        s * s * s / 6,
        (3 * t - 6) * t * t / 6 + 2 / 3,
        (3 * s - 6) * s * s / 6 + 2 / 3,
        t * t * t / 6,
    )


@numba.njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _fill_design(
    offsets: Array, points: tuple[Array, ...], codes: Array, slots: Array, blocks: Array, bowler: Array, out: Array
) -> None:
    z, ln_z, ln_1mz, mt2, ln_mt2, u, v = points
    for event in range(len(out)):
        sums = out[event]
        for index in range(np.uint64(offsets[event]), np.uint64(offsets[event + 1])):
            code = codes[index]
            if slots[code] < 0:
                continue
            block, heavy = np.uint64(blocks[code]), bowler[code, 0] + bowler[code, 1] * mt2[index]
            sums[block] += ln_1mz[index]
            sums[block + np.uint64(1)] -= mt2[index] * (1 / z[index] - 1) + heavy * ln_z[index]

            t = np.float64(v[index])
            s = 1 - t
            across = (s * s * s, 3 * t * s * s, 3 * t * t * s, t * t * t)
            first, along = _cubic(u[index] * _Z_INTERVALS, _Z_INTERVALS)
            start = block + np.uint64(LUND_TERMS + first * MT2_SPLINES)
            for i in range(4):
                for j in range(MT2_SPLINES):
                    sums[start + np.uint64(i * MT2_SPLINES + j)] += along[i] * across[j]

            first, along = _cubic((ln_mt2[index] - _LN_MT2_LOW) / _LN_MT2_STEP, _NORM_INTERVALS)
            start = np.uint64(slots[code] + first)
            for i in range(4):
                sums[start + np.uint64(i)] += along[i]


def _normalised(log_measure: Array) -> tuple[Array, Array]:
    """ln of each row's sum, and the rows over their sums."""
    peak = log_measure.max(axis=1, keepdims=True)
    # exp is many times slower where it underflows.
    measure = np.exp(np.maximum(log_measure - peak, -300))
    total = measure.sum(axis=1, keepdims=True)
    return (peak + np.log(total))[:, 0], measure / total


@functools.lru_cache(maxsize=32)
def _at_nodes(shape: Shape) -> tuple[Array, Array, Array]:
    """The baseline's log measure, its ln Z, and what b multiplies."""
    baseline = shape.log_measure(_NORM_MT2)
    return baseline, _normalised(baseline)[0], shape.b_term(NODES_Z, NODES_LN_Z, _NORM_MT2[:, None])


def fields_for(classes: int) -> tuple[str, ...]:
    """What a θ of so many classes reads of the breaks."""
    return LUND_FIELDS + CHAIN_PLACE * (classes > len(BREAK_CLASSES))


class Basis:
    """The design and its coefficients, for one baseline. `classes` is 1, or the number of classes of break.

    A *kind* is a baseline density together with a class: each has its own ln Z. `kind_of` gives that of each
    flavour code, and then of each in a leading break. It is −1 where the baseline is no Lund function.
    """

    def __init__(self, baseline: Lund, classes: int = 1) -> None:
        self.baseline, self.classes, self.parameters = baseline, classes, classes * PARAMETERS
        self.has_leading = classes > len(BREAK_CLASSES)
        self.fields, shapes, ordinary = fields_for(classes), 2 * baseline.shapes, CLASS_OF_CODE * (classes > 1)
        leading = ordinary + len(BREAK_CLASSES)
        class_of = np.concatenate([ordinary, np.where(leading < classes, leading, ordinary)])
        kinds = [shape and (shape, int(index)) for shape, index in zip(shapes, class_of, strict=True)]
        self.kinds = list(dict.fromkeys(kind for kind in kinds if kind))
        self.kind_of = np.array([self.kinds.index(kind) if kind else -1 for kind in kinds])
        self._blocks = class_of * PARAMETERS
        self._bowler = np.array([(shape.bowler, shape.bowler_mt2) if shape else (0, 0) for shape in shapes])
        self.columns = self.parameters + _NORM_SPLINES * len(self.kinds)
        self._z_splines = b_splines(z_coordinate(NODES_Z) * _Z_INTERVALS, _Z_INTERVALS)
        self._mt2_splines = _bernstein(mt2_coordinate(_NORM_MT2))
        self._to_spline = np.linalg.pinv(b_splines(_NORM_POINTS, _NORM_INTERVALS))

    def _columns_for(self, lowest: Array, highest: Array) -> tuple[Array, Array]:
        """The columns that are not zero, given each flavour code's range of m_T².

        Also where each code's first spline of ln Z would stand among them, or −1 for a code left out.
        """
        columns, slots = list(range(self.parameters)), np.full(len(self.kind_of), -1)
        for index in range(len(self.kinds)):
            members = (self.kind_of == index) & (lowest <= highest)
            if members.any():
                knots = (np.log([lowest[members].min(), highest[members].max()]) - _LN_MT2_LOW) / _LN_MT2_STEP
                # A knot more on each side covers single-precision rounding.
                first, last = np.clip(np.floor(knots).astype(int) + np.array([-1, 1]), 0, _NORM_INTERVALS - 1)
                slots[members] = len(columns) - first
                start = self.parameters + index * _NORM_SPLINES
                columns += range(start + first, start + last + 4)
        return np.array(columns), slots

    def design(self, breaks: ak.Array) -> tuple[Array, Iterator[Array]]:
        """The columns that these breaks' flavours use, and the rows of their histories, piece by piece."""
        offsets = offsets_from(counts_of(breaks))
        z, mt2 = (flat(breaks[name]).astype(np.float32, copy=False) for name in ("z", "mT2"))
        codes = flavour_codes(flat(breaks["idOld"]), flat(breaks["idNew"]))
        if self.has_leading:
            codes[is_leading(breaks)] += len(CLASS_OF_CODE)
        columns, slots = self._columns_for(*_ranges(codes, mt2, len(self.kind_of)))

        def pieces() -> Iterator[Array]:
            for first in range(0, max(len(breaks), 1), _PIECE):
                bounds = offsets[first : first + _PIECE + 1]
                part = slice(bounds[0], bounds[-1])
                x, m = z[part].copy(), mt2[part].copy()
                points = (x, np.log(x), np.log(1 - x), m, np.log(m), z_coordinate(x), mt2_coordinate(m))
                rows = np.zeros((len(bounds) - 1, len(columns)))
                _fill_design(bounds - bounds[0], points, codes[part], slots, self._blocks, self._bowler, rows)
                yield rows

        return columns, pieces()

    def _tilted(self, shape: Shape, theta: Array) -> tuple[Array, Array]:
        """The spline of ln Z for one class's θ, and the new density at the nodes."""
        baseline, baseline_norm, b_term = _at_nodes(shape)
        surface = self._mt2_splines @ theta[LUND_TERMS:].reshape(Z_SPLINES, MT2_SPLINES).T @ self._z_splines.T
        log_norm, density = _normalised(baseline + theta[0] * NODES_LN_1MZ + theta[1] * b_term + surface)
        return self._to_spline @ (log_norm - baseline_norm), density

    def log_norm(self, shape: Shape, theta: Array) -> tuple[Array, Array]:
        """The spline of ln Z for one class's θ, and its gradient, from the mean of φ under the new density."""
        spline, density = self._tilted(shape, theta)
        splines = (density @ self._z_splines)[:, :, None] * self._mt2_splines[:, None, :]
        lund = [density @ NODES_LN_1MZ, (density * _at_nodes(shape)[2]).sum(axis=1)]
        return spline, self._to_spline @ np.column_stack([*lund, splines.reshape(len(density), -1)])

    def values(self, theta: Array) -> Array:
        """The vector that turns the design into ln w."""
        own = theta.reshape(-1, PARAMETERS)
        return np.concatenate([theta, *(-self._tilted(shape, own[owner])[0] for shape, owner in self.kinds)])

    def coefficients(self, theta: Array) -> tuple[Array, Array]:
        """The `values`, and their derivative by θ, which gives the scores."""
        values, derivative = np.zeros(self.columns), np.eye(self.columns, self.parameters)
        values[: self.parameters] = theta
        for index, (shape, owner) in enumerate(self.kinds):
            start, own = self.parameters + index * _NORM_SPLINES, slice(owner * PARAMETERS, (owner + 1) * PARAMETERS)
            value, slope = self.log_norm(shape, theta[own])
            values[start : start + _NORM_SPLINES], derivative[start : start + _NORM_SPLINES, own] = -value, -slope
        return values, derivative

    def is_normalisable(self, theta: Array) -> bool:
        """Whether the density still dies off at both ends, with room to spare for the integration."""
        changes = theta.reshape(-1, PARAMETERS)
        return all(shape.a + changes[own, 0] > -0.6 and shape.b + changes[own, 1] > 0.02 for shape, own in self.kinds)


def features(shape: Shape, z: Array, ln_1mz: Array, mt2: float) -> Array:
    """φ at one m_T², with one row for each z."""
    along, across = b_splines(z_coordinate(z) * _Z_INTERVALS, _Z_INTERVALS), _bernstein(mt2_coordinate(np.array(mt2)))
    return np.column_stack([ln_1mz, shape.b_term(z, np.log(z), np.array(mt2)), np.kron(along, across)])


def break_fisher(shape: Shape, theta: Array, mt2: float) -> Array:
    """The covariance of φ for one break."""
    phi = features(shape, NODES_Z, NODES_LN_1MZ, mt2)
    density = softmax(shape.log_measure(np.array([mt2]))[0] + phi @ theta)
    return np.cov(phi, rowvar=False, aweights=density, bias=True)


@numba.njit(cache=True, nogil=True)
def _ranges(codes: Array, mt2: Array, size: int) -> tuple[Array, Array]:
    lowest, highest = np.full(size, np.inf), np.zeros(size)
    for index, code in enumerate(codes):
        if mt2[index] < lowest[code]:
            lowest[code] = mt2[index]
        if mt2[index] > highest[code]:
            highest[code] = mt2[index]
    return lowest, highest


@functools.lru_cache(maxsize=8)
def basis_for(baseline: Lund, classes: int = 1) -> Basis:
    return Basis(baseline, classes)
