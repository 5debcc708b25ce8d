"""Ntuples that borrow their histories from other files, by event id."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import awkward as ak
import numpy as np

from homer_hep.cluster.tasks import map_tasks
from homer_hep.errors import HomerError
from homer_hep.histories.stored import require_histories
from homer_hep.inputs.finding import common_generator
from homer_hep.io import branches
from homer_hep.io.eventfiles import EventFile, reading
from homer_hep.io.outputs import writing_to
from homer_hep.io.writing import new_tree
from homer_hep.numerics.arrays import Array, counts_of, flat, gather_indices, offsets_from
from homer_hep.samples.idindex import IdIndex, index_ids, join_keys
from homer_hep.samples.joincheck import check_join
from homer_hep.weights.lund import LUND_FIELDS

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True)
class _Spool:
    """The histories as plain rows on disk, where any of them can be looked up. `kinds` has each part's row."""

    index: IdIndex
    kinds: dict[str, np.dtype]

    def _path(self, number: int, name: str) -> Path:
        return self.index.folder / f"{number}.{name}"

    def write(self, task: tuple[int, EventFile]) -> None:
        number, file = task
        with reading(file) as reader, writing_to(self.index.folder):
            for name, kind in self.kinds.items():
                counts = []
                with self._path(number, name).open("wb") as out:
                    for chunk in file.chunks():
                        items = reader.collection(name, kind.names or (), *chunk)
                        out.write(np.rec.fromarrays([flat(items[one]) for one in items.fields], kind).tobytes())
                        counts.append(counts_of(items))
                np.save(self._path(number, f"{name}.npy"), offsets_from(np.concatenate(counts)))

    def _gathered(self, name: str, rows: Array) -> ak.Array:
        owners, kind = np.searchsorted(self.index.starts, rows, side="right") - 1, self.kinds[name]
        counts, parts = np.zeros(len(rows), np.int64), []
        for number in np.unique(owners):
            entries, offsets = np.flatnonzero(owners == number), np.load(self._path(number, f"{name}.npy"), "r")
            local = rows[entries] - self.index.starts[number]
            counts[entries] = offsets[local + 1] - offsets[local]
            if offsets[-1]:
                stored = np.memmap(self._path(number, name), kind, "r")
                parts.append((entries, stored[gather_indices(offsets[local], counts[entries])]))
        items, starts = np.empty(counts.sum(), kind), offsets_from(counts)
        for entries, values in parts:
            items[gather_indices(starts[entries], counts[entries])] = values
        return ak.unflatten(ak.zip({one: items[one].copy() for one in kind.names or ()}), counts)

    def gather(self, task: tuple[EventFile, Path]) -> None:
        file, path = task
        with reading(file) as reader, new_tree(path, branches.EVENTS_TREE) as tree:
            for chunk in file.chunks(25_000):
                rows = self.index.rows(reader, *chunk)
                tree.extend({name: self._gathered(name, rows) for name in self.kinds})


def joined(
    files: Sequence[EventFile], histories: Sequence[EventFile], ids: Mapping[str, str], folder: Path, client: Client
) -> list[EventFile]:
    """The `files`, with their histories in their own order in the scratch `folder`."""
    for file in histories:
        require_histories(file, LUND_FIELDS)
    common_generator(histories)
    index = index_ids(histories, join_keys(files, histories, ids), folder, client, allow_unmatched=False)
    for refusal in check_join(files, None, histories, index, client).values():
        raise HomerError(refusal.partition(" Or pass")[0])
    shared = frozenset.intersection(*(file.branches for file in histories))
    fields = {
        name: [(field, kind) for field, kind in own.items() if branches.member(name, field) in shared]
        for name, own in branches.HISTORY_FIELDS.items()
    }
    spool = _Spool(index, {name: np.dtype(own) for name, own in fields.items() if own})
    map_tasks(client, spool.write, {file.path: (at, file) for at, file in enumerate(histories)}, "Reading histories")
    tasks = {file.path: (file, folder / f"joined-{at}.root") for at, file in enumerate(files)}
    map_tasks(client, spool.gather, tasks, "Joining histories")
    lent = frozenset(branches.member(name, field) for name, own in fields.items() for field, _ in own)
    generators = histories[0].generators if all(file.generators for file in histories) else ()
    return [
        replace(
            file,
            branches=file.branches | lent,
            generators=generators,
            borrowed=lent,
            lenders=((str(path), 0, file.entries),),
        )
        for file, path in tasks.values()
    ]
