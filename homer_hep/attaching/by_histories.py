"""Attaching by histories: those that the ntuple holds itself."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from homer_hep.attaching.columns import break_columns, storable, weight_columns
from homer_hep.attaching.jets.normalising import Normaliser
from homer_hep.attaching.jets.weighing import weigh_inside
from homer_hep.attaching.method import AttachMethod, AttachRequest, Plan, Weigher
from homer_hep.errors import HomerError
from homer_hep.histories.stored import GENERATED_WITH
from homer_hep.io import branches
from homer_hep.io.eventfiles import Reader
from homer_hep.models.base import Model
from homer_hep.numerics.arrays import Array, counts_of
from homer_hep.records.layouts import has_record
from homer_hep.samples.parts import read_history

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True)
class HistoryWeigher(Weigher):
    model: Model
    per_break: bool

    def weigh(self, reader: Reader, start: int, stop: int) -> tuple[Array, Array, Array]:
        """Event weights; and with `per_break`, each break's ln w and the events' numbers of breaks."""
        breaks, *besides = read_history(reader, self.model, start, stop)
        weights = storable(self.model.ratio.log_weights(breaks, *besides), reader.file, np.arange(start, stop))
        if not self.per_break:
            return weights, np.zeros(0, np.float32), np.zeros(len(weights), np.int64)
        return (
            weights,
            self.model.nominal.break_log_weights(breaks)[:, 0].astype(np.float32),
            counts_of(breaks),
        )

    def columns(self, reader: Reader, start: int, stop: int, tally: Counter[str]) -> dict[str, Any]:
        weights, *of_breaks = self.weigh(reader, start, stop)
        columns = weight_columns(branches.HOMER_WEIGHT, self.model.variation_names, weights)
        return columns | (break_columns(*of_breaks) if self.per_break else {})


def _plan(order: AttachRequest, _: None) -> Plan:
    for file in order.files:
        if not file.has_collection(branches.BREAK):
            other = "for e⁺e⁻ events ask for an event-level weight with --from-particles SIM"
            if order.jets or file.has_collection("GenJet"):
                other = "weigh the b and c jets of files with GenJet and GenPart: --jets GenJet"
            mend = f"Join them by event id with --histories DIR, or {other}."
            if has_record(file) and not file.has_collection("GenPart"):
                mend = f"They can be recovered from its event record: add {GENERATED_WITH}."
            else:
                mend += f" If it has the whole event record, add {GENERATED_WITH} instead."
            if any(one.has_collection(branches.BREAK) for one in order.files):
                mend = f"Other inputs have them. If this one is real data, leave it out. Otherwise: {mend}"
            raise HomerError(f"{file.name} has no fragmentation histories. {mend}")
    model = order.model_for(order.files)
    if order.jets is None:
        return Plan(model, lambda *_: [HistoryWeigher(model, order.per_break)] * len(order.files))
    normaliser = Normaliser(order, order.jets, order.files, model)

    def weighers(client: Client, folder: Path) -> list[Weigher]:
        return normaliser.weighers(*weigh_inside(order.files, normaliser.sources, model, folder, client), client)

    return Plan(model, weighers, normaliser.details)


WAY = AttachMethod(1, "histories inside the files", _plan)
