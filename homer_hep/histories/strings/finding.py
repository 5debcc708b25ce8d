"""The strings of event records: which partons made which primary hadrons. No status code is used."""

import math
from typing import NamedTuple

import numba
import numpy as np

from homer_hep.numerics.arrays import Array
from homer_hep.records.entries import Records

GLUON = 21


class Strings(NamedTuple):
    """String s is in event `events[s]`, and has the entries `partons` from `parton_starts[s]` on; so too `hadrons`.

    The hadrons are in the record's order. The partons go along the colour flow where the record has one; each leg of
    a junction goes outwards. An imbalance is the momentum by which hadrons miss their partons, over the energy.
    """

    events: Array
    parton_starts: Array
    partons: Array
    hadron_starts: Array
    hadrons: Array
    imbalances: Array


def is_parton(pdg_id: Array) -> Array:
    size = np.abs(pdg_id)
    return ((size >= 1) & (size <= 8)) | (size == GLUON) | ((size > 1000) & (size < 9000) & (size // 10 % 10 == 0))


def is_hadron(pdg_id: Array) -> Array:
    """Colour-octet onia, PYTHIA's diffractive systems and nuclei are none."""
    size = np.abs(pdg_id)
    return (size > 100) & ((size < 1_000_000) | (size // 100_000 == 90)) & ((size // 10 % 10 > 0) | (size < 1000))


@numba.njit(cache=True, nogil=True)
def _root(links: Array, entry: int) -> int:
    while links[entry] != entry:
        links[entry] = links[links[entry]]
        entry = links[entry]
    return entry


@numba.njit(cache=True, nogil=True)
def _label(parton: Array, hadron: Array, parents: Array, children: Array) -> tuple[Array, int]:
    """The number of each entry's string, or −1; and how many there are."""
    links, member, branches = np.arange(len(parton)), np.zeros(len(parton), np.bool_), np.zeros(len(parton), np.bool_)
    for parent, child in zip(parents, children):  # noqa: B905
        if parton[parent] and hadron[child]:
            member[parent] = member[child] = True
            links[_root(links, child)] = _root(links, parent)
        elif parton[parent] and parton[child]:
            branches[parent] = True
    # Partons that also have partons for daughters made an onium in a hard process or a shower.
    numbers, labels, count = np.full(len(parton), -1), np.full(len(parton), -1), 0
    for entry in range(len(parton)):
        if member[entry] and branches[entry]:
            numbers[_root(links, entry)] = -2
    for entry in range(len(parton)):
        if member[entry]:
            root = _root(links, entry)
            if numbers[root] == -1:
                numbers[root], count = count, count + 1
            labels[entry] = max(numbers[root], -1)
    return labels, count


@numba.njit(cache=True, nogil=True)
def _trace(own: Array, first: int, colours: Array, path: Array, filled: int) -> int:
    """Append the partons that the colour line from `first` passes, and return the new length of `path`."""
    side, entry = 0 if colours[first, 0] else 1, first
    while entry >= 0 and filled < len(own):
        path[filled], filled, tag, entry = entry, filled + 1, colours[entry, side], -1
        for other in own:
            if tag and colours[other, 1 - side] == tag and other != first:
                entry = other
    return filled


@numba.njit(cache=True, nogil=True)
def _follow_colours(starts: Array, partons: Array, pdg_id: Array, colours: Array) -> None:
    path = np.empty(len(partons), np.int64)
    for string in range(len(starts) - 1):
        own, ends, first, filled = partons[starts[string] : starts[string + 1]], 0, -1, 0
        for entry in own:
            ends += pdg_id[entry] != GLUON
            if pdg_id[entry] != GLUON and colours[entry, 0]:
                first = entry
        for entry in own if ends == 3 else own[:0]:
            if pdg_id[entry] != GLUON:
                begun, filled = filled, _trace(own, entry, colours, path, filled)
                for at in range((filled - begun) // 2):
                    path[begun + at], path[filled - 1 - at] = path[filled - 1 - at], path[begun + at]
        if ends != 3:
            filled = _trace(own, max(first, own[0]), colours, path, filled)
        for at in range(filled if filled == len(own) else 0):
            own[at] = path[at]


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _imbalances(labels: Array, count: int, parton: Array, momenta: Array) -> Array:
    sums, found = np.zeros((count, 4)), np.empty(count)
    for entry, string in enumerate(labels):
        if string >= 0:
            x, y, z, mass = momenta[entry, 0], momenta[entry, 1], momenta[entry, 2], momenta[entry, 3]
            for axis in range(3):
                sums[string, axis] += momenta[entry, axis] if parton[entry] else -momenta[entry, axis]
            sums[string, 3] += math.sqrt(x * x + y * y + z * z + mass * mass) / 2
    for string in range(count):
        found[string] = math.sqrt(sums[string, 0] ** 2 + sums[string, 1] ** 2 + sums[string, 2] ** 2) / sums[string, 3]
    return found


def find_strings(records: Records) -> Strings:
    parton = is_parton(records.pdg_id)
    labels, count = _label(parton, is_hadron(records.pdg_id), records.parents, records.children)
    grouped = []
    for entries in (np.flatnonzero((labels >= 0) & parton), np.flatnonzero((labels >= 0) & ~parton)):
        entries = entries[np.argsort(labels[entries], kind="stable")]
        grouped += [np.searchsorted(labels[entries], np.arange(count + 1)), entries]
    if records.colours.any():
        _follow_colours(grouped[0], grouped[1], records.pdg_id, records.colours)
    events = np.searchsorted(records.offsets, grouped[1][grouped[0][:-1]], side="right") - 1
    return Strings(
        events, grouped[0], grouped[1], grouped[2], grouped[3], _imbalances(labels, count, parton, records.momenta)
    )
