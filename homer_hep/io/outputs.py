"""Writing safely: atomic renames, one run a folder, and nothing overwritten unasked."""

import json
import os
import shutil
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from homer_hep.errors import HomerError

PathLike = str | os.PathLike[str]

_PARTIAL, _IN_USE = ".homer-partial", ".lock"


def user_path(path: PathLike) -> Path:
    """With a leading ~ expanded, which no shell does in Python, in quotes or after "="."""
    return Path(os.path.expanduser(path))  # noqa: PTH111


@contextmanager
def writing_to(path: Path) -> Iterator[None]:
    """Turn a failure of the file system into an error that names `path`."""
    try:
        yield
    except OSError as error:
        raise HomerError(
            f"Cannot write {path}: {error.strerror or error}. Free some space or choose another place, "
            "then run again; finished files are kept."
        ) from error


def _remove(path: Path) -> None:
    with suppress(OSError):
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink()


def partial_name(path: Path) -> Path:
    """A hidden name beside `path`, which the next run into that folder clears away unless it is in use."""
    return path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}{_PARTIAL}")


def _lock_of(partial: Path) -> Path:
    return partial.with_name(partial.name + _IN_USE)


@contextmanager
def _in_use(partial: Path) -> Iterator[Path]:
    """Mark a temporary name as that of a living run, and remove it afterwards."""
    import filelock

    lock = filelock.FileLock(_lock_of(partial), timeout=0)
    try:
        # Some file systems have no locks, and can still be written to.
        with suppress(OSError, NotImplementedError):
            lock.acquire()
        yield partial
    finally:
        _remove(partial)
        lock.release()
        _remove(_lock_of(partial))


def _clear_leftovers(folder: Path) -> None:
    import filelock

    for partial in {path.with_name(path.name.removesuffix(_IN_USE)) for path in folder.glob(f".*{_PARTIAL}*")}:
        with suppress(OSError):
            with filelock.FileLock(_lock_of(partial), timeout=0):
                _remove(partial)
            _remove(_lock_of(partial))


def _replace_folder(new: Path, path: Path) -> None:
    """What else lies in the old folder stays: all but an earlier output's files of the new one's types."""
    names = {one.name for one in new.iterdir()}
    is_earlier = any((path / name).exists() for name in names if name.endswith(".json"))
    types = {Path(name).suffix for name in names} if is_earlier else set()
    with _in_use(partial_name(path)) as old:
        path.rename(old)
        try:
            new.replace(path)
        except BaseException:
            old.rename(path)
            raise
        for one in list(old.iterdir()):
            if one.name not in names and (one.is_dir() or one.suffix not in types):
                one.rename(path / one.name)


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a temporary name for a file or folder, which becomes `path` once the block succeeds."""
    with writing_to(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        with _in_use(partial_name(path)) as partial:
            yield partial
            if partial.is_dir() and path.is_dir():
                _replace_folder(partial, path)
            else:
                partial.replace(path)


@contextmanager
def scratch(folder: Path) -> Iterator[Path]:
    """A temporary folder inside `folder`, which the workers of a cluster can therefore see."""
    path = partial_name(folder / "scratch")
    with writing_to(folder):
        path.mkdir()
    try:
        yield path
    finally:
        _remove(path)


@contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """Create `folder`, keep other runs out of it, and clear what a killed run or worker left half written."""
    import filelock

    lock = filelock.FileLock(folder / ".homer-lock", timeout=0)
    with writing_to(folder):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise HomerError(
                f"Another homer-hep run is writing to {folder}. Wait for it, or choose another folder."
            ) from None
    try:
        _clear_leftovers(folder)
        yield
        _clear_leftovers(folder)
    finally:
        lock.release()


def check_free(path: Path, *, overwrite: bool, marker: str | None = None) -> None:
    """Refuse, before any long work, an output that may not or cannot be written.

    A folder is replaced only if it holds the file `marker`, which shows that it is one of ours.
    """
    if path.exists() and not (marker and path.is_dir() and not any(path.iterdir())):
        ours = (path / marker).is_file() if marker else path.is_file()
        if not ours:
            raise HomerError(f"{path} exists and is not an output of this kind. Choose another name.")
        if not overwrite:
            raise HomerError(f"{path} exists. Choose another name, or pass --overwrite.")
    probe = partial_name(path.absolute())
    with writing_to(path):
        probe.parent.mkdir(parents=True, exist_ok=True)
        probe.touch()
        probe.unlink(missing_ok=True)


def write_json(path: Path, content: Any) -> None:
    with atomic(path) as partial:
        partial.write_text(json.dumps(content, indent=1, allow_nan=False) + "\n", encoding="utf-8")


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError) as error:
        raise HomerError(f"Cannot read {path}: {error}. Restore the file or make it again.") from error
    if not isinstance(content, dict):
        raise HomerError(f"{path} does not hold a JSON object. Restore the file or make it again.")
    return content


def claim_folder(folder: Path, marker: str, record: dict[str, Any], results: Sequence[str], *, overwrite: bool) -> None:
    """Keep the `results` (glob patterns) of an earlier run only if its `marker` file has the same request."""
    earlier = [path for pattern in results for path in folder.glob(pattern)]
    if earlier and not (folder / marker).exists():
        raise HomerError(f"{folder} holds other files, such as {earlier[0].name}. Choose another folder.")
    if earlier and read_json(folder / marker).get("request") != record["request"]:
        if not overwrite:
            raise HomerError(
                f"{folder} holds results for other inputs or options. Choose another folder, or pass --overwrite."
            )
        for path in earlier:
            _remove(path)
    elif earlier:
        # The marker also holds what the earlier run concluded.
        record = read_json(folder / marker) | record
    write_json(folder / marker, record)
