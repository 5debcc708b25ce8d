"""Final-state particles from our samples and from other people's generator records."""

from collections.abc import Mapping
from dataclasses import dataclass

import awkward as ak
import numpy as np

from homer_hep.errors import HomerError, listing, near_matches
from homer_hep.io import branches
from homer_hep.io.eventfiles import EventFile, Reader
from homer_hep.numerics.arrays import Array, counts_of, flat, sum_by_event
from homer_hep.records.entries import charges
from homer_hep.records.indexed import CARTESIAN, KNOWN, POLAR, cartesian

ROLES = ("px", "py", "pz", "pt", "eta", "phi", "mass", "energy", "pdgId", "charge", "status")
UNITS = {"GeV": 1.0, "MeV": 1e-3}

# γβ of a moving frame.
Boost = tuple[float, float, float]

_KNOWN = [{role: branches.member(branches.PARTICLE, role) for role in ROLES}]
_KNOWN += [{role: names[role] for role in ROLES} for _, names in KNOWN]
# NanoAOD rounds momenta to about 1% and stores light masses as 0, so a whole event may be off by a few %.
_ENERGY_RANGE = (0.8, 1.1)
# The part of the events whose total charge may differ from that of the rest.
_UNBALANCED = 0.02


@dataclass(frozen=True)
class ParticleLayout:
    """Which branch plays which role, and the size of their unit in GeV."""

    names: dict[str, str]
    unit: float = 1.0
    # Whether the command has options for these two, which a message may then suggest.
    adjustable: bool = False

    @property
    def is_generator_record(self) -> bool:
        return self.names.get("px") != branches.member(branches.PARTICLE, "px")


def _usable(names: Mapping[str, str]) -> dict[str, str] | None:
    momentum = next((roles for roles in (CARTESIAN, POLAR) if set(roles) <= set(names)), None)
    if momentum is None or not {"charge", "pdgId"} & set(names):
        return None
    unused = set(CARTESIAN + POLAR) - set(momentum)
    return {role: name for role, name in names.items() if role not in unused}


def particle_layout(file: EventFile, names: Mapping[str, str] | None = None, unit: str = "GeV") -> ParticleLayout:
    """The layout that `names` give, completed from the known layout that the file has, if any."""
    adjustable, names = names is not None, dict(names or {})
    if unit not in UNITS:
        raise HomerError(f"The unit must be {' or '.join(UNITS)}, not {unit}.")
    for role in set(names) - set(ROLES):
        raise HomerError(f"{role} is not a particle role ({', '.join(ROLES)}).{near_matches(role, ROLES)}")
    file.require(list(names.values()))
    present = [{role: name for role, name in known.items() if name in file.branches} for known in _KNOWN]
    for candidate in [names, *(known | names for known in present)]:
        if usable := _usable(candidate):
            return ParticleLayout(usable, UNITS[unit], adjustable)
    mend = "Name others with --particle-branch" if adjustable else "Rename yours"
    raise HomerError(
        f"{file.path} has no particles that homer-hep recognises. It needs px, py, pz or pt, eta, phi, and "
        f"charge or pdgId, as Particle_*, GenPart_* or Delphes' Particle.*. {mend}. "
        f"The branches are: {listing(sorted(file.branches), 12)}."
    )


def _check_whole(energies: Array, charges: Array, sqrt_s: float, path: str, start: int, adjustable: bool) -> None:
    """A whole record conserves energy, and charge too, which shows the loss of even soft particles."""
    fraction = energies / sqrt_s
    wrong = np.flatnonzero((fraction < _ENERGY_RANGE[0]) | (fraction > _ENERGY_RANGE[1]))
    unbalanced = len(charges) - np.unique(charges, return_counts=True)[1].max(initial=0)
    if len(wrong):
        found = (
            f"{path}: in {len(wrong)} of {len(fraction)} events checked, such as entry {start + wrong[0]}, the "
            f"final particles carry {fraction[wrong[0]]:.1%} of √s = {sqrt_s:g} GeV."
        )
        if fraction[wrong[0]] > 1:
            unit = "--unit" if adjustable else "that momenta are in GeV"
            raise HomerError(f"{found} Check the energy, {unit}, and that a status branch marks the final particles.")
    elif unbalanced > _UNBALANCED * len(charges):
        found = f"{path}: in {unbalanced} of {len(charges)} events checked, the final particles do not conserve charge."
    else:
        return
    mend = "Join it to its histories by event id instead: --histories DIR." if adjustable else "Use whole events."
    raise HomerError(
        f"{found} The record is pruned, as in standard CMS NanoAOD, so its observables would be wrong. {mend}"
    )


def energies(column: Mapping[str, Array]) -> Array:
    if "energy" in column:
        return column["energy"]
    return np.sqrt(sum(np.square(column.get(role, 0.0), dtype=float) for role in (*CARTESIAN, "mass")))


def at_rest(column: Mapping[str, Array], boost: Boost) -> dict[str, Array]:
    """The momenta and energies in the frame that moves with γβ = `boost`."""
    gamma, energy = np.sqrt(1 + np.dot(boost, boost)), energies(column)
    momenta = np.array([column[role] for role in CARTESIAN], float)
    along = np.array(boost) @ momenta
    momenta += np.outer(boost, along / (gamma + 1) - energy)
    return dict(zip(CARTESIAN, momenta, strict=True)) | {"energy": gamma * energy - along}


def read_columns(
    reader: Reader, layout: ParticleLayout, start: int, stop: int, *, masses: bool
) -> tuple[dict[str, Array], Array]:
    """The final particles' flat columns in GeV, with `px`, `py`, `pz` and `charge`; and their number in each event."""
    needed = {*CARTESIAN, *POLAR, "status", "charge" if "charge" in layout.names else "pdgId"}
    if masses or {"pt", "energy"} <= set(layout.names):
        needed |= {"mass", "energy"}
    found = reader.records({role: name for role, name in layout.names.items() if role in needed}, start, stop)
    if "status" in found.fields:
        found = found[found["status"] == 1]
    counts = counts_of(found)
    column = cartesian({role: flat(found[role]) for role in found.fields})
    if "charge" not in column:
        column["charge"] = charges(column["pdgId"], known=True)
    for role in {*CARTESIAN, "mass", "energy"} & set(column):
        column[role] = column[role].astype(np.float64) * layout.unit
    return column, counts


def read_particles(
    reader: Reader,
    layout: ParticleLayout,
    start: int,
    stop: int,
    whole_at: float | None = None,
    boost: Boost | None = None,
) -> ak.Array:
    """Final particles with `px`, `py`, `pz` in GeV and `charge`, in the frame `boost`.

    With `whole_at`, events must carry about that energy, and conserve charge.
    """
    column, counts = read_columns(reader, layout, start, stop, masses=whole_at is not None or boost is not None)
    if boost is not None:
        column |= at_rest(column, boost)
    if whole_at is not None:
        totals = sum_by_event(energies(column), counts), sum_by_event(column["charge"], counts).round()
        _check_whole(*totals, whole_at, reader.file.path, start, layout.adjustable)
    return ak.unflatten(ak.zip({role: column[role] for role in (*CARTESIAN, "charge")}), counts)
