"""Running a coffea processor over event files on Dask, with the chunks, metadata and sums of coffea's Runner."""

import itertools
import pickle
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import cloudpickle
import lz4.frame
from coffea.processor import accumulate

from homer_hep.analysis.chunks import FILE_KEY
from homer_hep.analysis.friendweights import Used, weights_used
from homer_hep.analysis.schema import HomerSchema, with_particles
from homer_hep.analysis.usercode import Imports, failure
from homer_hep.cluster.tasks import Workers, reduce_tasks
from homer_hep.errors import HomerError
from homer_hep.inputs.finding import Member
from homer_hep.io.eventfiles import EventFile, Reader, reading
from homer_hep.records.layouts import foreign_layout, record_sqrt_s
from homer_hep.records.nanoevents import nano_events

SQRT_S_KEY = "sqrtS"

# Bytes of file a chunk, which bounds a worker's memory whatever the size of an event.
_CHUNK_BYTES = 48 * 2**20
_CHUNK_ENTRIES = 100_000


@dataclass(frozen=True)
class Outcome:
    """A processor's sum, and each kind of weights that it read."""

    result: Any
    weights: Used = field(default_factory=set)


@dataclass(frozen=True)
class _Job:
    """The processor and its schema travel as bytes, since they load only once `imports` are entered."""

    code: bytes
    imports: Imports
    source: str | None


@dataclass(frozen=True)
class _Chunk:
    file: EventFile
    metadata: dict[str, Any]
    preload: frozenset[str] | None


def _pack(content: Any) -> bytes:
    return lz4.frame.compress(cloudpickle.dumps(content))


def _unpack(packed: bytes) -> Any:
    return pickle.loads(lz4.frame.decompress(packed))


def _events(reader: Reader, chunk: _Chunk, schema: Any) -> Any:
    about, layout = dict(chunk.metadata), None
    start, stop = about["entrystart"], about["entrystop"]
    # A processor that does not use the record need not have a sound one.
    with suppress(HomerError):
        layout = foreign_layout(chunk.file)
        if layout and SQRT_S_KEY not in about and (sqrt_s := record_sqrt_s(reader, layout)):
            about[SQRT_S_KEY] = sqrt_s
    try:
        events = nano_events(reader, start, stop, schema, chunk.preload, metadata=about)
        if layout and isinstance(schema, type) and issubclass(schema, HomerSchema):
            events = with_particles(events, reader, layout, start, stop)
        events.attrs[FILE_KEY] = chunk.file
        return events
    except HomerError:
        raise
    except Exception as error:
        cause = failure(f"Reading {about['filename']} under {getattr(schema, '__name__', schema)}", error, None)
        raise HomerError(f"{cause} Set the processor's attribute schema; coffea's BaseSchema reads any tree.") from None


def _process(job: _Job, chunk: _Chunk) -> bytes:
    job.imports.enter()
    try:
        with reading(chunk.file) as reader, weights_used() as used:
            instance, schema = _unpack(job.code)
            result = getattr(instance, "process", instance)(_events(reader, chunk, schema))
            return _pack(Outcome(result, used))
    except (Exception, SystemExit) as error:
        raise failure(f"Processing {chunk.metadata['filename']}", error, job.source) from None


def _culprit(results: Sequence[Any]) -> list[str]:
    """The keys that lead to an output whose parts cannot be added."""
    if all(isinstance(result, Mapping) for result in results):
        for key in dict.fromkeys(itertools.chain(*results)):
            parts = [result[key] for result in results if key in result]
            try:
                accumulate(parts)
            except Exception:
                return [str(key), *_culprit(parts)]
    return []


def _add(job: _Job, parts: Sequence[bytes]) -> bytes:
    job.imports.enter()
    used: Used = set()

    def results() -> Iterator[Any]:
        for outcome in map(_unpack, parts):
            used.update(outcome.weights)
            yield outcome.result

    try:
        return _pack(Outcome(accumulate(results()), used))
    except Exception as error:
        name = "/".join(_culprit([result for result in results() if result is not None])) or "as a whole"
        cause = failure(f"Adding the chunks' output {name}", error, job.source)
        raise HomerError(f"{cause} Give it the same type and bins in every chunk: only categories may grow.") from None


def _ranges(member: Member, size: int) -> Iterator[tuple[int, int]]:
    """Even chunks of about `size` entries."""
    for start, stop in ((0, member.file.entries),) if member.steps is None else member.steps:
        step = max(1, -((start - stop) // max(1, round((stop - start) / size))))
        yield from ((first, min(first + step, stop)) for first in range(start, stop, step))


def _chunks(members: Sequence[Member], size: int) -> Iterator[_Chunk]:
    """A dataset with no event gets one empty chunk, so that it has its place in the result."""
    ranges = [(member, *entries) for member in members for entries in _ranges(member, size)]
    for member, start, stop in ranges or [(member, 0, 0) for member in members[:1]]:
        file, dataset = member.file, member.dataset
        about = {"dataset": dataset.name, "filename": file.path, "treename": file.tree, "fileuuid": file.uuid}
        yield _Chunk(file, {**dataset.metadata, **about, "entrystart": start, "entrystop": stop}, dataset.preload)


def run_datasets(
    instance: Any,
    datasets: Sequence[Sequence[Member]],
    client: Workers,
    *,
    schema: Any = HomerSchema,
    chunk_size: int | None = None,
    source: str | None = None,
    imports: Imports | None = None,
) -> Outcome:
    """The sum of `instance.process` over all chunks. `source` is the processor's file, for error messages."""
    files = [member.file for members in datasets for member in members if member.entries]
    if not files:
        raise HomerError("The inputs hold no event.")
    fitting = (file.entries * _CHUNK_BYTES // file.size for file in files if file.size > _CHUNK_BYTES)
    size = chunk_size or max(1, min([_CHUNK_ENTRIES, *fitting]))
    try:
        job = _Job(_pack((instance, schema)), (imports or Imports()).for_workers(), source)
    except Exception as error:
        cause = failure("Sending the processor to the workers", error, source)
        raise HomerError(f"{cause} Open files and connections inside its process method.") from error
    groups = [list(_chunks(members, size)) for members in datasets]
    return _unpack(reduce_tasks(client, _process, _add, job, groups, "Processing"))
