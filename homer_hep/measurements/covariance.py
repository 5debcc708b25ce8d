"""The covariance of a table's bins: a square matrix only if they are correlated."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from homer_hep.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class Diagonal(np.lib.mixins.NDArrayOperatorsMixin):
    """That of independent bins. NumPy takes it for the square matrix, which is made only then.

    >>> np.ones(2) @ Diagonal(np.array([1.0, 4.0]))
    array([1., 4.])
    """

    variances: Array

    def diagonal(self) -> Array:
        return self.variances

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.variances), len(self.variances)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.diag(np.asarray(self.variances, dtype))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, /, *inputs: Any, **options: Any) -> Any:
        return getattr(ufunc, method)(*map(np.asarray, inputs), **options)

    def __getitem__(self, index: Any) -> Any:
        return np.asarray(self)[index]


Covariance = Diagonal | Array


def plus_variances(covariance: Covariance, variances: Array) -> Covariance:
    if isinstance(covariance, Diagonal):
        return Diagonal(covariance.variances + variances)
    return covariance + np.diag(variances)


def at_least(covariance: Covariance, variances: Array) -> Covariance:
    return plus_variances(covariance, np.maximum(variances - covariance.diagonal(), 0))


def of_bins(covariance: Covariance, bins: Array, factor: float) -> Covariance:
    """Of these bins' values times `factor`."""
    if isinstance(covariance, Diagonal):
        return Diagonal(factor * covariance.variances[bins] * factor)
    return factor * covariance[np.ix_(bins, bins)] * factor


def variance_of_sum(covariance: Covariance, weights: Array) -> float:
    if isinstance(covariance, Diagonal):
        return float(weights**2 @ covariance.variances)
    return float(weights @ covariance @ weights)
