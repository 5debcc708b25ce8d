"""What a fitting method is given, what it must do, and the list of them."""

from __future__ import annotations

import importlib
from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

from homer_hep.fitting.options import FitOptions, check_choice

if TYPE_CHECKING:
    from homer_hep.cluster.tasks import Workers
    from homer_hep.io.provenance import Generator
    from homer_hep.measurements.measurement import Measurements
    from homer_hep.models.base import Model
    from homer_hep.samples.sample import Sample

# Each name's class, which is loaded only when it is used.
METHODS = {
    "direct": "homer_hep.fitting.direct.method:DirectMethod",
    "smeared": "homer_hep.fitting.smeared.method:SmearedMethod",
}


@dataclass(frozen=True)
class Problem:
    """`folder` is where the model will go. A method may keep unfinished work beside it.

    A systematic is a weight branch of `sim`, or a varied copy of it.
    """

    sim: Sample
    data: Sample | Measurements
    baseline: Generator
    folder: Path | None
    systematics: tuple[str | Sample, ...] = ()
    backgrounds: tuple[Sample, ...] = ()


class Method(ABC):
    """Making one refuses the options that it would not use."""

    # The `Break_*` branches that the simulation needs.
    break_fields: ClassVar[tuple[str, ...]]

    def __init__(self, options: FitOptions) -> None:
        self.options = options

    @abstractmethod
    def check_measured(self) -> None:
        """Refuse published tables as data, unless these options can fit them."""

    @abstractmethod
    def fit(self, problem: Problem, client: Workers) -> Model: ...

    def saved(self, folder: Path) -> None:  # noqa: B027
        """The model is safe in `folder`, so unfinished work can go."""


def method_for(name: str, options: FitOptions) -> Method:
    check_choice("--method", name, tuple(METHODS))
    module, _, kind = METHODS[name].partition(":")
    return getattr(importlib.import_module(module), kind)(options)
