"""Weighing the jets of ntuples by histories in other files.

The jets are far smaller than the histories, so they travel: each chunk of an ntuple is sorted by history,
each file of histories weighs the slices that are its own, and the chunk collects them again.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from homer_hep.attaching.jets.weighing import Weighed, part_of, save_arrays, weigh_jets
from homer_hep.cluster.tasks import map_tasks
from homer_hep.io.eventfiles import EventFile, reading
from homer_hep.io.outputs import writing_to
from homer_hep.models.base import Model
from homer_hep.numerics.arrays import Array, offsets_from
from homer_hep.observables.cones import Axes
from homer_hep.observables.jets import JetSource
from homer_hep.samples.idindex import IdIndex
from homer_hep.weights.jetnorm import NodeTotals

if TYPE_CHECKING:
    from distributed import Client


class Piece(NamedTuple):
    """The `events` and `jets` of a sorted chunk that belong to one file of histories.

    `place` is where their weights start among those of that file.
    """

    stem: Path
    start: int
    owner: int
    events: slice
    jets: slice
    place: int = 0

    @property
    def size(self) -> int:
        return self.jets.stop - self.jets.start

    def load(self, name: str) -> Array:
        values = np.load(part_of(self.stem, self.start, f"{name}.npy"), mmap_mode="r")
        return np.array(values[self.events if name in ("rows", "counts") else self.jets])


def _sort_jets(task: tuple[EventFile, JetSource, IdIndex, Path]) -> list[Piece]:
    file, source, index, stem = task
    pieces = []
    with reading(file) as reader:
        for start, stop in file.chunks():
            rows = index.rows(reader, start, stop)
            order = np.argsort(rows, kind="stable")
            jets, rows = source.read(reader, start, stop).of_events(order), rows[order]
            save_arrays(stem, start, jets._asdict() | {"rows": rows, "order": order})
            bounds = np.searchsorted(rows, index.starts)
            offsets = offsets_from(jets.counts)[bounds].tolist()
            for owner in np.flatnonzero(np.diff(bounds)).tolist():
                events = slice(*bounds[owner : owner + 2].tolist())
                pieces.append(Piece(stem, start, owner, events, slice(*offsets[owner : owner + 2])))
    return pieces


def _weights_path(folder: Path, owner: int) -> Path:
    return folder / f"histories{owner}.jets"


def _weigh_pieces(task: tuple[EventFile, int, list[Piece], Model, float]) -> tuple[NodeTotals, int]:
    """Also counts the histories that some ntuple has."""
    file, first, pieces, model, radius = task
    rows, *axes = (np.concatenate([piece.load(name) for piece in pieces]) for name in ("rows", *Axes._fields))
    rows, jets, sums = rows - first, Axes(*axes), NodeTotals.none(model.variations)
    order = np.argsort(rows, kind="stable")
    rows, path = rows[order], _weights_path(pieces[0].stem.parent, pieces[0].owner)
    with reading(file) as reader, writing_to(path.parent):
        # Chunk after chunk, with each jet's row in a second file: a write to a mapped file cannot report a full disk.
        with path.open("wb") as out:
            places = []
            for chunk in file.chunks():
                wanted = slice(*np.searchsorted(rows, chunk))
                some = jets.of_events(order[wanted])
                if len(some.pt):
                    weights = weigh_jets(model, reader, chunk, some, radius, rows[wanted] - chunk[0])
                    out.write(weights.tobytes())
                    places.append(jets.places(order[wanted]))
                    sums += NodeTotals.of(some.pt, weights)
        np.save(path.with_suffix(".npy"), np.argsort(np.concatenate([np.zeros(0, int), *places])))
    return sums, len(np.unique(rows))


@dataclass(frozen=True)
class Collected:
    """The weights of one ntuple, from the files of histories that weighed them."""

    stem: Path
    pieces: list[Piece]
    width: int

    def __call__(self, start: int) -> Weighed:
        order, rows, *axes = (
            np.load(part_of(self.stem, start, f"{name}.npy")) for name in ("order", "rows", *Axes._fields)
        )
        jets, back = Axes(*axes), np.argsort(order)
        weights = np.ones((len(jets.pt), self.width), np.float32)
        for piece in (piece for piece in self.pieces if piece.start == start and piece.size):
            path = _weights_path(self.stem.parent, piece.owner)
            places = np.load(path.with_suffix(".npy"), mmap_mode="r")[piece.place : piece.place + piece.size]
            weights[piece.jets] = np.memmap(path, np.float32, "r").reshape(-1, self.width)[places]
        return Weighed(jets.of_events(back), weights[jets.places(back)], rows[back] >= 0)


def weigh_joined(
    files: Sequence[EventFile],
    sources: Sequence[JetSource],
    histories: Sequence[EventFile],
    index: IdIndex,
    model: Model,
    client: Client,
) -> tuple[list[Collected], NodeTotals, float]:
    """The last result is the share that the ntuples keep of the files of histories that they come from."""
    stems = [index.folder / f"jets{number}" for number in range(len(files))]
    tasks = {file.path: (file, source, index, stem) for file, source, stem in zip(files, sources, stems, strict=True)}
    owned: dict[int, list[Piece]] = {}
    found = map_tasks(client, _sort_jets, tasks, "Reading jets")
    for pieces in found:
        for at, piece in enumerate(pieces):
            others = owned.setdefault(piece.owner, [])
            pieces[at] = piece._replace(place=others[-1].place + others[-1].size if others else 0)
            others.append(pieces[at])
    work = {
        histories[owner].path: (histories[owner], int(index.starts[owner]), pieces, model, sources[0].radius)
        for owner, pieces in owned.items()
    }
    results = map_tasks(client, _weigh_pieces, work, "Weighing jets")
    kept = sum(count for _, count in results) / sum(histories[owner].entries for owner in owned) if owned else 1.0
    collected = [Collected(stem, pieces, 1 + 2 * model.variations) for stem, pieces in zip(stems, found, strict=True)]
    return collected, sum((sums for sums, _ in results), NodeTotals.none(model.variations)), kept
