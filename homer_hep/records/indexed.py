"""Records whose entries name their mothers and daughters by index: Delphes, GenPart and users' own trees."""

from collections.abc import Mapping

import numpy as np

from homer_hep.io.eventfiles import EventFile, Reader, reading
from homer_hep.numerics.arrays import Array, counts_of, flat, offsets_from
from homer_hep.records.entries import Records, true_masses
from homer_hep.records.links import assemble, index_links

LINKS: tuple[str, ...] = ("mother1", "mother2", "daughter1", "daughter2")
CARTESIAN: tuple[str, ...] = ("px", "py", "pz")
POLAR: tuple[str, ...] = ("pt", "eta", "phi")
DELPHES, GEN_PART = "Delphes", "GenPart"

_DELPHES = {"px": "Px", "py": "Py", "pz": "Pz", "pt": "PT", "eta": "Eta", "phi": "Phi", "mass": "Mass", "energy": "E"}
_DELPHES |= {"pdgId": "PID", "charge": "Charge", "status": "Status", "pileUp": "IsPU"}
_DELPHES |= dict(zip(LINKS, ("M1", "M2", "D1", "D2"), strict=True))
_GEN_PART = {role: role for role in (*CARTESIAN, *POLAR, "mass", "energy", "pdgId", "charge", "status")}
# Each known format, with the branch of each role.
KNOWN: list[tuple[str, dict[str, str]]] = [
    (kind, {role: prefix + name for role, name in names.items()})
    for kind, prefixes, names in (
        (DELPHES, ("Particle.", "Particle_", "GenParticle."), _DELPHES),
        (GEN_PART, ("GenPart_",), _GEN_PART | {"mother1": "genPartIdxMother"}),
    )
    for prefix in prefixes
]

_PROBED_EVENTS = 10
# Of a mother's momentum. It allows for NanoAOD's rounding.
_BALANCED = 0.02


def read_flat(reader: Reader, names: Mapping[str, str], start: int, stop: int) -> tuple[dict[str, Array], Array]:
    """A flat array for each role, and the number of entries in each event."""
    found = reader.records(dict(names), start, stop)
    return {role: flat(found[role]) for role in names}, counts_of(found)


def cartesian(columns: dict[str, Array]) -> dict[str, Array]:
    """With px, py and pz, and with the mass if the energy gives it."""
    if "pt" in columns:
        pt, eta, phi = (columns[role].astype(np.float64) for role in ("pt", "eta", "phi"))
        # An entry along the beam has no finite eta, and only its energy can give its momentum.
        pz = pt * np.sinh(np.where(pt == 0, 0, eta))
        if "energy" in columns:
            squared = np.square(columns["energy"], dtype=float) - np.square(columns.get("mass", 0.0), dtype=float)
            pz = np.where(pt == 0, np.sign(np.nan_to_num(eta)) * np.sqrt(np.maximum(squared, 0)), pz)
        columns |= {"px": pt * np.cos(phi), "py": pt * np.sin(phi), "pz": pz}
    if "mass" not in columns and "energy" in columns:
        energy, *momentum = (np.square(columns[role], dtype=float) for role in ("energy", "px", "py", "pz"))
        columns["mass"] = np.sqrt(np.maximum(energy - sum(momentum), 0))
    return columns


def numbering(file: EventFile, names: Mapping[str, str]) -> tuple[int, int]:
    """The index of an event's first entry, and the lowest index that means an entry.

    Counted rightly, daughters add up to their mother's momentum.
    """
    with reading(file) as reader:
        columns, counts = read_flat(reader, names, 0, min(file.entries, _PROBED_EVENTS))
    columns, size = cartesian(columns), int(counts.sum())
    momenta = np.array([columns[role] for role in ("px", "py", "pz")], float)
    has_negative = any((columns[role] < 0).any() for role in LINKS if role in columns)

    def balanced(choice: tuple[int, int]) -> int:
        pairs = np.unique(np.array(index_links(columns["pdgId"].astype(np.int32), columns, counts, *choice)), axis=1)
        parents, children = pairs[:, pairs[0] != pairs[1]]
        sums = np.array([np.bincount(parents, values[children], minlength=size) for values in momenta])
        close = np.linalg.norm(sums - momenta, axis=0) < _BALANCED * np.linalg.norm(momenta, axis=0)
        return int(np.count_nonzero(close & (np.bincount(parents, minlength=size) > 1)))

    return max([(0, 0), (1, 1)] if has_negative else [(1, 1), (0, 1)], key=balanced)


def _without(records: Records, dropped: Array) -> Records:
    """`dropped` entries have no links."""
    kept, places = ~dropped, offsets_from(~dropped)
    entries = (values[kept] for values in (records.pdg_id, records.momenta, records.final, records.colours))
    pdg_id, momenta, final, colours = entries
    links = places[records.parents], places[records.children]
    return Records(places[records.offsets], pdg_id, momenta, final, colours, *links)


def indexed_records(columns: dict[str, Array], counts: Array, unit: float, base: int, lowest: int) -> Records:
    links = index_links(columns["pdgId"].astype(np.int32, copy=False), columns, counts, base, lowest)
    pile_up = columns["pileUp"] != 0 if "pileUp" in columns and columns["pileUp"].any() else None
    has_both, columns = {"mass", "energy"} <= set(columns), cartesian(columns)
    if has_both:
        columns["mass"] = true_masses(columns, counts)
    records = assemble(columns, counts, links, unit, pile_up)
    return records if pile_up is None else _without(records, pile_up)
