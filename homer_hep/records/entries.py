"""Whole generator records, as every file format is read into."""

import functools
from typing import NamedTuple

import numpy as np

from homer_hep.errors import HomerError
from homer_hep.numerics.arrays import Array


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
