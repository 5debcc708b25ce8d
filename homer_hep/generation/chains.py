"""Following one try at breaking a string, for what no hook is told. plugin/chain.h does the same.

PYTHIA draws the flavour and the kick of a chain's last hadron, and calls a hook only if the final two then fit. But
the string's ends keep that draw until the next chain has drawn its own.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from homer_hep.cards.pythia import pythia8
from homer_hep.io.rows import SEEN_ETA, UNSEEN_BIT

# As in weights/factors.py, which this process is too quick to load.
_FIRST, _AFTER_QUARK, _AFTER_DIQUARK = range(3)
# As in histories/strings/chains.py, in GeV.
_DECIDING_MASS = 7.0
# PYTHIA's test for two vectors that are the same, as they are around a closed gluon loop.
_SAME_VECTOR = 1e-4
# The share by which the two ways to get λ may differ.
_LAMBDA_TOLERANCE = 0.01


class FinalTwo(NamedTuple):
    """The hadron that ends a chain, in the order of its row. `id_last` is made of what is left."""

    dpx: float
    dpy: float
    order: float
    from_pos: bool
    id_old: int
    id_new: int
    id_had: int
    id_other: int
    id_last: int
    stage: int


def _is_diquark(pdg_id: int) -> bool:
    return 1000 < abs(pdg_id) < 10_000


def is_triplet(pdg_id: int) -> bool:
    return (pdg_id > 0) != _is_diquark(pdg_id)


def _between(first: int, last: int, head: float, tail: float, vector: Callable[[int], Any]) -> Any:
    """What is left between the ends, of the forward or of the backward vectors of the string's pieces."""
    if first == last:
        return vector(first) * (head - tail if head > tail else 1.0)
    total = pythia8.Vec4()
    for at in range(first, last + 1):
        total = total + vector(at) * (head if at == first else 1 - tail if at == last else 1.0)
    return total


class Chain:
    """`stages` and `unseen` are those of the next break at the negative and at the positive end.

    The join is `far` until what is left of the string is light enough for a break to bear on it.
    """

    def __init__(self, positive: Any, negative: Any, partons: list[int], event: Any) -> None:
        """A junction leg has no `negative` end. Its last hadron draws a z, and so is a break like any other."""
        self._ends, self._partons, self._open = (negative, positive), partons, negative is not None
        self._ids = [negative.flavOld.id if self._open else 0, positive.flavOld.id]
        self.stages, self.unseen = [_FIRST, _FIRST], [0, 0]
        self._joined: tuple[FinalTwo, Any] | None = None
        self._next_rank = positive.flavOld.rank + 1
        self._left = pythia8.Vec4()
        for parton in partons if self._open and self._inside(event) else ():
            self._left = self._left + event[parton].p()
        self.far = self._left.mCalc() > _DECIDING_MASS
        self.forget_draw()

    def _inside(self, event: Any) -> bool:
        return min(self._partons) >= 0 and max(self._partons) < event.size()

    def forget_draw(self) -> None:
        """The rank of the new flavour tells whether the positive end drew last. PYTHIA sets it before it reads it."""
        self._ends[1].flavNew.rank = -1

    def step(self, from_pos: bool, id_old: int, id_new: int, hadron: Any) -> None:
        """After a break that no hook has vetoed. One with a negative energy has failed, and ends the chain."""
        self._ids[from_pos] = -id_new
        self.stages[from_pos] = _AFTER_DIQUARK if 1000 < abs(id_old) < 10_000 else _AFTER_QUARK
        self._next_rank += from_pos
        # A junction's leg breaks in a frame of its own.
        self.unseen[from_pos] = UNSEEN_BIT * (self._open and abs(hadron.eta()) > SEEN_ETA)
        if self.far:
            self._left = self._left + hadron * -1.0
            self.far = self._left.mCalc() > _DECIDING_MASS
        if hadron.e() < 0:
            self._open = False

    def join(self, one: Any, two: Any, event: Any) -> None:
        """The final two fit, with these momenta."""
        last = self._drawn()
        end, other = self._ends[last.from_pos], self._ends[not last.from_pos]
        kick, order = (end.pxHad - end.pxOld, end.pyHad - end.pyOld), self._signed_lambda(one, two, event)
        last = last._replace(dpx=kick[0], dpy=kick[1], order=order, id_last=other.idHad)
        self._joined = last, pythia8.Vec4(one if last.from_pos else two)

    def finish(self) -> tuple[FinalTwo, Any] | None:
        """The last hadron and its momentum, if it got one. None if the chain drew no last flavour."""
        return (self._joined or (self._drawn(), None)) if self._open else None

    def _drawn(self) -> FinalTwo:
        from_pos = self._ends[1].flavNew.rank == self._next_rank
        end, other = self._ends[from_pos], self._ends[not from_pos]
        old, new, rest = self._ids[from_pos], end.flavNew.id, self._ids[not from_pos]
        # PYTHIA turns the new flavour into its antiparticle in place, and hands the kick on once it has a last hadron.
        flipped = is_triplet(new) == is_triplet(old)
        combined = flipped and not (_is_diquark(new) and _is_diquark(rest)) and other.pxNew == -end.pxNew
        ids = old, -new if flipped else new, end.idHad, rest, other.idHad if combined else 0
        return FinalTwo(end.pxNew, end.pyNew, math.nan, from_pos, *ids, self.stages[from_pos])

    def _signed_lambda(self, one: Any, two: Any, event: Any) -> float:
        """Its size follows from the masses, and its sign from the region in which PYTHIA joined the ends.

        NaN where that region is not the one found here: PYTHIA chose it at random, or the partons are another event's.
        """
        neg, pos = self._ends
        if not self._inside(event):
            return math.nan
        pieces, most = pythia8.StringSystem(), pos.iMax
        pieces.setUp(self._partons, event, pos.mVecRatio)

        def forward(at: int) -> Any:
            return pieces.regionLowPos(at).pPos if at <= most else pythia8.Vec4()

        def backward(at: int) -> Any:
            return pieces.regionLowNeg(at).pNeg if at <= most else pythia8.Vec4()

        p = _between(pos.iPosOld, neg.iPosOld, pos.xPosOld, neg.xPosOld, forward)
        n = _between(neg.iNegOld, pos.iNegOld, neg.xNegOld, pos.xNegOld, backward)
        d = p + n * -1.0
        if abs(d.px()) + abs(d.py()) + abs(d.pz()) + abs(d.e()) < _SAME_VECTOR * (p.e() + n.e()):
            delta = forward(pos.iPosOld + 1) + backward(neg.iNegOld + 1) * -1.0
            p, n = p + delta * -1.0, n + delta
        if not (area2 := (p * n) * (p * n) - (p * p) * (n * n)) > 0:
            return math.nan
        found = 2 * ((one * n) * (two * p) - (one * p) * (two * n)) / math.sqrt(area2)
        px, py = pos.pxHad + neg.pxHad, pos.pyHad + neg.pyHad
        excess = (one + two).m2Calc() + px * px + py * py - pos.mT2Had - neg.mT2Had
        size = math.sqrt(max(excess * excess - 4 * pos.mT2Had * neg.mT2Had, 0.0))
        return math.copysign(size, found) if abs(abs(found) - size) < _LAMBDA_TOLERANCE * (1 + size) else math.nan
