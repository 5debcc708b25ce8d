"""Filling a histogram once for the nominal weight and once for each variation."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import awkward as ak
import hist
import numpy as np

from homer_hep.analysis.jetweights import JetWeights
from homer_hep.errors import HomerError
from homer_hep.numerics.arrays import flat
from homer_hep.plotting.bands import BASELINE, NOMINAL, VARIATION, labels_among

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


def fill_variations(
    axis: Any, values: Any, weights: Weights | JetWeights, *, mask: Any = None, baseline: Any = None
) -> hist.Hist:
    """A histogram of `values` along `axis`, once for the nominal weight and once for each HOMER variation.

    `values` has one number or one list for each of the chunk's events, and `mask` selects events.
    With `JetWeights` it has one number or one list for each jet, and `mask` may select jets too.
    `baseline`, such as `events.genWeight`, are the events' weights for one more category, without HOMER.

    >>> axis = hist.axis.Regular(20, 0, 100, name="n")  # doctest: +SKIP
    >>> fill_variations(axis, ak.num(events.Particle), homer_weights(events, "weights"))  # doctest: +SKIP
    """
    labels = labels_among(list(weights.variations))
    columns = {label: weights.weight(None if label == NOMINAL else label) for label in labels}
    size = len(columns[NOMINAL])
    if baseline is not None and np.shape(baseline := np.asarray(baseline)) != (size,):
        raise HomerError(f"baseline must hold one weight for each of the {size} events.")
    if len(values) != size:
        raise HomerError(
            f"There are values for {len(values)} events and weights for {size}. "
            "Pass the values of all the chunk's events, and select with mask."
        )
    values, rows = _lists(values), np.arange(size)
    if values.fields:
        raise HomerError(f"The values are records. Pass one field, such as {values.fields[0]}.")
    if isinstance(weights, JetWeights):
        rows, columns = _jet_rows(values, weights), {label: flat(column) for label, column in columns.items()}
        baseline = None if baseline is None else np.repeat(baseline, weights.counts)
    if baseline is not None:
        columns[BASELINE] = baseline
    values = values if mask is None else _selected(values, _lists(mask))
    rows = ak.broadcast_arrays(rows, values)[0]
    values, rows = (ak.to_numpy(ak.flatten(array, axis=None)) for array in (values, rows))
    histogram = hist.Hist(hist.axis.StrCategory(list(columns), name=VARIATION, growth=True), axis, storage="weight")
    for label, column in columns.items():
        histogram.fill(label, values, weight=column[rows])
    return histogram
