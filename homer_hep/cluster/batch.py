"""Dask workers as the jobs of a batch system, for as long as a stage runs."""

import itertools
import logging
import math
import shlex
import shutil
import subprocess
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import dask
from distributed import Client, SchedulerPlugin

from homer_hep.cluster.batchconfig import System, batch_config, jobqueue
from homer_hep.errors import HomerError
from homer_hep.progress import console

_WORKERS = 10
# How often each job is replaced while no task finishes.
_REPLACEMENTS = 3
_FIRST_LOOK_SECONDS, _LOOK_SECONDS = 1.0, 30.0
_NO_DASHBOARD = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}


class _Jobs(SchedulerPlugin):
    """Keeps `count` jobs in the queue. dask-jobqueue alone would wait for ever once they have all ended."""

    def __init__(self, system: System, cluster: Any, count: int) -> None:
        self.failed = False
        self._system, self._cluster, self._count = system, cluster, count
        self._jobs: dict[str, Any] = {}
        self._seen: set[str] = set()
        self._numbers = itertools.count()
        self._joined, self._replaced = False, 0

    def add_worker(self, *_: Any, **__: Any) -> None:
        self._joined = True

    def transition(self, _key: Any, _start: str, finish: str, *_: Any, **__: Any) -> None:
        if finish == "memory":
            self._replaced = 0

    def submit(self) -> None:
        spec, scheduler = self._cluster.new_spec, self._cluster.scheduler
        address, name = scheduler.contact_address or scheduler.address, f"homer-hep-{next(self._numbers)}"
        job = spec["cls"](address, name=name, **spec["options"])
        try:
            self._cluster.sync(job.start)
        except (RuntimeError, OSError, ValueError) as error:
            cause = " ".join(str(error).rpartition("stderr:")[2].split())
            raise HomerError(f"{self._system.title} refused a job: {cause} Check the jobqueue settings.") from None
        self._jobs[job.job_id] = job

    def cancel(self) -> None:
        for job in self._jobs.values():
            self._cluster.sync(job.close)

    def _ended(self) -> list[str]:
        """None counts as ended while the queue does not answer, nor does one that it has never listed."""
        try:
            command = shlex.split(self._system.listing)
            listed = subprocess.run(command, capture_output=True, text=True, check=True, timeout=_LOOK_SECONDS)
        except (OSError, subprocess.SubprocessError):
            return []
        states = dict(words for words in map(str.split, listed.stdout.splitlines()) if len(words) == 2)
        self._seen |= states.keys() & self._jobs.keys()
        alive = {name for name, state in states.items() if state not in self._system.ended}
        return [name for name in self._jobs if name in self._seen - alive]

    def keep(self, client: Client, done: threading.Event) -> None:
        """Replace the jobs that end. Close the client, which ends the stage, when none is left."""
        pause = _FIRST_LOOK_SECONDS
        while not done.wait(pause):
            pause = min(1.5 * pause, _LOOK_SECONDS)
            for name in self._ended():
                del self._jobs[name]
            while self._joined and len(self._jobs) < self._count and self._replaced < _REPLACEMENTS * self._count:
                self._replaced += 1
                with suppress(HomerError):
                    self.submit()
                    console.print(f"A {self._system.title} job has ended, and another is submitted in its place.")
            if not self._jobs:
                self.failed = True
                client.close()
                return

    def failure(self) -> HomerError:
        cause = (
            "again and again with no task finished. Give them more time or memory"
            if self._joined
            else "before a worker reached this machine. Check the settings python and interface"
        )
        return HomerError(
            f"The {self._system.title} jobs ended {cause}, and read their logs, which the setting log-directory "
            "collects. Then run the same command again: finished files are kept."
        )


def cluster_for(system: System) -> Any:
    try:
        options = dict(dask.config.get(f"jobqueue.{system.key}.scheduler-options"))
        options = options if options.keys() & _NO_DASHBOARD.keys() else options | _NO_DASHBOARD
        return getattr(jobqueue(), f"{system.title}Cluster")(scheduler_options=options, silence_logs=logging.CRITICAL)
    except (ValueError, TypeError, AttributeError, KeyError, OSError, RuntimeError) as error:
        raise HomerError(f"dask-jobqueue cannot use the settings under jobqueue.{system.key}: {error}") from error


@contextmanager
def batch_client(scheduler: str, workers: int | None) -> Iterator[Client]:
    system, config = batch_config(scheduler)
    if not shutil.which(system.submit):
        raise HomerError(f"This machine has no {system.submit}. Run the command where {system.title} takes jobs.")
    each = config["jobqueue"][system.key]["processes"]
    count, done = math.ceil((workers or _WORKERS) / each), threading.Event()
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(config))
        cluster = stack.enter_context(cluster_for(system))
        jobs = _Jobs(system, cluster, count)
        cluster.scheduler.add_plugin(jobs)
        stack.callback(jobs.cancel)
        client = stack.enter_context(Client(cluster, set_as_default=False))
        for _ in range(count):
            jobs.submit()
        console.print(f"Submitted {count} {system.title} job(s) of {each} worker(s). The work starts when one runs.")
        keeper = threading.Thread(target=jobs.keep, args=(client, done))
        keeper.start()
        stack.callback(keeper.join)
        stack.callback(done.set)
        try:
            yield client
        except Exception:
            if jobs.failed:
                raise jobs.failure() from None
            raise
