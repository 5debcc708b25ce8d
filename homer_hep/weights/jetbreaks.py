"""The breaks that made a jet, and the factor that stands in for those before them.

A chain breaks step by step from each end. A step's weight averages to 1 whatever came before it, and so does a
product of steps that were each chosen before they were drawn. So a break is chosen by where the hadrons before it went.

A chain can also leap into a jet from afar, as those of the underlying event do. How often depends on every earlier
step: far from an end, on the mean step in rapidity alone.
"""

from collections.abc import Sequence
from typing import NamedTuple

import awkward as ak
import numba
import numpy as np
from scipy.special import softmax

from homer_hep.numerics.arrays import Array, counts_of, flat, gather_indices, offsets_from
from homer_hep.observables.cones import Axes, owners, squared_distance
from homer_hep.weights.leading import LEADING
from homer_hep.weights.lund import NODES_LN_1MZ, NODES_Z, Lund, flavour_codes

CHAIN_FIELDS = ("eta", "phi", "chain", "fromPos")

# How far from a jet, in units of its radius, a hadron still claims the next breaks for it; and how many it claims.
REACH, _STEPS = 1.5, 2

# Typical light breaks: their share, the old and new flavours, and the hadron's mass in GeV.
_TYPICAL = (
    (0.41, 1, 2, 0.14),
    (0.29, 1, 2, 0.76),
    (0.08, 1, 3, 0.65),
    (0.08, 3, 2, 0.65),
    (0.07, 1, 2101, 1.05),
    (0.07, 2101, 2, 1.05),
)
# The middles of three equal shares of a hadron's p_T², in GeV².
_PT2 = 0.22 * -np.log([5 / 6, 1 / 2, 1 / 6])
_NODES = np.flatnonzero((NODES_Z > 1e-4) & (NODES_Z < 1 - 1e-6))


class JetBreaks(NamedTuple):
    """The flat indices of the jets' breaks, jet after jet; each jet's number of them; and its `entries`.

    An entry is a hadron within reach of the jet whose predecessors were not. Each jet has two numbers of them: inside
    its cone, and in the ring around that.
    """

    members: Array
    counts: Array
    entries: Array


@numba.njit(cache=True, inline="always")
def _neighbour(item: int, step: int, chain: Array, side: Array) -> int:
    """The next break from the same end of the same chain, or −1."""
    other = item + step
    while 0 <= other < len(chain) and chain[other] == chain[item]:
        if side[other] == side[item]:
            return other
        other += step
    return -1


@numba.njit(cache=True, nogil=True)
def _choose(
    starts: Array,
    stops: Array,
    breaks: tuple[Array, Array, Array, Array],
    offsets: Array,
    jets: tuple[Array, Array],
    radius: float,
) -> tuple[Array, Array, Array]:
    found, counts, filled = np.empty((stops - starts).sum(), np.int64), np.zeros(offsets[-1], np.int64), 0
    entries, cursors = np.zeros((len(counts), 2), np.int64), np.empty(len(counts), np.int64)
    longest, reach = (stops - starts).max() if len(starts) else 0, (REACH * radius) ** 2
    distance, least, owner = np.empty(longest), np.empty(longest), np.empty(longest, np.int64)
    for event in range(len(starts)):
        start, stop = starts[event], stops[event]
        eta, phi = breaks[0][start:stop], breaks[1][start:stop]
        chain, side, size = breaks[2][start:stop], breaks[3][start:stop], stop - start
        least[:size], owner[:size] = reach, -1
        for jet in range(offsets[event], offsets[event + 1]):
            jet_eta, jet_phi = jets[0][jet], jets[1][jet]
            for item in range(size):
                distance[item] = squared_distance(eta[item] - jet_eta, phi[item] - jet_phi)
            for item in range(size):
                if not distance[item] < reach:
                    continue
                other = _neighbour(item, -1, chain, side)
                if other >= 0:
                    entered = True
                    for _ in range(_STEPS):
                        if other >= 0 and entered:
                            entered = not distance[other] < reach
                            other = _neighbour(other, -1, chain, side)
                    entries[jet, int(distance[item] >= radius * radius)] += entered
                elif distance[item] < least[item]:
                    least[item], owner[item] = distance[item], jet
                other = item
                for _ in range(_STEPS):
                    other = _neighbour(other, 1, chain, side)
                    if other < 0:
                        break
                    if distance[item] < least[other]:
                        least[other], owner[other] = distance[item], jet
        chosen = np.flatnonzero(owner[:size] >= 0)
        for taken in chosen:
            counts[owner[taken]] += 1
        for jet in range(offsets[event], offsets[event + 1]):
            cursors[jet] = filled
            filled += counts[jet]
        for taken in chosen:
            found[cursors[owner[taken]]] = start + taken
            cursors[owner[taken]] += 1
    return found[:filled], counts, entries


def jet_breaks(
    counts: Array, fields: tuple[Array, ...], jets: Axes, radius: float, events: Array | None = None
) -> JetBreaks:
    """A break belongs to the jet nearest to one of the last two hadrons from its end, within 1.5 × `radius`.

    The first break of an end has none before it, and goes by its own hadron. A NaN direction is near no jet.
    `fields` are the flat `CHAIN_FIELDS` of events with `counts` breaks. `events` names the breaks' event for each
    event of `jets`, where the two differ.

    >>> eta, jet = np.array([3.0, 0.1, 2.0, 2.0, 2.0]), Axes(np.array([1]), np.ones(1), np.zeros(1), np.zeros(1))
    >>> jet_breaks(np.array([5]), (eta, *np.zeros((3, 5))), jet, 0.4)
    JetBreaks(members=array([2, 3]), counts=array([2]), entries=array([[1, 0]]))
    """
    offsets, events = offsets_from(counts), np.arange(len(counts)) if events is None else events
    eta, phi, chain, side = map(np.ascontiguousarray, fields, (np.float32, np.float32, np.int32, bool))
    axes = np.array(jets.eta, np.float64), np.array(jets.phi, np.float64)
    bounds = offsets[events], offsets[events + 1]
    return JetBreaks(*_choose(*bounds, (eta, phi, chain, side), offsets_from(jets.counts), axes, float(radius)))


@numba.njit(cache=True, nogil=True)
def _spread(breaks: tuple[Array, Array, Array, Array], finals: tuple[Array, Array, Array]) -> Array:
    """The breaks' owners, with those of the breaks that a hadron has its flavours from. It sets the finals' too."""
    (offsets, owner, chains, sides), (ends, final_owner, final_chain) = breaks, finals
    spread, last = owner.copy(), np.empty(2, np.int64)
    for event in range(len(offsets) - 1):
        start, stop = offsets[event], offsets[event + 1]
        chain, side = chains[start:stop], sides[start:stop]
        for item in range(stop - start):
            other = item
            for _ in range(_STEPS):
                other = _neighbour(other, 1, chain, side)
                if other < 0 or spread[start + item] >= 0:
                    break
                spread[start + item] = owner[start + other]
        for final in range(ends[event], ends[event + 1]):
            last[:] = -1
            for item in range(np.searchsorted(chain, final_chain[final]), stop - start):
                if chain[item] != final_chain[final]:
                    break
                last[int(side[item])] = start + item
            for end in last:
                if end >= 0 and final_owner[final] < 0:
                    final_owner[final] = owner[end]
            for end in last:
                if end >= 0 and spread[end] < 0:
                    spread[end] = final_owner[final]
    return spread


def flavour_draws(
    parts: Sequence[ak.Array], jets: Axes, radius: float, events: Array | None, taken: JetBreaks
) -> list[tuple[Array, Array]]:
    """Of the breaks, the final twos and the products: the flat indices of each jet's, and each jet's number of them.

    Flavours hardly decide where a hadron goes, so they can be chosen by that. A draw belongs to the jet in whose cone
    its own hadron lies, else one of the next two; else to a jet within reach, and else to the one that has `taken` it.
    """
    events, found = np.arange(len(parts[0])) if events is None else events, []
    for items in parts:
        sizes = (counts := counts_of(items))[events]
        places = gather_indices(offsets_from(counts)[events], sizes)
        eta, phi = (flat(items[name])[places] for name in ("eta", "phi"))
        inside, near = (owners(Axes(sizes, eta, eta, phi), jets, one * radius) for one in (1, REACH))
        found.append((places, offsets_from(sizes), inside, near))
    chains = [flat(items["chain"])[own[0]].astype(np.int32) for items, own in zip(parts[:2], found, strict=False)]
    places, offsets, owner, near = found[0]
    sides = flat(parts[0]["fromPos"])[places].astype(bool)
    owner[:] = _spread((offsets, owner, chains[0], sides), (*found[1][1:3], chains[1]))
    jet = np.repeat(np.arange(len(taken.counts)), taken.counts)
    # The same event may be asked for more than once.
    event = np.repeat(np.arange(len(events)), jets.counts)[jet]
    at = taken.members - offsets_from(counts_of(parts[0]))[events[event]] + offsets[event]
    near[at] = np.where(near[at] < 0, jet, near[at])
    owned = [(places, np.where(inside < 0, near, inside)) for places, _, inside, near in found]
    chosen = [(places[owner >= 0], owner[owner >= 0]) for places, owner in owned]
    return [(own[np.argsort(jet, kind="stable")], np.bincount(jet, minlength=len(jets.eta))) for own, jet in chosen]


def typical_breaks(baseline: Lund) -> tuple[ak.Array, Array]:
    """Light breaks far from a string's ends, on a grid of z, one a list, and their probabilities under `baseline`."""
    share, old, new, mass, pt2 = np.array([(*kind, one) for kind in _TYPICAL for one in _PT2]).T
    old, new, mt2 = old.astype(np.int32), new.astype(np.int32), mass**2 + pt2
    shapes = [baseline.shapes[code] for code in flavour_codes(old, new)]
    densities = [shape.log_measure(mt2[[at]])[0, _NODES] for at, shape in enumerate(shapes) if shape]
    kick, none = np.sqrt(pt2 / 2), np.zeros(len(mt2))
    kinds = {"mT2": mt2, "idOld": old, "idNew": new, "mass": mass, "fromPos": np.arange(len(mt2)) % 2 == 0}
    kinds |= {"stringPx": kick, "stringPy": none, "dpx": none, "dpy": kick, LEADING: none.astype(bool)}
    fields = {name: np.repeat(values, len(_NODES)) for name, values in kinds.items()}
    breaks = ak.zip(fields | {"z": np.tile(NODES_Z[_NODES], len(mt2))})
    return ak.unflatten(breaks, 1), (share[:, None] * softmax(densities, axis=1)).ravel() / share.sum()


def density_log_ratios(probabilities: Array, log_weights: Array) -> Array:
    """ln of the density of hadrons in rapidity, 1 / ⟨−ln(1 − z)⟩, new over old.

    `log_weights` has a row for each of the `typical_breaks`.
    """
    steps = np.tile(-NODES_LN_1MZ[_NODES], len(_TYPICAL) * len(_PT2))
    with np.errstate(divide="ignore"):
        new = softmax(np.log(probabilities)[:, None] + log_weights, axis=0)
    return np.log(probabilities @ steps) - np.log(steps @ new)


def entry_log_weights(log_ratios: Array) -> Array:
    """ln of the factor for an entry inside the cone, and for one in the ring: a row each, from `density_log_ratios`.

    The first is the ratio of densities, to first order. Alone it would favour partons that make few strings. A leap
    from afar lands anywhere within reach alike, so the second makes each entry's factor average to 1.
    """
    inside = REACH**-2
    odds = log_ratios / (1 - inside)
    return np.array([odds, np.zeros_like(odds)]) - np.log1p(inside * np.expm1(odds))
