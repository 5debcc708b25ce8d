"""Whole generator records, as every file format is read into."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from homer_hep.errors import HomerError
from homer_hep.numerics.arrays import Array

# Of E², by which m² misses. Single precision gives a fortieth of it.
_OFF_SHELL = 1e-5


class Records(NamedTuple):
    """The entries of some events, flat and in their file's order. Event i has those from `offsets[i]` on.

    `momenta` has the columns px, py, pz and mass, in GeV and double precision. Entry `parents[k]` is a mother of entry
    `children[k]`; both are flat indices, in no order, and a pair may be repeated. `final` marks the stable particles.
    `colours` has the columns colour and anticolour, which are 0 where the file has no such tags.
    """

    offsets: Array
    pdg_id: Array
    momenta: Array
    final: Array
    colours: Array
    parents: Array
    children: Array


def mass_of(momenta: Array) -> float:
    """Of some entries together."""
    with np.errstate(all="ignore"):
        squared = np.linalg.norm(momenta, axis=1).sum() ** 2 - np.square(momenta[:, :3].sum(axis=0)).sum()
    return float(np.sqrt(squared)) if 0 < squared < np.inf else 0.0


def four_momenta(momenta: Array) -> Array:
    """With the energy in the place of the mass."""
    return np.column_stack([momenta[:, :3], np.linalg.norm(momenta, axis=1)])


def event_sums(records: Records, entries: Array) -> Array:
    """The four-momentum of these entries in each event."""
    events, count = np.searchsorted(records.offsets, entries, side="right") - 1, len(records.offsets) - 1
    return (
        np.column_stack([np.bincount(events, part, count) for part in four_momenta(records.momenta[entries]).T]) * 1.0
    )


def roots_of(records: Records) -> Array:
    """The entries that have daughters and no mother: the beams, in a whole record."""
    found = np.zeros(len(records.pdg_id), bool)
    found[records.parents] = True
    found[records.children] = False
    return np.flatnonzero(found)


def true_masses(columns: Mapping[str, Array], counts: Array) -> Array:
    """`mass`, but where a converter took it from a table, that which the `energy` gives.

    A hadron that is far off its shell gives such an event away. Rounding ruins the mass of a fast particle, so one
    that misses by little more than most in its event keeps the stored mass.
    """
    with np.errstate(all="ignore"):
        mass, energy, *momentum = (np.square(columns[one], dtype=float) for one in ("mass", "energy", "px", "py", "pz"))
        squared = energy - sum(momentum)
        misses = np.nan_to_num(np.abs(squared - mass) / energy, posinf=0)
    far = (misses > _OFF_SHELL) & (np.abs(columns["pdgId"]) > 100) & (np.abs(columns["pdgId"]) // 10 % 10 > 0)
    if not far.any():
        return columns["mass"]
    events = np.repeat(np.arange(len(counts)), counts)
    usual = np.exp(np.bincount(events, np.log(misses + 1e-12))[events] / counts[events])
    wrong = (np.bincount(events, far)[events] > 0) & (misses > 10 * usual)
    return np.where(wrong, np.sqrt(np.maximum(squared, 0)), columns["mass"])


@functools.cache
def _three_charge(pdg_id: int) -> int | None:
    from particle import pdgid

    return pdgid.three_charge(pdg_id)


def three_charge(pdg_id: Array, *, known: bool = False) -> Array:
    """Three times each particle's charge. Ids with none are generators' own and neutral, unless all must be `known`."""
    species = np.unique(pdg_id)
    found = [_three_charge(int(one)) for one in species]
    if known and None in found:
        raise HomerError(
            f"The charge of pdgId {species[found.index(None)]} is unknown. Give the particles a charge branch."
        )
    return np.array([one or 0 for one in found], int)[np.searchsorted(species, pdg_id)]


def charges(pdg_id: Array, *, known: bool = False) -> Array:
    return np.rint(three_charge(pdg_id, known=known) / 3).astype(int)
