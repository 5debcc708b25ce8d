"""Histograms with a `variation` axis, and the HOMER band that they hold."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import awkward as ak
import hist
import numpy as np

from homer_hep.analysis.weights import WEIGHT_NAME
from homer_hep.errors import HomerError
from homer_hep.physics.arrays import Array
from homer_hep.physics.statistics import eigen_band
from homer_hep.rootio import branches

if TYPE_CHECKING:
    from coffea.analysis_tools import Weights

VARIATION = "variation"
NOMINAL, BASELINE = "nominal", "baseline"


def variation_labels(count: int) -> list[str]:
    """The nominal label, then up and down of each eigenvariation, as coffea names them."""
    return [NOMINAL, *branches.weight_branches(f"{WEIGHT_NAME}_", count)[1:]]


def _labels_among(names: Sequence[str]) -> list[str]:
    pattern = re.compile(rf"{WEIGHT_NAME}_Eig(\d+)(Up|Down)")
    return variation_labels(max((int(found[1]) for name in names if (found := pattern.fullmatch(name))), default=0))


def fill_variations(axis: Any, values: Any, weights: Weights, *, mask: Any = None, baseline: Any = None) -> hist.Hist:
    """A histogram of `values` along `axis`, once for the nominal weight and once for each HOMER variation.

    `values` has one number or one list for each of the chunk's events, and `mask` selects events.
    `baseline`, such as `events.genWeight`, are weights for one more category, without HOMER.
    """
    labels = _labels_among(list(weights.variations))
    columns = {label: weights.weight(None if label == NOMINAL else label) for label in labels}
    if baseline is not None:
        columns[BASELINE] = np.asarray(baseline)
    if len(values) != len(columns[NOMINAL]):
        raise HomerError(
            f"There are values for {len(values)} events and weights for {len(columns[NOMINAL])}. "
            "Pass the values of all the chunk's events, and select with mask."
        )
    values = ak.Array(values) if mask is None else ak.mask(values, mask)
    events = ak.broadcast_arrays(np.arange(len(values)), values)[0]
    values, events = (ak.to_numpy(ak.flatten(array, axis=None)) for array in (values, events))
    histogram = hist.Hist(hist.axis.StrCategory(list(columns), name=VARIATION, growth=True), axis, storage="weight")
    for label, column in columns.items():
        histogram.fill(label, values, weight=column[events])
    return histogram


def variation_axis(histogram: hist.Hist) -> int | None:
    """Found by its labels, because a histogram that went through a ROOT file has lost its axes' names."""
    found = (i for i, axis in enumerate(histogram.axes) if isinstance(axis, hist.axis.StrCategory) and NOMINAL in axis)
    return next(found, None)


def band(histogram: hist.Hist, *, normalise: bool = False) -> tuple[hist.Hist, Array]:
    """The nominal histogram, and the half-width of its 68% HOMER band in each bin.

    `histogram` has a category axis with "nominal" and coffea's names of the HOMER variations, beside
    any other axes. With `normalise`, each variation is first scaled to the nominal sum, which gives
    the band of the shape. The band is the fit's uncertainty; the sample's own is in the variances.
    """
    axis = variation_axis(histogram)
    if axis is None:
        raise HomerError(f'The histogram has no category axis with "{NOMINAL}". Fill it with fill_variations.')
    present = list(histogram.axes[axis])
    labels = _labels_among(present)
    for missing in (label for label in labels if label not in present):
        raise HomerError(f'The histogram lacks the variation "{missing}", so its band would be wrong.')
    values = np.stack([histogram[{axis: label}].values() for label in labels], axis=-1)
    if normalise:
        sums = values.reshape(-1, len(labels)).sum(axis=0)
        values = values * np.divide(sums[0], sums, out=np.ones_like(sums), where=sums != 0)
    return histogram[{axis: NOMINAL}], eigen_band(values)
