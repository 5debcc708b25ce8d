"""The mappings that ship in the package: finding their files and tables, and noticing the same data twice."""

import functools
import itertools
from collections.abc import Callable, Sequence
from fnmatch import fnmatchcase
from pathlib import Path

from homer_hep.errors import HomerError, listing, warn
from homer_hep.io.outputs import user_path
from homer_hep.io.tomlfiles import read_toml
from homer_hep.measurements.keys import MappedTable, MappingSection, ReadyMapping
from homer_hep.measurements.measurement import Measurement
from homer_hep.measurements.readers import download_files, suffix_of
from homer_hep.measurements.rivetpaths import AbsentError, within
from homer_hep.measurements.table import TableFile

LEP, LEP_SLD = "LEP", "LEP_SLD"
# Shipped models were fitted to LEP_SLD, so it never changes.
_IN_LEP_SLD = (
    *("ALEPH_1995", "ALEPH_1996", "ALEPH_1999", "ALEPH_2001", "DELPHI_1995", "DELPHI_1996", "DELPHI_1998"),
    *("DELPHI_2011", "L3_2004", "SLD_1999", "SLD_2002", "SLD_2004"),
)
# ALEPH_1996 updates it.
_SUPERSEDED = ("ALEPH_1991",)


@functools.cache
def ready_mappings() -> dict[str, ReadyMapping]:
    paths = sorted(Path(__file__).with_name("mappings").glob("*.toml"))
    return {path.stem: read_toml(path, ReadyMapping) for path in paths}


def _spelled(section: MappingSection) -> str:
    return section.name.upper().replace(" ", "_").replace("-", "_")


def analyses_of(section: MappingSection) -> list[str]:
    if _spelled(section) in (LEP, LEP_SLD):
        if section.tables:
            raise HomerError(f"{section.name} takes no `tables`. Give each analysis a [[mapping]] of its own.")
        every = [name for name in ready_mappings() if name not in _SUPERSEDED]
        return every if _spelled(section) == LEP else list(_IN_LEP_SLD)
    for analysis, ready in ready_mappings().items():
        if _spelled(section) in (analysis, *ready.files):
            return [analysis]
    known = ", ".join([*ready_mappings(), LEP, LEP_SLD])
    raise HomerError(f"There is no mapping {section.name}. The mappings are {known}.")


def _locate(ready: ReadyMapping, path: Path, alone: bool) -> Path:
    """The analysis's file in a Rivet data folder, or its HEPData download; or maybe `path` itself."""
    if not path.is_dir() and (alone or (path.is_file() and suffix_of(path) == ".yoda")):
        return path
    patterns = [f"{name}.yoda{ending}" for name in ready.files for ending in ("", ".gz")]
    for pattern in [*patterns, *(f"*/{one}" for one in patterns), f"HEPData-ins{ready.inspire}-*"]:
        for found in sorted(path.glob(pattern), reverse=True):
            if not found.name.endswith((".tar.gz", ".zip")):
                return found
    if alone and download_files(path):
        return path
    raise AbsentError(
        f"{path} has none of {', '.join(patterns)}, and no unpacked HEPData-ins{ready.inspire} download. "
        "Name a folder of Rivet's reference data, or copy that file there."
    )


def _ids(section: MappingSection, ready: ReadyMapping) -> list[str]:
    if section.full and section.tables:
        raise HomerError(f"The mapping {section.name} has both `full` and `tables`. Remove one.")
    for table_id in section.tables or ():
        if table_id not in ready.by_id:
            raise HomerError(f"The mapping {section.name} has no table {table_id}. It has {listing(ready.by_id, 60)}.")
    default = [] if section.full or _spelled(section) in (LEP, LEP_SLD) else ready.default
    more = ready.more if _spelled(section) == LEP else []
    return section.tables or default or [str(table.id) for table in (*ready.table, *more)]


def mapped_sections(section: MappingSection, folder: Path, read: Callable[[Path], TableFile]) -> list[MappedTable]:
    """The set LEP takes the tables that are there, and of those the newest. Any other mapping needs all of its own."""
    path, alone = folder / user_path(section.path), _spelled(section) not in (LEP, LEP_SLD)
    locate = functools.cache(lambda analysis: _locate(ready_mappings()[analysis], path, alone).resolve())
    found, absent = dict[str, MappedTable](), dict[str, list[str]]()
    for analysis in analyses_of(section):
        ready = ready_mappings()[analysis]
        for table_id in _ids(section, ready):
            name = f"{analysis} {table_id}"
            try:
                file = locate(analysis)
                table = within(read(file), ready, ready.by_id[table_id])
            except AbsentError:
                if _spelled(section) != LEP:
                    raise
                absent.setdefault(analysis, []).append(name)
                continue
            if f"{analysis}/{table_id}" in found:
                raise HomerError(f"{name} is listed twice. Use each bin once.")
            chosen = {"file": str(file), "name": name, "role": section.role, "error_floor": section.error_floor}
            found[f"{analysis}/{table_id}"] = table.model_copy(update=chosen)
    if _spelled(section) != LEP:
        return list(found.values())
    if not found:
        raise HomerError(f"{path} has no table of the set {section.name}. Name a folder of Rivet's reference data.")
    if absent:
        present = {name.partition("/")[0] for name in found}
        names = [
            one for key, ids in absent.items() for one in (ids if key in present else ready_mappings()[key].files[:1])
        ]
        warn(
            f"The set {section.name} is not complete: {path} lacks {', '.join(names)}. Older tables stand in where "
            "there are any. Rivet 4's share/Rivet has them all."
        )
    replaced = [pattern for table in found.values() for pattern in table.replaces]
    return [table for name, table in found.items() if not any(fnmatchcase(name, one) for one in replaced)]


def published_as(file: Path, table_id: str) -> str:
    """ANALYSIS/id for a table of a file that has a mapping, and otherwise nothing."""
    for analysis, ready in ready_mappings().items():
        if file.name.split(".")[0] in ready.files or file.name.startswith(f"HEPData-ins{ready.inspire}-"):
            return f"{analysis}/{table_id}"
    return ""


def _among(table: Measurement, patterns: Sequence[str], analysis: str) -> bool:
    return any(fnmatchcase(table.published, one if "/" in one else f"{analysis}/{one}") for one in patterns)


def check_repeats(tables: Sequence[Measurement]) -> None:
    """Refuse mappings that take the same data twice. A table that a user has described gets a warning."""
    known = [table for table in tables if table.published]
    for table in known:
        analysis = table.published.partition("/")[0]
        ready = ready_mappings()[analysis]
        if _among(table, ready.compilations, analysis):
            warn(f"{table.name} may hold other experiments' results, which then are not held out. Leave it out.")
        lists = [repeats for own, repeats in ready.repeats.items() if _among(table, [own], analysis)]
        own = ready.by_id.get(table.published.partition("/")[2])
        patterns = [*itertools.chain(*lists), *(own.replaces if own else ())]
        for other in known if patterns else ():
            if other is not table and _among(other, patterns, analysis):
                message = f"{table.name} and {other.name} hold the same data, which would count twice. Use only one"
                if table.mapped and other.mapped:
                    raise HomerError(f"{message}: a mapping's `tables` chooses among its own.")
                warn(f"{message}.")
