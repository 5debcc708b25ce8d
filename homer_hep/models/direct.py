"""The model of the direct fit."""

import functools
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from homer_hep.io.provenance import Generator
from homer_hep.models.base import Model
from homer_hep.numerics.arrays import Array
from homer_hep.weights.basis import PARAMETERS, Basis, basis_for
from homer_hep.weights.hadronization import Hadronization
from homer_hep.weights.lund import LUND_FIELDS, Lund

_TUNED, _RANGE = "tuned.", "range."


def _points(centre: Array, shifts: Array) -> Array:
    """The centre, then up and down of each shift."""
    return np.array([centre, *(centre + side * shift for shift in shifts for side in (1, -1))])


@dataclass(frozen=True, kw_only=True, eq=False)
class DirectModel(Model):
    """θ with its `covariance`. Each row of `shifts` is one standard deviation along an eigenvariation.

    θ holds one f(z), or one for each class of break. `tuned_shifts` has, for each PYTHIA setting that was fitted
    with it, its shift in each eigenvariation; the fitted value is the baseline's.
    """

    method = "direct"
    own_fields = LUND_FIELDS

    theta: Array
    covariance: Array
    shifts: Array
    tuned_shifts: dict[str, Array] = field(default_factory=dict)
    # Where a variation would take a setting out of its range, it stops at the end, and so is one-sided.
    tuned_ranges: dict[str, Array] = field(default_factory=dict)

    @classmethod
    def at(cls, baseline: Generator, theta: Array) -> Self:
        """A known θ, with no band."""
        return cls(baseline=baseline, theta=theta, covariance=np.zeros((0, 0)), shifts=np.zeros((0, len(theta))))

    @property
    def variations(self) -> int:
        return len(self.shifts)

    @functools.cached_property
    def nominal(self) -> "DirectModel":
        tuned = {name: shifts[:0] for name, shifts in self.tuned_shifts.items()}
        return replace(self, shifts=self.shifts[:0], tuned_shifts=tuned)

    @property
    def tuned(self) -> dict[str, float]:
        return {name: self.baseline.settings[name] for name in self.tuned_shifts}

    @property
    def basis(self) -> Basis:
        return basis_for(Lund.from_settings(self.baseline.settings), len(self.theta) // PARAMETERS)

    @property
    def points(self) -> Array:
        """θ of each column of `weights`."""
        return _points(self.theta, self.shifts)

    @property
    def tuned_points(self) -> dict[str, Array]:
        points = {name: _points(np.array(value), self.tuned_shifts[name]) for name, value in self.tuned.items()}
        return {name: one.clip(*self.tuned_ranges.get(name, (-np.inf, np.inf))) for name, one in points.items()}

    @property
    def target(self) -> Hadronization:
        return Hadronization(self.baseline.settings, len(self.points), theta=self.points)

    def arrays(self) -> dict[str, Array]:
        tuned = {_TUNED + name: np.append(value, self.tuned_shifts[name]) for name, value in self.tuned.items()}
        tuned |= {_RANGE + name: values for name, values in self.tuned_ranges.items()}
        return {"theta": self.theta, "covariance": self.covariance, "shifts": self.shifts} | tuned

    @classmethod
    def restore(cls, arrays: dict[str, Array], folder: Path, **common: Any) -> Self:
        tuned = {name.removeprefix(_TUNED): values[1:] for name, values in arrays.items() if name.startswith(_TUNED)}
        own: dict[str, Any] = {name: arrays[name] for name in ("theta", "covariance", "shifts")}
        ranges = {name.removeprefix(_RANGE): values for name, values in arrays.items() if name.startswith(_RANGE)}
        return cls(**own, tuned_shifts=tuned, tuned_ranges=ranges, **common)
