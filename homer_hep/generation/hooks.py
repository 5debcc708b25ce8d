"""The PYTHIA hooks that watch strings break. They use no random numbers, so they change no event."""

import weakref
from collections.abc import Callable
from typing import Any

from homer_hep.errors import HomerError
from homer_hep.generation.pythia import pythia8
from homer_hep.generation.snapshots import Snapshots

_GLUON = 21


class Hooks(pythia8.UserHooks):
    """Vetoes g → q q̄ on request, in place of `TimeShower:nGluonToQuark = 0`, which hangs PYTHIA."""

    def __init__(self, *, veto_gluon_splitting: bool = False) -> None:
        super().__init__()
        self._veto_gluon_splitting = veto_gluon_splitting

    def canVetoFSREmission(self) -> bool:
        return self._veto_gluon_splitting

    def doVetoFSREmission(self, size_before: int, event: Any, _system: int, _in_resonance: bool) -> bool:
        emitted = event[size_before + 1]
        return emitted.isQuark() and event[emitted.mother1()].id() == _GLUON


class HistoryHooks(Hooks):
    """Collects the current event's history: `breaks`, where each chain starts, and which were accepted."""

    def __init__(self, pythia: Any, snapshots: Snapshots, *, veto_gluon_splitting: bool = False) -> None:
        super().__init__(veto_gluon_splitting=veto_gluon_splitting)
        self.initialised = False
        self.breaks: list[bytes] = []
        self.chain_starts: list[int] = []
        self.accepted: list[int] = []
        # Weak, or the hook and its PYTHIA would keep each other alive for ever.
        self._pythia = weakref.ref(pythia)
        self._watch_end = snapshots.watch_end
        self._ends: dict[Any, Callable[[], bytes]] = {}
        self._junction_legs: dict[int, int] = {}
        self._shared = False
        self._vetoing: list[Any] = []

    def clear(self) -> None:
        self.breaks, self.chain_starts, self.accepted = [], [], []
        self._junction_legs.clear()

    def onBeginEvent(self) -> None:
        self.clear()

    def initAfterBeams(self) -> bool:
        pythia: Any = self._pythia()
        others = [hook for hook in getattr(pythia.infoPython().userHooksPtr, "hooks", []) if hook is not self]
        if any(hook.canChangeFragPar() for hook in others):
            raise HomerError(
                "Another hook changes the fragmentation parameters while strings break (canChangeFragPar). "
                "The density of each z is then unknown, so histories cannot be reweighted. Remove that hook."
            )
        # Among several hooks, PYTHIA tells only the one that claims canChangeFragPar about breaks.
        # This one claims it, changes nothing, and passes the calls on to those that asked for them.
        self._shared = bool(others)
        self._vetoing = [hook for hook in others if hook.canVetoFragmentation()]
        self.initialised = True
        return True

    def canChangeFragPar(self) -> bool:
        return self._shared

    def doChangeFragPar(self, *_: Any) -> bool:
        return True

    def canVetoPartonLevel(self) -> bool:
        return True

    def doVetoPartonLevel(self, _event: Any) -> bool:
        # After a failed hadronization PYTHIA starts again from here: what came before was rejected.
        self.accepted.clear()
        self._junction_legs.clear()
        return False

    def canVetoFragmentation(self) -> bool:
        return True

    def setStringEnds(self, positive: Any, negative: Any, partons: list[int]) -> None:
        for end in (positive, negative):
            if end is not None and end not in self._ends:
                self._ends[end] = self._watch_end(end)
        if negative is None:
            # A junction leg has no final two: its last try stands or falls with the string after it.
            self._junction_legs[partons[0]] = len(self.chain_starts)
        self.chain_starts.append(len(self.breaks))

    def doVetoFragmentation(self, hadron: Any, end: Any, *final_ends: Any) -> bool:
        # With four arguments this is about the final two hadrons, which sample no z.
        if not final_ends:
            self.breaks.append(self._ends[end]())
        if self._vetoing:
            return self._passed_on("doVetoFragmentation", hadron, end, *final_ends)
        return False

    def doVetoFinalTwo(self, *arguments: Any) -> bool:
        if self._vetoing and self._passed_on("doVetoFinalTwo", *arguments):
            return True
        self.accepted += [*self._junction_legs.values(), len(self.chain_starts) - 1]
        self._junction_legs.clear()
        return False

    def _passed_on(self, method: str, *arguments: Any) -> bool:
        return any(getattr(hook, method)(*arguments) for hook in self._vetoing)
