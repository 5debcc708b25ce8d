"""The `attach` stage, Step 3: a model's weights for any ntuple, as friend trees."""

from __future__ import annotations

import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from types import NoneType

import numpy as np

from homer_hep.attaching import by_hadrons, by_histories, by_particles
from homer_hep.attaching.columns import FriendColumns
from homer_hep.attaching.hepmc import weighted_copies, write_copy
from homer_hep.attaching.jets.normalising import MEANS
from homer_hep.attaching.jets.options import Jets
from homer_hep.attaching.routes import Order, Plan, Results, Route, request_of
from homer_hep.attaching.writing import Tally, write_friend
from homer_hep.cluster.tasks import Workers, connect, map_tasks
from homer_hep.errors import HomerError, listing, warn
from homer_hep.histories.survey import GeneratedWith
from homer_hep.histories.tunecheck import TuneCheck
from homer_hep.inputs.finding import Inputs, find_files
from homer_hep.inputs.realdata import without_data
from homer_hep.io import branches
from homer_hep.io.eventfiles import EventFile
from homer_hep.io.eventweights import weight_name
from homer_hep.io.friends import WEIGHT_FRIENDS, Friends, FriendTask, plan_friends
from homer_hep.io.outputs import PathLike, exclusive, user_path
from homer_hep.models.store import ModelLike
from homer_hep.progress import telling_of_compilation
from homer_hep.samples.parts import raise_faults

# By the type of the `route` that asks for it.
ROUTES: dict[type, Route] = {
    NoneType: by_histories.OWN,
    by_histories.Join: by_histories.JOINED,
    by_particles.FromParticles: by_particles.ROUTE,
    by_hadrons.FromHadrons: by_hadrons.ROUTE,
}
# In the output folder. The ranges that are weighed wait there until all friends are written.
_PARTS = ".homer-parts"
# Below this effective share, a weighted histogram is at the mercy of a few weights.
_FEW = 0.1


@dataclass(frozen=True)
class Attached(Friends):
    """`route` is the number of the way that was taken, as the friends store it.

    `jets` counts the jets, if they got the weights. `effective_share` is (Σw)² / (N Σw²) of the nominal weight,
    or with `uncertainty_only` of the variation that keeps the least. `variation_notes` say what each mostly changes.
    `variation_shares` and `variation_variances` are those of each one's weights, on its worse side.
    `all_breaks` is False where linear weights leave out those beyond η = ±4.
    In a join, `matched` counts the rows that have a history.
    Where histories were recovered, `solved` and `tune_check` are as in `recover`. `hepmc` are the weighted copies,
    and `event_weights` name the weights in them that ours multiply. `radius_from` says how `jet_radius` was found.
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
    variation_shares: tuple[float, ...] = ()
    variation_variances: tuple[float, ...] = ()
    all_breaks: bool = True
    event_weights: tuple[str, ...] = ()
    jet_radius: float | None = None
    radius_from: str = ""


def _check_options(order: Order, route: object, *, write_hepmc: bool) -> None:
    by_history = isinstance(route, by_histories.Join | None)
    if order.jets and order.per_break:
        raise HomerError("--per-break goes with the weights of events. Attach those to another folder, without --jets.")
    if order.generated_with and not by_history:
        raise HomerError(
            "--generated-with gives exact weights, so --from-particles and --from-hadrons are not needed. To use a "
            "record as their sample, run homer-hep recover on it first."
        )
    if write_hepmc and (order.jets or not by_history):
        raise HomerError("--write-hepmc stores the exact weights of whole events. Leave it out, or attach those.")
    if order.linear and not by_history:
        raise HomerError("--linear needs histories, and --from-particles and --from-hadrons have none. Leave it out.")
    if order.sqrt_s is not None and not isinstance(route, by_particles.FromParticles):
        raise HomerError("--sqrt-s belongs to --from-particles: histories need no energy. Leave it out.")


def _plan(order: Order, files: list[EventFile], route: object) -> tuple[Order, Route, Plan]:
    signs = [*((order.generated_with and order.generated_with.branches) or {}).values()]
    if isinstance(route, by_particles.FromParticles):
        signs += [branches.PARTICLE, *(route.branches or {}).values()]
    files = without_data(files, signs)
    bare = not (order.generated_with or any(file.has_collection(branches.BREAK) for file in files))
    if route is None and order.jets and bare and not order.linear and any(map(by_hadrons.has_hadrons, files)):
        route = by_hadrons.FromHadrons()
    if isinstance(route, by_histories.Join | None):
        order = order.for_jets_of(files)
    for kind, found in ROUTES.items():
        if isinstance(route, kind):
            return order, found, found.plan(order, files, route)
    raise HomerError(f"route must be one of {listing(kind.__name__ for kind in ROUTES)}, not {route!r}.")


def _write(plan: Plan, tasks: Sequence[FriendTask], results: Results, client: Workers) -> Tally:
    details = {"variationNotes": dict(zip(plan.weigher.names, plan.weigher.notes, strict=True))}
    details |= {} if results.means is None else {MEANS: results.means.tolist()}
    work = {
        path: (task, FriendColumns(task.request, plan.jets.get(path), results.means), results.found.get(path), details)
        for task in tasks
        if (path := task.parent.path) not in results.faults
    }
    return sum(map_tasks(client, write_friend, work, "Writing weights"), Tally())


def _effective_share(order: Order, plan: Plan, tally: Tally) -> float:
    sides, shares = branches.weight_branches("", plan.weigher.names), tally.effective_shares
    worst = int(np.argmin(shares))
    # Where the nominal weight is 1, the variations are all there is.
    column = worst if order.uncertainty_only or shares[0] == 1 else 0
    if shares[column] < _FEW and not order.linear:
        warn(
            f"The weights{sides[column] and f' of {sides[column]}'} leave {shares[column]:.2%} effective "
            f"{'jets' if order.jets else 'events'}, so a few of them decide every histogram. For an uncertainty, pass "
            "--linear. Or draw events from the model with homer-hep generate --model, which needs no weights."
        )
    return float(shares[worst if order.uncertainty_only else 0])


def _tell_of_hadron_beams(order: Order, plan: Plan) -> None:
    if plan.hadron_beams and not (order.linear or order.jets):
        warn(
            "These are collisions of hadrons, whose exact weights are products over hundreds of breaks, and are soon "
            "all noise. Pass --linear for whole events, or --jets for what lies inside jets."
        )


def _summary(
    order: Order,
    route: Route,
    plan: Plan,
    tasks: Sequence[FriendTask],
    results: Results,
    tally: Tally,
    copies: list[Path],
) -> Attached:
    friends = Friends.of(tasks)
    if tally.broken:
        warn(f"{tally.broken:,} jets are padding, or have no p_T above 0 or no finite direction. They get weight 1.")
    return Attached(
        **vars(friends),
        route=route.number,
        branch=tasks[0].request["branch"],
        variations=plan.weigher.variations,
        jets=tally.rows if order.jets else None,
        effective_share=_effective_share(order, plan, tally),
        matched=friends.events - tally.unmatched if route is by_histories.JOINED else None,
        solved=results.solved,
        tune_check=results.check or plan.check,
        hepmc=tuple(copies),
        variation_names=tuple(plan.weigher.names),
        variation_notes=tuple(plan.weigher.notes),
        variation_shares=tuple(tally.effective_shares[1:].reshape(-1, 2).min(axis=1).tolist()),
        variation_variances=tuple(tally.variances[1:].reshape(-1, 2).max(axis=1).tolist()),
        all_breaks=plan.weigher.all_breaks,
        jet_radius=order.jets.cone if order.jets else None,
        radius_from=order.radius_from,
        event_weights=tuple(dict.fromkeys(map(weight_name, plan.files if copies else ()))),
    )


@telling_of_compilation()
def attach(
    model: ModelLike,
    inputs: Inputs,
    output: PathLike,
    *,
    route: by_histories.Join | by_particles.FromParticles | by_hadrons.FromHadrons | None = None,
    jets: Jets | str | None = None,
    generated_with: GeneratedWith | PathLike | None = None,
    linear: bool = False,
    all_breaks: bool = False,
    write_hepmc: bool = False,
    uncertainty_only: bool = False,
    tree: str | None = None,
    per_break: bool = False,
    ignore_settings: Sequence[str] = (),
    sqrt_s: float | None = None,
    overwrite: bool = False,
    client: Workers | str | None = None,
    workers: int | None = None,
) -> Attached:
    """Write a friend tree of weights for each input into the folder `output`.

    `model` is a model, its folder, a shipped name, an `Exact`, or a TOML file of named variations.
    Without a `route`, the inputs hold their own histories.
    With `jets`, a collection's name or `Jets`, each jet gets the weights; NanoAOD with no histories
    then takes `FromHadrons()`. `per_break` also stores each break's ln w. `ignore_settings` are fragmentation
    settings that may differ from the baseline's with no warning. Running it again does only what is missing.

    With `generated_with`, a tune as for `recover`, the histories are recovered from the event record of the inputs,
    or of the `Join`'s files. `write_hepmc` also puts a copy of each HepMC input there, with the weights added.
    With `uncertainty_only`, the nominal weight is 1, and the variations are about the sample's own tune.
    `linear` weights are right to first order, and serve whole pp events. There they leave out the breaks that follow
    a hadron beyond η = ±4, unless `all_breaks`.

    >>> attach("model", "sim", "my-weights").files  # doctest: +SKIP
    """
    order = Order.of(
        model, jets, generated_with, uncertainty_only, ignore_settings, linear, all_breaks, per_break, tree, sqrt_s
    )
    _check_options(order, route, write_hepmc=write_hepmc)
    folder, damaged = user_path(output).absolute(), dict[str, str]()
    order, way, plan = _plan(order, find_files(inputs, tree, damaged if generated_with and not route else None), route)
    _tell_of_hadron_beams(order, plan)
    copies = weighted_copies(plan.files, folder, overwrite=overwrite) if write_hepmc else []
    requests = [request_of(order, way, plan.weigher, plan.jets, file) | plan.details for file in plan.files]
    with exclusive(folder), connect(client, workers) as dask:
        tasks = plan_friends(plan.files, requests, folder, WEIGHT_FRIENDS, overwrite=overwrite)
        results = Results() if all(task.finished for task in tasks) else plan.run(tasks, folder / _PARTS, dask)
        tally = _write(plan, tasks, results, dask)
        shutil.rmtree(folder / _PARTS, ignore_errors=True)
        sound = {
            one.parent.path: (one, copy)
            for one, copy in zip(tasks, copies, strict=False)
            if one.parent.path not in results.faults
        }
        map_tasks(dask, write_copy, sound, "Writing HepMC")
    raise_faults({**damaged, **results.faults}, len(tasks) + len(damaged), kept=True)
    return _summary(order, way, plan, tasks, results, tally, copies)
