"""Attaching by hadrons: weights for the b and c jets of standard NanoAOD, from `GenJet` and the pruned `GenPart`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from homer_hep.attaching.columns import WEIGHTS, jets_part, storable
from homer_hep.attaching.jets.heavy import LIMITS, HeavySample, heavy_weights
from homer_hep.attaching.jets.nanochecks import check_hadrons, check_name, check_spacing
from homer_hep.attaching.jets.options import AUTO, Jets, check_unit, mode_of, source_of
from homer_hep.attaching.routes import Order, Plan, Results, Route, digest_of, run_steps
from homer_hep.cluster.tasks import Workers
from homer_hep.errors import HomerError, warn
from homer_hep.inputs.finding import Inputs
from homer_hep.io.eventfiles import EventFile, Reader, reading
from homer_hep.io.friends import FriendTask
from homer_hep.numerics.arrays import Array, counts_of, flat, offsets_from
from homer_hep.observables.cones import Axes
from homer_hep.observables.jets import ROLES, JetSource, jet_source, members_of, read_axes
from homer_hep.samples.parts import Lists, Part
from homer_hep.weights.heavyjets import FractionWeight, heavy_fractions

_PARTICLES, _GEN_JETS = "GenPart", "GenJet"
# The generator jets that each index points to.
_LINKS = {"genjetidx": _GEN_JETS, "genjetak8idx": "GenJetAK8"}
_CHECKED_EVENTS = 2000


@dataclass(frozen=True)
class FromHadrons:
    """Weights for b and c jets from their heavy hadrons, for ntuples with no histories.

    `sim` is a sample with histories and decayed hadrons, of the same process and tune. Without it the
    function comes from the tt̄ jets that ship with homer-hep.
    """

    sim: Inputs | None = None


def has_hadrons(file: EventFile) -> bool:
    return members_of(file, _PARTICLES).keys() >= {*ROLES, "pdgid"}


@dataclass(frozen=True)
class _Branches:
    """`link` is the branch with the index of each jet's generator jet, where `jets` are not those themselves."""

    jets: JetSource
    gen_jets: JetSource
    gen_name: str
    link: str | None
    particles: Mapping[str, str]


def _branches(file: EventFile, jets: Jets) -> _Branches:
    if not has_hadrons(file):
        raise HomerError(
            f"{file.path} has no {_PARTICLES}_{{pt,eta,phi,pdgId}}, where the heavy hadrons would be. "
            "Keep them when you skim, or join the histories with --histories DIR."
        )
    source, members = source_of(jets, file), members_of(file, jets.collection)
    link, gen_name = next(
        ((members[key], name) for key, name in _LINKS.items() if key in members), (None, jets.collection)
    )
    check_name(jets, gen_name)
    if source.one_a_row:
        raise HomerError(
            f"{file.path} has one row for each jet, which needs histories. Join them with --histories DIR."
        )
    is_generated = "gen" in jets.collection.lower() or "truth" in jets.collection.lower()
    if link is None and not is_generated:
        raise HomerError(
            f"{file.path} has no histories, so the weights would come from generator jets and their hadrons. "
            f"{jets.collection} is not such a collection, and has no {jets.collection}_genJetIdx. Pass --jets "
            f"{_GEN_JETS} (with --jet-branch for other names), or join the histories with --histories DIR."
        )
    gen_jets = source if link is None else jet_source(file, gen_name, {}, jets.cone, jets.unit)
    return _Branches(source, gen_jets, gen_name, link, members_of(file, _PARTICLES))


def _fractions(reader: Reader, names: _Branches, start: int, stop: int) -> tuple[Axes, Array, Array]:
    """The generator jets, with their flavours and x."""
    source, particles = names.gen_jets, names.particles
    jets = source.read(reader, start, stop)
    if np.isfinite(jets.eta).any():
        check_unit(float(np.median(jets.pt[np.isfinite(jets.eta)])))
    axes = read_axes(reader, particles, start, stop, source.unit)
    species = reader.records({"id": particles["pdgid"]}, start, stop)
    if not np.array_equal(counts_of(species), axes.counts):
        raise HomerError(f"{reader.file.path}: {particles['pdgid']} does not have one number for each particle.")
    return jets, *heavy_fractions(jets, axes, flat(species["id"]), source.radius)


def _check_file(file: EventFile, names: _Branches) -> None:
    stop, label = min(file.entries, _CHECKED_EVENTS), members_of(file, names.gen_name).get("hadronflavour")
    with reading(file) as reader:
        jets, flavour, x = _fractions(reader, names, 0, stop)
        labels = flat(reader.records({"is": label}, 0, stop)["is"]) if label else None
    good = np.isfinite(jets.eta)
    check_spacing(file.path, names.gen_name, jets, names.gen_jets.radius)
    check_hadrons(file.path, names.gen_name, flavour[good], x[good], None if labels is None else labels[good])


@dataclass(frozen=True)
class _Weighing:
    names: _Branches
    functions: Mapping[int, FractionWeight]

    def _linked(self, reader: Reader, link: str, chunk: tuple[int, int], gen_jets: Axes) -> tuple[Axes, Array]:
        """The jets, and the flat index of each one's generator jet or −1."""
        jets, links = self.names.jets.read(reader, *chunk), reader.records({"at": link}, *chunk)
        if not np.array_equal(counts_of(links), jets.counts):
            raise HomerError(f"{reader.file.path}: {link} does not have one number for each jet.")
        at, event = flat(links["at"]).astype(int), np.repeat(np.arange(len(links)), jets.counts)
        # Older NanoAOD also points to generator jets that were too soft to keep.
        kept = (at >= 0) & (at < gen_jets.counts[event])
        places = np.where(kept, offsets_from(gen_jets.counts)[event] + at, -1)
        turn = np.remainder(jets.phi[kept] - gen_jets.phi[places[kept]] + np.pi, 2 * np.pi) - np.pi
        far = np.hypot(jets.eta[kept] - gen_jets.eta[places[kept]], turn) > 2 * self.names.gen_jets.radius
        if far.any():
            raise HomerError(
                f"{reader.file.path}: in entry {chunk[0] + event[kept][far][0]}, {link} points to a "
                f"{self.names.gen_name} far from the jet. If a skim dropped or sorted those, mend that branch, or "
                f"use --jets {self.names.gen_name}."
            )
        return jets, places

    def __call__(self, reader: Reader, start: int, stop: int) -> Part:
        jets, flavour, x = _fractions(reader, self.names, start, stop)
        log_weights = np.zeros((len(x), next(iter(self.functions.values())).values.shape[1]), np.float32)
        for quark, function in self.functions.items():
            log_weights[flavour == quark] = function.log_weights(x[flavour == quark], jets.pt[flavour == quark])
        weights = storable(log_weights, reader.file, np.repeat(np.arange(start, stop), jets.counts))
        if self.names.link is not None:
            jets, places = self._linked(reader, self.names.link, (start, stop), jets)
            weights = np.vstack([weights, np.ones((1, weights.shape[1]), np.float32)])[places]
        return jets_part(jets) | {WEIGHTS: Lists(jets.counts, weights)}


def _plan(order: Order, files: list[EventFile], route: FromHadrons) -> Plan:
    if (jets := order.jets) is None:
        raise HomerError("--from-hadrons gives weights to jets. Name them, as in --jets GenJet.")
    if mode_of(jets) != AUTO:
        raise HomerError("--normalise is for weights from histories: these average to 1 in their sample. Leave it out.")
    names = [_branches(file, jets) for file in files]
    sample = HeavySample.open(route.sim, jets.cone, "--from-hadrons")
    for file, one in zip(files, names, strict=True):
        _check_file(file, one)
    weigher = sample.suited(order.weigher_for(sample.files, files))
    warn(f"These weights come from no history. {LIMITS} {sample.assumption}")

    def run(tasks: Sequence[FriendTask], folder: Path, client: Workers) -> Results:
        functions = heavy_weights(weigher, sample, client)
        return run_steps(tasks, [_Weighing(one, functions) for one in names], folder, client)

    sources = {file.path: one.jets for file, one in zip(files, names, strict=True)}
    return Plan(files, weigher, sources, run, {"sim": digest_of(sample.files)})


ROUTE = Route(4, "the heavy hadrons in the jets", _plan)
