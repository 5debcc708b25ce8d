"""The join of ntuples to histories in other files, by event id.

Rows are far smaller than histories, so the rows travel: they are sorted by history, each range of histories answers
its own, and each ntuple collects its answers again.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from homer_hep.cluster.tasks import Workers, map_tasks
from homer_hep.errors import HomerError
from homer_hep.histories.stored import require_histories
from homer_hep.inputs.finding import common_generator
from homer_hep.io import branches
from homer_hep.io.eventfiles import EventFile, Reader
from homer_hep.io.outputs import writing_to
from homer_hep.io.writing import new_tree
from homer_hep.numerics.arrays import Array, counts_of, flat, lists_of
from homer_hep.samples.idindex import IdIndex, index_ids, join_keys
from homer_hep.samples.joincheck import check_join
from homer_hep.samples.parts import Job, Lists, Part, Step, Store, raise_faults, run_jobs, run_ranges
from homer_hep.weights.lund import LUND_FIELDS

ROWS = "rows"


def _ask(index: IdIndex, step: Step, reader: Reader, start: int, stop: int) -> Part:
    return step(reader, start, stop) | {ROWS: Lists.single(index.rows(reader, start, stop))}


def _load(folder: Path, name: str) -> Array:
    return np.load(folder / f"{name}.npy", mmap_mode="r")


def _answer(answer: Step, asked: Store, folder: Path, first: int, reader: Reader, start: int, stop: int) -> Part:
    """`first` is the number of the file's first history."""
    wanted = slice(*np.searchsorted(histories := _load(folder, "wanted"), [first + start, first + stop]))
    rows = np.array(_load(folder, "order")[wanted])
    return answer(reader, start, stop, histories[wanted] - first - start, lambda name: asked.take(name, rows))


@dataclass(frozen=True)
class Joined:
    """One ntuple's own part of the work, and the answers. `first` numbers its first row among those of all ntuples."""

    own: Store
    answers: Store
    folder: Path
    first: int

    def answer(self, name: str, entries: Array) -> Lists:
        """A row with no history has no answer."""
        return self.answers.take(name, _load(self.folder, "places")[self.first + entries])


def join(
    index: IdIndex, ntuples: Sequence[Job], histories: Sequence[Job], client: Workers
) -> tuple[dict[str, Joined], dict[str, Store], float]:
    """Run the ntuples' steps, and then those of the `histories`, on the ranges that some row wants.

    A step of the latter also gets the place in its block of each row's history, and a function that gives what the
    ntuples' steps made of those rows.
    Returns the results by ntuple; the answers by file of histories; and the share of those files that is wanted.
    """
    folder, asking = index.folder, [replace(job, step=functools.partial(_ask, index, job.step)) for job in ntuples]
    stores, faults = run_jobs(asking, folder, client, "Reading the ntuples")
    raise_faults(faults, len(ntuples))
    asked = Store.joined(list(stores.values()))
    rows = np.concatenate(list(asked.each(ROWS)))
    order = np.argsort(rows, kind="stable")[np.count_nonzero(rows < 0) :]
    wanted, places = rows[order], np.full(len(rows), -1)
    places[order] = np.arange(len(order))
    with writing_to(folder):
        for name, values in (("wanted", wanted), ("order", order), ("places", places)):
            np.save(folder / f"{name}.npy", values)

    ranges: list[tuple[Job, int, int]] = []
    by_file, entries = {}, 0
    for job, first in zip(histories, index.starts.tolist(), strict=False):
        job = replace(job, step=functools.partial(_answer, job.step, asked, folder, first))
        counts = np.diff(np.searchsorted(wanted, first + np.array(job.ranges)))[:, 0]
        if own := [one for one, count in zip(job.ranges, counts, strict=True) if count]:
            names = np.array([job.name_of(*one) for one in own])
            by_file[job.file.path] = Store(folder, names, np.append(0, np.cumsum(counts[counts > 0])))
            ranges += [(job, *one) for one in own]
            entries += job.file.entries
    raise_faults(run_ranges(ranges, folder, client, "Reading the histories"), len(histories))
    found = Store.joined([*by_file.values()] or [Store(folder, np.zeros(0, str), np.zeros(1, int))])
    firsts = np.cumsum([0, *(store.starts[-1] for store in stores.values())]).tolist()
    joined = {
        path: Joined(own, found, folder, first) for (path, own), first in zip(stores.items(), firsts, strict=False)
    }
    return joined, by_file, len(np.unique(wanted)) / entries if entries else 1.0


def _nothing(reader: Reader, start: int, stop: int) -> Part:
    return {}


def _copy_histories(
    kinds: dict[str, np.dtype], reader: Reader, start: int, stop: int, events: Array, _: object
) -> Part:
    found = {name: reader.collection(name, kind.names or (), start, stop) for name, kind in kinds.items()}
    rows = {
        name: np.rec.fromarrays([flat(one[field]) for field in one.fields], kinds[name]) for name, one in found.items()
    }
    return {name: Lists(counts_of(found[name]), rows[name]).take(events) for name in kinds}


def _write_histories(task: tuple[EventFile, Joined, dict[str, np.dtype], Path]) -> None:
    file, joined, kinds, path = task
    with new_tree(path, branches.EVENTS_TREE) as tree:
        for chunk in file.chunks(25_000):
            found = {name: joined.answer(name, np.arange(*chunk)) for name in kinds}
            tree.extend(
                {
                    name: lists_of({field: rows[field].copy() for field in kinds[name].names or ()}, counts)
                    for name, (counts, rows) in found.items()
                }
            )


def with_histories(
    files: Sequence[EventFile], histories: Sequence[EventFile], ids: Mapping[str, str], folder: Path, client: Workers
) -> list[EventFile]:
    """The `files`, with their histories in their own order in the scratch `folder`."""
    for file in histories:
        require_histories(file, LUND_FIELDS)
    common_generator(histories)
    index = index_ids(files, histories, join_keys(files, histories, ids), folder, client, allow_unmatched=False)
    for refusal in check_join(files, {}, histories, index, client).values():
        raise HomerError(refusal.partition(" Or pass")[0])
    shared = frozenset.intersection(*(file.branches for file in histories))
    fields = {
        name: [(field, kind) for field, kind in own.items() if branches.member(name, field) in shared]
        for name, own in branches.HISTORY_FIELDS.items()
    }
    kinds = {name: np.dtype(own) for name, own in fields.items() if own}
    asking = [Job(file, _nothing, "rows") for file in files]
    answering = [Job(file, functools.partial(_copy_histories, kinds), "histories") for file in histories]
    joined = join(index, asking, answering, client)[0]
    tasks = {file.path: (file, joined[file.path], kinds, folder / f"joined-{at}.root") for at, file in enumerate(files)}
    map_tasks(client, _write_histories, tasks, "Joining histories")
    lent = frozenset(branches.member(name, field) for name, own in fields.items() for field, _ in own)
    generators = histories[0].generators if all(file.generators for file in histories) else ()
    return [
        replace(file, branches=file.branches | lent, generators=generators, borrowed=lent, lender=str(path))
        for file, *_, path in tasks.values()
    ]
