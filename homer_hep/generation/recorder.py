"""Recording histories from a user's own PYTHIA script."""

from collections.abc import Mapping
from contextlib import ExitStack
from types import TracebackType
from typing import Any, Self

import numpy as np

from homer_hep.cards.pythia import describe
from homer_hep.errors import HomerError, warn
from homer_hep.generation.buffer import EventBuffer
from homer_hep.generation.extraweights import ExtraWeights
from homer_hep.generation.hooks import hooks_of
from homer_hep.io import branches
from homer_hep.io.baskets import BlockWriter
from homer_hep.io.outputs import PathLike, user_path
from homer_hep.io.provenance import Generator, stamp
from homer_hep.io.replacing import check_file, root_file
from homer_hep.io.rowblocks import Kept, columns_of
from homer_hep.io.writing import new_tree

# The status codes of hadrons that a string break made.
_FROM_BREAKS = (83, 84)
_RECORDING = root_file("sample", branches.EVENTS_TREE, keys={"kind", "format", "versions", "seed"})


class HistoryRecorder:
    """Writes the history of each event that a PYTHIA object makes, as one sample file.

    Create it after adding your own hooks and before `pythia.init()`, use it in a `with` block, and call
    `record` for each event that you keep. The file appears when the block ends without an error.
    With `particles=False` it holds only ids, weights and histories, which is enough for a join.
    `decayed` adds the hadrons that decayed. PYTHIA's shower, Les Houches and other extra weights are stored too.
    """

    def __init__(
        self, pythia: Any, path: PathLike, *, particles: bool = True, decayed: bool = False, overwrite: bool = False
    ) -> None:
        if decayed and not particles:
            raise HomerError("decayed=True stores hadrons beside the final particles. Leave particles=False out.")
        self._pythia, self._path = pythia, user_path(path)
        check_file(self._path, _RECORDING, overwrite=overwrite)
        self._hooks, self._kept = hooks_of(pythia), Kept(particles, True, decayed)
        self._hooks.records = True
        self._buffer = EventBuffer(pythia, self._hooks, particles=particles, decayed=decayed)
        self._extra = ExtraWeights(pythia)
        self._generator: Generator | None = None
        self._writer: BlockWriter | None = None
        self._key_names: tuple[str, ...] | None = None
        self._keys: list[tuple[int, ...]] = []

    def __enter__(self) -> Self:
        self._stack = ExitStack()
        self._tree = self._stack.enter_context(new_tree(self._path, branches.EVENTS_TREE))
        self._writer = BlockWriter(self._tree)
        return self

    def record(
        self, run: int, event: int, *, weight: float | None = None, keys: Mapping[str, int] | None = None
    ) -> None:
        """Store the event that PYTHIA has just made, under the ids that it has in your ntuple.

        `weight` defaults to PYTHIA's. `keys` are further ids, such as `{"luminosityBlock": 7}`.
        """
        keys = keys or {}
        if self._writer is None:
            raise HomerError("Use the recorder in a with block: with HistoryRecorder(pythia, path) as recorder: ...")
        if not (0 <= run < 2**32 and all(0 <= value < 2**64 for value in (event, *keys.values()))):
            raise HomerError(f"run must fit 32 bits and other ids 64, without sign: got {run}, {event}, {dict(keys)}.")
        self._check_heard()
        if self._generator is None:
            self._key_names = tuple(keys)
            sqrt_s = (
                self._pythia.infoPython().eCM() if self._pythia.flag("ProcessLevel:all") else self._pythia.event[0].m()
            )
            self._generator = describe(self._pythia, list(self._pythia.settings.getReadHistory()), round(sqrt_s, 6))
        if tuple(keys) != self._key_names:
            raise HomerError(f"Every event needs the same keys: {self._key_names}, not {tuple(keys)}.")
        self._keys.append(tuple(keys.values()))
        self._buffer.add(run, event, self._pythia.infoPython().weight() if weight is None else weight)
        if self._extra.active:
            self._extra.add()
            while self._extra.warnings:
                warn(self._extra.warnings.pop())
        if self._buffer.full:
            self._pass_on(self._writer)

    def discard(self) -> None:
        """Forget the current history. Needed only for an event from `forceHadronLevel` that you skip."""
        self._hooks.clear()

    def _check_heard(self) -> None:
        if not self._hooks.initialised:
            raise HomerError(
                "PYTHIA is not using the recorder. Create it before pythia.init(), and after any setUserHooksPtr."
            )
        event = self._pythia.event
        if not self._hooks.chains and any(event[i].statusAbs() in _FROM_BREAKS for i in range(event.size())):
            raise HomerError(
                "This event's history is gone. Call record once for each event, straight after it is made."
            )

    def _pass_on(self, writer: BlockWriter) -> None:
        names = self._key_names or ()
        keys = np.array(self._keys, np.uint64).reshape(len(self._keys), len(names))
        ids = {name: keys[:, index].copy() for index, name in enumerate(names)}
        extra = {name: np.array(values, np.float64) for name, values in self._extra.take().items()}
        writer.add(columns_of(self._buffer.take(), self._kept) | extra | ids)
        self._keys = []

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        writer, self._writer = self._writer, None
        if kind is not None or writer is None:
            # The error is the script's own: the unfinished file goes, and the error passes unchanged.
            self._stack.__exit__(GeneratorExit, GeneratorExit(), None)
            return
        with self._stack:
            self._pass_on(writer)
            writer.flush()
            self._tree.describe(stamp("sample", seed=None), self._generator)
