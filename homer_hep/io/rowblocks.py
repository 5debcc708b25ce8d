"""From the blocks of rows in a recording to columns."""

from collections.abc import Sequence
from struct import Struct
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from homer_hep.io import branches
from homer_hep.io.rows import EARLY_BIT, UNSEEN_BIT

_EVENT = {branches.RUN: "uint32", branches.EVENT: "uint64", branches.GEN_WEIGHT: "float64"}


class Layout:
    """The kinds of row in a block: events, and then each of the `collections`."""

    def __init__(self, collections: dict[str, dict[str, str]]) -> None:
        event = _EVENT | dict.fromkeys([branches.PRIMARY_FLAVOUR, *map(branches.counter, collections)], "int32")
        self.collections = collections
        self.types = [np.dtype(list(fields.items())).newbyteorder("<") for fields in (event, *collections.values())]
        self.counts = Struct(f"<{len(self.types)}I")

    def sizes(self, counts: Sequence[int]) -> list[int]:
        return [count * kind.itemsize for count, kind in zip(counts, self.types, strict=True)]


UP_TO_FORMAT_2 = Layout(
    {
        branches.PARTICLE: branches.PARTICLE_FIELDS,
        branches.BREAK: branches.BREAK_FIELDS,
        branches.DECAYED: branches.DECAYED_FIELDS,
    }
)
PRESENT = Layout(
    UP_TO_FORMAT_2.collections
    | {
        branches.BREAK: branches.BREAK_FIELDS | branches.STAGE,
        branches.FINAL_TWO: branches.FINAL_TWO_FIELDS,
        branches.PRODUCT: branches.PRODUCT_FIELDS,
    }
)


class Kept(NamedTuple):
    """Which collections were recorded. The final two hadrons and the products go with the breaks."""

    particles: bool
    breaks: bool
    decayed: bool


def read_rows(stream: IO[bytes], counts: Sequence[int], layout: Layout = PRESENT) -> list[bytes]:
    """The rows of each kind of one block."""
    sizes = layout.sizes(counts)
    parts = [stream.read(size) for size in sizes]
    if list(map(len, parts)) != sizes:
        raise EOFError
    return parts


def columns_of(parts: Sequence[bytes], kept: Kept, layout: Layout = PRESENT) -> dict[str, NDArray[Any]]:
    """Branch name → values. A collection is its counter and one flat array a field."""
    events, *tables = (np.frombuffer(part, kind) for part, kind in zip(parts, layout.types, strict=True))
    names = [*branches.IDS, branches.GEN_WEIGHT, *([branches.PRIMARY_FLAVOUR] if kept.particles else [])]
    columns = {name: events[name].copy() for name in names}
    wanted = {branches.PARTICLE: kept.particles, branches.DECAYED: kept.decayed}
    for (name, fields), table in zip(layout.collections.items(), tables, strict=True):
        counts = events[branches.counter(name)].copy()
        if counts.sum() != len(table) or (counts < 0).any():
            raise ValueError("its counts do not add up")
        if wanted.get(name, kept.breaks):
            columns[branches.counter(name)] = counts
            columns |= {branches.member(name, field): table[field].copy() for field in fields}
    stage, early, unseen = (branches.member(branches.BREAK, field) for field in branches.STAGE | branches.MARKS)
    if (bits := columns.get(stage)) is not None:
        columns |= {stage: bits % EARLY_BIT, early: bits & EARLY_BIT > 0, unseen: bits & UNSEEN_BIT > 0}
    return columns
