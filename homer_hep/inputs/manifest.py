"""A sample's list of shards, which tells an unfinished sample from a whole one."""

from pathlib import Path
from typing import Any

from homer_hep.errors import HomerError, listing
from homer_hep.io.outputs import read_json
from homer_hep.io.provenance import check_format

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


def earlier_sample(folder: Path) -> dict[str, Any] | None:
    """The manifest in a folder that a sample is to be written to. Other people's files there are refused."""
    earlier = read_manifest(folder)
    if earlier is None and (foreign := sorted(path.name for path in [*folder.glob("*.root"), *folder.glob(MANIFEST)])):
        raise HomerError(f"{folder} holds other files ({listing(foreign, 3)}). Choose another folder.")
    return earlier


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
