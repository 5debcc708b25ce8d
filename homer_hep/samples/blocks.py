"""A sample as blocks of numbers: read on Dask, and kept in memory or, beyond a budget, on disk."""

from __future__ import annotations

import tempfile
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path
from typing import Any, ClassVar, TypeVar

import awkward as ak
import numpy as np
from scipy import sparse
from threadpoolctl import ThreadpoolController

from homer_hep.cluster.clients import cores
from homer_hep.cluster.tasks import Workers, run_tasks
from homer_hep.histories.stored import read_history
from homer_hep.io import branches
from homer_hep.io.baskets import collection_of
from homer_hep.io.eventcolumns import read_gen_weights
from homer_hep.io.eventfiles import Reader, reading
from homer_hep.io.outputs import writing_to
from homer_hep.models.weigher import Weigher
from homer_hep.numerics.arrays import Array, counts_of, flat
from homer_hep.samples.sample import Chunk, Sample
from homer_hep.samples.sources import ObservableSource
from homer_hep.weights.basis import Basis
from homer_hep.weights.leading import EARLY, without

_MEMORY_BYTES, _MOST_THREADS = 2**28, 8
_HISTORY, _SPARSE = (branches.BREAK, branches.FINAL_TWO, branches.PRODUCT), ("data", "indices", "indptr", "shape")

ReadStored = Callable[[ObservableSource, Reader, int, int], Array]
Result = TypeVar("Result")


@dataclass(frozen=True)
class Block:
    """Some events: their `genWeight`, and what the summaries need, which may be sparse rows.

    A simulation also has the `columns` of its `design`, and may have the branches of its `history`.
    """

    weights: Array
    stored: Any
    design: Array | None = None
    columns: Array | None = None
    history: dict[str, Array] = field(default_factory=dict)

    def history_parts(self) -> list[Any]:
        """The arguments of `Ratio.log_weights`."""
        names = [[key.removeprefix(f"{one}_") for key in self.history if key.startswith(f"{one}_")] for one in _HISTORY]
        return [
            collection_of(self.history, one, own) if own else None for one, own in zip(_HISTORY, names, strict=True)
        ]

    def arrays(self) -> dict[str, Array]:
        stored = {"stored": self.stored}
        if sparse.issparse(self.stored):
            stored = {name: np.asarray(getattr(self.stored, name)) for name in _SPARSE}
        rest = {"weights": self.weights, "design": self.design, "columns": self.columns}
        return {name: one for name, one in rest.items() if one is not None} | stored | self.history

    @classmethod
    def of(cls, arrays: dict[str, Array]) -> Block:
        if (stored := arrays.pop("stored", None)) is None:
            *rows, shape = (arrays.pop(name) for name in _SPARSE)
            stored = sparse.csr_array(tuple(rows), tuple(shape))
        return cls(arrays.pop("weights"), stored, arrays.pop("design", None), arrays.pop("columns", None), arrays)


def read_block(
    basis: Basis | None, chunk: Chunk, read_stored: ReadStored = ObservableSource.read, weigher: Weigher | None = None
) -> Block:
    source, start, stop = chunk
    with reading(source.file) as reader:
        block = Block(read_gen_weights(reader, start, stop), read_stored(source, reader, start, stop))
        if basis is None:
            return block
        fields = dict.fromkeys(_HISTORY, ()) | dict(weigher.fields() if weigher else {})
        own = dict.fromkeys([*basis.fields, *fields[branches.BREAK], *[EARLY] * basis.has_leading])
        breaks, *besides = read_history(reader, {**fields, branches.BREAK: list(own)}, start, stop)
    parts = [without(breaks, EARLY), *besides]
    columns, pieces = basis.design(parts[0])
    design, history = np.concatenate([rows.astype(np.float32) for rows in pieces]), {}
    for name, part in zip(_HISTORY, parts, strict=True) if weigher else ():
        if part is not None:
            history[branches.counter(name)] = counts_of(part)
            history |= {branches.member(name, one): flat(part[one]) for one in ak.fields(part)}
    return replace(block, design=design, columns=columns, history=history)


class Blocks:
    """Blocks to go through again and again. Once all `Blocks` together hold the `budget`, the rest wait in TMPDIR."""

    _alive: ClassVar[weakref.WeakSet[Blocks]] = weakref.WeakSet()

    def __init__(self, budget: int = _MEMORY_BYTES) -> None:
        self._budget, self._held = budget, 0
        self._blocks: dict[int, Block | Path] = {}
        self._folder: tempfile.TemporaryDirectory[str] | None = None
        self._alive.add(self)

    def put(self, position: int, block: Block) -> None:
        arrays = block.arrays()
        size = sum(values.nbytes for values in arrays.values())
        if size + sum(one._held for one in self._alive) <= self._budget:
            self._blocks[position], self._held = block, self._held + size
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
                yield Block.of({file.stem: np.asarray(np.load(file, mmap_mode="c")) for file in block.iterdir()})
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


_libraries = cache(ThreadpoolController)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """On small matrices BLAS's threads gain nothing, and on a busy machine they lose a factor of ten or more."""
    with _libraries().limit(limits=1, user_api="blas"):
        yield


def map_blocks(function: Callable[[int, Block], Result], blocks: Iterable[Block]) -> Iterator[Result]:
    """`function(position, block)` of each in order, on several threads, with only a few blocks open at a time."""
    threads = min(_MOST_THREADS, cores())
    running: deque[Future[Result]] = deque()
    with one_blas_thread(), ThreadPoolExecutor(threads) as pool:
        for position, block in enumerate(blocks):
            running.append(pool.submit(function, position, block))
            if len(running) > threads:
                yield running.popleft().result()
        yield from (one.result() for one in running)


def load_blocks(
    events: Sample,
    basis: Basis | None,
    client: Workers,
    read_stored: ReadStored = ObservableSource.read,
    weigher: Weigher | None = None,
) -> Blocks:
    """Read the events' weights and observables; with a `basis` their design, and with a `weigher` what that reads."""
    chunks = events.chunks()
    positions = {name: position for position, name in enumerate(chunks)}
    blocks = Blocks()
    description = "Reading data" if basis is None else "Reading simulation"
    read = partial(read_block, basis, read_stored=read_stored, weigher=weigher)
    for name, block in run_tasks(client, read, chunks, description):
        blocks.put(positions[name], block)
    return blocks
