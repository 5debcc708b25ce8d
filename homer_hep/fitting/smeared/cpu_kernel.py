"""The smearing kernel for CPUs: distance, exponential and sums in one compiled loop, with nothing stored between."""

import math
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import numba
import numpy as np

from homer_hep.numerics.arrays import Array

# The columns of a tile stay in a core's first cache.
_TILE = 512
# The work is always cut into this many parts, so that the sums do not depend on the number of threads.
_PARTS = 8
# Far pairs count 2⁻⁵⁸ in place of less, which keeps slow denormal numbers out of the sums.
_LOWEST_POWER = np.float32(-58)
_SERIES = tuple(np.float32(math.log(2) ** n / math.factorial(n)) for n in range(6, -1, -1))


@numba.njit(inline="always")
def _exp2(x: Any) -> Any:
    """2^x within 3 × 10⁻⁷. The C library's would keep the loop from using vector instructions."""
    whole = np.rint(x)
    rest, series = x - whole, _SERIES[0]
    for coefficient in _SERIES[1:]:
        series = series * rest + coefficient
    return series * np.int32((np.int32(whole) + 127) << 23).view(np.float32)


@cache
def _compiled(dimensions: int) -> Any:
    """With the number of dimensions a constant, the loop over them is unrolled."""

    @numba.njit(nogil=True, fastmath=True, cache=True, error_model="numpy")
    def sums(x: Array, values: Array, part: int) -> Array:
        out = np.zeros_like(values)
        mirror = np.empty((2, _TILE), np.float32)
        for column in range(len(x)):
            others, theirs = x[column], values[column]
            for row in range((part - column) % _PARTS, column + 1, _PARTS):
                mirror[:] = 0
                for i in range(_TILE):
                    mine0, mine1 = values[row, 0, i], values[row, 1, i]
                    sum0 = sum1 = np.float32(0)
                    for j in range(_TILE):
                        power = np.float32(0)
                        for d in range(dimensions):
                            step = x[row, d, i] - others[d, j]
                            power -= step * step
                        kernel = _exp2(max(power, _LOWEST_POWER))
                        sum0 += kernel * theirs[0, j]
                        sum1 += kernel * theirs[1, j]
                        mirror[0, j] += kernel * mine0
                        mirror[1, j] += kernel * mine1
                    out[row, 0, i] += sum0
                    out[row, 1, i] += sum1
                if row != column:
                    for k, j in np.ndindex(mirror.shape):
                        out[column, k, j] += mirror[k, j]
        return out

    return sums


def _tiled(rows: Array) -> Array:
    padded = np.pad(rows, ((0, 0), (0, -rows.shape[1] % _TILE)))
    return np.ascontiguousarray(padded.reshape(len(rows), -1, _TILE).swapaxes(0, 1), np.float32)


def gaussian_sums(x: Array, values: Array, threads: int) -> Array:
    """Σ_j exp(−|x_i − x_j|² / 2) values[k, j], in single precision, for one or two rows k."""
    points = _tiled(x.T * math.sqrt(0.5 / math.log(2)))
    both = _tiled(np.pad(values, ((0, 2 - len(values)), (0, 0))))
    sums = _compiled(x.shape[1])
    with ThreadPoolExecutor(min(threads, _PARTS)) as pool:
        total = np.sum(list(pool.map(lambda part: sums(points, both, part), range(_PARTS))), axis=0)
    return total.swapaxes(0, 1).reshape(2, -1)[: len(values), : len(x)]
