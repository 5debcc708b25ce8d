"""From what a user names (files, folders, globs, URLs, coffea filesets) to a list of event files."""

import glob
import json
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from homer_hep.errors import HomerError, listing
from homer_hep.outputs import PathLike
from homer_hep.rootio.files import EventFile, is_url, open_events
from homer_hep.rootio.manifest import check_whole
from homer_hep.rootio.provenance import Generator
from homer_hep.textfiles import read_text

Inputs = PathLike | Sequence[PathLike]

FRIEND_SUFFIXES = (".observables.root", ".homer.root")
DEFAULT_DATASET = "events"


def _fileset(path: Path) -> Iterator[tuple[str, str, str | None]]:
    try:
        fileset: Any = json.loads(read_text(path))
        for dataset, entry in fileset.items():
            files, tree = (entry["files"], entry.get("treename")) if isinstance(entry, dict) else (entry, None)
            if isinstance(files, str):
                files = [files]
            for name in files:
                named = files[name] if isinstance(files, dict) else None
                named = named.get("object_path") if isinstance(named, dict) else named
                for found in _expand(name):
                    yield dataset, found, named or tree
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise HomerError(
            f'{path} is not a coffea fileset ({error!r}). Write it as {{"name": {{"files": {{"x.root": "Events"}}}}}}.'
        ) from error


def _expand(name: str) -> list[str]:
    name = name.removeprefix("file://")
    if is_url(name):
        return [name]
    path = Path(name).expanduser().absolute()
    if path.is_file():
        return [os.path.normpath(path)]
    if path.is_dir():
        check_whole(path)
        found = [str(file) for file in path.glob("*.root") if not file.name.startswith(".")]
    elif any(character in name for character in "*?["):
        found = [match for match in glob.glob(str(path), recursive=True) if Path(match).is_file()]  # noqa: PTH207
    else:
        raise HomerError(f"{name} does not exist. Check the path.")
    found = sorted(os.path.normpath(file) for file in found if not file.endswith(FRIEND_SUFFIXES))
    if not found:
        raise HomerError(f"There is no ROOT file of events in {name}. Check the path.")
    return found


def find_datasets(inputs: Inputs, tree: str | None = None) -> dict[str, list[EventFile]]:
    """The files of each dataset. All that is not named by a fileset forms one dataset."""
    names = [os.fspath(name) for name in ([inputs] if isinstance(inputs, str | os.PathLike) else inputs)]
    found: dict[str, tuple[str, str | None]] = {}
    for name in names:
        is_fileset = name.endswith(".json") and not is_url(name)
        entries = _fileset(Path(name)) if is_fileset else ((DEFAULT_DATASET, f, None) for f in _expand(name))
        for dataset, path, named_tree in entries:
            if path in found:
                raise HomerError(f"{path} is named twice, so its events would count twice. Name it once.")
            found[path] = (dataset, tree or named_tree)
    if not found:
        raise HomerError("No input file was given.")
    for folder in {Path(path).parent for path in found if not is_url(path)}:
        check_whole(folder)
    datasets: dict[str, list[EventFile]] = {}
    for path, (dataset, named_tree) in found.items():
        datasets.setdefault(dataset, []).append(open_events(path, named_tree))
    return datasets


def find_files(inputs: Inputs, tree: str | None = None) -> list[EventFile]:
    return [file for files in find_datasets(inputs, tree).values() for file in files]


def describe_differences(differences: dict[str, tuple[Any, Any]]) -> str:
    return listing((f"{name} = {here}, not {there}" for name, (here, there) in differences.items()), 12)


def common_generator(files: Sequence[EventFile]) -> Generator | None:
    """The one PYTHIA set-up of a sample, or None if some file does not record any."""
    if not all(file.generators for file in files):
        return None
    first = files[0].generators[0]
    for file in files:
        for generator in file.generators:
            differences = generator.differences(first)
            if generator.sqrt_s != first.sqrt_s:
                differences["√s"] = (generator.sqrt_s, first.sqrt_s)
            if differences:
                raise HomerError(
                    f"{file.path} was generated differently from {files[0].path} "
                    f"({describe_differences(differences)}). One sample needs one set-up."
                )
    return first


def collision_energy(file: EventFile, given: float | None, fallback: float | None = None) -> float:
    """√s in GeV: from the file's provenance, else as given."""
    recorded = {generator.sqrt_s for generator in file.generators}
    if len(recorded) > 1:
        raise HomerError(f"{file.path} merges samples of several energies. Keep them in separate files.")
    energy = next(iter(recorded), None) or (fallback if given is None else given)
    if energy is None:
        raise HomerError(f"{file.path} does not record its collision energy. Give it in GeV with --sqrt-s.")
    if not 0 < energy < float("inf"):
        raise HomerError(f"--sqrt-s must be a positive energy in GeV, not {energy}.")
    return energy


def common_sqrt_s(files: Sequence[EventFile]) -> float | None:
    """The collision energy, if every file records the same one."""
    energies = {generator.sqrt_s for file in files for generator in file.generators}
    return energies.pop() if len(energies) == 1 and all(file.generators for file in files) else None
