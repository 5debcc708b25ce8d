"""The process that `run_job` starts. It reads jobs from standard input, and answers on standard output.

Each job runs in a fork, which starts at once and leaves nothing behind. If that dies, this process dies the same way.
For jobs that share a set-up, PYTHIA is initialised once, before the forks. The process then takes no others.
"""

import os
import pickle
import signal
import sys
from collections.abc import Callable
from typing import Any

from homer_hep.cards.pythia import keep_spare
from homer_hep.errors import HomerError
from homer_hep.generation.buffer import EventBuffer
from homer_hep.generation.eventloop import EventSource, set_random_state
from homer_hep.generation.extraweights import ExtraWeights
from homer_hep.generation.job import MESSAGE, PLUGIN, PYTHON, Job
from homer_hep.generation.leshouches import LHE_FRAMES
from homer_hep.generation.plugin.loading import Recording
from homer_hep.io import rows

# A shard may lose this many events, and this fraction on top, before the card counts as broken.
_FAILURES_ALLOWED = 20
_FAILURE_FRACTION = 0.05
# Sending a block is also how this process learns that its parent has gone.
_BLOCK_EVENTS = 100
_FINISHED = 77


def _source(job: Job, descriptor: int) -> EventSource:
    signal.alarm(job.timeout)
    recording = Recording(f"/dev/fd/{descriptor}", job.decayed, job.plugin)
    source = EventSource(
        job.commands, histories=job.histories, prepare=job.prepare, table=job.table, recording=recording
    )
    signal.alarm(0)
    return source


def _run(job: Job, state: bytes, source: EventSource, write: Callable[[bytes], None]) -> None:
    pythia, next_event = source.pythia, source.next
    set_random_state(pythia, state)
    write(_message("generator", source.generator) + _message("way", PLUGIN if source.by_plugin else PYTHON))

    buffer = None if source.by_plugin else EventBuffer(pythia, source.histories, decayed=job.decayed)
    extra, made, failed = ExtraWeights(pythia), 0, 0
    # A copy, which is slow to make. It points to PYTHIA's own weights, and so gives those of each new event.
    info = pythia.infoPython()
    # The plugin writes only whole blocks, and a Les Houches file may end anywhere.
    step = 1 if pythia.mode("Beams:frameType") in LHE_FRAMES else _BLOCK_EVENTS
    while made < job.events:
        stop = min(made + step, job.events)
        if buffer is None:
            pythia.settings.mode("Homer:blockEvents", stop - made)
        while made < stop:
            signal.alarm(job.timeout)
            if next_event():
                if buffer is not None:
                    buffer.add(0, 0, info.weight())
                if extra.active:
                    extra.add()
                made += 1
            elif pythia.infoPython().atEndOfFile():
                break
            elif (failed := failed + 1) > _FAILURES_ALLOWED + _FAILURE_FRACTION * made:
                raise HomerError(f"PYTHIA failed {failed} times while making {made} events. Check the card.")
        if made < stop:
            break
        if buffer is not None:
            parts = buffer.take()
            counts = (len(part) // row.size for part, row in zip(parts, rows.ROWS, strict=True))
            write(b"".join([rows.COUNTS.pack(*counts), *parts]))
        write(_message("weights", extra.take()))
    write(_message("warnings", [*source.warnings, *extra.warnings]) + _message("failed", failed))
    # Nothing may follow, not even the plugin's end mark.
    sys.stdout.flush()
    os._exit(_FINISHED)


def _unpacked(packed: bytes) -> tuple[Job, bytes]:
    try:
        return pickle.loads(packed)
    except Exception as error:
        raise HomerError(
            f"prepare cannot be sent to another process ({error!r}). Define its hook class inside it."
        ) from error


def _message(kind: str, content: Any) -> bytes:
    packed = pickle.dumps((kind, content), pickle.HIGHEST_PROTOCOL)
    return rows.COUNTS.pack(MESSAGE, len(packed), *[0] * (len(rows.ROWS) - 2)) + packed


def _wait_for(child: int) -> None:
    if (status := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])) < 0:
        os.kill(os.getpid(), -status)
    # Only a job that says so has run to its end.
    if status != _FINISHED:
        sys.exit(status)


def _serve(descriptor: int, write: Callable[[bytes], None]) -> None:
    requests: Any = sys.stdin.buffer
    shared = None
    while requests.peek(1):
        sys.path[:], packed, is_shared = pickle.load(requests)
        if is_shared and shared is None:
            shared = _source(_unpacked(packed)[0], descriptor)
        if child := os.fork():
            _wait_for(child)
        else:
            write(_message("pid", os.getpid()))
            job, state = _unpacked(packed)
            _run(job, state, shared or _source(job, descriptor), write)


def main() -> None:
    # Python's handlers cannot run inside PYTHIA, so these signals keep their default: to end the process.
    for number in (signal.SIGALRM, signal.SIGINT, signal.SIGPIPE):
        signal.signal(number, signal.SIG_DFL)
    # PYTHIA prints to standard output. That goes to the log, and the pipe gets a descriptor of its own.
    descriptor = os.dup(1)
    os.dup2(2, 1)
    keep_spare()
    with os.fdopen(descriptor, "wb", closefd=False) as pipe:

        def write(data: bytes) -> None:
            signal.alarm(0)
            pipe.write(data)
            pipe.flush()

        try:
            _serve(descriptor, write)
        except HomerError as error:
            write(_message("error", str(error)))


if __name__ == "__main__":
    main()
