"""The particles that tables select from some events, with what several observables share worked out once."""

from functools import cached_property

import awkward as ak
import numpy as np

from homer_hep.errors import HomerError
from homer_hep.measurements.species import NEUTRINOS, Species, open_flavour, species_of
from homer_hep.numerics.arrays import Array, counts_of, flat, offsets_from
from homer_hep.observables import shapes
from homer_hep.observables.clustering import jet_resolutions
from homer_hep.records.particles import Boost, at_rest

_MOMENTUM = ("px", "py", "pz")
_SHARED = (*_MOMENTUM, "mass", "pdgId")


class Selected:
    """The rows `index` of flat columns. `offsets` say where each event starts among those rows."""

    def __init__(self, columns: dict[str, Array], offsets: Array, index: Array | None = None) -> None:
        self.columns, self.offsets, self.index = columns, offsets, index

    @classmethod
    def of(cls, particles: ak.Array, boost: Boost | None = None) -> "Selected":
        columns = {name: flat(particles[name]) for name in particles.fields}
        if not all(np.isfinite(columns[name]).all() for name in _MOMENTUM):
            raise HomerError("An event has a NaN or infinite momentum. Remove or repair it.")
        if boost:
            moved = columns | at_rest(columns, boost)
            columns = {name: moved[name] for name in columns}
        return cls(columns, offsets_from(counts_of(particles)))

    def __getitem__(self, name: str) -> Array:
        return self.columns[name] if self.index is None else self.columns[name].take(self.index)

    def where(self, keep: Array) -> "Selected":
        rows = np.flatnonzero(keep)
        index = rows if self.index is None else self.index[rows]
        return Selected(self.columns, np.searchsorted(rows, self.offsets), index)

    def with_ids(self, ids: tuple[int, ...]) -> "Selected":
        return self.where(np.logical_or.reduce([self._unsigned == one for one in ids]))

    def joined(self, other: "Selected") -> "Selected":
        """With the particles of `other` in the same events."""
        if not (self.offsets[-1] and other.offsets[-1]):
            return self if self.offsets[-1] else other
        owners = [np.repeat(np.arange(len(one.counts)), one.counts) for one in (self, other)]
        columns = {name: np.concatenate([self[name], other[name]]) for name in _SHARED}
        return Selected(columns, self.offsets + other.offsets, np.argsort(np.concatenate(owners), kind="stable"))

    def four_vectors(self, fields: tuple[str, ...] = ()) -> ak.Array:
        """What a user's function gets: `fields` and the charge, or else every column."""
        import vector
        from particle.pdgid import three_charge

        columns = {name: self[name] for name in fields or self.columns}
        if fields:
            ids, which = np.unique(columns["pdgId"], return_inverse=True)
            columns["charge"] = np.array([(three_charge(int(one)) or 0) // 3 for one in ids], np.int32)[which]
        records = ak.zip(columns, with_name="Momentum4D", behavior=vector.backends.awkward.behavior)
        return ak.unflatten(records, self.counts)

    @cached_property
    def _unsigned(self) -> Array:
        return np.abs(self["pdgId"])

    @cached_property
    def counts(self) -> Array:
        return np.diff(self.offsets)

    @cached_property
    def momenta(self) -> Array:
        return np.stack([self[name] for name in _MOMENTUM], axis=1, dtype=np.float64)

    @cached_property
    def sizes(self) -> Array:
        return np.sqrt(np.einsum("ij,ij->i", self.momenta, self.momenta))

    @cached_property
    def energies(self) -> Array:
        return np.sqrt(self.sizes**2 + np.square(self["mass"], dtype=float))

    @cached_property
    def thrust(self) -> tuple[Array, Array]:
        return shapes.thrust_shapes(self.offsets, self.momenta)

    @cached_property
    def major(self) -> tuple[Array, Array]:
        return shapes.thrust_frames(self.offsets, self.momenta, self.thrust[1])

    @cached_property
    def sphericity(self) -> tuple[Array, Array]:
        return shapes.sphericity_frames(self.offsets, self.momenta)

    @cached_property
    def masses(self) -> Array:
        return shapes.hemisphere_masses(self.offsets, self.momenta, self.energies, self.thrust[1])

    @cached_property
    def durham(self) -> Array:
        return jet_resolutions(self.offsets, self.momenta, self.energies, False)

    @cached_property
    def jade(self) -> Array:
        return jet_resolutions(self.offsets, self.momenta, self.energies, True)


class Selections:
    """Some events in the frame `boost`. Indexing by a table's `particles` selects them, once."""

    def __init__(self, particles: ak.Array, decayed: ak.Array | None, boost: Boost | None) -> None:
        self._final = Selected.of(particles, boost)
        self._decayed = None if decayed is None else Selected.of(decayed, boost)
        self._made = {"all": self._final}

    def _species(self, species: Species) -> Selected:
        if not species.needs_decayed:
            return self._final.with_ids(species.ids)
        assert self._decayed is not None
        if species.flag:
            flagged = self._decayed.where(self._decayed[species.flag])
            return flagged.where(open_flavour(flagged["pdgId"]) == species.quark)
        return self._final.with_ids(species.ids).joined(self._decayed.with_ids(species.ids))

    def __getitem__(self, name: str) -> Selected:
        if name not in self._made:
            if species := species_of(name):
                self._made[name] = self._species(species)
            elif name == "charged":
                self._made[name] = self._final.where(self._final["charge"] != 0)
            else:
                self._made[name] = self._final.where(~np.isin(np.abs(self._final["pdgId"]), NEUTRINOS))
        return self._made[name]

    def four_vectors(self, name: str) -> ak.Array:
        return self[name].four_vectors(_SHARED if species_of(name) else ())
