"""A tune as tables for compiled code: the densities of z, the kick and the flavours, and draws from them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import logsumexp

from homer_hep.histories.strings.vectors import Vector, dot, gaussians, inlined, kernel, mass_of, uniform
from homer_hep.numerics.arrays import Array, offsets_from
from homer_hep.weights.flavours import FLAVOURS, LAST_PAIRS, Flavour, FlavourRules
from homer_hep.weights.lund import NODES_STEP, NODES_Z, Lund, flavour_code

_LN_MT2_LOW, _LN_MT2_STEP, _MT2_NODES = -5.0, 0.1, 120
_MOST_ID = 5504
MASSES = 64
# The constituent masses in GeV that PYTHIA has built in, by quark.
_CONSTITUENT = (0.0, 0.325, 0.325, 0.5, 1.6, 5.0)

_NUMBERS = {
    "sigma": "StringPT:sigma",
    "wide_share": "StringPT:enhancedFraction",
    "wide": "StringPT:enhancedWidth",
    "wide_strange": "StringPT:widthPreStrange",
    "wide_scalar": "StringPT:widthPreQQ0",
    "wide_vector": "StringPT:widthPreQQ1",
    "b": "StringZ:bLund",
    "stop_mass": "StringFragmentation:stopMass",
    "stop_new": "StringFragmentation:stopNewFlav",
    "stop_smear": "StringFragmentation:stopSmear",
    "least_string": "HadronLevel:mStringMin",
    "join_mass": "FragmentationSystems:mJoin",
    "junction_time": "StringFragmentation:pNormJunction",
    "both_left": "StringFragmentation:eBothLeftJunction",
    "most_left": "StringFragmentation:eMaxLeftJunction",
    "least_left": "StringFragmentation:eMinLeftJunction",
}
_OUTCOME = np.dtype(
    [("hadron", "i8"), ("new", "i8"), ("mass", "i8"), ("chance", "f8"), ("summed", "f8"), ("next", "i8")]
)
BUCKETS = 509


# Besides the settings: `shapes` has a, b, c and Peterson's ε of each flavour code. A flavour is its index in
# `FLAVOURS`; `ids` has its id, and `firsts` the flavour that a parton's id starts as. `outcomes` lists the steps from
# each flavour, and then the last hadrons of each of `LAST_PAIRS`, likeliest first; `starts` says where. `masses` has
# equally likely masses of each hadron, and `joined` the chance of spin 1 for a junction's diquark. `buckets` is a
# hash table of each row's outcomes by hadron: it has a bucket's first, and an outcome the `next`, or −1.
_RULES = np.dtype(
    [
        *((name, "f8") for name in (*_NUMBERS, "leg_excess", "legs_mass")),
        ("version", "i8"),
        ("shapes", "f8", (27, 4)),
        ("log_norms", "f8", (27, _MT2_NODES)),
        ("ids", "i8", len(FLAVOURS)),
        ("firsts", "i8", _MOST_ID),
        ("pairs", "i8", (6, _MOST_ID)),
        ("starts", "i8", len(FLAVOURS) + len(LAST_PAIRS) + 1),
        ("outcomes", _OUTCOME, 8000),
        ("buckets", "i2", (len(FLAVOURS) + len(LAST_PAIRS), BUCKETS)),
        ("constituents", "f8", _MOST_ID),
        ("masses", "f8", (300, MASSES)),
        ("joined", "f8", 4),
        ("diquark_masses", "f8", _MOST_ID),
    ]
)
Rules = Any


def _z_tables(settings: Mapping[str, Any]) -> tuple[Array, Array]:
    lund = replace(Lund.from_settings(settings), own_function=frozenset())
    mt2 = np.exp(_LN_MT2_LOW + _LN_MT2_STEP * np.arange(_MT2_NODES))
    shapes: list[tuple[float, ...]] = []
    norms, known = [], {}
    for quark in ("", "C", "B"):
        own, epsilon = lund, settings.get(f"StringZ:usePeterson{quark}") and settings[f"StringZ:epsilon{quark}"]
        if settings.get(f"StringZ:useNonstandard{quark}"):
            own = lund.varied(*(settings[f"StringZ:{name}Nonstandard{quark}"] for name in "ab"))
        for shape in filter(None, own.shapes[len(shapes) : len(shapes) + 9]):
            shapes.append((shape.a, shape.b, shape.c + shape.b * shape.bowler, epsilon or 0.0))
            if epsilon:
                z = NODES_Z
                known[shape] = np.full(
                    len(mt2), np.log(np.sum(z**2 * (1 - z) ** 3 / ((1 - z) ** 2 + epsilon * z) ** 2))
                )
            elif shape not in known:
                known[shape] = logsumexp(shape.log_measure(mt2), axis=1)
            norms.append(known[shape] + np.log(NODES_STEP))
    return np.array(shapes), np.array(norms)


def rules_of(settings: Mapping[str, Any], masses_of: Callable[[int], Array], version: int) -> Array:
    """An array of one `Rules`, of PYTHIA 8.`version`. `masses_of` gives a particle's `MASSES` equally likely masses."""
    flavours, index = FlavourRules(settings), {flavour: at for at, flavour in enumerate(FLAVOURS)}
    rows = [[(one, index[new], chance) for (one, new), chance in flavours.steps(old).items()] for old in FLAVOURS]
    rows += [[(one, -1, chance) for one, chance in flavours.last(*pair).items()] for pair in LAST_PAIRS]
    rows = [sorted((outcome for outcome in row if outcome[2] > 0), key=lambda outcome: -outcome[2]) for row in rows]
    hadrons = {one: at for at, one in enumerate(sorted({abs(outcome[0]) for row in rows for outcome in row}))}
    outcomes = [
        (one, new, hadrons[abs(one)], chance, summed, -1)
        for row in rows
        for (one, new, chance), summed in zip(row, np.cumsum([outcome[2] for outcome in row]), strict=True)
    ]
    found = np.zeros(1, _RULES)
    rules, odds = found[0], 3 * np.array(settings["StringFlav:probQQ1toQQ0join"], float)
    for name, setting in _NUMBERS.items():
        rules[name] = settings[setting]
    rules["version"], rules["leg_excess"] = version, settings.get("StringFragmentation:eJunctionCutoff", 0.0)
    rules["legs_mass"] = settings.get("StringFragmentation:mJunctionCutoff", 0.0) if 311 <= version < 318 else -math.inf
    rules["shapes"], rules["log_norms"] = _z_tables(settings)
    rules["ids"], rules["firsts"], rules["joined"] = [flavour.id for flavour in FLAVOURS], -1, odds / (1 + odds)
    for flavour in FLAVOURS:
        rules["firsts"][flavour.id] = index[Flavour(flavour.id, True)]
        rules["diquark_masses"][flavour.id] = masses_of(flavour.id).mean()
        rules["constituents"][flavour.id] = sum(_CONSTITUENT[int(quark)] for quark in str(flavour.id)[:2])
    rules["pairs"][*np.transpose(LAST_PAIRS)] = len(FLAVOURS) + np.arange(len(LAST_PAIRS))
    rules["starts"] = offsets_from(np.array([len(row) for row in rows]))
    rules["outcomes"][: len(outcomes)] = outcomes
    rules["buckets"] = -1
    for at, row in reversed(list(enumerate(np.repeat(np.arange(len(rows)), np.diff(rules["starts"]))))):
        bucket = row, outcomes[at][0] % BUCKETS
        rules["outcomes"]["next"][at], rules["buckets"][bucket] = rules["buckets"][bucket], at
    rules["masses"][: len(hadrons)] = [masses_of(one) for one in hadrons]
    return found


@kernel
def first_flavour(rules: Rules, pdg_id: int) -> int:
    return rules.firsts[abs(pdg_id)] if abs(pdg_id) < _MOST_ID else -1


@kernel
def colour_of(pdg_id: int) -> int:
    """1 for a triplet, and −1 for an antitriplet."""
    return 1 if (pdg_id > 0) == (abs(pdg_id) < 10) else -1


@kernel
def parton_id(unsigned: int, colour: int) -> int:
    return unsigned * colour if unsigned < 10 else -unsigned * colour


@kernel
def hadron_id(of_triplet: int, colour: int) -> int:
    """The hadron that an end of this colour makes where a triplet makes `of_triplet`, and the reverse."""
    size = abs(of_triplet)
    is_own_antiparticle = size // 1000 % 10 == 0 and size // 100 % 10 == size // 10 % 10
    return of_triplet if is_own_antiparticle else colour * of_triplet


@kernel
def last_row(rules: Rules, one: int, other: int, colour: int) -> tuple[int, int]:
    """The row of `starts` in which these unsigned ids meet, or −1; and the colour that its hadrons are for."""
    if one < 10:
        return rules.pairs[one, other], colour
    return (rules.pairs[other, one] if other < 10 else -1), -colour


@kernel
def draw_outcome(rules: Rules, row: int, random: Array) -> int:
    """An index of `outcomes`, or −1 where no hadron comes."""
    chance = uniform(random)
    for at in range(rules.starts[row], rules.starts[row + 1]):
        if chance < rules.outcomes[at].summed:
            return at
    return -1 if row >= len(rules.ids) else rules.starts[row + 1] - 1


@kernel
def draw_mass(rules: Rules, outcome: int, random: Array) -> float:
    return rules.masses[rules.outcomes[outcome].mass, int(uniform(random) * MASSES)]


@inlined
def stop_chance(rules: Rules, left: Vector, old: int, new: int, other: int) -> float:
    """That a string of this momentum is too light for another step. The flavours are unsigned ids."""
    share = rules.stop_new * (0.5 if min(old, new) > 10 and rules.version >= 313 else 1.0)
    least = rules.stop_mass + rules.constituents[old] + rules.constituents[other] + share * rules.constituents[new]
    if dot(left, left) > (least * (1 + rules.stop_smear)) ** 2:
        return 0.0
    return min(max(0.5 + 0.5 * (1 - mass_of(left) / least) / max(rules.stop_smear, 1e-9), 0.0), 1.0)


@kernel
def kick_width(rules: Rules, new: int) -> float:
    """Of each component, in the narrow part."""
    width = max(rules.sigma, 1e-3) / math.sqrt(2)
    if new < 10:
        return width * (rules.wide_strange if new == 3 else 1.0)
    width *= rules.wide_vector if new % 10 == 3 else rules.wide_scalar
    return width * rules.wide_strange ** ((new // 1000 == 3) + (new // 100 % 10 == 3))


@kernel
def kick_density(rules: Rules, width: float, pt2: float) -> float:
    share, wide2, half = rules.wide_share, rules.wide**2, -0.5 * pt2 / width**2
    return ((1 - share) * math.exp(half) + share / wide2 * math.exp(half / wide2)) / (2 * math.pi * width**2)


@kernel
def draw_kick(rules: Rules, new: int, random: Array) -> tuple[float, float]:
    wide = rules.wide if uniform(random) < rules.wide_share else 1.0
    return gaussians(random, wide * kick_width(rules, new))


@kernel
def _log_shape(shape: Array, z: float, mt2: float) -> float:
    if shape[3] > 0:
        return math.log(z * ((1 - z) / ((1 - z) ** 2 + shape[3] * z)) ** 2)
    return shape[0] * math.log(1 - z) - shape[2] * math.log(z) - shape[1] * mt2 * (1 / z - 1)


@kernel
def z_density(rules: Rules, old: int, new: int, z: float, mt2: float) -> float:
    code, position = flavour_code(old, new), (math.log(mt2) - _LN_MT2_LOW) / _LN_MT2_STEP
    node = min(max(int(position), 0), _MT2_NODES - 2)
    low, high = rules.log_norms[code, node], rules.log_norms[code, node + 1]
    return math.exp(_log_shape(rules.shapes[code], z, mt2) - low - (position - node) * (high - low))


@kernel
def draw_z(rules: Rules, old: int, new: int, mt2: float, random: Array) -> float:
    shape = rules.shapes[flavour_code(old, new)]
    a, b, c = shape[0], shape[1] * mt2, shape[2]
    peak = min(2 * b / (b + c + math.sqrt((b - c) ** 2 + 4 * a * b)), 1 - 1e-9)
    highest = -math.log(4 * shape[3]) if shape[3] > 0 else _log_shape(shape, peak, mt2)
    while True:
        z = uniform(random)
        if uniform(random) < math.exp(_log_shape(shape, z, mt2) - highest):
            return z
