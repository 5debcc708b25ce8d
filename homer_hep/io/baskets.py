"""From blocks of flat columns to the baskets of a sample's tree."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import awkward as ak
import numpy as np
from numpy.typing import NDArray

from homer_hep.io import branches
from homer_hep.io.writing import TreeWriter

_BASKET_BYTES = 48 * 2**20


def joined(blocks: Sequence[Mapping[str, NDArray[Any]]]) -> dict[str, NDArray[Any]]:
    return {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}


def collection_of(block: Mapping[str, NDArray[Any]], name: str, fields: Iterable[str]) -> ak.Array:
    items = ak.zip({field: block[branches.member(name, field)] for field in fields})
    return ak.unflatten(items, block[branches.counter(name)])


class BlockWriter:
    """Joins small blocks into large baskets, which compress better and read faster."""

    def __init__(self, tree: TreeWriter) -> None:
        self._tree = tree
        self._blocks: list[dict[str, NDArray[Any]]] = []
        self._bytes = 0

    def add(self, block: dict[str, NDArray[Any]]) -> None:
        self._blocks.append(block)
        self._bytes += sum(values.nbytes for values in block.values())
        if self._bytes > _BASKET_BYTES:
            self.flush()

    def flush(self) -> None:
        if not self._blocks:
            return
        columns: dict[str, Any] = joined(self._blocks)
        self._blocks, self._bytes = [], 0
        for name in (branches.PARTICLE, branches.BREAK, branches.FINAL_TWO, branches.PRODUCT, branches.DECAYED):
            if branches.counter(name) in columns:
                prefix = branches.member(name, "")
                fields = [column.removeprefix(prefix) for column in columns if column.startswith(prefix)]
                columns[name] = collection_of(columns, name, fields)
                for column in (branches.counter(name), *(branches.member(name, field) for field in fields)):
                    del columns[column]
        self._tree.extend(columns)
