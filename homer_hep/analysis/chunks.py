"""Events in memory, under any schema, as a file whose branches can be read; and the file that they came from."""

import functools
import os
from collections.abc import Callable, Iterator
from typing import Any

import awkward as ak

from homer_hep.errors import HomerError
from homer_hep.inputs.finding import open_input
from homer_hep.io.branches import usual_weight
from homer_hep.io.eventfiles import EventFile, Reader, is_url, open_root
from homer_hep.io.outputs import PathLike, user_path

# In the `attrs` of what `weigh` returns: what a friend tree records of itself.
PROVENANCE = "homerProvenance"
# Where `process` leaves the open file in `events.attrs`. The @ keeps it from being pickled with a result.
FILE_KEY = "@homerFile"
_Column = Callable[[], ak.Array]


def _edm4hep_columns(items: ak.Array, name: str) -> Iterator[tuple[str, _Column]]:
    """What coffea's EDM4HEPSchema has renamed or folded into lists of lists."""
    for axis in "xyz":
        yield f"{name}.momentum.{axis}", functools.partial(items.__getitem__, f"p{axis}")
    for relation in ("parents", "daughters"):
        lists = items[f"{relation}_idx_{name}_index"]

        def edge(side: int, lists: ak.Array = lists) -> ak.Array:
            sizes = ak.num(lists, axis=2)
            summed = ak.unflatten(ak.to_numpy(ak.flatten(sizes)).cumsum(), ak.num(sizes))
            return summed - ak.fill_none(ak.firsts(summed - sizes), 0) - (1 - side) * sizes

        yield f"{name}.{relation}_begin", functools.partial(edge, 0)
        yield f"{name}.{relation}_end", functools.partial(edge, 1)
        yield (
            f"_{name}_{relation}.index",
            functools.partial(lambda lists: ak.values_astype(ak.flatten(lists, axis=2), int), lists),
        )


def _columns(events: ak.Array) -> dict[str, _Column]:
    """By branch name. A collection's field may have been either `Jet.pt` or `Jet_pt`, and a plain field comes first."""

    def field(*path: str) -> _Column:
        return lambda: functools.reduce(lambda array, name: array[name], path, events)

    def leaves(form: Any, path: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
        while not form.is_record and hasattr(form, "content"):
            form = form.content
        if not form.is_record:
            yield path
        for name in form.fields if form.is_record else ():
            yield from leaves(form.content(name), (*path, name))

    found: dict[str, _Column] = {}
    for path in sorted(leaves(events.layout.form, ()), key=len):
        names = [part.rpartition("/")[2] for part in path]
        names = names[1:] if len(names) > 1 and names[1].startswith(f"{names[0]}.") else names
        for name in (".".join(names), "_".join(names)):
            found.setdefault(name, field(*path))
        if path[1:] == (f"parents_idx_{path[0]}_index",):
            found = dict(_edm4hep_columns(events[path[0]], path[0])) | found
    return found


class _ChunkReader(Reader):
    def __init__(self, columns: dict[str, _Column], file: EventFile) -> None:
        super().__init__(file)
        self._columns = columns

    def _read(self, stored: str, start: int, stop: int) -> ak.Array:
        values = ak.materialize(self._columns[stored]())[start:stop]
        if "?" in (kind := str(values.type)) or "option" in kind:
            if (kept := ak.drop_none(values)).layout.length != len(values) or ak.any(ak.is_none(values, axis=-1)):
                raise HomerError(f"The events' {stored} holds None. Select with events[mask], not events.mask[mask].")
            return kept
        return values


def as_file(events: Any) -> EventFile:
    if not isinstance(events, ak.Array) or not events.fields or events.ndim != 1:
        raise HomerError(
            "events must be an Awkward array with a record for each event, such as coffea's NanoEvents in "
            f'mode="virtual" or "eager", or what uproot\'s arrays() returns. This is a {type(events).__name__}'
            f"{f' of type {events.type}' if isinstance(events, ak.Array) else ''}."
        )
    columns = _columns(events)
    stream, about = functools.partial(_ChunkReader, columns), events.attrs.get(PROVENANCE, {})
    names, weight = frozenset(columns), usual_weight(columns)
    return EventFile("This chunk", "of its events", len(events), 1, "", names, about, (), weight, stream=stream)


def open_named(file: PathLike, tree: str | None) -> EventFile:
    path = os.fspath(file).removeprefix("file://")
    return open_input(path if is_url(path) else os.path.abspath(user_path(path)), tree)  # noqa: PTH100


def _path_of(events: ak.Array) -> str | None:
    path = getattr(getattr(events.attrs.get("@events_factory"), "file_handle", None), "file_path", None)
    return path if isinstance(path, str) else None


def origin_of(events: ak.Array) -> tuple[EventFile, int, int]:
    """The file and the entries of a Runner's chunk, or of what NanoEventsFactory opened."""
    from coffea.nanoevents.util import key_to_tuple

    if not isinstance(events, ak.Array):
        raise HomerError(
            f"homer_weights needs NanoEvents, not a {type(events).__module__}.{type(events).__name__}. "
            'Open the file with NanoEventsFactory in mode="virtual" or "eager", or use read_weights.'
        )
    about, factory = getattr(events, "metadata", None) or {}, events.attrs.get("@events_factory")
    if {"filename", "treename", "entrystart", "entrystop"} <= set(about):
        file = events.attrs.get(FILE_KEY) or open_named(about["filename"], about["treename"])
        return file, about["entrystart"], about["entrystop"]
    if (path := _path_of(events)) is None:
        raise HomerError(
            "These events do not say which file and entries they are from. Open them with coffea's "
            "NanoEventsFactory or Runner, or use read_weights."
        )
    uuid, tree, entries = key_to_tuple(factory._partition_key)
    name = tree.strip("/").partition(";")[0]
    with open_root(path.removeprefix("file://")) as directory:
        if str(directory.file.uuid) != uuid:
            raise HomerError(f"{path} has changed since these events were opened. Open them again.")
        is_latest = directory[name].object_path == tree
    start, stop = map(int, entries.split("-"))
    return open_named(path, name if is_latest else tree), start, stop


def file_of(events: ak.Array) -> EventFile | None:
    is_known = "filename" in (getattr(events, "metadata", None) or {}) or _path_of(events)
    return origin_of(events)[0] if is_known else None
