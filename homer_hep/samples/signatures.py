"""Knowing an event again by its particles, whatever its file, ids, layout and precision.

An event's signature is its three moments of |ln x|, with √s taken out. Two different events agree in all
three with a chance of about 10⁻¹⁴.
"""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np

from homer_hep.cluster.tasks import Workers
from homer_hep.numerics.arrays import Array
from homer_hep.observables.thirteen import OBSERVABLES
from homer_hep.samples.blocks import Block, load_blocks
from homer_hep.samples.sample import Sample

_MOMENTS = [list(OBSERVABLES).index(f"lnxMoment{order}") for order in (1, 2, 3)]
_FINAL = list(OBSERVABLES).index("nFinal")
_TOLERANCE = 2e-5
# With fewer particles, as in Z → μμ, different events look alike. They get no signature.
_FEWEST_PARTICLES = 5
_SLAB_EVENTS = 500_000


def signatures_of(events: Sample, blocks: Iterable[Block]) -> Array:
    """One row an event, from the blocks of their observables. Columns give no signatures."""
    parts = [np.zeros((0, len(_MOMENTS)), np.float32)]
    if events.columns:
        return parts[0]
    for (source, _, _), block in zip(events.chunks().values(), blocks, strict=True):
        signatures = block.stored[:, _MOMENTS] - [np.log(source.sqrt_s), 0, 0]
        signatures[block.stored[:, _FINAL] < _FEWEST_PARTICLES] = np.nan
        parts.append(signatures.astype(np.float32))
    return np.concatenate(parts)


def read_signatures(events: Sample, client: Workers) -> Array:
    return signatures_of(events, load_blocks(events, None, client))


def among(signatures: Array, known: Array) -> Array:
    """Whether each event is one of the `known`. It goes by slabs of the first moment, to keep the trees small."""
    from scipy.spatial import KDTree

    found, ours, theirs = np.zeros(len(signatures), bool), signatures[:, 0], known[:, 0]
    slabs = (len(ours) + len(theirs)) // _SLAB_EVENTS
    some = np.concatenate([ours[:: slabs + 1], theirs[:: slabs + 1]])
    some = np.sort(some[np.isfinite(some)])
    for low, high in pairwise([-np.inf, *some[:: len(some) // (slabs + 1) + 1][1:], np.inf]):
        tree = KDTree(known[(theirs > low - 2 * _TOLERANCE) & (theirs < high + 2 * _TOLERANCE)], balanced_tree=False)
        inside = (ours >= low) & (ours < high)
        found[inside] = np.isfinite(tree.query(signatures[inside], p=np.inf, distance_upper_bound=_TOLERANCE)[0])
    return found
