"""Histograms with a `variation` axis, and the HOMER band that they hold."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import hist
import numpy as np

from homer_hep.errors import HomerError, listing
from homer_hep.io import branches
from homer_hep.io.branches import WEIGHT_NAME
from homer_hep.numerics.arrays import Array
from homer_hep.numerics.statistics import eigen_band
from homer_hep.numerics.subsamples import VARIATION

NOMINAL, BASELINE = "nominal", "baseline"
NO_NOISE = (
    "The noise is not known, and stays in the band. Some of the histogram is from an older version or not from "
    "fill_variations, or its bins were set by hand. Fill it again, and then only add, scale, slice or project it."
)

_LABEL = re.compile(rf"{WEIGHT_NAME}_(Eig(\d+)|[A-Za-z][A-Za-z0-9]*)(Up|Down)")
# What uproot calls the axes of a histogram that it reads.
_UNNAMED = ("", "xaxis", "yaxis", "zaxis")


def variation_labels(variations: int | Sequence[str]) -> list[str]:
    """The nominal label, then up and down of each variation, as coffea names them."""
    return [NOMINAL, *branches.weight_branches(f"{WEIGHT_NAME}_", variations)[1:]]


def labels_among(names: Sequence[str]) -> list[str]:
    """Both sides of each variation that is there, and every eigenvariation up to the last."""
    found = [match for name in names if (match := _LABEL.fullmatch(name))]
    eigen = branches.variation_names(max((int(match[2]) for match in found if match[2]), default=0))
    return variation_labels([*eigen, *sorted({match[1] for match in found if not match[2]})])


def variation_axis(histogram: hist.Hist, *, sure: bool = False) -> int | None:
    """The category axis with "nominal". With `sure`, not one that may as well list datasets."""
    axes = {i: a for i, a in enumerate(histogram.axes) if isinstance(a, hist.axis.StrCategory) and NOMINAL in list(a)}
    found = [i for i, axis in axes.items() if any(map(_LABEL.fullmatch, axis))]
    found += [i for i, axis in axes.items() if axis.name == VARIATION]
    found += [i for i, axis in axes.items() if axis.name in _UNNAMED and set(axis) <= {NOMINAL, BASELINE}]
    return next(iter(found if sure else [*found, *axes]), None)


def other_variations(axis: Any) -> list[str]:
    """The labels of a variation axis that are not HOMER's."""
    return [label for label in axis if label not in (NOMINAL, BASELINE) and not _LABEL.fullmatch(label)]


def varied_values(histogram: hist.Hist) -> tuple[int, list[str], Array]:
    """The variation axis, the labels of the band's columns, and the values with those columns as their last axis."""
    axis = variation_axis(histogram)
    if axis is None:
        raise HomerError(f'The histogram has no category axis with "{NOMINAL}". Fill it with fill_variations.')
    present = list(histogram.axes[axis])
    labels = labels_among(present)
    for missing in (label for label in labels if label not in present):
        raise HomerError(f'The histogram lacks the variation "{missing}", so its band would be wrong.')
    return axis, labels, np.stack([histogram[{axis: label}].values() for label in labels], axis=-1).astype(float)


def names_of(labels: Sequence[str]) -> list[str]:
    """The inverse of `variation_labels`."""
    return [label.removeprefix(f"{WEIGHT_NAME}_").removesuffix("Up") for label in labels[1::2]]


def _bin_name(axis: Any, index: int) -> str:
    where = axis[index]
    text = f"{where[0]:g} to {where[1]:g}" if isinstance(where, tuple) else str(where)
    return f"{axis.name} {text}".strip()


def negative_bins(histogram: hist.Hist) -> list[str]:
    """The bins that are positive, and that a variation makes negative."""
    index, labels, values = varied_values(histogram)
    axes = [axis for place, axis in enumerate(histogram.axes) if place != index]
    negative = (values < 0) & (values[..., :1] > 0)
    return [
        f"{' and '.join(map(_bin_name, axes, cell))} ({listing(np.array(labels)[negative[tuple(cell)]], 2)})"
        for cell in np.argwhere(negative.any(axis=-1)).tolist()
    ]


def noise_advice(ratio: float) -> str:
    """What to say if most of a squared band is noise. `ratio` is the band without its noise, over the noise.

    >>> noise_advice(0.75)
    'Most of the band is noise of the weights. About 16 times as many events would bring the noise to a third of it.'
    """
    if ratio >= 1:
        return ""
    if ratio < 0.5:
        return "The band is noise of the weights, and may be zero. Expect to need over 30 times as many events."
    return (
        "Most of the band is noise of the weights. "
        f"About {9 / ratio**2:.0f} times as many events would bring the noise to a third of it."
    )


def band(histogram: hist.Hist, *, normalise: bool = False) -> tuple[hist.Hist, Array]:
    """The nominal histogram, and the half-width of its 68% HOMER band in each bin.

    `histogram` has a category axis with "nominal" and coffea's names of the HOMER variations, beside
    any other axes. With `normalise`, each variation is first scaled to the nominal sum, which gives
    the band of the shape. The band is the fit's uncertainty, or the named variations added in
    quadrature; the sample's own is in the variances. It includes the weights' noise, which `quote` takes out.

    >>> histograms = process("charged_spectra", "sim", weights="weights")  # doctest: +SKIP
    >>> nominal, half_width = band(histograms["xp"])  # doctest: +SKIP
    """
    axis, labels, values = varied_values(histogram)
    if normalise:
        sums = values.reshape(-1, len(labels)).sum(axis=0)
        values = values * np.divide(sums[0], sums, out=np.ones_like(sums), where=sums != 0)
    return histogram[{axis: NOMINAL}], eigen_band(values)
