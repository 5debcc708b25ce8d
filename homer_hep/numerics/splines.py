"""Uniform cubic splines. scipy.interpolate has them too, and takes as long to import as a small job does to run."""

import functools

import numpy as np

from homer_hep.numerics.arrays import Array


def b_splines(position: Array, intervals: int) -> Array:
    """Each spline's value, at positions counted in intervals."""
    distance = np.abs(position[:, None] - np.arange(-1, intervals + 2))
    outer, inner = np.maximum(2 - distance, 0), np.maximum(1 - distance, 0)
    return (outer * outer * outer - 4 * inner * inner * inner) / 6


@functools.cache
def _refinement(nodes: int, points: int) -> Array:
    not_a_knot = np.zeros((2, nodes + 2))
    not_a_knot[0, :5] = not_a_knot[1, -5:] = 1, -4, 6, -4, 1
    coefficients = np.linalg.inv(np.vstack([b_splines(np.arange(nodes), nodes - 1), not_a_knot]))[:, :nodes]
    return b_splines(np.linspace(0, nodes - 1, points), nodes - 1) @ coefficients


def refined(values: Array, points: int) -> Array:
    """The not-a-knot spline through evenly spaced values, at `points` places over the same range.

    >>> from scipy.interpolate import CubicSpline
    >>> values = np.random.default_rng(1).normal(size=9)
    >>> np.allclose(refined(values, 50), CubicSpline(range(9), values)(np.linspace(0, 8, 50)), rtol=0, atol=1e-12)
    True
    """
    return _refinement(len(values), points) @ values
