"""Warnings that any kind of fit may deserve. Each function returns a list with one sentence, or none."""

from collections.abc import Iterable

import numpy as np
from scipy import stats

from homer_hep.errors import listing
from homer_hep.numerics.arrays import Array
from homer_hep.observables.thirteen import OBSERVABLES
from homer_hep.samples.blocks import Block
from homer_hep.samples.sample import Sample
from homer_hep.samples.signatures import among

FEW_EFFECTIVE_EVENTS = 2000
# Below this p-value a fit is poor.
POOR_FIT = 0.001

_COMPARED_EVENTS = 10_000


def few_effective_events(effective: float) -> list[str]:
    if effective >= FEW_EFFECTIVE_EVENTS:
        return []
    return [
        f"Few effective events: the weighted simulation is worth only {effective:.0f}. Results and errors "
        "are unreliable. Generate more events, or fit with --iterations 5, which moves the simulation to the data."
    ]


def out_of_reach(sim: Iterable[Block], data: Iterable[Block]) -> list[str]:
    """Data beyond the simulation's range in some observable, more than chance explains."""
    ranges = np.array([(b.stored.min(axis=0), b.stored.max(axis=0)) for b in sim])
    low, high = ranges[:, 0].min(axis=0), ranges[:, 1].max(axis=0)
    outside = sum(((b.stored < low) | (b.stored > high)).sum(axis=0) for b in data)
    simulated, measured = (sum(len(block.weights) for block in blocks) for blocks in (sim, data))
    # Samples from one distribution give a negative binomial count; the factor allows for a shifted one.
    limit = max(stats.nbinom.isf(1e-4, 2, simulated / (simulated + 3 * measured)), 1e-3 * measured)
    beyond = [
        f"{name} ({count / measured:.1%})"
        for name, count in zip(OBSERVABLES, np.asarray(outside)[: len(OBSERVABLES)], strict=True)
        if count > limit
    ]
    if not beyond:
        return []
    return [
        f"Some data lie outside the simulation's reach, in {listing(beyond)}. No weight can fill a region "
        "that has no simulated event."
    ]


def shared_events(sim: Sample, data: Sample, sim_marks: Array, data_marks: Array) -> list[str]:
    seeds = [{file.provenance.get("seed") for file in events.files} for events in (sim, data)]
    shared = sorted(seed for seed in seeds[0] & seeds[1] if seed is not None)
    if not shared and not len(data_marks):
        twice = {file.identity for file in sim.files} & {file.identity for file in data.files}
        return ["Simulation and data share a file, so they are not independent."] * bool(twice)
    if not shared:
        step = 1 + len(data_marks) // _COMPARED_EVENTS
        part = among(data_marks[::step], sim_marks).mean()
        told = f"{part:.0%} of the data's events are also in the simulation, so the two are not independent."
        return [told] if part >= 0.01 else []
    return [f"Simulation and data share seed {listing(shared)}, so they are not independent. Use different seeds."]
