"""A HepMC file as a file of events, with its final particles as in a sample, and its whole record."""

import functools
import hashlib
import io
import os
import re
import threading
import uuid
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from homer_hep.errors import warn
from homer_hep.io import branches
from homer_hep.io.cache import remembered
from homer_hep.io.eventfiles import EventFile
from homer_hep.io.eventweights import WEIGHT_NAMES, nominal_places
from homer_hep.io.streams import Marks, StreamReader, copy_paths, state_of
from homer_hep.numerics.arrays import Array, sum_by_event
from homer_hep.records.entries import charges, mass_of
from homer_hep.records.hepmc import RECORD, RECORD_FIELDS, parse, vertex_records
from homer_hep.records.listings import Event, Listing

# In the provenance: a digest of its particles, by which the same events are known under any compression.
FIRST_EVENT = "firstEventDigest"
_PARTICLE = re.compile(rb"\nP [^\r\n]*")
_ENDING = re.compile(r"(?<=.)(\.hepmc[23]?|\.root)?(\.gz|\.zstd?|\.xz|\.bz2)?$", re.IGNORECASE)
_COLLECTIONS = {branches.PARTICLE: branches.PARTICLE_FIELDS, RECORD: RECORD_FIELDS}
_OF_RECORD = {branches.member(RECORD, field) for field in RECORD_FIELDS} | {branches.counter(RECORD)}
_OF_FINALS = {branches.member(branches.PARTICLE, field) for field in branches.PARTICLE_FIELDS}
_OF_FINALS |= {branches.counter(branches.PARTICLE)}
# The text that is parsed at once, which fits a processor's cache, and the most that is kept in case it is wanted.
_BATCH_BYTES, _KEPT_BYTES = 2**20, 2**28
_BEAM, _FIRST_EVENTS = 4, 10


def _extra_branches(names: Sequence[str]) -> dict[str, int]:
    """The place of each named weight besides the nominal one, under a name spelled as in a sample."""
    places: dict[str, int] = {}
    nominal = nominal_places(names)[0]
    for place, label in enumerate(names):
        if place != nominal:
            spelled = re.sub(r"[^A-Za-z0-9_]+", "_", re.sub(r"-(?=\d)", "m", re.sub(r"\.(?=\d)", "p", label)))
            name, count = branches.EXTRA_PREFIX + spelled, 1
            while name in places:
                count += 1
                name = f"{branches.EXTRA_PREFIX}{spelled}_{count}"
            places[name] = place
    return places


def _parsed(listing: Listing, events: Sequence[Event]) -> tuple[dict[str, Array], Array]:
    try:
        return parse([event.text for event in events], listing.version)
    except (ValueError, IndexError) as error:
        for event in events if len(events) > 1 else ():
            _parsed(listing, [event])
        raise listing.fault(events[0].text, events[0].entry, str(error)) from None


def _sqrt_s(listing: Listing, event: Event) -> float | None:
    """The mass of the beams, or of the final particles if the event marks no beams."""
    columns, counts = _parsed(listing, [event])
    records, beams = vertex_records(columns, counts), columns["status"] == _BEAM
    return round(mass_of(records.momenta[beams if beams.sum() == 2 else records.final]), 6) or None


class _Hashed(io.FileIO):
    def __init__(self, path: str) -> None:
        super().__init__(path)
        self.hash = hashlib.sha256()

    def read(self, size: int | None = -1, /) -> bytes:
        self.hash.update(data := super().read(size))
        return data


def _scan(path: str) -> dict[str, Any]:
    """One pass that parses only the first event and the last, where a cut shows."""
    marks, sqrt_s, last, first = Marks(state_of(path)), None, [], ""
    with _Hashed(path) as file:
        listing = Listing(path, file)
        for event in listing:
            marks.add(event.entry, event.offset)
            first = first or hashlib.sha256(b"".join(_PARTICLE.findall(event.text))).hexdigest()[:16]
            sqrt_s, last = sqrt_s or (_sqrt_s(listing, event) if event.entry < _FIRST_EVENTS else None), [event]
        _parsed(listing, last)
        file.read()
    found = {"uuid": str(uuid.UUID(bytes=file.hash.digest()[:16])), "entries": listing.count, "closed": listing.closed}
    names = listing.names if listing.count else []
    return found | {"sqrtS": sqrt_s, "names": names, FIRST_EVENT: first, "state": marks.state, "places": marks.places}


class _Range:
    """The branches of some events. Their particles are parsed when the first of those is asked for."""

    def __init__(self, listing: Listing, events: Iterable[Event], most: float) -> None:
        self._listing, heads, size = listing, [], 0
        self.batches: dict[int, list[Event]] | None = {}
        for event in events:
            heads.append((event.number, event.weights if len(event.weights) else [1.0]))
            self.batches = self.batches if (size := size + len(event.text)) <= most else None
            if self.batches is not None:
                self.batches.setdefault(size // _BATCH_BYTES, []).append(event)
        weights = np.array([row for _, row in heads]) if heads else np.ones((0, len(listing.names) + 1))
        nominal = weights[:, listing.nominal].copy()
        self.columns = {branches.EVENT: np.array([one for one, _ in heads], np.int64), branches.GEN_WEIGHT: nominal}
        for name, place in _extra_branches(listing.names).items():
            self.columns[name] = np.divide(weights[:, place], nominal, out=np.ones(len(nominal)), where=nominal != 0)

    def _add(self, collection: str, columns: dict[str, Array], counts: Array) -> None:
        self.columns[branches.counter(collection)] = counts.astype(np.int32)
        for field, kind in _COLLECTIONS[collection].items():
            self.columns[branches.member(collection, field)] = columns[field].astype(kind, copy=False)

    def with_branch(self, name: str) -> dict[str, Array]:
        if name not in self.columns and self.batches is not None:
            parts, sizes = zip(*(_parsed(self._listing, one) for one in [[], *self.batches.values()]), strict=True)
            joined = {field: np.concatenate([part[field] for part in parts]) for field in RECORD_FIELDS}
            self._add(RECORD, joined, np.concatenate(sizes))
            self.batches = None
        if name not in self.columns and (counts := self.columns.get(branches.counter(RECORD))) is not None:
            record = {field: self.columns[branches.member(RECORD, field)] for field in RECORD_FIELDS}
            final = vertex_records(record, counts).final
            finals = {field: values[final] for field, values in record.items()}
            finals["charge"] = charges(finals["pdgId"])
            self._add(branches.PARTICLE, finals, sum_by_event(final, counts))
        return self.columns


class _Place:
    """Where a thread stands in a file, and what it read last: a compressed file goes back only by starting again."""

    def __init__(self, path: str) -> None:
        self.listing = Listing(path)
        # HepMC2 names its weights in its events.
        next(iter(self.listing), None)
        self.empty = _Range(self.listing, [], 0)
        self.last: dict[tuple[int, int], _Range] = {}


@functools.lru_cache(maxsize=2)
def _place(path: str, *owner: object) -> _Place:
    return _Place(path)


class _Reader(StreamReader):
    def _columns(self, stored: str, start: int, stop: int) -> dict[str, Array]:
        place = _place(self.file.path, self.marks.state, self.file.uuid, os.getpid(), threading.get_ident())
        found = place.empty if start >= stop else place.last.get((start, stop))
        if found is None or stored not in found.with_branch(stored):
            try:
                events, place.last = place.listing.between(start, stop, *self.marks.before(start)), {}
                found = _Range(place.listing, events, np.inf if stored in _OF_RECORD | _OF_FINALS else _KEPT_BYTES)
            except BaseException:
                # The stream may have stopped anywhere.
                _place.cache_clear()
                raise
            place.last = {(start, stop): found}
        return found.with_branch(stored)


def open_hepmc(path: str) -> EventFile:
    found, stem = remembered(_scan, path), _ENDING.sub("", Path(path).name, count=1)
    if not found["closed"]:
        warn(
            f"{path} lacks the line that ends a HepMC listing, so it may have been cut short. "
            f"Its {found['entries']} events are whole, and are read."
        )
    marks, extra = Marks(tuple(found["state"]), found["places"]), _extra_branches(found["names"])
    file = EventFile(
        path=path,
        tree=branches.EVENTS_TREE,
        entries=found["entries"],
        size=marks.state[0],
        uuid=found["uuid"],
        branches=frozenset({branches.EVENT, branches.GEN_WEIGHT, *extra} | _OF_RECORD | _OF_FINALS),
        provenance={
            "kind": "record",
            "source": path,
            "sqrtS": found["sqrtS"],
            WEIGHT_NAMES: found["names"],
            FIRST_EVENT: found[FIRST_EVENT],
        },
        generators=(),
        weight=branches.GEN_WEIGHT,
        stream=functools.partial(_Reader, marks),
        copies=dict.fromkeys(copy_paths(path, stem), ""),
    )
    # This refuses a file that grew during the scan.
    _Reader(marks, file)
    return file
