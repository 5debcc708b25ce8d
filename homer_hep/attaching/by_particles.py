"""Attaching by particles: a weight from them alone, learned on a simulation that has histories."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from homer_hep.attaching.columns import WEIGHTS, storable
from homer_hep.attaching.eventlevel import EventLevelWeight, fit_tilt
from homer_hep.attaching.routes import Order, Plan, Results, Route, collides_hadrons, digest_of, run_steps
from homer_hep.cluster.tasks import Workers
from homer_hep.errors import HomerError, listing, warn
from homer_hep.histories.stored import require_fields, require_histories
from homer_hep.inputs.choices import check_chosen
from homer_hep.inputs.finding import Inputs, collision_energy
from homer_hep.io import branches
from homer_hep.io.eventfiles import EventFile, Reader
from homer_hep.io.friends import FriendTask
from homer_hep.models.weigher import Weigher
from homer_hep.numerics.arrays import Array
from homer_hep.observables.thirteen import OBSERVABLES
from homer_hep.records.frames import boost_of
from homer_hep.records.particles import particle_layout
from homer_hep.samples.blocks import load_blocks
from homer_hep.samples.opening import check_same_energy, open_sample
from homer_hep.samples.parts import Lists, Part
from homer_hep.samples.sample import Sample
from homer_hep.samples.sources import ObservableSource, check_energy_used

_MOST_EVENTS = 500_000
_CHECKED_EVENTS = 1000
# The part of a file that may lie beyond the simulation in one observable, and what a skim may do to a mean weight.
_MOST_OUTSIDE, _MEAN_FACTOR = 0.25, 2.0
_MEND = "Give --from-particles a sample of the same process and decays, or join the histories with --histories."
_FINAL = list(OBSERVABLES).index("nFinal")


@dataclass(frozen=True)
class FromParticles:
    """A weight from the ntuple's particles, learned on `sim`, a sample of the same process with histories.

    `branches` maps roles (px, py, pz or pt, eta, phi; mass or energy; pdgId or charge; status) to the
    ntuple's branches, where the layout is not a known one. `unit` is "GeV" or "MeV". `weight`
    is the branch of the event weight in `sim`.

    The weight is the one nearest to 1 that reproduces the 13 observables and their correlations in pairs, and nothing
    else. The record must be whole: a file is refused unless its events carry 80 to 110% of √s, and resemble `sim`'s.
    """

    sim: Inputs
    branches: Mapping[str, str] | None = None
    unit: str = "GeV"
    weight: str | None = None


def _weigh(tilt: EventLevelWeight, source: ObservableSource, reader: Reader, start: int, stop: int) -> Part:
    log_weights = tilt.log_weights(source.read(reader, start, stop))
    return {WEIGHTS: Lists.single(storable(log_weights, reader.file, np.arange(start, stop)))}


def _observables_and_weights(
    weigher: Weigher, source: ObservableSource, reader: Reader, start: int, stop: int
) -> Array:
    weights = weigher.read(reader, start, stop)
    return np.hstack([source.read(reader, start, stop), weights.astype(np.float32)])


def _check_reach(path: str, found: Array, simulated: Array) -> None:
    """Beyond the simulation the weight is an extrapolation."""
    outside = ((found < simulated.min(axis=0) - 1e-4) | (found > simulated.max(axis=0) + 1e-4)).sum(axis=0)
    beyond = [name for name, count in zip(OBSERVABLES, outside, strict=True) if count > 2 + _MOST_OUTSIDE * len(found)]
    if beyond:
        raise HomerError(
            f"{path}: {outside.max() / len(found):.0%} of the events checked lie outside the simulation's range of "
            f"{listing(beyond, 3)}, where no weight can be learned. {_MEND}"
        )


def _check_mean(path: str, found: Array, tilt: EventLevelWeight, spread: float) -> None:
    """`spread` is the standard deviation of a simulated event's weight."""
    mean = float(np.exp(np.minimum(tilt.log_weights(found)[:, 0], 50)).mean())
    if not 1 / _MEAN_FACTOR < mean < _MEAN_FACTOR and abs(mean - 1) > 5 * spread / np.sqrt(len(found)):
        raise HomerError(
            f"{path}: the weights would average {mean:.2g}, not 1, so its events differ from the simulation's. {_MEND}"
        )


def _compare_multiplicities(ours: Array, theirs: Array) -> None:
    """Events of a like process, or with other decays, pass every other check."""
    error = ours.std() * np.sqrt(1 / len(ours) + 1 / len(theirs))
    if abs(theirs.mean() - ours.mean()) > 5 * error + 0.02 * ours.mean():
        warn(
            f"The ntuple's events have {theirs.mean():.1f} final particles on average, and the simulation's "
            f"{ours.mean():.1f}. A skim may explain that. Otherwise the two differ in process or decays, "
            "and these weights are wrong: use --histories."
        )


def learn_event_weight(weigher: Weigher, sim: Sample, ntuples: Sample, client: Workers) -> EventLevelWeight:
    heads = Sample([(source, 0, min(stop, _CHECKED_EVENTS)) for source, _, stop in ntuples.ranges])
    pilots = [
        (source.file.path, block.stored)
        for (source, _, _), block in zip(heads.chunks().values(), load_blocks(heads, None, client), strict=True)
    ]
    blocks = list(load_blocks(sim.first(_MOST_EVENTS), None, client, partial(_observables_and_weights, weigher)))
    gen_weights = np.concatenate([block.weights for block in blocks])
    if gen_weights.sum() <= 0:
        raise HomerError("The event weights of the --from-particles sample sum to zero or less.")
    observables, weights = np.hsplit(np.concatenate([block.stored for block in blocks]), [len(OBSERVABLES)])
    for path, found in pilots:
        _check_reach(path, found, observables)
    tilt = fit_tilt(observables, gen_weights, weights)
    for path, found in pilots:
        _check_mean(path, found, tilt, float(weights[:, 0].std()))
    if pilots:
        _compare_multiplicities(observables[:, _FINAL], np.concatenate([found[:, _FINAL] for _, found in pilots]))
    return tilt


def _plan(order: Order, files: list[EventFile], route: FromParticles) -> Plan:
    if order.jets:
        raise HomerError(
            "--from-particles gives weights to events. For b and c jets with no histories, use --from-hadrons SIM."
        )
    if order.per_break:
        raise HomerError("--per-break needs histories, and --from-particles has none. Leave one of them out.")
    sim = open_sample(route.sim, "--from-particles sample", (), None, tree=order.tree, weight=route.weight)
    check_chosen(sim.files, None, route.weight)
    for file in sim.files:
        require_histories(file, ())
    weigher, sqrt_s = order.weigher_for(sim.files, files), order.sqrt_s
    for file in sim.files:
        require_fields(file, weigher.fields())
    layouts = [particle_layout(file, route.branches or {}, route.unit) for file in files]
    energies = [collision_energy(file, sqrt_s, sim.sqrt_s) for file in files]
    check_energy_used(files, sqrt_s)
    sources = [
        ObservableSource(*parts, whole=True, boost=boost_of(*parts))
        for parts in zip(files, layouts, energies, strict=True)
    ]
    check_same_energy(sim, Sample.of(sources))
    if collides_hadrons(sim.files):
        warn(
            "In pp and other hadron collisions, the 13 observables of a whole event say almost nothing of its string "
            "breaks, so these weights are of no use for an uncertainty. Recover the breaks with --generated-with, "
            "or join them with --histories, and pass --linear."
        )

    def run(tasks: Sequence[FriendTask], folder: Path, client: Workers) -> Results:
        tilt = learn_event_weight(weigher, sim, Sample.of(sources), client)
        return run_steps(tasks, [partial(_weigh, tilt, source) for source in sources], folder, client)

    details: dict[str, Any] = {
        "branch": branches.EVENT_LEVEL_WEIGHT,
        "sim": digest_of(sim.files),
        "unit": route.unit,
        "sqrtS": sqrt_s,
    }
    boosts = {source.boost for source in [*sources, *(source for source, _, _ in sim.ranges)] if source.boost}
    weights = {file.weight for file in sim.files} - {None, branches.GEN_WEIGHT}
    unusual = {"centreOfMass": bool(boosts), "simWeights": sorted(map(str, weights))}
    details |= {key: value for key, value in unusual.items() if value}
    return Plan(files, weigher, {}, run, details | {"particles": dict(route.branches or {})})


ROUTE = Route(3, "an event-level weight from the particles", _plan)
