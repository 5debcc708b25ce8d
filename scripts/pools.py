"""A large sample in memory, to be dealt into many pseudo-experiments."""

from collections.abc import Iterable

import numpy as np

from homer_hep.fitting.direct.engine import minimise
from homer_hep.fitting.direct.eventloss import EventLoss
from homer_hep.fitting.direct.outcome import model_of
from homer_hep.fitting.direct.parameters import Parameters
from homer_hep.fitting.direct.simulation import Simulation
from homer_hep.io.provenance import Generator
from homer_hep.models.direct import DirectModel
from homer_hep.numerics.arrays import Array
from homer_hep.observables.summaries import Summaries
from homer_hep.prediction.sums import predict
from homer_hep.samples.blocks import Block


def fitted(sim: list[Block], data: Block, baseline: Generator, summaries: Summaries, form: str = "free") -> DirectModel:
    """The direct fit, as `fit` makes it of files."""
    parameters, observed = Parameters.of(baseline, form), predict([data], summaries)
    loss = EventLoss(observed.values, observed.covariance, summaries, parameters.prior)
    return model_of(minimise(Simulation.of(parameters, summaries, sim, baseline), loss), parameters, loss, form)


def joined(blocks: Iterable[Block]) -> Block:
    weights, stored = (np.concatenate([getattr(block, name) for block in blocks]) for name in ("weights", "stored"))
    parts = [(one.design, one.columns) for one in blocks if one.design is not None and one.columns is not None]
    if not parts:
        return Block(weights, stored)
    # A block has only the columns that its own breaks need.
    columns = np.unique(np.concatenate([own for _, own in parts]))
    design, start = np.zeros((len(weights), len(columns)), np.float32), 0
    for rows, own in parts:
        design[start : start + len(rows), np.searchsorted(columns, own)] = rows
        start += len(rows)
    return Block(weights, stored, design, columns)


def hand(pool: Block, rows: Array) -> Block:
    return Block(
        pool.weights[rows], pool.stored[rows], None if pool.design is None else pool.design[rows], pool.columns
    )


def deal(pool: Block, size: int, random: np.random.Generator) -> list[Block]:
    count = len(pool.weights)
    return [hand(pool, rows) for rows in random.permutation(count)[: count // size * size].reshape(-1, size)]
