"""Judging a model on tables: with new, unweighted events that are drawn from it, beside as many of its baseline."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from homer_hep.fitting.direct.estimator import whitening
from homer_hep.fitting.direct.tables.summing import Draw, Summer
from homer_hep.fitting.direct.tables.sums import Predicted, predicted, reweighted
from homer_hep.generation.tabulation import tabulate
from homer_hep.io.provenance import DRAWN_FROM
from homer_hep.measurements.covariance import Diagonal, plus_variances
from homer_hep.measurements.measurement import Measurement, Measurements
from homer_hep.models.base import Model
from homer_hep.physics.arrays import Array
from homer_hep.physics.statistics import eigen_band

if TYPE_CHECKING:
    from distributed import Client


def _whitened(table: Measurement, variances: Array, columns: Sequence[Array]) -> Array:
    covariance = plus_variances(table.own_covariance, variances)
    if isinstance(covariance, Diagonal):
        return np.column_stack(columns) / np.sqrt(covariance.variances)[:, None]
    return whitening(covariance) @ np.column_stack(columns)


@dataclass(frozen=True)
class Judge:
    """The plain χ²: the published covariance and the simulation's own errors, with no floor but the user's."""

    measurements: Measurements

    def scaled(self, prediction: Predicted) -> Predicted:
        """With each table whose normalisation is free scaled to its data."""
        values, variances = prediction.values.copy(), prediction.variances.copy()
        for table, part in zip(self.measurements.tables, self.measurements.slices, strict=True):
            if table.free_normalisation and values[part].any():
                simulated, measured = _whitened(table, variances[part], [values[part], table.value]).T
                factor = simulated @ measured / (simulated @ simulated)
                values[part], variances[part] = factor * values[part], factor**2 * variances[part]
        return Predicted(values, variances)

    def chi2(self, prediction: Predicted, chosen: Sequence[int]) -> float:
        """Of the tables at these places."""
        tables, parts = self.measurements.tables, self.measurements.slices
        names = list(dict.fromkeys(name for index in chosen for name in tables[index].shared))
        rows = []
        for table, part in ((tables[index], parts[index]) for index in chosen):
            shifts = [table.shared.get(name, 0 * table.value) for name in names]
            rows.append(_whitened(table, prediction.variances[part], [prediction.values[part] - table.value, *shifts]))
        residuals, shared = np.vstack(rows)[:, 0], np.vstack(rows)[:, 1:]
        pulled = shared.T @ residuals
        return float(residuals @ residuals - pulled @ np.linalg.solve(np.eye(len(names)) + shared.T @ shared, pulled))


def drawn_prediction(
    summer: Summer, model: Model, card: Sequence[str], seed: int, events: int, client: Client
) -> tuple[Predicted, Array]:
    """The tables from events drawn from the model, and the half-width of the band that its f(z) gives them."""
    table = tabulate(model, "nominal")
    if model.variations:
        drawn = replace(model.baseline, settings=model.baseline.settings | {DRAWN_FROM: table.variations[0].record})
        target = replace(model, marks=None, summary={})
        summer = replace(summer, extra=replace(target, sample=drawn).weights)
    lines = [*card, *(f"{name} = {value!r}" for name, value in model.tuned.items())]
    (sums,) = summer.draws([Draw(lines, seed, events, table)], "Drawing events from the model", client)
    prediction = predicted(summer.filler, sums)
    return prediction, eigen_band(reweighted(summer.filler, sums)) if model.variations else 0 * prediction.values
