"""Leaving out the events that a model was fitted to."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from homer_hep.cluster.tasks import Workers
from homer_hep.errors import HomerError
from homer_hep.inputs.finding import open_input
from homer_hep.io import branches
from homer_hep.io.eventfiles import EventFile, is_url, reading
from homer_hep.models.base import Model
from homer_hep.numerics.arrays import Array
from homer_hep.samples.opening import MINIMUM_EVENTS
from homer_hep.samples.sample import Chunk, Sample
from homer_hep.samples.signatures import among, read_signatures
from homer_hep.samples.sources import from_particles

Record = Mapping[str, Any]


def _reopened(record: Record, sqrt_s: float) -> Chunk | None:
    """The events that a fit used of a file, if that is still in its place."""
    if is_url(record["path"]):
        return None
    try:
        file = open_input(record["path"], record["identity"].split(":")[2])
        return (from_particles(file, sqrt_s), 0, record["used"]) if file.is_known_as(record["identity"]) else None
    except HomerError:
        return None


def _seeds(file: EventFile) -> set[int]:
    """A generated event's run number is its seed."""
    if (seed := file.provenance.get("seed")) is not None:
        return {seed}
    if branches.RUN not in file.branches:
        return set()
    with reading(file) as reader:
        return {run for chunk in file.chunks() for run in np.unique(reader.column(branches.RUN, *chunk)).tolist()}


@dataclass(frozen=True)
class Fitted:
    """What some fits saw: their `files`, their events' `marks`, and the files whose marks are `lost`."""

    files: list[Record]
    marks: Array
    lost: list[Record]

    @classmethod
    def by(cls, models: Sequence[Model], client: Workers) -> Self:
        """A model of format 1 stores no marks, so they are read from its files."""
        files, marks, lost = [], [np.zeros((0, 3), np.float32)], []
        for model in models:
            records = [record for key in ("sim", "data") for record in model.summary.get(key, [])]
            files += records
            if model.marks is not None:
                marks.append(model.marks)
                continue
            chunks = [_reopened(record, model.baseline.sqrt_s) for record in records]
            lost += [record for record, chunk in zip(records, chunks, strict=True) if chunk is None]
            if any(chunks):
                marks.append(read_signatures(Sample([chunk for chunk in chunks if chunk]), client))
        return cls(files, np.concatenate(marks), lost)

    def _may_repeat(self, file: EventFile) -> bool:
        if not self.lost or any(file.is_known_as(record["identity"]) for record in self.files):
            return False
        ours, theirs = _seeds(file), {record["seed"] for record in self.lost}
        return not ours or bool(ours & theirs) or (None in theirs and file.provenance.get("seed") is None)

    def left_out_of(self, events: Sample, role: str, client: Workers) -> tuple[Sample, list[str]]:
        """The events that no fit has seen; all of them, with a warning, if too few are left."""
        unseen = events.without(self.files)
        if len(unseen) and len(self.marks) and not events.columns:
            unseen = unseen.only(~among(read_signatures(unseen, client), self.marks))
        if len(unseen) < MINIMUM_EVENTS:
            return events, [
                f"The {role} is not held out: the fit used {len(events) - len(unseen):,} of its {len(events):,} "
                "events, so the agreement shown is too good. Report on other events, or run fit with --holdout."
            ]
        if doubtful := next(filter(self._may_repeat, unseen.files), None):
            return unseen, [
                f"The {role} is perhaps not held out: {doubtful.path} may repeat fitted events. The model is of "
                f"format 1, which does not record them, and {self.lost[0]['path']} is gone or changed. Fit again."
            ]
        return unseen, []
