"""Systematic uncertainties of a fit to events. A Gaussian nuisance parameter that is integrated out adds δδᵀ to C."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from homer_hep.cluster.tasks import Workers
from homer_hep.errors import HomerError
from homer_hep.io.eventcolumns import read_gen_weights
from homer_hep.io.eventfiles import reading
from homer_hep.numerics.arrays import Array
from homer_hep.observables.summaries import Summaries
from homer_hep.prediction.sums import predict
from homer_hep.samples.blocks import Block, Blocks, load_blocks
from homer_hep.samples.sample import Sample


def _times(branch: str, sim: Sample, blocks: Blocks) -> Iterator[Block]:
    for (source, *chunk), block in zip(sim.chunks().values(), blocks, strict=True):
        with reading(replace(source.file, weight=branch)) as reader:
            yield replace(block, weights=block.weights * read_gen_weights(reader, *chunk))


def systematic_covariance(
    systematics: Sequence[str | Sample], sim: Sample, blocks: Blocks, summaries: Summaries, client: Workers
) -> Array:
    """Each of `systematics` is one standard deviation away: a branch that multiplies the weight, or a varied copy."""
    total = np.zeros((len(summaries.denominator_of),) * 2)
    nominal = predict(blocks, summaries).values if systematics else 0
    for one in systematics:
        varied = predict(
            _times(one, sim, blocks) if isinstance(one, str) else load_blocks(one, None, client), summaries
        )
        if np.allclose(shift := varied.values - nominal, 0, atol=1e-9):
            name = one if isinstance(one, str) else one.files[0].name
            raise HomerError(f"The systematic {name} changes the shape of no column. Check it, or leave it out.")
        # A copy's shift is only known as well as its events allow.
        total += np.outer(shift, shift) + (0 if isinstance(one, str) else varied.covariance)
    return total


def subtracted(data: Blocks, backgrounds: Sequence[Sample], client: Workers) -> Iterable[Block]:
    """The data, and each background with the opposite of its weights."""
    if not backgrounds:
        return data
    taken = [replace(block, weights=-block.weights) for one in backgrounds for block in load_blocks(one, None, client)]
    expected, seen = -sum(block.weights.sum() for block in taken), sum(block.weights.sum() for block in data)
    if not 0 < expected < seen:
        raise HomerError(
            f"The weights of the background sum to {expected:.4g}, and those of the data to {seen:.4g}. "
            "Weight the background to the number of events that it gives in the data."
        )
    return [*data, *taken]
