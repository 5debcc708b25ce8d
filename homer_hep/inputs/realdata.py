"""Telling real data, which get weight 1, from simulation."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from homer_hep.errors import listing, warn
from homer_hep.io.eventfiles import EventFile
from homer_hep.records.layouts import has_record

TAKEN_AS_DATA = "no generator branches, so this is taken as real data, and has weight 1."

_GENERATED = re.compile(r"gen(?!eral)|lhe|truth|mc(_|Event|Weight|Particle)|Break[_.]", re.IGNORECASE)


def is_simulated(file: EventFile) -> bool:
    return bool(file.generators) or any(map(_GENERATED.match, file.branches)) or has_record(file)


def called_data(metadata: Mapping[str, Any]) -> bool:
    """Whether a dataset's metadata say so, as isMC or isData do in coffea's filesets."""
    said = {str(key).lower().replace("_", ""): str(value).lower() for key, value in metadata.items()}
    return said.get("ismc") in ("false", "0") or said.get("isdata") in ("true", "1")


def without_data(files: Sequence[EventFile], signs: Iterable[str] = ()) -> list[EventFile]:
    """Without the real data that lie beside simulation. Branches that begin with one of the `signs` are generated."""
    starts = tuple(signs)
    data = {
        file.path: None
        for file in files
        if file.entries and not (is_simulated(file) or any(name.startswith(starts) for name in file.branches))
    }
    if not data or len(data) == sum(file.entries > 0 for file in files):
        return list(files)
    warn(f"{listing(data)}: {TAKEN_AS_DATA} It gets no friend. If it is simulation, attach it by itself.")
    return [file for file in files if file.path not in data]
