"""An ntuple's jets: finding their branches and reading them, or clustering them from its particles."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import awkward as ak
import numpy as np

from homer_hep.errors import HomerError, listing, near_matches
from homer_hep.io import branches
from homer_hep.io.eventfiles import EventFile, Reader, reading
from homer_hep.observables.antikt import PARTICLE_FIELDS, anti_kt
from homer_hep.observables.cones import Axes
from homer_hep.records.particles import UNITS

ROLES = ("pt", "eta", "phi")
# The collection that is clustered where a file lacks it, and the least p_T of its jets in GeV.
CLUSTERED, CLUSTERED_PT = "AntiKt", 20.0
PARTICLE_BRANCHES = [branches.member(branches.PARTICLE, field) for field in PARTICLE_FIELDS]

# Beyond this is only padding, such as −99.
_MOST_ETA = 15
_MEMBER = re.compile(r"(\w+?)(?:_|\.|\._0\.)([a-zA-Z][a-zA-Z0-9]*)")


def members_of(file: EventFile, collection: str) -> dict[str, str]:
    """A collection's branches by their field in lower case: `Jet_pt`, Delphes' `Jet.PT`, or an RNTuple's `Jet.pt`."""
    found = (_MEMBER.fullmatch(name) for name in sorted(file.branches) if name.startswith(collection))
    return {one[2].lower(): one[0] for one in found if one and one[1] == collection}


def has_particles(file: EventFile) -> bool:
    return file.branches.issuperset(PARTICLE_BRANCHES)


def read_axes(reader: Reader, names: Mapping[str, str], start: int, stop: int, unit: float = 1.0) -> Axes:
    axes = Axes.of(reader.records({role: names[role] for role in ROLES}, start, stop))
    if axes.pt.ndim != 1:
        raise HomerError(f"{reader.file.path}: {names['pt']} must hold one list of numbers an event.")
    return axes._replace(pt=axes.pt.astype(float) * unit)


@dataclass(frozen=True)
class JetSource:
    """`names` has the branch of each role, or is None for jets to cluster. `unit` is that of p_T, in GeV.

    With `one_a_row` the branches hold plain numbers, as in a tagging ntuple. With `lenient`, no jets are refused.
    """

    names: dict[str, str] | None
    radius: float
    unit: float = 1.0
    one_a_row: bool = False
    lenient: bool = False

    def cluster(self, particles: ak.Array) -> Axes:
        return Axes.of(anti_kt(particles, self.radius, CLUSTERED_PT)[0])

    def read(self, reader: Reader, start: int, stop: int) -> Axes:
        """A broken or padded jet gets a NaN η, which is near nothing."""
        if self.names is None:
            return self.cluster(reader.collection(branches.PARTICLE, PARTICLE_FIELDS, start, stop))
        if self.one_a_row:
            pt, eta, phi = (reader.column(self.names[role], start, stop) for role in ROLES)
            jets = Axes(np.ones(len(pt), int), pt.astype(float) * self.unit, eta, phi)
        else:
            jets = read_axes(reader, self.names, start, stop, self.unit)
        real, turned = (jets.pt > 0) & np.isfinite(jets.pt), np.abs(jets.phi) > 2 * np.pi + 0.01
        if (real & turned).sum() > 0.5 * real.sum() and not self.lenient:
            raise HomerError(
                f"{reader.file.path}: {self.names['phi']} has values such as {jets.phi[real & turned][0]:g}. A jet's "
                "φ must be in radians."
            )
        good = real & (np.abs(jets.eta) < _MOST_ETA) & np.isfinite(jets.phi) & ~turned
        if good.all():
            return jets
        return Axes(
            jets.counts, np.where(good, jets.pt, 1), np.where(good, jets.eta, np.nan), np.where(good, jets.phi, 0)
        )


def require_particles(files: Iterable[EventFile], sources: Mapping[str, JetSource]) -> None:
    """Of the files whose jets, by their path, are to be clustered."""
    for file in (file for file in files if file.path in sources and sources[file.path].names is None):
        file.require(PARTICLE_BRANCHES, f"{CLUSTERED} jets are clustered from them. Name stored jets with --jets.")


def _has_plain_numbers(file: EventFile, name: str) -> bool:
    with reading(file) as reader:
        return reader.depth(name) == 1


def jet_source(
    file: EventFile, collection: str, names: Mapping[str, str], radius: float, unit: str, *, lenient: bool = False
) -> JetSource:
    """The jets that `names` give, completed from the branches of `collection`."""
    if unit not in UNITS:
        raise HomerError(f"The unit must be {' or '.join(UNITS)}, not {unit}.")
    for role in set(names) - set(ROLES):
        raise HomerError(f"{role} is not a jet's role ({', '.join(ROLES)}).{near_matches(role, ROLES)}")
    file.require(list(names.values()))
    found = members_of(file, collection) | dict(names)
    if found.keys() >= set(ROLES):
        return JetSource(
            {role: found[role] for role in ROLES}, radius, UNITS[unit], _has_plain_numbers(file, found["pt"]), lenient
        )
    if collection == CLUSTERED and not found and unit == "GeV":
        return JetSource(None, radius)
    stems = {one[1] for name in file.branches if (one := _MEMBER.fullmatch(name))}
    others = sorted(stem for stem in stems if members_of(file, stem).keys() >= set(ROLES))
    missing = [role for role in ROLES if role not in found]
    raise HomerError(
        f"{file.path} has no branch {listing(branches.member(collection, role) for role in missing)}. "
        + (f"Its collections with pt, eta and phi are: {listing(others, 12)}. " if others else "")
        + f"Name other branches as in --jet-branch {missing[0]}=BRANCH."
        + (f" Or pass --jets {CLUSTERED}, which clusters its particles." if has_particles(file) else "")
    )
