"""Work on ranges of entries: each is a task, whose result waits on disk for the others and outlives a kill."""

from __future__ import annotations

import hashlib
import itertools
import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from homer_hep.cluster.tasks import Workers, run_tasks
from homer_hep.errors import HomerError
from homer_hep.io.eventfiles import EventFile, reading
from homer_hep.io.outputs import atomic
from homer_hep.numerics.arrays import Array, gather_indices, offsets_from

# A large file has at least so many ranges. One of them has at most so many blocks, and entries.
_RANGES, _MOST_BLOCKS, _MOST_ENTRIES = 32, 16, 200_000


class Lists(NamedTuple):
    """Each event's number of rows, and those rows."""

    counts: Array
    values: Array

    @classmethod
    def single(cls, values: Array) -> Lists:
        return cls(np.ones(len(values), int), values)

    @classmethod
    def whole(cls, values: Array) -> Lists:
        """For what belongs to a range and to none of its events."""
        return cls(np.array([len(values)]), values)

    def take(self, events: Array) -> Lists:
        counts = self.counts[events]
        return Lists(counts, self.values[gather_indices(offsets_from(self.counts)[events], counts)])


Part = dict[str, Lists]
# What is done with a block of an open file: the entries that are in memory at once. It gets a reader, and their range.
Step = Callable[..., Part]


@dataclass(frozen=True)
class Store:
    """Parts in a `folder`. The one of each of the `names` has the events from its place in `starts` on."""

    folder: Path
    names: Array
    starts: Array

    @classmethod
    def joined(cls, stores: Sequence[Store]) -> Store:
        """With the events numbered through."""
        sizes = np.concatenate([np.diff(store.starts) for store in stores])
        return cls(stores[0].folder, np.concatenate([store.names for store in stores]), offsets_from(sizes))

    def _load(self, part: int, name: str) -> Array:
        return np.load(self.folder / self.names[part] / f"{name}.npy", mmap_mode="r")

    def each(self, name: str) -> Iterator[Array]:
        """The rows of each part."""
        return (np.array(self._load(part, name)) for part in range(len(self.names)))

    def take(self, name: str, events: Array) -> Lists:
        """Of these events, in any order. One that is numbered −1 has no rows."""
        owners, counts, pieces = np.searchsorted(self.starts, events, "right") - 1, np.zeros(len(events), int), []
        order = np.argsort(owners, kind="stable")
        for places in np.split(order, np.flatnonzero(np.diff(owners[order])) + 1):
            if len(places) and (part := owners[places[0]]) >= 0:
                own = Lists(self._load(part, f"{name}.counts"), self._load(part, name))
                counts[places], values = own.take(events[places] - self.starts[part])
                pieces.append((places, values))
        like = pieces[0][1] if pieces else self._load(0, name) if len(self.names) else np.zeros(0)
        found, offsets = np.empty((counts.sum(), *like.shape[1:]), like.dtype), offsets_from(counts)
        for places, values in pieces:
            found[gather_indices(offsets[places], counts[places])] = values
        return Lists(counts, found)


def digest(*about: Any) -> str:
    return hashlib.sha256(json.dumps(about, sort_keys=True).encode()).hexdigest()[:16]


@dataclass(frozen=True)
class Job:
    """The `step` on a file, `block` entries at a time. `key` holds all besides the file that decides the results."""

    file: EventFile
    step: Step
    key: Any
    block: int | None = None

    @property
    def _block(self) -> int:
        return self.block or max(1, self.file.chunks()[0][1])

    @property
    def ranges(self) -> list[tuple[int, int]]:
        """They depend on the file alone, so that a run with other workers can use those that are done."""
        block, entries = self._block, self.file.entries
        size = block * int(np.clip(min(entries // _RANGES, _MOST_ENTRIES) // block, 1, _MOST_BLOCKS))
        return list(itertools.pairwise(_even(0, entries, size)))

    def name_of(self, start: int, stop: int) -> str:
        return digest(self.file.identity, self.key, start, stop)

    def run(self, start: int, stop: int) -> Part:
        with reading(self.file) as reader:
            parts = [self.step(reader, *block) for block in itertools.pairwise(_even(start, stop, self._block))]
        return {
            name: Lists(*(np.concatenate(arrays) for arrays in zip(*(part[name] for part in parts), strict=True)))
            for name in parts[0]
        }


def _even(start: int, stop: int, most: int) -> list[int]:
    """The edges of even ranges. An empty one stays."""
    count = max(1, -((start - stop) // most))
    return [start + (stop - start) * at // count for at in range(count + 1)]


def _run(task: tuple[Job, int, int, Path]) -> str | None:
    """Returns the file's fault, if it has one."""
    job, start, stop, path = task
    try:
        part = job.run(start, stop)
    except HomerError as error:
        return str(error)
    with atomic(path) as partial:
        partial.mkdir()
        for name, (counts, values) in part.items():
            np.save(partial / f"{name}.counts.npy", counts, allow_pickle=False)
            np.save(partial / f"{name}.npy", values, allow_pickle=False)
    return None


def run_ranges(
    ranges: Iterable[tuple[Job, int, int]], folder: Path, client: Workers, description: str
) -> dict[str, str]:
    """Run those whose parts are not in `folder` yet. Returns the first fault of each file that has one."""
    paths = {folder / job.name_of(start, stop): (job, start, stop) for job, start, stop in ranges}
    tasks = {
        f"{one[0].file.name}, from entry {one[1]}": (*one, path) for path, one in paths.items() if not path.exists()
    }
    faults = dict(run_tasks(client, _run, tasks, description))
    return {tasks[name][0].file.path: fault for name in reversed(tasks) if (fault := faults[name])}


def run_jobs(
    jobs: Sequence[Job], folder: Path, client: Workers, description: str
) -> tuple[dict[str, Store], dict[str, str]]:
    """By its path, the results of each sound file, and the fault of each other one."""
    run = run_ranges(((job, *one) for job in jobs for one in job.ranges), folder, client, description)
    stores, faults = {}, {}
    for job in jobs:
        names = np.array([job.name_of(*one) for one in job.ranges])
        if all((folder / name).exists() for name in names):
            stores[job.file.path] = Store(folder, names, np.array([0, *(stop for _, stop in job.ranges)]))
        else:
            # Copies of one file share their parts.
            faults[job.file.path] = run.get(job.file.path) or next(iter(run.values()))
    return stores, faults


def raise_faults(faults: Mapping[str, str], files: int, *, kept: bool = False) -> None:
    """`kept` says that the sound ones among the `files` have their results."""
    if faults:
        first = [f"{len(faults)} of {files} files failed."] * (files > 1)
        last = [f"The results of the other {files - len(faults)} file(s) are kept."] * (kept and files > len(faults))
        raise HomerError("\n".join([*first, *sorted(faults.values())[:5], *last]))
