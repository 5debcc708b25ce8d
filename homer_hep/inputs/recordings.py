"""A recording of the plugin as a file of events."""

import functools
import hashlib
import json
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from homer_hep.errors import HomerError
from homer_hep.io import branches, rows
from homer_hep.io.eventfiles import EventFile, open_events
from homer_hep.io.provenance import Generator, check_format, stamp, without_plugin
from homer_hep.io.rowblocks import PRESENT, UP_TO_FORMAT_2, Kept, Layout, columns_of, read_rows
from homer_hep.io.streams import Marks, StreamReader, copy_paths, state_of
from homer_hep.numerics.arrays import Array, offsets_from


def is_recording(path: str | Path) -> bool:
    with suppress(OSError):
        if Path(path).is_file():
            with Path(path).open("rb") as file:
                return file.read(len(rows.MARK)) == rows.MARK
    return False


@contextmanager
def _opened(path: str) -> Iterator[IO[bytes]]:
    try:
        with Path(path).open("rb") as file:
            yield file
    except EOFError:
        raise HomerError(
            f"The recording {path} is unfinished: its job still runs or was killed, or the copy was cut short. "
            "Wait for the job, or run it again."
        ) from None
    except (ValueError, KeyError, TypeError, OSError) as error:
        raise HomerError(f"The recording {path} is damaged ({error}). Copy or make it again.") from None


def _blocks(file: IO[bytes], size: int, layout: Layout) -> Iterator[tuple[int, ...]]:
    """The counts of each block, with the file at its rows."""
    while any(counts := layout.counts.unpack(file.read(layout.counts.size).ljust(layout.counts.size, b"\xff"))):
        if (end := file.tell() + sum(layout.sizes(counts))) > size:
            raise EOFError
        yield counts
        file.seek(end)
    if file.read(1):
        raise ValueError("more follows its end, as when recordings are joined into one file")


def _layout(version: int) -> Layout:
    return PRESENT if version > 2 else UP_TO_FORMAT_2


class _Reader(StreamReader):
    def __init__(self, version: int, kept: Kept, marks: Marks, file: EventFile) -> None:
        super().__init__(marks, file)
        self._layout, self._kept = _layout(version), kept
        self._last: dict[tuple[int, int], dict[str, Array]] = {}

    def _rows(self, start: int, stop: int) -> Iterator[list[bytes]]:
        """The rows of each kind that the range has in each block."""
        layout, (entry, offset) = self._layout, self.marks.before(start)
        with _opened(self.file.path) as file:
            file.seek(offset)
            for counts in _blocks(file, self.file.size, layout):
                if entry + counts[0] > start:
                    parts, ends = read_rows(file, counts, layout), [max(start - entry, 0), min(stop - entry, counts[0])]
                    columns = columns_of(parts, Kept(True, True, True), layout)
                    spans = [ends, *(offsets_from(columns[branches.counter(one)])[ends] for one in layout.collections)]
                    firsts, lasts = (layout.sizes(side) for side in zip(*spans, strict=True))
                    yield [part[first:last] for part, first, last in zip(parts, firsts, lasts, strict=True)]
                if (entry := entry + counts[0]) >= stop:
                    return

    def _columns(self, stored: str, start: int, stop: int) -> dict[str, Array]:
        if (start, stop) not in self._last:
            blocks = list(self._rows(start, stop)) if start < stop else []
            parts = [b"".join(block[kind] for block in blocks) for kind in range(len(self._layout.types))]
            self._last = {(start, stop): columns_of(parts, self._kept, self._layout)}
        return self._last[start, stop]


def _copy_identity(copy: str, recording: list[object]) -> str:
    """A copy had a random UUID, so only the copy itself tells whether its friends are this recording's."""
    with suppress(HomerError, OSError):
        if (file := open_events(copy)).provenance.get("recording") == recording:
            return file.identity
    return ""


def open_recording(path: str) -> EventFile:
    marks, entries = Marks(state_of(path)), 0
    size, stem = marks.state[0], Path(path).name.removesuffix(".root").removesuffix(".homer")
    with _opened(path) as file:
        _, version, length = rows.HEAD.unpack(file.read(rows.HEAD.size).ljust(rows.HEAD.size, b"\0"))
        check_format({"format": version}, path)
        header, layout = json.loads(file.read(min(length, size)).decode(errors="replace")), _layout(version)
        settings, known = header["settings"], [header["id"], size]
        kept = Kept(*(settings[f"Homer:{name}"] for name in Kept._fields))
        pythia = f"{settings['Pythia:versionNumber']:.3f}"
        generator = Generator(pythia, round(header["sqrtS"], 6), header["card"], without_plugin(settings))
        for counts in _blocks(file, size, layout):
            marks.add(entries, file.tell() - layout.counts.size)
            entries += counts[0]
    return EventFile(
        path=path,
        tree=branches.EVENTS_TREE,
        entries=entries,
        size=size,
        uuid=str(uuid.UUID(bytes=hashlib.sha256(repr(known).encode()).digest()[:16])),
        branches=frozenset(columns_of([b""] * len(layout.types), kept, layout)),
        provenance=stamp("sample", seed=None, recording=known),
        generators=(Generator.from_json(generator.to_json()),),
        weight=branches.GEN_WEIGHT,
        stream=functools.partial(_Reader, version, kept, marks),
        copies={copy: _copy_identity(copy, known) for copy in copy_paths(path, stem)},
    )
