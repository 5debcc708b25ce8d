"""Reading the tables of a measurement file or HEPData folder, by its kind."""

from pathlib import Path
from typing import Any

import numpy as np

from homer_hep.errors import HomerError
from homer_hep.measurements.csvfiles import read_csv
from homer_hep.measurements.hepdata import SUBMISSION, read_hepdata
from homer_hep.measurements.table import Row, TableFile
from homer_hep.measurements.yoda import read_yoda
from homer_hep.outputs import PathLike
from homer_hep.textfiles import read_text

_TEXT_READERS = {".yoda": read_yoda, ".yaml": read_hepdata, ".yml": read_hepdata}
_TEXT_READERS |= dict.fromkeys((".csv", ".tsv", ".txt", ".dat"), read_csv)


def _root_rows(found: Any, kind: str) -> list[Row]:
    if kind.startswith("TGraph"):
        x, value = found.values()
        sides = ("low", "high") if kind == "TGraphAsymmErrors" else (None, None)
        (left, down), (right, up) = (found.errors(side) if side else found.errors() for side in sides)
        low, high = x - left, x + right
    else:
        edges, value = found.axis().edges(), found.values()
        low, high, down, up = edges[:-1], edges[1:], found.errors(), found.errors()
    return [Row(a, b, y, {"total": (-d, u)}) for a, b, y, d, u in np.array([low, high, value, down, up], float).T]


def _read_root(path: Path) -> TableFile:
    from homer_hep.rootio.files import open_root, readable

    result = TableFile(path)
    with open_root(str(path)) as directory, readable(str(path)):
        for name in directory.keys(cycle=False):
            kind = directory.classname_of(name)
            if kind.startswith("TH1") or kind in ("TProfile", "TGraphErrors", "TGraphAsymmErrors"):
                found = directory[name]
                flows = kind.startswith("TH1") and found.values(flow=True)[[0, -1]].any()
                notes = ["the underflow and overflow are left out"] if flows else []
                result.add(name, _root_rows(found, kind), title=found.member("fTitle"), notes=notes)
            elif kind != "TDirectory":
                result.skipped[name] = f"a {kind} is not a one-dimensional histogram"
    return result


def _read_folder(path: Path) -> TableFile:
    if (path / SUBMISSION).is_file():
        return read_tables(path / SUBMISSION)
    result = TableFile(path)
    for part in map(read_tables, sorted([*path.glob("*.csv"), *path.glob("*.yaml")])):
        for name in set(part.tables) & set(result.tables):
            raise HomerError(f"Two files in {path} hold a table {name}. Name one file.")
        result.tables |= part.tables
        result.skipped |= part.skipped
    if not result.tables and not result.skipped:
        raise HomerError(f"{path} is not a HEPData download: it has no {SUBMISSION} and no CSV table. Name a file.")
    return result


def read_tables(path: PathLike) -> TableFile:
    """The one-dimensional tables of a YODA, HEPData YAML, CSV or ROOT file, or of an unpacked HEPData download."""
    path = Path(path)
    if path.is_dir():
        return _read_folder(path)
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix == ".root":
        return _read_root(path)
    if suffix not in _TEXT_READERS and path.exists():
        raise HomerError(
            f"{path}: tables are read from {', '.join(_TEXT_READERS)} and .root files. Unpack an archive first."
        )
    return _TEXT_READERS.get(suffix, read_csv)(read_text(path), path)
