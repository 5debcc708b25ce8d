"""Each event's contents of many histograms, as the rows of a sparse matrix."""

import numpy as np

from homer_hep.numerics.arrays import Array
from homer_hep.observables.thrust import kernel

# What an event adds to a histogram's denominator: 1, its number of values, or its number within the bins.
# A mean has one bin, which takes the sum of the values. So has a ratio, whose denominator counts those of 0.
PER_EVENT, PER_VALUE, PER_ENTRY, MEAN, RATIO = range(5)
_COUNTED = (PER_ENTRY, RATIO)


@kernel
def _bin_of(value: float, low: Array, first: int, size: int) -> int:
    """The last of `size` bins that starts at or below `value`, else the first. It has no branch to mispredict.

    Here and below, an unsigned index spares Numba's test for a negative one.
    """
    while size > 1:
        half = size >> 1
        first += half & -np.int64(low[np.uintp(first + half)] <= value)  # type: ignore[assignment]
        size -= half
    return first


@kernel
def sparse_rows(
    values: Array, offsets: Array, source: Array, chosen: Array, kind: Array, starts: Array, low: Array, high: Array
) -> tuple[Array, Array, Array]:
    """The data, indices and row starts of a CSR matrix: all bins, then each histogram's denominator.

    Histogram h has the bins `starts[h]` to `starts[h + 1]` of `low` and `high`. If `chosen[event, h]`, it takes
    the `values` from `offsets[event, source[h]]` to `offsets[event + 1, source[h]]`.
    """
    events, histograms = chosen.shape
    room = events * histograms + 1
    for one in source:
        room += offsets[events, one] - offsets[0, one]
    data, indices, rows = np.empty(room, np.float32), np.empty(room, np.int32), np.zeros(events + 1, np.int32)
    content, denominators, used = np.zeros(len(low), np.float32), np.zeros(histograms, np.float32), 0
    for event in range(events):
        for one in range(histograms):
            denominators[one] = 0
            if not chosen[event, one]:
                continue
            begin, end = offsets[event, source[one]], offsets[event + 1, source[one]]
            first, size = starts[one], starts[one + 1] - starts[one]
            lowest, highest, inside = first + size, first - 1, 0
            if kind[one] >= MEAN:
                content[first], lowest, highest = values[begin:end].sum(), first, first
                inside = end - begin - int(content[first])
            else:
                for index in range(begin, end):
                    value = values[np.uintp(index)]
                    found = _bin_of(value, low, first, size)
                    within = (low[np.uintp(found)] <= value) & (value < high[np.uintp(found)])
                    content[np.uintp(found)] += within
                    lowest, highest, inside = min(lowest, found), max(highest, found), inside + within
            for found in range(lowest, highest + 1):
                total, content[np.uintp(found)] = content[np.uintp(found)], 0
                data[np.uintp(used)], indices[np.uintp(used)] = total, found
                used += total != 0
            denominators[one] = end - begin if kind[one] == PER_VALUE else inside if kind[one] in _COUNTED else 1
        for one in range(histograms):
            data[used], indices[used] = denominators[one], len(low) + one
            used += denominators[one] != 0
        rows[event + 1] = used
    return data[:used].copy(), indices[:used].copy(), rows
