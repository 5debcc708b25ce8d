"""What every way to attach provides. `attach.ATTACH_METHODS` lists the ways."""

from __future__ import annotations

import hashlib
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from homer_hep.attaching.jets.options import Jets
from homer_hep.attaching.tunes import model_for_any_tune
from homer_hep.errors import HomerError
from homer_hep.histories.stored import require_histories
from homer_hep.io.eventfiles import EventFile, Reader
from homer_hep.models.base import Model
from homer_hep.models.centred import centred
from homer_hep.models.store import ModelLike
from homer_hep.samples.baseline import check_baseline
from homer_hep.samples.parts import require_history

if TYPE_CHECKING:
    from distributed import Client

BROKEN_JETS = "broken jets"


class Weigher(ABC):
    """Gives the friend's weight branches for each chunk of its parent."""

    @property
    def stored(self) -> dict[str, Any]:
        """What the friend records besides its request."""
        return {}

    @abstractmethod
    def columns(self, reader: Reader, start: int, stop: int, tally: Counter[str]) -> dict[str, Any]:
        """`tally` counts the rows and jets that the user should be told of."""


@dataclass(frozen=True)
class Refusal(Weigher):
    """For a file that gets no weights, while the others do."""

    message: str

    def columns(self, reader: Reader, start: int, stop: int, tally: Counter[str]) -> dict[str, Any]:
        raise HomerError(self.message)


@dataclass(frozen=True)
class AttachRequest:
    """The ntuples, and the arguments of `attach` that are not one way's own."""

    model: ModelLike
    files: list[EventFile]
    tree: str | None
    per_break: bool
    ignored: Sequence[str]
    sqrt_s: float | None
    jets: Jets | None
    # The histories of a join, where they are recovered on the way.
    recovered: list[EventFile] | None = None
    uncertainty_only: bool = False

    def as_asked(self, model: Model) -> Model:
        return centred(model) if self.uncertainty_only else model

    def model_for(self, histories: Sequence[EventFile]) -> Model:
        """The model, once it is known to suit these histories, and those ntuples that record their settings."""
        for file in histories:
            require_histories(file, ())
        model = self.as_asked(model_for_any_tune(self.model, histories, self.ignored))
        for file in histories:
            require_history(file, model)
        if histories is not self.files:
            self.check_ntuples(model)
        return model

    def check_ntuples(self, model: Model) -> None:
        known = [name for name in self.ignored if name.lower() in map(str.lower, model.start.fragmentation)]
        check_baseline(model.start, [file for file in self.files if file.generators], known)


@dataclass(frozen=True)
class Plan:
    """An order, checked and ready to start.

    `weighers` does the long work, with a scratch folder, and returns one weigher for each file. `details`
    holds all besides the model that decides the weights: a friend that was made with others is not reused.
    """

    model: Model
    weighers: Callable[[Client, Path], Sequence[Weigher]]
    details: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class AttachMethod:
    """`number` is stored in friends, and never changes. `plan` takes the order, and the `route` of `attach`."""

    number: int
    uses: str
    plan: Callable[[AttachRequest, Any], Plan]
    needs_energy: bool = False


def digest_of(files: Sequence[EventFile]) -> str:
    return hashlib.sha256("".join(sorted(file.identity for file in files)).encode()).hexdigest()[:16]
