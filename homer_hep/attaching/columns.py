"""From weights to the branches of a friend."""

from collections.abc import Sequence
from typing import Any

import awkward as ak
import numpy as np

from homer_hep.errors import HomerError
from homer_hep.io import branches
from homer_hep.io.eventfiles import EventFile
from homer_hep.numerics.arrays import Array, offsets_from


def storable(log_weights: Array, file: EventFile, entries: Array) -> Array:
    """Single-precision weights, once they are known to be numbers. `entries` has each row's entry of `file`."""
    with np.errstate(over="ignore"):
        weights = np.exp(log_weights, dtype=np.float32)
    if not np.isfinite(weights).all():
        entry = entries[np.argmin(np.isfinite(weights).all(axis=1))]
        raise HomerError(
            f"{file.path}: entry {entry} gets a weight that is not finite. Check the model and that event."
        )
    return weights


def weight_columns(nominal: str, variations: Sequence[str], weights: Array) -> dict[str, Any]:
    names = branches.weight_branches(nominal, variations)
    return dict(zip(names, np.ascontiguousarray(weights.T), strict=True))


def collection(fields: dict[str, Array], counts: Array) -> ak.Array:
    items = ak.contents.RecordArray([ak.contents.NumpyArray(values) for values in fields.values()], list(fields))
    return ak.Array(ak.contents.ListOffsetArray(ak.index.Index64(offsets_from(counts)), items))


def break_columns(log_weights: Array, counts: Array) -> dict[str, Any]:
    return {branches.BREAK: collection({branches.BREAK_LOG_WEIGHT: log_weights}, counts)}
