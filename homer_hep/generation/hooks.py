"""The Python way to watch strings break. The hook uses no random numbers, so by itself it changes no event."""

import operator
import weakref
from typing import Any

from homer_hep.cards.pythia import pythia8
from homer_hep.errors import HomerError
from homer_hep.generation.chains import Chain, FinalTwo
from homer_hep.generation.drawing import check_drawable
from homer_hep.generation.fztable import FzTable
from homer_hep.io.provenance import DRAWN_FROM

_GLUON = 21
_STATE = operator.attrgetter(
    "zHad", "pxHad", "pyHad", "mHad", "fromPos", "pxOld", "pyOld", "mT2Had", "flavOld.id", "flavNew.id", "idHad"
)


class StringHooks(pythia8.UserHooks):
    """One a PYTHIA object, from `hooks_of`. Choose its jobs before `init()`.

    If it `records`, it holds the current event's `breaks`, each as (state of the string end, stage, whether the join
    is far, chain, hadron), its `finals`, each as (last draw, momentum, chain), and the chains that were `accepted`.
    With a `table`, z is drawn from that.
    `veto_gluon_splitting` stands in for `TimeShower:nGluonToQuark = 0`, which hangs PYTHIA.
    """

    def __init__(self, pythia: Any) -> None:
        super().__init__()
        self.records = self.veto_gluon_splitting = self.initialised = False
        self.table: FzTable | None = None
        self.breaks: list[tuple[tuple[Any, ...], int, bool, int, Any]] = []
        self.finals: list[tuple[FinalTwo, Any, int]] = []
        self.chains = 0
        self.accepted: set[int] = set()
        # Weak, or the hook and its PYTHIA would keep each other alive for ever.
        self._pythia = weakref.ref(pythia)
        self._fragmentation: Any = None
        self._junction_legs: dict[int, int] = {}
        self._chain: Chain | None = None
        self._shared = False
        self._vetoing: list[Any] = []

    def clear(self) -> None:
        self.breaks, self.finals, self.chains, self.accepted, self._chain = [], [], 0, set(), None
        self._junction_legs.clear()

    def finish_chain(self) -> None:
        """Call it before reading `finals`: PYTHIA tells nobody when it gives a chain up."""
        if self._chain is not None and (last := self._chain.finish()):
            self.finals.append((*last, self.chains - 1))
        self._chain = None

    def onBeginEvent(self) -> None:
        self.clear()

    def initAfterBeams(self) -> bool:
        pythia: Any = self._pythia()
        hooks = getattr(pythia.infoPython().userHooksPtr, "hooks", []) if self.canVetoFragmentation() else []
        others = [hook for hook in hooks if hook is not self]
        if any(hook.canChangeFragPar() for hook in others):
            raise HomerError(
                "Another hook changes the fragmentation parameters while strings break (canChangeFragPar). "
                "The density of each z is then unknown, so histories cannot be reweighted. Remove that hook."
            )
        # Among several hooks, PYTHIA tells only the one that claims canChangeFragPar about breaks.
        # This one claims it, changes nothing, and passes the calls on to those that asked for them.
        self._shared = bool(others)
        self._vetoing = [hook for hook in others if hook.canVetoFragmentation()]
        if self.table is not None:
            self._start_drawing(pythia, self.table)
        self.initialised = True
        return True

    def _start_drawing(self, pythia: Any, table: FzTable) -> None:
        from homer_hep.generation.sampling import ModelFragmentation, ModelZ

        check_drawable(pythia, table)
        if self._fragmentation is None:
            # Not `pythia.rndm.flat`, which would keep PYTHIA alive.
            owner: Any = self._pythia
            self._fragmentation = ModelFragmentation(ModelZ(table, lambda: owner().rndm.flat()))
        pythia.setFragmentationPtr(self._fragmentation)
        pythia.settings.addWord(DRAWN_FROM, table.variations[0].record)

    def canVetoFSREmission(self) -> bool:
        return self.veto_gluon_splitting

    def doVetoFSREmission(self, size_before: int, event: Any, _system: int, _in_resonance: bool) -> bool:
        emitted = event[size_before + 1]
        return emitted.isQuark() and event[emitted.mother1()].id() == _GLUON

    def canChangeFragPar(self) -> bool:
        return self._shared

    def doChangeFragPar(self, *_: Any) -> bool:
        return True

    def canVetoPartonLevel(self) -> bool:
        return self.records

    def doVetoPartonLevel(self, _event: Any) -> bool:
        # After a failed hadronization PYTHIA starts again from here: what came before was rejected.
        self.accepted.clear()
        self._junction_legs.clear()
        return False

    def canVetoFragmentation(self) -> bool:
        return self.records or self.table is not None

    def setStringEnds(self, positive: Any, negative: Any, partons: list[int]) -> None:
        if self._fragmentation is not None:
            self._fragmentation.z.ends = [positive] if negative is None else [positive, negative]
            self._fragmentation.z.made = [0, 0]
        if self.records:
            self.finish_chain()
            pythia: Any = self._pythia()
            self._chain = Chain(positive, negative, partons, pythia.event)
        if negative is None:
            # A junction leg has no final two: its last try stands or falls with the string after it.
            self._junction_legs[partons[0]] = self.chains
        self.chains += 1

    def doVetoFragmentation(self, hadron: Any, end: Any, *final_ends: Any) -> bool:
        vetoed = bool(self._vetoing) and self._passed_on("doVetoFragmentation", hadron, end, *final_ends)
        if self._fragmentation is not None and not final_ends:
            self._fragmentation.z.made[end.fromPos] += 1
        if (chain := self._chain) is None:
            return vetoed
        if final_ends:
            # With four arguments this is about the final two hadrons, which sample no z.
            pythia: Any = self._pythia()
            chain.join(hadron.p(), end.p(), pythia.event)
            return vetoed
        state = _STATE(end)
        from_pos = state[4]
        self.breaks.append(
            (
                state,
                chain.stages[from_pos] + chain.unseen[from_pos],
                chain.far,
                self.chains - 1,
                pythia8.Particle(hadron),
            )
        )
        if not vetoed:
            chain.step(from_pos, state[8], state[9], hadron.p())
        elif from_pos:
            chain.forget_draw()
        return vetoed

    def doVetoFinalTwo(self, *arguments: Any) -> bool:
        if self._vetoing and self._passed_on("doVetoFinalTwo", *arguments):
            return True
        self.finish_chain()
        self.accepted.update([*self._junction_legs.values(), self.chains - 1])
        self._junction_legs.clear()
        return False

    def _passed_on(self, method: str, *arguments: Any) -> bool:
        return any(getattr(hook, method)(*arguments) for hook in self._vetoing)


# PYTHIA does not keep the Python half of a hook alive.
_HOOKS: weakref.WeakKeyDictionary[Any, StringHooks] = weakref.WeakKeyDictionary()


def has_hooks(pythia: Any) -> bool:
    return pythia in _HOOKS


def hooks_of(pythia: Any) -> StringHooks:
    if pythia not in _HOOKS:
        _HOOKS[pythia] = StringHooks(pythia)
        pythia.addUserHooksPtr(_HOOKS[pythia])
    return _HOOKS[pythia]
