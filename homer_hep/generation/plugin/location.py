"""Where the plugin for this Python's PYTHIA is kept, and how a card loads one."""

import os
import zlib
from pathlib import Path

from homer_hep.cards.ownfiles import pythia_module
from homer_hep.errors import HomerError
from homer_hep.io.cache import cache_folder

SOURCES = Path(__file__).parent
CLASS = "Homer"


def own_library() -> Path:
    """The name changes with the source and with PYTHIA, so that a library is never used with another."""
    module = pythia_module()
    sources = [path.read_bytes() for path in sorted(SOURCES.iterdir()) if path.suffix in (".h", ".cc")]
    key = zlib.crc32(b"".join([os.fsencode(module), str(module.stat().st_size).encode(), *sources]))
    return cache_folder() / f"plugin-{key:08x}" / "libhomer.so"


def built_plugin() -> Path | None:
    library = own_library()
    return library if os.path.isfile(library) else None  # noqa: PTH113


def card_word(path: Path) -> str:
    """A path as a card can hold it."""
    if any(letter in str(path) for letter in " \t\n,{}!#=") or "::" in str(path):
        raise HomerError(f"A PYTHIA card cannot name {path}: it has a space or one of ,{{}}!#= or ::. Use another.")
    return str(path)


def entry(library: Path | str) -> str:
    """For `Init:plugins`. With "add", the host program's own hooks stay."""
    return f"{library}::{CLASS}::add"


def is_entry(text: str) -> bool:
    return text.strip().split("::")[1:2] == [CLASS]
