"""From the solution of a fit to tables to a model with its eigenvariations."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from homer_hep.fitting.direct.estimator import square_root
from homer_hep.fitting.direct.tables.coordinates import Coordinates
from homer_hep.fitting.direct.tables.loss import Solution
from homer_hep.fitting.direct.tables.tunable import Tunable
from homer_hep.io.provenance import Generator
from homer_hep.models.direct import DirectModel
from homer_hep.physics.arrays import Array
from homer_hep.physics.basis import LUND_TERMS, PARAMETERS, break_fisher
from homer_hep.physics.lund import BREAK_CLASSES, TYPICAL_MT2

_VARIANCE_KEPT = 0.95


def model_at(x: Array, baseline: Generator, coordinates: Coordinates, settings: Sequence[Tunable]) -> DirectModel:
    """With no band. The last entries of x are the settings, in steps from their start."""
    steps = x[len(coordinates.scaled) :]
    values = {
        one.name: float(np.clip(float(f"{one.start + one.step * step:.5g}"), one.low, one.high))
        for one, step in zip(settings, steps, strict=True)
    }
    model = DirectModel.at(replace(baseline, settings=baseline.undrawn.settings | values), coordinates.theta(x))
    return replace(model, tuned_shifts={name: np.zeros(0) for name in values})


def _metrics(model: DirectModel, coordinates: Coordinates, size: int) -> Array:
    """For each class, the variance of one break's ln w, as a quadratic form in x."""
    metrics = np.zeros((coordinates.classes, size, size))
    own = coordinates.directions.shape[1]
    for index, (name, flavours) in enumerate(list(BREAK_CLASSES.items())[: coordinates.classes]):
        part = slice(index * PARAMETERS, (index + 1) * PARAMETERS)
        if shape := model.basis.baseline.shape_of(*flavours):
            fisher = break_fisher(shape, model.theta[part], TYPICAL_MT2[name])
            metrics[index, :own, :own] = coordinates.directions[part].T @ fisher @ coordinates.directions[part]
    return metrics


def with_band(
    model: DirectModel, solution: Solution, coordinates: Coordinates, settings: Sequence[Tunable]
) -> tuple[DirectModel, bool]:
    """Also whether a variation had to be shortened to stay physical.

    The most important variation comes first: half by the change of f(z), in which each class counts alike, and half
    by the change of what was measured.
    """
    root, own = square_root(solution.covariance), len(coordinates.scaled)
    classes = [root.T @ metric @ root for metric in _metrics(model, coordinates, len(root)) if metric.any()]
    parts = [sum(part / np.trace(part) for part in classes), root.T @ solution.information @ root]
    importance, axes = np.linalg.eigh(sum(part / np.trace(part) for part in parts if np.trace(part) > 0))
    kept = np.searchsorted(np.cumsum(importance[::-1]), _VARIANCE_KEPT * importance.sum()) + 1
    shifts = (root @ axes[:, ::-1][:, : max(kept, LUND_TERMS)]).T
    # "Up" raises a, whichever sign the eigenvector came with.
    shifts *= np.where(shifts[:, :1] < 0, -1, 1)
    whole = shifts.copy()
    for shift in shifts:
        while not all(model.basis.is_normalisable(coordinates.theta(solution.x + side * shift)) for side in (1, -1)):
            shift *= 0.9
    tuned = {one.name: one.step * shifts[:, own + index] for index, one in enumerate(settings)}
    directions = coordinates.directions
    banded = replace(
        model,
        covariance=directions @ solution.covariance[:own, :own] @ directions.T,
        shifts=shifts[:, :own] @ directions.T,
        tuned_shifts=tuned,
        tuned_ranges={one.name: np.nan_to_num([one.low, one.high]) for one in settings},
    )
    return banded, not np.array_equal(shifts, whole)
