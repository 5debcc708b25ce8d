"""Between jagged Awkward arrays and the flat NumPy arrays that kernels take."""

from typing import Any

import awkward as ak
import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def _offsets(jagged: ak.Array) -> Array | None:
    """Of plain lists. Awkward's own functions take a fifth of a millisecond, and a block of events needs hundreds."""
    layout: Any = getattr(jagged, "layout", None)
    is_plain = type(layout) is ak.contents.ListOffsetArray and type(layout.offsets.data) is np.ndarray
    return layout.offsets.data if is_plain else None


def flat(jagged: ak.Array) -> Array:
    offsets = _offsets(jagged)
    if offsets is not None and type(data := getattr(jagged.layout.content, "data", None)) is np.ndarray:
        return data[offsets[0] : offsets[-1]]
    return ak.to_numpy(ak.flatten(jagged))


def counts_of(jagged: ak.Array) -> Array:
    offsets = _offsets(jagged)
    return ak.to_numpy(ak.num(jagged, axis=1)) if offsets is None else np.diff(offsets).astype(np.int64, copy=False)


def offsets_from(counts: Array) -> Array:
    """Where each event starts in the flat array, and where the last one ends.

    >>> offsets_from(np.array([2, 0, 1]))
    array([0, 2, 2, 3])
    """
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def sum_by_event(values: Array, counts: Array) -> Array:
    """Sums over each event's items, in double precision. An empty event gives 0."""
    return np.bincount(np.repeat(np.arange(len(counts)), counts), values, minlength=len(counts))


def gather_indices(starts: Array, counts: Array) -> Array:
    """The flat indices of the items of some events.

    >>> gather_indices(np.array([7, 2]), np.array([2, 3]))
    array([7, 8, 2, 3, 4])
    """
    offsets = offsets_from(counts)
    return np.repeat(starts - offsets[:-1], counts) + np.arange(offsets[-1])


def sum_of_rows(table: Array, counts: Array, rows: Array) -> Array:
    """For each list of `counts` items, the sum of the table's rows that its items name.

    >>> sum_of_rows(np.array([[1.0, 2.0], [10.0, 20.0]]), np.array([2, 0]), np.array([0, 1]))
    array([[11., 22.],
           [ 0.,  0.]])
    """
    from scipy.sparse import csr_array

    offsets = offsets_from(counts).astype(np.int32)
    return csr_array((np.ones(len(rows)), rows, offsets), shape=(len(counts), len(table))) @ table


def lists_of(fields: dict[str, Array], counts: Array) -> ak.Array:
    """Flat columns as a list of records for each event.

    >>> lists_of({"x": np.arange(3)}, np.array([1, 2])).x.tolist()
    [[0], [1, 2]]
    """
    items = ak.contents.RecordArray([ak.contents.NumpyArray(values) for values in fields.values()], list(fields))
    return ak.Array(ak.contents.ListOffsetArray(ak.index.Index64(offsets_from(counts)), items))
