"""A break's place in its chain. The first three from each end are *leading*: their hadrons are a quark jet's tip.

A model that weighs those apart also leaves out the *early* breaks of rejected chains. Their weights average to nearly
1, and an event with many rejected chains would otherwise outweigh thousands of others.
"""

import awkward as ak
import numba
import numpy as np

from homer_hep.errors import HomerError, listing
from homer_hep.numerics.arrays import Array, counts_of, flat, lists_of, offsets_from
from homer_hep.weights.factors import FIRST

# Stored models depend on it. The plugin and generation/sampling.py have the same number.
LEADING_BREAKS = 3
CHAIN_PLACE = ("chain", "fromPos", "stage")
LEADING, EARLY, UNSEEN = "leading", "early", "unseen"


@numba.njit(cache=True, nogil=True)
def _leading(offsets: Array, chains: Array, sides: Array, stages: Array) -> Array:
    found, made = np.empty(len(chains), np.bool_), np.zeros(2, np.int64)
    for event in range(len(offsets) - 1):
        for at in range(offsets[event], offsets[event + 1]):
            if at == offsets[event] or chains[at] != chains[at - 1]:
                made[:] = 0
            side = int(sides[at])
            # Histories recovered in format 3 lack the early breaks of a rejected chain.
            if made[side] == 0 and stages[at] != FIRST:
                made[side] = LEADING_BREAKS
            found[at] = made[side] < LEADING_BREAKS
            made[side] += 1
    return found


def is_leading(breaks: ak.Array) -> Array:
    """For each break of whole histories, or of any that `with_leading` has marked.

    >>> chain = {"chain": [[0] * 5], "fromPos": [[True, True, False, True, True]], "stage": [[0, 1, 0, 1, 1]]}
    >>> is_leading(ak.zip(chain))
    array([ True,  True,  True,  True, False])
    """
    if LEADING in breaks.fields:
        return flat(breaks[LEADING])
    if missing := [name for name in CHAIN_PLACE if name not in breaks.fields]:
        raise HomerError(f"This model weighs leading hadrons apart, so it also needs the breaks' {listing(missing)}.")
    place = map(np.ascontiguousarray, (flat(breaks[name]) for name in CHAIN_PLACE), (np.int32, bool, np.int8))
    return _leading(offsets_from(counts_of(breaks)), *place)


def with_leading(breaks: ak.Array) -> ak.Array:
    """Call it before breaks are taken out of their chains. Breaks that do not tell their place stay as they are."""
    if not set(CHAIN_PLACE) <= set(breaks.fields):
        return breaks
    return ak.with_field(breaks, ak.unflatten(is_leading(breaks), counts_of(breaks)), LEADING)


def among(items: ak.Array, kept: Array) -> ak.Array:
    """The lists of those breaks or final twos that are `kept`, by a flat mask. Breaks remember whether they lead."""
    marked, counts = with_leading(items), np.diff(offsets_from(kept)[offsets_from(counts_of(items))])
    return lists_of({name: flat(marked[name])[kept] for name in marked.fields}, counts)


def without(breaks: ak.Array, mark: str) -> ak.Array:
    """Without those that are `EARLY`, or `UNSEEN`. Breaks that have no such field all count."""
    return among(breaks, ~flat(breaks[mark])) if mark in breaks.fields else breaks
