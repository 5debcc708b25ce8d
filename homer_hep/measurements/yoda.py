"""YODA files: scatters, histograms and estimates, in every version."""

import itertools
import json
import math
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from homer_hep.errors import HomerError
from homer_hep.measurements.matrix import Cell, Edges
from homer_hep.measurements.table import Row, TableFile, bin_label, energies, number, shift
from homer_hep.measurements.totals import Shifts, find_sums, quadrature
from homer_hep.measurements.yamltext import load_documents
from homer_hep.measurements.yodatext import YodaObject, split_objects
from homer_hep.numerics.arrays import Array

_BINNED = re.compile(r"(ESTIMATE|HISTO)([12])D|BINNED(ESTIMATE|HISTO)<([DIS](?:,[DIS])?)>")


def _numbers(line: int, cells: list[str], count: int) -> list[float]:
    try:
        if len(cells) < count:
            raise ValueError(f"it has {len(cells)} columns, not {count}")
        return [number(cell) for cell in cells[:count]]
    except ValueError as error:
        raise ValueError(f"line {line}: {error}") from None


def _edges(x: float, down: float, up: float) -> Edges:
    # Rounding takes away what the subtraction adds, so that neighbouring bins share an edge.
    return float(f"{x - abs(down):.12g}"), float(f"{x + abs(up):.12g}")


def _scatter(found: YodaObject) -> tuple[list[Row], list[str]]:
    rows, unplaced = [], not any(cells[0] for _, cells in found.rows)
    for index, (line, cells) in enumerate(found.rows, start=1):
        x, x_down, x_up, y, *errors = _numbers(line, cells, 6)
        x = index if unplaced else x
        down, up = (0.0 if math.isnan(error) else error for error in errors)
        rows.append(Row(*_edges(x, x_down, x_up), y, {"total": (-abs(down), abs(up))}))
    return rows, ["the file gives no x, so the points are numbered from 1"] if unplaced else []


def _breakdown(found: YodaObject, path: Path) -> list[Shifts]:
    """The sources of each point. The one with no name is the point's own error again."""
    documents = load_documents(found.annotations.get("ErrorBreakdown", ""), f"{path}, {found.path}")
    points = documents[0] if documents else {}
    result: list[Shifts] = [{} for _ in found.rows]
    for index, errors in points.items() if isinstance(points, dict) else enumerate(points):
        for label, error in (errors or {}).items():
            if label and error and int(index) < len(result):
                result[int(index)][str(label)] = (shift(error["dn"], 0), shift(error["up"], 0))
    return result


def _with_sources(rows: list[Row], breakdown: list[Shifts]) -> tuple[list[Row], dict[str, Array]]:
    """A point's error stands, unless it is the sum of a total and its parts, as HEPData's export makes it."""
    labels = list(dict.fromkeys(label for errors in breakdown for label in errors))
    if not labels:
        return rows, {}
    shifts = np.nan_to_num([[errors.get(label, (0, 0)) for label in labels] for errors in breakdown])
    is_sum = np.allclose(np.transpose(quadrature(shifts)), np.abs([row.errors["total"] for row in rows]), 1e-3, 0)
    try:
        twice = is_sum and bool(find_sums(labels, shifts))
    except ValueError:
        twice = True
    if twice:
        return [row._replace(errors=errors) for row, errors in zip(rows, breakdown, strict=True)], {}
    return rows, {label: (shifts[:, i, 1] - shifts[:, i, 0]) / 2 for i, label in enumerate(labels)}


def _density(low: float, high: float, total: float, squares: float, width: float) -> Row:
    """What Rivet plots for a histogram's bin."""
    if width <= 0 or squares < 0:
        raise ValueError(f"the bin at {low:g} has no width, or a negative sum of squared weights")
    return Row(low, high, total / width, {"stat": (-math.sqrt(squares) / width, math.sqrt(squares) / width)})


def _old_histogram(found: YodaObject) -> tuple[list[Row], list[str]]:
    rows, notes = [], []
    for line, cells in found.rows:
        if cells[0].lower() in ("underflow", "overflow"):
            if content := _numbers(line, cells[2:], 1)[0]:
                notes.append(f"the {cells[0].lower()}, {content:g}, is left out")
        elif cells[0].lower() != "total":
            low, high, total, squares = _numbers(line, cells, 4)
            rows.append(_density(low, high, total, squares, high - low))
    return rows, notes


def _axis(found: YodaObject, position: int, kind: str) -> list[Edges | None]:
    """An axis's bins in the file's order, with None for a flow bin. An axis with no bins has no Edges line."""
    edges = json.loads(found.annotations.get(f"Edges(A{position})", "[]"), strict=False)
    if kind != "D" or not edges:
        return [None, *map(bin_label, edges)]
    return [None, *zip(map(float, edges), map(float, edges[1:]), strict=False), None]


def _masked(found: YodaObject) -> set[int]:
    return set(json.loads(found.annotations.get("MaskedBins", "[]")))


def _binned(found: YodaObject, kinds: list[str]) -> Iterator[tuple[tuple[Edges | None, ...], int, list[str]]]:
    """Each row of a YODA 2 object with its bin on each axis, of which the first runs fastest."""
    axes = [_axis(found, position, kind) for position, kind in enumerate(kinds, start=1)]
    size = math.prod(map(len, axes))
    if size == 1 and len(found.rows) <= 2 ** len(axes):
        return
    if len(found.rows) != size:
        raise ValueError(f"it has {len(found.rows)} rows, and its edges call for {size}")
    masked = _masked(found)
    for index, (bins, (line, cells)) in enumerate(zip(itertools.product(*axes[::-1]), found.rows, strict=True)):
        yield bins[::-1], line, ["nan", *cells[1:]] if index in masked else cells


def _signed(rows: list[Row], labels: list[str]) -> list[Row]:
    """A source whose two shifts are the same number in every bin was written as a size."""
    sizes = [label for label in labels if all(row.errors[label][0] == row.errors[label][1] for row in rows)]
    return [
        row._replace(errors=row.errors | {one: (-row.errors[one][1], row.errors[one][1]) for one in sizes})
        for row in rows
    ]


def _binned_rows(found: YodaObject, kind: str, is_histogram: bool) -> tuple[list[Row], list[str]]:
    # An error with no label is the total.
    labels = [label or "total" for label in json.loads(found.annotations.get("ErrorLabels", "[]"), strict=False)]
    rows, notes = list[Row](), []
    masked = _masked(found)
    for index, ((edges,), line, cells) in enumerate(_binned(found, [kind])):
        value, *rest = _numbers(line, cells, 2 if is_histogram else 1 + 2 * len(labels))
        if edges is None:
            if not math.isnan(value) and value:
                notes.append(f"the {'over' if rows else 'under'}flow, {value:g}, is left out")
        elif math.isnan(value) and index in masked and all(map(math.isnan, rest)):
            # This is how YODA 2 writes a gap between two bins.
            continue
        elif is_histogram:
            rows.append(_density(*edges, value, rest[0], edges[1] - edges[0] if kind == "D" else 1))
        else:
            sides = [shift(cell, value) for cell in cells[1 : 1 + len(rest)]]
            rows.append(Row(*edges, value, dict(zip(labels, zip(sides[::2], sides[1::2], strict=True), strict=True))))
    return rows if is_histogram else _signed(rows, labels), notes


def _cells(found: YodaObject, kinds: list[str]) -> list[Cell]:
    if kinds:
        rows = _binned(found, kinds)
        return [(x, y, _numbers(line, cells, 1)[0]) for (x, y), line, cells in rows if x and y]
    points = (_numbers(line, cells, 7) for line, cells in found.rows)
    return [(_edges(*point[:3]), _edges(*point[3:6]), point[6]) for point in points]


def _short(path: str) -> str:
    """Rivet keeps a copy of each histogram from before its scaling, under /RAW. A weight's name may hold a slash."""
    name, bracket, weight = path.partition("[")
    return path if path.startswith("/RAW/") else name.rpartition("/")[2] + bracket + weight


def _add(result: TableFile, found: YodaObject, name: str) -> None:
    title, aliases = found.annotations.get("Title", "").strip("\"'~"), [found.path, _short(found.path)]
    binned = _BINNED.fullmatch(found.kind)
    kinds = [] if not binned else ["D"] * int(binned[2]) if binned[2] else binned[4].split(",")
    is_histogram, sources = "HISTO" in found.kind, dict[str, Array]()
    if found.kind == "SCATTER3D" or (len(kinds) == 2 and not is_histogram):
        try:
            result.add_matrix(name, _cells(found, kinds), title=title, aliases=aliases)
        except ValueError as error:
            result.skipped[name] = f"it has two variables, and cannot be read as a matrix ({error})"
        return
    if found.kind == "SCATTER2D":
        rows, notes = _scatter(found)
        rows, sources = _with_sources(rows, _breakdown(found, result.path))
    elif found.kind == "HISTO1D" and found.version < 3 and "Edges(A1)" not in found.annotations:
        rows, notes = _old_histogram(found)
    elif len(kinds) == 1:
        rows, notes = _binned_rows(found, kinds[0], is_histogram)
    else:
        result.skipped[name] = f"a {found.kind} is not a one-dimensional table of values with errors"
        return
    sqrt_s = [energy for pair in found.annotations.items() for energy in energies(*pair)]
    names = found.annotations.get("Edges(A1)", "").strip("[]")
    result.add(name, rows, title=title, sqrt_s=sqrt_s, aliases=aliases, notes=notes, sources=sources, names=names)


def read_yoda(text: str, path: Path) -> TableFile:
    result = TableFile(path)
    objects = list(split_objects(text, path))
    if not objects:
        raise HomerError(f"{path} has no BEGIN YODA_ line, so it is not a YODA file.")
    names = [_short(found.path) for found in objects]
    counts = Counter(names)
    for found, short in zip(objects, names, strict=True):
        name = result.names[found.path] = short if counts[short] == 1 else found.path
        try:
            _add(result, found, name)
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
            raise HomerError(f"{path}, table {name}: {error}.") from error
    return result
