"""Learned summaries: a network's estimate of E[score of the history | particles], from simulation alone.

The score is a sum over breaks. Each break's term is credited to the particle nearest to its hadron, and the network
learns each particle's credit. Whatever the crediting, the estimates add up to that of the event; a good one spares
the network the noise of all the other breaks.
"""

from functools import partial

import awkward as ak
import numba
import numpy as np

from homer_hep.cluster.tasks import Workers
from homer_hep.errors import HomerError
from homer_hep.fitting.cloud.particles import Cloud, have_species, read_cloud
from homer_hep.fitting.cloud.reader import CloudReader, check_size, training_part
from homer_hep.fitting.cloud.training import train_network
from homer_hep.fitting.devices import check_workers, run_training
from homer_hep.fitting.direct.prior import square_root, theta_covariance
from homer_hep.histories.stored import read_breaks
from homer_hep.io import branches
from homer_hep.io.eventfiles import reading
from homer_hep.numerics.arrays import Array, counts_of, flat, offsets_from
from homer_hep.records.particles import read_particles
from homer_hep.samples.sample import Chunk, Sample
from homer_hep.weights.basis import Basis
from homer_hep.weights.leading import with_leading

OUTPUTS = 12
_PILOT_EVENTS = 1000
_DIRECTION = ("eta", "phi")


def break_scores(breaks: ak.Array, basis: Basis, slopes: Array) -> Array:
    """A row for each break. `slopes` are those of the design's coefficients, along some directions in θ."""
    columns, pieces = basis.design(ak.unflatten(ak.flatten(with_leading(breaks)), 1))
    used = slopes[columns]
    return np.concatenate([rows @ used for rows in pieces])


def score_slopes(breaks: ak.Array, basis: Basis, origin: Array) -> Array:
    """Along the directions in which the prior lets f(z) change most, scaled so that a break's scores have RMS 1."""
    slopes = basis.coefficients(origin)[1] @ square_root(theta_covariance(0.15, 0.06, basis.classes))
    scores = break_scores(breaks, basis, slopes)
    variances, axes = np.linalg.eigh(scores.T @ scores / max(len(scores), 1))
    if not variances[-OUTPUTS] > 1e-12 * variances[-1]:
        raise HomerError("The simulation has almost no string breaks, so there is nothing to learn from.")
    return slopes @ axes[:, -OUTPUTS:] / np.sqrt(variances[-OUTPUTS:])


@numba.njit(cache=True, nogil=True)
def credit(scores: Array, aims: Array, break_offsets: Array, momenta: Array, offsets: Array) -> Array:
    """For each particle, the sum of the scores of the breaks whose `aims` it is nearest to in angle."""
    credits = np.zeros((len(momenta), scores.shape[1]), np.float32)
    sizes = np.sqrt((momenta * momenta).sum(axis=1)) + 1e-30
    for event in range(len(offsets) - 1):
        for index in range(break_offsets[event], break_offsets[event + 1]):
            x, y, z = aims[index]
            nearest, highest = -1, -np.inf
            for one in range(offsets[event], offsets[event + 1]):
                cosine = (momenta[one, 0] * x + momenta[one, 1] * y + momenta[one, 2] * z) / sizes[one]
                if cosine > highest:
                    nearest, highest = one, cosine
            if nearest >= 0:
                credits[nearest] += scores[index]
    return credits


def read_examples(basis: Basis, slopes: Array, species: bool, chunk: Chunk) -> tuple[Cloud, Array]:
    source, start, stop = chunk
    with reading(source.file) as reader:
        cloud = read_cloud(source, reader, start, stop, species=species)
        momenta = cloud.particles[:, :3].astype(np.float64)
        if source.boost is not None:
            # The breaks' directions are in the frame of the file.
            stored = read_particles(reader, source.layout, start, stop)
            momenta = np.column_stack([flat(stored[name]) for name in ("px", "py", "pz")])
        breaks = read_breaks(reader, basis.fields, start, stop)
        direction = reader.collection(branches.BREAK, _DIRECTION, start, stop)
    # A rejected chain has no direction. It leaves no trace in the particles, so it would add only noise.
    known = np.isfinite(direction["eta"])
    eta, phi = (flat(direction[name][known]).astype(np.float64) for name in _DIRECTION)
    aims, breaks = np.column_stack([np.cos(phi), np.sin(phi), np.sinh(eta)]), breaks[known]
    scores = break_scores(breaks, basis, slopes)
    return cloud, credit(scores, aims, offsets_from(counts_of(breaks)), momenta, offsets_from(cloud.sizes))


def split_for_training(sim: Sample) -> tuple[Sample, Sample]:
    """The events that the network learns from, and the rest. On its own events it would overstate what it knows."""
    check_size(len(sim), "--summaries", "simulated events", "observables")
    trained = training_part(sim)
    for file in trained.files:
        mend = "--summaries cloud needs the breaks' directions: generate the simulation again."
        file.require([branches.member(branches.BREAK, name) for name in _DIRECTION], mend)
    return trained, sim.without(trained.record())


def train_reader(trained: Sample, basis: Basis, origin: Array, species: bool, device: str) -> CloudReader:
    slopes = score_slopes(trained.first(_PILOT_EVENTS).breaks(basis.fields), basis, origin)
    read, parts = partial(read_examples, basis, slopes, species), list(trained.chunks().values())
    return CloudReader(train_network(read, parts, len(trained), OUTPUTS, device), species, device)


def learn(
    trained: Sample, others: list[Sample], basis: Basis, origin: Array, device: str, client: Workers
) -> CloudReader:
    """Train on `trained`, for use on `others`. Species are used only if every file has them."""
    check_workers(client, device)
    train = partial(train_reader, trained, basis, origin, have_species([trained, *others]), device)
    return run_training(client, train, "Training the network")
