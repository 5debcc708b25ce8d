"""Choosing where torch runs. The process that trains chooses, so a command may run where there is no GPU."""

import operator
import os
import socket
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any, TypeVar

import torch
from filelock import FileLock, Timeout

from homer_hep.cluster.tasks import Workers, is_local, map_tasks
from homer_hep.errors import HomerError
from homer_hep.io.outputs import writing_to

Result = TypeVar("Result")


def gpus() -> list[str]:
    """The UUID of each CUDA device that this process sees. Its index depends on CUDA_VISIBLE_DEVICES."""
    return [str(torch.cuda.get_device_properties(index).uuid) for index in range(torch.cuda.device_count())]


def device_kind(name: str) -> str:
    """What `--device name` means in this process."""
    available = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available(), "cpu": True}
    if name == "auto":
        return next(kind for kind, present in available.items() if present)
    if not available[name]:
        raise HomerError(
            f"--device {name}: PyTorch {torch.__version__} finds no such device on {socket.gethostname()}. "
            "Use --device cpu or auto."
        )
    return name


@contextmanager
def least_used(names: Sequence[str]) -> Iterator[int]:
    """Hold a place on one of `names`, and yield its index. None gets a second holder while another has none.

    A place is a file lock, so it counts for all of a user's commands on the node, and ends with its process.
    """
    folder = Path(tempfile.gettempdir())
    for place in count():
        for index, name in enumerate(names):
            lock = FileLock(folder / f"homer-hep-{os.getuid()}-gpu-{name}-{place}.lock", thread_local=False)
            with writing_to(folder):
                try:
                    lock.acquire(blocking=False)
                except Timeout:
                    continue
            try:
                yield index
            finally:
                lock.release()
            return


@contextmanager
def claimed_device(name: str) -> Iterator[torch.device]:
    """The device to train on. Processes that train at once on one node take different GPUs."""
    kind = device_kind(name)
    if kind != "cuda":
        yield torch.device(kind)
        return
    with least_used(gpus()) as index:
        try:
            yield torch.device(kind, index)
        finally:
            torch.cuda.empty_cache()


def _refusal(name: str) -> str | None:
    try:
        device_kind(name)
    except HomerError as error:
        return str(error)
    return None


def check_workers(client: Any, name: str) -> None:
    """Refuse, before the long work, a device that a worker lacks. One that joins later refuses its task."""
    if name not in ("auto", "cpu"):
        for refusal in filter(None, [_refusal(name)] if is_local(client) else client.run(_refusal, name).values()):
            raise HomerError(refusal)


def run_training(client: Workers, train: Callable[[], Result], description: str) -> Result:
    """Call `train` on a worker; or, beside a local cluster, in this process, which can use every core."""
    if is_local(client):
        return train()
    import dask

    # The events travel in the task, so that it can run again if its worker dies.
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
        return map_tasks(client, operator.call, {description: train}, description)[0]
