"""Starting commands, and watching their processes."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import psutil


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)
    return found


def alive(processes):
    def running(process):
        with suppress(psutil.NoSuchProcess):
            return process.status() != psutil.STATUS_ZOMBIE

    return [process for process in processes if running(process)]


@contextmanager
def started(*arguments):
    """A Python process in a group of its own, all of which is ended afterwards."""
    with psutil.Popen(
        [sys.executable, *map(str, arguments)],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE if arguments[0] == "-c" else subprocess.DEVNULL,
        text=True,
        start_new_session=True,
        # A test run in the background would otherwise pass on that it ignores Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def session_of(process):
    def member(other):
        with suppress(OSError):
            return os.getsid(other.pid) == process.pid

    return alive(filter(member, psutil.process_iter()))


def listens_on(process):
    # A shard's process may end at any moment.
    with suppress(psutil.NoSuchProcess):
        return [one.laddr.ip for one in process.net_connections() if one.status == "LISTEN"]
    return []
