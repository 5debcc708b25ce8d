"""One run of PYTHIA, as it is handed to the engine's process."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from homer_hep.cards.card import Command
from homer_hep.generation.fztable import FzTable

# In place of a block's number of events, this announces a message of the engine.
MESSAGE = 2**32 - 1
PLUGIN, PYTHON = "plugin", "python"


@dataclass(frozen=True)
class Job:
    commands: list[Command]
    seed: int
    first_event: int
    events: int
    histories: bool
    # Seconds that one call of PYTHIA may take.
    timeout: int
    # Called with the PYTHIA object before its initialisation.
    prepare: Callable[[Any], Any] | None = None
    # z is drawn from its first variation.
    table: FzTable | None = None
    decayed: bool = False
    # Whether to use the C++ plugin. None: if it is built.
    plugin: bool | None = None
    # Jobs that name the same one differ only in their events, and may start from copies of one initialised PYTHIA.
    setup: str | None = None
