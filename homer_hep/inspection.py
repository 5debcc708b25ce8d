"""The `inspect` stage: what a file or folder holds, as plain data."""

from __future__ import annotations

import math
import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from homer_hep.errors import HomerError
from homer_hep.inputs.finding import FRIEND_SUFFIXES, find_files
from homer_hep.inputs.manifest import read_manifest
from homer_hep.inputs.recordings import is_recording
from homer_hep.io import branches
from homer_hep.io.eventfiles import is_url, open_events, open_root, tree_cycles
from homer_hep.io.eventweights import own_weight, weight_name
from homer_hep.io.outputs import PathLike, read_json, user_path
from homer_hep.measurements.matrix import Matrix
from homer_hep.measurements.readers import download_files, is_table_file, read_tables, suffix_of
from homer_hep.measurements.setup import read_measurements
from homer_hep.measurements.table import Table, TableFile
from homer_hep.records.layouts import has_record
from homer_hep.records.listings import is_hepmc

if TYPE_CHECKING:
    from homer_hep.histories.survey import GeneratedWith


def _table(table: Table) -> dict[str, Any]:
    columns = {"low": table.low, "high": table.high, "value": table.value}
    columns |= {"errorDown": table.error_down, "errorUp": table.error_up}
    about = {"kind": "table", "id": table.id, "title": table.title, "errorSources": list(table.sources)}
    return about | {"notes": list(table.notes)} | {name: values.tolist() for name, values in columns.items()}


def _matrix(matrix: Matrix) -> dict[str, Any]:
    value = [[None if math.isnan(cell) else cell for cell in row] for row in matrix.value.tolist()]
    about = {"kind": "matrix", "id": matrix.id, "title": matrix.title}
    return about | {"rows": matrix.rows.tolist(), "columns": matrix.columns.tolist(), "value": value}


def _tables(found: TableFile) -> dict[str, Any]:
    tables = [
        {"id": table.id, "bins": len(table.value), "title": table.title, "notes": list(table.notes)}
        for table in found.tables.values()
    ]
    return {"kind": "tables", "tables": tables, "skipped": found.skipped}


def _measurements(path: Path) -> dict[str, Any]:
    measurements = read_measurements(path)
    tables = [
        {"name": table.name, "bins": len(table.value), "role": table.role, "particles": table.particles}
        | {"normalisation": table.normalisation, "notes": list(table.notes)}
        for table in measurements.tables
    ]
    return {"kind": "measurements", "sqrtS": measurements.sqrt_s, "tables": tables}


def _is_shipped(name: str) -> bool:
    from homer_hep.models.store import shipped_models

    return name in shipped_models()


def _model(path: str) -> dict[str, Any]:
    from homer_hep.models.store import load_model

    model = load_model(path)
    summary = {key: value for key, value in model.summary.items() if key not in ("sim", "data", "measurements")}
    about = {
        "kind": "model",
        "method": model.method,
        "fingerprint": model.fingerprint,
        "variations": model.variations,
    }
    if "measurements" in model.summary:
        summary["fittedTables"] = [one["name"] for one in model.summary["measurements"]]
    return about | summary | {"pythiaVersion": model.baseline.pythia_version, "baselineCard": model.baseline.card}


def _events(name: str, tree: str | None, generated_with: GeneratedWith | PathLike | None) -> dict[str, Any]:
    friends = sorted(path for suffix in FRIEND_SUFFIXES for path in Path(name).glob(f"*{suffix}"))
    only_friends = friends and len(friends) == len(list(Path(name).glob("*.root")))
    files = [open_events(str(path), tree) for path in friends] if only_friends else find_files(name, tree)
    first = files[0]
    found = {"kind": first.provenance.get("kind", "events"), "files": len(files), "tree": first.tree}
    found |= {"events": sum(file.entries for file in files), "bytes": sum(file.size for file in files)}
    found |= {
        key: first.provenance[key] for key in ("format", "seed", "request", "versions") if key in first.provenance
    }
    if found["kind"] in ("events", "sample"):
        found["histories"] = all(file.has_collection(branches.BREAK) for file in files)
    if found["kind"] in ("events", "sample", "record"):
        found["eventWeight"] = weight_name(replace(first, weight=own_weight(first).branch))
    if "failedEvents" in first.provenance:
        found["failedEvents"] = sum(file.provenance.get("failedEvents", 0) for file in files)
    for generator in first.generators[:1]:
        found |= {
            "pythiaVersion": generator.pythia_version,
            "sqrtS": generator.sqrt_s,
            "card": generator.card,
        }
    if "recovered" in first.provenance:
        counts = [
            sum(sum(file.provenance["recovered"][key].values()) for file in files) for key in ("solved", "hadrons")
        ]
        about = {key: first.provenance["recovered"][key] for key in ("source", "generatedWith")}
        found["recovered"] = about | {"solvedShare": counts[0] / max(counts[1], 1)}
    if generated_with is not None or (has_record(first) and not first.has_collection(branches.BREAK)):
        from homer_hep.histories.describing import describe_record

        found |= describe_record(first, generated_with)
    return found | {"branches": sorted(first.branches)}


def _is_stream(path: Path) -> bool:
    return is_recording(path) or is_hepmc(path)


def _holds_events(name: str) -> bool:
    path = Path(name)
    if path.is_dir():
        return read_manifest(path) is not None or any(path.glob("*.root")) or any(map(_is_stream, path.iterdir()))
    if _is_stream(path):
        return True
    if is_url(name) or (suffix_of(path) == ".root" and path.exists()):
        with open_root(name) as directory:
            return bool(tree_cycles(directory))
    return (suffix_of(path) == ".json" and not is_table_file(path)) or not path.exists()


def inspect(
    path: PathLike,
    *,
    table: str | None = None,
    tree: str | None = None,
    generated_with: GeneratedWith | PathLike | None = None,
) -> dict[str, Any]:
    """Describe events, friends, a model, a scan, a report, a measurements file, or a file's tables.

    Of an event record it says whether its breaks can be recovered, and how they agree with `generated_with`, or
    which named tune they fit.

    >>> inspect("sim")["events"]  # doctest: +SKIP
    """
    name, place = (os.fspath(path) if is_url(os.fspath(path)) else str(user_path(path))), user_path(path)
    if (tree or generated_with) and (table is not None or not _holds_events(name)):
        option = "--tree" if tree else "--generated-with"
        raise HomerError(f"{option} is for files of events, and {name} is read as something else. Leave it out.")
    if table is not None:
        if suffix_of(place) == ".toml":
            raise HomerError(f"--table is for a file of tables. Leave it out, or inspect the file that {name} names.")
        found = read_tables(place)
        return _matrix(found.matrix(table)) if table in found.matrices else _table(found.find(table))
    if (place / "model.json").is_file() or (not place.exists() and _is_shipped(name)):
        return _model(name)
    for record in ("scan.json", "report.json"):
        if (place / record).is_file():
            return read_json(place / record)
    if suffix_of(place) == ".toml":
        return _measurements(place)
    if _holds_events(name):
        return _events(name, tree, generated_with)
    if place.is_dir() and not download_files(place):
        raise HomerError(f"{name} holds no sample, model, report or HEPData download. Name a file or folder inside it.")
    found = read_tables(place)
    # A file of one table is shown in full, or refused with the reason.
    alone = len(found.tables) + len(found.skipped) == 1 and not found.matrices
    return _table(found.find(None)) if alone else _tables(found)
