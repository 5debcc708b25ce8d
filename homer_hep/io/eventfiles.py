"""One file of events: finding its tree, knowing it again later, and reading its branches."""

import hashlib
import json
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import awkward as ak
import numpy as np
import uproot

from homer_hep.errors import HomerError, listing, near_matches
from homer_hep.io import branches
from homer_hep.io.otherformats import refuse_other_format
from homer_hep.io.plainlists import PlainTree
from homer_hep.io.provenance import GENERATOR_KEY, PROVENANCE_KEY, Generator, check_format
from homer_hep.numerics.arrays import Array, offsets_from

_TREE_CLASSES = ("TTree", "TNtuple", "TNtupleD", "ROOT::RNTuple")
_USUAL_TREES = (branches.EVENTS_TREE, "Delphes")
# Bounds the memory of a task: the decompressed size of a chunk of all the file's branches, roughly.
_CHUNK_FILE_BYTES = 64 * 2**20
_CHUNK_ENTRIES = 200_000
# A member of a collection of records, as an RNTuple or a split branch names it.
_MEMBER = re.compile(rf"({branches.PARTICLE}|{branches.BREAK}|GenPart)(?:\._0)?\.([a-z]\w*)")
_DIGEST_PIECES, _DIGEST_BYTES = 64, 2**14


@dataclass(frozen=True)
class EventFile:
    """What is known of a file without reading its events."""

    path: str
    tree: str
    entries: int
    size: int
    uuid: str
    branches: frozenset[str]
    provenance: dict[str, Any]
    # Several where files were merged; none in a file that homer-hep did not write.
    generators: tuple[Generator, ...]
    # The branch of the event weight, if there is one.
    weight: str | None = None
    # The stored name of each branch that is read under another.
    aliases: dict[str, str] = field(default_factory=dict)
    # Other programs update files in place, or give them all one UUID.
    digest: str = ""
    # The entries to read, in order, where some are left out.
    kept: Array | None = field(default=None, compare=False)
    # What reads a file that is no ROOT file.
    stream: "Callable[[EventFile], Reader] | None" = field(default=None, compare=False, repr=False)
    # The paths at which an earlier release may have kept a ROOT copy of it, each with the copy's identity if known.
    copies: dict[str, str] = field(default_factory=dict)
    # Collections' branches that are read from another file, which has the same entries.
    borrowed: frozenset[str] = frozenset()
    lender: str = ""

    @property
    def name(self) -> str:
        return self.path

    @property
    def identity(self) -> str:
        """The same for a copy of the file, and different once the file is rewritten."""
        return f"{self.uuid}:{self.size}:{self.tree}:{self.entries}" + (f":{self.digest}" if self.digest else "")

    def is_known_as(self, identity: object) -> bool:
        """Whether a stored identity is this file's. Those of format 1 have no digest, and a copy had its own size."""
        if self.stream is not None and isinstance(identity, str):
            own = re.fullmatch(rf"{self.uuid}:\d+:{self.tree}:{self.entries}", identity)
            return bool(own or (identity and identity in self.copies.values()))
        return identity in (self.identity, self.identity.removesuffix(f":{self.digest}"))

    def rows(self, start: int, stop: int) -> Array:
        """The entries that reading this range gives."""
        if self.kept is None:
            return np.arange(start, stop)
        return self.kept[slice(*np.searchsorted(self.kept, [start, stop]))]

    def count(self, start: int, stop: int) -> int:
        return stop - start if self.kept is None else len(self.rows(start, stop))

    def has_collection(self, collection: str) -> bool:
        return any(name.startswith(branches.member(collection, "")) for name in self.branches)

    def require(self, names: Sequence[str], mend: str = "") -> None:
        missing = [name for name in names if name not in self.branches]
        if missing:
            hint = mend or near_matches(missing[0], self.branches).strip()
            raise HomerError(f"{self.path}: tree {self.tree} has no branch {listing(missing)}. {hint}".strip())

    def chunks(self, entries: int | None = None) -> list[tuple[int, int]]:
        """Entry ranges that cover the file. An empty file has one empty range."""
        step = entries or min(_CHUNK_ENTRIES, max(1, self.entries * _CHUNK_FILE_BYTES // self.size))
        return [(start, min(start + step, self.entries)) for start in range(0, max(self.entries, 1), step)]


def is_url(path: str) -> bool:
    return "://" in path


@contextmanager
def readable(path: str) -> Iterator[None]:
    try:
        yield
    except (HomerError, MemoryError):
        raise
    except Exception as error:
        # A damaged file fails anywhere in uproot and its decompressors, with any type of exception.
        reason = " ".join(str(error).split())[:200] or type(error).__name__
        raise HomerError(f"{path} is damaged or is not a ROOT file ({reason}). Copy or make it again.") from error


@contextmanager
def open_root(path: str) -> Iterator[Any]:
    """The top directory of a ROOT file that is known to be whole."""
    options: dict[str, Any] = {"array_cache": None}
    if not is_url(path):
        if not Path(path).is_file():
            raise HomerError(f"{path} does not exist. Check the path.")
        if Path(path).stat().st_size == 0:
            raise HomerError(f"{path} is empty (0 bytes). Copy or make it again.")
        options |= {"handler": uproot.MultithreadedFileSource, "use_threads": False}
    with readable(path):
        try:
            if not is_url(path):
                refuse_other_format(path)
            directory = uproot.open({path: None}, **options)
        except (FileNotFoundError, PermissionError, ImportError) as error:
            raise HomerError(f"Cannot open {path}: {type(error).__name__}: {error}") from error
    with directory:
        size, expected = directory.file.source.num_bytes, directory.file.fEND
        if size < expected:
            raise HomerError(f"{path} is truncated: it has {size} of {expected} bytes. Copy or make it again.")
        yield directory


def tree_cycles(directory: Any) -> list[str]:
    return [name for name, kind in directory.classnames().items() if kind in _TREE_CLASSES]


def _choose_tree(directory: Any, path: str, wanted: str | None) -> str:
    """Of several cycles, a name without one means the latest, as in ROOT."""
    cycles = tree_cycles(directory)
    trees = sorted({name.rpartition(";")[0] for name in cycles})
    if wanted is not None:
        if wanted.strip("/") not in trees + cycles:
            raise HomerError(f"{path} has no tree {wanted}. Its trees are: {listing(trees, 20) or 'none'}.")
        return wanted.strip("/")
    obvious = trees if len(trees) == 1 else [name for name in trees if name in _USUAL_TREES]
    # EDM4hep's name for its events decides only beside its own metadata.
    obvious = obvious or [name for name in trees if name == "events" and {"metadata", "podio_metadata"} & set(trees)]
    if len(obvious) == 1:
        return obvious[0]
    if not trees:
        raise HomerError(f"{path} holds no TTree or RNTuple.")
    raise HomerError(f"{path} holds several trees: {listing(trees, 20)}. Choose one with --tree.")


def _digest(directory: Any, path: str, tree: str) -> str:
    """Of the tree's key, and of 1 MB spread over a local file."""
    key = directory.key(tree)
    digest = hashlib.sha256(repr((key.fCycle, key.fSeekKey, key.fNbytes, key.fDatime)).encode())
    if not is_url(path):
        size = int(directory.file.fEND)
        with Path(path).open("rb") as file:
            for start in range(0, size, max(_DIGEST_BYTES, size // _DIGEST_PIECES)):
                file.seek(start)
                digest.update(file.read(_DIGEST_BYTES))
    return digest.hexdigest()[:16]


def open_events(path: str, tree: str | None = None) -> EventFile:
    with open_root(path) as directory, readable(path):
        name = _choose_tree(directory, path, tree)
        plain = PlainTree(directory, name)
        events = directory[name] if plain.places is None else None
        names = plain.places if events is None else events.keys(full_paths=not isinstance(events, uproot.TTree))
        stored = frozenset(names or ())
        provenance = json.loads(directory[PROVENANCE_KEY]) if PROVENANCE_KEY in directory else {}
        if provenance:
            check_format(provenance, path)
        texts = {str(directory[key]) for key in directory.keys(recursive=False, filter_name=GENERATOR_KEY)}
        members = {branches.member(*found.groups()): one for one in stored if (found := _MEMBER.fullmatch(one))}
        return EventFile(
            path=path,
            tree=name,
            entries=int(plain.entries if events is None else events.num_entries),
            size=int(directory.file.fEND),
            uuid=str(directory.file.uuid),
            branches=stored.union(members),
            provenance=provenance,
            generators=tuple(Generator.from_json(text) for text in sorted(texts)),
            weight=branches.usual_weight(stored),
            aliases={alias: one for alias, one in members.items() if alias not in stored},
            digest="" if provenance else _digest(directory, path, name),
        )


class Reader(ABC):
    """Reads entry ranges of a file's branches, wherever those are held."""

    def __init__(self, file: EventFile) -> None:
        self.file = file

    @abstractmethod
    def _read(self, stored: str, start: int, stop: int) -> ak.Array:
        """A branch by the name that it is stored under."""

    def array(self, name: str, start: int, stop: int) -> ak.Array:
        self.file.require([name])
        values = self._read(self.file.aliases.get(name, name), start, stop)
        if len(values) != stop - start:
            raise HomerError(f"{self.file.path}: branch {name} is shorter than its tree. Make the file again.")
        return values if self.file.kept is None else values[self.file.rows(start, stop) - start]

    def depth(self, name: str) -> int:
        """1 for a branch of plain numbers, and 2 for one of lists."""
        return self.array(name, 0, 0).ndim

    def column(self, name: str, start: int, stop: int) -> Any:
        """A branch with one number an event, as a NumPy array."""
        values = self.array(name, start, stop)
        if values.ndim != 1:
            # Delphes keeps an event's own numbers in collections of one.
            if not ak.all(ak.num(values) == 1):
                raise HomerError(f"{self.file.path}: branch {name} must hold one number an event.")
            values = values[:, 0]
        return ak.to_numpy(values)

    def records(self, names: dict[str, str], start: int, stop: int) -> ak.Array:
        """Jagged branches zipped into one collection; `names` maps each field to its branch."""
        self.file.require(list(names.values()))
        if self.file.borrowed.issuperset(names.values()):
            with reading(replace(open_events(self.file.lender), kept=self.file.kept)) as lender:
                return lender.records(names, start, stop)
        fields = {field: self.array(name, start, stop) for field, name in names.items()}
        lists = [values.layout.to_packed() for values in fields.values()]
        offsets: Any = getattr(lists[0], "offsets", None)
        if all(hasattr(one, "offsets") and (one.offsets.data == offsets.data).all() for one in lists):
            items = ak.contents.RecordArray([one.content for one in lists], list(fields))
            return ak.Array(ak.contents.ListOffsetArray(offsets, items))
        raise HomerError(f"{self.file.path}: {listing(names.values())} are not lists of equal lengths.")

    def collection(self, name: str, fields: Sequence[str], start: int, stop: int) -> ak.Array:
        return self.records({field: branches.member(name, field) for field in fields}, start, stop)


class TreeReader(Reader):
    def __init__(self, file: EventFile, directory: Any) -> None:
        super().__init__(file)
        self.directory = directory
        with readable(file.path):
            self._plain = PlainTree(directory, file.tree)

    def _read(self, stored: str, start: int, stop: int) -> ak.Array:
        with readable(self.file.path):
            if (found := self._plain.read(stored, start, stop)) is None:
                return self.directory[self.file.tree][stored].array(entry_start=start, entry_stop=stop)
        values: Any = ak.contents.NumpyArray(found[0])
        if found[1] is not None:
            values = ak.contents.ListOffsetArray(ak.index.Index64(offsets_from(found[1])), values)
        return ak.Array(values)


@contextmanager
def reading(file: EventFile) -> Iterator[Reader]:
    if file.stream is not None:
        yield file.stream(file)
        return
    with open_root(file.path) as directory:
        if (str(directory.file.uuid), directory.file.fEND) != (file.uuid, file.size):
            raise HomerError(f"{file.path} changed while it was in use. Run the command again.")
        yield TreeReader(file, directory)
