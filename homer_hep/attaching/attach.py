"""The `attach` stage, Step 3: a model's weights for any ntuple, as friend trees."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from types import NoneType
from typing import TYPE_CHECKING, Any

import numpy as np

from homer_hep.attaching import by_hadrons, by_histories, by_ids, by_particles
from homer_hep.attaching.hepmc import weighted_copies, write_copy
from homer_hep.attaching.jets.options import Jets, request_of
from homer_hep.attaching.method import BROKEN_JETS, AttachMethod, AttachRequest, Weigher
from homer_hep.attaching.recovering import Recovering
from homer_hep.cluster.tasks import connect, map_tasks
from homer_hep.errors import HomerError, listing, warn
from homer_hep.histories.planning import GeneratedWith, plan_recovery
from homer_hep.histories.tunecheck import TuneCheck
from homer_hep.inputs.finding import Inputs, find_files
from homer_hep.io import branches
from homer_hep.io.eventfiles import EventFile, open_events, reading
from homer_hep.io.friends import WEIGHT_FRIENDS, FriendTask, id_columns, plan_friends, usual_ids
from homer_hep.io.outputs import PathLike, exclusive, scratch, user_path
from homer_hep.models.store import ModelLike
from homer_hep.numerics.arrays import Array, flat
from homer_hep.samples.friendstage import Friends, write_friends

if TYPE_CHECKING:
    from distributed import Client

# By the type of the `route` that asks for it.
ATTACH_METHODS: dict[type, AttachMethod] = {
    NoneType: by_histories.WAY,
    by_ids.Join: by_ids.WAY,
    by_particles.FromParticles: by_particles.WAY,
    by_hadrons.FromHadrons: by_hadrons.WAY,
}


# Below this effective share, a weighted histogram is at the mercy of a few weights.
_FEW = 0.1


@dataclass(frozen=True)
class Attached(Friends):
    """`route` is the number of the way that was taken, as the friends store it.

    `jets` counts the jets, if they got the weights. `effective_share` is (Σw)² / (N Σw²) of the nominal weight,
    or with `uncertainty_only` of the variation that keeps the least. `variation_notes` say what each mostly changes.
    In a join, `matched` counts the rows that have a history.
    Where histories were recovered, `solved` and `tune_check` are as in `recover`. `hepmc` are the weighted copies.
    """

    route: int
    branch: str
    variations: int
    jets: int | None = None
    effective_share: float = 1.0
    matched: int | None = None
    solved: float | None = None
    tune_check: TuneCheck | None = None
    hepmc: tuple[Path, ...] = ()
    variation_names: tuple[str, ...] = ()
    variation_notes: tuple[str, ...] = ()


def _way_of(route: object, files: list[EventFile], jets: Jets | None) -> tuple[AttachMethod, object, list[EventFile]]:
    """Also the files that get weights."""
    bare = not any(file.has_collection(branches.BREAK) for file in files)
    if route is None and jets and bare and any(map(by_hadrons.has_hadrons, files)):
        route = by_hadrons.FromHadrons()
    if isinstance(route, by_hadrons.FromHadrons):
        files = by_hadrons.simulated_only(files)
    for kind, way in ATTACH_METHODS.items():
        if isinstance(route, kind):
            return way, route, files
    raise HomerError(f"route must be one of {listing(kind.__name__ for kind in ATTACH_METHODS)}, not {route!r}.")


def _moments(columns: Iterable[Array]) -> Array:
    """A row for each column of weights: their number, their sum and that of their squares."""
    return np.array([[len(one), one.sum(dtype=float), np.square(one, dtype=float).sum()] for one in columns])


def write_weights(
    work: tuple[FriendTask, Weigher], notes: dict[str, str] | None = None, sides: Sequence[str] = ("",)
) -> tuple[Array, Counter[str]]:
    """Returns the moments of the weights whose names end in these `sides`, and the weigher's tally."""
    task, weigher = work
    jets, moments, tally = task.request.get("jets"), np.zeros((len(sides), 3)), Counter[str]()
    with reading(task.parent) as reader, task.writing(variationNotes=notes or {}, **weigher.stored) as tree:
        for start, stop in task.parent.chunks():
            columns = weigher.columns(reader, start, stop, tally)
            tree.extend(id_columns(reader, task.request["ids"], start, stop) | columns)
            if jets:
                moments += _moments(flat(columns[jets["collection"]][branches.HOMER_WEIGHT + side]) for side in sides)
            else:
                moments += _moments(columns[task.request["branch"] + side] for side in sides)
    return moments, tally


def _unmatched(task: FriendTask) -> int:
    if not task.request["allowUnmatched"]:
        return 0
    with reading(open_events(str(task.path), task.kind.tree)) as reader:
        return sum(int(reader.column(branches.UNMATCHED, *chunk).sum()) for chunk in reader.file.chunks())


def _stored_moments(task: FriendTask, sides: Sequence[str]) -> Array:
    friend, moments = open_events(str(task.path), task.kind.tree), np.zeros((len(sides), 3))
    names, is_jagged = [task.request["branch"] + side for side in sides], "jets" in task.request
    with reading(friend) as reader:
        for chunk in friend.chunks():
            moments += _moments(
                flat(reader.records({"w": name}, *chunk).w) if is_jagged else reader.column(name, *chunk)
                for name in names
            )
    return moments


def _tell_if_few(share: float, side: str, jets: Jets | None) -> None:
    if share < _FEW:
        of_jets = "" if jets else " Or, for pp events, weigh each jet by itself with --jets."
        warn(
            f"The weights{side and f' of {side}'} leave {share:.2%} effective {'jets' if jets else 'events'}, so a "
            "few of them decide every histogram. Draw events from the model with homer-hep generate --model, which "
            f"needs no weights.{of_jets}"
        )


def _check_options(route: object, jets: Jets | None, *, per_break: bool, recovers: bool, write_hepmc: bool) -> None:
    if jets and per_break:
        raise HomerError("--per-break goes with the weights of events. Attach those to another folder, without --jets.")
    if recovers and not isinstance(route, by_ids.Join | None):
        raise HomerError(
            "--generated-with gives exact weights, so --from-particles and --from-hadrons are not needed. To use a "
            "record as their sample, run homer-hep recover on it first."
        )
    if write_hepmc and (jets or not isinstance(route, by_ids.Join | None)):
        raise HomerError("--write-hepmc stores the exact weights of whole events. Leave it out, or attach those.")


def attach(
    model: ModelLike,
    inputs: Inputs,
    output: PathLike,
    *,
    route: by_ids.Join | by_particles.FromParticles | by_hadrons.FromHadrons | None = None,
    jets: Jets | str | None = None,
    generated_with: GeneratedWith | PathLike | None = None,
    write_hepmc: bool = False,
    uncertainty_only: bool = False,
    tree: str | None = None,
    per_break: bool = False,
    ignore_settings: Sequence[str] = (),
    sqrt_s: float | None = None,
    overwrite: bool = False,
    client: Client | str | None = None,
    workers: int | None = None,
) -> Attached:
    """Write a friend tree of weights for each input into the folder `output`.

    `model` is a model, its folder, a shipped name, an `Exact`, or a TOML file of named variations.
    Without a `route`, the inputs hold their own histories.
    With `jets`, a collection's name or `Jets`, each jet gets the weights; NanoAOD with no histories
    then takes `FromHadrons()`. `per_break` also stores each break's ln w. `ignore_settings` are fragmentation
    settings that may differ from the baseline's with no warning. Running it again writes only the missing friends.

    With `generated_with`, a tune as for `recover`, the histories are recovered from the event record of the inputs,
    or of the `Join`'s files. `write_hepmc` also puts a copy of each HepMC input there, with the weights added.
    With `uncertainty_only`, the nominal weight is 1, and the variations are about the sample's own tune.

    >>> attach("model", "sim", "my-weights").files  # doctest: +SKIP
    """
    jets, folder, is_join = Jets(jets) if isinstance(jets, str) else jets, user_path(output).absolute(), False
    _check_options(route, jets, per_break=per_break, recovers=generated_with is not None, write_hepmc=write_hepmc)
    with ExitStack() as stack:
        recovering = None
        if generated_with is not None:
            client, is_join = stack.enter_context(connect(client, workers)), isinstance(route, by_ids.Join)
            records = (route.histories, None) if isinstance(route, by_ids.Join) else (inputs, tree)
            recovering = Recovering.into(folder, plan_recovery(*records, generated_with, client, whole=is_join))
        files = recovering.files if recovering and not is_join else find_files(inputs, tree)
        copies = weighted_copies(files, folder, overwrite=overwrite) if write_hepmc else []
        way, chosen, files = _way_of(route, files, jets)
        if sqrt_s is not None and not way.needs_energy:
            raise HomerError("--sqrt-s belongs to --from-particles: histories need no energy. Leave it out.")
        joined = recovering.files if recovering and is_join else None
        order = AttachRequest(model, files, tree, per_break, ignore_settings, sqrt_s, jets, joined, uncertainty_only)
        plan = way.plan(order, chosen)
        request = {"route": way.number, "model": plan.model.fingerprint, "method": plan.model.method}
        request |= {"branch": branches.HOMER_WEIGHT, "variations": plan.model.variations, "perBreak": per_break}
        if plan.model.variation_names != branches.variation_names(plan.model.variations):
            request["names"] = plan.model.variation_names
        request |= plan.details | (recovering.details if recovering else {})
        stack.enter_context(exclusive(folder))
        requests = [{"ids": usual_ids(file)} | request | (request_of(jets, file) if jets else {}) for file in files]
        tasks, solved = plan_friends(files, requests, folder, WEIGHT_FRIENDS, overwrite=overwrite), None
        weighers: Sequence[Any] = [None] * len(files)
        if not all(task.finished for task in tasks):
            client = stack.enter_context(connect(client, workers))
            if recovering:
                # The jets of all files are normalised together.
                solved = recovering.recover(None if is_join or jets else tasks, client)
            weighers = plan.weighers(client, stack.enter_context(scratch(folder)))
        notes = dict(zip(plan.model.variation_names, plan.model.variation_notes, strict=True))
        sides = branches.weight_branches("", list(notes))[1:] if uncertainty_only else [""]
        write = functools.partial(write_weights, notes=notes, sides=sides)
        friends, results = write_friends(tasks, weighers, write, client, workers)
        moments = [*(one for one, _ in results), *(_stored_moments(task, sides) for task in tasks if task.finished)]
        matched = friends.events - sum(map(_unmatched, tasks)) if isinstance(route, by_ids.Join) else None
        if copies:
            work = {task.parent.name: (task, copy) for task, copy in zip(tasks, copies, strict=True)}
            map_tasks(stack.enter_context(connect(client, workers)), write_copy, work, "Writing HepMC")
        if recovering:
            recovering.clear()
            recovering.recovery.raise_failures()
    sums = np.sum(moments, axis=0)
    shares = [float(total**2 / (count * squares)) if squares else float(not count) for count, total, squares in sums]
    share, side = min(zip(shares, sides, strict=True))
    _tell_if_few(share, side, jets)
    if broken := sum(tally[BROKEN_JETS] for _, tally in results):
        warn(f"{broken:,} jets are padding, or have no p_T above 0 or no finite direction. They get weight 1.")
    return Attached(
        **vars(friends),
        route=way.number,
        branch=str(requests[0]["branch"]),
        variations=plan.model.variations,
        jets=int(sums[0, 0]) if jets else None,
        effective_share=share,
        matched=matched,
        solved=solved,
        tune_check=recovering.recovery.check if recovering else None,
        hepmc=tuple(copies),
        variation_names=tuple(notes),
        variation_notes=tuple(notes.values()),
    )
