"""CSV tables: HEPData's, and plain ones typed by hand."""

import math
import re
from collections.abc import Iterator
from pathlib import Path

from homer_hep.errors import HomerError
from homer_hep.measurements.cells import Line, split_cells
from homer_hep.measurements.table import (
    Row,
    TableFile,
    bin_label,
    energies,
    hepdata_id,
    number,
    shift,
    table_number,
)

_COLUMNS = {
    "low": r"(x|bin)?(low|lo|min|lower|from)(edge)?",
    "high": r"(x|bin)?(high|hi|max|upper|to)(edge)?",
    "x": r"x|bin|centre|center",
    "value": r"value|val|y|content",
}
_ERROR = re.compile(r"(y?err(?:or)?|unc(?:ertainty)?|sigma|dy|stat|syst?)(.*?)(down|dn|minus|low|-|up|plus|high|\+)?")
_DOWN = ("down", "dn", "minus", "low", "-")


def _is_number(cell: str) -> bool:
    return not math.isnan(bin_label(cell.lstrip("+"))[0])


def _cells(line: Line, width: int) -> list[str]:
    cells = line.cells
    if len(cells) < width or any(cells[width:]):
        raise ValueError(
            f"it has {len(cells)} cells and the header {width}. Is a comma missing, or used as a decimal mark?"
        )
    return cells[:width]


def _header(line: Line) -> list[str]:
    cells = list(line.cells)
    while not cells[-1]:
        cells.pop()
    return cells


def _plain_roles(header: list[str]) -> list[tuple[str, str]]:
    """Each column's role; for an error, "error" + its side, and its source."""
    roles = []
    for cell in header:
        name = re.sub(r"\[.*\]|\(.*\)|[\s_#.]", "", cell.lower())
        role = next((role for role, pattern in _COLUMNS.items() if re.fullmatch(pattern, name)), "")
        error = None if role else _ERROR.fullmatch(name.replace("%", ""))
        if error:
            side = "" if error[3] is None else "-" if error[3] in _DOWN else "+"
            roles.append((f"error{side}", error[1] + error[2]))
        else:
            roles.append((role, ""))
    return roles


def _plain_row(cells: list[str], header: list[str], roles: list[tuple[str, str]]) -> Row:
    found = {role: cell for (role, _), cell in zip(roles, cells, strict=True)}
    low, high = (number(found["low"]), number(found["high"])) if "low" in found else bin_label(found["x"])
    value = number(found["value"])
    errors: dict[str, tuple[float, float]] = {}
    for (role, source), name, cell in zip(roles, header, cells, strict=True):
        if role.startswith("error"):
            size = abs(shift(f"{cell.rstrip('%')}%" if "%" in name else cell, value))
            down, up = errors.get(source, (0.0, 0.0))
            errors[source] = (down if role == "error+" else -size, up if role == "error-" else size)
    return Row(low, high, value, errors)


def _is_plain_header(line: Line) -> bool:
    roles = {role for role, _ in _plain_roles(line.cells)}
    return "value" in roles and ({"low", "high"} <= roles or ("x" in roles and not {"low", "high"} & roles))


def _read_plain(lines: list[Line], path: Path) -> TableFile:
    start = next((index for index, line in enumerate(lines) if _is_plain_header(line)), None)
    if start is None:
        raise HomerError(f"{path} has no header row that names its columns. Start it with: low,high,value,error")
    header = _header(lines[start])
    roles = _plain_roles(header)
    named = [role for role in roles if role[0]]
    if len(set(named)) < len(named):
        raise HomerError(f"{path}, line {lines[start].number}: two columns have the same meaning. Remove one.")
    notes = [f"column {name!r} is not used" for name, (role, _) in zip(header, roles, strict=True) if name and not role]
    notes += [
        f"line {line.number}, above the header, is not used" for line in lines[:start] if _is_number(line.cells[0])
    ]
    rows = []
    for line in lines[start + 1 :]:
        if not line.cells[0].startswith("#"):
            try:
                rows.append(_plain_row(_cells(line, len(header)), header, roles))
            except ValueError as error:
                raise HomerError(f"{path}, line {line.number}: {error}") from error
    result = TableFile(path)
    result.add(path.name.split(".")[0], rows, notes=notes)
    return result


def _blocks(lines: list[Line]) -> Iterator[tuple[list[Line], Line, list[Line]]]:
    """The comments, header and rows of each block. HEPData writes one block, or one for each column."""
    comments: list[Line] = []
    header, rows = None, list[Line]()
    for line in lines:
        is_comment = line.cells[0].startswith("#")
        if header and rows and (is_comment or line.cells[0] == header.cells[0] != ""):
            yield comments, header, rows
            comments, header, rows = [], None, []
        if is_comment:
            comments.append(line)
        elif header is None or (not rows and len(_header(header)) == 1):
            header = line
        else:
            rows.append(line)
    if header:
        yield comments, header, rows


def _hepdata_row(cells: list[str], header: list[str], binned: bool, column: int, stop: int) -> Row:
    low, high = (number(cells[1]), number(cells[2])) if binned else bin_label(cells[0])
    value = number(cells[column])
    errors: dict[str, tuple[float, float]] = {}
    for index in range(column + 1, stop - 1, 2):
        label = header[index][:-1].strip()
        errors[f"{label} {index}" if label in errors else label] = (
            shift(cells[index + 1], value),
            shift(cells[index], value),
        )
    return Row(low, high, value, errors)


def _read_hepdata(lines: list[Line], path: Path) -> TableFile:
    result = TableFile(path)
    names = [line.cells[0].partition("name:")[2] for line in lines if re.match(r"#:\s*name:", line.cells[0])]
    name = names[0].strip() if names else path.name.split(".")[0]
    count = 0
    for comments, first, rows in _blocks(lines):
        header = _header(first)
        binned = len(header) > 2 and header[1].upper().endswith("LOW") and header[2].upper().endswith("HIGH")
        is_error = [bool(re.search(r"\s[-+]$", cell)) for cell in header]
        columns = [index for index in range(3 if binned else 1, len(header)) if not is_error[index]]
        positions = [tuple(line.cells[:3] if binned else line.cells[:1]) for line in rows]
        if any(header[index].upper().endswith(" LOW") for index in columns) or len(set(positions)) < len(rows):
            count += 1
            result.skipped[hepdata_id(table_number(name), count)] = "it has more than one independent variable"
            continue
        for column, stop in zip(columns, [*columns[1:], len(header)], strict=True):
            if [cell[-1] for cell in header[column + 1 : stop]] != ["+", "-"] * ((stop - column) // 2):
                raise HomerError(
                    f"{path}, line {first.number}: the errors of {header[column]} are not pairs of + and -."
                )
            parsed = []
            for line in rows:
                try:
                    parsed.append(_hepdata_row(_cells(line, len(header)), header, binned, column, stop))
                except ValueError as error:
                    raise HomerError(f"{path}, line {line.number}: {error}") from error
            sqrt_s = [
                e for line in comments for e in energies(line.cells[0], " ".join(line.cells[1:]) or line.cells[0])
            ]
            count += 1
            title = f"{name}: {header[column]} against {header[0]}"
            result.add(
                hepdata_id(table_number(name), count),
                parsed,
                title=title,
                sqrt_s=sqrt_s,
                aliases=[name, header[column]],
            )
    return result


def read_csv(text: str, path: Path) -> TableFile:
    lines = split_cells(text, path)
    marked = any(line.cells[0].startswith("#:") for line in lines)
    triple = any(len(line.cells) > 2 and line.cells[1] == f"{line.cells[0]} LOW" for line in lines)
    result = _read_hepdata(lines, path) if marked or triple else _read_plain(lines, path)
    if not result.tables and not result.skipped:
        raise HomerError(f"{path} has no column of values.")
    return result
