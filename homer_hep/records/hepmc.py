"""The events of a HepMC file as flat columns and as records."""

import io
import itertools
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from homer_hep.errors import HomerError
from homer_hep.io.outputs import PathLike
from homer_hep.numerics.arrays import Array
from homer_hep.records.entries import Records
from homer_hep.records.links import assemble, vertex_links
from homer_hep.records.listings import Event, Listing, is_hepmc

__all__ = ["RECORD", "RECORD_FIELDS", "Block", "block_of", "blocks", "first_records", "is_hepmc", "vertex_records"]

RECORD = "Record"
# `origin` and `end` are the vertices at which an entry begins and ends.
RECORD_FIELDS = dict.fromkeys(("px", "py", "pz", "mass"), "float64")
RECORD_FIELDS |= dict.fromkeys(("pdgId", "status", "colour", "anticolour", "origin", "end"), "int32")

_BLOCK_BYTES = 2**22
_UNITS = {b"GEV": 1.0, b"MEV": 1e-3}
_UNIT_LINE = re.compile(rb"\nU (\S+)")
_HEADER_3 = b"HepMC::Asciiv3-START_EVENT_LISTING\n"
# Weights are read from the text, and other attributes are of no use here.
_UNUSED_3 = re.compile(rb"\n(?:W|T|A (?!\d+ flow))[^\n]*")


class Block(NamedTuple):
    """Some events: a flat column in GeV for each of `RECORD_FIELDS`, and the events' sizes, numbers and weights."""

    columns: dict[str, Array]
    counts: Array
    numbers: Array
    weights: Array


@contextmanager
def _quiet(setup: Any) -> Iterator[None]:
    before = setup.print_errors, setup.print_warnings, setup.debug_level
    setup.print_errors, setup.print_warnings, setup.debug_level = False, False, 0
    try:
        yield
    finally:
        setup.print_errors, setup.print_warnings, setup.debug_level = before


def _unit(name: bytes) -> float:
    if name.upper() not in _UNITS:
        raise ValueError(f"its unit is {name.decode(errors='replace')}, not GEV or MEV")
    return _UNITS[name.upper()]


def _columns_2(text: bytes) -> dict[str, Array]:
    """pyhepmc's reader of HepMC2 is of no use: it sorts the particles, and drops some that descend from no beam."""
    rows: list[tuple[float, ...]] = []
    places: dict[int, int] = {0: 0}
    unit, vertex, orphans = 1.0, 0, 0
    for line in text.splitlines():
        kind, *fields = line.split() or [b""]
        if kind == b"P":
            # The orphans of a vertex enter it. They are listed first.
            origin, orphans = (0 if orphans > 0 else vertex), orphans - 1
            end, flows = places.setdefault(int(fields[10]), len(places)), list(map(int, fields[12:]))
            tags = dict(zip(flows[::2], flows[1::2], strict=True))
            whole = int(fields[1]), int(fields[7]), tags.get(1, 0), tags.get(2, 0), origin, end
            rows.append((float(fields[2]), float(fields[3]), float(fields[4]), float(fields[6]), *whole))
        elif kind == b"V":
            vertex, orphans = places.setdefault(int(fields[0]), len(places)), int(fields[6])
        elif kind == b"U":
            unit = _unit(fields[0])
    table = np.array(rows, float).reshape(-1, len(RECORD_FIELDS))
    table[:, :4] *= unit
    return {field: values.astype(kind) for (field, kind), values in zip(RECORD_FIELDS.items(), table.T, strict=True)}


def _colours(data: Any, pdg_id: Array) -> Array:
    colours = np.zeros((2, len(pdg_id)), np.int32)
    for number, name, value in zip(data.attribute_id, data.attribute_name, data.attribute_string, strict=True):
        if number <= 0:
            continue
        if name in ("flow1", "flow2"):
            colours[int(name == "flow2"), number - 1] = int(value)
        elif name == "flows" and (tags := value.split()[:2]):
            # This form does not say which a lone tag is. Antiquarks and diquarks carry anticolour.
            first = int(len(tags) == 1 and (pdg_id[number - 1] < 0) != (abs(pdg_id[number - 1]) > 1000))
            colours[first : first + len(tags), number - 1] = [int(tag) for tag in tags]
    return colours


def _columns_3(text: bytes) -> dict[str, Array]:
    import pyhepmc

    size = text.count(b"\nP ")
    if not size:
        return {field: np.zeros(0, kind) for field, kind in RECORD_FIELDS.items()}
    stream = io.BytesIO(_HEADER_3 + _UNUSED_3.sub(b"", text))
    with _quiet(pyhepmc.Setup), pyhepmc.open(stream, format="hepmc3") as file:
        event = file.read()
    if event is None:
        raise ValueError("HepMC cannot read it")
    data = pyhepmc.GenEventData()
    event.write_data(data)
    particles, sources, targets = data.particles, np.asarray(data.links1), np.asarray(data.links2)
    if len(particles) != size:
        raise ValueError(f"only {len(particles)} of its {size} particles are joined to its vertices")
    unit = _unit(line[1]) if (line := _UNIT_LINE.search(text)) else 1.0
    columns = {role: particles[role] * unit for role in ("px", "py", "pz", "mass")}
    columns |= {"pdgId": particles["pid"].copy(), "status": particles["status"].copy()}
    columns["colour"], columns["anticolour"] = _colours(data, columns["pdgId"])
    columns["origin"], columns["end"] = np.zeros((2, size), np.int32)
    entering = sources > 0
    columns["end"][sources[entering] - 1] = -targets[entering]
    columns["origin"][targets[~entering] - 1] = -sources[~entering]
    return columns


def block_of(listing: Listing, events: Sequence[Event]) -> Block:
    read = _columns_2 if listing.version == 2 else _columns_3
    parts, numbers = [read(b"")], []
    for event in events:
        number = event.text.split(maxsplit=2)[1].decode(errors="replace")
        try:
            numbers.append(int(number))
            parts.append(read(event.text))
        except (ValueError, RuntimeError, IndexError, OverflowError) as error:
            raise HomerError(f"{listing.path} is damaged in event {number} ({error}). Copy or make it again.") from None
    return Block(
        {field: np.concatenate([part[field] for part in parts]) for field in RECORD_FIELDS},
        np.array([len(part["pdgId"]) for part in parts[1:]], np.int64),
        np.array(numbers, np.int64),
        np.array([event.weights or [1.0] for event in events]) if events else np.ones((0, 1)),
    )


def _batches(events: Iterable[Event]) -> Iterator[list[Event]]:
    batch: list[Event] = []
    size = 0
    for event in events:
        if size > _BLOCK_BYTES:
            yield batch
            batch, size = [], 0
        batch.append(event)
        size += len(event.text)
    yield batch


def blocks(listing: Listing) -> Iterator[Block]:
    """All the events, a few MB of text at a time. A file with no events gives one empty block."""
    return (block_of(listing, batch) for batch in _batches(listing))


def vertex_records(columns: Mapping[str, Array], counts: Array) -> Records:
    return assemble(columns, counts, vertex_links(columns["origin"], columns["end"], counts))


def first_records(path: PathLike, count: int) -> Records:
    """Up to `count` events from the start of a HepMC file, which is not converted."""
    listing = Listing(path)
    block = block_of(listing, list(itertools.islice(listing, count)))
    return vertex_records(block.columns, block.counts)
