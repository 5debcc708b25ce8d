"""Friend trees: naming them, writing them for a parent, and finding and checking them again."""

import hashlib
import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlparse

import numpy as np
import uproot

from homer_hep.errors import HomerError
from homer_hep.io import branches
from homer_hep.io.eventcolumns import read_id
from homer_hep.io.eventfiles import EventFile, Reader, is_url, open_events, reading
from homer_hep.io.provenance import stamp
from homer_hep.io.replacing import check_not_inputs, check_ours, root_file
from homer_hep.io.writing import TreeWriter, new_tree
from homer_hep.numerics.arrays import Array


@dataclass(frozen=True)
class FriendKind:
    name: str
    suffix: str
    tree: str
    command: str


OBSERVABLE_FRIENDS = FriendKind("observables", ".observables.root", branches.OBSERVABLES_TREE, "observables")
WEIGHT_FRIENDS = FriendKind("weights", ".homer.root", branches.WEIGHTS_TREE, "attach")

# Weights and observables are noise to a compressor. It gains on the ids, which do not count beside many variations.
_COMPRESSION = uproot.LZ4(1)
_TAG = 8


def stem_of(parent: EventFile) -> str:
    path = next(iter(parent.copies), parent.path)
    return Path(urlparse(path).path if is_url(path) else path).name.removesuffix(".root")


def _tagged(parent: EventFile, folder: Path, kind: FriendKind) -> Path:
    tags = (hashlib.sha256(os.fsencode(path)).hexdigest()[:_TAG] for path in (parent.path, *parent.copies))
    paths = [folder / f"{stem_of(parent)}.{tag}{kind.suffix}" for tag in tags]
    return next((path for path in paths if path.exists()), paths[0])


def _parent_of(friend: EventFile) -> dict[str, Any]:
    return friend.provenance.get("parent", {})


@dataclass(frozen=True)
class FriendTask:
    """A friend to write. `request` holds everything besides the parent that decides its content."""

    parent: EventFile
    path: Path
    kind: FriendKind
    request: dict[str, Any]
    finished: bool = False

    @contextmanager
    def writing(self, **details: Any) -> Iterator[TreeWriter]:
        parent = self.parent
        with new_tree(self.path, self.kind.tree, None if self.request.get("variations") else _COMPRESSION) as tree:
            yield tree
            about = {"path": parent.path, "identity": parent.identity, "seed": parent.provenance.get("seed")}
            record = stamp(self.kind.name, parent=about, request=self.request, **details)
            tree.describe(record, next(iter(parent.generators), None))


@dataclass(frozen=True)
class Friends:
    """`files` maps each input to its friend. `reused` counts those that an earlier run had finished."""

    folder: Path
    files: dict[str, Path]
    events: int
    reused: int

    @staticmethod
    def of(tasks: Sequence[FriendTask]) -> "Friends":
        files, events = {task.parent.name: task.path for task in tasks}, sum(task.parent.entries for task in tasks)
        return Friends(tasks[0].path.parent, files, events, sum(task.finished for task in tasks))

    def __fspath__(self) -> str:
        return str(self.folder)


def variations_of(request: Mapping[str, Any]) -> list[str]:
    return request.get("names") or branches.variation_names(request["variations"])


def _existing(path: Path, kind: FriendKind, overwrite: bool) -> EventFile | None:
    if not os.path.lexists(path):
        return None
    try:
        if (friend := open_events(str(path), kind.tree)).provenance.get("kind") != kind.name:
            raise HomerError(f"{path} is no friend.")
    except HomerError as error:
        check_ours([path], root_file(kind.name, kind.tree))
        if overwrite:
            return None
        raise HomerError(f"{error} To replace it, pass --overwrite.") from error
    return friend


def plan_friends(
    parents: Sequence[EventFile],
    requests: Sequence[dict[str, Any]],
    folder: Path,
    kind: FriendKind,
    *,
    overwrite: bool,
) -> list[FriendTask]:
    """Name each parent's friend: `x` + suffix, with a tag of its path where another `x` needs that name."""
    stems = Counter(stem_of(parent) for parent in parents)
    tasks = []
    for parent, request in zip(parents, requests, strict=True):
        path, tagged = folder / (stem_of(parent) + kind.suffix), _tagged(parent, folder, kind)
        old = _existing(path, kind, overwrite)
        owner = _parent_of(old) if old else {}
        is_ours = owner.get("path") in (parent.path, *parent.copies)
        was_moved = parent.is_known_as(owner.get("identity")) and not Path(owner["path"]).exists()
        if not is_ours and (stems[stem_of(parent)] > 1 or tagged.exists() or (owner and not was_moved)):
            path, old = tagged, _existing(tagged, kind, overwrite)
        same_parent = old is not None and parent.is_known_as(_parent_of(old).get("identity"))
        finished = old is not None and same_parent and old.provenance["request"] == request
        if old is not None and not finished and not overwrite:
            cause = "with another model or other options" if same_parent else f"for another {parent.path}"
            raise HomerError(f"{path} exists, and was made {cause}. Choose another folder, or pass --overwrite.")
        tasks.append(FriendTask(parent, path, kind, request, finished))
    check_not_inputs((task.path for task in tasks), (parent.path for parent in parents))
    return tasks


def id_columns(reader: Reader, ids: Mapping[str, str], start: int, stop: int) -> dict[str, Array]:
    """A friend's copy of its parent's ids; `ids` maps the friend's branch to the parent's."""
    return {name: read_id(reader, source, start, stop) for name, source in ids.items()}


def usual_ids(parent: EventFile) -> dict[str, str]:
    return {name: parent.aliases.get(name, name) for name in branches.IDS if name in parent.branches}


def find_friend(parent: EventFile, folders: Sequence[Path], kind: FriendKind) -> EventFile | None:
    """The parent's friend in the first folder that has one. A stale or short friend is an error."""
    stem, paths = stem_of(parent), (parent.path, *parent.copies)
    for folder in folders:
        likely = [_tagged(parent, folder, kind), folder / (stem + kind.suffix)]
        # A parent that was moved no longer gives its tag.
        retagged = (
            folder / name
            for name in (sorted(os.listdir(folder)) if folder.is_dir() else [])  # noqa: PTH208
            if name.startswith(f"{stem}.") and name[len(stem) + 1 + _TAG :] == kind.suffix
        )
        for path in dict.fromkeys([*likely, *retagged]):
            if not path.is_file():
                continue
            friend = open_events(str(path), kind.tree)
            owner = _parent_of(friend)
            if parent.is_known_as(owner.get("identity")) and friend.entries == parent.entries:
                return friend
            if parent.is_known_as(owner.get("identity")) or owner.get("path", parent.path) in paths:
                cause = (
                    f"it has {friend.entries} entries and {parent.path} has {parent.entries}"
                    if friend.entries != parent.entries
                    else f"it was not made from {parent.path} as that file is now"
                )
                raise HomerError(f"{path} is stale: {cause}. Make it again: homer-hep {kind.command} --overwrite.")
    return None


def check_rows(parent: Reader, friend: Reader, start: int, stop: int) -> None:
    """Refuse a friend whose ids are not the parent's, row for row."""
    for name, source in friend.file.provenance["request"]["ids"].items():
        differ = np.flatnonzero(friend.column(name, start, stop) != read_id(parent, source, start, stop))
        if len(differ):
            raise HomerError(
                f"{friend.file.path} does not match {parent.file.path}: {name} differs in {len(differ)} rows, "
                f"first at entry {start + differ[0]}. Delete the friend, and make it again."
            )


def read_friend(parent: Reader, friend: EventFile, names: Sequence[str], start: int, stop: int) -> Array:
    """Columns of a friend, side by side, once its ids are seen to match the parent's."""
    with reading(friend) as reader:
        check_rows(parent, reader, start, stop)
        return np.column_stack([reader.column(name, start, stop) for name in names])
