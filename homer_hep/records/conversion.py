"""A HepMC file as a ROOT file of events, with its final particles as in a sample, and its whole record."""

import hashlib
import json
import re
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import awkward as ak
import numpy as np

from homer_hep.errors import HomerError
from homer_hep.io import branches
from homer_hep.io.provenance import stamp
from homer_hep.io.writing import new_tree
from homer_hep.numerics.arrays import Array, sum_by_event
from homer_hep.records.entries import three_charge
from homer_hep.records.hepmc import RECORD, Block, blocks, vertex_records
from homer_hep.records.listings import Listing

KIND = "record"

_BEAM = 4
_BASKET_ENTRIES = 200_000
# A friend knows its parent by UUID and size, so the size may not depend on a path or a version in the provenance.
_PROVENANCE_BYTES = 2**13


def _state(source: Path) -> list[int]:
    found = source.stat()
    return [found.st_size, found.st_mtime_ns, found.st_ctime_ns]


def is_current(provenance: Mapping[str, Any], source: Path) -> bool:
    """Whether a copy with this provenance was made from `source` as it is now."""
    return provenance.get("source") == str(source) and provenance.get("sourceState") == _state(source)


def _extra_branches(listing: Listing) -> dict[str, int]:
    """The place of each named weight besides the nominal one, under a name spelled as in a sample."""
    places: dict[str, int] = {}
    for place, label in enumerate(listing.names):
        if place != listing.nominal:
            spelled = re.sub(r"[^A-Za-z0-9_]+", "_", re.sub(r"-(?=\d)", "m", re.sub(r"\.(?=\d)", "p", label)))
            name, count = branches.EXTRA_PREFIX + spelled, 1
            while name in places:
                count += 1
                name = f"{branches.EXTRA_PREFIX}{spelled}_{count}"
            places[name] = place
    return places


def _sqrt_s(block: Block) -> float | None:
    """The mass of the first event's beams, or of its final particles if it marks no beams."""
    size = int(block.counts[:1].sum())
    columns = {role: values[:size] for role, values in block.columns.items()}
    records, beams = vertex_records(columns, block.counts[:1]), columns["status"] == _BEAM
    momenta = records.momenta[beams if beams.sum() == 2 else records.final]
    squared = np.linalg.norm(momenta, axis=1).sum() ** 2 - np.square(momenta[:, :3].sum(axis=0)).sum()
    return round(float(np.sqrt(squared)), 6) if squared > 0 else None


def _basket(listing: Listing, parts: Sequence[Block]) -> dict[str, Any]:
    columns = {role: np.concatenate([part.columns[role] for part in parts]) for role in parts[0].columns}
    counts, numbers, weights = (np.concatenate([part[place] for part in parts]) for place in (1, 2, 3))
    final = np.concatenate([vertex_records(part.columns, part.counts).final for part in parts])
    particles: dict[str, Array] = {role: columns[role][final] for role in branches.PARTICLE_FIELDS if role in columns}
    particles["charge"] = np.round(three_charge(columns["pdgId"][final]) / 3)
    nominal = weights[:, listing.nominal] if len(weights) else np.ones(0)
    basket: dict[str, Any] = {branches.EVENT: numbers, branches.GEN_WEIGHT: nominal}
    for name, place in _extra_branches(listing).items() if len(weights) else ():
        basket[name] = np.divide(weights[:, place], nominal, out=np.ones(len(nominal)), where=nominal != 0)
    items = ak.zip({field: particles[field].astype(kind) for field, kind in branches.PARTICLE_FIELDS.items()})
    basket[branches.PARTICLE] = ak.unflatten(items, sum_by_event(final, counts).astype(np.int64))
    return basket | {RECORD: ak.unflatten(ak.zip(columns), counts)}


def convert(source: Path, target: Path) -> None:
    state, listing = _state(source), Listing(source)
    with source.open("rb") as file:
        identifier = uuid.UUID(bytes=hashlib.file_digest(file, "sha256").digest()[:16])
    with new_tree(target, branches.EVENTS_TREE, identifier=identifier) as tree:
        parts: list[Block] = []
        sqrt_s = None
        for block in blocks(listing):
            sqrt_s = sqrt_s or _sqrt_s(block)
            if sum(part.counts.sum() for part in parts) > _BASKET_ENTRIES:
                tree.extend(_basket(listing, parts))
                parts = []
            parts.append(block)
        tree.extend(_basket(listing, parts))
        if _state(source) != state:
            raise HomerError(f"{source} changed while it was read. Wait for the job that writes it, and run again.")
        record = stamp(KIND, source=str(source), sourceState=state, sqrtS=sqrt_s, closed=listing.closed, padding="")
        tree.describe(record | {"padding": " " * (_PROVENANCE_BYTES - len(json.dumps(record)))}, None, compress=False)
