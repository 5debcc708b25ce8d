"""Recovering a range of a file's events into one shard of a sample."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from homer_hep.errors import HomerError
from homer_hep.histories.columns import histories_of, sample_columns
from homer_hep.histories.strings.finding import find_strings
from homer_hep.histories.strings.recovering import KINDS
from homer_hep.histories.survey import Source
from homer_hep.histories.tunes import Tune
from homer_hep.io import branches
from homer_hep.io.baskets import BlockWriter
from homer_hep.io.eventcolumns import read_gen_weights, read_id
from homer_hep.io.eventfiles import Reader, open_events, reading
from homer_hep.io.provenance import FORMAT, stamp
from homer_hep.io.writing import new_tree
from homer_hep.numerics.arrays import Array
from homer_hep.records.layouts import read_records

_EXTRA_WEIGHTS = (branches.EXTRA_PREFIX, branches.SHOWER_PREFIX, branches.LHE_PREFIX)


@dataclass(frozen=True)
class Shard:
    """The events from `start` to `stop`, which are read `block` at a time."""

    source: Source
    tune: Tune
    start: int
    stop: int
    block: int
    path: Path
    decayed: bool = False

    @property
    def fingerprint(self) -> str:
        about = [self.source.file.identity, self.source.layout.request, self.start, self.stop, self.decayed, FORMAT]
        return hashlib.sha256(json.dumps([*about, self.tune.generator.to_json()]).encode()).hexdigest()[:16]

    def finished(self) -> dict[str, Any] | None:
        """What it says of its recovery, if an earlier run has written it."""
        provenance = open_events(str(self.path)).provenance if self.path.exists() else {}
        return provenance["recovered"] if provenance.get("fingerprint") == self.fingerprint else None


def _event_columns(reader: Reader, source: Source, start: int, stop: int) -> dict[str, Array]:
    """With no ids of its own, a file's events are numbered from 0, in run 0."""
    columns = {branches.RUN: np.zeros(stop - start), branches.EVENT: np.arange(start, stop)}
    columns |= {name: read_id(reader, branch, start, stop) for name, branch in source.layout.ids.items()}
    run = columns[branches.RUN]
    if len(run) and run.itemsize > 4 and not -(2**31) <= run.min() <= run.max() < 2**32:
        raise HomerError(f"{source.name} has run numbers beyond 32 bits. Name another with --particle-branch run=.")
    columns = {name: ids.astype(np.uint32 if name == branches.RUN else np.uint64) for name, ids in columns.items()}
    columns[branches.GEN_WEIGHT] = read_gen_weights(reader, start, stop)
    extra = sorted(name for name in source.file.branches if name.startswith(_EXTRA_WEIGHTS))
    return columns | {name: reader.column(name, start, stop) for name in extra}


def write_shard(shard: Shard) -> dict[str, Any]:
    """Returns what the shard records of its recovery: for each kind of string, its hadrons and those solved."""
    source, counts = shard.source, np.zeros((2, len(KINDS)), int)
    with reading(source.file) as reader, new_tree(shard.path, branches.EVENTS_TREE) as tree:
        writer = BlockWriter(tree)
        for start in range(shard.start, max(shard.stop, shard.start + 1), shard.block):
            stop = min(start + shard.block, shard.stop)
            records = read_records(reader, source.layout, start, stop)
            if not np.isfinite(records.momenta).all():
                entry = np.searchsorted(records.offsets, np.argmin(np.isfinite(records.momenta).all(axis=1)), "right")
                raise HomerError(f"{source.name}: entry {start + entry - 1} has a NaN momentum. Make the file again.")
            strings = find_strings(records)
            histories = histories_of(shard.tune, records, strings)
            columns = sample_columns(records, strings, histories, decayed=shard.decayed)
            writer.add(_event_columns(reader, source, start, stop) | columns)
            found = histories.strings
            for row, hadrons in enumerate((found["hadrons"], found["hadrons"] * np.isfinite(found["logLikelihood"]))):
                counts[row] += np.bincount(found["kind"], hadrons, len(KINDS)).astype(int)
        writer.flush()
        about = {"source": source.name, "format": source.layout.format, "firstEntry": shard.start}
        about |= {"generatedWith": shard.tune.name, "ids": list(source.layout.ids)}
        about |= {
            key: dict(zip(KINDS, row.tolist(), strict=True))
            for key, row in zip(("hadrons", "solved"), counts, strict=True)
        }
        tree.describe(stamp("sample", seed=None, fingerprint=shard.fingerprint, recovered=about), shard.tune.generator)
    return about
