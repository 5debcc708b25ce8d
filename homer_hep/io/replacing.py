"""What an output may replace: never an input, and otherwise only what an earlier run wrote, when that is asked for."""

import json
import os
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from homer_hep.errors import HomerError, listing
from homer_hep.io.outputs import partial_beside, partial_name, read_json, user_path, write_json, writing_to
from homer_hep.io.provenance import PROVENANCE_KEY

Record = dict[str, Any]
# Whether a file shows that it is an earlier output of one kind.
FileKind = Callable[[Path], bool]

_HEAD = 4096


class Taken(HomerError):
    """An output's name belongs to something that may not be replaced."""


def head_of(path: Path, size: int = _HEAD) -> bytes:
    """The first bytes, unpacked if they are gzipped."""
    with path.open("rb") as file:
        head = file.read(size)
    with suppress(zlib.error):
        return zlib.decompressobj(wbits=31).decompress(head, size)
    return head


def starting_with(text: str) -> FileKind:
    return lambda path: head_of(path).startswith(text.encode())


def root_file(kind: str, tree: str | None = None, keys: set[str] | None = None) -> FileKind:
    """Known by its provenance, which has just these `keys` if any are given. A damaged one is known by its `tree`."""

    def is_ours(path: Path) -> bool:
        from homer_hep.io.eventfiles import open_root, readable

        try:
            with open_root(str(path)) as directory, readable(str(path)):
                record = json.loads(directory[PROVENANCE_KEY]) if PROVENANCE_KEY in directory else {}
                return record.get("kind") == kind and keys in (None, set(record))
        except HomerError:
            head = head_of(path)
            # ROOT stores a name after its length, and uproot calls a file that it was handed open "dynamic.root".
            has_tree = tree is not None and b"dynamic.root" in head and bytes([len(tree)]) + tree.encode() in head
            return head.startswith(b"root") and (has_tree or len(head) < _HEAD)

    return is_ours


def _inode(path: str | os.PathLike[str]) -> tuple[int, int] | None:
    with suppress(OSError, ValueError):
        status = user_path(path).stat()
        return status.st_dev, status.st_ino
    return None


def check_not_inputs(outputs: Iterable[Path], inputs: Iterable[object]) -> None:
    """Refuse an output that is an input by any name or link. Those `inputs` that are no paths are passed over."""
    if existing := {inode: path for path in outputs if (inode := _inode(path))}:
        for one in inputs:
            if isinstance(one, str | os.PathLike) and (inode := _inode(one)) in existing:
                raise Taken(f"{existing[inode]} is one of the inputs, which are never replaced. Choose another name.")


def _foreign(path: Path) -> Taken:
    return Taken(
        f"{path} exists and is not an output of this kind, so it is never replaced. Move it, or choose another name."
    )


def check_ours(paths: Iterable[Path], kind: FileKind, inputs: Iterable[object] = ()) -> None:
    """Refuse to replace or remove any of `paths` that is an input, or is neither of this `kind` nor empty."""
    check_not_inputs(existing := [path for path in paths if os.path.lexists(path)], inputs)
    for path in existing:
        with writing_to(path):
            if not (path.is_file() and (not path.stat().st_size or kind(path))):
                raise _foreign(path)


def _check_allowed(path: Path, *, refused: bool) -> None:
    if refused:
        raise Taken(f"{path} exists. Choose another name, or pass --overwrite.")
    probe = partial_name(path.absolute())
    with writing_to(path):
        probe.parent.mkdir(parents=True, exist_ok=True)
        probe.touch()
        probe.unlink(missing_ok=True)


def check_file(path: Path, kind: FileKind, *, overwrite: bool, inputs: Iterable[object] = ()) -> None:
    """Refuse, before any long work, an output file that may not or cannot be written."""
    check_ours([path], kind, inputs)
    _check_allowed(path, refused=os.path.lexists(path) and not overwrite)


def figure_files(stems: Iterable[str]) -> list[str]:
    return [f"{stem}.{ending}" for stem in stems for ending in ("png", "pdf")]


@dataclass(frozen=True)
class FolderKind:
    """An output folder, whose file `marker` is a record of the kind `name` that lists the other `files`.

    `unlisted` finds them from the folder and a record without that list.
    """

    name: str | None
    marker: str
    unlisted: Callable[[Path, Record], Iterable[str]] = lambda folder, record: ()

    def record(self, folder: Path) -> Record | None:
        with suppress(HomerError):
            if (record := read_json(folder / self.marker)).get("kind") == self.name:
                return record
        return None

    def files(self, folder: Path) -> list[Path]:
        """What an earlier run wrote in `folder`, with the marker last."""
        if (record := self.record(folder)) is None:
            return []
        names = record["files"] if "files" in record else self.unlisted(folder, record)
        paths = (folder / name for name in (*names, self.marker) if ".." not in Path(name).parts)
        return [path for path in paths if path.is_relative_to(folder) and path.is_file()]

    def mark(self, folder: Path, record: Record) -> None:
        """Write the marker of a `new` folder, once all else is in it."""
        record.setdefault("files", sorted(path.name for path in folder.iterdir()))
        write_json(folder / self.marker, record)

    def check(self, folder: Path, *, overwrite: bool, inputs: Iterable[object] = ()) -> None:
        """Refuse, before any long work, a folder that is neither new, nor empty, nor an earlier output to replace."""
        check_not_inputs(earlier := self.files(folder), inputs)
        with writing_to(folder):
            if folder.exists() and not earlier and (not folder.is_dir() or any(folder.iterdir())):
                raise _foreign(folder)
        _check_allowed(folder, refused=bool(earlier) and not overwrite)

    @contextmanager
    def new(self, folder: Path, *, overwrite: bool) -> Iterator[Path]:
        """Yield an empty folder, whose files take the place of the earlier run's. Nothing else is touched."""
        with partial_beside(folder := folder.resolve()) as partial:
            partial.mkdir()
            yield partial
            if not folder.exists():
                partial.rename(folder)
                return
            earlier = self.files(folder) if overwrite else []
            names = sorted((path.name for path in partial.iterdir()), key=lambda name: name != self.marker)
            check_ours((folder / name for name in names), earlier.__contains__)
            # In this order, the marker lists all that is ours wherever a kill may fall.
            for path in earlier[:-1]:
                path.unlink()
            for name in names:
                (partial / name).replace(folder / name)

    def claim(self, folder: Path, record: Record, names: Iterable[str], *, overwrite: bool) -> None:
        """For a run that goes on in `folder`: keep the earlier one's files only if it had the same request.

        `names` are patterns for the files that the run may write, and for those in folders that it makes anew.
        """
        old, earlier = self.record(folder) or {}, self.files(folder)
        goes_on = old.get("request") == record["request"]
        present = (
            path for name in (self.marker, *names) if not (goes_on and "/" in name) for path in folder.glob(name)
        )
        if foreign := [path.relative_to(folder) for path in present if "request" not in old or path not in earlier]:
            raise Taken(f"{folder} holds other files ({listing(foreign, 3)}). Move them, or choose another folder.")
        if goes_on:
            # The marker also holds what the earlier run concluded.
            record = old | record
        elif earlier[:-1] and not overwrite:
            raise Taken(
                f"{folder} holds results for other inputs or options. Choose another folder, or pass --overwrite."
            )
        else:
            with writing_to(folder):
                for path in earlier[:-1]:
                    path.unlink()
                    with suppress(OSError):
                        path.parent.rmdir()
        write_json(folder / self.marker, record)
