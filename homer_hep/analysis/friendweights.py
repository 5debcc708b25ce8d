"""Reading a chunk's weights from its friend tree, in coffea or with plain uproot."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import awkward as ak
import numpy as np

from homer_hep.analysis.chunks import PROVENANCE, as_file, file_of, open_named, origin_of
from homer_hep.analysis.jetweights import JetWeights, add_homer, as_lists, chosen_jets
from homer_hep.errors import HomerError, warn
from homer_hep.inputs.realdata import TAKEN_AS_DATA, called_data, is_simulated
from homer_hep.io import branches
from homer_hep.io.eventcolumns import read_weight
from homer_hep.io.eventfiles import EventFile, Reader, open_events, reading
from homer_hep.io.eventweights import own_weight, weight_name
from homer_hep.io.friends import WEIGHT_FRIENDS, check_rows, find_friend, read_friend, variations_of
from homer_hep.io.outputs import PathLike, user_path
from homer_hep.numerics.arrays import Array, counts_of, flat
from homer_hep.numerics.subsamples import number_events
from homer_hep.observables.cones import Axes
from homer_hep.observables.jets import ROLES, JetSource, jet_source, read_axes

if TYPE_CHECKING:
    from coffea.analysis_tools import Weights

# Where `homer-hep process` leaves its --weights folder in `events.metadata`.
WEIGHTS_KEY = "homerWeights"


class WeightsRead(NamedTuple):
    """`notes` has each variation's name, and the line that says what it changes."""

    folder: str
    model: str
    notes: tuple[tuple[str, str], ...]


class OwnWeightRead(NamedTuple):
    """A warning on a worker would not reach the user, so `process` is handed the `doubt`."""

    name: str
    doubt: str
    path: str


Used = set[WeightsRead | OwnWeightRead]
_USED: ContextVar[Used] = ContextVar("used")


@contextmanager
def weights_used() -> Iterator[Used]:
    """Collects what is known of every weight that is read in the block."""
    used: Used = set()
    token = _USED.set(used)
    try:
        yield used
    finally:
        _USED.reset(token)


def no_weights(parent: EventFile, folder: PathLike) -> HomerError:
    return HomerError(
        f"{folder} has no weights for {parent.path} as that file is now. Run homer-hep attach on it. If it is real "
        'data, give it a dataset of its own in a fileset, with "metadata": {"isMC": false}.'
    )


def weight_friend(parent: EventFile, folder: PathLike) -> EventFile:
    if (friend := find_friend(parent, [user_path(folder)], WEIGHT_FRIENDS)) is None:
        raise no_weights(parent, folder)
    return friend


def _friend_for(parent: EventFile, folder: PathLike, metadata: Mapping[str, Any] | None) -> tuple[EventFile, bool]:
    """And whether it is the parent's own. Real data get any, for the names of its weights."""
    if friend := find_friend(parent, [user_path(folder)], WEIGHT_FRIENDS):
        return friend, True
    for path in sorted(user_path(folder).glob(f"[!.]*{WEIGHT_FRIENDS.suffix}"))[:1]:
        other, can_tell = open_events(str(path), WEIGHT_FRIENDS.tree), True
        # Where the simulation has no generator branches either, their lack says nothing.
        with suppress(HomerError):
            can_tell = is_simulated(open_named(other.provenance["parent"]["path"], None))
        if called_data(metadata or {}) or (can_tell and is_data(parent)):
            return other, False
    raise no_weights(parent, folder)


def friend_path(file: PathLike, folder: PathLike, *, tree: str | None = None) -> Path:
    """The friend of `file` in `folder`, for ROOT's `AddFriend`. A stale or short one is refused."""
    return Path(weight_friend(open_named(file, tree), folder).path)


def _source(file: EventFile, about: Mapping[str, Any]) -> JetSource:
    return jet_source(file, about["collection"], about["branches"], about["radius"], about["unit"])


def _read_jets(parent: Reader, friend: EventFile, names: list[str], start: int, stop: int) -> tuple[Array, Axes]:
    about = friend.provenance["request"]["jets"]
    source = _source(parent.file, about)
    with reading(friend) as reader:
        check_rows(parent, reader, start, stop)
        stored = reader.records({name: name for name in names}, start, stop)
        if source.names is None:
            jets = read_axes(reader, {role: branches.member(about["collection"], role) for role in ROLES}, start, stop)
        else:
            jets = source.read(parent, start, stop)
    if not np.array_equal(counts_of(stored), jets.counts):
        raise HomerError(f"{friend.path} does not have the jets of {parent.file.path}. Delete it, and make it again.")
    return np.column_stack([flat(stored[name]) for name in names]), jets


def _ones(
    parent: Reader, about: Mapping[str, Any] | None, size: int, start: int, stop: int
) -> tuple[Array, Axes | None]:
    """For real data, which may lack the jets that the simulation's weights are `about`."""
    if about:
        with suppress(HomerError):
            jets = _source(parent.file, about).read(parent, start, stop)
            return np.ones((len(jets.pt), size), np.float32), jets
    return np.ones((stop - start, size), np.float32), None


def _read(parent: EventFile, friend: EventFile, is_own: bool, start: int, stop: int) -> tuple[Array, Axes | None]:
    """A row of weights for each event; or for each jet, and those jets."""
    if not 0 <= start <= stop <= parent.entries:
        raise HomerError(f"Entries {start} to {stop} are not within the {parent.entries} of {parent.path}.")
    request = friend.provenance["request"]
    notes = tuple(friend.provenance.get("variationNotes", {}).items())
    _USED.get(set()).add(WeightsRead(str(Path(friend.path).parent.resolve()), request["model"], notes))
    names = branches.weight_branches(request["branch"], variations_of(request))
    with reading(parent) as reader:
        if not is_own:
            return _ones(reader, request.get("jets"), len(names), start, stop)
        if "jets" in request:
            return _read_jets(reader, friend, names, start, stop)
        return read_friend(reader, friend, names, start, stop), None


def read_weights(
    file: PathLike,
    folder: PathLike,
    *,
    tree: str | None = None,
    entry_start: int = 0,
    entry_stop: int | None = None,
) -> Any:
    """The weights of `file` from its friend in `folder`, after checking the friend against the file.

    A NumPy array with one row an event: the nominal weight, then up and down of each variation.
    After `attach --jets` it is an Awkward array with such a row for each jet of each event.

    >>> nominal = read_weights("sim/seed1-00000.root", "weights")[:, 0]  # doctest: +SKIP
    """
    parent = open_named(file, tree)
    stop = parent.entries if entry_stop is None else entry_stop
    table, jets = _read(parent, *_friend_for(parent, folder, None), entry_start, stop)
    return table if jets is None else ak.unflatten(table, jets.counts)


def _check_events(events: ak.Array, friend: EventFile | None, start: int, stop: int) -> None:
    mend = "Call homer_weights on the events as they come, before selecting or sorting them."
    if len(events) != stop - start:
        raise HomerError(f"This chunk has {stop - start} entries, and {len(events)} events were passed. {mend}")
    if friend is None:
        return
    with reading(friend) as reader:
        for name, source in friend.provenance["request"]["ids"].items():
            if source in events.fields:
                passed = ak.to_numpy(ak.flatten(events[source], axis=None))
                if not np.array_equal(passed, reader.column(name, start, stop).astype(passed.dtype)):
                    raise HomerError(f"The events' {source} is not that of {friend.path}, row for row. {mend}")


def _weighed(weights: ak.Array, events: int) -> EventFile:
    if PROVENANCE not in weights.attrs or len(weights) != events:
        raise HomerError(f"In place of a folder, pass what weigh returned for these {events} events.")
    return as_file(weights)


def _tell(file: EventFile, doubt: str, name: str = "") -> None:
    if (used := _USED.get(None)) is not None:
        used.add(OwnWeightRead(name, doubt, file.path))
    elif doubt:
        warn(f"{file.path} {doubt}")


def is_data(file: EventFile, metadata: Mapping[str, Any] | None = None) -> bool:
    """Where only its branches say so, the user is told."""
    if called_data(metadata or {}):
        return True
    if not (simulated := is_simulated(file)):
        _tell(file, f"has {TAKEN_AS_DATA}")
    return not simulated


def chosen_weight(file: EventFile, start: int, stop: int) -> str | None:
    """The branch of the events' own weight."""
    own = own_weight(file, (start, stop))
    doubt = own.doubt and f"{own.doubt} To choose, pass homer_weights your own weights=Weights(len(events))."
    _tell(file, doubt, weight_name(replace(file, weight=own.branch)))
    return own.branch


def _own_weights(events: ak.Array, source: EventFile, start: int, stop: int) -> Weights:
    """The events are these entries of `source`, which may be a selection from the file that decides."""
    from coffea.analysis_tools import Weights

    origin = (source, start, stop) if source.uuid or file_of(events) is None else origin_of(events)
    weights, branch = Weights(len(events)), chosen_weight(*origin)
    if branches.GEN_WEIGHT in events.fields and (
        branch == branches.GEN_WEIGHT or origin[0].weight != branches.GEN_WEIGHT
    ):
        weights.add(branches.GEN_WEIGHT, ak.to_numpy(events[branches.GEN_WEIGHT]).astype(np.float64))
    elif branch:
        weights.add(branch, read_weight(source, branch, start, stop))
    return weights


def homer_weights(
    events: ak.Array, folder: PathLike | ak.Array | None = None, weights: Weights | None = None, *, jets: Any = None
) -> Any:
    """The HOMER weight and its variations for a processor's chunk or NanoEventsFactory's events, under any schema.

    They are added to `weights`; without it, to a new `Weights` that also holds the events' own weight, such as
    `genWeight` or Delphes' `Event.Weight`.
    The variations are named `homer_Eig1Up`, `homer_Eig1Down` and so on, or by their own names.
    `folder` is where `attach` wrote; `homer-hep process --weights` fills it in. It may also be the result of `weigh`.
    Real data get weight 1 in every variation.

    After `attach --jets`, or with `jets`, the result is a `JetWeights`. `jets` are the chunk's selected jets in any
    order, or a mask on the stored ones; by default all. Its `for_events()` gives each event their product.

    >>> weights = homer_weights(events, "weights")  # doctest: +SKIP
    >>> weights.weight(), weights.weight("homer_Eig1Up")  # doctest: +SKIP
    """
    metadata, is_own = getattr(events, "metadata", None) or {}, True
    if isinstance(folder, ak.Array):
        parent, friend, start, stop = as_file(events), _weighed(folder, len(events)), 0, len(events)
    else:
        parent, start, stop = origin_of(events)
        folder = folder or metadata.get(WEIGHTS_KEY)
        if folder is None:
            raise HomerError("No folder of weights was given. Pass --weights DIR, or homer_weights(events, DIR).")
        friend, is_own = _friend_for(parent, folder, metadata)
    table, stored = _read(parent, friend, is_own, start, stop)
    _check_events(events, friend if is_own else None, start, stop)
    request = friend.provenance["request"]
    names, linear = variations_of(request), request.get("linear", False)
    weights = _own_weights(events, parent, start, stop) if weights is None else weights
    number_events(weights, parent.identity, start)
    if stored is None:
        add_homer(weights, table, names)
        if jets is None:
            return weights
        jets = as_lists(jets, len(events))
        counts = counts_of(jets) if jets.fields else ak.to_numpy(ak.count_nonzero(jets, axis=1))
        return JetWeights(weights, counts, np.zeros(0, int), None)
    if jets is None:
        return JetWeights(weights, stored.counts, np.arange(len(table)), table, names, linear)
    chosen = chosen_jets(as_lists(jets, len(events)), stored, request["jets"]["radius"])
    return JetWeights(weights, *chosen, table, names, linear)
