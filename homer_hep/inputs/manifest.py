"""A sample's list of shards, which tells an unfinished sample from a whole one."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from homer_hep.errors import HomerError, listing
from homer_hep.io import branches
from homer_hep.io.outputs import read_json, writing_to
from homer_hep.io.provenance import check_format
from homer_hep.io.replacing import check_ours, root_file

MANIFEST = "sample.json"


def read_manifest(folder: Path) -> dict[str, Any] | None:
    """The manifest, or None in a folder that holds no sample of ours."""
    path = folder / MANIFEST
    if not path.is_file():
        return None
    manifest = read_json(path)
    if manifest.get("kind") != "sample":
        return None
    check_format(manifest, path)
    return manifest


def earlier_sample(folder: Path, names: Iterable[str]) -> dict[str, Any] | None:
    """The manifest in a folder that the shards `names` are to be written to. Other people's files there are refused."""
    if (earlier := read_manifest(folder)) is None:
        foreign = {path.name for path in [*folder.glob("*.root"), *folder.glob(MANIFEST)]}
    else:
        foreign = {path.name for path in folder.iterdir()}.intersection(names).difference(earlier["shards"])
    if foreign:
        raise HomerError(f"{folder} holds other files ({listing(sorted(foreign), 3)}). Choose another folder.")
    return earlier


def remove_shards(folder: Path, names: Iterable[str], inputs: Iterable[object] = ()) -> None:
    """Of those that a manifest lists. None goes if one is an input, or has since become somebody else's file."""
    paths = [folder / Path(name).name for name in names]
    check_ours(paths, root_file("sample", branches.EVENTS_TREE), inputs)
    with writing_to(folder):
        for path in paths:
            path.unlink(missing_ok=True)


def check_whole(folder: Path) -> None:
    manifest = read_manifest(folder)
    if manifest is None:
        return
    missing = [name for name in manifest["shards"] if not (folder / name).is_file()]
    if missing:
        raise HomerError(
            f"The sample in {folder} is unfinished: {len(missing)} of {len(manifest['shards'])} shards are "
            f"missing ({listing(missing, 3)}). Run its {manifest.get('command', 'generate')} command again to "
            f"finish it, or delete {MANIFEST} to use the shards that are there."
        )
