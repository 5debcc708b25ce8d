"""CSV tables as HEPData writes them. Any other is a plain one."""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from homer_hep.errors import HomerError
from homer_hep.measurements.cells import Line, split_cells
from homer_hep.measurements.limits import MAX_BINS, too_long
from homer_hep.measurements.plaincsv import read_plain
from homer_hep.measurements.table import (
    Row,
    TableFile,
    bin_label,
    energies,
    hepdata_id,
    number,
    published_value,
    shift,
    table_number,
)

# HEPData writes a description or a licence as it is, so only its first line has the mark of a comment.
_PROSE = re.compile(
    r'^"?#: *(?:description|data_license):.*\n(?:(?!"?#:).*\n)*(?="?#: *(?:data_file|keyword))', re.MULTILINE
)
_ROW = re.compile(r"""^[ \t"',;|]*[-+.]?\d""", re.MULTILINE)


def _blocks(lines: list[Line]) -> Iterator[tuple[list[Line], Line, list[Line]]]:
    """The comments, header and rows of each block. HEPData writes one block, or one for each column."""
    comments: list[Line] = []
    header, rows = None, list[Line]()
    for line in lines:
        is_comment = line.is_comment
        if header and rows and (is_comment or line.cells[0] == header.cells[0] != ""):
            yield comments, header, rows
            comments, header, rows = [], None, []
        if is_comment:
            comments.append(line)
        elif header is None or (not rows and len(header.trimmed) == 1):
            header = line
        else:
            rows.append(line)
    if header:
        yield comments, header, rows


class _Layout(NamedTuple):
    """The columns of the position, and for each column of values the (down, up) columns of its errors."""

    x: int
    edges: tuple[int, int] | None
    values: dict[int, dict[str, tuple[int, int]]]


def _layout(header: list[str]) -> _Layout | None:
    """None if there are several binned variables. An error belongs to the value before it, or to the only one."""
    upper = [cell.upper() for cell in header]
    lows, highs = (
        [i for i, cell in enumerate(upper) if re.search(rf"(^|[\s_]){end}$", cell)] for end in ("LOW", "HIGH")
    )
    axes = [(low, high) for low in lows for high in highs if upper[low][:-3] == upper[high][:-4]]
    if len(axes) > 1:
        return None
    edges = axes[0] if axes else None
    name = upper[edges[0]][:-4] if edges else upper[0]
    x = upper.index(name) if name in upper or not edges else edges[0] if min(edges) == 0 else 0
    signed = [index for index, cell in enumerate(header) if index != x and re.search(r"\s[-+]$", cell)]
    columns = [index for index in range(len(header)) if index not in (x, *(edges or ()), *signed)]
    sides: dict[tuple[int, str], tuple[list[int], list[int]]] = {}
    for index in signed:
        owner = max((column for column in columns if column < index or len(columns) == 1), default=-1)
        sides.setdefault((owner, header[index][:-1].strip()), ([], []))[header[index][-1] == "+"].append(index)
    values: dict[int, dict[str, tuple[int, int]]] = {column: {} for column in columns}
    for (owner, label), (downs, ups) in sides.items():
        if owner < 0 or len(downs) != len(ups):
            raise ValueError(
                f"the error {label} needs the columns '{label} +' and '{label} -', after those of its value"
            )
        for count, pair in enumerate(zip(downs, ups, strict=True), start=1):
            values[owner][label if count == 1 else f"{label} {count}"] = pair
    return _Layout(x, edges, values)


def _hepdata_row(cells: list[str], layout: _Layout, column: int) -> Row:
    low, high = (number(cells[index]) for index in layout.edges) if layout.edges else bin_label(cells[layout.x])
    value, remark = published_value(cells[column])
    pairs = layout.values[column].items()
    errors = {label: (shift(cells[down], value), shift(cells[up], value)) for label, (down, up) in pairs}
    return Row(low, high, value, errors, remark)


def _read_hepdata(lines: list[Line], path: Path) -> TableFile:
    result = TableFile(path)
    names = [line.cells[0].partition("name:")[2] for line in lines if re.match(r"#:\s*name:", line.cells[0])]
    name = names[0].strip() if names else path.name.split(".")[0]
    dois = [line.cells[0] for line in lines if re.match(r"#:\s*table_doi:", line.cells[0])]
    ids = (hepdata_id(table_number("".join(dois[:1]), table_number(name)), count) for count in itertools.count(1))
    for comments, first, rows in _blocks(lines):
        header, line = first.trimmed, first
        sqrt_s = [e for one in comments for e in energies(one.cells[0], " ".join(one.cells[1:]) or one.cells[0])]
        try:
            layout = _layout(header)
            table = [(line := one).of_width(len(header)) for one in rows]
            if not layout or len({tuple(row[i] for i in layout.edges or [layout.x]) for row in table}) < len(rows):
                result.skipped[next(ids)] = "it has more than one independent variable, or a bin twice"
                continue
            for column, errors in layout.values.items():
                parsed = [_hepdata_row((line := one).cells, layout, column) for one in rows]
                blank = [header[i] for pair in errors.values() for i in pair if not any(row[i] for row in table)]
                result.add(
                    next(ids),
                    parsed,
                    title=f"{name}: {header[column]} against {header[layout.x]}",
                    sqrt_s=sqrt_s,
                    aliases=[name, header[column]],
                    notes=[f"{cell} is blank, and taken as 0" for cell in blank],
                )
        except ValueError as error:
            raise HomerError(f"{path}, line {line.number}: {error}") from error
    return result


def read_csv(text: str, path: Path) -> TableFile:
    # A list of events is not worth splitting. Only HEPData's files may hold several tables.
    if "#:" not in text and (rows := len(_ROW.findall(text))) > MAX_BINS:
        return TableFile(path, skipped={path.name.split(".")[0]: too_long(rows)})
    lines = split_cells(_PROSE.sub(lambda prose: "#:" + "\n" * prose[0].count("\n"), text), path)
    marked = any(line.cells[0].startswith("#:") for line in lines)
    triple = any(f"{cell} LOW" in line.cells for line in lines[:100] for cell in line.cells[:100])
    result = _read_hepdata(lines, path) if marked or triple else read_plain(lines, path)
    if not result.tables and not result.skipped:
        raise HomerError(f"{path} has no column of values.")
    return result
