"""Weighing jets by histories, before the normalisation; and doing so for files that hold both."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from homer_hep.attaching.columns import collection, storable
from homer_hep.io import branches
from homer_hep.io.cluster import map_tasks
from homer_hep.io.eventfiles import EventFile, Reader, reading
from homer_hep.io.histories import read_breaks
from homer_hep.io.jets import JetSource
from homer_hep.io.outputs import writing_to
from homer_hep.models.base import Model
from homer_hep.physics.arrays import Array, counts_of, flat
from homer_hep.physics.cones import Axes
from homer_hep.physics.jetbreaks import CHAIN_FIELDS, density_log_ratios, entry_log_weights, jet_breaks, typical_breaks
from homer_hep.physics.jetnorm import Sums
from homer_hep.physics.lund import Lund

if TYPE_CHECKING:
    import awkward as ak
    from distributed import Client

# By fingerprint, because a worker gets a new copy of the model with each task.
_DENSITIES: dict[str, Array] = {}


class Weighed(NamedTuple):
    """A chunk's jets, a row of weights for each, and whether each event has a history."""

    jets: Axes
    weights: Array
    matched: Array


def require_directions(files: Sequence[EventFile]) -> None:
    for file in files:
        mend = (
            "Generate the sample again: it is from an earlier homer-hep, which did not store where each break's "
            "hadron went. --jets needs that."
            if file.provenance.get("format") == 1
            else "--jets needs them. Keep them when you skim; if the sample never had them, generate it again."
        )
        file.require([branches.member(branches.BREAK, field) for field in CHAIN_FIELDS], mend)


def breaks_of_jets(
    reader: Reader, fields: Sequence[str], chunk: tuple[int, int], jets: Axes, radius: float, events: Array | None
) -> tuple[ak.Array, Array]:
    """The breaks that made each jet, and its entries."""
    breaks = read_breaks(reader, fields, *chunk, unchecked=CHAIN_FIELDS)
    found = jet_breaks(counts_of(breaks), tuple(flat(breaks[name]) for name in CHAIN_FIELDS), jets, radius, events)
    return collection({field: flat(breaks[field])[found.members] for field in fields}, found.counts), found.entries


def density_change(model: Model) -> Array:
    """ln of the factor by which each weight changes the density of hadrons along a long string."""
    if model.fingerprint not in _DENSITIES:
        breaks, probabilities = typical_breaks(Lund.from_settings(model.baseline.settings))
        _DENSITIES[model.fingerprint] = density_log_ratios(probabilities, model.log_weights(breaks))
    return _DENSITIES[model.fingerprint]


def jet_log_weights(model: Model, breaks: ak.Array, entries: Array) -> Array:
    return model.log_weights(breaks) + (entry_log_weights(density_change(model)).T @ entries.T).T


def weigh_jets(
    model: Model, reader: Reader, chunk: tuple[int, int], jets: Axes, radius: float, events: Array | None = None
) -> Array:
    """A row for each jet. `events` gives the place in the chunk of each event of `jets`, if they are not all."""
    log_weights = jet_log_weights(model, *breaks_of_jets(reader, model.break_fields, chunk, jets, radius, events))
    rows = chunk[0] + np.repeat(np.arange(len(jets.counts)) if events is None else events, jets.counts)
    return storable(log_weights, reader.file, rows)


def part_of(stem: Path, start: int, kind: str) -> Path:
    """The scratch file of a chunk."""
    return stem.with_name(f"{stem.name}-{start}.{kind}")


@dataclass(frozen=True)
class Spooled:
    """The weights of one file, waiting for the normalisation, which needs those of all files."""

    stem: Path

    def __call__(self, start: int) -> Weighed:
        jets = Axes(*(np.load(part_of(self.stem, start, f"{name}.npy")) for name in Axes._fields))
        return Weighed(jets, np.load(part_of(self.stem, start, "weights.npy")), np.ones(len(jets.counts), bool))


def save_arrays(stem: Path, start: int, arrays: dict[str, Array]) -> None:
    with writing_to(stem.parent):
        for name, values in arrays.items():
            np.save(part_of(stem, start, f"{name}.npy"), values)


def spool(task: tuple[EventFile, JetSource, Model, Path]) -> Sums:
    file, source, model, stem = task
    sums = Sums.none(model.variations)
    with reading(file) as reader:
        for chunk in file.chunks():
            jets = source.read(reader, *chunk)
            weights = weigh_jets(model, reader, chunk, jets, source.radius)
            save_arrays(stem, chunk[0], jets._asdict() | {"weights": weights})
            sums += Sums.of(jets.pt, weights)
    return sums


def weigh_inside(
    files: Sequence[EventFile], sources: Sequence[JetSource], model: Model, folder: Path, client: Client
) -> tuple[list[Spooled], Sums]:
    stems = [folder / f"jets{index}" for index in range(len(files))]
    tasks = {file.path: (file, source, model, stem) for file, source, stem in zip(files, sources, stems, strict=True)}
    sums = map_tasks(client, spool, tasks, "Weighing jets")
    return [Spooled(stem) for stem in stems], sum(sums, Sums.none(model.variations))
