"""The user's cache folder, and small results about files that are kept there. Nothing depends on it."""

import hashlib
import json
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from homer_hep import __version__

_MOST_KEPT = 2000
# A smaller file is scanned again in a moment.
_SMALLEST_FILE = 2**20


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").absolute() / "homer-hep"


def remembered(scan: Callable[[str], Any], path: str) -> Any:
    """`scan(path)` as JSON holds it, from the cache while the file stays as it is."""
    state = Path(path).stat()
    if state.st_size < _SMALLEST_FILE:
        return scan(path)
    about = (__version__, scan.__name__, os.path.realpath(path), state.st_size, state.st_mtime_ns, state.st_ctime_ns)
    name = f"scans/{hashlib.sha256(ascii(about).encode()).hexdigest()[:32]}.json"
    # What another process has half written is no JSON. A user without a home gives a RuntimeError.
    with suppress(OSError, ValueError, RuntimeError):
        return json.loads((cache_folder() / name).read_bytes())
    found = scan(path)
    with suppress(OSError, RuntimeError):
        (kept := cache_folder() / name).parent.mkdir(parents=True, exist_ok=True)
        kept.write_text(json.dumps(found))
        if len(every := list(kept.parent.iterdir())) > _MOST_KEPT:
            for old in sorted(every, key=os.path.getmtime)[: _MOST_KEPT // 10]:
                old.unlink()
    return found
