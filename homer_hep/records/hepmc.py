"""The particles of HepMC2 and HepMC3 events, from their text to flat columns, many events at a time."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from homer_hep.numerics.arrays import Array, gather_indices, offsets_from
from homer_hep.records.entries import Records, true_masses
from homer_hep.records.links import assemble, vertex_links

RECORD = "Record"
# `origin` and `end` are the vertices at which an entry begins and ends.
RECORD_FIELDS = dict.fromkeys(("px", "py", "pz", "mass"), "float64")
RECORD_FIELDS |= dict.fromkeys(("pdgId", "status", "colour", "anticolour", "origin", "end"), "int32")

_IN_GEV = ("px", "py", "pz", "energy", "mass")
_UNITS = {"GEV": 1.0, "MEV": 1e-3}
_SPACES = bytes.maketrans(b"\n\r\t[],", b" " * 6)
# The place of each number in a particle's line, in HepMC2 and in HepMC3.
_PLACES = {
    2: {"pdgId": 2, "px": 3, "py": 4, "pz": 5, "energy": 6, "mass": 7, "status": 8, "end": 11, "flows": 12},
    3: {"id": 1, "from": 2, "pdgId": 3, "px": 4, "py": 5, "pz": 6, "energy": 7, "mass": 8, "status": 9},
}
# A vertex's key has its event above these bits, and its own number in them.
_SHIFT = 33


def _require(holds: Any, reason: str) -> None:
    if not np.all(holds):
        raise ValueError(reason)


def _whole(values: Array) -> Array:
    _require((np.abs(values) < 2**31) & (values == np.rint(values)), "a number that must be whole is not")
    return values.astype(np.int64)


class _Lines:
    """Events as words. Line i has `sizes[i]` of them from `first[i]` on, without a position that follows an @."""

    def __init__(self, texts: Sequence[bytes]) -> None:
        import pyarrow as pa

        text = b"".join([b"\n", *texts, b"  "])
        letters = np.frombuffer(text, np.uint8)
        blank = np.frombuffer(text.translate(_SPACES), np.uint8) == ord(" ")
        edges = np.append(np.flatnonzero(blank[1:] != blank[:-1]) + 1, len(text))
        # Every other string is the space between two words.
        self._words = pa.LargeStringArray.from_buffers(len(edges) - 1, pa.py_buffer(edges), pa.py_buffer(text))
        starts, lines = edges[:-1:2], np.flatnonzero(letters == ord("\n")) + 1
        bounds = np.searchsorted(starts, lines)
        self.first, self.sizes = bounds[:-1], np.diff(bounds)
        self._kinds = np.where(blank[lines[:-1] + 1], letters[lines[:-1]], 0)
        self.events = np.searchsorted(np.cumsum([len(one) for one in texts]), lines[:-1])
        signs = np.flatnonzero(letters[starts] == ord("@"))
        placed = np.searchsorted(self.first, signs, "right") - 1
        self.sizes[placed] = signs - self.first[placed]

    def of(self, kind: str, least: int) -> Array:
        found = np.flatnonzero(self._kinds == ord(kind))
        _require(self.sizes[found] >= least, f"a line that begins with {kind} is short")
        return found

    def words(self, places: Array) -> Any:
        return self._words.take(2 * places)

    def numbers(self, places: Array) -> Array:
        try:
            values = np.from_dlpack(self.words(places).cast("float64")) if len(places) else np.zeros(0)
        except ValueError:
            values = np.array([np.nan])
        _require(np.isfinite(values), "a line holds something other than numbers")
        return values

    def integers(self, lines: Array, place: Array | int) -> Array:
        return _whole(self.numbers(self.first[lines] + place))

    def is_word(self, lines: Array, place: int, word: str) -> Array:
        import pyarrow.compute as pc

        return np.from_dlpack(pc.equal(self.words(self.first[lines] + place), word).cast("uint8")) > 0

    def keys(self, lines: Array, numbers: Array) -> Array:
        return (self.events[lines] << _SHIFT) + numbers


def _check_counts(found: Array, announced: Array) -> None:
    for wrong in np.flatnonzero(found != announced)[:1]:
        raise ValueError(f"it has {found[wrong]} particles where {announced[wrong]} are announced")


def _links_2(lines: _Lines, rows: Array, column: Mapping[str, Array], counts: Array) -> dict[str, Array]:
    """A vertex is followed by its orphans, which enter it, and then by the particles that leave it."""
    vertices = lines.of("V", 9)
    barcodes, orphans, leaving = (lines.integers(vertices, place) for place in (1, 7, 8))
    _check_counts(counts, np.bincount(lines.events[vertices], orphans + leaving, len(counts)).astype(int))
    announced = lines.integers(lines.of("E", 9), 8)
    _require(np.bincount(lines.events[vertices], minlength=len(counts)) == announced, "vertices are missing")
    own = np.searchsorted(vertices, rows) - 1
    _require((own >= 0) & (lines.events[vertices[own]] == lines.events[rows]), "a particle precedes all vertices")
    # Vertices are numbered in the order in which their event first names them.
    named = np.zeros(len(lines.first), np.int64)
    named[vertices], named[rows] = barcodes, column["end"]
    naming = np.flatnonzero(named)
    _, first, which = np.unique(lines.keys(naming, named[naming]), return_index=True, return_inverse=True)
    new = naming[np.sort(first)]
    named[naming] = np.searchsorted(new, naming[first])[which] + 1
    named[naming] -= np.searchsorted(lines.events[new], lines.events[naming])
    is_orphan = np.arange(len(rows)) - np.searchsorted(rows, vertices)[own] < orphans[own]
    pairs, odd = np.divmod(lines.sizes[rows] - 13, 2)
    _require((odd == 0) & (pairs == column["flows"]), "a particle's colours are not as many as announced")
    owners, places = np.repeat(np.arange(len(rows)), pairs), 13 + 2 * gather_indices(np.zeros_like(pairs), pairs)
    kinds, tags = (lines.integers(rows[owners], places + step) for step in (0, 1))
    found = {"origin": np.where(is_orphan, 0, named[vertices[own]]), "end": named[rows]}
    for kind, role in enumerate(("colour", "anticolour"), 1):
        found[role] = np.zeros(len(rows), np.int32)
        found[role][owners[kinds == kind]] = tags[kinds == kind]
    return found


def _colours_3(lines: _Lines, pdg_id: Array, counts: Array) -> Array:
    colours, notes = np.zeros((2, len(pdg_id)), np.int32), lines.of("A", 0)
    notes = notes[lines.sizes[notes] > 3]
    for name in ("flow1", "flow2", "flows") if len(notes) else ():
        some = notes[lines.is_word(notes, 2, name)]
        numbers = lines.integers(some, 1)
        some, numbers = some[numbers > 0], numbers[numbers > 0]
        _require(numbers <= counts[lines.events[some]], "a colour belongs to no particle")
        owners = offsets_from(counts)[lines.events[some]] + numbers - 1
        side: Any = int(name == "flow2")
        if name == "flows":
            both = lines.sizes[some] > 4
            colours[1, owners[both]] = lines.integers(some[both], 4)
            # This form does not say which a lone tag is. Antiquarks and diquarks carry anticolour.
            side = (~both & ((pdg_id[owners] < 0) != (np.abs(pdg_id[owners]) > 1000))).astype(int)
        colours[side, owners] = lines.integers(some, 3)
    return colours


def _links_3(lines: _Lines, rows: Array, column: Mapping[str, Array], counts: Array) -> dict[str, Array]:
    """A particle comes from a vertex, which lists what enters it, or from a mother whose vertex is not written."""
    _check_counts(counts, lines.integers(lines.of("E", 4), 3))
    offsets, events, source = offsets_from(counts), lines.events[rows], column["from"]
    _require(column["id"] == np.arange(len(rows)) - offsets[events] + 1, "its particles are not numbered in order")
    vertices = lines.of("V", 3)
    numbers, sizes = -lines.integers(vertices, 1), lines.sizes[vertices] - 3
    written = lines.keys(vertices, numbers)
    _require(numbers > 0, "a vertex's number is not negative")
    _require(np.isin(lines.keys(rows, -source)[source < 0], written, kind="sort"), "vertices are missing")
    entering, where = _whole(lines.numbers(gather_indices(lines.first[vertices] + 3, sizes))), lines.events[vertices]
    known = (entering >= 0) & (entering <= np.repeat(counts[where], sizes))
    _require(known.all() and (source <= counts[events]).all(), "a mother is not among its particles")
    end = np.zeros(len(rows), np.int64)
    end[(np.repeat(offsets[where], sizes) + entering - 1)[entering > 0]] = np.repeat(numbers, sizes)[entering > 0]
    mothers = (offsets[events] + source - 1)[source > 0]
    # The unwritten vertices take the free numbers of their event, in the order of their first daughters.
    bare = mothers[np.sort(np.unique(mothers, return_index=True)[1])]
    bare = bare[end[bare] == 0]
    totals = np.bincount(np.append(where, events[bare]), minlength=len(counts))
    free = gather_indices((np.arange(len(counts)) << _SHIFT) + 1, totals)
    free, owners = free[~np.isin(free, written, kind="sort")], events[bare]
    ranks = np.arange(len(bare)) - np.searchsorted(owners, owners)
    end[bare] = free[np.searchsorted(free, owners << _SHIFT) + ranks] - (owners << _SHIFT)
    origin = -source
    origin[source > 0] = end[mothers]
    colour, anticolour = _colours_3(lines, column["pdgId"], counts)
    return {"origin": origin, "end": end, "colour": colour, "anticolour": anticolour}


def parse(texts: Sequence[bytes], version: int) -> tuple[dict[str, Array], Array]:
    """A column in GeV for each of `RECORD_FIELDS`, and each event's number of entries. Damage is a ValueError."""
    if not texts:
        return {field: np.zeros(0, kind) for field, kind in RECORD_FIELDS.items()}, np.zeros(0, np.int64)
    lines, places = _Lines(texts), _PLACES[version]
    width = max(places.values())
    rows = lines.of("P", width + 1)
    _require(version == 2 or lines.sizes[rows] == width + 1, "a particle's line is too long")
    _require(len(lines.of("E", 0)) == len(texts), "two events run into each other")
    table = lines.numbers((lines.first[rows, None] + np.arange(1, width + 1)).ravel()).reshape(-1, width)
    counts, units = np.bincount(lines.events[rows], minlength=len(texts)), np.ones(len(texts))
    for line in lines.of("U", 2):
        name = lines.words(lines.first[[line]] + 1).cast("large_binary")[0].as_py()[:20].decode(errors="replace")
        _require(name.upper() in _UNITS, f"its unit is {name}, not GEV or MEV")
        units[lines.events[line]] = _UNITS[name.upper()]
    unit = np.repeat(units, counts)
    column = {
        role: table[:, place - 1] * unit if role in _IN_GEV else _whole(table[:, place - 1])
        for role, place in places.items()
    }
    column["mass"] = true_masses(column, counts)
    column |= (_links_2 if version == 2 else _links_3)(lines, rows, column, counts)
    return {field: column[field].astype(kind, copy=False) for field, kind in RECORD_FIELDS.items()}, counts


def vertex_records(columns: Mapping[str, Array], counts: Array) -> Records:
    return assemble(columns, counts, vertex_links(columns["origin"], columns["end"], counts))
