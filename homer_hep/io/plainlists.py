"""A TTree's plain numbers and lists of them, straight from their baskets.

uproot builds objects for every branch and class of a file before it reads one, which for Delphes takes as long as
reading hundreds of events. This steps over the branches for their names, and looks only into those that are wanted.
"""

import hashlib
import struct
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import deflate
import numpy as np
import uproot

from homer_hep.numerics.arrays import Array

_COUNTED, _NEW_CLASS, _REFERENCED = 0x40000000, 0xFFFFFFFF, 0x10
_LEAVES = {b"TLeafO": "b1", b"TLeafB": "i1", b"TLeafS": "i2", b"TLeafI": "i4", b"TLeafL": "i8"}
_LEAVES |= {b"TLeafF": "f4", b"TLeafD": "f8"}
# By ROOT's code for the type of a member of a split TClonesArray or std::vector of objects.
_MEMBERS = {1: "i1", 2: "i2", 3: "i4", 5: "f4", 8: "f8", 11: "u1", 12: "u2", 13: "u4", 16: "i8", 17: "u8", 18: "b1"}
_SPLIT = (31, 41)
# ROOT compresses in blocks of at most so many bytes, each after a header.
_BLOCK, _BLOCK_HEAD = 0xFFFFFF, 9

Places = dict[str, tuple[bytes, int, int] | None]
_KNOWN: dict[tuple[bytes, int], Places] = {}
_MOST_KNOWN = 64


class PlainTree:
    """`places` has every branch's name, or is None for a class or a version that is left to uproot."""

    def __init__(self, directory: Any, name: str) -> None:
        key, self._file = directory.key(name), directory.file
        self.places: Places | None = None
        if key.fClassName == "TTree":
            self._data, self._shift = bytes(key.get_uncompressed_chunk_cursor()[0].raw_data), key.fKeylen + 2
            if (version := self._get(">h", 4)[0]) in (19, 20):
                at = self._after(6, 4)
                self.entries, ranges = self._get(">q56xI", at)
                self.places = self._places(self._after(at + 118 + 16 * ranges, version - 19))

    def _places(self, branches: int) -> Places | None:
        """A job opens each file several times."""
        key = hashlib.sha1(self._data, usedforsecurity=False).digest(), self._shift
        if (places := _KNOWN.get(key)) is None:
            try:
                self._walk(branches, places := {})
            except NotImplementedError:
                return None
            if len(_KNOWN) >= _MOST_KNOWN:
                _KNOWN.clear()
            _KNOWN[key] = places
        return places

    def _get(self, form: str, at: int) -> tuple[int, ...]:
        return struct.unpack_from(form, self._data, at)

    def _after(self, at: int, objects: int = 1) -> int:
        for _ in range(objects):
            at += 4 + (self._get(">I", at)[0] & ~_COUNTED)
        return at

    def _name(self, at: int) -> tuple[str, int]:
        """Of a TNamed or a TObjArray, and the place that follows it."""
        at += 18 if self._data[at + 15] & _REFERENCED else 16
        size, at = (self._data[at], at + 1) if self._data[at] < 255 else (self._get(">I", at + 1)[0], at + 5)
        return self._data[at : at + size].decode(errors="surrogateescape"), at + size

    def _pointer(self, at: int) -> tuple[bytes, int, int]:
        """The class and the place of an object, and the place that follows the pointer."""
        size, tag = self._get(">II", at)
        if not size & _COUNTED:
            return (*self._pointer(size - self._shift)[:2], at + 4) if size else (b"", 0, at + 4)
        named = at + 8 if tag == _NEW_CLASS else (tag & 0x7FFFFFFF) - self._shift + 4
        end = self._data.index(0, named)
        return self._data[named:end], end + 1 if tag == _NEW_CLASS else at + 8, at + 4 + (size & ~_COUNTED)

    def _items(self, at: int) -> Iterator[tuple[bytes, int]]:
        at = self._name(at)[1] + 8
        for _ in range(self._get(">i", at - 8)[0]):
            kind, start, at = self._pointer(at)
            if kind:
                yield kind, start

    def _walk(self, array: int, places: Places) -> None:
        for kind, start in self._items(array):
            base = start + 6 * (kind == b"TBranchElement")
            if kind not in (b"TBranch", b"TBranchElement") or (version := self._get(">h", base + 4)[0]) not in (12, 13):
                raise NotImplementedError
            name, inner = self._name(base + 6)[0], self._after(self._after(base + 6, 2) + 24, version - 12) + 44
            places[name] = None if name in places else (kind, base, inner)
            self._walk(inner, places)

    def _type(self, kind: bytes, base: int, inner: int) -> tuple[str | None, bool]:
        """A branch's type if it is plain, and whether it holds lists."""
        leaves = list(self._items(self._after(inner)))
        if len(leaves) != 1 or any(self._items(inner)):
            return None, False
        leaf = self._after(leaves[0][1] + 12)
        length, unsigned, counter = self._get(">i9x?I", leaf)
        if length != 1 or self._data[leaves[0][1] + 12 : leaf].count(b"[") > bool(counter):
            return None, False
        if kind == b"TBranch":
            code = _LEAVES.get(leaves[0][0])
            return code and code.replace("i", "u" if unsigned else "i"), bool(counter)
        at = self._after(base)
        for _ in range(3):
            at += 1 + self._data[at] if self._data[at] < 255 else 5 + self._get(">I", at + 1)[0]
        split, member = self._get(">10xii", at)
        return _MEMBERS.get(member) if split in _SPLIT else None, True

    def _basket(self, place: int, size: int) -> tuple[Array, Array]:
        """Its values as bytes, and where each entry starts among them and the last one ends, if that is stored."""
        chunk = self._file.source.chunk(place, place + size)
        whole, head = struct.unpack_from(">6xi4xh", chunk.raw_data)
        data, border = chunk.raw_data[head:], struct.unpack_from(">i", chunk.raw_data, head - 5)[0] - head
        if len(data) != whole and bytes(data[:2]) == b"ZL" and whole < _BLOCK:
            # libdeflate is faster than zlib. A damaged basket is left to uproot, to name.
            with suppress(deflate.DeflateError):
                data = np.frombuffer(deflate.zlib_decompress(data[_BLOCK_HEAD:], whole), np.uint8)
        if len(data) != whole:
            data = uproot.compression.decompress(chunk, uproot.Cursor(place + head), {}, size - head, whole).raw_data
        return data[:border], np.append(data[border:].view(">i4")[1:-1] - head, border)

    def read(self, name: str, start: int, stop: int) -> tuple[Array, Array | None] | None:
        """The flat values, and for lists their lengths. None for a branch that is left to uproot."""
        found = (self.places or {}).get(name)
        code, is_list = self._type(*found) if found else (None, False)
        if found is None or code is None:
            return None
        kind, (_, base, inner) = np.dtype(f">{code}"), found
        written, most = self._get(">i", self._after(base + 6, 2) + 12)[0], self._get(">I", inner - 40)[0]
        at = self._after(inner, 3) + 1
        if written >= most:
            return None
        sizes = np.frombuffer(self._data, ">i4", written, at).tolist()
        bounds, seeks = (np.frombuffer(self._data, ">i8", most, at + skip) for skip in (4 * most + 1, 12 * most + 2))
        bounds = bounds[: written + 1]
        # The last entries may lie in a basket that is stored with the tree.
        if not 0 <= start <= stop <= bounds[-1]:
            return None
        values, counts = [np.zeros(0, kind)], [np.zeros(0, np.int64)]
        for number in np.flatnonzero((bounds[:-1] < stop) & (bounds[1:] > start) & (start < stop)):
            (data, offsets), (first, last) = (
                self._basket(int(seeks[number]), sizes[number]),
                bounds[number : number + 2],
            )
            offsets = offsets if is_list else np.arange(0, len(data) + 1, kind.itemsize)
            if len(offsets) != last - first + 1 or offsets[0] or (offsets % kind.itemsize).any():
                return None
            offsets = offsets[max(start - first, 0) : stop - first + 1]
            values.append(data[offsets[0] : offsets[-1]].view(kind))
            counts.append(np.diff(offsets) // kind.itemsize)
        lengths = np.concatenate(counts)
        if (lengths < 0).any() or lengths.sum() != sum(map(len, values)):
            return None
        return np.concatenate(values, dtype=code), lengths if is_list else None
