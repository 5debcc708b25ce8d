"""Which jet a particle belongs to: the nearest, if that is within a cone."""

from typing import NamedTuple, Self

import awkward as ak
import numba
import numpy as np

from homer_hep.numerics.arrays import Array, counts_of, flat, gather_indices, offsets_from


class Axes(NamedTuple):
    """Jets or particles as flat arrays, with their number in each event. p_T is in GeV."""

    counts: Array
    pt: Array
    eta: Array
    phi: Array

    @classmethod
    def of(cls, jagged: ak.Array) -> Self:
        return cls(counts_of(jagged), *(flat(getattr(jagged, name)) for name in ("pt", "eta", "phi")))

    @classmethod
    def from_momenta(cls, counts: Array, px: Array, py: Array, pz: Array) -> Self:
        pt = np.hypot(px, py)
        with np.errstate(divide="ignore", invalid="ignore"):
            return cls(counts, pt, np.arcsinh(pz / pt), np.arctan2(py, px))

    def places(self, events: Array) -> Array:
        """The flat indices of these events' items."""
        return gather_indices(offsets_from(self.counts)[events], self.counts[events])

    def of_events(self, events: Array) -> "Axes":
        places = self.places(events)
        return Axes(self.counts[events], self.pt[places], self.eta[places], self.phi[places])


@numba.njit(cache=True, inline="always")
def squared_distance(eta: float, phi: float) -> float:
    """ΔR² from the differences in η and φ, in any convention for φ."""
    turn = phi - 2 * np.pi * np.floor(phi * (0.5 / np.pi) + 0.5)
    return eta * eta + turn * turn


@numba.njit(cache=True, nogil=True)
def _nearest(items: tuple[Array, Array, Array], jets: tuple[Array, Array, Array], radius: float) -> Array:
    (offsets, eta, phi), (jet_offsets, jet_eta, jet_phi) = items, jets
    found = np.full(len(eta), -1)
    for event in range(len(offsets) - 1):
        for item in range(offsets[event], offsets[event + 1]):
            least = radius * radius
            for jet in range(jet_offsets[event], jet_offsets[event + 1]):
                distance = squared_distance(eta[item] - jet_eta[jet], phi[item] - jet_phi[jet])
                if distance < least:
                    least, found[item] = distance, jet
    return found


def owners(items: Axes, jets: Axes, radius: float) -> Array:
    """The flat index of each item's nearest jet within ΔR < `radius`, or −1. A NaN direction has none.

    >>> jets = Axes(np.array([2]), np.ones(2), np.zeros(2), np.array([3.1, 2.6]))
    >>> owners(Axes(np.array([4]), np.ones(4), np.zeros(4), np.array([2.8, -3.1, 0.0, 2.9])), jets, 0.4)
    array([ 1,  0, -1,  0])
    """
    ours, theirs = (
        (offsets_from(one.counts), np.array(one.eta, float), np.array(one.phi, float)) for one in (items, jets)
    )
    return _nearest(ours, theirs, float(radius))
