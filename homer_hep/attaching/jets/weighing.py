"""Weighing jets by histories, before the normalisation; and doing so for files that hold both."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from homer_hep.attaching.columns import collection, storable
from homer_hep.cluster.tasks import map_tasks
from homer_hep.histories.stored import read_breaks
from homer_hep.io import branches
from homer_hep.io.eventfiles import EventFile, Reader, reading
from homer_hep.io.outputs import writing_to
from homer_hep.models.base import Model
from homer_hep.numerics.arrays import Array, counts_of, flat
from homer_hep.observables.cones import Axes
from homer_hep.observables.jets import JetSource
from homer_hep.samples.parts import read_besides
from homer_hep.weights.jetbreaks import (
    CHAIN_FIELDS,
    JetBreaks,
    density_log_ratios,
    entry_log_weights,
    flavour_draws,
    jet_breaks,
    typical_breaks,
)
from homer_hep.weights.jetnorm import NodeTotals
from homer_hep.weights.leading import with_leading
from homer_hep.weights.lund import Lund
from homer_hep.weights.reach import FLAVOUR, KICK, Z

if TYPE_CHECKING:
    import awkward as ak
    from distributed import Client

# By fingerprint, because a worker gets a new copy of the model with each task.
_DENSITIES: dict[str, Array] = {}
_PLACE = ("eta", "phi")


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


def _regrouped(items: ak.Array, members: Array, counts: Array) -> ak.Array:
    return collection({field: flat(items[field])[members] for field in items.fields if field not in _PLACE}, counts)


def breaks_of_jets(
    reader: Reader, fields: Sequence[str], chunk: tuple[int, int], jets: Axes, radius: float, events: Array | None
) -> tuple[ak.Array, ak.Array, JetBreaks]:
    """The breaks that made each jet; all the chunk's breaks; and which of them those are."""
    breaks = read_breaks(reader, fields, *chunk, unchecked=[name for name in CHAIN_FIELDS if name not in fields])
    found = jet_breaks(counts_of(breaks), tuple(flat(breaks[name]) for name in CHAIN_FIELDS), jets, radius, events)
    return _regrouped(with_leading(breaks[list(fields)]), found.members, found.counts), breaks, found


def density_change(model: Model) -> Array:
    """ln of the factor by which each weight's f(z) changes the density of hadrons along a long string."""
    if model.fingerprint not in _DENSITIES:
        breaks, probabilities = typical_breaks(Lund.from_settings(model.start.settings))
        _DENSITIES[model.fingerprint] = density_log_ratios(probabilities, model.ratio.only(Z).log_weights(breaks))
    return _DENSITIES[model.fingerprint]


def jet_log_weights(model: Model, breaks: ak.Array, entries: Array) -> Array:
    """Of z and the kicks."""
    return model.ratio.only(Z, KICK).log_weights(breaks) + (entry_log_weights(density_change(model)).T @ entries.T).T


def weigh_jets(
    model: Model, reader: Reader, chunk: tuple[int, int], jets: Axes, radius: float, events: Array | None = None
) -> Array:
    """A row for each jet. `events` gives the place in the chunk of each event of `jets`, if they are not all."""
    own, breaks, found = breaks_of_jets(reader, model.break_fields, chunk, jets, radius, events)
    log_weights = jet_log_weights(model, own, found.entries)
    if model.ratio.changes_flavours:
        final_two, products = read_besides(
            reader, model, chunk, {branches.FINAL_TWO: (*_PLACE, "chain"), branches.PRODUCT: _PLACE}
        )
        parts: list[Any] = [breaks, final_two, products]
        draws = zip(parts, flavour_draws(parts, jets, radius, events, found), strict=True)
        log_weights += model.ratio.only(FLAVOUR).log_weights(*(_regrouped(items, *own) for items, own in draws))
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


def spool(task: tuple[EventFile, JetSource, Model, Path]) -> NodeTotals:
    file, source, model, stem = task
    sums = NodeTotals.none(model.variations)
    with reading(file) as reader:
        for chunk in file.chunks():
            jets = source.read(reader, *chunk)
            weights = weigh_jets(model, reader, chunk, jets, source.radius)
            save_arrays(stem, chunk[0], jets._asdict() | {"weights": weights})
            sums += NodeTotals.of(jets.pt, weights)
    return sums


def weigh_inside(
    files: Sequence[EventFile], sources: Sequence[JetSource], model: Model, folder: Path, client: Client
) -> tuple[list[Spooled], NodeTotals]:
    stems = [folder / f"jets{index}" for index in range(len(files))]
    tasks = {file.path: (file, source, model, stem) for file, source, stem in zip(files, sources, stems, strict=True)}
    sums = map_tasks(client, spool, tasks, "Weighing jets")
    return [Spooled(stem) for stem in stems], sum(sums, NodeTotals.none(model.variations))
