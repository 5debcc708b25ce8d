"""Finding each row's history by its ids, in one sorted list of all of them. Only the ids are ever in memory at once."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from homer_hep.cluster.tasks import Workers, map_tasks
from homer_hep.errors import HomerError, listing
from homer_hep.io import branches
from homer_hep.io.eventcolumns import read_id
from homer_hep.io.eventfiles import EventFile, Reader, reading
from homer_hep.io.outputs import writing_to
from homer_hep.numerics.arrays import Array, offsets_from
from homer_hep.records.layouts import USUAL_IDS

_EXAMPLES = 3
# In place of the ntuple's run branch: the event number alone is the key.
_NO_RUN = "none"
_RUN_LIKE = re.compile(r"(.*[._])?i?run_?(number|num|no|nr|id)?", re.IGNORECASE)


def _keys(reader: Reader, names: Sequence[str], origin: int | None, start: int, stop: int) -> Array:
    """Each row's ids as one string of bytes, which sorts and compares exactly.

    A signed id has the bytes of the unsigned one that it was cast from.
    """
    ids = [read_id(reader, name, start, stop).astype(np.uint64) for name in names]
    ids += [] if origin is None else [np.full(len(ids[0]), origin, np.uint64)]
    return np.column_stack(ids).astype(">u8").view(f"S{8 * len(ids)}")[:, 0]


def _origins(files: Sequence[EventFile], histories: Sequence[EventFile]) -> dict[str, int]:
    """Where histories were recovered from the ntuples themselves, the file is a further key: each job counts from 0."""
    sources = [one.provenance.get("recovered", {}) for one in histories]
    known = {file.identity: at for at, file in enumerate(files)} | {file.name: at for at, file in enumerate(files)}
    found = {
        one.path: known.get(source.get("identity") or source.get("source") or one.identity, len(files) + at)
        for at, (one, source) in enumerate(zip(histories, sources, strict=True))
    }
    own = {file.path: at for at, file in enumerate(files)}
    return found | own if set(own.values()) <= set(found.values()) else {}


def _examples(keys: Array, names: Sequence[str]) -> str:
    rows = keys[:_EXAMPLES].copy().view(">u8").reshape(-1, keys.itemsize // 8)[:, : len(names)]
    return listing(
        "(" + ", ".join(f"{name} {value}" for name, value in zip(names, row, strict=True)) + ")" for row in rows
    )


def _write_keys(task: tuple[EventFile, Sequence[str], int | None, Path]) -> None:
    file, names, origin, stem = task
    with reading(file) as reader, writing_to(stem.parent), stem.with_suffix(".keys").open("wb") as out:
        for start, stop in file.chunks():
            out.write(_keys(reader, names, origin, start, stop).tobytes())


def _usual_name(key: str, files: Sequence[EventFile]) -> str:
    """Delphes and EDM4hep have their own."""
    return next((name for name in USUAL_IDS[key] if all(name in file.branches for file in files)), key)


def join_keys(files: Sequence[EventFile], histories: Sequence[EventFile], given: Mapping[str, str]) -> dict[str, str]:
    """The histories' id branches, mapped to the ntuples'. `run` is left out where one side has nothing like it."""
    ids = {name: _usual_name(name, files) for name in branches.IDS} | dict(given)
    has_run = any(_RUN_LIKE.fullmatch(name) for file in files for name in file.branches - set(given.values()))
    # A recovered sample has a run branch even if its record had none.
    has_run &= all(branches.RUN in file.provenance.get("recovered", {}).get("ids", file.branches) for file in histories)
    is_waived = given.get(branches.RUN, "").lower() == _NO_RUN
    if is_waived or (branches.RUN not in given and not has_run):
        del ids[branches.RUN]
    for file in histories:
        file.require(list(ids), "Write a key as --id HISTORY_BRANCH=NTUPLE_BRANCH.")
    for file in files:
        file.require(
            list(ids.values()),
            "Name its id branches, as in --id run=runNumber --id event=eventNumber. If its run numbers are not those "
            f"of the histories, and the event number alone is unique, pass --id run={_NO_RUN}.",
        )
    return ids


@dataclass(frozen=True)
class IdIndex:
    """`ids` maps the histories' id branches to the ntuple's; `starts` numbers the histories of each file."""

    folder: Path
    starts: Array
    ids: Mapping[str, str]
    allow_unmatched: bool
    origins: Mapping[str, int]

    def keys_and_rows(self, reader: Reader, start: int, stop: int) -> tuple[Array, Array]:
        """Each entry's key, and the number of its history or −1."""
        keys = _keys(reader, list(self.ids.values()), self.origins.get(reader.file.path), start, stop)
        known, numbers = (np.load(self.folder / f"{name}.npy", mmap_mode="r") for name in ("sorted", "numbers"))
        # Searching in order walks through the list once, in place of jumping about in it.
        order = np.argsort(keys, kind="stable")
        places = np.empty(len(keys), np.int64)
        places[order] = np.minimum(np.searchsorted(known, keys[order]), len(known) - 1)
        return keys, np.where(known[places] == keys, numbers[places], -1)

    def examples(self, keys: Array) -> str:
        return _examples(keys, list(self.ids.values()))

    def rows(self, reader: Reader, start: int, stop: int) -> Array:
        return self.keys_and_rows(reader, start, stop)[1]


def _index(folder: Path, files: Sequence[EventFile], starts: Array, names: Sequence[str], width: int) -> None:
    keys = np.empty(starts[-1], f"S{8 * width}")
    for index in range(len(files)):
        keys[starts[index] : starts[index + 1]] = np.fromfile(folder / f"{index}.keys", keys.dtype)
    numbers = np.argsort(keys, kind="stable")
    keys = keys[numbers]
    repeats = np.flatnonzero(keys[1:] == keys[:-1])
    if len(repeats):
        owners = np.searchsorted(starts, numbers[repeats[0] : repeats[0] + 2], side="right") - 1
        shared = np.unique(keys[repeats])
        mend = (
            "Give every job its own run number, or add a further key with --id."
            if branches.RUN in names
            else "The event number alone does not tell them apart: join by the run too, "
            "or give --histories only the ntuple's run."
        )
        raise HomerError(
            f"{len(shared)} ids belong to more than one history, such as {_examples(shared, names)}; the first "
            f"is in {files[owners[0]].path} and {files[owners[1]].path}. {mend}"
        )
    with writing_to(folder):
        np.save(folder / "sorted.npy", keys)
        np.save(folder / "numbers.npy", numbers)


def index_ids(
    ntuples: Sequence[EventFile],
    files: Sequence[EventFile],
    ids: Mapping[str, str],
    folder: Path,
    client: Workers,
    *,
    allow_unmatched: bool,
) -> IdIndex:
    """Index the histories in `files` for the `ntuples`, using the scratch `folder`."""
    starts = offsets_from(np.array([file.entries for file in files]))
    if not starts[-1]:
        raise HomerError(f"The histories ({files[0].path}) hold no event. Check --histories.")
    with writing_to(folder):
        folder.mkdir(parents=True, exist_ok=True)
    origins = _origins(ntuples, files)
    tasks = {one.path: (one, list(ids), origins.get(one.path), folder / str(at)) for at, one in enumerate(files)}
    map_tasks(client, _write_keys, tasks, "Reading ids")
    _index(folder, files, starts, list(ids), len(ids) + bool(origins))
    return IdIndex(folder, starts, ids, allow_unmatched, origins)
