"""coffea filesets: every key is kept for the caller, or refused by name."""

import itertools
import json
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from homer_hep.errors import HomerError, listing, near_matches, warn
from homer_hep.io.eventfiles import EventFile
from homer_hep.io.textfiles import read_text

SUFFIXES = (".json", ".json.gz")

Steps = tuple[tuple[int, int], ...]

# The forms are coffea's notes of the branches, which are read from the files themselves.
_DATASET_KEYS = ("files", "treename", "metadata", "preload", "form", "compressed_form", "format")
_FILE_KEYS = ("object_path", "steps", "num_entries", "num_selected_entries", "uuid", "format")
# coffea fills these in `events.metadata`, and its Runner refuses them too.
_RESERVED = ("dataset", "filename", "treename", "metadata", "entrystart", "entrystop", "fileuuid", "numentries", "uuid")
_EXAMPLE = 'Write a fileset as {"name": {"files": {"x.root": "Events"}}}.'


@dataclass(frozen=True)
class Listed:
    """What a fileset says of one file, folder or glob."""

    name: str
    tree: str | None = None
    steps: Steps | None = None
    entries: int | None = None
    uuid: str | None = None

    def check(self, file: EventFile) -> None:
        for key, said, found in (("num_entries", self.entries, file.entries), ("uuid", self.uuid, file.uuid)):
            if said is not None and str(said).replace("-", "").lower() != str(found).replace("-", ""):
                raise HomerError(
                    f"The fileset gives {file.path} the {key} {said}, and the file has {found}. "
                    "Preprocess the fileset again, or remove the key."
                )
        if any(stop > file.entries for _, stop in self.steps or ()):
            raise HomerError(f"The fileset's steps go past the {file.entries} entries of {file.path}. Correct them.")


@dataclass(frozen=True)
class Listing:
    """What a fileset says of one dataset."""

    name: str
    files: Sequence[Listed]
    metadata: Mapping[str, Any] = field(default_factory=dict)
    preload: frozenset[str] | None = None


def _check_keys(entry: Mapping[str, Any], known: Sequence[str], where: str) -> None:
    for key, value in entry.items():
        if key not in known and value is not None:
            raise HomerError(
                f'{where} has the key "{key}", which is none of {listing(known, 9)}.{near_matches(str(key), known)} '
                'Values for a processor belong in a dataset\'s "metadata".'
            )
    if entry.get("format") not in (None, "root"):
        raise HomerError(f'{where} has the format "{entry["format"]}". Only ROOT files are read.')


def _typed(entry: Mapping[str, Any], key: str, kind: Any, words: str, where: str) -> Any:
    if entry.get(key) is not None and not isinstance(entry[key], kind):
        raise HomerError(f'{where}: "{key}" must be {words}, not {entry[key]!r}.')
    return entry.get(key)


def _steps(given: Any, where: str) -> Steps | None:
    """Pairs of entries, or as in uproot the offsets between them."""
    if given is None:
        return None
    pairs = list(itertools.pairwise(given)) if len(given) > 1 and all(type(one) is int for one in given) else given
    for pair in pairs:
        if not (isinstance(pair, list | tuple) and [*map(type, pair)] == [int, int] and 0 <= pair[0] <= pair[1]):
            raise HomerError(f'{where}: "steps" must be [start, stop] pairs of entries, and one is {pair!r}.')
    for first, second in itertools.pairwise(sorted(map(list, pairs))):
        if second[0] < first[1]:
            raise HomerError(f"{where}: the steps {first} and {second} overlap, so events would count twice.")
    return tuple((start, stop) for start, stop in pairs)


def _listed(name: Any, about: Any, tree: str | None, where: str) -> Listed:
    if not isinstance(name, str | Path) or not str(name).strip():
        raise HomerError(f"{where} lists {name!r}, which is not a file's name. {_EXAMPLE}")
    where = f"{where}, file {name}"
    about = about if isinstance(about, Mapping) else {"object_path": about}
    _check_keys(about, _FILE_KEYS, where)
    own = _typed(about, "object_path", str, "a tree's name", where)
    if tree and own and own != tree:
        warn(f'{where}: "treename" {tree} is read, and not the tree {own}.')
    steps = _steps(_typed(about, "steps", list | tuple, "a list of [start, stop] pairs", where), where)
    return Listed(str(name), tree or own, steps, about.get("num_entries"), about.get("uuid"))


def _listing(name: str, entry: Any, where: str) -> Listing:
    entry = entry if isinstance(entry, Mapping) else {"files": entry}
    if "files" not in entry:
        raise HomerError(f'{where} has no key "files", only {listing(entry) or "nothing"}. {_EXAMPLE}')
    _check_keys(entry, _DATASET_KEYS, where)
    files = _typed(entry, "files", str | Path | list | tuple | Mapping, "a list or a dictionary of files", where)
    if not files:
        warn(f"{where} lists no file.")
    files = [files] if isinstance(files, str | Path) else files or []
    pairs = files.items() if isinstance(files, Mapping) else ((file, None) for file in files)
    tree = _typed(entry, "treename", str, "a tree's name", where)
    metadata = _typed(entry, "metadata", Mapping, "a dictionary", where) or {}
    if taken := [key for key in metadata if key in _RESERVED]:
        raise HomerError(f"{where}: coffea reserves the metadata key {listing(taken)}. Rename it.")
    preload = _typed(entry, "preload", list | tuple | set | frozenset, "a list of branches", where)
    listed = [_listed(file, about, tree, where) for file, about in pairs]
    return Listing(name, listed, metadata, frozenset(map(str, preload)) if preload else None)


def _load(path: Path) -> Any:
    def once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if twice := [key for key, count in Counter(key for key, _ in pairs).items() if count > 1]:
            raise HomerError(f'{path} has the key "{twice[0]}" twice in one place. Keep one.')
        return dict(pairs)

    try:
        return json.loads(read_text(path), object_pairs_hook=once)
    except (ValueError, RecursionError) as error:
        raise HomerError(f"{path} is not a coffea fileset in JSON: {error}. {_EXAMPLE}") from error


def read_fileset(source: Path | Mapping[str, Any]) -> Iterator[Listing]:
    """The datasets of a JSON file, or of the dictionary that coffea's Runner takes."""
    fileset, where = (_load(source), source) if isinstance(source, Path) else (source, "The fileset")
    if not isinstance(fileset, Mapping) or not fileset:
        raise HomerError(f"{where} names no dataset. {_EXAMPLE}")
    for name, entry in fileset.items():
        yield _listing(name, entry, f"{where}, dataset {name}")
