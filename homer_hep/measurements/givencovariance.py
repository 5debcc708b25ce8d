"""The covariance that a measurements file gives a table, from its numbers as they were published."""

from pathlib import Path

import numpy as np

from homer_hep.errors import HomerError, warn
from homer_hep.io.outputs import user_path
from homer_hep.io.textfiles import read_text
from homer_hep.measurements.cells import Line, split_cells
from homer_hep.measurements.keys import PublishedCovariance
from homer_hep.measurements.matrixtext import matrix_of, numeric_lines
from homer_hep.measurements.rounding import clear_of_rounding, positive, printed_steps
from homer_hep.measurements.table import Table, TableFile
from homer_hep.numerics.arrays import Array

# The diagonal of correlations: plain, in per cent and in per mille.
_WHOLES = (1, 100, 1000)
# Factors between a covariance's errors and the table's own. A total can be a few times a statistical error.
_NOTED, _SUSPECT = 1.5, 5


def _typed(lines: list[Line], table: Table) -> Array:
    """It may also have rows for the bins that the table's file lists with no value."""
    matrix, size = matrix_of(lines, table.low, table.high), len(table.value)
    if matrix is None and table.listed is not None:
        low, high, present = table.listed
        matrix = matrix_of(lines, low, high)
        matrix = None if matrix is None else matrix[np.ix_(present, present)]
    if matrix is None:
        rows = numeric_lines(lines)
        widths = sorted({len(row.trimmed) for row in rows}) or [0]
        where = f", from line {rows[0].number} on" if rows else ""
        raise ValueError(
            f"must be {size} × {size} numbers or a triangle of them, one row for each bin, with no labels but names, "
            f"the bins or their numbers. It has {len(rows)} rows of "
            f"{widths[0] if len(widths) == 1 else f'{widths[0]} to {widths[-1]}'} cells{where}"
        )
    return matrix


def _in_file(matrix: Array, table: Table) -> Array:
    size = len(table.value)
    if table.listed is not None and matrix.shape == (len(table.listed[2]),) * 2:
        matrix = matrix[np.ix_(table.listed[2], table.listed[2])]
    elif matrix.shape != (size, size):
        # YODA 2 fills a gap between two bins with an empty one.
        matrix = matrix[np.ix_(~np.isnan(matrix).all(axis=1), ~np.isnan(matrix).all(axis=0))]
    if matrix.shape != (size, size):
        raise ValueError(f"must be {size} × {size}, one row a bin, not {matrix.shape}")
    if (np.diff(table.low) < 0).any():
        raise ValueError("has its bins in rising order, and the table's must be so too")
    return matrix


def _whole(matrix: Array) -> tuple[Array, Array]:
    """With both triangles, and zeros for the bins that have no variance; and which those are."""
    for half in (matrix, matrix.T):
        if not np.nan_to_num(np.triu(half, 1)).any() and np.nan_to_num(np.tril(half, -1)).any():
            matrix = np.where(np.tri(len(half), dtype=bool), half, half.T)
            break
    matrix, unknown = np.where(np.isnan(matrix), matrix.T, matrix), np.isnan(np.diag(matrix))
    if unknown.all():
        raise ValueError('has no diagonal. If it holds correlations, add kind = "correlation"')
    matrix[unknown] = matrix[:, unknown] = 0
    for row, column in np.argwhere(~np.isfinite(matrix))[:1] + 1:
        raise ValueError(f"has gaps: row {row}, column {column} is blank, NaN or infinite. Write 0 for no correlation")
    for row in np.flatnonzero(np.diag(matrix) < 0)[:1] + 1:
        raise ValueError(f"has a negative variance in row {row}")
    return matrix, unknown


def _symmetric(matrix: Array, steps: Array, rounded_to: float) -> Array:
    products = np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
    allowed = rounded_to + 1e-3 * np.maximum(products, np.abs(matrix)) + np.minimum(steps, 0.02 * products)
    for row, column in np.argwhere(np.abs(matrix - matrix.T) > allowed)[:1]:
        raise ValueError(
            f"is not symmetric: row {row + 1}, column {column + 1} is {matrix[row, column]:g}, and its mirror image "
            f"{matrix[column, row]:g}"
        )
    return (matrix + matrix.T) / 2


def _unity(matrix: Array, given: PublishedCovariance) -> float:
    """What stands for a correlation of 1, or 0 if these are covariances."""
    diagonal = np.diag(matrix)[np.diag(matrix) > 0]
    found = [whole for whole in _WHOLES if len(diagonal) and np.allclose(diagonal, whole, rtol=5e-3, atol=0)]
    if given.kind == "correlation" and not found:
        raise ValueError("is to hold correlations, and its diagonal is neither all 1 nor all 100")
    if given.kind == "covariance" or not found or (given.kind is None and len(diagonal) == 1):
        return 0
    return float(diagonal.mean())


def _compared(name: str, covariance: Array, errors: Array, given: PublishedCovariance) -> list[str]:
    """A factor in a matrix's title, or another unit, shows only here."""
    both = (errors > 0) & (np.diag(covariance) > 0)
    ratio = np.median(np.sqrt(np.diag(covariance)[both]) / errors[both]) if both.any() else 1
    if 1 / _NOTED < ratio < _NOTED:
        return []
    note = f"the errors of its covariance are about {ratio:.3g} times its own"
    if given.kind is None and not 1 / _SUSPECT < ratio < _SUSPECT:
        warn(f'{name}: {note}. Give the covariance a `scale` or `of_contents`, or kind = "covariance" if it is right.')
    return [note]


def _scaled(name: str, matrix: Array, table: Table, given: PublishedCovariance) -> tuple[Array, list[str]]:
    errors, notes = (table.error_down + table.error_up) / 2, []
    if given.kind == "correlation" and np.isnan(np.diag(matrix)).all():
        matrix = matrix.copy()
        np.fill_diagonal(matrix, 100 if (np.abs(matrix) > 1).any() else 1)
    matrix, unknown = _whole(matrix)
    steps = printed_steps(matrix)
    matrix = _symmetric(matrix, steps, given.rounded_to)
    if unity := _unity(matrix, given):
        if not errors.any():
            raise ValueError(
                f"has {unity:g} all along its diagonal, as correlations do, and the table has no errors to scale them "
                'by. Give it errors, or add kind = "covariance"'
            )
        unit, variances = errors / np.sqrt(unity), np.diag(matrix)
        np.fill_diagonal(steps, steps.min())
        notes.append(
            f"its covariance has a diagonal of {unity:g}, so it is read as correlations between its own errors"
        )
    else:
        if given.of_contents and (table.high == table.low).any():
            raise ValueError("is for bins of no width. Remove `of_contents`")
        unit = np.sqrt(given.scale) / (table.high - table.low if given.of_contents else np.ones(len(errors)))
        variances = (errors / unit) ** 2
    if given.rounded_to:
        mended = clear_of_rounding(matrix, given.rounded_to, np.where(variances > 0, variances, np.diag(matrix)))
    else:
        try:
            mended = positive(matrix, steps, variances)
        except ValueError as error:
            raise ValueError(f"{error}. Check them, or give `rounded_to` if it was rounded more coarsely") from None
        if mended is not matrix:
            notes.append("its covariance is singular within its rounding, so the smallest eigenvalues are raised")
    covariance = mended * np.outer(unit, unit)
    covariance[unknown, unknown] = np.nan
    return covariance, notes + _compared(name, covariance, errors, given)


def given_covariance(
    name: str, table: Table, given: str | list[list[float]] | PublishedCovariance, file: TableFile, folder: Path
) -> tuple[Array, list[str]]:
    """Over all the table's bins, with a variance of NaN where it has none; and notes on how it was read."""
    keys = given if isinstance(given, PublishedCovariance) else PublishedCovariance()
    path, source = given if isinstance(given, str) else keys.file, ""
    try:
        if isinstance(given, list):
            matrix = _typed([Line(at, list(map(repr, row))) for at, row in enumerate(given, start=1) if row], table)
        elif bool(path) == bool(keys.id):
            raise ValueError("needs either the `id` of a matrix in the table's file, or a CSV `file`")
        elif path:
            source, place = f" {path}", folder / user_path(path)
            matrix = _typed(split_cells(read_text(place), place), table)
        else:
            source = f" {keys.id}"
            matrix = _in_file(file.matrix(keys.id).value, table)
        return _scaled(name, matrix, table, keys)
    except ValueError as error:
        raise HomerError(f"its covariance{source} {error}.") from error
