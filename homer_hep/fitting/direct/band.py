"""From a fit's covariance to pairs of variations, each with a line on what it changes."""

from dataclasses import replace

import numpy as np

from homer_hep.fitting.direct.parameters import Parameters
from homer_hep.fitting.direct.prior import square_root
from homer_hep.fitting.direct.steps import Minimum
from homer_hep.models.curves import Z, class_densities
from homer_hep.models.direct import DirectModel
from homer_hep.numerics.arrays import Array
from homer_hep.weights.basis import LUND_TERMS, PARAMETERS, break_fisher
from homer_hep.weights.lund import CLASS_LABELS, TYPICAL_MT2, WITH_LEADING

# The variations hold this part of the variance: for one f(z), and for one in each class of break.
_VARIANCE_KEPT, _KEPT_OF_CLASSES = 0.998, 0.95


def _class_metrics(parameters: Parameters, x: Array) -> list[Array]:
    """For each class, the variance of one break's ln w, as a quadratic form in x."""
    theta, metrics = parameters.theta(x), []
    directions = np.pad(parameters.prior.directions, ((0, 0), (0, len(parameters.settings))))
    for index, (name, flavours) in enumerate(list(WITH_LEADING.items())[: parameters.basis.classes]):
        part = slice(index * PARAMETERS, (index + 1) * PARAMETERS)
        if parameters.basis.classes > 1 and (shape := parameters.basis.baseline.shape_of(*flavours)):
            metrics.append(directions[part].T @ break_fisher(shape, theta[part], TYPICAL_MT2[name]) @ directions[part])
    return metrics


def eigenvariations(parameters: Parameters, minimum: Minimum, metric: Array, most: int | None = None) -> Array:
    """Independent shifts of x by one standard deviation, the most important first.

    Importance is the change of what was measured, and as much that of the weights, of each class's f(z) and of each
    setting: those alone would drop the tight directions that make up the band of a fitted observable. Where only the
    `most` important are wanted, it is the change of what was measured alone.
    """
    root, unit = square_root(minimum.covariance), np.eye(len(parameters))

    def alike(metrics: list[Array]) -> Array:
        forms = (root.T @ one @ root for one in metrics)
        return sum((one / np.trace(one) for one in forms if np.trace(one) > 0), 0 * root.T @ root) / (len(metrics) or 1)

    others = [metric], _class_metrics(parameters, minimum.x), [np.outer(row, row) for row in unit[parameters.of_fz :]]
    importance, axes = np.linalg.eigh(sum(map(alike, [[minimum.information], *(() if most else others)])))
    share = _VARIANCE_KEPT if parameters.basis.classes == 1 else _KEPT_OF_CLASSES
    kept = most or max(np.searchsorted(np.cumsum(importance[::-1]), share * importance.sum()) + 1, LUND_TERMS)
    shifts = (root @ axes[:, ::-1][:, :kept]).T
    # "Up" raises a, whichever sign the eigenvector came with.
    return shifts * np.where(shifts[:, : parameters.of_fz] @ parameters.prior.directions[0] < 0, -1, 1)[:, None]


def _notes(model: DirectModel, parameters: Parameters, shifts: Array, metric: Array) -> list[str]:
    """Each variation's three largest parts, by how much they change the weights."""
    means = {name: Z @ density[:, 1:] / len(Z) for name, density in class_densities(model).items()}
    own, notes, directions = parameters.of_fz, [], parameters.prior.directions
    by_class = np.linalg.pinv(directions).reshape(own, -1, PARAMETERS), directions.reshape(-1, PARAMETERS, own)
    for index, shift in enumerate(shifts):
        moves = {name: (one[2 * index + 1] - one[2 * index + 2]) / 2 for name, one in means.items()}
        alone = np.einsum("xcp,cpy,y->cx", *by_class, shift[:own], optimize=True)
        sizes = dict(zip(WITH_LEADING, np.sum(alone @ metric[:own, :own] * alone, axis=1), strict=False))
        most = max(moves, key=lambda name: sizes.get(name, 0))
        whose = f" of {CLASS_LABELS[most]}" * (model.basis.classes > 1)
        parts = {f"f(z), with ⟨z⟩{whose} {moves[most]:+.2g}": shift[:own] @ metric[:own, :own] @ shift[:own]}
        for at, (name, values) in enumerate(model.tuned_shifts.items(), start=own):
            parts[f"{name} {values[index]:+.2g}"] = shift[at] ** 2 * metric[at, at]
        order = sorted(parts, key=lambda text: -parts[text])[:3]
        notes.append("; ".join(text for text in order if parts[text] >= 0.1 * parts[order[0]]))
    return notes


def with_band(
    parameters: Parameters, x: Array, minimum: Minimum, metric: Array, most: int | None
) -> tuple[DirectModel, bool]:
    """The model at x. Also whether a variation had to be shortened for f(z) to stay normalisable."""
    whole, own = eigenvariations(parameters, minimum, metric, most), parameters.of_fz
    shifts, directions = whole.copy(), parameters.prior.directions
    for shift in shifts:
        while not all(parameters.is_physical(x + side * shift) for side in (1, -1)):
            shift[:own] *= 0.9
    settings = list(enumerate(parameters.settings, start=own))
    model = replace(
        parameters.model(x),
        covariance=directions @ minimum.covariance[:own, :own] @ directions.T,
        shifts=shifts[:, :own] @ directions.T,
        tuned_shifts={one.name: one.slope(x[at]) * shifts[:, at] for at, one in settings},
        tuned_ranges={one.name: np.nan_to_num([float(one.low), float(one.high)]) for _, one in settings},
    )
    summary = {"variationNotes": _notes(model, parameters, shifts, metric)}
    return replace(model, summary=summary), not np.array_equal(shifts, whole)
