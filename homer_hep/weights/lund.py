"""PYTHIA's Lund fragmentation function for every flavour, and the exact weights between two of them.

The density of a break is (1 − z)^a z^−c exp(−b m_T² / z): eq. (1) of the paper, with the flavour
dependence of a and c that PYTHIA's `StringZ` adds.
"""

import functools
import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import awkward as ak
import numba
import numpy as np
from scipy.special import logsumexp

from homer_hep.errors import HomerError
from homer_hep.numerics.arrays import Array, counts_of, flat, offsets_from
from homer_hep.numerics.splines import refined

LUND_FIELDS = ("z", "mT2", "idOld", "idNew")

# Integrals over z are sums over even steps in logit z. The integrand dies off at both ends, so the
# error falls faster than any power of the step.
NODES_STEP = 0.08
_LOGIT = np.arange(-14.0, 24.0, NODES_STEP)
NODES_Z = 1 / (1 + np.exp(-_LOGIT))
NODES_LN_Z = -np.logaddexp(0, -_LOGIT)
NODES_LN_1MZ = -np.logaddexp(0, _LOGIT)

_TABLE_LN_MT2 = np.linspace(np.log(1e-3), np.log(1e5), 2400)
# PYTHIA samples as if a were 0 below this.
A_AS_ZERO = 0.02
_STRANGE, _DIQUARK = 1, 2
_HEAVY = ("", "C", "B", "H")
_CODES = list(itertools.product(range(len(_HEAVY)), range(3), range(3)))
NOT_LUND = len(_CODES)

# The classes of break that may have an f(z) of their own, each with the old and new flavour of a typical one.
BREAK_CLASSES = {
    "light": (2, -1),
    "strange": (2, -3),
    "charm": (4, -1),
    "bottom": (5, -1),
    "newDiquark": (2, 2101),
    "oldDiquark": (2101, 2),
}
# The leading breaks of the first two may have their own as well. So repeating the θ of fewer classes changes nothing.
WITH_LEADING = BREAK_CLASSES | {"leadingLight": (2, -1), "leadingStrange": (2, -3)}
# A typical m_T², in GeV².
TYPICAL_MT2 = dict(zip(WITH_LEADING, (0.5, 0.7, 4.2, 28.5, 1.3, 1.3, 0.5, 0.7), strict=True))
CLASS_LABELS = dict(zip(BREAK_CLASSES, ("u and d", "s", "c", "b", "new diquarks", "old diquarks"), strict=True))
CLASS_LABELS |= {"leadingLight": "leading u and d", "leadingStrange": "leading s"}


def _class_name(heavy: int, old: int, new: int) -> str:
    if heavy:
        return "charm" if heavy == 1 else "bottom"
    if _DIQUARK in (old, new):
        return "oldDiquark" if old == _DIQUARK else "newDiquark"
    return "strange" if _STRANGE in (old, new) else "light"


# The index in `BREAK_CLASSES` of each flavour code.
CLASS_OF_CODE = np.array([*(list(BREAK_CLASSES).index(_class_name(*code)) for code in _CODES), 0])


@numba.njit(cache=True, inline="always")
def _kind(pdg_id: int) -> int:
    return _STRANGE if pdg_id == 3 else _DIQUARK if 1000 < pdg_id < 10000 else 0


@numba.njit(cache=True, inline="always")
def flavour_code(old: int, new: int) -> int:
    """A break's index in `Lund.shapes`: by its heaviest old quark, and the kinds of its unsigned flavours."""
    heaviest = old // 1000 if _kind(old) == _DIQUARK else old
    heavy = min(max(heaviest - 3, 0), 3)
    # Beyond the fourth generation are hidden-valley quarks, which have their own function.
    return NOT_LUND if heaviest > 8 else (heavy * 3 + _kind(old)) * 3 + _kind(new)


@numba.njit(cache=True, nogil=True)
def flavour_codes(id_old: Array, id_new: Array) -> Array:
    codes = np.empty(len(id_old), np.uint8)
    for index in range(len(id_old)):
        codes[index] = flavour_code(abs(id_old[index]), abs(id_new[index]))
    return codes


class Shape(NamedTuple):
    """The density of one flavour combination. Bowler's term adds b · (bowler + bowler_mt2 · m_T²) to c."""

    a: float
    b: float
    c: float
    bowler: float
    bowler_mt2: float

    def b_term(self, z: Array, ln_z: Array, mt2: Array) -> Array:
        """What b multiplies in the log density. The −1 is a constant, and keeps large m_T² in range."""
        return -mt2 * (1 / z - 1) - (self.bowler + self.bowler_mt2 * mt2) * ln_z

    def log_density(self, z: Array, ln_z: Array, ln_1mz: Array, mt2: Array) -> Array:
        """Not normalised."""
        return self.a * ln_1mz - self.c * ln_z + self.b * self.b_term(z, ln_z, mt2)

    def log_measure(self, mt2: Array) -> Array:
        """ln of density × dz at the integration nodes, up to a constant: one row for each m_T²."""
        return self.log_density(NODES_Z, NODES_LN_Z, NODES_LN_1MZ, mt2[:, None]) + NODES_LN_Z + NODES_LN_1MZ


@dataclass(frozen=True)
class Lund:
    """PYTHIA's `StringZ` parameters."""

    a: float
    b: float
    a_extra_strange: float
    a_extra_diquark: float
    a_follows_old_flavour: bool
    # r_Q m_Q² of charm and bottom, and r_Q of heavier quarks.
    bowler: tuple[float, float, float]
    # Of "C", "B" and "H", those with a Peterson or non-standard function, which a and b do not touch.
    own_function: frozenset[str]

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> Self:
        unknown_density = {
            "Ropewalk:doFlavour": settings.get("Ropewalk:RopeHadronization"),
            "BeamRemnants:hardRemnantBaryon": settings.get("BeamRemnants:dampPopcorn", 1) < 1,
        }
        for name, in_use in unknown_density.items():
            if in_use and settings.get(name):
                raise HomerError(
                    f"With {name} = on, the density that each z was drawn from is unknown, so the sample "
                    "cannot be reweighted. Generate it with that setting off."
                )

        def z(name: str) -> Any:
            return settings[f"StringZ:{name}"]

        return cls(
            z("aLund"),
            z("bLund"),
            z("aExtraSQuark"),
            z("aExtraDiquark"),
            settings.get("StringZ:useOldAExtra", True),
            (z("rFactC") * settings["4:m0"] ** 2, z("rFactB") * settings["5:m0"] ** 2, z("rFactH")),
            frozenset(q for q in _HEAVY[1:] if z(f"usePeterson{q}") or z(f"useNonstandard{q}")),
        )

    def varied(self, a: float | None = None, b: float | None = None) -> Self:
        a, b = self.a if a is None else a, self.b if b is None else b
        if not (0 <= a < np.inf and 0 < b < np.inf):
            raise HomerError(f"The Lund function needs a ≥ 0 and b > 0, not a = {a}, b = {b}.")
        return replace(self, a=a, b=b)

    @functools.cached_property
    def shapes(self) -> list[Shape | None]:
        """The density of each flavour code, or None where it is not a Lund function of these a and b."""
        extra = (0.0, self.a_extra_strange, self.a_extra_diquark)
        bowler = ((0.0, 0.0), (self.bowler[0], 0.0), (self.bowler[1], 0.0), (0.0, self.bowler[2]))
        shapes: list[Shape | None] = []
        for heavy, old, new in _CODES:
            a = self.a + extra[old if self.a_follows_old_flavour else new]
            shape = Shape(a if a >= A_AS_ZERO else 0.0, self.b, 1 - extra[old] + extra[new], *bowler[heavy])
            shapes.append(None if _HEAVY[heavy] in self.own_function else shape)
        return [*shapes, None]

    def shape_of(self, id_old: int, id_new: int) -> Shape | None:
        return self.shapes[flavour_codes(np.array([id_old], np.int32), np.array([id_new], np.int32))[0]]


@functools.lru_cache(maxsize=1024)
def _log_norms(shape: Shape) -> Array:
    nodes = np.linspace(_TABLE_LN_MT2[0], _TABLE_LN_MT2[-1], 150)
    return refined(logsumexp(shape.log_measure(np.exp(nodes)), axis=1), len(_TABLE_LN_MT2))


def _coefficients(shape: Shape) -> Array:
    """Of the terms that `_sum_terms` lists, then −ln of the norm at each node."""
    powers = [shape.a, shape.c + shape.b * shape.bowler, shape.b * shape.bowler_mt2, shape.b]
    return np.concatenate([powers, -_log_norms(shape)])


@functools.lru_cache(maxsize=256)
def _log_ratio_table(code: int, baseline: Lund, targets: tuple[Lund, ...]) -> Array:
    old, news = baseline.shapes[code], [target.shapes[code] for target in targets]
    same = np.zeros(4 + len(_TABLE_LN_MT2))
    return np.column_stack([_coefficients(new) - _coefficients(old) if old and new else same for new in news])


@numba.njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _sum_terms(tables: Array, offsets: Array, kinds: Array, all_z: Array, all_mt2: Array) -> Array:
    sums, last = np.zeros((len(offsets) - 1, tables.shape[2])), len(_TABLE_LN_MT2) - 1
    for event in range(len(sums)):
        for at in range(offsets[event], offsets[event + 1]):
            z, mt2, kind = np.float64(all_z[at]), np.float64(all_mt2[at]), kinds[at]
            place = (np.log(mt2) - _TABLE_LN_MT2[0]) * (last / (_TABLE_LN_MT2[-1] - _TABLE_LN_MT2[0]))
            place = min(max(place, 0.0), last)
            node, ln_z = min(int(place), last - 1), np.log(z)
            terms = np.log(1 - z), -ln_z, -mt2 * ln_z, mt2 - mt2 / z, node + 1 - place, place - node
            for column in range(tables.shape[2]):
                total = 0.0
                for term in range(6):
                    total += terms[term] * tables[kind, term + node * (term > 3), column]
                sums[event, column] += total
    return sums


def lund_log_ratios(breaks: ak.Array, baseline: Lund, targets: tuple[Lund, ...]) -> Array:
    """ln of the ratio of normalised densities, each target over the baseline, summed over each list of breaks."""
    codes = flavour_codes(flat(breaks["idOld"]), flat(breaks["idNew"]))
    present = np.bincount(codes, minlength=1) > 0
    tables = [_log_ratio_table(int(code), baseline, targets) for code in np.flatnonzero(present)]
    if not tables:
        return np.zeros((len(breaks), len(targets)))
    kinds, point = (
        (np.cumsum(present) - 1).astype(np.uint8)[codes],
        (np.array(flat(breaks[name])) for name in LUND_FIELDS[:2]),
    )
    return _sum_terms(np.array(tables), offsets_from(counts_of(breaks)), kinds, *point)


def exact_break_log_weights(breaks: ak.Array, baseline: Lund, target: Lund) -> Array:
    """The same for one target and for every break, as a flat array."""
    return lund_log_ratios(ak.unflatten(ak.flatten(breaks[list(LUND_FIELDS)]), 1), baseline, (target,))[:, 0]
