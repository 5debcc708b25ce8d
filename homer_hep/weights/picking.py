"""PYTHIA's ways to pick hadrons without breaking a string, imitated so that every draw is known.

A draw is a row of one table, which holds several distributions one after the other. A path is the rows that one
decay or small string drew. Nothing has a sign here, since no chance depends on one. `decays.json` holds PYTHIA's
masses and channels, and `scripts/decay_table.py` writes it.
"""

import functools
import json
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from importlib import resources
from typing import Any, NamedTuple

import numba
import numpy as np

from homer_hep.numerics.arrays import Array
from homer_hep.weights.flavours import FLAVOURS, LAST_PAIRS, Flavour, FlavourRules

# PYTHIA's defaults for the settings besides `StringFlav:` that the paths depend on.
OTHER_SETTINGS = {
    "ParticleDecays:multIncrease": 4.0,
    "ParticleDecays:multIncreaseWeak": 2.5,
    "ParticleDecays:multRefMass": 0.7,
    "ParticleDecays:multGoffset": 0.5,
    "ParticleDecays:colRearrange": 0.5,
    "MiniStringFragmentation:nTry": 2,
    "HadronLevel:mStringMin": 1.0,
}
PHOTON = 22
_GLUON_PAIR, _MOST_HADRONS, _TRIES, _QUANTILES = 83, 10, 300, 32
# The distributions: a step from each flavour, the hadron of each pair, the split of each pair, and the gluons' pair.
_JOINS, _SPLITS, _GLUONS = len(FLAVOURS), len(FLAVOURS) + len(LAST_PAIRS), len(FLAVOURS) + 2 * len(LAST_PAIRS)
_INDEX = {flavour: at for at, flavour in enumerate(FLAVOURS)}
# The least mass of a small string beyond its ends' constituent masses, in GeV: between light quarks, and otherwise.
# They give about the share of single hadrons that Z decays and jets at the LHC have.
_LEAST_LIGHT, _LEAST_HEAVY = 0.2, -0.1


class Table(NamedTuple):
    """Distribution d has the rows from `starts[d]` on. A row gives a `hadron` and a `new` flavour, or −1 for either.

    Hadrons are indices of `species`, and flavours of `FLAVOURS`. `joins` has the distribution of the hadron of any
    two flavours, or −1. `masses` has equally likely masses for each species, and a list's key is the sum of `codes`.
    """

    starts: Array
    hadron: Array
    new: Array
    joins: Array
    species: Array
    masses: Array
    codes: Array


class Paths(NamedTuple):
    """Paths whose chances are renormalised together, and which have the probability `share` in all.

    `rows` are the draws and `products` the species, both padded with −1. `before` is a draw that no veto undoes.
    """

    share: float
    rows: Array
    products: Array
    before: int = -1


@functools.cache
def particle_data() -> dict[str, dict[int, Any]]:
    parts = json.loads(resources.files("homer_hep.weights").joinpath("decays.json").read_text())
    return {name: {int(key): row for key, row in part.items()} for name, part in parts.items()}


def codes_of(pdg_id: Array) -> Array:
    """Scrambled ids, whose sum tells lists apart whatever their order, signs and photons."""
    code = np.abs(pdg_id).astype(np.uint64)
    for factor in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        code = code * np.uint64(factor)
        code ^= code >> np.uint64(31)
    return (code >> np.uint64(10)).astype(np.int64) * (pdg_id != PHOTON)


def _new_ids(rules: FlavourRules, *olds: Flavour) -> dict[int, Any]:
    found: dict[int, Any] = defaultdict(float)
    for old in olds:
        for new, chance in rules.picks(old):
            found[new.id] = found[new.id] + chance
    return found


def _distributions(settings: Mapping[str, Any]) -> Iterator[dict[tuple[int, Flavour | None], Any]]:
    """The rate of each hadron, or 0, and new flavour."""
    rules = FlavourRules(settings)

    @functools.cache
    def success(one: int, other: int) -> Any:
        return sum(rules.hadrons(min(one, other), max(one, other)).values())

    for old in FLAVOURS:
        yield dict(rules.steps(old).items())
    for pair in LAST_PAIRS:
        yield {(hadron, None): chance for hadron, chance in rules.hadrons(*pair).items()}
    for quark, other in LAST_PAIRS:
        news = rules.new_quarks() if other > 5 else _new_ids(rules, Flavour(quark, True), Flavour(other, True))
        yield {(0, Flavour(new)): rate * success(quark, new) * success(other, new) for new, rate in news.items()}
    yield {(0, Flavour(new)): rate for new, rate in _new_ids(rules, Flavour(1)).items()}


@functools.cache
def table() -> Table:
    masses, distributions = particle_data()["masses"], list(_distributions(defaultdict(lambda: 0.5)))
    species = {one: at for at, one in enumerate(sorted(masses))}
    pairs = {pair: _JOINS + at for at, pair in enumerate(LAST_PAIRS)}
    outcomes = [outcome for one in distributions for outcome in one]
    return Table(
        np.cumsum([0, *map(len, distributions)]),
        np.array([species[abs(hadron)] if hadron else -1 for hadron, _ in outcomes]),
        np.array([-1 if new is None else _INDEX[new] for _, new in outcomes]),
        np.array([[pairs.get((min(a.id, b.id), max(a.id, b.id)), -1) for a in FLAVOURS] for b in FLAVOURS]),
        np.array(list(species)),
        np.array([np.resize(masses[one], _QUANTILES) for one in species], float),
        codes_of(np.array(list(species))),
    )


def chances(settings: Mapping[str, Any], columns: int) -> Array:
    """The probability of each row within its distribution."""
    starts = table().starts
    rates = np.empty((starts[-1], columns))
    for row, rate in enumerate(rate for one in _distributions(settings) for rate in one.values()):
        rates[row] = rate
    return rates / np.repeat(np.maximum(np.add.reduceat(rates, starts[:-1]), 1e-300), np.diff(starts), axis=0)


@numba.njit(cache=True, nogil=True)
def _draw(starts: Array, summed: Array, distribution: int, uniform: float) -> int:
    """`summed` is the sum of the chances before each row. Gives −1 if nothing can be drawn."""
    if distribution < 0:
        return -1
    low, high = starts[distribution], starts[distribution + 1]
    wanted = summed[low] + uniform
    if wanted >= summed[high]:
        return -1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if summed[middle] <= wanted else (low, middle)
    return int(low)


@numba.njit(cache=True, nogil=True)
def _poisson(mean: float, least: int, uniform: float) -> int:
    term, total = 1.0, 1.0
    for count in range(least + 1, _MOST_HADRONS + 1):
        term *= mean / count
        total += term
    count, term, left = least, 1.0, total * uniform - 1
    while left > 0 and count < _MOST_HADRONS:
        count += 1
        term *= mean / count
        left -= term
    return count


class _Channel(NamedTuple):
    """A channel's `meMode`, its `known` products that are no partons, and the `mass` that these leave.

    The mean multiplicity is `offset` + `slope` ln(mass beyond `constituents` / `scale`). The first end pairs with
    the end `partner`, or with the chance `rearrange` with `other_partner`.
    """

    mode: int
    known: int
    key: int
    mass: float
    constituents: float
    offset: float
    slope: float
    scale: float
    rearrange: float
    partner: int
    other_partner: int


@numba.njit(cache=True, nogil=True)
def _multiplicity(channel: _Channel, partons: int, mass: float, uniform: float) -> int:
    mode = channel.mode
    if mode == 31:
        return min(2 + int(-math.log2(1 - uniform)), _MOST_HADRONS)
    if mode == 12 or mode > 60:
        return 4 if mode == 12 else mode % 10
    least = 3 if mode == 23 else mode % 10 if mode > 41 else max(2, channel.known + partons // 2)
    mean = channel.offset + channel.slope * math.log(max(1.1, (mass - channel.constituents) / channel.scale))
    return _poisson(mean, least, uniform)


@numba.njit(cache=True, nogil=True)
def _decay(
    rules: Table, summed: Array, channel: _Channel, partons: Array, vetoed: Array, count: int, rng: Any
) -> Array:
    """The rows of `ParticleDecays::pickHadrons`. A path that found no hadrons light enough has none."""
    starts, hadron, new, joins, _, masses, codes = rules
    paths, ends = np.full((count, _MOST_HADRONS), -1, np.int32), partons.copy()
    spectators = int(channel.mode == 22 or channel.mode == 23)
    left = len(partons) - 2 * spectators
    for path in range(count):
        for _ in range(_TRIES):
            for end in range(len(partons)):
                ends[end] = partons[end]
            mass, key, made, wanted = channel.mass, channel.key, 0, len(partons) // 2
            partner = channel.other_partner if rng.random() < channel.rearrange else channel.partner
            while made < wanted and mass > 0:
                if made == spectators:
                    wanted = max(wanted, _multiplicity(channel, len(partons), mass, rng.random()) - channel.known)
                end = -1
                if made < spectators:
                    distribution = joins[ends[-2], ends[-1]]
                elif made < wanted - left // 2:
                    end = int((left - 1) * rng.random())
                    distribution = ends[end]
                elif made == wanted - left // 2:
                    distribution = joins[ends[0], ends[partner]]
                else:
                    distribution = joins[ends[2 if partner == 1 else 1], ends[2 if partner == 3 else 3]]
                row = _draw(starts, summed, distribution, rng.random())
                if row < 0:
                    mass = 0.0
                    break
                if end >= 0:
                    ends[end] = new[row]
                paths[path, made], made, key = row, made + 1, key + codes[hadron[row]]
                mass -= masses[hadron[row], int(_QUANTILES * rng.random())]
            for explicit in vetoed:
                mass = 0.0 if key == explicit else mass
            if mass > 0:
                break
            for at in range(made):
                paths[path, at] = -1
    return paths


@numba.njit(cache=True, nogil=True)
def _collapse(
    rules: Table, summed: Array, one: int, other: int, sizes: Array, tries: int, rng: Any
) -> tuple[Array, Array]:
    """The rows and the hadrons of `MiniStringFragmentation`, for strings with the masses `sizes`."""
    starts, hadron, new, joins, _, masses, _ = rules
    paths, products = np.full((len(sizes), 3 * tries + 1), -1, np.int32), np.full((len(sizes), 2), -1)
    for path, size in enumerate(sizes):
        for attempt in range(tries):
            split = _draw(starts, summed, joins[one, other] - _JOINS + _SPLITS, rng.random())
            paths[path, 3 * attempt], mass = split, size if split >= 0 else 0.0
            for side in range(2 if split >= 0 else 0):
                row = _draw(starts, summed, joins[other if side else one, new[split]], rng.random())
                paths[path, 3 * attempt + 1 + side], products[path, side] = row, hadron[row]
                mass -= masses[hadron[row], int(_QUANTILES * rng.random())] if row >= 0 else size
            if mass > 0:
                break
        else:
            row = _draw(starts, summed, joins[one, other], rng.random())
            paths[path, -1], products[path, 0], products[path, 1] = row, hadron[row] if row >= 0 else -1, -1
    return paths, products


def _is_parton(pdg_id: int) -> bool:
    return abs(pdg_id) == _GLUON_PAIR or abs(pdg_id) in particle_data()["constituents"]


def _partners(partons: list[int]) -> tuple[int, int]:
    """The end that the first one pairs with: as the colours flow, and rearranged."""
    triplet = [(one > 0) == (abs(one) < 10) for one in partons]
    one, other = (2 if triplet[at] == triplet[0] else at for at in (1, 3))
    return one, other


class PathSampler:
    """Draws paths with one tune. The same arguments give the same paths."""

    def __init__(self, settings: Mapping[str, float]) -> None:
        self._settings = {name.split(":")[1]: settings[name] for name in OTHER_SETTINGS}
        self.chances = chances(settings, 1)[:, 0]
        self._summed = np.append(0.0, np.cumsum(self.chances))

    def _channel(self, mother: int, mode: int, known: list[int], partons: list[int], gluons: bool) -> _Channel:
        data, settings, spectators = particle_data(), self._settings, int(mode in (22, 23))
        left = partons[: len(partons) - 2 * spectators]
        return _Channel(
            mode,
            len(known),
            int(codes_of(np.array(known, int)).sum()),
            float(np.median(data["masses"][mother]) - sum(np.median(data["masses"][one]) for one in known)),
            float(sum(data["constituents"][abs(one)] for one in left)),
            (len(known) + spectators) / 2 + len(partons) / 4 + gluons * settings["multGoffset"],
            settings["multIncreaseWeak" if mode == 23 else "multIncrease"],
            settings["multRefMass"],
            settings["colRearrange"],
            *(_partners(left) if len(left) == 4 else (1, 1)),
        )

    def decays(self, mother: int, count: int) -> Iterator[Paths]:
        """About `count` paths of a hadron's channels to partons. Their shares are branching ratios."""
        rules, rng, channels = table(), np.random.default_rng(mother), particle_data()["decays"][mother]
        explicit = explicit_channels(mother)[0]
        total = sum(share for share, _, _ in channels["partonic"])
        for share, mode, ids in channels["partonic"]:
            known, partons = [abs(one) for one in ids if not _is_parton(one)], list(filter(_is_parton, ids))
            choices = [(share, -1, partons)]
            if gluons := _GLUON_PAIR in ids:
                rows = range(rules.starts[_GLUONS], rules.starts[_GLUONS + 1])
                choices = [(share * self.chances[row], row, [FLAVOURS[rules.new[row]].id] * 2) for row in rows]
            for part, before, ends in choices:
                paths = _decay(
                    rules,
                    self._summed,
                    self._channel(mother, mode, known, ends, gluons),
                    np.array([_INDEX[Flavour(abs(one), True)] for one in ends]),
                    explicit if 50 < mode <= 60 else explicit[:0],
                    math.ceil(count * part / total),
                    rng,
                )
                if len(paths := paths[paths[:, 0] >= 0]):
                    given = np.tile(np.searchsorted(rules.species, known), (len(paths), 1))
                    yield Paths(part, paths, np.hstack([given, np.where(paths < 0, -1, rules.hadron[paths])]), before)

    def small_strings(self, quark: int, other: int, count: int) -> Paths:
        """No sample stores a small string's mass, so these have every allowed one alike."""
        least = sum(particle_data()["constituents"][end] for end in (quark, other))
        sizes = least + np.linspace(_LEAST_LIGHT if other < 4 else _LEAST_HEAVY, self._settings["mStringMin"], count)
        ends, rng = [_INDEX[Flavour(end)] for end in (quark, other)], np.random.default_rng([quark, other])
        return Paths(1.0, *_collapse(table(), self._summed, ends[0], ends[1], sizes, int(self._settings["nTry"]), rng))


@functools.cache
def explicit_channels(mother: int) -> tuple[Array, Array]:
    """The sorted keys of the lists that a hadron's channels name, and their branching ratios."""
    channels = (particle_data()["decays"] | particle_data()["charm"])[mother]["explicit"]
    keys, where = np.unique(np.array([codes_of(np.array(ids)).sum() for _, ids in channels], int), return_inverse=True)
    return keys, np.bincount(where, [share for share, _ in channels], len(keys))
