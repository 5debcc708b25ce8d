"""The user's cache folder, and small results about files that are kept there. Nothing depends on it."""

import hashlib
import json
import os
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from homer_hep import __version__
from homer_hep.errors import HomerError

_MOST_KEPT = 2000
# A smaller file is scanned again in a moment.
_SMALLEST_FILE = 2**20


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").absolute() / "homer-hep"


def _can_write(folder: Path) -> bool:
    return os.access(next(one for one in (folder, *folder.parents) if os.path.exists(one)), os.W_OK)  # noqa: PTH110


def find_room_for_kernels() -> None:
    """numba fails on import where neither the installation nor the user's cache can be written, as on a batch node."""
    usual = [Path(__file__).with_name("__pycache__"), *map(Path, filter(None, [os.environ.get("NUMBA_CACHE_DIR")]))]
    with suppress(RuntimeError):
        usual.append(cache_folder().with_name("numba"))
    if any(_can_write(folder.absolute()) for folder in usual):
        return
    try:
        (folder := Path(tempfile.gettempdir(), f"homer-hep-{os.getuid()}")).mkdir(0o700, exist_ok=True)
        # numba runs what it finds there, so nobody else may have written it.
        is_private = folder.lstat().st_uid == os.getuid() and not folder.lstat().st_mode & 0o077
        os.environ["NUMBA_CACHE_DIR"] = str(folder) if is_private else tempfile.mkdtemp(prefix="homer-hep-")
    except OSError as error:
        raise HomerError(f"numba has nowhere to write ({error}). Set NUMBA_CACHE_DIR to a folder of yours.") from None
    if "numba" in sys.modules:
        sys.modules["numba"].config.reload_config()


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
