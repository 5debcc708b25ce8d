"""P(new flavour and hadron | old flavour) of PYTHIA's `StringFlav`, computed and not sampled.

Everything is for a colour triplet at the string's end, a quark or an antidiquark; the other end is its charge
conjugate. A setting may be an array, and each probability then has its shape. Which outcomes are listed does not
depend on the settings, so the tables of two tunes line up.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

# PYTHIA's tries at the last hadron of a string.
_LAST_TRIES = 10
_QUARKS, _LIGHT = range(1, 6), range(1, 4)
# What a multiplet adds to a meson's id, and the ends of the names of its rate and its mixing angle.
_MULTIPLETS = (
    (1, None, "PS"),
    (3, "vector", "V"),
    *((code, name, name) for code, name in ((10003, "L1S0J1"), (10001, "L1S1J0"), (20003, "L1S1J1"), (5, "L1S1J2"))),
)
# SU(6) weights of the octet and the decuplet, by the diquark's type and whether it lacks the added quark's flavour.
_SU6 = {
    "scalar": ((0.75, 0.0), (0.5, 0.0)),
    "twins": ((0.0, 1.0), (0.1667, 0.3333)),
    "vector": ((0.0833, 0.6667), (0.1667, 0.3333)),
}
# Keeps ratios of rates finite where a setting is 0.
_TINY = 1e-30
# How a diquark comes about: next to its antibaryon, before a popcorn meson, or with that meson.
_PLAIN, _BEFORE_MESON, _WITH_MESON = range(3)


class Flavour(NamedTuple):
    """`id` is the PDG id without its sign. `first` marks a flavour that the string began with.

    `popcorn` is the quark that a diquark shares with the next one if a meson is to come between them, and else 0.
    """

    id: int
    first: bool = False
    popcorn: int = 0


def diquark(one: int, other: int, spin: int) -> int:
    """
    >>> diquark(1, 2, spin=0)
    2101
    """
    return 1000 * max(one, other) + 100 * min(one, other) + 2 * spin + 1


def _content(pdg_id: int) -> tuple[int, int]:
    return pdg_id // 1000, pdg_id // 100 % 10


def _type(pdg_id: int) -> str:
    return "scalar" if pdg_id % 10 == 1 else "twins" if len(set(_content(pdg_id))) == 1 else "vector"


DIQUARKS = sorted({diquark(a, b, spin) for a in _QUARKS for b in _QUARKS for spin in (0, 1) if spin or a != b})
FLAVOURS = [
    *(Flavour(quark, first) for quark in _QUARKS for first in (False, True)),
    *(Flavour(pair, first) for pair in DIQUARKS for first in (False, True)),
    *(Flavour(pair, False, shared) for pair in DIQUARKS if pair < 4000 for shared in sorted(set(_content(pair)))),
]
# A quark, and the antiquark or the diquark that it meets in the last hadron.
LAST_PAIRS = list(itertools.product(_QUARKS, [*_QUARKS, *DIQUARKS]))


class FlavourRules:
    """The probabilities that follow from the `StringFlav:` settings."""

    def __init__(self, settings: Mapping[str, Any]) -> None:
        self._settings = settings
        self._strange = self._positive("probStoUD")
        self._weights = self._diquark_weights()
        self._hadrons: dict[tuple[int, int], dict[int, Any]] = {}
        before = self._weights[_BEFORE_MESON]
        light = sum(rate for (shared, _, _), rate in before.items() if shared == 1)
        # The fit of a strange quark into the baryon beyond a popcorn meson, relative to a light one's.
        bare = {key: rate / self._largest_su6(diquark(*key)) for key, rate in before.items()}
        bare_light = sum(rate for (shared, _, _), rate in bare.items() if shared == 1)
        strange = sum(rate for (shared, _, _), rate in bare.items() if shared == 3) / bare_light
        self._shared_strange = strange * self._positive("popcornSpair")
        self._shared_rank = {
            1: 1.0,
            2: 1.0,
            3: self._shared_strange * bare[3, 1, 0] / bare[1, 3, 0],
            **dict.fromkeys(
                (4, 5), (1 + bare[1, 2, 1] / bare[1, 2, 0]) * (2 * bare[1, 2, 0] + bare[1, 3, 0]) / bare_light
            ),
        }
        self._popcorn = bare_light / bare[1, 2, 0] * self._of("popcornRate") / 3
        shared = sum(rate for (shared, _, _), rate in before.items() if shared == 3)
        self._with_meson = self._popcorn * (2 * light + self._shared_strange * shared) / sum(self._weights[0].values())

    def _of(self, name: str) -> Any:
        return self._settings[f"StringFlav:{name}"]

    def _positive(self, name: str) -> Any:
        return np.maximum(self._of(name), _TINY)

    def _su6(self, pair: int, quark: int) -> tuple[Any, Any]:
        octet, decuplet = _SU6[_type(pair)][quark not in _content(pair)]
        return octet, decuplet * self._of("decupletSup")

    def _largest_su6(self, pair: int) -> Any:
        return np.maximum(*(octet + decuplet * self._of("decupletSup") for octet, decuplet in _SU6[_type(pair)]))

    def _diquark_weights(self) -> list[dict[tuple[int, int, int], Any]]:
        """For each way that a diquark comes about, the rate of each shared quark, other quark and spin."""
        strange, pair_strange, spin_one = self._strange, self._positive("probSQtoQQ"), self._positive("probQQ1toQQ0")
        weights: list[dict[tuple[int, int, int], Any]] = [{}, {}, {}]
        for shared, other, spin in itertools.product(_LIGHT, _LIGHT, (0, 1)):
            if shared == other and not spin:
                continue
            pair, key = diquark(shared, other, spin), (shared, other, spin)
            tunnelling = np.sqrt(
                spin_one**spin * pair_strange ** (shared, other).count(3) * (strange if shared == 3 else 1)
            )
            half = tunnelling * (6 if shared == other else 3 if spin else 1) * (strange if other == 3 else 1)
            meson = half * (self._positive("popcornSmeson") if other == 3 else 1)
            survival = sum(sum(self._su6(pair, quark)) * (strange if quark == 3 else 1) for quark in _LIGHT)
            weights[_PLAIN][key] = half * tunnelling * self._largest_su6(pair)
            weights[_BEFORE_MESON][key] = meson * self._largest_su6(pair)
            weights[_WITH_MESON][key] = meson * survival
        return weights

    def _partners(self, way: int, shared: int) -> dict[tuple[int, int], Any]:
        """The probability of each other quark and spin, for a diquark with this shared quark."""
        like = min(shared, 3)
        rates = {(other, spin): rate for (one, other, spin), rate in self._weights[way].items() if one == like}
        if shared > 3:
            # Beside a heavy quark, a strange one has either spin, in the proportion that light ones have.
            ratio = rates[1, 1] / rates[1, 0]
            rates |= {(3, 1): rates[3, 1] / 2, (3, 0): rates[3, 1] / (2 * ratio)}
        total = sum(rates.values())
        return {key: rate / total for key, rate in rates.items()}

    def _new_diquarks(self, way: int) -> Iterator[tuple[Flavour, Any]]:
        sums = {one: sum(rate for key, rate in self._weights[way].items() if key[0] == one) for one in _LIGHT}
        sums[3] = sums[3] * (self._shared_strange if way == _BEFORE_MESON else 1)
        for shared in _LIGHT:
            for (other, spin), chance in self._partners(way, shared).items():
                new = Flavour(diquark(shared, other, spin), False, shared if way == _BEFORE_MESON else 0)
                yield new, chance * sums[shared] / sum(sums.values())

    def _mesons(self, quark: int, antiquark: int) -> Iterator[tuple[int, Any]]:
        heavier, lighter = max(quark, antiquark), min(quark, antiquark)
        family = ("UD", "UD", "S", "C", "B")[heavier - 1]
        rates = [1.0 if rate is None else self._of(f"meson{family}{rate}") for _, rate, _ in _MULTIPLETS]
        for (code, _, angle), rate in zip(_MULTIPLETS, rates, strict=True):
            chance = rate / sum(rates)
            if heavier != lighter or heavier > 3:
                sign = 1 if heavier == lighter or (heavier % 2 == 0) == (heavier == quark) else -1
                yield sign * (100 * heavier + 10 * lighter + code), chance
                continue
            strange = np.sin(np.radians(self._of(f"theta{angle}") + 54.7)) ** 2
            strange = 1 - strange if code == 1 else strange
            shares = {220: 1 - strange, 330: strange} if heavier == 3 else {110: 0.5, 220: strange / 2}
            shares |= {} if heavier == 3 else {330: (1 - strange) / 2}
            for stem, share in shares.items():
                suppression = {221: "etaSup", 331: "etaPrimeSup"}.get(stem + code)
                yield stem + code, chance * share * (self._of(suppression) if suppression else 1)

    def _baryons(self, quark: int, pair: int) -> Iterator[tuple[int, Any]]:
        octet, decuplet = (part / np.maximum(self._largest_su6(pair), _TINY) for part in self._su6(pair, quark))
        low, middle, high = sorted([quark, *_content(pair)])
        if _type(pair) != "scalar":
            yield 1000 * high + 100 * middle + 10 * low + 4, decuplet
        if low == high:
            return
        lambda_like = 0.0
        if low < middle < high:
            scalar = _type(pair) == "scalar"
            lambda_like = float(scalar) if quark == high else 0.25 if scalar else 0.75
        if lambda_like > 0:
            yield 1000 * high + 100 * low + 10 * middle + 2, octet * lambda_like
        if lambda_like < 1:
            yield 1000 * high + 100 * middle + 10 * low + 2, octet * (1 - lambda_like)

    def hadrons(self, quark: int, other: int) -> dict[int, Any]:
        """What one try makes of a quark and an antiquark or a diquark. The rest of the probability is failure."""
        if (quark, other) not in self._hadrons:
            self._hadrons[quark, other] = dict((self._baryons if other > 5 else self._mesons)(quark, other))
        return self._hadrons[quark, other]

    def new_quarks(self) -> dict[int, Any]:
        return {quark: (self._strange if quark == 3 else 1) / (2 + self._strange) for quark in _LIGHT}

    def picks(self, old: Flavour) -> Iterator[tuple[Flavour, Any]]:
        """What breaks the string next to a quark, before a hadron is tried."""
        baryon = self._of("probQQtoQ") / (1 + self._of("probQQtoQ"))
        if old.first:
            leading = self._of("lightLeadingBSup" if old.id < 4 else "heavyLeadingBSup")
            baryon = baryon * np.where(self._of("suppressLeadingB"), leading, 1)
        for quark, chance in self.new_quarks().items():
            yield Flavour(quark), (1 - baryon) * chance
        for way, share in ((_PLAIN, 1), (_BEFORE_MESON, self._with_meson)):
            for new, chance in self._new_diquarks(way):
                yield new, baryon * chance * share / (1 + self._with_meson)

    def _first_popcorn(self, pair: int) -> Iterator[tuple[int, Any]]:
        """The probability of each `Flavour.popcorn` of a diquark that the string began with."""
        heavier, lighter = _content(pair)

        def gain(*key: int) -> Any:
            return self._weights[_BEFORE_MESON][key] / self._weights[_PLAIN][key]  # type: ignore[index]

        odds = self._popcorn * gain(1, 2, 1)
        if lighter == 3:
            odds = self._popcorn * self._shared_strange * gain(3, 3, 1)
        elif heavier == 3:
            odds = self._popcorn * (gain(1, 3, 1) + self._shared_strange * gain(3, 1, 1)) / 2
        odds = odds * (np.sqrt(self._positive("probQQ1toQQ0")) if pair % 10 == 1 else 1)
        ratio = self._shared_rank[heavier] / self._shared_rank[lighter]
        yield 0, 1 / (1 + odds)
        yield heavier, odds / (1 + odds) / (1 + ratio)
        yield lighter, odds / (1 + odds) * ratio / (1 + ratio)

    def _tries(self, old: Flavour) -> Iterator[tuple[int, Flavour, Any]]:
        if old.id <= 5:
            for new, chance in self.picks(old):
                yield from ((one, new, chance * made) for one, made in self.hadrons(old.id, new.id).items())
        elif old.first:
            for shared, share in self._first_popcorn(old.id):
                tries = self._tries(Flavour(old.id, False, shared))
                yield from ((one, new, share * chance) for one, new, chance in tries)
        elif not old.popcorn:
            for quark, chance in self.new_quarks().items():
                yield from ((-one, Flavour(quark), chance * made) for one, made in self.hadrons(quark, old.id).items())
        else:
            left = sum(_content(old.id)) - old.popcorn
            for (other, spin), chance in self._partners(_WITH_MESON, old.popcorn).items():
                new = Flavour(diquark(old.popcorn, other, spin))
                yield from ((one, new, chance * made) for one, made in self.hadrons(other, left).items())

    def steps(self, old: Flavour) -> dict[tuple[int, Flavour], Any]:
        """The probability of each hadron and new flavour. PYTHIA tries until a hadron comes."""
        found: dict[tuple[int, Flavour], Any] = defaultdict(float)
        for hadron, new, chance in self._tries(old):
            found[hadron, new] = found[hadron, new] + chance
        total = sum(found.values())
        return {key: chance / total for key, chance in sorted(found.items())}

    def last(self, quark: int, other: int) -> dict[int, Any]:
        """The probability of each last hadron of a string. The rest is that of giving up."""
        once = self.hadrons(quark, other)
        total = np.maximum(sum(once.values()), _TINY)
        return {hadron: chance / total * (1 - (1 - total) ** _LAST_TRIES) for hadron, chance in sorted(once.items())}
