"""A sample as blocks of numbers: read on Dask, and kept in memory or, beyond a budget, on disk."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from homer_hep.io.cluster import run_tasks
from homer_hep.io.eventfiles import Reader, reading
from homer_hep.io.histories import read_breaks, read_gen_weights
from homer_hep.io.outputs import writing_to
from homer_hep.physics.arrays import Array
from homer_hep.physics.basis import basis_for
from homer_hep.physics.lund import LUND_FIELDS, Lund
from homer_hep.samples.sample import Chunk, Sample
from homer_hep.samples.sources import ObservableSource

if TYPE_CHECKING:
    from distributed import Client

_MEMORY_BYTES = 2 * 2**30

ReadStored = Callable[[ObservableSource, Reader, int, int], Array]
# Further columns of the design, which follow those of the basis.
MoreDesign = Callable[[Reader, int, int], Array]


@dataclass(frozen=True)
class Block:
    """Some events: their `genWeight`, what the summaries need, and for simulation their design."""

    weights: Array
    stored: Array
    design: Array | None = None
    columns: Array | None = None


def read_block(
    baseline: Lund | None, chunk: Chunk, read_stored: ReadStored = ObservableSource.read, more: MoreDesign | None = None
) -> Block:
    source, start, stop = chunk
    with reading(source.file) as reader:
        block = Block(read_gen_weights(reader, start, stop), read_stored(source, reader, start, stop))
        if baseline is None:
            return block
        columns, pieces = basis_for(baseline).design(read_breaks(reader, LUND_FIELDS, start, stop))
        design = np.concatenate([rows.astype(np.float32) for rows in pieces])
        if more is not None:
            added = more(reader, start, stop).astype(np.float32)
            design = np.hstack([design, added])
            columns = np.append(columns, basis_for(baseline).columns + np.arange(added.shape[1]))
        return replace(block, design=design, columns=columns)


class Blocks:
    """Blocks to go through again and again. Those beyond a memory budget wait in TMPDIR."""

    def __init__(self, budget: int = _MEMORY_BYTES) -> None:
        self._budget = budget
        self._blocks: dict[int, Block | Path] = {}
        self._folder: tempfile.TemporaryDirectory[str] | None = None

    def put(self, position: int, block: Block) -> None:
        arrays = {field.name: getattr(block, field.name) for field in fields(block)}
        arrays = {name: values for name, values in arrays.items() if values is not None}
        self._budget -= sum(values.nbytes for values in arrays.values())
        if self._budget >= 0:
            self._blocks[position] = block
            return
        with writing_to(Path(tempfile.gettempdir())):
            self._folder = self._folder or tempfile.TemporaryDirectory(prefix="homer-hep-")
            self._blocks[position] = path = Path(self._folder.name, str(position))
            path.mkdir()
            for name, values in arrays.items():
                np.save(path / name, values)

    def __iter__(self) -> Iterator[Block]:
        for _, block in sorted(self._blocks.items()):
            if isinstance(block, Path):
                yield Block(**{file.stem: np.load(file, mmap_mode="r") for file in block.iterdir()})
            else:
                yield block

    def head(self, events: int = 100_000) -> Array:
        """What is stored of the first events."""
        parts = []
        for block in self:
            parts.append(block.stored[:events])
            events -= len(parts[-1])
            if events <= 0:
                break
        return np.concatenate(parts)


def load_blocks(
    events: Sample,
    baseline: Lund | None,
    client: Client,
    read_stored: ReadStored = ObservableSource.read,
    more: MoreDesign | None = None,
) -> Blocks:
    """Read the events' weights and observables, and with a `baseline` their design."""
    chunks = events.chunks()
    positions = {name: position for position, name in enumerate(chunks)}
    blocks = Blocks()
    description = "Reading data" if baseline is None else "Reading simulation"
    read = partial(read_block, baseline, read_stored=read_stored, more=more)
    for name, block in run_tasks(client, read, chunks, description):
        blocks.put(positions[name], block)
    return blocks
