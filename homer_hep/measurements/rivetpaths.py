"""Finding one analysis's tables in a YODA file that may hold several, as Rivet's output does."""

import re

from homer_hep.errors import HomerError, listing
from homer_hep.measurements.keys import MappedTable, PublishedCovariance, ReadyMapping
from homer_hep.measurements.table import TableFile

# /RAW copies and weight variations, as d01-x01-y01[MUR=2], do not match. Options follow an analysis's name.
_PATH = re.compile(r"(?P<reference>/REF)?/(?P<analysis>[A-Z][A-Z0-9_]*_\d{4}_[IS]\d+)(:[^/]*)?/(?P<id>[^/\[]+)")


class AbsentError(HomerError):
    """The files that a mapping was given lack its analysis, or one of its tables."""


def _path_of(file: TableFile, ready: ReadyMapping, table_id: str) -> re.Match[str] | None:
    """The path of the analysis's table, or None in a file that names no analysis."""
    paths = [found for path in file.names if (found := _PATH.fullmatch(path))]
    own = [found for found in paths if found["analysis"] in ready.files]
    if paths and not own:
        others = listing(dict.fromkeys(found["analysis"] for found in paths))
        raise AbsentError(f"{file.path} holds {others}, and not {ready.files[0]}. Name a file with that analysis.")
    matches = [found for found in own if found["id"] == table_id]
    if own and not matches:
        raise AbsentError(f"{file.path} has no table {table_id} of {own[0]['analysis']} with the nominal weight.")
    if len(matches) > 1:
        raise HomerError(
            f"In {file.path}, {table_id} could be {listing(found[0] for found in matches)}. "
            "Keep one in the file, or give its path as the `id` of a [[table]]."
        )
    return matches[0] if matches else None


def _is_listed(file: TableFile, ready: ReadyMapping, section: MappedTable) -> bool:
    """Whether this file keeps the number as a row of a longer table, and not under an id of its own."""
    assert section.listed_in
    try:
        found = _path_of(file, ready, str(section.id))
    except AbsentError:
        return True
    return section.listed_in.id == section.id or not (found or section.id in file.tables)


def within(file: TableFile, ready: ReadyMapping, section: MappedTable) -> MappedTable:
    """A mapping's section, with the ids that its tables have in this file."""
    if section.listed_in and _is_listed(file, ready, section):
        whole = within(file, ready, section.model_copy(update={"id": section.listed_in.id, "listed_in": None}))
        return whole.model_copy(update={"id": file.split_off(str(whole.id), section.listed_in.row)})
    found = _path_of(file, ready, str(section.id))
    if found is None:
        return section

    def name(table_id: str) -> str:
        path = found[0].removesuffix(found["id"]) + table_id
        return file.names.get(path, path)

    update: dict[str, object] = {"id": name(found["id"])}
    if not found["reference"]:
        # A prediction is filled in the edges that it states, and has none of the experiment's errors.
        return section.model_copy(update=update | {"edges": None, "covariance": None, "correlated": []})
    if section.edges:
        update["edges"] = section.edges.model_copy(update={"id": name(section.edges.id)})
    if isinstance(section.covariance, PublishedCovariance):
        update["covariance"] = section.covariance.model_copy(update={"id": name(section.covariance.id)})
    return section.model_copy(update=update)
