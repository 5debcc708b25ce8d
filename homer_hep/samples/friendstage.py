"""Running a stage that writes one friend a file."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from homer_hep.cluster.tasks import connect, map_tasks
from homer_hep.io.friends import FriendTask

if TYPE_CHECKING:
    from distributed import Client

Work = TypeVar("Work")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Friends:
    """`files` maps each input to its friend. `reused` counts those that an earlier run had finished."""

    folder: Path
    files: dict[str, Path]
    events: int
    reused: int

    def __fspath__(self) -> str:
        return str(self.folder)


def write_friends(
    tasks: Sequence[FriendTask],
    work: Sequence[Work],
    write: Callable[[tuple[FriendTask, Work]], Result],
    client: Client | str | None,
    workers: int | None,
) -> tuple[Friends, list[Result]]:
    """Also returns what `write` did for each friend that was missing."""
    results = []
    missing = {task.parent.path: (task, one) for task, one in zip(tasks, work, strict=True) if not task.finished}
    if missing:
        with connect(client, workers) as dask:
            results = map_tasks(dask, write, missing, f"Writing {tasks[0].kind.name}")
    return Friends(
        tasks[0].path.parent,
        {task.parent.name: task.path for task in tasks},
        sum(task.parent.entries for task in tasks),
        len(tasks) - len(missing),
    ), results
