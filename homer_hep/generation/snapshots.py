"""Copying PYTHIA's string ends and event records out of C++, one memory copy each.

Reading a dozen attributes of every break and particle through the bindings takes longer than
PYTHIA takes to make them. So the position of each member is found once, by writing marked values
into objects of our own and looking for them, and after that the bytes are copied as they are.
Bindings in which that search fails are read attribute by attribute, with the same result.
"""

import ctypes
import functools
import operator
import struct
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from homer_hep.generation.pythia import pythia8

_END_MEMBERS = {
    "zHad": "d",
    "pxOld": "d",
    "pyOld": "d",
    "pxHad": "d",
    "pyHad": "d",
    "mHad": "d",
    "mT2Had": "d",
    "idHad": "i",
    "flavOld.id": "i",
    "flavNew.id": "i",
    "fromPos": "?",
}
_PARTICLE_MEMBERS = {"px": "d", "py": "d", "pz": "d", "m": "d", "id": "i", "status": "i"}
_LARGEST_OBJECT = 2**16


@dataclass(frozen=True)
class Snapshots:
    """How to copy each kind of object, and the record type of the bytes that come out."""

    end_type: np.dtype[Any]
    particle_type: np.dtype[Any]
    # Given a string end, a function that returns its bytes as they are at each call.
    watch_end: Callable[[Any], Callable[[], bytes]]
    copy_event: Callable[[Any], bytes]


def _address(instance: Any) -> int:
    # pybind11 keeps the pointer to the C++ object straight after the Python object's header.
    return ctypes.c_size_t.from_address(id(instance) + object.__basicsize__).value


def _locate(start: int, size: int, members: dict[str, str], put: Callable[[str, Any], None]) -> list[int]:
    """The offset of each member: the first byte that changes when all the member's bytes do."""
    if not 0 < size < _LARGEST_OBJECT:
        raise LookupError("unknown object layout")
    offsets = []
    for name, code in members.items():
        mark = True if code == "?" else struct.unpack(code, b"\x15" * struct.calcsize(code))[0]
        put(name, type(mark)(0))
        before = np.frombuffer(ctypes.string_at(start, size), np.uint8)
        put(name, mark)
        changed = np.flatnonzero(np.frombuffer(ctypes.string_at(start, size), np.uint8) != before)
        if len(changed) != struct.calcsize(code):
            raise LookupError(f"member {name} not found")
        offsets.append(int(changed[0]))
    return offsets


def _record_type(members: dict[str, str], offsets: list[int], size: int) -> np.dtype[Any]:
    return np.dtype({"names": list(members), "formats": list(members.values()), "offsets": offsets, "itemsize": size})


def by_memory() -> Snapshots:
    end = pythia8.StringEnd()

    def put(name: str, value: Any) -> None:
        owner, _, member = name.rpartition(".")
        setattr(getattr(end, owner) if owner else end, member, value)

    stop = _address(end.flavOldPrev) - _address(end)
    offsets = _locate(_address(end), stop, _END_MEMBERS, put)
    first = min(offsets)
    end_type = _record_type(_END_MEMBERS, [offset - first for offset in offsets], stop - first)
    end_bytes = ctypes.c_char * end_type.itemsize

    event = pythia8.Event(2)
    for _ in range(2):
        event.append(pythia8.Particle())
    particle, stride = event[0], _address(event[1]) - _address(event[0])
    offsets = _locate(_address(particle), stride, _PARTICLE_MEMBERS, lambda name, value: getattr(particle, name)(value))
    return Snapshots(
        end_type,
        _record_type(_PARTICLE_MEMBERS, offsets, stride),
        lambda end: memoryview(end_bytes.from_address(_address(end) + first)).tobytes,
        lambda event: ctypes.string_at(_address(event[0]), event.size() * stride),
    )


def by_attribute() -> Snapshots:
    pack_end = struct.Struct("=" + "".join(_END_MEMBERS.values())).pack
    pack_particle = struct.Struct("=" + "".join(_PARTICLE_MEMBERS.values())).pack
    members = operator.attrgetter(*_END_MEMBERS)

    def copy_event(event: Any) -> bytes:
        particles = (event[index] for index in range(event.size()))
        return b"".join(pack_particle(*(getattr(p, name)() for name in _PARTICLE_MEMBERS)) for p in particles)

    return Snapshots(
        np.dtype(list(_END_MEMBERS.items())),
        np.dtype(list(_PARTICLE_MEMBERS.items())),
        lambda end: lambda: pack_end(*members(end)),
        copy_event,
    )


@functools.cache
def fastest() -> Snapshots:
    try:
        return by_memory()
    except (LookupError, AttributeError, TypeError):
        return by_attribute()
