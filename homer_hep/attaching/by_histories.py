"""The routes by histories: those of the inputs themselves, or of other files that are joined to them by event id."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from homer_hep.attaching.columns import jets_part
from homer_hep.attaching.jets.normalising import Normaliser
from homer_hep.attaching.routes import Order, Plan, Results, Route, collides_hadrons, digest_of, job_of
from homer_hep.attaching.weighing import EVIDENCE, Weighing
from homer_hep.cluster.tasks import Workers
from homer_hep.errors import HomerError
from homer_hep.histories.recovery import Recovery, request_of
from homer_hep.histories.stored import GENERATED_WITH, require_fields, require_histories
from homer_hep.histories.survey import judge, plan_recovery
from homer_hep.histories.tunecheck import TuneCheck
from homer_hep.inputs.choices import find_with_either
from homer_hep.inputs.finding import Inputs
from homer_hep.io import branches
from homer_hep.io.eventfiles import EventFile, Reader, reading
from homer_hep.io.friends import FriendTask
from homer_hep.models.linear import step_sizes, tell_of_long_steps
from homer_hep.models.weigher import Weigher
from homer_hep.numerics.arrays import Array
from homer_hep.observables.jets import JetSource, require_particles
from homer_hep.records.layouts import has_record
from homer_hep.samples.idindex import index_ids, join_keys
from homer_hep.samples.joincheck import check_join
from homer_hep.samples.joined import join
from homer_hep.samples.parts import Job, Part, Store, digest, raise_faults, run_jobs

# By the weigher's fingerprint, since `weigh` is called for chunk after chunk.
_STEP_SIZES: dict[str, Array] = {}


@dataclass(frozen=True)
class Join:
    """The `histories` are in other files.

    `ids` maps a history's id branch to the ntuple's, where the name differs or is a further key beyond
    `run` and `event`; `{"run": "none"}` makes the event number alone the key.
    With `allow_unmatched`, an event with no history gets weight 1 and a flag.
    """

    histories: Inputs
    ids: Mapping[str, str] | None = None
    allow_unmatched: bool = False


@dataclass(frozen=True)
class Histories:
    """Files whose histories suit the `weigher`. By its path, each one has its recovery, unless it stores them."""

    order: Order
    files: list[EventFile]
    weigher: Weigher
    recoveries: dict[str, Recovery]
    check: TuneCheck | None = None

    @classmethod
    def of(cls, order: Order, files: list[EventFile], ntuples: Sequence[EventFile] = ()) -> Histories:
        if order.generated_with is not None:
            recoveries, check = plan_recovery(files, order.generated_with)
            return cls.recovered(order, recoveries, ntuples, check)
        for file in files:
            require_histories(file, ())
        weigher = order.weigher_for(files, ntuples)
        for file in files:
            require_fields(file, weigher.fields(jets=order.jets is not None))
        return cls(order, files, weigher, {})

    @classmethod
    def recovered(
        cls, order: Order, recoveries: list[Recovery], ntuples: Sequence[EventFile] = (), check: TuneCheck | None = None
    ) -> Histories:
        files = [one.as_sample for one in recoveries]
        return cls(order, files, order.weigher_for(files, ntuples), {one.file.path: one for one in recoveries}, check)

    def __post_init__(self) -> None:
        key, filled = self.weigher.fingerprint, [file for file in self.files if file.entries]
        if self.order.linear and filled:
            if key not in _STEP_SIZES:
                with reading(filled[0]) as reader:
                    _STEP_SIZES[key] = step_sizes(self.weigher, self.weighing(filled[0]).first_breaks(reader))
            tell_of_long_steps(self.weigher, _STEP_SIZES[key])

    def normaliser(self, files: Sequence[EventFile]) -> Normaliser | None:
        """Only exact weights of jets have one."""
        return Normaliser(self.order.jets, files, self.weigher) if self.order.jets and not self.order.linear else None

    @property
    def details(self) -> dict[str, Any]:
        return {"recovered": request_of(list(self.recoveries.values()))} if self.recoveries else {}

    def weighing(self, file: EventFile) -> Weighing:
        radius = self.order.jets.cone if self.order.jets else None
        return Weighing(self.weigher, self.recoveries.get(file.path), radius, self.order.per_break)

    def judged(self, stores: Mapping[str, Store]) -> Results:
        """Refuse a tune that the recovered breaks contradict."""
        if not (self.recoveries and stores):
            return Results()
        evidence = ((self.recoveries[path], np.concatenate(list(one.each(EVIDENCE)))) for path, one in stores.items())
        solved, check = judge(evidence)
        return Results(solved=solved, check=check)


def _no_histories(order: Order, file: EventFile, files: Sequence[EventFile]) -> HomerError:
    other = "for e⁺e⁻ events ask for an event-level weight with --from-particles SIM"
    if order.jets or file.has_collection("GenJet"):
        other = "weigh the b and c jets of files with GenJet and GenPart: --jets GenJet"
    mend = f"Join them by event id with --histories DIR, or {other}."
    if has_record(file) and not file.has_collection("GenPart"):
        mend = f"They can be recovered from its event record: add {GENERATED_WITH}."
    else:
        mend += f" If it has the whole event record, add {GENERATED_WITH} instead."
    if any(one.has_collection(branches.BREAK) for one in files):
        mend = f"Other inputs have them. If this one is real data, leave it out. Otherwise: {mend}"
    return HomerError(f"{file.name} has no fragmentation histories. {mend}")


def _plan_own(order: Order, files: list[EventFile], _: None) -> Plan:
    for file in () if order.generated_with else files:
        if not file.has_collection(branches.BREAK):
            raise _no_histories(order, file, files)
    histories, jets = Histories.of(order, files), order.jets_of(files)
    require_particles(() if histories.recoveries else files, jets)
    normaliser = histories.normaliser(files)

    def run(tasks: Sequence[FriendTask], folder: Path, client: Workers) -> Results:
        together, jobs = bool(normaliser and normaliser.needs_all), []
        for task in (task for task in tasks if together or not task.finished):
            weighing = histories.weighing(task.parent)
            jobs.append(job_of(task, functools.partial(weighing.own, jets.get(task.parent.path)), weighing.block))
        stores, faults = run_jobs(jobs, folder, client, "Weighing")
        raise_faults(faults if together else {}, len(jobs))
        results = replace(histories.judged(stores), found=stores, faults=faults)
        return replace(results, means=normaliser.means(stores.values())) if normaliser else results

    details = histories.details | (normaliser.details if normaliser else {})
    return Plan(
        histories.files, histories.weigher, jets, run, details, histories.check, collides_hadrons(histories.files)
    )


def _read_jets(source: JetSource | None, reader: Reader, start: int, stop: int) -> Part:
    return jets_part(source.read(reader, start, stop)) if source else {}


def _plan_join(order: Order, files: list[EventFile], route: Join) -> Plan:
    histories, jets = (
        Histories.of(order, find_with_either(route.histories, None, order.tree), files),
        order.jets_of(files),
    )
    require_particles(files, jets)
    ids, normaliser = join_keys(files, histories.files, route.ids or {}), histories.normaliser(files)
    details = {"ids": ids, "histories": digest_of(histories.files), "allowUnmatched": route.allow_unmatched}
    details |= normaliser.details if normaliser else {}

    def run(tasks: Sequence[FriendTask], parts: Path, client: Workers) -> Results:
        folder, together = parts / digest(digest_of(files), tasks[0].request), bool(normaliser and normaliser.needs_all)
        index = index_ids(files, histories.files, ids, folder, client, allow_unmatched=route.allow_unmatched)
        faults = check_join(files, jets, histories.files, index, client, histories.recoveries)
        raise_faults(faults if together else {}, 1)
        tasks = [task for task in tasks if task.parent.path not in faults and (together or not task.finished)]
        if not tasks:
            return Results(faults=faults)
        asking = [job_of(task, functools.partial(_read_jets, jets.get(task.parent.path))) for task in tasks]
        weighings, key = map(histories.weighing, histories.files), [task.parent.identity for task in tasks]
        answering = [
            Job(file, one.for_rows, key, one.block) for file, one in zip(histories.files, weighings, strict=True)
        ]
        found, stores, kept = join(index, asking, answering, client)
        results = replace(histories.judged(stores), found=found, faults=faults)
        if normaliser is None:
            return results
        reference = [(file, histories.weighing(file)) for file in histories.files]
        return replace(results, means=normaliser.means_of_skim(stores.values(), kept, reference, client))

    return Plan(
        files,
        histories.weigher,
        jets,
        run,
        details | histories.details,
        histories.check,
        collides_hadrons(histories.files),
    )


OWN = Route(1, "histories inside the files", _plan_own)
JOINED = Route(2, "histories joined by event id", _plan_join)
