"""From what a user names (files, folders, globs, URLs, coffea filesets) to a list of event files."""

import glob
import itertools
import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from homer_hep.errors import HomerError, listing, warn
from homer_hep.inputs.filesets import SUFFIXES, Listed, Listing, Steps, read_fileset
from homer_hep.inputs.manifest import check_whole
from homer_hep.inputs.recordings import is_recording, open_recording
from homer_hep.io.eventfiles import EventFile, is_url, open_events
from homer_hep.io.outputs import PathLike, user_path
from homer_hep.io.provenance import Generator
from homer_hep.records.hepmcfiles import FIRST_EVENT, open_hepmc
from homer_hep.records.listings import is_hepmc

Inputs = PathLike | Sequence[PathLike]

FRIEND_SUFFIXES = (".observables.root", ".homer.root")
DEFAULT_DATASET = "events"

# The grid numbers its attempts, as in x.root.1.
_ROOT_NAME = re.compile(r"\.root(\.\d+)?$", re.IGNORECASE)
_EVENTS_NAME = re.compile(r"\.(root|hepmc[23]?)(\.(\d+|gz|zstd?|xz|bz2|zip|lz4|tar|tgz|part|tmp))*$", re.IGNORECASE)
_PACKED = re.compile(r"\.(gz|zstd?|xz|bz2)$")
# 91.2 for 91.1876 is no contradiction.
_SAME_ENERGY = 1e-3


@dataclass(frozen=True)
class Member:
    """A file of a dataset. `steps` are the entry ranges to take, or None for all."""

    file: EventFile
    dataset: Listing
    steps: Steps | None = None

    @property
    def entries(self) -> int:
        return self.file.entries if self.steps is None else sum(stop - start for start, stop in self.steps)


def _split_tree(name: str) -> tuple[str, str | None]:
    """uproot's `file.root:Events`, unless a file has that very name."""
    found = re.fullmatch(r"(.+\.root):([^:]+)", name)
    return (found[1], found[2]) if found and not os.path.exists(user_path(name)) else (name, None)  # noqa: PTH110


def _nameable(path: str) -> str:
    """Outputs are named after their input, and ROOT's names are UTF-8."""
    if (shown := os.fsencode(path).decode(errors="backslashreplace")).encode() != os.fsencode(path):
        raise HomerError(f"The name {shown} is not UTF-8. Rename the file or its folder.")
    return path


def _seems_events(path: Path) -> bool:
    return bool(_EVENTS_NAME.search(path.name)) and not path.name.endswith(FRIEND_SUFFIXES)


def _in_folder(folder: Path) -> list[str]:
    """Its ROOT files, or else its other files of events. Whatever else looks like events is named."""
    visible = sorted(one for one in folder.iterdir() if not one.name.startswith("."))
    files = [one for one in visible if not one.name.endswith(FRIEND_SUFFIXES) and not one.is_dir()]
    roots = {one for one in files if _ROOT_NAME.search(one.name)}
    others = {one for one in files if one not in roots and (is_recording(one) or is_hepmc(one))}
    if roots and others:
        warn(f"Only the ROOT files in {folder} are read. To read {listing(sorted(others), 2)}, name them in its place.")
    endings = {one.suffix for one in others} - {"", ".txt", ".out", ".log"}
    known = roots | others
    if left := [one.name for one in files if one not in known and (_seems_events(one) or one.suffix in endings)]:
        warn(
            f"In {folder}, these files are empty, unfinished or of no known format, and are left out: {listing(left)}."
        )
    inner = [one for one in visible if os.path.isdir(one) and not any(one.glob("*.homer.root"))]  # noqa: PTH112
    if inner := [one for one in inner if any(map(_seems_events, itertools.chain(one.glob("*"), one.glob("*/*"))))]:
        warn(f"The folders in {folder} are not read: {listing(one.name for one in inner)}. Name them, or use a glob.")
    return [str(one) for one in roots or others]


def _expand(name: str) -> list[str]:
    name = name.removeprefix("file://")
    if is_url(name):
        return [name]
    path = user_path(name).absolute()
    if path.is_file():
        return [_nameable(os.path.normpath(path))]
    if path.exists() and not path.is_dir():
        raise HomerError(f"{name} is a pipe or a device, and events are read in any order. Write them to a file first.")
    if path.is_dir():
        check_whole(path)
        found = _in_folder(path)
    elif any(character in name for character in "*?["):
        found = [match for match in glob.glob(str(path), recursive=True) if not Path(match).is_dir()]  # noqa: PTH207
    else:
        raise HomerError(f"{name} does not exist. Check the path.")
    found = sorted(_nameable(os.path.normpath(file)) for file in found if not file.endswith(FRIEND_SUFFIXES))
    if not found:
        raise HomerError(f"There is no ROOT file of events in {name}, and no HepMC file. Check the path.")
    return found


def _listings(inputs: Inputs | Mapping[str, Any]) -> Iterator[Listing]:
    if isinstance(inputs, Mapping):
        yield from read_fileset(inputs)
        return
    for name in [os.fspath(one) for one in ([inputs] if isinstance(inputs, str | os.PathLike) else inputs)]:
        if name.lower().endswith(SUFFIXES) and not is_url(name):
            yield from read_fileset(user_path(name))
        else:
            yield Listing(DEFAULT_DATASET, [Listed(name)])


def open_input(path: str, tree: str | None = None) -> EventFile:
    """A ROOT file, a HepMC file or a recording, whatever its name."""
    opener = None if is_url(path) else open_recording if is_recording(path) else open_hepmc if is_hepmc(path) else None
    if opener is None:
        return open_events(path, tree)
    file = opener(path)
    if tree is not None and tree.strip("/") != file.tree:
        raise HomerError(f"{path} has no tree {tree}. It is no ROOT file, and its events go by the name {file.tree}.")
    return file


def _once(members: Iterable[Member]) -> list[Member]:
    """A file that lies beside its packed self is read once. Other copies are only named, since they may be meant."""
    kept, seen, twice = [], dict[str, EventFile](), list[str]()
    for member in members:
        file = member.file
        first = seen.setdefault(file.provenance.get(FIRST_EVENT) or file.identity, file)
        if first is not file and file.entries and member.steps is None:
            if _PACKED.sub("", first.path) == _PACKED.sub("", file.path) and first.entries == file.entries:
                warn(f"{file.path} has the same events as {first.path}, and is left out.")
                continue
            twice.append(f"{file.path} as {first.path}")
        kept.append(member)
    if twice:
        warn(f"Some files have the same events, which count twice: {listing(twice, 2)}. Remove the copies.")
    return kept


def find_datasets(
    inputs: Inputs | Mapping[str, Any], tree: str | None = None, damaged: dict[str, str] | None = None
) -> dict[str, list[Member]]:
    """The files of each dataset. All that is not named by a fileset forms one dataset.

    With `damaged`, a file that cannot be opened is left out and has its fault put there, unless none can.
    """
    found: dict[tuple[str, str, str | None], tuple[str, Listed, Listing]] = {}
    for dataset in _listings(inputs):
        for listed in dataset.files:
            name, suffix = _split_tree(listed.name)
            wanted = [one for one in (tree, listed.tree, suffix) if one]
            if len(set(wanted)) > 1:
                warn(f"The inputs name the trees {listing(dict.fromkeys(wanted))} for one file. {wanted[0]} is read.")
            for path in _expand(name):
                key = (dataset.name, path if is_url(path) else os.path.realpath(path), next(iter(wanted), None))
                if key in found:
                    raise HomerError(f"{path} is named twice, so its events would count twice. Name it once.")
                found[key] = (path, listed, dataset)
    if not found:
        raise HomerError("No input file was given.")
    for folder in {Path(path).parent for path, _, _ in found.values() if not is_url(path) and path.endswith(".root")}:
        check_whole(folder)
    datasets: dict[str, dict[tuple[str, str], Member]] = {}
    for (name, real, named_tree), (path, listed, dataset) in found.items():
        try:
            file, members = open_input(path, named_tree), datasets.setdefault(name, {})
        except HomerError as error:
            if damaged is None:
                raise
            damaged[path] = str(error)
            continue
        listed.check(file)
        if (real, file.tree) in members:
            raise HomerError(f"{path} is named twice, so its events would count twice. Name it once.")
        members[real, file.tree] = Member(file, dataset, listed.steps)
    if damaged and not datasets:
        raise HomerError("\n".join(damaged.values()))
    return {name: _once(members.values()) for name, members in datasets.items()}


def find_files(inputs: Inputs, tree: str | None = None, damaged: dict[str, str] | None = None) -> list[EventFile]:
    """Each file once and whole, for the stages that know no datasets."""
    members = [member for dataset in find_datasets(inputs, tree, damaged).values() for member in dataset]
    files: dict[str, EventFile] = {}
    for member in members:
        file = member.file
        if member.entries != file.entries:
            raise HomerError(
                f"The fileset's steps take {member.entries} of the {file.entries} entries of {file.path}. "
                'Only process reads a part of a file: remove "steps" for this command.'
            )
        first = files.setdefault(file.path if is_url(file.path) else os.path.realpath(file.path), file)
        if first.tree != file.tree:
            raise HomerError(
                f"{file.path} is named with the trees {first.tree} and {file.tree}. Only process reads both at once: "
                "run this command for each."
            )
    if keys := sorted({str(key) for member in members for key in member.dataset.metadata}):
        warn(
            f"Only process reads a fileset's metadata ({listing(keys, 12)}). "
            "This command takes all the files alike, and scales none."
        )
    return list(files.values())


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
            if not math.isclose(generator.sqrt_s, first.sqrt_s, rel_tol=_SAME_ENERGY):
                differences["√s"] = (generator.sqrt_s, first.sqrt_s)
            if differences:
                raise HomerError(
                    f"{file.path} was generated differently from {files[0].path} "
                    f"({describe_differences(differences)}). One sample needs one set-up."
                )
    return first


def _recorded_energies(file: EventFile) -> set[float]:
    stated = file.provenance.get("sqrtS")
    return {generator.sqrt_s for generator in file.generators} or ({stated} if stated else set())


def collision_energy(file: EventFile, given: float | None, fallback: float | None = None) -> float:
    """√s in GeV: from the file's provenance, else as given."""
    recorded = _recorded_energies(file)
    if len(recorded) > 1:
        raise HomerError(f"{file.path} merges samples of several energies. Keep them in separate files.")
    energy = next(iter(recorded), None) or (fallback if given is None else given)
    if energy is None:
        raise HomerError(f"{file.path} does not record its collision energy. Give it in GeV with --sqrt-s.")
    if not 0 < energy < float("inf"):
        raise HomerError(f"--sqrt-s must be a positive energy in GeV, not {energy}.")
    if given is not None and not math.isclose(given, energy, rel_tol=_SAME_ENERGY):
        warn(f"--sqrt-s {given:g} is not used for the files that record {energy:g} GeV.")
    return energy


def common_sqrt_s(files: Sequence[EventFile]) -> float | None:
    """The collision energy, if every file records the same one."""
    energies = {energy for file in files for energy in _recorded_energies(file)}
    is_one = energies and math.isclose(min(energies), max(energies), rel_tol=_SAME_ENERGY)
    return max(energies) if is_one and all(map(_recorded_energies, files)) else None
