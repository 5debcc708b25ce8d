"""Step 1 with a network over all the particles, in place of trees over the 13 observables."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import torch
from scipy import stats
from scipy.optimize import minimize
from scipy.special import expit
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from homer_hep.fitting.cloud.particles import Cloud, read_cloud
from homer_hep.fitting.cloud.reader import CloudReader
from homer_hep.fitting.cloud.training import event_sums, train_network
from homer_hep.fitting.smeared.step1 import balanced
from homer_hep.io.eventcolumns import read_gen_weights
from homer_hep.io.eventfiles import reading
from homer_hep.models.classifier import CloudClassifier
from homer_hep.numerics.arrays import Array
from homer_hep.numerics.statistics import chi2_per_bin

if TYPE_CHECKING:
    from homer_hep.samples.blocks import Block
    from homer_hep.samples.sample import Chunk, Sample

_CALIBRATION_BINS = 20
# The log odds are this times the sum over particles, which keeps the first steps small.
_GAIN = 0.1
# A label is one bit an event, so it takes more events than a score does to point the way.
_BATCH_PARTICLES = 4000
MISCALIBRATED = 0.001


def _read_pair(species: bool, pair: tuple[Chunk, Chunk]) -> tuple[Cloud, Array]:
    """Simulation and data as one cloud, with each event's label and weight."""
    clouds, weights = [], []
    for source, start, stop in pair:
        with reading(source.file) as reader:
            clouds.append(read_cloud(source, reader, start, stop, species=species))
            weights.append(read_gen_weights(reader, start, stop))
    return Cloud(*map(np.concatenate, zip(*clouds, strict=True))), np.column_stack(balanced(*weights))


def _cross_entropy(outputs: Tensor, cloud: Cloud, targets: Array, events: Array, _: Array) -> Tensor:
    labels, weights = torch.from_numpy(targets[events].T.astype(np.float32)).to(outputs.device)
    odds = _GAIN * event_sums(outputs, cloud.sizes[events])[:, 0]
    return (weights * binary_cross_entropy_with_logits(odds, labels, reduction="none")).mean()


def train_reader(sim: Sample, data: Sample, species: bool, device: str) -> CloudReader:
    chunks = [list(events.chunks().values()) for events in (sim, data)]
    pairs = [tuple(own[index % len(own)] for own in chunks) for index in range(max(map(len, chunks)))]
    events = sum(source.file.count(start, stop) for pair in pairs for source, start, stop in pair)
    read = partial(_read_pair, species)
    return CloudReader(train_network(read, pairs, events, 1, device, _cross_entropy, _BATCH_PARTICLES), species, device)


def calibrated(reader: CloudReader, sim: Block, data: Block) -> CloudClassifier:
    """With the slope and offset that make its output the log odds, on events that it has not learned from."""
    labels, weights = balanced(sim.weights, data.weights)
    outputs = np.concatenate([sim.stored[:, -1], data.stored[:, -1]]).astype(float)
    centre, spread = outputs.mean(), max(outputs.std(), 1e-6)
    design = np.column_stack([(outputs - centre) / spread, np.ones(len(outputs))])

    def loss(line: Array) -> tuple[float, Array]:
        odds = design @ line
        value, slope = weights @ (np.logaddexp(0, odds) - labels * odds), weights * (expit(odds) - labels) @ design
        return value / len(odds), slope / len(odds)

    slope, offset = minimize(loss, np.zeros(2), jac=True, tol=1e-8).x
    return CloudClassifier(
        reader.parameters, reader.species, np.array([slope, offset * spread - slope * centre]) / spread
    )


def calibration(log_sim: Array, sim_weights: Array, log_data: Array, data_weights: Array) -> dict[str, float]:
    """Whether w_class is the ratio of densities at each of its own values, on validation events."""
    cuts = np.unique(np.quantile(log_sim, np.linspace(0, 1, _CALIBRATION_BINS + 1)[1:-1]))
    weighted = sim_weights * np.exp(log_sim, dtype=float)
    histograms = [
        np.bincount(np.searchsorted(cuts, values), weights**power, len(cuts) + 1)
        for values, weights in ((log_data, data_weights.astype(float)), (log_sim, weighted))
        for power in (1, 2)
    ]
    chi2 = chi2_per_bin(*histograms)
    return {
        "meanWeight": float(weighted.sum() / sim_weights.sum()),
        "chi2PerBin": chi2,
        "pValue": float(stats.chi2.sf(chi2 * (len(cuts) + 1), len(cuts))),
    }
