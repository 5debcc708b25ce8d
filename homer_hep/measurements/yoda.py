"""YODA files: `Scatter2D` in every version, and YODA 2's one-dimensional estimates."""

import json
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from homer_hep.errors import HomerError
from homer_hep.measurements.table import Row, TableFile, bin_label, energies, number, shift
from homer_hep.measurements.yamltext import load_documents
from homer_hep.physics.arrays import Array

_BEGIN = re.compile(r"#*\s*BEGIN\s+YODA_(\S+?)(?:_V\d+)?(?:\s+(.*))?")
_END = re.compile(r"#*\s*END\s+YODA_")
_ANNOTATION = re.compile(r"([^\s\d.+\-#][^:=]*)[:=]\s*(.*)")
_ESTIMATES = ("ESTIMATE1D", "BINNEDESTIMATE<D>", "BINNEDESTIMATE<I>", "BINNEDESTIMATE<S>")


@dataclass
class _Object:
    kind: str
    path: str
    line: int
    annotations: dict[str, str] = field(default_factory=dict)
    rows: list[tuple[int, list[str]]] = field(default_factory=list)


def _objects(text: str, path: Path) -> Iterator[_Object]:
    current, key, in_header = None, None, False
    for line_number, raw in enumerate(text.split("\n"), start=1):
        line = raw.strip()
        if begin := _BEGIN.fullmatch(line):
            if current is not None:
                break
            current, key, in_header = _Object(begin[1].upper(), begin[2] or "", line_number), None, True
        elif current is None or not line:
            continue
        elif _END.match(line):
            yield current
            current = None
        elif line == "---" or line.startswith("#"):
            key, in_header = None, in_header and line != "---"
        elif key is not None and in_header and raw[0].isspace() and _is_open(current.annotations[key], line):
            current.annotations[key] += f" {line}"
        elif annotation := _ANNOTATION.fullmatch(line):
            key = annotation[1].strip()
            current.annotations[key] = annotation[2]
        else:
            cells = line.split()
            # Old Rivet files leave x blank where HEPData has a label and no number.
            blank_x = len(cells) == 5 and raw.startswith("\t")
            current.rows.append((line_number, [""] * blank_x + cells))
    if current is not None:
        raise HomerError(f"{path}, line {current.line}: {current.path} has no END line. The file is cut short.")


def _is_open(annotation: str, line: str) -> bool:
    """Whether an indented line carries on the annotation before it."""
    return annotation.count("{") > annotation.count("}") or not re.match(
        r"[-+.\d]+(e[-+]?\d+)?\s+[-+.\d]|\w+[:=]", line
    )


def _numbers(line: int, cells: list[str], count: int) -> list[float]:
    try:
        if len(cells) < count:
            raise ValueError(f"it has {len(cells)} columns, not {count}")
        return [number(cell) for cell in cells[:count]]
    except ValueError as error:
        raise ValueError(f"line {line}: {error}") from None


def _scatter(found: _Object) -> tuple[list[Row], list[str]]:
    rows, unplaced = [], not any(cells[0] for _, cells in found.rows)
    for index, (line, cells) in enumerate(found.rows, start=1):
        x, x_down, x_up, y, *errors = _numbers(line, cells, 6)
        x = index if unplaced else x
        down, up = (0.0 if math.isnan(error) else error for error in errors)
        # Rounding takes away what the subtraction adds, so that neighbouring bins share an edge.
        low, high = (float(f"{edge:.12g}") for edge in (x - abs(x_down), x + abs(x_up)))
        rows.append(Row(low, high, y, {"total": (-abs(down), abs(up))}))
    return rows, ["the file gives no x, so the points are numbered from 1"] if unplaced else []


def _breakdown(found: _Object, path: Path) -> dict[str, Array]:
    documents = load_documents(found.annotations.get("ErrorBreakdown", ""), f"{path}, {found.path}")
    points = documents[0] if documents else {}
    sources: dict[str, Array] = {}
    for index, errors in points.items() if isinstance(points, dict) else enumerate(points):
        for label, error in (errors or {}).items():
            if int(index) < len(found.rows):
                size = (shift(error["up"], 0) - shift(error["dn"], 0)) / 2
                sources.setdefault(str(label), np.zeros(len(found.rows)))[int(index)] = size
    return sources


def _estimate(found: _Object) -> tuple[list[Row], list[str]]:
    edges = json.loads(found.annotations["Edges(A1)"])
    labels = json.loads(found.annotations.get("ErrorLabels", "[]"))
    masked = json.loads(found.annotations.get("MaskedBins", "[]"))
    continuous = found.kind in _ESTIMATES[:2]
    bins = (
        list(zip(map(float, edges), map(float, edges[1:]), strict=False)) if continuous else list(map(bin_label, edges))
    )
    if len(found.rows) != len(edges) + 1:
        raise ValueError(f"it has {len(found.rows)} rows, and its edges call for {len(edges) + 1}")
    rows, notes = [], []
    for index, (line, cells) in enumerate(found.rows):
        value, *errors = _numbers(line, cells, 1 + 2 * len(labels))
        if not 0 < index <= len(bins):
            if not math.isnan(value):
                notes.append(f"the {'over' if index else 'under'}flow, {value:g}, is left out")
            continue
        pairs = np.nan_to_num(errors, posinf=math.inf, neginf=-math.inf).reshape(-1, 2)
        shifts = {label: (down, up) for label, (down, up) in zip(labels, pairs, strict=True)}
        rows.append(Row(*bins[index - 1], math.nan if index in masked else value, shifts))
    return rows, notes


def read_yoda(text: str, path: Path) -> TableFile:
    result = TableFile(path)
    objects = list(_objects(text, path))
    if not objects:
        raise HomerError(f"{path} has no BEGIN YODA_ line, so it is not a YODA file.")
    names = [found.path.rpartition("/")[2] for found in objects]
    for found, short in zip(objects, names, strict=True):
        name = short if names.count(short) == 1 else found.path
        try:
            if found.kind == "SCATTER2D":
                (rows, notes), sources = _scatter(found), _breakdown(found, path)
            elif found.kind in _ESTIMATES:
                (rows, notes), sources = _estimate(found), {}
            else:
                result.skipped[name] = f"a {found.kind} is not a one-dimensional table of values with errors"
                continue
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
            raise HomerError(f"{path}, table {name}: {error}.") from error
        sqrt_s = [energy for pair in found.annotations.items() for energy in energies(*pair)]
        title = found.annotations.get("Title", "").strip("\"'~")
        result.add(name, rows, title=title, sqrt_s=sqrt_s, aliases=[found.path, short], notes=notes, sources=sources)
    return result
