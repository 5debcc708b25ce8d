"""Deriving the weight of b and c jets from a sample with histories: the user's, or the jets that homer-hep ships."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import awkward as ak
import numpy as np

from homer_hep.attaching.columns import storable
from homer_hep.attaching.jets.options import RADIUS
from homer_hep.cluster.tasks import Workers, map_tasks
from homer_hep.errors import HomerError, warn
from homer_hep.histories.stored import read_breaks, require_directions, require_histories
from homer_hep.inputs.finding import Inputs, find_files
from homer_hep.io import branches
from homer_hep.io.eventfiles import EventFile, Reader, open_events, reading
from homer_hep.models.weigher import Weigher, breaks_of_jets
from homer_hep.numerics.arrays import Array, counts_of, flat
from homer_hep.observables.antikt import PARTICLE_FIELDS, anti_kt
from homer_hep.observables.cones import Axes
from homer_hep.observables.jets import PARTICLE_BRANCHES
from homer_hep.weights.heavyjets import BOTTOM, CHARM, FractionWeight, fit_fraction_weight, heavy_fractions
from homer_hep.weights.jetbreaks import CHAIN_FIELDS
from homer_hep.weights.lund import LUND_FIELDS

# One entry, with all the jets and their heavy quarks' breaks. The other breaks barely touch x, so a power of the change
# in the density of hadrons stands in for them. scripts/jet_reference.py makes it.
REFERENCE = Path(__file__).with_name("heavybreaks.root")
LIMITS = (
    "They change the heavy hadron's share of the p_T of b and c jets. They do not reproduce the jets' multiplicity "
    "or substructure, and every other jet has weight 1."
)

_FIELDS, _ENTRIES = ("flavour", "x", "pt"), "entries"
# NanoAOD keeps generator jets above this p_T, in GeV.
_LEAST_PT = 10.0
_MOST_EVENTS, _FEWEST_JETS = 200_000, 300


def hadrons_of(particles: ak.Array, decayed: ak.Array) -> tuple[Axes, Array]:
    """Those that may be heavy, stable ones included, and their ids."""
    fields = ["px", "py", "pz", "pdgId"]
    both = ak.concatenate([one[fields][abs(one.pdgId) > 400] for one in (particles, decayed)], axis=1)
    return Axes.from_momenta(counts_of(both), *(flat(both[name]) for name in fields[:3])), flat(both.pdgId)


def heavy_jets(reader: Reader, fields: Sequence[str], chunk: tuple[int, int], radius: float) -> dict[str, Any]:
    """The b and c jets of a sample's chunk, clustered as NanoAOD's are: their flavour, x, p_T and breaks."""
    particles, decayed = (
        reader.collection(name, PARTICLE_FIELDS, *chunk) for name in (branches.PARTICLE, branches.DECAYED)
    )
    jets = Axes.of(anti_kt(particles, radius, _LEAST_PT)[0])
    flavour, x = heavy_fractions(jets, *hadrons_of(particles, decayed), radius)
    stored = read_breaks(reader, list(dict.fromkeys([*fields, *CHAIN_FIELDS])), *chunk)
    breaks, found = breaks_of_jets(stored, fields, jets, radius)
    columns = zip((*_FIELDS, _ENTRIES, branches.BREAK), (flavour, x, jets.pt, found.entries, breaks), strict=True)
    return {name: values[flavour > 0] for name, values in columns}


@dataclass(frozen=True)
class HeavySample:
    """`option` is the one by which a user names a sample."""

    files: list[EventFile]
    radius: float
    option: str
    shipped: bool

    @classmethod
    def open(cls, sim: Inputs | None, radius: float, option: str) -> HeavySample:
        if sim is None:
            if radius != RADIUS:
                raise HomerError(
                    f"The jets that ship with homer-hep have R = {RADIUS}, not {radius:g}. Give {option} a sample "
                    "from homer-hep generate --decayed."
                )
            return cls([open_events(str(REFERENCE))], radius, option, True)
        files = find_files(sim)
        for file in files:
            require_histories(file, LUND_FIELDS)
            require_directions(file)
            needed = [*PARTICLE_BRANCHES, branches.member(branches.DECAYED, "pdgId")]
            file.require(needed, f"Give {option} a sample from homer-hep generate --decayed.")
        return cls(files, radius, option, False)

    def suited(self, found: Weigher) -> Weigher:
        """A weigher for these files, once it is known to change nothing that heavy hadrons cannot follow."""
        if found.ratio.needs_final_two:
            raise HomerError(
                "Weights from the heavy hadrons alone follow only f(z), and this model also changes flavours or "
                "kicks. Join the histories with --histories, or use a model of f(z), such as lep-sld-fz."
            )
        if self.shipped and set(found.break_fields) - set(LUND_FIELDS):
            raise HomerError(
                "The jets that ship with homer-hep lack what a model of the paper's method, or one with leading "
                f"hadrons, reads. Give {self.option} a sample from homer-hep generate --decayed."
            )
        for file in () if self.shipped else self.files:
            require_histories(file, found.break_fields)
        return found

    @property
    def assumption(self) -> str:
        if not self.shipped:
            return f"They assume the process and the tune of the sample with {Path(self.files[0].path).name}."
        return (
            "They were derived on tt̄ events with PYTHIA's default fragmentation. For another process or f(z), "
            f"give {self.option} a sample like yours."
        )


def _weighed(task: tuple[EventFile, int, Weigher, HeavySample]) -> Array:
    """A row for each jet: its flavour, x and p_T, then its weights."""
    file, events, weigher, sample = task
    rows = []
    with reading(file) as reader:
        for chunk in ((start, min(stop, events)) for start, stop in file.chunks() if start < max(events, 1)):
            if sample.shipped:
                stored = reader.collection("Jet", (*_FIELDS, "breaks", "light"), *chunk)
                jets = {name: flat(stored[name]) for name in _FIELDS}
                breaks = read_breaks(reader, weigher.break_fields, *chunk)
                log_weights = weigher.ratio.log_weights(ak.unflatten(breaks[0], flat(stored.breaks).astype(int)))
                log_weights = log_weights + np.outer(flat(stored.light), weigher.density_change)
            else:
                jets = heavy_jets(reader, weigher.break_fields, chunk, sample.radius)
                log_weights = weigher.of_jet_breaks(jets[branches.BREAK], jets[_ENTRIES])
            weights = storable(log_weights, file, np.full(len(log_weights), f"{chunk[0]} or a later one"))
            rows.append(np.column_stack([*(jets[name] for name in _FIELDS), weights]).astype(np.float32))
    return np.concatenate(rows)


def heavy_weights(weigher: Weigher, sample: HeavySample, client: Workers | None) -> dict[int, FractionWeight]:
    """The function of each flavour. The shipped jets need no `client`."""
    share = min(1, _MOST_EVENTS / max(1, sum(file.entries for file in sample.files)))
    light = HeavySample([], sample.radius, sample.option, sample.shipped)
    tasks = {file.path: (file, int(np.ceil(share * file.entries)), weigher, light) for file in sample.files}
    if client is None or sample.shipped:
        rows = np.concatenate([_weighed(task) for task in tasks.values()])
    else:
        rows = np.concatenate(map_tasks(client, _weighed, tasks, "Weighing heavy jets"))
    functions = {}
    for quark, name in ((BOTTOM, "b"), (CHARM, "c")):
        own = rows[rows[:, 0] == quark].astype(float)
        if len(own) >= _FEWEST_JETS:
            functions[quark] = fit_fraction_weight(own[:, 1], own[:, 2], own[:, 3:])
        else:
            warn(f"The {sample.option} sample has {len(own)} {name} jets, not {_FEWEST_JETS}: they get weight 1.")
    if not functions:
        raise HomerError(f"The {sample.option} sample has too few b and c jets. Give a larger one, such as of tt̄.")
    return functions
