"""Filling a histogram once for the nominal weight and once for each variation."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import awkward as ak
import hist
import numpy as np

from homer_hep.analysis.jetweights import JetWeights
from homer_hep.errors import HomerError
from homer_hep.numerics.arrays import Array, flat
from homer_hep.numerics.subsamples import VARIATION, first_event, split, subsample_of, with_parts
from homer_hep.plotting.bands import BASELINE, NOMINAL, labels_among

if TYPE_CHECKING:
    from coffea.analysis_tools import Weights


def _lists(values: Any) -> ak.Array:
    """Rows as lists: awkward would pair a rectangular array's columns with the events, as NumPy does."""
    return ak.from_regular(ak.Array(values), axis=None)


def _selected(values: ak.Array, mask: ak.Array) -> ak.Array:
    if len(mask) != len(values) or mask.ndim > values.ndim or ak.to_numpy(ak.flatten(mask, axis=None)).dtype != bool:
        raise HomerError(f"mask must hold True or False for each of the {len(values)} events, or for each value.")
    return ak.mask(values, mask)


def _jet_rows(values: ak.Array, weights: JetWeights) -> ak.Array:
    if values.ndim < 2 or not ak.all(ak.num(values) == weights.counts):
        raise HomerError(
            "These weights are for jets, and the values do not have one entry for each of them. Pass the same jets "
            "to homer_weights(events, jets=…), and for values of whole events use its for_events()."
        )
    return ak.unflatten(np.arange(weights.counts.sum()), weights.counts)


def _event_keys(weights: Weights | JetWeights, columns: list[Array], counts: Array | None) -> Array:
    """A number for each event that is the same in every histogram, and differs between chunks.

    It is the event's place in its file. For weights that were made by hand, it is the place in the chunk and the
    relative size of the first variation, which other factors of the weight leave alone.
    """
    places = np.arange(len(columns[0] if counts is None else counts), dtype=np.uint64)
    if (first := first_event(weights.events if isinstance(weights, JetWeights) else weights)) is not None:
        return places + np.uint64(first)
    sizes = np.divide(columns[1] - columns[2], columns[0], out=np.zeros(len(columns[0])), where=columns[0] != 0)
    if counts is not None:
        sizes = np.bincount(np.repeat(np.arange(len(counts)), counts), sizes, len(counts))
    return places + ((sizes + 0.0).astype(np.float32).view(np.uint32).astype(np.uint64) << np.uint64(32))


def _checked(values: Any, size: int) -> ak.Array:
    if len(values) != size:
        raise HomerError(
            f"There are values for {len(values)} events and weights for {size}. "
            "Pass the values of all the chunk's events, and select with mask."
        )
    if (values := _lists(values)).fields:
        raise HomerError(f"The values are records. Pass one field, such as {values.fields[0]}.")
    return values


def _together(values: list[ak.Array]) -> list[ak.Array]:
    """With one structure, and None in all where any has None."""
    try:
        return ak.broadcast_arrays(*values) if len(values) > 1 else values
    except ValueError:
        raise HomerError("The values of the axes have lists of different lengths, so they cannot be paired.") from None


def fill_variations(
    axis: Any, values: Any, weights: Weights | JetWeights, *, mask: Any = None, baseline: Any = None
) -> hist.Hist:
    """A histogram of `values` along `axis`, once for the nominal weight and once for each HOMER variation.

    `values` has one number or one list for each of the chunk's events, and `mask` selects events.
    With `JetWeights` it has one number or one list for each jet, and `mask` may select jets too.
    For several axes, `axis` and `values` are lists of the same length.
    `baseline`, such as `events.genWeight`, are the events' weights for one more category, without HOMER.
    The histogram also keeps its sums in subsamples of the events, from which `quote` and the plots take the noise.

    >>> axis = hist.axis.Regular(20, 0, 100, name="n")  # doctest: +SKIP
    >>> fill_variations(axis, ak.num(events.Particle), homer_weights(events, "weights"))  # doctest: +SKIP
    """
    several = isinstance(axis, list | tuple) and all(hasattr(one, "traits") for one in axis)
    axes, values = (axis, values) if several else ([axis], [values])
    if not axes or len(values) != len(axes):
        raise HomerError(f"There are {len(axes)} axes, so values must be a list of as many arrays.")
    labels = labels_among(list(weights.variations))
    columns = {label: weights.weight(None if label == NOMINAL else label) for label in labels}
    size, counts = len(columns[NOMINAL]), None
    if baseline is not None and np.shape(baseline := np.asarray(baseline)) != (size,):
        raise HomerError(f"baseline must hold one weight for each of the {size} events.")
    values, rows = _together([_checked(one, size) for one in values]), np.arange(size)
    if isinstance(weights, JetWeights):
        rows, columns = _jet_rows(values[0], weights), {label: flat(column) for label, column in columns.items()}
        counts = weights.counts
        baseline = None if baseline is None else np.repeat(baseline, counts)
    if baseline is not None:
        columns[BASELINE] = baseline
    values = values if mask is None else [_selected(one, _lists(mask)) for one in values]
    rows = ak.broadcast_arrays(rows, values[0])[0]
    rows, *values = (ak.to_numpy(ak.flatten(array, axis=None)) for array in (rows, *values))
    histogram = hist.Hist(hist.axis.StrCategory(list(columns), name=VARIATION, growth=True), *axes, storage="weight")
    if len(labels) == 1:
        for label, column in columns.items():
            histogram.fill(label, *values, weight=column[rows])
        return histogram
    chosen = subsample_of(_event_keys(weights, list(columns.values()), counts))
    chosen, parts = (chosen if counts is None else np.repeat(chosen, counts))[rows].astype(np.int32), split(histogram)
    for label, column in columns.items():
        histogram.fill(label, *values, weight=(weight := column[rows]))
        parts.fill(label, *values, chosen, weight=weight)
    return with_parts(histogram, parts.view(flow=True))
