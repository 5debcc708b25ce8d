"""Tables typed by hand or saved from a spreadsheet, with a header that names the columns."""

import math
import re
from pathlib import Path
from typing import NamedTuple

from homer_hep.errors import HomerError, listing
from homer_hep.measurements.cells import Line
from homer_hep.measurements.table import Row, TableFile, bin_label, number, shift
from homer_hep.measurements.totals import Shifts, is_total, words

_COLUMNS = {
    "low": r"(x|bin)?(low|lo|min|lower|from)(edge)?",
    "high": r"(x|bin)?(high|hi|max|upper|to)(edge)?",
    "x": r"x|xval|bin|(bin)?(centre|center)",
    "value": r"value|y?val|y|content",
}
_ERROR = re.compile(r"(rel|tot|total|y)?(err|unc(?!orrected)|sigma|stat(?!us$|e$)|sys(?!tem$))\w*|dy\w*|ey|std(dev)?")
_X_ERROR = re.compile(r"(xerr(or)?|err(or)?x|dx|ex|sigmax|xunc|uncx)")
_DOWN, _UP = r"down|dn|minus|lower|low|lo|-", r"upper|up|plus|high|hi|\+"
_SIDE = re.compile(rf"(.*?)([\s_,.(\[-]*?)(?:({_DOWN})|({_UP}))[)\]]?", re.IGNORECASE)
_LEADING_SIDE = re.compile(rf"(?:([-+])\s*|({_DOWN}|{_UP})[\s_]+)(\w.*)", re.IGNORECASE)
_BRACKETS = re.compile(r"\[.*?\]|\(.*?\)")


class _Column(NamedTuple):
    """`side` is -1 or 1 for one side of an error. `unit` is "%" or "fraction" for a relative one."""

    role: str
    source: str = ""
    side: int = 0
    unit: str = ""


def _is_error(name: str) -> bool:
    return any(map(_ERROR.fullmatch, words(name)))


def _without_units(cell: str) -> str:
    def kept(found: re.Match[str]) -> str:
        inner = found[0][1:-1].strip()
        return found[0] if _is_error(inner) or is_total(inner) or re.fullmatch(f"{_DOWN}|{_UP}", inner.lower()) else ""

    return re.sub(r"[%#±]|\+/?-", "", _BRACKETS.sub(kept, cell)).strip(" _")


def _column(cell: str) -> _Column:
    plain = re.sub(r"[\s_#.-]", "", _BRACKETS.sub("", cell).lower())
    name = _without_units(cell)
    for role, pattern in _COLUMNS.items():
        if re.fullmatch(pattern, plain) and not _is_error(name):
            return _Column(role, unit="%" * ("%" in cell))
    if leading := _LEADING_SIDE.fullmatch(name):
        name = f"{leading[3]} {leading[1] or leading[2]}"
    found = _SIDE.fullmatch(name)
    if re.search(r"pile[\s_-]?up$", name, re.IGNORECASE):
        found = None
    source, side = (found[1].strip(" _,.([-"), -1 if found[3] else 1) if found else (name, 0)
    if _X_ERROR.fullmatch("".join(words(source))):
        return _Column("width", "x", side)
    if not (_is_error(name) or is_total(source)):
        return _Column("")
    said = set(words(cell))
    relative = any(re.fullmatch(r"rel(ative|err\w*|unc\w*)?|frac(tion(al)?)?", word) for word in said)
    unit = "%" if "%" in cell or said & {"percent", "pct"} else "fraction" * relative
    return _Column("error", source.lower(), side, unit)


def _columns(header: list[str]) -> list[_Column]:
    columns = [_column(cell) for cell in header]
    for index, (cell, column) in enumerate(zip(header, columns, strict=True)):
        if column.side and not any(other[:3] == (column.role, column.source, -column.side) for other in columns):
            name = _without_units(cell)
            # A name such as sys_flow only happens to end like a side.
            if (
                words(name)[-1:] == words(column.source)[-1:]
                or len(words(name)) != len(words(column.source))
                or len(words(name)) == 1
            ):
                raise ValueError(
                    f"{cell} is one side of an error, and no column has the other. Add that, or rename a symmetric one"
                )
            columns[index] = column._replace(source=name.lower(), side=0)
    named = [
        (one.role, one.source, side) for one in columns if one.role for side in ([one.side] if one.side else [-1, 1])
    ]
    if len(set(named)) < len(named):
        same = [cell for cell, one in zip(header, columns, strict=True) if named.count((*one[:2], one.side or 1)) > 1]
        raise ValueError(f"two columns have the same meaning ({listing(same)}). Remove or rename one")
    if any(column[0] == "value" and column.unit for column in columns):
        unclear = [cell for cell, column in zip(header, columns, strict=True) if column.role == "error" and "%" in cell]
        if unclear:
            raise ValueError(
                f"{listing(unclear)} could be in per cent of the value, or in the value's own per cent. "
                "Take the % out of the header, and put it in the cells of a relative error"
            )
    return columns


def _row(cells: list[str], columns: list[_Column]) -> Row:
    found = {column.role: cell for column, cell in zip(columns, cells, strict=True)}
    low, high = (number(found["low"]), number(found["high"])) if "low" in found else bin_label(found["x"])
    if "low" not in found and math.isnan(low) and re.match(r"[-+.\d#]|Err:", found["x"]):
        number(found["x"])
    value = number(found["value"])
    errors: Shifts = {}
    for column, cell in zip(columns, cells, strict=True):
        if column.role == "width" and "low" not in found:
            size = abs(shift(cell, 0))
            low, high = (float(f"{x:.12g}") for x in (low - size * (column.side < 1), high + size * (column.side > -1)))
        elif column.role == "error":
            size = shift(cell, value)
            if column.unit and not cell.endswith("%"):
                size *= abs(value) / (100 if column.unit == "%" else 1)
            down, up = errors.get(column.source, (0.0, 0.0))
            errors[column.source] = {-1: (size, up), 0: (-size, size), 1: (down, size)}[column.side]
    # Two sides with no minus sign are sizes, and any others are signed shifts.
    return Row(low, high, value, {name: (-d if min(d, u) >= 0 else d, u) for name, (d, u) in errors.items()})


def _is_header(line: Line) -> bool:
    roles = {_column(cell).role for cell in line.cells if cell.strip("0123456789.+-eE")}
    return "value" in roles and ({"low", "high"} <= roles or ("x" in roles and not {"low", "high"} & roles))


def _is_units(line: Line) -> bool:
    """Whether the row under the header holds no figure but the 1 of a unit, as in 1/GeV."""
    return not _is_header(line) and not any(re.search(r"^[-+.(]?\d(?!/)|^#|N/A", cell) for cell in line.cells)


def read_plain(lines: list[Line], path: Path) -> TableFile:
    lines = [
        line._replace(cells=line.cells[1:]) if line.cells[0] == "#" and _is_header(line) else line for line in lines
    ]
    headers = [line for line in lines if _is_header(line)]
    if not headers:
        raise HomerError(f"{path} has no header row that names its columns. Start it with: low,high,value,error")
    first = next((line for line in headers if not line.is_comment), headers[0])
    header, rows, blank = first.trimmed, list[Row](), dict[str, list[int]]()
    line, body = first, [line for line in lines[lines.index(first) + 1 :] if not line.is_comment]
    if body and _is_units(body[0]):
        units = body.pop(0).cells + [""] * len(header)
        header = [f"{name} [%]" if "%" in unit else name for name, unit in zip(header, units, strict=False)]
    try:
        columns = _columns(header)
        for line in body:
            if _is_header(line):
                raise ValueError("the header comes again. Put each table in a file of its own, with one header")
            cells = line.of_width(len(header))
            rows.append(_row(cells, columns))
            for name, column, cell in zip(header, columns, cells, strict=True):
                if column.role == "error" and not cell.strip("-–—") and math.isfinite(rows[-1].value):
                    blank.setdefault(name, []).append(line.number)
    except ValueError as error:
        raise HomerError(f"{path}, line {line.number}: {error}{'.' * (str(error)[-1] != '?')}") from error
    binned = any(column.role == "low" for column in columns)
    unused = [
        name for name, one in zip(header, columns, strict=True) if not one.role or (binned and one.role == "width")
    ]
    notes = [f"column {name!r} is not used" for name in unused if name]
    notes += [
        f"line {line.number}, above the header, is not used"
        for line in lines[: lines.index(first)]
        if not math.isnan(bin_label(line.cells[0])[0])
    ]
    notes += [f"{name} is blank, and taken as 0, in line {listing(numbers)}" for name, numbers in blank.items()]
    result = TableFile(path)
    result.add(path.name.split(".")[0], rows, notes=notes)
    return result
