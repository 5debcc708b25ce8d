"""The densities of what a break draws besides z: its flavours, its kick, and the order of the final two hadrons.

A setting may be an array over several tunes, and the result then has a column for each.
"""

import functools
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numba
import numpy as np

from homer_hep.numerics.arrays import Array
from homer_hep.weights.flavours import DIQUARKS, FLAVOURS, LAST_PAIRS, Flavour, FlavourRules

# What a break follows at its end of the string: nothing, a break whose old flavour was a quark, or one whose old
# flavour was a diquark. That is all that is known of a diquark's popcorn state. `_LAST` marks a string's last hadron.
FIRST, AFTER_QUARK, AFTER_DIQUARK, _LAST = range(4)
_IDS, _HADRONS = 10_000, 100_000


def _key(stage: Any, old: Any, new: Any, hadron: Any) -> Any:
    return ((stage * _IDS + old) * _IDS + new) * 2 * _HADRONS + hadron + _HADRONS


def _chances(settings: Mapping[str, Any]) -> dict[int, Any]:
    """The probability of each new flavour and hadron, summed over the popcorn states, which no history shows."""
    rules = FlavourRules(settings)
    steps = {old: rules.steps(old) for old in FLAVOURS}
    made: dict[int, dict[Flavour, Any]] = {pair: {} for pair in DIQUARKS}
    for new, chance in rules.picks(Flavour(1)):
        made.get(new.id, {})[new] = made.get(new.id, {}).get(new, 0.0) + chance
    found: dict[int, Any] = defaultdict(float)
    for unsigned in (*range(1, 6), *DIQUARKS):
        plain, summed = {Flavour(unsigned): 1.0}, sum(made.get(unsigned, {}).values())
        mixed = {old: chance / np.maximum(summed, 1e-300) for old, chance in made.get(unsigned, {}).items()}
        for stage, olds in (
            (FIRST, {Flavour(unsigned, True): 1.0}),
            (AFTER_QUARK, mixed or plain),
            (AFTER_DIQUARK, plain),
        ):
            for old, share in olds.items():
                for (hadron, new), chance in steps[old].items():
                    key = _key(stage, unsigned, new.id, hadron)
                    found[key] = found[key] + share * chance
    for pair in LAST_PAIRS:
        found |= {_key(_LAST, *pair, hadron): chance for hadron, chance in rules.last(*pair).items()}
    return found


@functools.cache
def _keys() -> Array:
    return np.array(sorted(_chances(defaultdict(lambda: 0.5))))


def flavour_log_table(settings: Mapping[str, Any], columns: int) -> Array:
    """ln P of every outcome, and a last row of zeros for those that `StringFlav` does not make."""
    chances, table = _chances(settings), np.ones((len(_keys()) + 1, columns))
    for row, key in enumerate(_keys().tolist()):
        table[row] = chances[key]
    with np.errstate(divide="ignore"):
        return np.log(table)


def _for_triplet(hadron: Array, parton: Array) -> Array:
    """The hadrons, charge conjugated where `parton` is an antitriplet."""
    size = np.abs(hadron)
    is_own_antiparticle = (size // 1000 % 10 == 0) & (size // 100 % 10 == size // 10 % 10)
    return np.where(is_own_antiparticle | ((parton > 0) == (np.abs(parton) < 10)), hadron, -hadron)


@functools.cache
def _places() -> tuple[Array, Array, Array]:
    """Each row by stage, flavours and hadron; and the place there of a flavour, and of a hadron beside a parton.

    Place 0 is for an id that the table does not know, and its row is the last.
    """
    rest, hadron = np.divmod(_keys(), 2 * _HADRONS)
    stage, old, new = rest // _IDS**2, rest // _IDS % _IDS, rest % _IDS
    flavours, hadrons = np.zeros(_IDS, np.int32), np.zeros(2 * _HADRONS + 1, np.int32)
    for places, known in ((flavours, np.union1d(old, new)), (hadrons, np.unique(hadron))):
        places[known] = 1 + np.arange(len(known))
    rows = np.full((_LAST + 1, *[flavours.max() + 1] * 2, hadrons.max() + 1), len(_keys()), np.int32)
    rows[stage, flavours[old], flavours[new], hadrons[hadron]] = np.arange(len(_keys()))
    ids = np.arange(-_HADRONS, _HADRONS + 1)
    return rows, flavours, np.array([hadrons[_for_triplet(ids, np.array(one)) + _HADRONS] for one in (-1, 1)])


@numba.njit(cache=True, nogil=True)
def _look_up(places: tuple[Array, Array, Array], stage: Array, old: Array, new: Array, hadron: Array) -> Array:
    (rows, flavours, hadrons), found = places, np.empty(len(old), np.int32)
    for at in range(len(old)):
        one, other = flavours[min(abs(old[at]), _IDS - 1)], flavours[min(abs(new[at]), _IDS - 1)]
        is_triplet = (old[at] > 0) == (abs(old[at]) < 10)
        made = hadrons[int(is_triplet), hadron[at] + _HADRONS] if abs(hadron[at]) < _HADRONS else 0
        found[at] = rows[stage[at], one, other, made] if 0 <= stage[at] <= _LAST else rows[0, 0, 0, 0]
    return found


def step_rows(stage: Array, id_old: Array, id_new: Array, id_hadron: Array) -> Array:
    """Each break's row of the table."""
    return _look_up(_places(), *(np.array(one, np.int32) for one in (stage, id_old, id_new, id_hadron)))


def last_rows(id_new: Array, id_other: Array, id_last: Array) -> Array:
    """The row of each hadron that is made of the last new flavour's antiparticle and the other end's flavour."""
    quark, other = np.where(np.abs(id_new) < 10, [-id_new, id_other], [id_other, -id_new])
    return step_rows(np.full(len(quark), _LAST), quark, other, id_last)


def kick_log_density(settings: Mapping[str, Any], pt2: Array, id_new: Array) -> Array:
    """A Gaussian with a wider admixture, as a density in the plane. It has a row for each kick."""
    of = {name.removeprefix("StringPT:"): value for name, value in settings.items()}
    new = np.abs(id_new)[:, None]
    strange = np.where(new < 10, new == 3, 1 * (new // 1000 == 3) + (new // 100 % 10 == 3))
    spin = np.where(new < 10, 1.0, np.where(new % 10 == 3, of["widthPreQQ1"], of["widthPreQQ0"]))
    width2, wide2 = (of["sigma"] * spin * of["widthPreStrange"] ** strange) ** 2, of["enhancedWidth"] ** 2
    with np.errstate(divide="ignore"):
        narrow, wide = np.log(1 - of["enhancedFraction"]), np.log(of["enhancedFraction"] / wide2)
    return np.logaddexp(narrow - pt2[:, None] / width2, wide - pt2[:, None] / (width2 * wide2)) - np.log(np.pi * width2)


def order_log_chance(b: Any, order: Array) -> Array:
    """Of the final two hadrons' order along the string. `order` is the signed λ, or NaN where none was drawn."""
    return np.where(np.isnan(order)[:, None], 0.0, -np.logaddexp(0, -b * np.nan_to_num(order.astype(float))[:, None]))
