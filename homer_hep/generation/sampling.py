"""Drawing z from a model with no compiler. plugin/drawing.h takes the same steps with the same random numbers."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from homer_hep.cards.pythia import pythia8
from homer_hep.generation.fztable import CODES, FzTable, Tilt

# The constants of weights/basis.py, lund.py and leading.py, which would take a second to import.
_Z_INTERVALS, _MT2_SCALE, _A_AS_ZERO, _LEADING_BREAKS = 16, 0.3, 0.02, 3
_CELLS, _LOGIT_LOW, _LOGIT_STEP, _HEADROOM = 400, -14.0, 0.08, 0.25
_GRID = _LOGIT_LOW + _LOGIT_STEP * np.arange(_CELLS + 1)
_NODES = np.array([_LOGIT_LOW, -10, *(np.arange(-21, 22) / 3), 10, 13, _GRID[-1]])


def _flavour_code(id_old: int, id_new: int) -> int:
    old, new = (1 if one == 3 else 2 if 1000 < one < 10000 else 0 for one in (abs(id_old), abs(id_new)))
    heaviest = abs(id_old) // 1000 if old == 2 else abs(id_old)
    return CODES - 1 if heaviest > 8 else (min(max(heaviest - 3, 0), 3) * 3 + old) * 3 + new


def _spline(coefficients: list[float], z: float) -> float:
    position = (math.sqrt(z) - math.sqrt(1 - z) + 1) / 2 * _Z_INTERVALS
    first = min(int(position), _Z_INTERVALS - 1)
    t = position - first
    s = 1 - t
    a, b, c, d = coefficients[first : first + 4]
    middle = ((3 * t - 6) * t * t / 6 + 2 / 3) * b + ((3 * s - 6) * s * s / 6 + 2 / 3) * c
    return s * s * s / 6 * a + middle + t * t * t / 6 * d


class ModelZ(pythia8.StringZ):
    """`ends` are those of the string that is breaking, and `made` their breaks so far, the negative end's first.

    `flat` gives PYTHIA's random numbers.
    """

    def __init__(self, table: FzTable, flat: Callable[[], float]) -> None:
        super().__init__()
        self.ends: list[Any] = []
        self.made = [0, 0]
        self._table, self._flat, self._tilts = table, flat, table.variations[0].tilts
        self._layers = [(np.array(layer[0]), np.array(layer[1:])) for layer in table.g1]

    def zFrag(self, id_old: int, id_new: int = 0, mt2: float = 1.0) -> float:
        code = _flavour_code(id_old, id_new)
        for end in self.ends if self._table.kinds[code] >= 0 else ():
            if end.mT2Had == mt2 and end.flavOld.id == id_old:
                kind = self._table.kinds[code + CODES * (self.made[end.fromPos] < _LEADING_BREAKS)]
                shape = self._table.shapes[kind]
                if self._layers:
                    return self._from_network(shape, end, mt2)
                return self._from_splines(shape, self._tilts[kind], mt2)
        # A closed gluon loop's first cut makes no hadron and is in no history, so it keeps the baseline.
        return pythia8.StringZ.zFrag(self, id_old, id_new, mt2)

    def _from_lund(self, a: float, b: float, c: float) -> float:
        """z from (1 − z)^a z^−c exp(−b / z). PYTHIA's own sampler takes a small or negative a for 0."""
        if a >= _A_AS_ZERO:
            return self.zLund(a, b, c)
        peak = b / c if c > b else 1
        while True:
            z = 1 - self._flat() ** (1 / (1 + a))
            if 0 < z < 1 and self._flat() < math.exp(b * (1 / peak - 1 / z) + c * math.log(peak / z)):
                return z

    def _from_splines(self, shape: tuple[float, ...], tilt: Tilt, mt2: float) -> float:
        """The changed Lund function proposes. A spline never exceeds its largest coefficient, so this is exact."""
        t = mt2 / (mt2 + _MT2_SCALE)
        s = 1 - t
        w0, w1, w2, w3 = s * s * s, 3 * t * s * s, 3 * t * t * s, t * t * t
        along = [c0 * w0 + c1 * w1 + c2 * w2 + c3 * w3 for c0, c1, c2, c3 in tilt.splines]
        a, b, c, bowler, bowler_mt2 = shape
        b, top = b + tilt.b, max(along)
        while True:
            z = self._from_lund(a + tilt.a, b * mt2, c + b * (bowler + bowler_mt2 * mt2))
            if self._flat() < math.exp(_spline(along, z) - top):
                return z

    def _from_network(self, shape: tuple[float, ...], end: Any, mt2: float) -> float:
        """A staircase in logit z proposes, with g1 interpolated between nodes. The true g1 then decides."""
        a, b, c, bowler, bowler_mt2 = shape
        c += b * (bowler + bowler_mt2 * mt2)
        rest = [end.pxHad - end.pxOld, end.pyHad - end.pyOld, end.mHad, end.fromPos, end.pxOld, end.pyOld]

        def g1(logits: Any) -> Any:
            values = np.column_stack([logits, np.tile([*rest, math.log(mt2)], (len(logits), 1))])
            values = (values - self._table.mean) / self._table.scale
            for layer, (bias, weights) in enumerate(self._layers):
                values = (np.maximum(values, 0) if layer else values) @ weights + bias
            return values[:, 0]

        def lund(logit: Any) -> Any:
            z = 1 / (1 + np.exp(-logit))
            return (a + 1) * (np.log(z) - logit) + (1 - c) * np.log(z) - b * mt2 / z

        heights = lund(_GRID) + np.interp(_GRID, _NODES, g1(_NODES))
        heights = np.maximum(heights[:-1], heights[1:])
        cumulative = np.cumsum(np.exp(heights - heights.max()))
        while True:
            cell = int(np.searchsorted(cumulative, self._flat() * cumulative[-1]))
            logit = _LOGIT_LOW + (cell + self._flat()) * _LOGIT_STEP
            if self._flat() < math.exp(lund(logit) + g1([logit])[0] - heights[cell] - _HEADROOM):
                return 1 / (1 + math.exp(-logit))


class ModelFragmentation(pythia8.LundFragmentation):
    def __init__(self, z: ModelZ) -> None:
        super().__init__()
        self.z = z

    def init(self, flavours: Any = None, pt: Any = None, _z: Any = None, modifier: Any = None) -> bool:
        self.registerSubObject(self.z)
        return self.z.init() and pythia8.LundFragmentation.init(self, flavours, pt, self.z, modifier)
