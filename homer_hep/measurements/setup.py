"""Reading a measurements file: which tables to use, where they are, and what they measure."""

import functools
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from homer_hep.errors import HomerError, listing, near_matches
from homer_hep.io.outputs import PathLike, user_path
from homer_hep.io.provenance import ENERGY_TOLERANCE
from homer_hep.io.tomlfiles import read_toml
from homer_hep.measurements.binning import measurement
from homer_hep.measurements.keys import MeasurementsFile
from homer_hep.measurements.limits import MAX_BINS, MAX_TABLES
from homer_hep.measurements.mapped import analyses_of, check_repeats, mapped_sections, published_as, ready_mappings
from homer_hep.measurements.measurement import Measurement, Measurements
from homer_hep.measurements.quantities import BUILT_IN, Observable
from homer_hep.measurements.readers import is_table_file, read_tables, suffix_of


def _agree(stated: tuple[float, ...], sqrt_s: float) -> bool:
    return not stated or min(stated) * (1 - ENERGY_TOLERANCE) <= sqrt_s <= max(stated) * (1 + ENERGY_TOLERANCE)


def _check_size(tables: int, bins: int = 0) -> None:
    if tables > MAX_TABLES:
        raise HomerError(f"There are {tables:,} tables, and the limit is {MAX_TABLES:,}. Use fewer.")
    if bins > MAX_BINS:
        raise HomerError(f"The tables have more than the limit of {MAX_BINS:,} bins in all. Merge bins, or use fewer.")


def _check_once(tables: Sequence[Measurement]) -> None:
    bins = [f"the bin at {low:.12g} of {table.origin}" for table in tables if table.origin for low in table.low]
    for what, count in Counter([*(table.name for table in tables), *bins]).items():
        if count > 1:
            raise HomerError(f"{what} is listed twice. Use each bin once, and give each table its own name.")
    check_repeats(tables)


def named_in(content: MeasurementsFile, folder: Path, known: Mapping[str, Observable], source: str) -> Measurements:
    """The tables that `content` names, with its paths taken from `folder`. They may hold the same data twice."""
    sections, sqrt_s, read = list(content.table), content.sqrt_s, functools.cache(read_tables)
    for section in content.mapping:
        for energy in (ready_mappings()[analysis].sqrt_s for analysis in analyses_of(section)):
            sqrt_s = sqrt_s or energy
            if not _agree((energy,), sqrt_s):
                raise HomerError(f"{section.name} is at √s = {energy:g} GeV, not at sqrt_s = {sqrt_s:g}.")
        sections += mapped_sections(section, folder, read)
    if not sections:
        raise HomerError("It names no table. Add a [[mapping]] or a [[table]].")
    if sqrt_s is None:
        raise HomerError("It needs the energy of its tables in GeV, as in sqrt_s = 91.2.")
    _check_size(len(sections))

    tables, bins = [], 0
    for position, entry in enumerate(sections):
        if not entry.file:
            raise HomerError(f"The [[table]] of {entry.observable} needs a file.")
        if entry.observable not in known:
            hint = near_matches(entry.observable, known) or f" There are {', '.join(known)}."
            raise HomerError(f"There is no observable {entry.observable}.{hint}")
        file = (folder / user_path(entry.file)).resolve()
        table, stem = read(file).find(entry.id), file.name.split(".")[0]
        name = entry.name or (stem if stem == table.id else f"{stem} {table.id}")
        if not _agree(table.sqrt_s, sqrt_s):
            raise HomerError(f"{name} says that it is at √s = {table.sqrt_s[0]:g} GeV, not at sqrt_s = {sqrt_s:g}.")
        floor = content.error_floor if entry.error_floor is None else entry.error_floor
        measured = measurement(name, read(file), entry, known[entry.observable], floor, folder)
        _check_size(len(sections), bins := bins + len(measured.value))
        if entry.error_floor is not None or "error_floor" in content.model_fields_set:
            measured = replace(measured, error_floor=floor)
        mapped = position >= len(content.table)
        published = name.replace(" ", "/") if mapped else published_as(file, table.id)
        origin, experiment = f"{table.id} in {file}", entry.experiment or published.partition("_")[0]
        tables.append(replace(measured, origin=origin, experiment=experiment, published=published, mapped=mapped))
    return Measurements(tables, sqrt_s, source)


def assemble(content: MeasurementsFile, folder: Path, known: Mapping[str, Observable], source: str) -> Measurements:
    """As `named_in`, but fit to be used together."""
    found = named_in(content, folder, known, source)
    _check_once(found.tables)
    return found


def read_measurements(path: PathLike, observables: Mapping[str, Observable] | None = None) -> Measurements:
    """Read a measurements file. `observables` adds your own, by the names that the file uses."""
    path = user_path(path)
    content = read_toml(path, MeasurementsFile)
    try:
        return assemble(content, path.absolute().parent, BUILT_IN | dict(observables or {}), str(path))
    except HomerError as error:
        raise HomerError(f"{path}: {error}") from error


def _one(data: object) -> Measurements | None:
    if not isinstance(data, str | os.PathLike):
        return data if isinstance(data, Measurements) else None
    if is_table_file(user_path(data)) and not user_path(data).is_dir():
        raise HomerError(f"{data} does not say what its tables measure. Name it in a measurements file (.toml).")
    return read_measurements(data) if suffix_of(data) == ".toml" else None


def _together(parts: Sequence[Measurements]) -> Measurements:
    first, source = parts[0], " and ".join(part.source for part in parts)
    for part in parts:
        if not _agree((first.sqrt_s,), part.sqrt_s):
            raise HomerError(
                f"{first.source} is at √s = {first.sqrt_s:g} GeV and {part.source} at {part.sqrt_s:g} GeV. "
                "Use measurements at the one energy of the simulation."
            )
    tables = [table for part in parts for table in part.tables]
    try:
        _check_size(len(tables), sum(len(table.value) for table in tables))
        _check_once(tables)
    except HomerError as error:
        raise HomerError(f"{source}: {error}") from error
    return Measurements(tables, first.sqrt_s, source)


def as_measurements(data: object) -> Measurements | None:
    """The measurements that `data` is or names, or None if it names events. Those of a list are joined."""
    items = data if isinstance(data, list | tuple) else [data]
    found = [_one(item) for item in items]
    parts = [part for part in found if part is not None]
    if parts and len(parts) < len(found):
        events = listing(item for item, part in zip(items, found, strict=True) if part is None)
        raise HomerError(f"The data mix measurements ({parts[0].source}) with events ({events}). Give only one kind.")
    return _together(parts) if len(parts) > 1 else next(iter(parts), None)
