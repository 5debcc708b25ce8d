"""Building the plugin when `generate` first wants it."""

import functools
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from homer_hep.errors import HomerError
from homer_hep.generation.plugin.build import build_plugin, compiler
from homer_hep.generation.plugin.location import built_plugin, own_library
from homer_hep.io.outputs import writing_to
from homer_hep.progress import console


@contextmanager
def _in_turn(folder: Path) -> Iterator[None]:
    import filelock

    with writing_to(folder):
        folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        # A file system with no locks lets each run build its own, and the library is still renamed into place whole.
        with suppress(OSError, NotImplementedError):
            stack.enter_context(filelock.FileLock(folder / ".lock"))
        yield


def _build_once(*, try_again: bool) -> None:
    """A failure is remembered, since finding it again may take minutes, as on a machine with no network."""
    compiler()
    failure = own_library().with_name("failure.txt")
    with _in_turn(failure.parent):
        if built_plugin():
            return
        if failure.is_file() and not try_again:
            raise HomerError(failure.read_text(encoding="utf-8"))
        console.print("Building the C++ plugin, which makes generation fast. This is done once, in about a minute.")
        try:
            build_plugin()
        except HomerError as error:
            with suppress(OSError):
                failure.write_text(str(error), encoding="utf-8")
            raise


@functools.cache
def _say_once(line: str) -> None:
    console.print(line)


def provide_plugin(*, needed: bool) -> None:
    """Build the plugin unless it is there. If that fails and it is not `needed`, one line says so."""
    if built_plugin():
        return
    try:
        _build_once(try_again=needed)
    except HomerError as error:
        if needed:
            raise HomerError(f"The plugin is not built for this PYTHIA, and building it failed. {error}") from None
        _say_once(
            "Without the C++ plugin, the same events take about five times as long. "
            f"{str(error).splitlines()[0]} To try again, run: homer-hep plugin build"
        )
