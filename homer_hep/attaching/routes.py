"""What every route from an input to its weights provides. `attach.ROUTES` lists the routes."""

from __future__ import annotations

import functools
import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from homer_hep.attaching.columns import with_ids
from homer_hep.attaching.jets.options import Jets, jets_request, mode_of, source_of
from homer_hep.attaching.jets.radius import with_radius
from homer_hep.cluster.tasks import Workers
from homer_hep.errors import HomerError
from homer_hep.histories.survey import GeneratedWith
from homer_hep.histories.tunecheck import TuneCheck
from homer_hep.io import branches
from homer_hep.io.eventfiles import EventFile
from homer_hep.io.friends import FriendTask, usual_ids
from homer_hep.io.outputs import PathLike
from homer_hep.io.provenance import FORMAT
from homer_hep.models.linear import linearised
from homer_hep.models.store import ModelLike
from homer_hep.models.weigher import Weigher
from homer_hep.numerics.arrays import Array
from homer_hep.observables.jets import JetSource
from homer_hep.samples.baseline import check_baseline, weigher_for
from homer_hep.samples.joined import Joined
from homer_hep.samples.parts import Job, Step, Store, run_jobs


@dataclass(frozen=True)
class Order:
    """The arguments of `attach` and `weigh` that are not one route's own."""

    model: ModelLike
    jets: Jets | None = None
    generated_with: GeneratedWith | None = None
    uncertainty_only: bool = False
    ignored: Sequence[str] = ()
    linear: bool = False
    all_breaks: bool = False
    per_break: bool = False
    tree: str | None = None
    sqrt_s: float | None = None
    radius_from: str = ""

    def __post_init__(self) -> None:
        if self.all_breaks and (self.jets or not self.linear):
            raise HomerError("--all-breaks is for the linear weights of whole events. Leave it out.")
        if self.linear and self.per_break:
            raise HomerError("--per-break is for exact weights. Leave it or --linear out.")
        if self.linear and self.jets and mode_of(self.jets) is None:
            raise HomerError("Linear weights are not normalised. Leave --normalise out.")

    @classmethod
    def of(cls, model: ModelLike, jets: Jets | str | None, tune: GeneratedWith | PathLike | None, *rest: Any) -> Order:
        given = None if tune is None else GeneratedWith.of(tune)
        return cls(model, Jets(jets) if isinstance(jets, str) else jets, given, *rest)

    def weigher_for(self, histories: Sequence[EventFile], ntuples: Sequence[EventFile] = ()) -> Weigher:
        """Once the model is known to suit these histories, and those of the `ntuples` that record their settings."""
        weigher = weigher_for(self.model, histories, self.ignored, uncertainty_only=self.uncertainty_only)
        check_baseline(weigher.start, [file for file in ntuples if file.generators], self.ignored)
        if not self.linear:
            return weigher
        return linearised(weigher, all_breaks=self.all_breaks or bool(self.jets) or not collides_hadrons(histories))

    def for_jets_of(self, files: Sequence[EventFile], *, ask: bool = False) -> Order:
        """With the radius that they have."""
        jets, sign = with_radius(self.jets, files, ask=ask) if self.jets else (None, "")
        return replace(self, jets=jets, radius_from=sign)

    def jets_of(self, files: Sequence[EventFile]) -> dict[str, JetSource]:
        return {file.path: source_of(self.jets, file) for file in files} if self.jets else {}


@dataclass(frozen=True)
class Results:
    """By the input's path, its weights or else its fault. Jets' weights are still to be divided by the `means`."""

    found: Mapping[str, Store | Joined] = field(default_factory=dict)
    faults: Mapping[str, str] = field(default_factory=dict)
    means: Array | None = None
    solved: float | None = None
    check: TuneCheck | None = None


@dataclass(frozen=True)
class Plan:
    """An order, checked and ready to start.

    `run` does the long work for the friends of the `files`, and keeps its parts in the folder that it is given.
    `details` holds all besides the weigher that decides the weights: a friend that was made with others is not reused.
    """

    files: Sequence[EventFile]
    weigher: Weigher
    jets: Mapping[str, JetSource]
    run: Callable[[Sequence[FriendTask], Path, Workers], Results]
    details: dict[str, Any]
    check: TuneCheck | None = None
    hadron_beams: bool = False


@dataclass(frozen=True)
class Route:
    """`number` is stored in friends, and never changes. `plan` takes the order, the inputs and `attach`'s `route`."""

    number: int
    uses: str
    plan: Callable[[Order, list[EventFile], Any], Plan]


def collides_hadrons(files: Sequence[EventFile]) -> bool:
    settings = [generator.settings for file in files for generator in file.generators]
    beams = (abs(one.get(f"Beams:id{side}", 0)) for one in settings for side in "AB" if _has_beams(one))
    return any(beam > 100 for beam in beams)


def _has_beams(settings: Mapping[str, Any]) -> bool:
    """A gun of partons has none."""
    return bool(settings.get("ProcessLevel:all", True))


def request_of(
    order: Order, route: Route, weigher: Weigher, jets: Mapping[str, JetSource], file: EventFile
) -> dict[str, Any]:
    """What a friend records of how it was asked for."""
    request = {
        "ids": usual_ids(file),
        "route": route.number,
        "model": weigher.fingerprint,
        "method": weigher.model.method,
    }
    request |= {"branch": branches.HOMER_WEIGHT, "variations": weigher.variations, "perBreak": order.per_break}
    if list(weigher.names) != branches.variation_names(weigher.variations):
        request["names"] = list(weigher.names)
    request |= {"linear": True} if order.linear else {}
    return request | (jets_request(order.jets, jets[file.path]) if order.jets else {})


def job_of(task: FriendTask, step: Step, block: int | None = None) -> Job:
    """The step for a friend, which also keeps the ids. No part depends on the normalisation."""
    key = {name: value for name, value in task.request.items() if name != "normalise"}
    return Job(task.parent, functools.partial(with_ids, task.request["ids"], step), [key, FORMAT], block)


def run_steps(tasks: Sequence[FriendTask], steps: Sequence[Step], folder: Path, client: Workers) -> Results:
    jobs = [job_of(task, step) for task, step in zip(tasks, steps, strict=True) if not task.finished]
    return Results(*run_jobs(jobs, folder, client, "Weighing"))


def digest_of(files: Sequence[EventFile]) -> str:
    return hashlib.sha256("".join(sorted(file.identity for file in files)).encode()).hexdigest()[:16]
