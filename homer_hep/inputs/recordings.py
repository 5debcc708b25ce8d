"""A recording of the plugin, or a HepMC file, as a ROOT file."""

import hashlib
import json
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from homer_hep.errors import HomerError, warn
from homer_hep.io import branches, rows
from homer_hep.io.baskets import BlockWriter
from homer_hep.io.eventfiles import open_events
from homer_hep.io.provenance import Generator, check_format, stamp, without_plugin
from homer_hep.io.rowblocks import PRESENT, UP_TO_FORMAT_2, Kept, Layout, columns_of, read_rows
from homer_hep.io.writing import new_tree
from homer_hep.progress import console
from homer_hep.records import conversion
from homer_hep.records.listings import is_hepmc

_CONVERTED = ".homer-converted"
_HEPMC_ENDING = re.compile(r"(?<=.)(\.hepmc[23]?|\.root)?(\.gz|\.zstd?)?$", re.IGNORECASE)


def is_recording(path: str | Path) -> bool:
    with suppress(OSError):
        if Path(path).is_file():
            with Path(path).open("rb") as file:
                return file.read(len(rows.MARK)) == rows.MARK
    return False


def _blocks(file: IO[bytes], size: int, layout: Layout) -> Iterator[list[bytes]]:
    while any(counts := layout.counts.unpack(file.read(layout.counts.size).ljust(layout.counts.size, b"\xff"))):
        if sum(layout.sizes(counts)) > size - file.tell():
            raise EOFError
        yield read_rows(file, counts, layout)
    if file.read(1):
        raise ValueError("more follows its end, as when recordings are joined into one file")


def _convert(file: IO[bytes], size: int, header: dict[str, Any], layout: Layout, target: Path) -> None:
    settings = header["settings"]
    kept = Kept(*(settings[f"Homer:{name}"] for name in Kept._fields))
    version = f"{settings['Pythia:versionNumber']:.3f}"
    generator = Generator(version, round(header["sqrtS"], 6), header["card"], without_plugin(settings))
    with new_tree(target, branches.EVENTS_TREE) as tree:
        writer = BlockWriter(tree)
        writer.add(columns_of([b""] * len(layout.types), kept, layout))
        for parts in _blocks(file, size, layout):
            writer.add(columns_of(parts, kept, layout))
        writer.flush()
        tree.describe(stamp("sample", seed=None, recording=[header["id"], size]), generator)


def _place_for(path: Path, stem: str) -> Path:
    name = f"{stem}.root"
    if os.access(path.parent, os.W_OK):
        return path.parent / _CONVERTED / path.name / name
    key = hashlib.sha256(os.fsencode(path)).hexdigest()[:16]
    return Path(tempfile.gettempdir(), f"homer-hep-{os.getuid()}", key, name)


def _hepmc_copy(path: Path) -> str:
    target = _place_for(path, _HEPMC_ENDING.sub("", path.name, count=1))
    copy = None
    with suppress(HomerError):
        copy = open_events(str(target))
    if copy is None or not conversion.is_current(copy.provenance, path):
        console.print(f"Converting the HepMC file {path} into {target}")
        conversion.convert(path, target)
        copy = open_events(str(target))
    if not copy.provenance["closed"]:
        warn(
            f"{path} lacks the line that ends a HepMC listing, so it may have been cut short. "
            f"Its {copy.entries} events are whole, and are read."
        )
    return str(target)


def as_root_file(name: str) -> str:
    """The file itself, or for a recording or HepMC its ROOT copy, which is made once in a hidden folder beside it."""
    if not is_recording(path := Path(name)):
        return _hepmc_copy(path.absolute()) if is_hepmc(path) else name
    target, size = _place_for(path, path.name.removesuffix(".root").removesuffix(".homer")), path.stat().st_size
    try:
        with path.open("rb") as file:
            _, version, length = rows.HEAD.unpack(file.read(rows.HEAD.size).ljust(rows.HEAD.size, b"\0"))
            check_format({"format": version}, path)
            header = json.loads(file.read(min(length, size)).decode(errors="replace"))
            with suppress(HomerError):
                if open_events(str(target)).provenance.get("recording") == [header["id"], size]:
                    return str(target)
            console.print(f"Converting the recording {path} into {target}")
            _convert(file, size, header, PRESENT if version > 2 else UP_TO_FORMAT_2, target)
    except EOFError:
        raise HomerError(
            f"The recording {path} is unfinished: its job still runs or was killed, or the copy was cut short. "
            "Wait for the job, or run it again."
        ) from None
    except (ValueError, KeyError, TypeError) as error:
        raise HomerError(f"The recording {path} is damaged ({error}). Copy or make it again.") from None
    return str(target)
