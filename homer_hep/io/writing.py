"""Writing TTrees that ROOT reads, with their provenance, by atomic rename."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import awkward as ak
import uproot

from homer_hep.io.outputs import atomic
from homer_hep.io.provenance import GENERATOR_KEY, PROVENANCE_KEY, Generator

# Chosen by the measurement in docs/performance.md.
COMPRESSION = uproot.ZSTD(1)


class TreeWriter:
    """Takes a tree's columns block by block. A jagged array of records becomes a collection."""

    def __init__(self, file: Any, name: str) -> None:
        self._file, self._name = file, name
        self._tree: Any = None

    def extend(self, columns: Mapping[str, Any]) -> None:
        """Add one basket. The first call fixes the branches, even if it has no entries."""
        if self._tree is None:
            types = {
                name: values.type.content if isinstance(values, ak.Array) else values.dtype
                for name, values in columns.items()
            }
            self._tree = self._file.mktree(self._name, types)
        if len(next(iter(columns.values()))):
            self._tree.extend(columns)

    def describe(self, provenance: Mapping[str, Any], generator: Generator | None) -> None:
        self._file[PROVENANCE_KEY] = json.dumps(provenance)
        if generator is not None:
            self._file[GENERATOR_KEY] = generator.to_json()


@contextmanager
def new_root_file(path: Path, compression: Any = COMPRESSION) -> Iterator[Any]:
    # An open file, because uproot reads a colon in a name as the start of an object's path.
    with (
        atomic(path) as partial,
        partial.open("w+b") as stream,
        uproot.recreate(stream, compression=compression) as file,
    ):
        yield file


@contextmanager
def new_tree(path: Path, name: str, compression: Any = COMPRESSION) -> Iterator[TreeWriter]:
    with new_root_file(path, compression) as file:
        yield TreeWriter(file, name)
