"""Reading the tables of a measurement file or HEPData folder, by its kind."""

from collections import Counter
from dataclasses import replace
from pathlib import Path

from homer_hep.errors import HomerError
from homer_hep.io.outputs import PathLike, user_path
from homer_hep.io.textfiles import read_text
from homer_hep.measurements.csvfiles import read_csv
from homer_hep.measurements.hepdata import SUBMISSION, read_hepdata
from homer_hep.measurements.hepdatajson import is_hepdata_json, read_json_table
from homer_hep.measurements.table import TableFile
from homer_hep.measurements.yoda import read_yoda

_TEXT_READERS = {".yoda": read_yoda, ".yoda1": read_yoda, ".yaml": read_hepdata, ".yml": read_hepdata}
_TEXT_READERS |= {".json": read_json_table} | dict.fromkeys((".csv", ".tsv", ".txt", ".dat"), read_csv)
_MENDS = dict.fromkeys((".zip", ".tar", ".tgz"), " Unpack the archive first.")
_MENDS |= dict.fromkeys((".xlsx", ".xls", ".ods", ".numbers"), " Save the sheet as CSV.")


def suffix_of(path: PathLike) -> str:
    """In lower case, and without .gz."""
    return Path(str(path).lower().removesuffix(".gz")).suffix


def is_table_file(path: Path) -> bool:
    """Whether it is a text file of tables. A JSON file may be a fileset instead."""
    return is_hepdata_json(path) if suffix_of(path) == ".json" else suffix_of(path) in _TEXT_READERS


def download_files(folder: Path) -> list[Path]:
    """The files that hold the tables of an unpacked HEPData download."""
    if (folder / SUBMISSION).is_file():
        return [folder / SUBMISSION]
    files = (path for path in sorted(folder.glob("[!.]*")) if suffix_of(path) in (".csv", ".yaml", ".yml", ".json"))
    return [path for path in files if path.is_file() and is_table_file(path)]


def _read_folder(path: Path) -> TableFile:
    parts = [read_tables(file) for file in download_files(path)]
    if not parts:
        raise HomerError(f"{path} is not a HEPData download: it has no {SUBMISSION} and no CSV table. Name a file.")
    result, counts = TableFile(path), Counter(name for part in parts for name in (*part.tables, *part.skipped))
    for part in parts:
        ids = {name: name if counts[name] == 1 else f"{part.path.name}/{name}" for name in counts}
        for name, table in part.tables.items():
            result.tables[ids[name]] = replace(table, id=ids[name], aliases=(*table.aliases, name))
        result.matrices |= {ids[name]: replace(one, id=ids[name]) for name, one in part.matrices.items()}
        result.skipped |= {ids[name]: reason for name, reason in part.skipped.items()}
    return result


def read_tables(path: PathLike) -> TableFile:
    """The tables of a YODA, HEPData YAML or JSON, CSV or ROOT file, or of an unpacked HEPData download."""
    path = user_path(path)
    if path.is_dir():
        return _read_folder(path)
    suffix = suffix_of(path)
    if suffix == ".root":
        from homer_hep.measurements.rootfiles import read_root

        return read_root(path)
    if suffix not in _TEXT_READERS and path.exists():
        mend = _MENDS.get(suffix, " Give it the ending of its format.")
        raise HomerError(f"{path}: tables are read from {', '.join(_TEXT_READERS)} and .root files.{mend}")
    return _TEXT_READERS.get(suffix, read_csv)(read_text(path), path)
