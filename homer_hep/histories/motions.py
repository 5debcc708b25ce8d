"""Undoing a boost, a rotation or a mirror that events got after PYTHIA.

A string's transverse axes are built from those of the frame that it breaks in, so it can be solved in no other.
"""

import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from homer_hep.histories.strings.finding import Strings
from homer_hep.histories.strings.recovering import Histories
from homer_hep.numerics.arrays import Array
from homer_hep.records.entries import Records, event_sums, four_momenta, roots_of
from homer_hep.records.frames import total_momentum

# A mirror in z, and half turns about y and x. Reversing all three axes changes no history.
_FLIPS = ((1, 1, 1), (1, 1, -1), (-1, 1, -1), (1, -1, -1))
# An angle or a speed that rounding explains, and the share of the energy by which beams may miss what they make.
_ROUNDING, _BALANCED = 1e-6, 1e-4


def _boosts(totals: Array) -> Array:
    """Into the rest frame of each four-momentum."""
    with np.errstate(all="ignore"):
        speeds = totals / np.sqrt(totals[:, 3:] ** 2 - np.square(totals[:, :3]).sum(axis=1, keepdims=True))
    speeds[~np.isfinite(speeds).all(axis=1)] = 0, 0, 0, 1
    shifted = speeds * (-1, -1, -1, 1) + (0, 0, 0, 1)
    return np.diag([1, 1, 1, -1]) + shifted[:, :, None] * shifted[:, None] / shifted[:, 3, None, None]


def _rotations(angles: Array, one: int, other: int) -> Array:
    """From the axis `one` towards the `other`."""
    found = np.tile(np.eye(4), (len(angles), 1, 1))
    found[:, one, one] = found[:, other, other] = np.cos(angles)
    found[:, other, one], found[:, one, other] = np.sin(angles), -np.sin(angles)
    return found


def _applied(matrices: Array, vectors: Array) -> Array:
    return np.einsum("nij,nj->ni", matrices, vectors)


def beams_of(records: Records) -> tuple[Array, Array]:
    """The four-momenta of each event's first beam, and of its collision. Beams that it lacks or left behind are 0."""
    roots, finals = roots_of(records), event_sums(records, np.flatnonzero(records.final))
    both, first, starts = event_sums(records, roots), np.zeros_like(finals), np.searchsorted(roots, records.offsets)
    whole = (np.diff(starts) == 2) & (np.abs(both - finals).max(axis=1) < _BALANCED * finals[:, 3])
    first[whole] = four_momenta(records.momenta[roots[starts[:-1][whole]]])
    return first, np.where(whole[:, None], both, finals)


class Motion(NamedTuple):
    """A way back to PYTHIA's frame, which each event's own beams make definite. Its steps are in this order.

    `rest` stops the collision. An event whose first beam goes backwards gets the signs `flip`. `turn` rotates that beam
    onto z, by the "shortest" way or "about z and y". `rapidity` is that which the card gives the collision.
    """

    rest: bool = False
    flip: tuple[int, int, int] = _FLIPS[0]
    turn: str | None = None
    rapidity: float = 0.0

    def matrices(self, beams: Array, totals: Array) -> Array:
        found = _boosts(totals * self.rest)
        found[_applied(found, beams)[:, 2] < 0] *= np.array([*self.flip, 1])[:, None]
        if self.turn:
            x, y, z, energy = _applied(found, beams).T
            phi = np.arctan2(y, x) * (np.hypot(x, y) > _ROUNDING * energy)
            found = _rotations(np.arctan2(np.hypot(x, y), z + 0.0), 0, 2) @ _rotations(-phi, 0, 1) @ found
            found = _rotations(phi * (self.turn == "shortest"), 0, 1) @ found
        return _boosts(np.array([[0, 0, -math.sinh(self.rapidity), math.cosh(self.rapidity)]])) @ found

    def undone(self, records: Records, strings: Strings) -> Records:
        """Only the entries of the strings are moved."""
        if self == Motion():
            return records
        matrices, momenta = self.matrices(*beams_of(records)), records.momenta.copy()
        for entries, starts in ((strings.partons, strings.parton_starts), (strings.hadrons, strings.hadron_starts)):
            own = matrices[np.repeat(strings.events, np.diff(starts)), :3]
            momenta[entries, :3] = _applied(own, four_momenta(momenta[entries]))
        return records._replace(momenta=momenta)


def possible_motions(records: Records, settings: Mapping[str, Any]) -> list[Motion]:
    """Those that do different things to these events, simplest first. The first does nothing."""
    rapidities, beams, found = [0.0], beams_of(records), dict[Motion, Array]()
    if settings["Beams:frameType"] == 2 and (total := total_momentum(settings)):
        rapidities.append(math.atanh(total[2] / (settings["Beams:eA"] + settings["Beams:eB"])))
    elif not (beams[0][:, :2].any() or beams[1][:, :3].any() or (beams[0][:, 2] < 0).any()):
        return [Motion()]
    turns = (None, "shortest", "about z and y")
    for rapidity, turn, rest, flip in itertools.product(rapidities, turns, (False, True), _FLIPS):
        matrices = (motion := Motion(rest, flip, turn, rapidity)).matrices(*beams)
        if (rest or not rapidity) and all(np.abs(matrices - other).max() > _ROUNDING for other in found.values()):
            found[motion] = matrices
    return list(found)


def _directions(momenta: Array) -> Array:
    x, y, z = momenta.T[:3]
    return np.column_stack([np.arcsinh(z / np.maximum(np.hypot(x, y), 1e-20)), np.arctan2(y, x)])


def aim_as_stored(histories: Histories, strings: Strings, undone: Records, stored: Records) -> None:
    """Give each row the direction that its hadron has in the file, where the jets are."""
    from scipy.spatial import KDTree

    # Far enough apart that a row finds a hadron of its own string.
    places = 1e3 * np.arange(len(strings.events))
    solved = np.repeat(places, np.diff(strings.hadron_starts)), _directions(undone.momenta[strings.hadrons])
    tree = KDTree(np.column_stack(solved))
    for rows, kind in ((histories.breaks, "breaks"), (histories.finals, "finals")):
        aims = np.column_stack([np.repeat(places, histories.strings[kind]), rows["eta"], rows["phi"]])
        aimed = np.isfinite(aims).all(axis=1)
        hadrons = strings.hadrons[tree.query(aims[aimed])[1]]
        rows["eta"][aimed], rows["phi"][aimed] = _directions(stored.momenta[hadrons]).T
