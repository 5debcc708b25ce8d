"""The Python way from PYTHIA's events to the rows of a recording. plugin/recording.h writes the same bytes."""

import math
from collections.abc import Iterator
from typing import Any

from homer_hep.generation.hooks import StringHooks
from homer_hep.generation.products import heaviest_quark, product_rows
from homer_hep.io.rows import BREAK_ROW, DECAYED_ROW, EARLY_BIT, EVENT_ROW, FINAL_TWO_ROW, PARTICLE_ROW, ROWS

_FULL_ROWS = 50_000
# Rounding to single precision must not make ln(1 − z) infinite.
_BELOW_ONE = 1 - 2.0**-24
_HARD_OUTGOING, _TOP = 23, 6
# PYTHIA's status codes of primary hadrons, and of those among them that lie on a junction's legs.
_PRIMARY, _ON_LEG = range(81, 90), (85, 86)


def _final_two_rows(hooks: StringHooks) -> Iterator[bytes]:
    hooks.finish_chain()
    for (*fields, stage), p, chain in hooks.finals:
        accepted = chain in hooks.accepted
        direction = (p.eta(), p.phi()) if accepted else (math.nan, math.nan)
        yield FINAL_TWO_ROW.pack(*fields, chain, accepted, *direction, stage)


def _decayed_row(hadron: Any, entries: list[Any]) -> Iterator[bytes]:
    first, pdg_id = hadron.daughter1(), hadron.id()
    last, quark = max(first, hadron.daughter2()), heaviest_quark(pdg_id)
    # A copy with another momentum, as Bose–Einstein shifts make, is no decay.
    if last and not (last == first and entries[last].id() == pdg_id):
        weak = quark in (4, 5) and all(heaviest_quark(one.id()) != quark for one in entries[first : last + 1])
        primary = entries[hadron.iTopCopyId()].statusAbs() < _PRIMARY.stop
        yield DECAYED_ROW.pack(hadron.px(), hadron.py(), hadron.pz(), hadron.m(), pdg_id, weak, primary)


class EventBuffer:
    """Call `add` after each event, and `take` whenever the buffer is `full`."""

    def __init__(
        self, pythia: Any, hooks: StringHooks | None, *, particles: bool = True, decayed: bool = False
    ) -> None:
        self._pythia, self._event, self._hooks = pythia, pythia.event, hooks
        self._particles, self._decayed = particles, decayed
        self._rows: list[list[bytes]] = [[] for _ in ROWS]

    @property
    def full(self) -> bool:
        return sum(map(len, self._rows)) > _FULL_ROWS

    def take(self) -> list[bytes]:
        """The rows of each kind, in the order of a block."""
        parts, self._rows = [b"".join(rows) for rows in self._rows], [[] for _ in ROWS]
        return parts

    def add(self, run: int, event: int, weight: float) -> None:
        entries = list(map(self._event.at, range(self._event.size())))
        finals: list[bytes] = []
        decayed: list[bytes] = []
        flavour, pack = 0, PARTICLE_ROW.pack
        statuses = [p.status() for p in entries]
        for p, status in zip(entries, statuses, strict=True) if self._particles else ():
            if status > 0:
                finals.append(pack(p.px(), p.py(), p.pz(), p.m(), p.id(), round(p.charge())))
            elif self._decayed and -status >= _PRIMARY.start and p.isHadron():
                decayed += _decayed_row(p, entries)
            if abs(status) == _HARD_OUTGOING and p.idAbs() <= _TOP:
                flavour = max(flavour, p.idAbs())
        parts: list[list[bytes]] = [finals, [], decayed, [], []]
        if hooks := self._hooks:
            breaks, final_two = list(self._break_rows(hooks, entries)), list(_final_two_rows(hooks))
            parts = [finals, breaks, decayed, final_two, product_rows(entries, statuses)]
            hooks.clear()
        head = EVENT_ROW.pack(run, event, weight, flavour, *map(len, parts))
        for rows, new in zip(self._rows, ([head], *parts), strict=True):
            rows += new

    def _break_rows(self, hooks: StringHooks, entries: list[Any]) -> Iterator[bytes]:
        on_legs = None
        for (z, px, py, mass, from_pos, old_x, old_y, mt2, *ids), stage, far, chain, hadron in hooks.breaks:
            accepted = chain in hooks.accepted
            if accepted and hadron.status() in _ON_LEG:
                # The hook saw it in the junction's rest frame, and a leg's last break leaves no hadron.
                if on_legs is None:
                    on_legs = [one for one in reversed(entries) if one.statusAbs() in _ON_LEG]
                keys = [(one.id(), one.statusAbs(), one.mother1()) for one in (hadron, *on_legs[-1:])]
                hadron = on_legs.pop() if keys[1:] == keys[:1] else None
            p = hadron.p() if accepted and hadron is not None else None
            direction = (math.nan, math.nan) if p is None else (p.eta(), p.phi())
            # Not pxNew: by the time of the hook, it may have been turned into another string region.
            vector = (min(z, _BELOW_ONE), px - old_x, py - old_y, mass, from_pos, old_x, old_y, mt2)
            yield BREAK_ROW.pack(*vector, *ids, chain, accepted, *direction, stage + EARLY_BIT * (far and not accepted))
