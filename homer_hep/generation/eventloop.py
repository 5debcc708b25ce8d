"""An initialised PYTHIA that makes the events of a card, from a hard process or from listed partons."""

import math
import struct
import tempfile
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

from homer_hep.cards.card import Command, is_typed
from homer_hep.cards.pythia import configured, describe
from homer_hep.errors import HomerError
from homer_hep.generation import requirements
from homer_hep.generation.drawing import apply_tuned, check_drawable
from homer_hep.generation.fztable import FzTable
from homer_hep.generation.hooks import StringHooks, has_hooks, hooks_of
from homer_hep.generation.plugin.loading import Recording, can_use_plugin, plugin_loaded

_HARD_OUTGOING = 23
_FIRST_COLOUR = 101
_Z_HEADROOM = 10


def set_random_state(pythia: Any, fractions: bytes) -> None:
    """`fractions` are from `running.random_state`."""
    pythia.rndm.init(1)
    state = pythia.rndm.getState()
    header = struct.pack("=iqii3d", 1, 0, state.i97, state.j97, state.c, state.cd, state.cm)
    with tempfile.NamedTemporaryFile() as file:
        file.write(header + fractions)
        file.flush()
        if not pythia.rndm.readState(file.name):
            raise HomerError(f"PYTHIA cannot read its random state from {file.name}. Check TMPDIR.")


def _partons(pythia: Any) -> list[tuple[Any, ...]]:
    """The arguments of `Event.append` for each massless parton of the card's string."""
    ids, momenta = pythia.settings.mvec("Homer:partonIds"), pythia.settings.pvec("Homer:partonMomenta")
    if len(ids) < 2 or len(momenta) != 3 * len(ids):
        raise HomerError(
            "With ProcessLevel:all = off the card must list two or more partons in Homer:partonIds, "
            "and px, py, pz for each in Homer:partonMomenta."
        )
    partons = []
    for index, pdg_id in enumerate(ids):
        colour = _FIRST_COLOUR + index if index < len(ids) - 1 else 0
        anticolour = _FIRST_COLOUR + index - 1 if index else 0
        momentum = momenta[3 * index : 3 * index + 3]
        partons.append((pdg_id, _HARD_OUTGOING, colour, anticolour, *momentum, math.hypot(*momentum), 0.0))
    return partons


def _call(prepare: Callable[[Any], Any], pythia: Any) -> Any:
    try:
        return prepare(pythia)
    except Exception as error:
        raise HomerError(f"The prepare function raised {error!r}.") from error


def _python_hooks(pythia: Any, table: FzTable | None, *, records: bool, veto: bool) -> StringHooks:
    hooks = hooks_of(pythia)
    if table and hooks.table:
        raise HomerError("The prepare function calls use_model, and a model is given too. Leave one of them out.")
    hooks.table, hooks.records, hooks.veto_gluon_splitting = table or hooks.table, records, veto
    return hooks


class EventSource:
    """`next()` makes one event in `pythia.event`, and returns whether it succeeded.

    With a `recording`, the plugin may write the events there, as `by_plugin` then says. Otherwise the
    hook `histories` holds each event's history.
    """

    def __init__(
        self,
        commands: Sequence[Command],
        *,
        histories: bool,
        prepare: Callable[[Any], Any] | None = None,
        table: FzTable | None = None,
        recording: Recording | None = None,
    ) -> None:
        """`prepare` is called with the PYTHIA object before its initialisation; its result is kept alive."""
        self.pythia = pythia = configured(commands)
        if not (pythia.flag("HadronLevel:all") and pythia.flag("HadronLevel:Hadronize")):
            raise HomerError("The card switches hadronization off, so it makes no hadrons. Switch it on.")
        pythia.readString("Random:setSeed = off")
        if any(pythia.settings.wvec("VariationFrag:list")) and pythia.parm("VariationFrag:zHead") == 1:
            # Without headroom above f(z), rejected trials have unbounded weights: the in-situ weights
            # of any finite sample then barely move a distribution.
            pythia.readString(f"VariationFrag:zHead = {_Z_HEADROOM}")
        veto = pythia.mode("TimeShower:nGluonToQuark") == 0
        if veto:
            pythia.readString("TimeShower:nGluonToQuark = 1")
        self.warnings = apply_tuned(pythia, table, (one.text for one in commands if is_typed(one))) if table else []
        self._prepared = _call(prepare, pythia) if prepare else requirements.add_hooks(pythia)
        self.warnings += check_drawable(pythia, table) if table else []
        requirements.check_before_init(pythia)
        wanted = requirements.wanted_hooks(pythia)
        partons = [] if pythia.flag("ProcessLevel:all") else _partons(pythia)

        # `prepare` may have called `use_model`.
        self.by_plugin = bool(recording and not has_hooks(pythia) and can_use_plugin(pythia, recording, bool(table)))
        hooks = None
        with ExitStack() as stack:
            if recording and self.by_plugin:
                stack.enter_context(
                    plugin_loaded(pythia, recording, table, histories=histories, veto_gluon_splitting=veto)
                )
            elif histories or veto or table or has_hooks(pythia):
                hooks = _python_hooks(pythia, table, records=histories, veto=veto)
            if not pythia.init():
                raise HomerError(f"PYTHIA cannot be initialised with this card.{requirements.pdf_advice(pythia)}")
        requirements.check_hooks(pythia, wanted, hooks, plugin_vetoes=self.by_plugin and veto)
        self.histories = hooks if histories else None

        px, py, pz, energy = (sum(parton[column] for parton in partons) for column in range(4, 8))
        sqrt_s = math.sqrt(energy**2 - px**2 - py**2 - pz**2) if partons else pythia.infoPython().eCM()
        self.generator = describe(pythia, [command.text for command in commands], round(sqrt_s, 6))
        if veto:
            self.generator.settings["TimeShower:nGluonToQuark"] = 0
        self.next: Callable[[], bool] = self._gun(partons, sqrt_s / 2) if partons else pythia.next

    def _gun(self, partons: list[tuple[Any, ...]], scale: float) -> Callable[[], bool]:
        pythia, event = self.pythia, self.pythia.event
        shower, emissions = pythia.flag("Homer:shower"), pythia.mode("Homer:maxEmissions")

        def next_event() -> bool:
            event.reset()
            for parton in partons:
                event.append(*parton, scale)
            if shower:
                pythia.forceTimeShower(1, len(partons), scale, emissions)
            return pythia.next()

        return next_event
