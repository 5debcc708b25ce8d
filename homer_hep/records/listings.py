"""A HepMC file as text: its compression, its events one by one, their weights, and whether they are whole."""

import bz2
import gzip
import importlib
import itertools
import lzma
import re
import sys
import weakref
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

from homer_hep.errors import HomerError
from homer_hep.io.eventweights import nominal_places
from homer_hep.io.outputs import PathLike

_GZIP, _ZSTD, _XZ, _BZIP2 = "gzip", "zstd", "xz", "bzip2"
# A parallel zstd begins with a frame that is to be skipped.
_MAGIC = {b"\x1f\x8b": _GZIP, b"\x28\xb5\x2f\xfd": _ZSTD, b"\x50\x2a\x4d\x18": _ZSTD}
_MAGIC |= {b"\xfd7zX": _XZ, b"BZh": _BZIP2}
_START = re.compile(rb"^HepMC::(Asciiv3|IO_GenEvent)-START_EVENT_LISTING", re.MULTILINE)
_EVENT, _END = re.compile(rb"\nE "), b"-END_EVENT_LISTING"
# A generator's banner and its listings may come before the header.
_HEAD, _PIECE = 2**18, 2**18
# Far above a heavy-ion event. It bounds the memory that a file of rubbish takes.
_LONGEST_EVENT, _LONGEST_LINE = 2**28, 2**22

# A name may hold a line break.
NAMES_2 = re.compile(rb'\nN \d+((?:[^"\r\n]|"[^"]*+")*+)')
_NAMES = {3: re.compile(rb"\nW ([^\r\n]*)"), 2: NAMES_2}
_VALUES = re.compile(rb"\nW([^\r\n]*)")
# In the first line of a HepMC2 event, the place of the number of random states.
_RANDOM_STATES = 11


def _zstd() -> Any:
    return importlib.import_module("compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd")


def compression_of(path: PathLike) -> str | None:
    with Path(path).open("rb") as file:
        head = file.read(4)
    return next((name for magic, name in _MAGIC.items() if head.startswith(magic)), None)


def packing(file: IO[bytes], mode: str, compression: str | None) -> Any:
    """`file` through its compression. What is written depends on neither the time nor the file's name."""
    if compression == _GZIP:
        return gzip.GzipFile("", mode, compresslevel=4, fileobj=file, mtime=0)
    if compression == _XZ:
        return lzma.LZMAFile(file, mode, preset=1 if "w" in mode else None)
    if compression == _BZIP2:
        return bz2.open(file, mode)
    return _zstd().ZstdFile(file, mode) if compression == _ZSTD else file


def _pieces(stream: Any, compression: str | None, offset: int = 0) -> Iterator[bytes]:
    """Raises EOFError for a compressed stream that is cut, and ValueError for one that is damaged."""
    damage = (OSError, lzma.LZMAError, zlib.error, *([_zstd().ZstdError] if compression == _ZSTD else []))
    try:
        stream.seek(offset)
        while piece := stream.read1(_PIECE) if compression else stream.read(_PIECE):
            yield piece
    except damage as error:
        if getattr(error, "errno", None):
            raise
        raise ValueError(f"{compression}: {error}") from None


def is_hepmc(path: PathLike) -> bool:
    """Whether a local file is HepMC2 or HepMC3 text, plain or compressed, whatever its name."""
    head = b""
    try:
        if not Path(path).is_file():
            return False
        with Path(path).open("rb") as file, packing(file, "rb", compression := compression_of(path)) as stream:
            for piece in _pieces(stream, compression):
                if len(head := head + piece) >= _HEAD:
                    break
    except OSError:
        return False
    except (EOFError, ValueError):
        # Too little is left to tell by.
        if len(head) < 4096 and ".hepmc" in Path(path).name.lower():
            return True
    return _START.search(head[:_HEAD].partition(b"\0")[0]) is not None


class Event(NamedTuple):
    """An event's lines, and those that stand between it and the next. `offset` is in the unpacked text."""

    text: bytes
    after: bytes
    weights: list[float]
    number: int
    entry: int
    offset: int


def weight_fields(text: bytes) -> tuple[list[bytes], int]:
    """The fields of a HepMC2 event's first line, and the place of the number of weights among them."""
    fields = text[: text.index(b"\n")].split()
    return fields, _RANDOM_STATES + 1 + int(fields[_RANDOM_STATES])


class Listing:
    """The events of a file, with their numbers and weights checked. Their particles are left to the parser.

    `header` and `version` are known from the start, the weights' `names` from the first event on, and `closed`, which
    says that the last line is there, at the end.
    """

    def __init__(self, path: PathLike, file: Any = None) -> None:
        self.path, self.count, self._compression = path, 0, compression_of(path)
        file = file or Path(path).open("rb")  # noqa: SIM115
        weakref.finalize(self, file.close)
        self._stream, self._renamed, self.closed = packing(file, "rb", self._compression), False, False
        self._width: int | None = None
        self._spaced = False
        self._go_to(0, 0)
        self.header = b""
        for part in self._parts:
            self.header += part
            if _START.search(part) or len(self.header) > _HEAD:
                break
        if not (start := _START.search(self.header)):
            raise HomerError(f"{path} is not a HepMC2 or HepMC3 file. Check the path.")
        self.version = 3 if start[1] == b"Asciiv3" else 2
        self._run = self.header[start.start() :]
        self.names = self._names_in(self._run)
        self.closed = _END in self.header

    @property
    def nominal(self) -> int:
        return nominal_places(self.names)[0]

    def fault(self, text: bytes, entry: int, reason: str) -> HomerError:
        """For the event `text`. Only the last one of a listing that is not closed can have been cut."""
        cut = self._last_part and not self.closed and entry >= self.count - 1
        number = re.match(rb"E (-?\d{1,20}) ", text)
        where = f"in event {number[1].decode()}" if number else "in an event" if entry else "before its first event"
        return HomerError(
            f"{self.path} is {'truncated: it ends' if cut else 'damaged'} {where}, after {entry} whole events "
            f"({reason}). Copy or make it again."
        )

    def _go_to(self, entry: int, offset: int) -> None:
        self.count, self._offset, self._last_part, self._parts = entry, offset, False, self._split(offset)

    def _split(self, offset: int) -> Iterator[bytes]:
        """What precedes the first event, and then each event with what follows it."""
        rest = bytearray()
        try:
            for piece in _pieces(self._stream, self._compression, offset):
                searched = max(len(rest) - 2, 0)
                rest += piece
                while found := _EVENT.search(rest, searched):
                    part, searched = bytes(rest[: found.start() + 1]), 0
                    del rest[: len(part)]
                    self._offset += len(part)
                    yield part
                if len(rest) - rest.rfind(b"\n") > _LONGEST_LINE:
                    raise ValueError("a line is too long")
                if len(rest) > _LONGEST_EVENT:
                    raise ValueError("the event has no end")
        except (EOFError, ValueError) as error:
            self._last_part, self.closed = isinstance(error, EOFError), False
            reason = "its compressed stream is cut" if self._last_part else str(error)
            raise self.fault(bytes(rest[:80]), self.count, reason) from None
        except OSError as error:
            raise HomerError(f"Cannot read {self.path}: {error.strerror or error}. Check the file.") from None
        self._last_part, self._offset = True, self._offset + len(rest)
        yield bytes(rest)

    def _names_in(self, text: bytes) -> list[str]:
        if not (line := _NAMES[self.version].search(text)):
            return []
        names = line[1].decode(errors="replace")
        if self.version == 2:
            return re.findall(r'"([^"]*)"', names)
        return names.strip().split("\\|") if self._spaced else names.replace("\\|", " ").split()

    def _weights_in(self, text: bytes) -> list[float]:
        if self.version == 3:
            values = line[1].split() if (line := _VALUES.search(text)) else []
            if self._width is None and len(self.names) > len(values) > 0:
                # Spaces part the names, unless the number of weights shows them to be within names.
                self._spaced = True
                self.names = self._names_in(self._run)
        else:
            fields, place = weight_fields(text)
            values, names = fields[place + 1 :], self._names_in(text)
            if len(values) != int(fields[place]):
                raise ValueError("its weights are not as many as announced")
            if self._width is not None and names != self.names:
                raise ValueError("its weights have other names than those before")
            self.names = names
        if self._width is None:
            self._width = len(self.names) or len(values)
        if len(values) != self._width:
            raise ValueError(f"it has {len(values)} weights, not {self._width}")
        return [float(value) for value in values]

    def __iter__(self) -> Iterator[Event]:
        for part in self._parts:
            cut = part.find(b"\nHepMC::", part.rfind(b"\nP ") + 1) + 1 or len(part)
            if self._last_part and cut == len(part) and b"HepMC::".startswith(part.rpartition(b"\n")[2]):
                cut = part.rfind(b"\n") + 1
            text, after = part[:cut], part[cut:]
            self.closed = _END in after.rpartition(b"-START_")[2]
            try:
                if self._renamed:
                    raise ValueError("files with different weights were joined")
                if not text.endswith(b"\n"):
                    raise ValueError("its last line is cut")
                weights, number = self._weights_in(text), int(text[:80].split(maxsplit=2)[1])
                if abs(number) >= 2**63:
                    raise ValueError("its number is too large")
            except (ValueError, IndexError) as error:
                reason = "its first line is short" if isinstance(error, IndexError) else str(error)[:200]
                raise self.fault(text, self.count, reason) from None
            self._renamed = self.version == 3 and b"-START_" in after and self._names_in(after) != self.names
            self.count += 1
            yield Event(text, after, weights, number, self.count - 1, self._offset - len(part))
        if not self.count and not self.closed:
            raise self.fault(b"", 0, "it has only a header")

    def between(self, start: int, stop: int, entry: int, offset: int) -> Iterator[Event]:
        """A range of events, given the `offset` of an `entry` that is not after the first of them."""
        if self.count > start or (self.count < entry and self._stream.tell() <= offset):
            self._go_to(entry, offset)
        return itertools.islice(self, start - self.count, stop - self.count)
