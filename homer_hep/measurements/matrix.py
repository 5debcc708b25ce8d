"""A table over two variables, such as a covariance matrix."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from homer_hep.numerics.arrays import Array

Edges = tuple[float, float]
Cell = tuple[Edges, Edges, float]


@dataclass(frozen=True)
class Matrix:
    """`value[i, j]` is for the bins `rows[i]` of the first variable and `columns[j]` of the second.

    Each bin is its low and high edge, in rising order. A cell that the file does not give is NaN.
    """

    id: str
    title: str
    rows: Array
    columns: Array
    value: Array
    aliases: tuple[str, ...] = ()


def from_cells(name: str, cells: Sequence[Cell], title: str, aliases: Sequence[str]) -> Matrix:
    """A ValueError says why the cells make no matrix."""
    if not cells or np.isnan([cell[:2] for cell in cells]).any():
        raise ValueError("it has two variables, and no numbers for their bins")
    (rows, row), (columns, column) = (
        np.unique([cell[axis] for cell in cells], axis=0, return_inverse=True) for axis in (0, 1)
    )
    # A triangle or a band is a matrix, and a list of scattered points is not.
    if len({cell[:2] for cell in cells}) < len(cells) or len(rows) * len(columns) > 100 * len(cells):
        raise ValueError("it has two variables, and its points are not on a grid")
    value = np.full((len(rows), len(columns)), np.nan)
    value[row.ravel(), column.ravel()] = [cell[2] for cell in cells]
    return Matrix(name, title, rows, columns, value, tuple(aliases))
