"""A HepMC file as text: its compression, its events one by one, their weights, and whether they are whole."""

import gzip
import importlib
import re
import sys
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

from homer_hep.errors import HomerError
from homer_hep.io.outputs import PathLike

_GZIP, _ZSTD = "gzip", "zstd"
# A parallel zstd begins with a frame that is to be skipped.
_MAGIC = {b"\x1f\x8b": _GZIP, b"\x28\xb5\x2f\xfd": _ZSTD, b"\x50\x2a\x4d\x18": _ZSTD}
_START = re.compile(rb"^HepMC::(Asciiv3|IO_GenEvent)-START_EVENT_LISTING", re.MULTILINE)
_END = b"-END_EVENT_LISTING"
_HEAD, _PIECE = 4096, 2**16
# Far above a heavy-ion event. It bounds the memory that a file of rubbish takes.
_LONGEST_EVENT = 2**29

_NAMES = {3: re.compile(rb"\nW ([^\r\n]*)"), 2: re.compile(rb"\nN \d+([^\r\n]*)")}
_VALUES = re.compile(rb"\nW([^\r\n]*)")
_NOT_A_NUMBER = re.compile(rb"\nP [-+.\deE ]*+[^\r\n]")
_VERTEX_2 = re.compile(rb"\nV(?: +\S+){6} +(\d+) +(\d+)")
_VERTEX_3, _ORIGIN_3 = re.compile(rb"\nV (-\d+)"), re.compile(rb"\nP \d+ (-\d+)")
# In the first line of a HepMC2 event, the places of the number of vertices and of the number of random states.
_VERTICES, _RANDOM_STATES = 8, 11
_NOMINAL = ("", "0", "default", "weight", "nominal")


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
    return _zstd().ZstdFile(file, mode) if compression == _ZSTD else file


def _pieces(path: PathLike) -> Iterator[bytes]:
    """Raises EOFError for a compressed stream that is cut, and ValueError for one that is damaged."""
    compression = compression_of(path)
    damage = (gzip.BadGzipFile, zlib.error, *([_zstd().ZstdError] if compression == _ZSTD else []))
    with Path(path).open("rb") as file, packing(file, "rb", compression) as stream:
        try:
            while piece := stream.read1(_PIECE):
                yield piece
        except damage as error:
            raise ValueError(f"{compression}: {error}") from None


def is_hepmc(path: PathLike) -> bool:
    """Whether a local file is HepMC2 or HepMC3 text, plain or compressed, whatever its name."""
    head = b""
    try:
        if not Path(path).is_file():
            return False
        for piece in _pieces(path):
            if len(head := head + piece) >= _HEAD:
                break
    except OSError:
        return False
    except (EOFError, ValueError):
        # Too little is left to tell by.
        if len(head) < _HEAD and ".hepmc" in Path(path).name.lower():
            return True
    return not head.startswith(b"root") and _START.search(head[:_HEAD]) is not None


class Event(NamedTuple):
    """An event's lines, and those that stand between it and the next."""

    text: bytes
    after: bytes
    weights: list[float]


def weight_fields(text: bytes) -> tuple[list[bytes], int]:
    """The fields of a HepMC2 event's first line, and the place of the number of weights among them."""
    fields = text[: text.index(b"\n")].split()
    return fields, _RANDOM_STATES + 1 + int(fields[_RANDOM_STATES])


class Listing:
    """The whole events of a file, read once. Anything else in it is a HomerError.

    `header` and `version` are known from the start, the weights' `names` from the first event on, and `closed`, which
    says that the last line is there, at the end.
    """

    def __init__(self, path: PathLike) -> None:
        self.path, self.count, self.closed = path, 0, False
        self._last: str | None = None
        self._last_part, self._width = False, 0
        self._parts = self._split()
        self.header = next(self._parts)
        if not (start := _START.search(self.header)):
            raise HomerError(f"{path} is not a HepMC2 or HepMC3 file. Check the path.")
        self.version = 3 if start[1] == b"Asciiv3" else 2
        self.names = self._names_in(self.header)
        self.closed = _END in self.header

    @property
    def nominal(self) -> int:
        """The place of the nominal weight, chosen as Rivet does."""
        return next((place for place, name in enumerate(self.names) if name.lower() in _NOMINAL), 0)

    def _fault(self, state: str, text: bytes, reason: str) -> HomerError:
        number = re.match(rb"E (-?\d+) ", text)
        if number:
            where = f"in event {number[1].decode()}"
        else:
            where = "before its first event" if self._last is None else f"after event {self._last}"
        return HomerError(
            f"{self.path} is {state} {where}, after {self.count} whole events ({reason}). Copy or make it again."
        )

    def _split(self) -> Iterator[bytes]:
        """What precedes the first event, and then each event with what follows it."""
        rest = bytearray()
        try:
            for piece in _pieces(self.path):
                searched = max(len(rest) - 2, 0)
                rest += piece
                while (cut := rest.find(b"\nE ", searched)) >= 0:
                    yield bytes(rest[: cut + 1])
                    del rest[: cut + 1]
                    searched = 0
                if len(rest) > _LONGEST_EVENT:
                    raise ValueError("the event has no end")
        except EOFError:
            raise self._fault("truncated: it ends", bytes(rest[:80]), "its compressed stream is cut") from None
        except ValueError as error:
            raise self._fault("damaged", bytes(rest[:80]), str(error)) from None
        except OSError as error:
            raise HomerError(f"Cannot read {self.path}: {error.strerror or error}. Check the file.") from None
        self._last_part = True
        yield bytes(rest)

    def _names_in(self, text: bytes) -> list[str]:
        if not (line := _NAMES[self.version].search(text)):
            return []
        names = line[1].decode(errors="replace")
        return re.findall(r'"([^"]*)"', names) if self.version == 2 else names.replace("\\|", " ").split()

    def _check_lines(self, text: bytes) -> None:
        """HepMC's own readers would print their complaints, or take what is left for an event."""
        if not text.endswith(b"\n"):
            raise ValueError("its last line is cut")
        fields = text[: text.index(b"\n")].split()
        if self.version == 3:
            expected, has_vertices = int(fields[3]), set(_ORIGIN_3.findall(text)) <= set(_VERTEX_3.findall(text))
        else:
            vertices = _VERTEX_2.findall(text)
            expected = sum(int(orphans) + int(outgoing) for orphans, outgoing in vertices)
            has_vertices = len(vertices) == int(fields[_VERTICES])
        if (found := text.count(b"\nP ")) != expected:
            raise ValueError(f"it has {found} particles where {expected} are announced")
        if not has_vertices:
            raise ValueError("vertices are missing")
        if _NOT_A_NUMBER.search(text):
            raise ValueError("a particle's line holds something other than numbers")

    def _weights_in(self, text: bytes) -> list[float]:
        if self.version == 3:
            values = line[1].split() if (line := _VALUES.search(text)) else []
        else:
            fields, place = weight_fields(text)
            values, names = fields[place + 1 :], self._names_in(text)
            if len(values) != int(fields[place]):
                raise ValueError("its weights are not as many as announced")
            if self.count and names != self.names:
                raise ValueError("its weights have other names than those before")
            self.names = names
        if not self.count:
            self._width = len(self.names) or len(values)
        if len(values) != self._width:
            raise ValueError(f"it has {len(values)} weights, not {self._width}")
        return [float(value) for value in values]

    def __iter__(self) -> Iterator[Event]:
        renamed = False
        for part in self._parts:
            cut = part.find(b"\nHepMC::") + 1 or len(part)
            if self._last_part and cut == len(part) and b"HepMC::".startswith(part.rpartition(b"\n")[2]):
                cut = part.rfind(b"\n") + 1
            text, after = part[:cut], part[cut:]
            self.closed = _END in after.rpartition(b"-START_")[2]
            try:
                if renamed:
                    raise ValueError("files with different weights were joined")
                self._check_lines(text)
                weights = self._weights_in(text)
            except (ValueError, IndexError) as error:
                state = "truncated: it ends" if self._last_part and not self.closed else "damaged"
                reason = "its first line is short" if isinstance(error, IndexError) else str(error)
                raise self._fault(state, text, reason) from None
            renamed = self.version == 3 and b"-START_" in after and self._names_in(after) != self.names
            self.count, self._last = self.count + 1, text.split(maxsplit=2)[1].decode(errors="replace")
            yield Event(text, after, weights)
        if not self.count and not self.closed:
            raise self._fault("truncated: it ends", b"", "it has only a header")
