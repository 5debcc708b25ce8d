"""Keeping our PYTHIA to its own data files, in a shell that is set up for another."""

import importlib.util
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from homer_hep.errors import HomerError

# PYTHIA prefers the first to its own XML, and the second to its own tunes. `card.py` finds a user's includes there.
_DATA, _COMMANDS = "PYTHIA8DATA", "PYTHIA8CMND"
_LOCK = threading.RLock()


def pythia_module() -> Path:
    """The compiled Python module of PYTHIA, found without loading it."""
    for name in ("pythia8mc", "pythia8"):
        if (spec := importlib.util.find_spec(name)) and spec.origin:
            return Path(spec.origin).resolve()
    raise HomerError("PYTHIA is not installed. Run: pip install --only-binary pythia8mc 'pythia8mc>=8.317.2,<8.319'")


def _installed_data() -> Path | None:
    folders = (parent / "share" / "Pythia8" / "xmldoc" for parent in pythia_module().parents[:4])
    return next((folder for folder in folders if folder.is_dir()), None)


@contextmanager
def own_files() -> Iterator[str]:
    """Make a PYTHIA object, and choose its tunes, inside. This gives the first argument of its constructor."""
    data = _installed_data()
    with _LOCK:
        # An install that keeps its files elsewhere may need the variable.
        names = [_COMMANDS, _DATA] if data else [_COMMANDS]
        hidden = {name: os.environ.pop(name) for name in names if name in os.environ}
        try:
            yield str(data or "")
        finally:
            os.environ.update(hidden)
