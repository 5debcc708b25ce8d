"""Running a coffea processor over event files on Dask."""

from __future__ import annotations

import traceback
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from coffea import processor

from homer_hep.analysis.schema import HomerSchema
from homer_hep.errors import HomerError
from homer_hep.progress import console
from homer_hep.rootio.files import EventFile

if TYPE_CHECKING:
    from distributed import Client

# No module of this name can be imported, so the classes of a user's file travel to the workers whole.
USER_MODULE = "homer_hep_user_processor"

_ERRORS_SHOWN = 3
# Bytes of file a chunk, which bounds a worker's memory whatever the size of an event.
_CHUNK_BYTES = 48 * 2**20
_CHUNK_ENTRIES = 100_000


def user_line(error: Exception) -> int | None:
    """The last line of the user's file that ran. Found by module, because code loses its file name on the way."""
    frames = traceback.walk_tb(error.__traceback__)
    lines = [line for frame, line in frames if frame.f_globals.get("__name__") == USER_MODULE]
    return lines[-1] if lines else None


class _Guarded(processor.ProcessorABC):
    """Returns a failure as a message, so that the user gets its cause and not a worker's traceback."""

    def __init__(self, inner: Any, source: str | None) -> None:
        self.inner, self.source = inner, source

    def process(self, events: Any) -> dict[str, Any]:
        try:
            result = self.inner.process(events)
            return {} if result is None else {"result": result}
        except HomerError as error:
            return {"errors": {str(error)}}
        except Exception as error:
            place = f" in {self.source}, line {line}," if (line := user_line(error)) else ""
            return {"errors": {f"Processing {events.metadata['filename']} failed{place} with {error!r}."}}

    def postprocess(self, accumulator: Any) -> Any:
        return accumulator


def run_processor(
    instance: Any,
    datasets: Mapping[str, Sequence[EventFile]],
    client: Client,
    *,
    schema: Any = HomerSchema,
    metadata: Mapping[str, Any] | None = None,
    chunk_size: int | None = None,
    source: str | None = None,
) -> Any:
    """The sum of `instance.process` over all chunks. `source` is the processor's file, for error messages."""
    filled = {name: [file for file in files if file.entries] for name, files in datasets.items()}
    fileset = {
        name: {"files": {file.path: file.tree for file in files}, "metadata": dict(metadata or {})}
        for name, files in filled.items()
        if files
    }
    if not fileset:
        raise HomerError("The inputs hold no event.")
    fitting = (
        file.entries * _CHUNK_BYTES // file.size
        for files in filled.values()
        for file in files
        if file.size > _CHUNK_BYTES
    )
    runner = processor.Runner(
        executor=processor.DaskExecutor(client=client, status=console.is_terminal),
        schema=schema,
        chunksize=chunk_size or max(1, min([_CHUNK_ENTRIES, *fitting])),
        # The default cache is shared by the whole process, and would describe a rewritten file by its past.
        metadata_cache={},
    )
    outcome = runner(fileset, processor_instance=_Guarded(instance, source))
    if "errors" in outcome:
        raise HomerError("\n".join(sorted(outcome["errors"])[:_ERRORS_SHOWN]))
    return outcome.get("result")
