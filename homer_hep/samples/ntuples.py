"""Simulation and data as a user's ntuples, seen through their columns."""

from __future__ import annotations

import tempfile
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path

from homer_hep.cluster.tasks import Workers
from homer_hep.errors import HomerError
from homer_hep.inputs.choices import check_chosen, find_with_either, with_weights
from homer_hep.inputs.finding import Inputs
from homer_hep.io import branches
from homer_hep.io.eventfiles import EventFile
from homer_hep.io.outputs import PathLike, scratch
from homer_hep.samples.columns import ColumnsLike, columns_for
from homer_hep.samples.joined import with_histories
from homer_hep.samples.opening import check_size
from homer_hep.samples.sample import Sample
from homer_hep.samples.sources import from_columns


@dataclass(frozen=True)
class Ntuples:
    """How to read them. `fit` describes each."""

    columns: ColumnsLike = ()
    histories: Inputs | None = None
    ids: Mapping[str, str] = field(default_factory=dict)
    tree: str | None = None
    weight: str | None = None

    def check(self, *, has_events: bool, observables: Sequence[PathLike], sqrt_s: float | None) -> None:
        if self.ids and self.histories is None:
            raise HomerError("--id belongs to a join. Add --histories DIR.")
        if self.histories is not None and not self.columns:
            raise HomerError("--histories joins an ntuple that is fitted by its columns. Name them with --column.")
        if self.columns and not has_events:
            raise HomerError("--column needs the data's events, and these are histograms. Leave it out.")
        if self.columns and (observables or sqrt_s is not None):
            raise HomerError("--observables and --sqrt-s are for the 13 observables. With --column, leave them out.")

    def _files(self, inputs: Inputs) -> list[EventFile]:
        return with_weights(find_with_either(inputs, self.tree, None), self.weight)

    def open(
        self, sim: Inputs, data: Inputs, holdout: float, beside: Path | None, stack: ExitStack, client: Workers
    ) -> tuple[Sample, Sample]:
        """Joined histories wait `beside` the output, where a cluster sees them, until `stack` closes."""
        ours, theirs = self._files(sim), self._files(data)
        check_chosen(ours + theirs, self.tree, self.weight)
        columns = columns_for(self.columns, ours, theirs)
        if self.histories is not None:
            if beside is None:
                beside = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="homer-hep-")), "output")
            beside.parent.mkdir(parents=True, exist_ok=True)
            histories, folder = (
                find_with_either(self.histories, None, self.tree),
                stack.enter_context(scratch(beside.parent)),
            )
            ours = with_histories(ours, histories, self.ids, folder, client)
        for bare in (file for file in ours if not file.has_collection(branches.BREAK)):
            raise HomerError(
                f"{bare.name} has no fragmentation histories. Join them with --histories DIR, a sample from "
                "homer-hep generate or recover."
            )
        samples = [Sample.of([from_columns(file, columns) for file in files], holdout) for files in (ours, theirs)]
        return check_size(samples[0], "simulation", holdout), check_size(samples[1], "data", holdout)

    def like(self, sim: Sample, inputs: Inputs, holdout: float) -> Sample:
        """A further sample, with the columns of `sim`."""
        source, files = sim.ranges[0][0], self._files(inputs)
        for column in source.columns:
            column.pilot(files)
        return Sample.of([replace(source, file=file) for file in files], holdout)
