"""The mappings that ship in the package: finding their files and tables, and noticing the same data twice."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from fnmatch import fnmatchcase
from pathlib import Path

from homer_hep.errors import HomerError, listing, warn
from homer_hep.io.outputs import user_path
from homer_hep.io.tomlfiles import read_toml
from homer_hep.measurements.keys import MappingSection, ReadyMapping, TableSection
from homer_hep.measurements.measurement import Measurement
from homer_hep.measurements.readers import download_files, suffix_of
from homer_hep.measurements.rivetpaths import within
from homer_hep.measurements.table import TableFile

LEP_SLD = "LEP_SLD"
# ALEPH_1996 updates it.
_SUPERSEDED = ("ALEPH_1991",)


@functools.cache
def ready_mappings() -> dict[str, ReadyMapping]:
    paths = sorted(Path(__file__).with_name("mappings").glob("*.toml"))
    return {path.stem: read_toml(path, ReadyMapping) for path in paths}


def recommended() -> list[str]:
    """The analyses whose full sets hold no data twice."""
    return [name for name in ready_mappings() if name not in _SUPERSEDED]


def _spelled(section: MappingSection) -> str:
    return section.name.upper().replace(" ", "_").replace("-", "_")


def analyses_of(section: MappingSection) -> list[str]:
    if _spelled(section) == LEP_SLD:
        if section.tables:
            raise HomerError(f"{section.name} takes no `tables`. Give each analysis a [[mapping]] of its own.")
        return recommended()
    for analysis, ready in ready_mappings().items():
        if _spelled(section) in (analysis, *ready.files):
            return [analysis]
    raise HomerError(f"There is no mapping {section.name}. The mappings are {', '.join([*ready_mappings(), LEP_SLD])}.")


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
    raise HomerError(
        f"{path} has none of {', '.join(patterns)}, and no unpacked HEPData-ins{ready.inspire} download. "
        "Name a folder of Rivet's reference data, or copy that file there."
    )


def mapped_sections(
    section: MappingSection, analysis: str, folder: Path, read: Callable[[Path], TableFile]
) -> Iterator[TableSection]:
    ready, alone = ready_mappings()[analysis], _spelled(section) != LEP_SLD
    if section.full and section.tables:
        raise HomerError(f"The mapping {section.name} has both `full` and `tables`. Remove one.")
    file = _locate(ready, folder / user_path(section.path), alone).resolve()
    tables = {str(table.id): table for table in (*ready.table, *ready.other)}
    default = ready.default if alone and not section.full else []
    for table_id in section.tables or default or [str(table.id) for table in ready.table]:
        if table_id not in tables:
            raise HomerError(f"The mapping {section.name} has no table {table_id}. It has {listing(tables, 60)}.")
        name = f"{analysis} {table_id}"
        chosen = {"file": str(file), "name": name, "role": section.role, "error_floor": section.error_floor}
        yield within(read(file), ready, tables[table_id]).model_copy(update=chosen)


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
        for other in known:
            if other is not table and _among(other, list(itertools.chain(*lists)), analysis):
                message = f"{table.name} and {other.name} hold the same data, which would count twice. Use only one"
                if table.mapped and other.mapped:
                    raise HomerError(f"{message}: a mapping's `tables` chooses among its own.")
                warn(f"{message}.")
