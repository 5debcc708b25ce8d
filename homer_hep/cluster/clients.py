"""Dask clients: for a new local cluster, for a batch system, or for a cluster that is running."""

from __future__ import annotations

import logging
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

from homer_hep.cluster.batchconfig import names_batch_system
from homer_hep.errors import HomerError

if TYPE_CHECKING:
    from distributed import Client

_LOOPBACK = "127.0.0.1"
_CONNECT_SECONDS = 10


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def worker_count(workers: int | None) -> int:
    if workers is not None and workers < 1:
        raise HomerError(f"--workers must be at least 1, not {workers}.")
    return workers or cores()


@contextmanager
def _contained_start() -> Iterator[None]:
    """Keep the start of worker processes from touching the calling program.

    Workers would run the user's script again unless it has a `__main__` guard, and Dask leaves
    OMP_NUM_THREADS=1 in this process, which would slow a later fit.
    """
    main = vars(sys.modules["__main__"])
    hidden: dict[str, Any] = {name: main.pop(name) for name in ("__file__", "__spec__") if name in main}
    main["__spec__"] = None
    environment = dict(os.environ)
    try:
        yield
    finally:
        main.update(hidden)
        for name in set(os.environ) - set(environment):
            del os.environ[name]
        os.environ.update(environment)


def dask_setup(_worker: Any) -> None:
    """Run by each local worker process. Ctrl-C is for the command, which then closes its cluster in order."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


@contextmanager
def local_client(workers: int) -> Iterator[Client]:
    import dask
    from distributed import Client, LocalCluster

    settings = {
        # Dask's small default returns every array to the system, and page faults then dominate.
        "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**28,
        "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**25,
        "distributed.worker.profile.enabled": False,
        "distributed.admin.system-monitor.gil.enabled": False,
        "distributed.admin.large-graph-warning-threshold": "1GB",
    }
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(settings))
        with _contained_start():
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                processes=workers > 1,
                protocol="tcp",
                host=_LOOPBACK,
                # With None here, the HTTP servers would listen on every interface.
                dashboard_address=f"{_LOOPBACK}:0",
                worker_dashboard_address=f"{_LOOPBACK}:0",
                scheduler_kwargs={"dashboard": False},
                memory_limit=0,
                preload=[__name__] if workers > 1 else [],
                silence_logs=logging.CRITICAL,
            )
        stack.enter_context(cluster)
        yield stack.enter_context(Client(cluster, set_as_default=False))


@contextmanager
def connect(client: Client | str | None = None, workers: int | None = None) -> Iterator[Client]:
    """Yield a Dask client: the one given, one for a scheduler's address, or a new local cluster's.

    The local cluster has `workers` workers (default: one a core) and listens on loopback only.
    With "slurm", "htcondor" or a YAML file of dask-jobqueue's, `workers` (default: 10) run as batch jobs.
    A client that was passed in is left open. A stage that is given no client starts a cluster only if it needs one.

    >>> with connect(workers=2) as client:  # doctest: +SKIP
    ...     attach("model", "sim", "my-weights", client=client)
    """
    count = worker_count(workers)
    if client is None:
        with local_client(count) as local:
            yield local
    elif isinstance(client, str | os.PathLike) and names_batch_system(os.fspath(client)):
        from homer_hep.cluster.batch import batch_client

        with batch_client(os.fspath(client), workers) as batch:
            yield batch
    elif isinstance(client, str):
        from distributed import Client

        try:
            remote = Client(client, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise HomerError(
                f"No Dask scheduler answers at {client}: {error}. Check the address. "
                "For a batch system, give slurm, htcondor or a .yaml file."
            ) from error
        with remote:
            yield remote
    else:
        yield client
