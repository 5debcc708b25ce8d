"""The one pass from a block of events to its weights: record, then history, then weights, all in memory."""

from collections.abc import Callable
from dataclasses import dataclass

import awkward as ak
import numpy as np

from homer_hep.attaching.columns import BREAKS, JETS, WEIGHTS, jets_part, storable
from homer_hep.histories.columns import final_particles
from homer_hep.histories.recovery import Recovery, block_entries
from homer_hep.histories.stored import History, read_history
from homer_hep.io.eventfiles import Reader
from homer_hep.models.weigher import Weigher
from homer_hep.numerics.arrays import Array, counts_of
from homer_hep.observables.cones import Axes
from homer_hep.observables.jets import JetSource
from homer_hep.records.entries import Records
from homer_hep.samples.parts import Lists, Part
from homer_hep.weights.jetnorm import NodeTotals

# In a part: its evidence on the tune, and its jets' `NodeTotals`.
EVIDENCE, TOTALS = "evidence", "totals"
_FIRST_BREAKS = 8_000
# The mean of so many sets of rejected chains takes a quarter off a score's variance.
_DRAWS = 3


@dataclass(frozen=True)
class Weighing:
    """For the histories of one file, which are stored unless there is a `recovery`. Jets have this `radius`."""

    weigher: Weigher
    recovery: Recovery | None
    radius: float | None = None
    per_break: bool = False

    @property
    def block(self) -> int | None:
        return block_entries(self.recovery.file) if self.recovery else None

    @property
    def draws(self) -> int:
        return _DRAWS if self.recovery and self.weigher.scores is not None and self.radius is None else 1

    def own(self, source: JetSource | None, reader: Reader, start: int, stop: int) -> Part:
        """Weigh the file's own events, or the jets of `source`."""
        records = self.recovery.read(reader, start, stop) if self.recovery else None
        if source and records and source.names is None:
            jets: Axes | None = source.cluster(final_particles(records))
        else:
            jets = source.read(reader, start, stop) if source else None
        history, part = self._history(reader, start, stop, records, jets)
        return part | self._weights(history, reader, start, None, jets) | (jets_part(jets) if jets else {})

    def for_rows(self, reader: Reader, start: int, stop: int, events: Array, held: Callable[[str], Lists]) -> Part:
        """Weigh the rows of other files that are joined to these `events`, or the jets that those hold."""
        records, jets = self.recovery.read(reader, start, stop) if self.recovery else None, None
        if self.radius is not None:
            counts, axes = held(JETS)
            jets = Axes(counts, *axes.T)
        history, part = self._history(reader, start, stop, records, None)
        return part | self._weights(history, reader, start, events, jets)

    def first_breaks(self, reader: Reader) -> ak.Array:
        """A few thousand, for a look at the size of linear weights' steps."""
        stop = min(reader.file.entries, max(1, (self.block or reader.file.chunks()[0][1]) // 10))
        records = self.recovery.read(reader, 0, stop) if self.recovery else None
        breaks = self._history(reader, 0, stop, records, None)[0].breaks
        return breaks[: np.searchsorted(np.cumsum(counts_of(breaks)), _FIRST_BREAKS) + 1]

    def _history(
        self, reader: Reader, start: int, stop: int, records: Records | None, near: Axes | None
    ) -> tuple[History, Part]:
        fields = self.weigher.fields(jets=self.radius is not None, draws=self.draws)
        if self.recovery is None or records is None:
            return read_history(reader, fields, start, stop), {}
        solved, evidence = self.recovery.solve(records, start, near, self.radius or 0.0, self.draws)
        return solved.history(fields), {EVIDENCE: Lists.whole(evidence)}

    def _weights(self, history: History, reader: Reader, start: int, events: Array | None, jets: Axes | None) -> Part:
        chosen = np.arange(len(history.breaks)) if events is None else events
        if jets is not None and self.radius is not None:
            log_weights = self.weigher.of_jets(history, jets, self.radius, events)
            weights = storable(log_weights, reader.file, start + np.repeat(chosen, jets.counts), self.weigher.weights)
            return {
                WEIGHTS: Lists(jets.counts, weights),
                TOTALS: Lists.whole(NodeTotals.of(jets.pt, weights).sums[None]),
            }
        log_weights = self.weigher.of_events(history, self.draws)
        weights = storable(
            log_weights if events is None else log_weights[events], reader.file, start + chosen, self.weigher.weights
        )
        part = {WEIGHTS: Lists.single(weights)}
        if self.per_break:
            of_breaks = self.weigher.of_breaks(history.breaks, nominal=True)[:, 0].astype(np.float32)
            part[BREAKS] = Lists(counts_of(history.breaks), of_breaks).take(chosen)
        return part
