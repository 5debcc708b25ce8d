"""EDM4hep's MCParticle collections, whose links are lists in branches of their own."""

import re
from collections.abc import Mapping

import numpy as np

from homer_hep.errors import HomerError
from homer_hep.io.eventfiles import EventFile, Reader
from homer_hep.numerics.arrays import Array, gather_indices, offsets_from
from homer_hep.records.entries import Records
from homer_hep.records.indexed import read_flat
from homer_hep.records.links import Links, assemble, list_links

_USUAL = ("MCParticles", "MCParticle", "Particle")
_RELATIONS = ("parents", "daughters")
_MEMBERS = {"pdgId": "PDG", "px": "momentum.x", "py": "momentum.y", "pz": "momentum.z", "mass": "mass"}
_MEMBERS |= {f"{relation}_{side}": f"{relation}_{side}" for relation in _RELATIONS for side in ("begin", "end")}
_OPTIONAL = {"status": "generatorStatus", "simulated": "simulatorStatus"}
_OPTIONAL |= {"colour": "colorFlow.a", "anticolour": "colorFlow.b"}
_CREATED_IN_SIMULATION = 1 << 30


def edm4hep_collections(file: EventFile) -> list[dict[str, str]]:
    """The branch of each role, for each collection of generator particles. The usual names come first."""
    stems = [match[1] for name in file.branches if (match := re.fullmatch(r"(.+)\.parents_begin", name))]
    found = []
    for stem in sorted(stems, key=lambda stem: ((*_USUAL, stem).index(stem), stem)):
        names = {role: f"{stem}.{member}" for role, member in _MEMBERS.items()}
        for number, relation in enumerate(_RELATIONS):
            new, old = f"_{stem}_{relation}.index", f"{stem}#{number}.index"
            names[relation] = new if new in file.branches else old
        if file.branches.issuperset(names.values()):
            optional = {role: f"{stem}.{member}" for role, member in _OPTIONAL.items()}
            found.append(names | {role: name for role, name in optional.items() if name in file.branches})
    return found


def edm4hep_records(reader: Reader, names: Mapping[str, str], unit: float, start: int, stop: int) -> Records:
    members = {role: name for role, name in names.items() if role not in _RELATIONS}
    columns, counts = read_flat(reader, members, start, stop)
    events, offsets = np.repeat(np.arange(len(counts)), counts), offsets_from(counts)

    def related(relation: str) -> Links:
        """Each entry beside each of those that it lists."""
        lists, lengths = read_flat(reader, {"index": names[relation]}, start, stop)
        begin, end = (columns[f"{relation}_{side}"].astype(np.int64) for side in ("begin", "end"))
        if ((begin < 0) | (end < begin) | (end > lengths[events])).any():
            raise HomerError(
                f"{reader.file.path}: {names[relation]} does not fit {names[f'{relation}_end']}. Make the file again."
            )
        owners = np.repeat(np.arange(len(events)), end - begin)
        index = lists["index"][gather_indices(begin + offsets_from(lengths)[events], end - begin)]
        inside = (index >= 0) & (index < counts[events[owners]])
        return owners[inside], (index + offsets[events[owners]])[inside]

    children, parents = related("parents")
    secondary: Array | None = None
    if "simulated" in columns:
        secondary = (columns["simulated"] & _CREATED_IN_SIMULATION) != 0
    if "status" in columns:
        # A simulation leaves its own particles at 0. So may a writer that fills no status at all.
        has_status = np.bincount(events, columns["status"] != 0, minlength=len(counts)) > 0
        unset = (columns["status"] == 0) & has_status[events]
        secondary = unset if secondary is None else secondary | unset
    links = list_links(columns["pdgId"], (parents, children), related("daughters"))
    return assemble(columns, counts, links, unit, secondary)
