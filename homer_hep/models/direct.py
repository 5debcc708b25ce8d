"""The model of the direct fit."""

import functools
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import awkward as ak
import numpy as np

from homer_hep.models.base import Model
from homer_hep.physics.arrays import Array
from homer_hep.physics.basis import Basis, basis_for
from homer_hep.physics.lund import LUND_FIELDS, Lund


@functools.lru_cache(maxsize=8)
def _coefficients(basis: Basis, theta_bytes: bytes, shift_bytes: bytes) -> Array:
    """Cached by value, because a worker gets a new copy of the model with each task."""
    theta = np.frombuffer(theta_bytes)
    shifts = np.frombuffer(shift_bytes).reshape(-1, len(theta))
    points = [theta] + [theta + side * shift for shift in shifts for side in (1, -1)]
    return np.column_stack([basis.coefficients(point)[0] for point in points])


@dataclass(frozen=True, kw_only=True, eq=False)
class DirectModel(Model):
    """θ with its `covariance`. Each row of `shifts` is one standard deviation along an eigenvariation."""

    method = "direct"
    break_fields = LUND_FIELDS

    theta: Array
    covariance: Array
    shifts: Array

    @property
    def variations(self) -> int:
        return len(self.shifts)

    @functools.cached_property
    def nominal(self) -> "DirectModel":
        return replace(self, shifts=self.shifts[:0])

    @property
    def _basis(self) -> Basis:
        return basis_for(Lund.from_settings(self.baseline.settings))

    def log_weights(self, breaks: ak.Array) -> Array:
        basis = self._basis
        columns, pieces = basis.design(breaks)
        coefficients = _coefficients(basis, self.theta.tobytes(), self.shifts.tobytes())[columns]
        # Transposed, so that each weight's column is contiguous when it goes to its branch.
        return np.concatenate([coefficients.T @ rows.T for rows in pieces], axis=1).T

    def arrays(self) -> dict[str, Array]:
        return {"theta": self.theta, "covariance": self.covariance, "shifts": self.shifts}

    @classmethod
    def restore(cls, arrays: dict[str, Array], folder: Path, **common: Any) -> Self:
        return cls(theta=arrays["theta"], covariance=arrays["covariance"], shifts=arrays["shifts"], **common)
