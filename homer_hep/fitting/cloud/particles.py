"""The final particles of events, as the network takes them."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from homer_hep.errors import HomerError
from homer_hep.io.eventfiles import Reader
from homer_hep.numerics.arrays import Array, counts_of, flat
from homer_hep.records.particles import read_particles
from homer_hep.samples.sample import Sample
from homer_hep.samples.sources import ObservableSource


class Cloud(NamedTuple):
    # A row for each particle: px, py, pz in GeV, charge and species.
    particles: Array
    # How many each event has.
    sizes: Array


def species_of(pdg_ids: Array) -> Array:
    """Photons, charged leptons, neutrinos, kaons and baryons are 1 to 5. Pions and the rest are 0.

    >>> species_of(np.array([-211, 22, 13, -14, 130, -2212]))
    array([0, 1, 2, 3, 4, 5])
    """
    ids = np.abs(pdg_ids)
    listed = [np.isin(ids, kind) for kind in ((22,), (11, 13, 15), (12, 14, 16), (130, 310, 311, 321))]
    return np.select([*listed, ids // 1000 % 10 > 0], [1, 2, 3, 4, 5])


def have_species(samples: Iterable[Sample]) -> bool:
    return all("pdgId" in source.layout.names for events in samples for source, _, _ in events.ranges)


def read_cloud(source: ObservableSource, reader: Reader, start: int, stop: int, *, species: bool) -> Cloud:
    """In the frame of the observables. Without `species`, every particle counts as a pion."""
    found = read_particles(reader, source.layout, start, stop, None, source.boost)
    columns = [flat(found[name]) for name in ("px", "py", "pz", "charge")]
    kinds = np.zeros(len(columns[0]))
    if species:
        if "pdgId" not in source.layout.names:
            raise HomerError(f"{source.file.path} has no pdgId for its particles, which this model's network reads.")
        names = {role: name for role, name in source.layout.names.items() if role in ("pdgId", "status")}
        ids = reader.records(names, start, stop)
        kinds = species_of(flat((ids[ids["status"] == 1] if "status" in names else ids)["pdgId"]))
    cloud = Cloud(np.stack([*columns, kinds], axis=1, dtype=np.float32, casting="unsafe"), counts_of(found))
    if not (good := np.isfinite(cloud.particles).all(axis=1)).all():
        entry = source.file.rows(start, stop)[np.searchsorted(np.cumsum(cloud.sizes), np.argmin(good), side="right")]
        raise HomerError(f"{source.file.path}: entry {entry} has a NaN or infinite momentum. Remove or repair it.")
    return cloud
