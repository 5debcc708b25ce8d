"""The Durham and JADE jet resolutions of e⁺e⁻ events."""

import math

import numpy as np

from homer_hep.numerics.arrays import Array
from homer_hep.observables.thrust import dot, kernel, row


@kernel
def _aim(jets: Array, directions: Array, jet: int) -> None:
    size = math.sqrt(dot(row(jets, jet), row(jets, jet)))
    for part in range(3):
        directions[jet, part] = jets[jet, part] / size if size else 0.0


@kernel
def _measure(jets: Array, directions: Array, jet: int, count: int, jade: bool, distances: Array) -> None:
    """Half the squared distances in GeV² between `jet` and the first `count` jets."""
    direction, energy = row(directions, jet), jets[jet, 3]
    for other in range(count):
        scale = energy * jets[other, 3] if jade else min(energy, jets[other, 3]) ** 2
        distances[jet, other] = distances[other, jet] = scale * (1 - dot(direction, row(directions, other)))


@kernel
def _look_back(distances: Array, jet: int, nearest: Array, least: Array) -> None:
    """Each pair is held by its later jet."""
    best, smallest = 0, np.inf
    for other in range(jet):
        best = other if distances[jet, other] < smallest else best
        smallest = min(smallest, distances[jet, other])
    nearest[jet], least[jet] = best, smallest


@kernel
def jet_resolutions(offsets: Array, momenta: Array, energies: Array, jade: bool) -> Array:
    """y₂₃, y₃₄ and y₄₅: the least y_cut that leaves two, three and four jets; 0 with no more particles than that.

    y = 2 min(E_i², E_j²) (1 − cos θ) / E²_visible, or with `jade` 2 E_i E_j (1 − cos θ) / E²_visible.
    Four-momenta are added.
    """
    events = len(offsets) - 1
    room = np.diff(offsets).max() if events else 0
    result, jets, directions = np.zeros((events, 3)), np.empty((room, 4)), np.empty((room, 3))
    distances, nearest, least = np.empty((room, room)), np.empty(room, np.int64), np.empty(room)
    for event in range(events):
        count, visible, largest = offsets[event + 1] - offsets[event], 0.0, 0.0
        for jet in range(count):
            jets[jet, 0], jets[jet, 1], jets[jet, 2] = row(momenta, offsets[event] + jet)
            jets[jet, 3] = energies[offsets[event] + jet]
            visible += jets[jet, 3]
            _aim(jets, directions, jet)
            _measure(jets, directions, jet, jet, jade, distances)
            _look_back(distances, jet, nearest, least)
        while count > 2 and visible > 0:
            gone, smallest = 1, np.inf
            for jet in range(1, count):
                gone = jet if least[jet] < smallest else gone
                smallest = min(smallest, least[jet])
            kept, largest, count = nearest[gone], max(largest, smallest), count - 1
            if count <= 4:
                result[event, count - 2] = 2 * largest / visible**2
            # The last jet moves into the free place.
            for part in range(4):
                jets[kept, part] += jets[gone, part]
                jets[gone, part] = jets[count, part]
            for jet in (kept, gone):
                _aim(jets, directions, jet)
            for jet in (kept, gone):
                _measure(jets, directions, jet, count, jade, distances)
            for jet in range(kept, count):
                if jet in (kept, gone) or nearest[jet] in (kept, gone):
                    _look_back(distances, jet, nearest, least)
                    continue
                for other in (kept, gone):
                    if other < jet and distances[jet, other] < least[jet]:
                        nearest[jet], least[jet] = other, distances[jet, other]
    return result
