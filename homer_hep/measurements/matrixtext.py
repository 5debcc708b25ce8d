"""A square matrix as it is typed or printed: whole or a triangle, with or without labels, or one cell a row."""

import math
import re
from collections.abc import Sequence

import numpy as np

from homer_hep.measurements.cells import Line
from homer_hep.measurements.table import bin_label, number
from homer_hep.numerics.arrays import Array

# A bin's centre and its two edges, as HEPData gives them.
_LABEL_CELLS = 3
_TITLE = re.compile(r"tab(le|\.)?$|fig|cov|corr|matrix|source", re.IGNORECASE)


def _value(cell: str) -> float:
    return number(cell.removesuffix("%")) / (100 if cell.endswith("%") else 1)


def _is_value(cell: str) -> bool:
    try:
        _value(cell)
    except ValueError:
        return False
    return True


def _values(line: Line, cells: Sequence[str]) -> list[float]:
    try:
        return [_value(cell) for cell in cells]
    except ValueError as error:
        raise ValueError(f"cannot be read in line {line.number}: {error}") from None


def _position(cells: Sequence[str]) -> float:
    """The middle of the numbers or the range in a label, or NaN if it is a name."""
    words = re.sub(r"[,;]", " - ", " ".join(cell for cell in cells if cell).strip("[]() "))
    ends = bin_label(words)
    if math.isnan(ends[0]) and all(map(_is_value, cells)) and len(words.split()) > 1:
        return float(np.mean([_value(cell) for cell in cells if cell]))
    return sum(ends) / 2


def _order(labels: Sequence[Sequence[str]], low: Array, high: Array) -> Array | None:
    """The label of each bin, or None if these are numbers of the matrix and no labels."""
    positions, size = np.array([_position(label) for label in labels]), len(labels)
    if np.isnan(positions).all():
        return np.arange(size)
    order, bins = np.argsort(positions), np.argsort(low, kind="stable")
    steps, margin = np.diff(positions[order]), 0.02 * (high - low)[bins]
    outside = (positions[order] < low[bins] - margin) | (positions[order] > high[bins] + margin)
    if not outside.any() and (steps > 0).all():
        return order[np.argsort(bins)]
    if (steps == 1).all() and positions[order[0]].is_integer():
        return order
    # Ranges may be in another variable than the table's.
    named = not all(_is_value(cell) for label in labels for cell in label)
    return np.arange(size) if named and (np.diff(positions) > 0).all() else None


def _listed(lines: Sequence[Line], low: Array, high: Array) -> Array | None:
    """From rows of a bin, another bin, and their number."""
    size, rows = len(low), [line.trimmed for line in lines]
    start = min((next(index for index, cell in enumerate(row) if cell) for row in rows), default=0)
    rows = [row[start:] for row in rows]
    if len({len(row) for row in rows}) != 1 or len(rows[0]) not in range(3, 2 * _LABEL_CELLS + 2, 2):
        return None
    half = len(rows[0]) // 2
    keys = [tuple(str(_value(cell)) if _is_value(cell) else cell for cell in row[:-1]) for row in rows]
    pairs = [(key[:half], key[half:]) for key in keys]
    labels = list(dict.fromkeys(label for pair in pairs for label in pair))
    if len(rows) <= size or len(labels) != size or (order := _order(labels, low, high)) is None:
        return None
    index, matrix = {labels[label]: at for at, label in enumerate(order)}, np.full((size, size), np.nan)
    if len(set(pairs)) < len(pairs):
        raise ValueError("lists a pair of bins twice")
    for line, row, (one, other) in zip(lines, rows, pairs, strict=True):
        (matrix[index[one], index[other]],) = _values(line, row[-1:])
    return matrix


def _spans(rows: Sequence[Line], skipped: int) -> list[slice] | None:
    """The columns that each row gives, after `skipped` cells of labels."""
    size = len(rows)
    whole, lower, upper = zip(*((slice(0, size), slice(0, at + 1), slice(at, size)) for at in range(size)), strict=True)
    # A spreadsheet pads every row with blanks, so the upper triangle comes before the whole.
    for spans in (upper, whole, lower):
        ends = (skipped + span.stop - span.start for span in spans)
        if all(len(row.trimmed) <= end <= len(row.cells) for row, end in zip(rows, ends, strict=True)):
            return list(spans)
    return None


def _is_header(line: Line, low: Array, high: Array) -> bool:
    labels = [[cell] for cell in line.trimmed[-len(low) :]]
    return len(labels) == len(low) and _order(labels, low, high) is not None


def _grid(lines: Sequence[Line], low: Array, high: Array) -> Array | None:
    size = len(low)
    headers, rows = lines[:-size], lines[-size:]
    if len(rows) < size or not all(_is_header(line, low, high) for line in headers):
        return None

    for skipped in range(_LABEL_CELLS + 2):
        spans, labels = _spans(rows, skipped), [row.cells[:skipped] for row in rows]
        is_named = not any(_is_value(cell) for row in rows for cell in row.cells[skipped : skipped + 1])
        if headers and not any(cell for label in labels for cell in label):
            labels = [[cell] for cell in headers[-1].trimmed[-size:]]
        if spans is None or is_named or (order := _order(labels, low, high)) is None:
            continue
        matrix = np.full((size, size), np.nan)
        for at, (row, span) in enumerate(zip(rows, spans, strict=True)):
            matrix[at, span] = _values(row, row.cells[skipped : skipped + span.stop - span.start])
        return matrix[np.ix_(order, order)]
    return None


def matrix_of(lines: Sequence[Line], low: Array, high: Array) -> Array | None:
    """Over the bins from `low` to `high`, with NaN where it gives nothing; or None if it is not of their size."""
    lines = numeric_lines(lines)
    listed = _listed(lines, low, high)
    return _grid(lines, low, high) if listed is None else listed


def numeric_lines(lines: Sequence[Line]) -> list[Line]:
    """Without the comments, and without the titles and footnotes."""
    lines = [line for line in lines if not line.is_comment]
    numeric = [at for at, line in enumerate(lines) if _is_value(line.trimmed[-1]) and not _is_prose(line)]
    return lines[numeric[0] : numeric[-1] + 1] if numeric else []


def _is_prose(line: Line) -> bool:
    """Such as "Table 3", split at its space."""
    words = [cell for cell in line.trimmed if not _is_value(cell)]
    return len(words) == len(line.trimmed) - 1 and (len(words) > 2 or bool(_TITLE.match(line.cells[0])))
