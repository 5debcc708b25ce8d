"""Files of events that are read from front to back: where their entries start, and their branches as flat columns."""

import bisect
import hashlib
import os
import tempfile
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import awkward as ak

from homer_hep.errors import HomerError
from homer_hep.io import branches
from homer_hep.io.eventfiles import EventFile, Reader
from homer_hep.numerics.arrays import Array

_MOST_MARKS = 512


def state_of(path: str) -> tuple[int, int]:
    try:
        found = Path(path).stat()
    except OSError as error:
        raise HomerError(f"Cannot read {path}: {error.strerror}. Check the file.") from None
    return found.st_size, found.st_mtime_ns


@dataclass
class Marks:
    """A few entries, evenly spread, and the bytes at which they start in the file of this `state`."""

    state: tuple[int, int]
    places: list[tuple[int, int]] = field(default_factory=list)
    spacing: int = 2**16

    def add(self, entry: int, offset: int) -> None:
        if not self.places or offset - self.places[-1][1] >= self.spacing:
            self.places.append((entry, offset))
        if len(self.places) > _MOST_MARKS:
            self.places, self.spacing = self.places[::2], 2 * offset // _MOST_MARKS

    def before(self, entry: int) -> tuple[int, int]:
        return self.places[bisect.bisect_right(self.places, entry, key=lambda place: place[0]) - 1]


class StreamReader(Reader):
    def __init__(self, marks: Marks, file: EventFile) -> None:
        super().__init__(file)
        self.marks = marks
        if state_of(file.path) != marks.state:
            raise HomerError(f"{file.path} changed while it was in use. Wait for its job, and run again.")

    @abstractmethod
    def _columns(self, stored: str, start: int, stop: int) -> Mapping[str, Array]:
        """Flat columns, with `stored` and its counter among them."""

    def _read(self, stored: str, start: int, stop: int) -> ak.Array:
        columns = self._columns(stored, min(start, self.file.entries), min(stop, self.file.entries))
        counts = columns.get(branches.counter(stored.partition("_")[0]))
        return ak.Array(columns[stored]) if counts is None else ak.unflatten(columns[stored], counts)


def copy_paths(path: str, stem: str) -> list[str]:
    """Where releases up to format 3 kept a ROOT copy of the file. Their friends name that copy as their parent."""
    key, name = hashlib.sha256(os.fsencode(path)).hexdigest()[:16], f"{stem}.root"
    beside = Path(path).parent / ".homer-converted" / Path(path).name / name
    return [str(beside), str(Path(tempfile.gettempdir(), f"homer-hep-{os.getuid()}", key, name))]
