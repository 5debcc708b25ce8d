"""What makes a short command start and end sooner. In Python, such choices are left to the calling program."""

import atexit
import gc
from collections.abc import Iterator
from contextlib import contextmanager


def collect_less() -> None:
    """Searching the libraries' objects for garbage, as they load and at exit, would take a third of a short run."""
    gc.set_threshold(*gc.get_threshold()[:2], 100)
    atexit.register(gc.freeze)


@contextmanager
def without_numba_extensions() -> Iterator[None]:
    """For a command that runs no code of a user's. Our kernels take plain arrays, and vector would import sympy."""
    from numba.core import entrypoints

    load, entrypoints.init_all = entrypoints.init_all, lambda: None
    try:
        yield
    finally:
        entrypoints.init_all = load
