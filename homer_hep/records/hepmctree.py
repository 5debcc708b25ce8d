"""HepMC3's ROOT tree, whose links are pairs of a particle, counted from 1, and a vertex, counted from -1."""

from collections.abc import Mapping

import awkward as ak
import numpy as np

from homer_hep.errors import HomerError
from homer_hep.io.eventfiles import EventFile, Reader, reading
from homer_hep.numerics.arrays import Array, counts_of, flat, offsets_from
from homer_hep.records.entries import Records, true_masses
from homer_hep.records.hepmc import vertex_records
from homer_hep.records.indexed import CARTESIAN, read_flat

_PARTICLES = {"pdgId": "particles.pid", "status": "particles.status", "mass": "particles.mass"}
_PARTICLES |= {role: f"particles.momentum.m_v{place}" for place, role in enumerate(CARTESIAN, 1)}
_ENERGY = "particles.momentum.m_v4"
_LINKS = {"source": "links1", "target": "links2"}
TREE_BRANCHES = _PARTICLES | _LINKS | {"inGeV": "momentum_unit"}
_NOTES = ("attribute_id", "attribute_name", "attribute_string")


def tree_weight(file: EventFile) -> str | None:
    """The branch of the event weight. Refuses a tree that says less than the text would."""
    file.require(_NOTES, "They hold the partons' colours. Give the whole tree, or the same events as text.")
    with reading(file) as reader:
        count = len(reader.array("weights", 0, 1)[0]) if file.entries and "weights" in file.branches else 0
    if count > 1:
        raise HomerError(f"{file.path} has {count} weights an event. Convert it to HepMC3 text, which names them.")
    return "weights" if count else None


def _colours(reader: Reader, counts: Array, start: int, stop: int) -> Mapping[str, Array]:
    colours, (numbers, names, values) = {}, (reader.array(name, start, stop) for name in _NOTES)
    for role, name in (("colour", "flow1"), ("anticolour", "flow2")):
        chosen = (names == name) & (numbers > 0) & (numbers <= counts)
        colours[role] = np.zeros(counts.sum(), np.int32)
        owners = flat(numbers[chosen] + offsets_from(counts)[:-1] - 1)
        colours[role][owners] = [int(tag) for tag in ak.flatten(values[chosen]).tolist()]
    return colours


def tree_records(reader: Reader, start: int, stop: int) -> Records:
    columns, counts = read_flat(reader, _PARTICLES, start, stop)
    links = reader.records(_LINKS, start, stop)
    source, target = flat(links["source"]), flat(links["target"])
    events, particle = np.repeat(np.arange(len(counts)), counts_of(links)), np.maximum(source, target)
    if ((particle < 1) | (particle > counts[events]) | (np.minimum(source, target) >= 0)).any():
        raise HomerError(f"{reader.file.path}: links1 and links2 do not fit its particles. Make the file again.")
    places, ends = offsets_from(counts)[events] + particle - 1, source > 0
    columns["origin"], columns["end"] = np.zeros((2, counts.sum()), np.int32)
    columns["end"][places[ends]], columns["origin"][places[~ends]] = -target[ends], -source[~ends]
    if _ENERGY in reader.file.branches:
        columns["mass"] = true_masses(columns | {"energy": flat(reader.array(_ENERGY, start, stop))}, counts)
    unit = np.repeat(np.where(reader.column(TREE_BRANCHES["inGeV"], start, stop), 1.0, 1e-3), counts)
    columns |= {role: columns[role] * unit for role in (*CARTESIAN, "mass")}
    return vertex_records({**columns, **_colours(reader, counts, start, stop)}, counts)
