"""Whole generator records, as every file format is read into."""

from typing import NamedTuple

from homer_hep.physics.arrays import Array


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
