"""Reading a TTree's lists of plain numbers straight from their baskets, with one copy and one set of offsets."""

from collections.abc import Iterator, Mapping
from typing import Any

import awkward as ak
import numpy as np
import uproot

from homer_hep.numerics.arrays import Array


def _is_plain(branch: Any) -> bool:
    """An array with a counter. A std::vector has a header in each entry, and is left to uproot."""
    how: Any = branch.interpretation if isinstance(branch, uproot.TBranch) else None
    return (
        type(how) is uproot.AsJagged
        and how.header_bytes == 0
        and type(how.content) is uproot.AsDtype
        and how.content.from_dtype.kind in "biuf"
        and not branch.embedded_baskets
    )


def _pieces(branch: Any, start: int, stop: int) -> Iterator[tuple[Array, Array] | None]:
    """Each basket's values within the range, and their number in each entry."""
    kind, bounds = branch.interpretation.content.from_dtype, branch.entry_offsets
    for number in range(int(np.searchsorted(bounds, start, "right")) - 1, int(np.searchsorted(bounds, stop))):
        basket, first = branch.basket(number), bounds[number]
        if basket.byte_offsets is None or basket.num_entries != bounds[number + 1] - first:
            yield None
        else:
            offsets = basket.byte_offsets[max(start - first, 0) : stop - first + 1]
            yield basket.data[offsets[0] : offsets[-1]].view(kind), np.diff(offsets) // kind.itemsize


def plain_records(fields: Mapping[str, Any], start: int, stop: int) -> ak.Array | None:
    """Branches zipped into one collection, or None unless they are all plain lists of equal lengths."""
    if start >= stop or not all(_is_plain(one) and stop <= one.entry_offsets[-1] for one in fields.values()):
        return None
    contents: list[Any] = []
    counts = np.zeros(0, int)
    for branch in fields.values():
        pieces = list(_pieces(branch, start, stop))
        if any(piece is None for piece in pieces):
            return None
        values, sizes = zip(*filter(None, pieces), strict=True)
        own = np.concatenate(sizes)
        if (contents and not np.array_equal(own, counts)) or own.min() < 0 or own.sum() != sum(map(len, values)):
            return None
        contents.append(ak.contents.NumpyArray(np.concatenate(values, dtype=branch.interpretation.content.to_dtype)))
        counts = own
    offsets = ak.index.Index64(np.concatenate([[0], np.cumsum(counts, dtype=np.int64)]))
    return ak.Array(ak.contents.ListOffsetArray(offsets, ak.contents.RecordArray(contents, list(fields))))
