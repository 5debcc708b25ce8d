"""The model of the direct fit."""

import functools
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import awkward as ak
import numpy as np

from homer_hep.models.base import Model
from homer_hep.physics.arrays import Array
from homer_hep.physics.basis import Basis, basis_for
from homer_hep.physics.lund import LUND_FIELDS, Lund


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

    @property
    def _basis(self) -> Basis:
        return basis_for(Lund.from_settings(self.baseline.settings))

    @functools.cached_property
    def _coefficients(self) -> Array:
        points = [self.theta] + [self.theta + side * shift for shift in self.shifts for side in (1, -1)]
        return np.column_stack([self._basis.coefficients(theta)[0] for theta in points])

    def log_weights(self, breaks: ak.Array) -> Array:
        columns, pieces = self._basis.design(breaks)
        coefficients = self._coefficients[columns]
        # Transposed, so that each weight's column is contiguous when it goes to its branch.
        return np.concatenate([coefficients.T @ rows.T for rows in pieces], axis=1).T

    def arrays(self) -> dict[str, Array]:
        return {"theta": self.theta, "covariance": self.covariance, "shifts": self.shifts}

    @classmethod
    def restore(cls, arrays: dict[str, Array], folder: Path, **common: Any) -> Self:
        return cls(theta=arrays["theta"], covariance=arrays["covariance"], shifts=arrays["shifts"], **common)
