"""Making a user's own PYTHIA object draw from a model."""

from typing import Any

from homer_hep.cards.pythia import describe, new_pythia
from homer_hep.errors import HomerError, warn
from homer_hep.generation.drawing import apply_tuned, check_drawable
from homer_hep.generation.fztable import NOMINAL
from homer_hep.generation.hooks import hooks_of
from homer_hep.generation.tabulation import tabulate
from homer_hep.models.store import ModelLike, resolve_model


def _typed(pythia: Any) -> set[str]:
    """PYTHIA's history of settings, without the lines of its tunes, which a new object shows."""
    history, tunes_only = pythia.settings.getReadHistory(), new_pythia()
    for line in history:
        if line.strip().lower().startswith("tune:"):
            tunes_only.readString(line)
    return set(history) - set(tunes_only.settings.getReadHistory())


def use_model(pythia: Any, model: ModelLike, *, variation: str = NOMINAL) -> None:
    """Make `pythia` draw every z from `model`, and give it the settings that were fitted with f(z).

    Call it after your settings and hooks, and before `pythia.init()`. `model` is a model, its folder, the
    name of a shipped one, or "exact:a=…,b=…". `variation` is a name such as "Eig1Up". It needs no compiler.

    >>> use_model(pythia, "lep-shower")  # doctest: +SKIP
    """
    if pythia.infoPython().eCM() > 0 or pythia.event.size():
        raise HomerError("This PYTHIA object is already initialised. Call use_model before pythia.init().")
    table = tabulate(resolve_model(model, lambda: describe(pythia, [], 0.0)), variation)
    hooks = hooks_of(pythia)
    if hooks.table is not None:
        raise HomerError("This PYTHIA object already draws from a model. Make a new one for another.")
    for warning in [*apply_tuned(pythia, table, _typed(pythia)), *check_drawable(pythia, table)]:
        warn(warning)
    hooks.table = table
