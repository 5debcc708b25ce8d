"""What a figure draws: curves with errors and bands, in bins that hold enough effective entries."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from homer_hep.numerics.agreement import joined_bins
from homer_hep.numerics.arrays import Array
from homer_hep.numerics.statistics import chi2_per_bin, eigen_band

# A bin that is drawn is known to 10%, unless that would leave a small sample too few bins to show a shape.
_FEWEST_EFFECTIVE, _FEWEST_BINS = 100, 20


@dataclass(frozen=True)
class Curve:
    """`errors` are statistical, `band` is the half-width of HOMER's band, `noise` its noise, and `chi2` is per bin."""

    label: str
    values: Array
    errors: Array | None = None
    band: Array | None = None
    chi2: float | None = None
    noise: Array | None = None


class Sums(NamedTuple):
    """Σw and Σw², with a row for each bin. The columns are the nominal weight, then up and down of each variation."""

    values: Array
    variances: Array

    def chi2_per_bin(self, data: "Sums") -> float:
        """Of the nominal shapes."""
        return chi2_per_bin(*(part[:, 0] for part in (*data, *self)))


def divide(values: Array, reference: Array) -> Array:
    """The ratio, with a gap in the plot where the reference is 0."""
    shape = np.broadcast_shapes(np.shape(values), np.shape(reference))
    return np.divide(values, reference, out=np.full(shape, np.nan), where=reference != 0)


def join_sparse(edges: Array, sums: Mapping[str, Sums]) -> tuple[Array, dict[str, Sums]]:
    """Join neighbours until no few weights decide a bin of any column. Empty bins are joined only in passing."""
    values, variances = (np.hstack(part).T for part in zip(*sums.values(), strict=True))
    used, filled = variances.any(axis=1), np.flatnonzero(variances.any(axis=0))
    if not len(filled):
        return edges, dict(sums)
    runs = joined_bins(values[used][:, filled], variances[used][:, filled], _FEWEST_EFFECTIVE, _FEWEST_BINS)
    kept = np.ones(len(edges), bool)
    for run in np.split(filled, runs[1:]):
        kept[run[0] + 1 : run[-1] + 1] = False
    starts = np.flatnonzero(kept[:-1])
    return edges[kept], {label: Sums(*(np.add.reduceat(part, starts) for part in one)) for label, one in sums.items()}


def shapes(values: Array) -> Array:
    """Each column scaled to a sum of 1."""
    totals = values.sum(axis=0)
    return values / np.where(totals != 0, totals, 1)


def density_curve(label: str, edges: Array, sums: Sums, chi2: float | None = None) -> Curve:
    """With unit area. The band is that of the shape."""
    widths = np.abs(np.diff(edges))
    density = shapes(sums.values) / widths[:, None]
    errors = np.sqrt(sums.variances[:, 0]) / abs(sums.values[:, 0].sum() or 1) / widths
    return Curve(label, density[:, 0], errors, eigen_band(density) if density.shape[1] > 1 else None, chi2)
