"""Tables together with what they measure: ready to be compared with a simulation."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from homer_hep.errors import HomerError
from homer_hep.io.provenance import ENERGY_TOLERANCE
from homer_hep.measurements.covariance import Covariance, variance_of_sum
from homer_hep.measurements.quantities import Observable
from homer_hep.measurements.species import species_of
from homer_hep.numerics.arrays import Array

FITTED, HELD_OUT = "fit", "held-out"
FAMILIES = ("shapes", "inclusive", "identified", "heavy", "yields")
QUARKS = {"u": 2, "d": 1, "s": 3, "c": 4, "b": 5}

# Far enough for a detuned baseline to pass, and near enough to catch a factor of 2 or 100.
_NORMALISATION_FACTOR = 1.35
# Tunes miss the rates of rare hadrons by more.
_DECAYED_FACTOR = 1.8


@dataclass(frozen=True)
class Measurement:
    """The usable bins of one table. `shared` are shifts that move every table that names them together.

    With `free_normalisation`, only its shape is measured. With `per_particle`, it is divided by the number of
    selected particles, not of events. `axes` are the particles that define an event's axes, if not its own.
    """

    name: str
    observable: Observable
    particles: str
    flavours: tuple[int, ...]
    normalisation: str
    role: str
    low: Array
    high: Array
    value: Array
    own_covariance: Covariance
    shared: dict[str, Array] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    origin: str = field(default="", repr=False)
    family: str = "inclusive"
    experiment: str = ""
    free_normalisation: bool = False
    per_particle: bool = False
    axes: str = ""
    # Its analysis and id, if it comes from a file that has a mapping; and whether that mapping was used.
    published: str = field(default="", repr=False)
    mapped: bool = field(default=False, repr=False)
    # The floor that its file states. It is already in `own_covariance`, and the fit adds none of its own.
    error_floor: float | None = field(default=None, repr=False)

    @property
    def needs_decayed(self) -> bool:
        species = species_of(self.particles)
        return species is not None and species.needs_decayed

    @property
    def label(self) -> str:
        """For the axis of its observable, in matplotlib's mathtext."""
        species = species_of(self.particles)
        quarks = "".join(name for name, quark in QUARKS.items() if quark in self.flavours)
        parts = (
            self.observable.label,
            species.label if species else f"{self.particles} particles",
            self.axes not in ("", self.particles) and f"axes of {self.axes} particles",
            quarks and f"{quarks} events",
        )
        return ", ".join(part for part in parts if part)

    @property
    def widths(self) -> Array:
        """What the content of each bin is divided by."""
        return self.high - self.low if self.normalisation == "density" else np.ones(len(self.value))


@dataclass(frozen=True)
class Measurements:
    """Tables at one energy. All their bins, end to end, make one vector of data."""

    tables: Sequence[Measurement]
    sqrt_s: float
    source: str = ""

    def with_role(self, role: str) -> "Measurements":
        return Measurements([table for table in self.tables if table.role == role], self.sqrt_s, self.source)

    @property
    def slices(self) -> list[slice]:
        ends = np.cumsum([len(table.value) for table in self.tables])
        return [slice(end - len(table.value), end) for table, end in zip(self.tables, ends, strict=True)]

    @property
    def values(self) -> Array:
        return np.concatenate([table.value for table in self.tables])

    @property
    def errors(self) -> Array:
        """Each bin's whole error, with the shared shifts."""
        parts = (one.own_covariance.diagonal() + sum(shift**2 for shift in one.shared.values()) for one in self.tables)
        return np.sqrt(np.concatenate(list(parts)))

    @property
    def covariance(self) -> Array:
        """A square matrix over all the bins, which nothing in a fit or a report needs."""
        covariance = block_diag(*(np.asarray(table.own_covariance) for table in self.tables))
        for name in dict.fromkeys(name for table in self.tables for name in table.shared):
            shift = np.concatenate([table.shared.get(name, 0 * table.value) for table in self.tables])
            covariance += np.outer(shift, shift)
        return covariance

    def record(self) -> list[dict[str, Any]]:
        """What a model remembers of the tables that it was fitted to."""
        return [{"name": table.name, "values": table.value.tolist()} for table in self.tables]

    def check_energy(self, sqrt_s: float) -> None:
        if abs(self.sqrt_s / sqrt_s - 1) > ENERGY_TOLERANCE:
            raise HomerError(
                f"The measurements in {self.source} are at √s = {self.sqrt_s:g} GeV, and the simulation is at "
                f"{sqrt_s:g} GeV. Generate it at the energy of the data."
            )

    def check_normalisation(self, baseline: Array) -> None:
        """Compare each table's integral with that of the unweighted simulation over the same bins."""
        for table, part in zip(self.tables, self.slices, strict=True):
            if table.mapped and table.needs_decayed:
                # Its units are known to be right, and a tune may make none of a hadron at all.
                continue
            measured, simulated = table.value @ table.widths, baseline[part] @ table.widths
            error = np.sqrt(variance_of_sum(table.own_covariance, table.widths))
            factor = _DECAYED_FACTOR if table.needs_decayed else _NORMALISATION_FACTOR
            far = not simulated / factor <= measured <= simulated * factor
            if far and not table.free_normalisation and abs(measured - simulated) > 3 * error:
                raise HomerError(
                    f'{table.name}: read as "{table.normalisation}", its bins add up to {measured:.4g}, and the '
                    f"simulation's to {simulated:.4g}. Check its normalisation, scale, observable and particles in "
                    f"{self.source}, and that the simulation is of complete events."
                )
