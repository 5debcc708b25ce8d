"""Whole generator records, as every file format is read into."""

import functools
from typing import NamedTuple

import numpy as np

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
def _three_charge(pdg_id: int) -> int:
    from particle import pdgid

    return pdgid.three_charge(pdg_id) or 0


def three_charge(pdg_id: Array) -> Array:
    """Three times each particle's charge. Ids with no known charge are generators' own, and neutral."""
    species = np.unique(pdg_id)
    return np.array([_three_charge(one) for one in species.tolist()], int)[np.searchsorted(species, pdg_id)]
