"""Running a job in a process of its own, so that a hang or a crash becomes an error message."""

import atexit
import fcntl
import os
import pickle
import signal
import subprocess
import sys
import tempfile
from collections.abc import Generator, Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import cloudpickle
import numpy as np

from homer_hep.errors import HomerError
from homer_hep.generation.job import MESSAGE, Job
from homer_hep.io import branches, rows
from homer_hep.io.rowblocks import Kept, columns_of, read_rows

_LOG_LINES = 4
# Holds a whole block, so that PYTHIA does not wait for the reader.
_PIPE_BYTES = 2**20
# Rows of about this size become columns while they are in the processor's cache.
_BLOCK_BYTES = 2**19


class _Engine:
    """An engine's process. It waits for the next job, which saves it the time to start."""

    def __init__(self) -> None:
        self.home, self.log = self._here(), tempfile.TemporaryFile()  # noqa: SIM115
        self.setup: str | None = None
        command = [sys.executable, "-P", "-m", "homer_hep.generation.engine"]
        # NumPy's threads would only spin.
        environment, pipe = os.environ | {"OPENBLAS_NUM_THREADS": "1"}, subprocess.PIPE
        self.process = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=self.log, env=environment)
        # Only Linux has the setting, and it may refuse.
        with suppress(AttributeError, OSError):
            fcntl.fcntl(self.process.stdout or -1, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)

    @staticmethod
    def _here() -> tuple[Any, ...]:
        """All that a new process would inherit and PYTHIA might read."""
        return os.getpid(), Path.cwd(), dict(os.environ)

    def _can_run(self, job: Job) -> bool:
        return self.home == self._here() and self.process.poll() is None and self.setup in (None, job.setup)

    @classmethod
    def idle_or_new(cls, job: Job) -> "_Engine":
        with suppress(IndexError):
            while not (engine := _IDLE.pop())._can_run(job):
                engine.close()
            engine.log.seek(0)
            engine.log.truncate()
            return engine
        return cls()

    def close(self, child: int | None = None) -> None:
        if self.home[0] != os.getpid():
            return
        if child is not None and self.process.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(child, signal.SIGKILL)
        with self.log, suppress(BrokenPipeError), self.process:
            self.process.kill()


_IDLE: list[_Engine] = []


@atexit.register
def _close_idle() -> None:
    while _IDLE:
        _IDLE.pop().close()


def random_state(seed: int, stream: int) -> bytes:
    """A whole state of PYTHIA's RANMAR generator for this seed and stream.

    PYTHIA has only 9 × 10⁸ seeds, too few to share out among every user's seed and shard without
    overlap. The state is 97 fractions of 24 bits, so it is filled directly.
    """
    fractions = np.random.SeedSequence(seed, spawn_key=(stream,)).generate_state(97) >> 8
    # An odd entry gives the full period.
    fractions[0] |= 1
    return (fractions / 2**24).tobytes()


def _received(pipe: IO[bytes]) -> Iterator[tuple[str, Any]]:
    """The engine writes a recording, with its own messages between the blocks."""
    while len(head := pipe.read(rows.COUNTS.size)) == rows.COUNTS.size:
        counts = rows.COUNTS.unpack(head)
        if head.startswith(rows.MARK):
            pipe.read(rows.HEAD.size + rows.HEAD.unpack_from(head)[-1] - len(head))
        else:
            yield pickle.loads(pipe.read(counts[1])) if counts[0] == MESSAGE else ("rows", read_rows(pipe, counts))
    raise EOFError


def _with_blocks(job: Job, messages: Iterator[tuple[str, Any]]) -> Iterator[tuple[str, Any]]:
    """Join rows, and the "weights" that follow them, into blocks of columns."""
    waiting: list[list[bytes]] = []
    weights: dict[str, list[float]] = {}
    size, first = 0, job.first_event
    for kind, content in messages:
        if kind == "rows":
            waiting.append(content)
            size += sum(map(len, content))
            continue
        if kind == "weights":
            for name, values in content.items():
                weights.setdefault(name, []).extend(values)
        # A block of no events has no weights' columns, so only a job with no events gets one.
        is_last = kind == "warnings" and (waiting or first == job.first_event)
        if is_last or (kind == "weights" and size > _BLOCK_BYTES):
            parts = [b"".join(part[index] for part in waiting) for index in range(len(rows.ROWS))]
            block = columns_of(parts, Kept(True, job.histories, job.decayed))
            count = len(block[branches.EVENT])
            block[branches.RUN][:], block[branches.EVENT][:] = job.seed, np.arange(first, first + count)
            yield "block", block | {name: np.array(values, np.float64) for name, values in weights.items()}
            waiting, weights, size, first = [], {}, 0, first + count
        if kind != "weights":
            yield kind, content


def _complaints(log: IO[bytes]) -> str:
    log.seek(0)
    lines = [line.decode(errors="replace").strip(" |\n") for line in log]
    found = [line for line in lines if any(word in line for word in ("Abort", "Error", "what()"))]
    return "".join(f"\n  {line}" for line in found[-_LOG_LINES:])


def run_job(job: Job, name: str) -> Generator[tuple[str, Any], None, None]:
    """Yield the job's messages: "generator", "way", each "block" of events, "warnings", and the count that "failed"."""
    try:
        packed = cloudpickle.dumps((job, random_state(job.seed, job.first_event)))
    except (TypeError, pickle.PicklingError) as error:
        raise HomerError(f"prepare cannot be sent to another process: {error}. Make that object inside it.") from None
    engine, child, finished = _Engine.idle_or_new(job), None, False
    process, log, engine.setup = engine.process, engine.log, job.setup
    assert process.stdin and process.stdout
    try:
        pickle.dump((sys.path, packed, job.setup is not None), process.stdin)
        process.stdin.flush()
        for kind, content in _with_blocks(job, _received(process.stdout)):
            if kind == "pid":
                child = content
                continue
            if kind == "error":
                raise HomerError(f"{name}: {content}{_complaints(log)}")
            finished = kind == "failed"
            yield kind, content
            if finished:
                return
    except (EOFError, BrokenPipeError, pickle.UnpicklingError):
        if (status := process.wait()) == -signal.SIGALRM:
            raise HomerError(
                f"{name}: PYTHIA hung: one call took more than {job.timeout} s. "
                "Check the card, or raise --timeout if it is only slow."
            ) from None
        cause = signal.strsignal(-status) if status < 0 else f"exit status {status}"
        raise HomerError(f"{name}: PYTHIA crashed ({cause}).{_complaints(log)}") from None
    finally:
        if finished:
            _IDLE.append(engine)
        else:
            engine.close(child)
