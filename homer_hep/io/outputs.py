"""Writing safely: atomic renames, and one run a folder."""

import json
import os
import shutil
import uuid
from collections.abc import Iterator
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


@contextmanager
def partial_beside(path: Path) -> Iterator[Path]:
    """A temporary name beside `path`, for a file or a folder."""
    with writing_to(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        with _in_use(partial_name(path)) as partial:
            yield partial


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a temporary name for a file or a new folder, which becomes `path` once the block succeeds."""
    with partial_beside(path) as partial:
        yield partial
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
