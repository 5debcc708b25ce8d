"""The weights of a chunk of events in memory, as `attach` would write them."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import awkward as ak
import numpy as np

from homer_hep.analysis.chunks import PROVENANCE, as_file, file_of
from homer_hep.analysis.friendweights import is_data
from homer_hep.attaching.by_histories import OWN, Histories
from homer_hep.attaching.columns import WEIGHTS, FriendColumns, jets_part, with_ids
from homer_hep.attaching.jets.options import Jets, has_jets
from homer_hep.attaching.routes import Order, request_of
from homer_hep.attaching.weighing import EVIDENCE
from homer_hep.errors import HomerError, warn
from homer_hep.histories.examining import examined
from homer_hep.histories.recovery import Recovery
from homer_hep.histories.survey import GeneratedWith, check_frame, plan_recovery, recovery_of, survey
from homer_hep.histories.tunecheck import WRONG, check_tune
from homer_hep.histories.tunes import STOP_MASS, read_tune
from homer_hep.inputs.finding import describe_differences
from homer_hep.inputs.realdata import is_simulated
from homer_hep.io import branches
from homer_hep.io.eventfiles import EventFile, Reader, reading
from homer_hep.io.outputs import PathLike
from homer_hep.models.store import ModelLike
from homer_hep.models.weigher import Weigher
from homer_hep.observables.jets import require_particles
from homer_hep.progress import telling_of_compilation
from homer_hep.samples.parts import Job, Lists, Part, digest

# What files' first events have settled, since a processor calls `weigh` for chunk after chunk.
_SETTLED: dict[str, Any] = {}
_MOST_SETTLED = 256
_ANY_TUNE = GeneratedWith("monash")
# About what an entry of a record takes in a file.
_BYTES_AN_ENTRY = 60
_CHARGE = branches.member(branches.PARTICLE, "charge")


def _settled(key: str, find: Callable[[], Any]) -> Any:
    if key not in _SETTLED:
        while len(_SETTLED) >= _MOST_SETTLED:
            del _SETTLED[next(iter(_SETTLED))]
        _SETTLED[key] = find()
    return _SETTLED[key]


def _with_tune(chunk: EventFile, origin: EventFile | None, given: GeneratedWith | None) -> EventFile:
    """For stored histories: the tune is that which their file records, or else the one given."""
    recorded = origin.generators if origin else ()
    if given is None:
        if not recorded:
            raise HomerError('These events do not say their tune. Name it, as in generated_with="monash".')
        return replace(chunk, generators=recorded)
    if given.branches or given.unit:
        raise HomerError("These events have their histories, so GeneratedWith's branches and unit do not apply.")
    tune = read_tune(given.tune, given.version)
    for own in recorded:
        differences = own.undrawn.differences(tune.generator)
        if own.settings[STOP_MASS] in (one.generator.settings[STOP_MASS] for one in tune.candidates):
            differences.pop(STOP_MASS, None)
        if differences:
            raise HomerError(
                f"{chunk.name} was not generated with {tune.name}: it records {describe_differences(differences)}. "
                "Leave generated_with out."
            )
    if not recorded:
        # A tune does not say the beams. Those of protons leave their charge behind.
        with reading(chunk) as reader:
            is_pp = _CHARGE in chunk.branches and ak.sum(reader.array(_CHARGE, 0, min(chunk.entries, 1))) > 0
        recorded = (tune.with_settings(dict.fromkeys(("Beams:idA", "Beams:idB"), 2212 if is_pp else 11)).generator,)
    return replace(chunk, generators=recorded)


def _recovery(chunk: EventFile, origin: EventFile | None, given: GeneratedWith) -> Recovery:
    """Which PYTHIA made the events is learned from their file, as `attach` does, so that no selection has a say."""
    tune = read_tune(given.tune, given.version)
    recovery = recovery_of(chunk, given, tune)
    if origin is not None and origin.entries:
        key = digest(origin.identity, tune.generator.to_json(), repr(given))
        whole: Recovery = _settled(key, lambda: plan_recovery([origin], given, thorough=False)[0][0])
        tune, recovery = whole.tune, replace(recovery, changes=whole.changes)
    elif not (recovery := examined(recovery)).changes.is_sure:
        warn("These events are too few to show whether they were boosted or mirrored after PYTHIA. Weigh more at once.")
    if not (origin and origin.entries) and chunk.entries and tune.older:
        found = survey([recovery], tune, thorough=False)
        tune = found.tune if found.is_sure else tune.candidates[-2]
        if not found.is_sure and found.evidence[chunk.name]["hadrons"].any():
            warn(
                f"These events are too few to show which PYTHIA made them, so {tune.version} is assumed. For weights "
                f'that never depend on the chunk, pass generated_with=GeneratedWith("{tune.name}", version="8.312").'
            )
    with reading(chunk) as reader:
        size = _BYTES_AN_ENTRY * int(ak.count(reader.array(recovery.layout.names["pdgId"], 0, chunk.entries)))
    # Each event may have its own energy.
    tune = replace(tune, generator=replace(tune.generator, sqrt_s=0.0))
    return replace(recovery, file=replace(recovery.file, size=size), tune=tune)


def _for_jets(order: Order, file: EventFile) -> Order:
    """A file's radius is found once."""
    if not (order.jets and file.uuid):
        return order.for_jets_of([file], ask=True)
    key = digest(file.identity, repr(order.jets))
    return replace(order, jets=_settled(key, lambda: order.for_jets_of([file], ask=True).jets))


def _of_data(order: Order, chunk: EventFile) -> ak.Array:
    """Weight 1 under every name. Data have no generator jets."""
    weigher = order.weigher_for([_with_tune(chunk, None, GeneratedWith((order.generated_with or _ANY_TUNE).tune))])
    if order.jets and not has_jets(order.jets, chunk):
        order = replace(order, jets=None)
    request = request_of(order, OWN, weigher, sources := order.jets_of([chunk]), chunk)
    layout = FriendColumns(request, source := sources.get(chunk.path))

    def ones(reader: Reader, start: int, stop: int) -> Part:
        jets = source.read(reader, start, stop) if source else None
        counts = jets.counts if jets else np.ones(stop - start, int)
        return {WEIGHTS: Lists(counts, np.ones((counts.sum(), len(layout.names))))} | (jets_part(jets) if jets else {})

    return _result(
        layout, weigher, Job(chunk, functools.partial(with_ids, request["ids"], ones), None).run(0, chunk.entries)
    )


def _result(layout: FriendColumns, weigher: Weigher, part: Part) -> ak.Array:
    about = {"request": layout.request, "variationNotes": dict(zip(weigher.names, weigher.notes, strict=True))}
    return ak.zip(_as_branches(layout.columns(part, layout.weights(part))), depth_limit=1, attrs={PROVENANCE: about})


def _histories(order: Order, chunk: EventFile, origin: EventFile | None) -> Histories:
    if chunk.has_collection(branches.BREAK):
        return Histories.of(replace(order, generated_with=None), [_with_tune(chunk, origin, order.generated_with)])
    if order.generated_with is None:
        raise HomerError(
            f"These events have no {branches.BREAK} collection. If they have a whole PYTHIA 8 record, name its tune, "
            'as in generated_with="monash".'
        )
    return Histories.recovered(order, [_recovery(chunk, origin, order.generated_with)])


def _as_branches(columns: dict[str, Any]) -> dict[str, Any]:
    found = {}
    for name, values in columns.items():
        if isinstance(values, np.ndarray):
            found[name] = values
        else:
            found[branches.counter(name)] = ak.values_astype(ak.num(values), np.int32)
            found |= {branches.member(name, field): values[field] for field in values.fields}
    return found


@telling_of_compilation()
def weigh(
    model: ModelLike,
    events: Any,
    *,
    generated_with: GeneratedWith | PathLike | None = None,
    jets: Jets | str | None = None,
    linear: bool = False,
    all_breaks: bool = False,
    uncertainty_only: bool = False,
    ignore_settings: Sequence[str] = (),
) -> ak.Array:
    """The weights of coffea's `events`, or of an Awkward array from uproot, with the fields of a friend tree.

    The events need their histories, or their whole record and `generated_with`. Each gets the same weights in any
    chunk, selection or order, and no file is written. `homer_weights(events, result)` turns the result into coffea's
    `Weights`. The other arguments are those of `attach`. Exact weights of jets are divided by a mean over the sample,
    so they need `Jets(name, normalise=FOLDER)`, with the folder of an `attach` on that sample or on a part of it.

    >>> weigh("lep", events, generated_with="monash").homerWeightEig1Up  # doctest: +SKIP
    """
    order = Order.of(model, jets, generated_with, uncertainty_only, ignore_settings, linear, all_breaks)
    chunk, origin = as_file(events), file_of(events)
    named = order.generated_with and order.generated_with.branches
    if origin and not (named or is_simulated(chunk)) and is_data(origin, getattr(events, "metadata", None)):
        return _of_data(order, chunk)
    # A processor may have added the jets to its events.
    order = _for_jets(order, origin if origin and order.jets and has_jets(order.jets, origin) else chunk)
    histories = _histories(order, chunk, origin)
    (file,), weigher, sources = histories.files, histories.weigher, order.jets_of(histories.files)
    require_particles(() if histories.recoveries else [file], sources)
    normaliser = histories.normaliser([file])
    if normaliser and normaliser.needs_all:
        raise HomerError(
            "Jets' weights are divided by their mean over the whole sample, which a chunk does not know. Run attach "
            f'--jets on some of it, and pass jets=Jets("{normaliser.jets.collection}", normalise=ITS_FOLDER).'
            " Or pass linear=True."
        )
    request, source, weighing = (
        request_of(order, OWN, weigher, sources, file),
        sources.get(file.path),
        histories.weighing(file),
    )
    step = functools.partial(with_ids, request["ids"], functools.partial(weighing.own, source))
    part = Job(file, step, None, weighing.block).run(0, file.entries)
    if weighing.recovery and (check := check_tune(part[EVIDENCE].values, weighing.recovery.tune)).p_value < WRONG:
        warn(
            f"Unless a selection explains it, these events were not generated with {weighing.recovery.tune.name} "
            f"(p = {check.p_value:.0e}): {check.differences}. With another tune, these weights are wrong."
        )
    elif weighing.recovery:
        check_frame(weighing.recovery, part[EVIDENCE].values)
    return _result(FriendColumns(request, source, normaliser.means(()) if normaliser else None), weigher, part)
