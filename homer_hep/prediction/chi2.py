"""How far a prediction is from measured tables, in units of their errors."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from homer_hep.measurements.covariance import Diagonal, at_least, plus_variances
from homer_hep.measurements.measurement import Measurement, Measurements
from homer_hep.numerics.arrays import Array
from homer_hep.prediction.sums import Prediction


def _by_own_errors(table: Measurement, variances: Array, floor: float, columns: Array) -> Array:
    """By the symmetric inverse root, which keeps a single bad bin in its place."""
    least = (floor * table.value) ** 2 * (table.error_floor is None)
    covariance = plus_variances(at_least(table.own_covariance, least), variances)
    scale = 1 / np.sqrt(covariance.diagonal())
    if isinstance(covariance, Diagonal):
        return scale[:, None] * columns
    powers, axes = np.linalg.eigh(covariance * scale * scale[:, None])
    return (axes / np.sqrt(np.maximum(powers, 1e-6))) @ axes.T * scale @ columns


def _by_shifts(white: Array, count: int) -> Array:
    """The other columns, once the first `count`, which are shifts of unit variance, are added to the errors."""
    axes, sizes, _ = np.linalg.svd(white[:, :count], full_matrices=False)
    return white[:, count:] - axes * (1 - 1 / np.sqrt(1 + sizes**2)) @ (axes.T @ white[:, count:])


def whitened(
    measurements: Measurements, variances: Array, columns: Array, floor: float = 0.0, moves: Array | None = None
) -> Array:
    """`columns` of differences from the tables, as independent parts of unit variance.

    The errors are the tables' own, the simulation's `variances`, the named systematics, and a relative `floor` in
    tables that state none. `moves` is a further error that is common to the bins of each table.
    """
    names = list(dict.fromkeys(name for table in measurements.tables for name in table.shared))
    rows = []
    for table, part in zip(measurements.tables, measurements.slices, strict=True):
        shifts = [table.shared.get(name, 0 * table.value) for name in names]
        stacked = np.column_stack([0 * table.value if moves is None else moves[part], *shifts, columns[part]])
        rows.append(_by_shifts(_by_own_errors(table, variances[part], floor, stacked), 1))
    return _by_shifts(np.vstack(rows), len(names))


def scaled(measurements: Measurements, prediction: Prediction) -> Prediction:
    """With each table whose normalisation is free scaled to its data."""
    factors = np.ones(len(prediction.values))
    for table, part in zip(measurements.tables, measurements.slices, strict=True):
        if table.free_normalisation and prediction.values[part].any():
            both = np.column_stack([prediction.values[part], table.value])
            simulated, measured = _by_own_errors(table, prediction.variances[part], 0, both).T
            factors[part] = simulated @ measured / (simulated @ simulated)
    return replace(prediction, values=factors * prediction.values, variances=factors**2 * prediction.variances)


def plain_chi2(measurements: Measurements, prediction: Prediction, chosen: Sequence[int]) -> float:
    """Of the tables at these places: with their covariance and the simulation's errors, and no floor but the user's."""
    parts, some = measurements.slices, replace(measurements, tables=[measurements.tables[index] for index in chosen])
    bins = np.concatenate([np.arange(parts[index].start, parts[index].stop) for index in chosen])
    return float(np.sum(whitened(some, prediction.variances[bins], prediction.values[bins] - some.values) ** 2))
