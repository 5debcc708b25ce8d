"""Finding the generator record in a tree, and reading it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from homer_hep.errors import HomerError, listing, near_matches
from homer_hep.io import branches
from homer_hep.io.eventfiles import EventFile, Reader
from homer_hep.records.edm4hep import edm4hep_collections, edm4hep_records
from homer_hep.records.entries import Records, mass_of
from homer_hep.records.hepmc import RECORD, RECORD_FIELDS, vertex_records
from homer_hep.records.hepmctree import TREE_BRANCHES, tree_records, tree_weight
from homer_hep.records.indexed import CARTESIAN, DELPHES, KNOWN, LINKS, POLAR, indexed_records, numbering, read_flat
from homer_hep.records.particles import UNITS

HEPMC, HEPMC_TREE, EDM4HEP, NAMED = "HepMC", "HepMC3 tree", "EDM4hep", "named branches"

USUAL_IDS = {
    branches.RUN: (branches.RUN, "EventHeader.runNumber"),
    "luminosityBlock": ("luminosityBlock",),
    branches.EVENT: (branches.EVENT, "Event.Number", "Event_Number", "EventHeader.eventNumber"),
}
_OF_EVENT = (*USUAL_IDS, "weight")
ROLES = (*CARTESIAN, *POLAR, "mass", "energy", "pdgId", *LINKS, "status", "colour", "anticolour", *_OF_EVENT)

_HEPMC = {field: branches.member(RECORD, field) for field in RECORD_FIELDS}


@dataclass(frozen=True)
class RecordLayout:
    """Which branch plays which role in a record, and the size of their unit in GeV."""

    format: str
    names: dict[str, str]
    ids: dict[str, str]
    weight: str | None
    unit: float = 1.0
    # The index of an event's first entry, and the lowest index that means an entry.
    base: int = 0
    lowest: int = 0
    # A branch of energies that is read only where the masses are from a table.
    energy: str | None = None

    @property
    def request(self) -> dict[str, Any]:
        """All that decides what is read."""
        where = {"branches": dict(self.names), "ids": dict(self.ids), "weight": self.weight}
        return {"format": self.format, **where, "unit": self.unit, "base": self.base, "lowest": self.lowest}


def _lacking(names: Mapping[str, str]) -> list[str]:
    has = set(names).issuperset
    needs = {
        "px, py and pz, or pt, eta and phi": has(CARTESIAN) or has(POLAR),
        "mass or energy": has(["mass"]) or has(["energy"]),
        "pdgId": has(["pdgId"]),
        "mother1 and mother2, or daughter1 and daughter2": has(["mother1"]) or has(["daughter1", "daughter2"]),
    }
    return [need for need, met in needs.items() if not met]


def _needed(names: Mapping[str, str], given: Mapping[str, str]) -> dict[str, str]:
    """Of two ways to give one thing, that which the user named, or else the more exact."""
    has = set(names).issuperset
    polar = not has(CARTESIAN) or (has(POLAR) and set(POLAR) & set(given) and not set(CARTESIAN) & set(given))
    unused = set(CARTESIAN if polar else POLAR)
    if "energy" in given and "mass" not in given:
        unused.add("mass")
    elif "mass" in names and not polar:
        unused.add("energy")
    return {role: name for role, name in names.items() if role not in unused}


def _find(file: EventFile, given: Mapping[str, str]) -> tuple[str, dict[str, str]] | None:
    if file.branches.issuperset(_HEPMC.values()):
        return HEPMC, dict(_HEPMC)
    if not _lacking(given):
        return NAMED, _needed(given, given)
    if file.branches.issuperset(TREE_BRANCHES.values()):
        return HEPMC_TREE, dict(TREE_BRANCHES)
    for names in edm4hep_collections(file):
        if given.items() <= names.items():
            return EDM4HEP, names
    for name, known in KNOWN:
        present = {role: branch for role, branch in known.items() if branch in file.branches and role != "charge"}
        if present and not _lacking(present | dict(given)):
            return name, _needed(present | dict(given), given)
    return None


def has_record(file: EventFile) -> bool:
    """Whether the tree has the branches of a known record, be it whole or pruned."""
    return _find(file, {}) is not None


def foreign_layout(file: EventFile) -> RecordLayout | None:
    """The layout of a tree of a known format, whose final particles are not stored apart."""
    found = None if branches.member(branches.PARTICLE, "px") in file.branches else _find(file, {})
    return record_layout(file) if found and found[0] in (DELPHES, EDM4HEP, HEPMC_TREE) else None


def _no_record(file: EventFile, given: Mapping[str, str]) -> HomerError:
    if given:
        return HomerError(
            f"{file.path}: the branches named for {listing(given, 12)} do not make a generator record. "
            f"With --particle-branch, also name: {'; '.join(_lacking(given))}."
        )
    return HomerError(
        f"{file.path}: tree {file.tree} has no generator record that homer-hep recognises, with the partons and the "
        "links to their hadrons. Use the HepMC, Delphes (with its Particle branch) or EDM4hep file that it was made "
        f"from, or name your branches with --particle-branch ROLE=BRANCH: {'; '.join(_lacking({}))}. "
        f"The branches are: {listing(sorted(file.branches), 12)}."
    )


def record_layout(file: EventFile, names: Mapping[str, str] | None = None, unit: str | None = None) -> RecordLayout:
    """The layout that `names` give, completed from the known layout that the file has, if any."""
    names = dict(names or {})
    if unit is not None and unit not in UNITS:
        raise HomerError(f"The unit must be {' or '.join(UNITS)}, not {unit}.")
    for role in sorted(set(names) - set(ROLES)):
        raise HomerError(f"{role} is not a role in a record ({', '.join(ROLES)}).{near_matches(role, ROLES)}")
    given = {role: name for role, name in names.items() if role not in _OF_EVENT}
    found = _find(file, given)
    if found and found[0] in (HEPMC, HEPMC_TREE) and (names or unit):
        option, reason = ("--particle-branch", "has no branches") if names else ("--unit", "states its own unit")
        raise HomerError(f"{option} does not apply to {file.path}: a HepMC file {reason}. Leave it out.")
    file.require(list(names.values()))
    if found is None:
        raise _no_record(file, given)
    kind, roles = found
    ids = {
        role: present[0]
        for role, usual in USUAL_IDS.items()
        if (present := [name for name in (names.get(role), *usual) if name is not None and name in file.branches])
    }
    weight = names.get("weight") or file.weight
    if kind == HEPMC_TREE:
        weight = tree_weight(file)
        ids |= {branches.EVENT: "event_number"} if "event_number" in file.branches else {}
    base, lowest = numbering(file, roles) if set(LINKS) & set(given) else (0, 0)
    usual = (known["energy"] for _, known in KNOWN if known["pdgId"] == roles["pdgId"])
    energy = next((name for name in (given.get("energy"), *usual) if name in file.branches), None)
    return RecordLayout(kind, roles, ids, weight, UNITS[unit or "GeV"], base, lowest, energy)


def read_records(reader: Reader, layout: RecordLayout, start: int, stop: int) -> Records:
    if layout.format == EDM4HEP:
        return edm4hep_records(reader, layout.names, layout.unit, start, stop)
    if layout.format == HEPMC_TREE:
        return tree_records(reader, start, stop)
    columns, counts = read_flat(reader, layout.names, start, stop)
    if layout.format == HEPMC:
        return vertex_records(columns, counts)
    return indexed_records(columns, counts, layout.unit, layout.base, layout.lowest)


def record_sqrt_s(reader: Reader, layout: RecordLayout) -> float | None:
    """The mass of the first event's two beams, or else of its final particles, as far as single precision holds it."""
    records = read_records(reader, layout, 0, min(reader.file.entries, 1))
    beams = np.setdiff1d(records.parents, records.children)
    return float(f"{mass_of(records.momenta[beams if len(beams) == 2 else records.final]):.6g}") or None
