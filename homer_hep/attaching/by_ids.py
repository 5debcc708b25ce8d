"""Attaching by ids: finding each row's history by its ids.

The histories are weighed file by file into a scratch folder. Each ntuple then looks its rows up there.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from homer_hep.attaching.by_histories import HistoryWeigher
from homer_hep.attaching.columns import break_columns, weight_columns
from homer_hep.attaching.jets.joining import weigh_joined
from homer_hep.attaching.jets.normalising import Normaliser
from homer_hep.attaching.method import AttachMethod, AttachRequest, Plan, Refusal, Weigher, digest_of
from homer_hep.cluster.tasks import map_tasks
from homer_hep.errors import HomerError
from homer_hep.inputs.choices import find_with_either
from homer_hep.inputs.finding import Inputs
from homer_hep.io import branches
from homer_hep.io.eventfiles import EventFile, Reader, reading
from homer_hep.io.outputs import writing_to
from homer_hep.numerics.arrays import Array, gather_indices, offsets_from
from homer_hep.samples.idindex import IdIndex, index_ids, join_keys
from homer_hep.samples.joincheck import check_join

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True)
class Join:
    """The `histories` are in other files.

    `ids` maps a history's id branch to the ntuple's, where the name differs or is a further key beyond
    `run` and `event`; `{"run": "none"}` makes the event number alone the key.
    With `allow_unmatched`, an event with no history gets weight 1 and a flag.
    """

    histories: Inputs
    ids: Mapping[str, str] | None = None
    allow_unmatched: bool = False


def _weigh_histories(task: tuple[EventFile, HistoryWeigher, Path]) -> None:
    file, weigher, stem = task
    with reading(file) as reader, writing_to(stem.parent):
        for start, stop in file.chunks():
            for suffix, values in zip(("weights", "breaks", "counts"), weigher.weigh(reader, start, stop), strict=True):
                # A task that runs again after its worker died starts its files again.
                with stem.with_suffix(f".{suffix}").open("ab" if start else "wb") as out:
                    out.write(values.astype(np.int64 if suffix == "counts" else values.dtype).tobytes())


@dataclass(frozen=True)
class JoinWeigher(Weigher):
    index: IdIndex
    variations: list[str]
    per_break: bool

    def _stored(self, index: int, suffix: str, kind: Any) -> Array:
        path = self.index.folder / f"{index}.{suffix}"
        return np.memmap(path, kind, "r") if path.stat().st_size else np.zeros(0, kind)

    def columns(self, reader: Reader, start: int, stop: int, tally: Counter[str]) -> dict[str, Any]:
        rows = self.index.rows(reader, start, stop)
        order = np.argsort(rows)
        groups = np.split(order, np.searchsorted(rows[order], self.index.starts))[1:-1]
        width = 1 + 2 * len(self.variations)
        weights, counts = np.ones((len(rows), width), np.float32), np.zeros(len(rows), np.int64)
        pieces = []
        for index, entries in enumerate(groups):
            if not len(entries):
                continue
            local = rows[entries] - self.index.starts[index]
            weights[entries] = self._stored(index, "weights", np.float32).reshape(-1, width)[local]
            if self.per_break:
                offsets = offsets_from(self._stored(index, "counts", np.int64))
                counts[entries] = np.diff(offsets)[local]
                wanted = gather_indices(offsets[local], counts[entries])
                pieces.append((entries, self._stored(index, "breaks", np.float32)[wanted]))
        columns = weight_columns(branches.HOMER_WEIGHT, self.variations, weights)
        if self.index.allow_unmatched:
            columns[branches.UNMATCHED] = rows < 0
        if self.per_break:
            offsets = offsets_from(counts)
            log_weights = np.empty(offsets[-1], np.float32)
            for entries, values in pieces:
                log_weights[gather_indices(offsets[entries], counts[entries])] = values
            columns |= break_columns(log_weights, counts)
        return columns


def join_weigher(files: Sequence[EventFile], weigher: HistoryWeigher, index: IdIndex, client: Client) -> JoinWeigher:
    """Weigh the histories in `files` into the index's scratch folder."""
    tasks = {file.path: (file, weigher, index.folder / str(number)) for number, file in enumerate(files)}
    map_tasks(client, _weigh_histories, tasks, "Weighing histories")
    return JoinWeigher(index, weigher.model.variation_names, weigher.per_break)


def _plan(order: AttachRequest, route: Join) -> Plan:
    histories = order.recovered or find_with_either(route.histories, None, order.tree)
    model, ids = order.model_for(histories), join_keys(order.files, histories, route.ids or {})
    details = {"ids": ids, "histories": digest_of(histories), "allowUnmatched": route.allow_unmatched}

    normaliser = None if order.jets is None else Normaliser(order, order.jets, histories, model)

    def weighers(client: Client, folder: Path) -> list[Weigher]:
        index = index_ids(histories, ids, folder, client, allow_unmatched=route.allow_unmatched)
        refusals = check_join(order.files, normaliser.sources if normaliser else None, histories, index, client)
        if normaliser is None:
            joined = join_weigher(histories, HistoryWeigher(model, order.per_break), index, client)
            return [Refusal(refusals[file.path]) if file.path in refusals else joined for file in order.files]
        # The jets of all files are normalised together.
        for refusal in refusals.values():
            raise HomerError(refusal)
        loads, sums, kept = weigh_joined(order.files, normaliser.sources, histories, index, model, client)
        return normaliser.weighers(loads, sums, client, kept=kept, flag_unmatched=route.allow_unmatched)

    return Plan(model, weighers, details | (normaliser.details if normaliser else {}))


WAY = AttachMethod(2, "histories joined by event id", _plan)
