"""The `observables` stage: the 13 observables as friend trees."""

from __future__ import annotations

import numpy as np

from homer_hep.cluster.tasks import Workers, connect, map_tasks
from homer_hep.inputs.finding import Inputs, find_files
from homer_hep.io.eventfiles import reading
from homer_hep.io.friends import (
    OBSERVABLE_FRIENDS,
    Friends,
    FriendTask,
    id_columns,
    plan_friends,
    usual_ids,
)
from homer_hep.io.outputs import PathLike, exclusive, user_path
from homer_hep.observables.thirteen import MULTIPLICITIES, OBSERVABLES
from homer_hep.samples.sources import ObservableSource, check_energy_used, from_particles


def _write_observables(work: tuple[FriendTask, ObservableSource]) -> None:
    task, source = work
    with reading(task.parent) as reader, task.writing() as tree:
        for start, stop in task.parent.chunks():
            columns = dict(zip(OBSERVABLES, source.read(reader, start, stop).T.copy(), strict=True))
            columns |= {name: columns[name].astype(np.int32) for name in MULTIPLICITIES}
            tree.extend(id_columns(reader, task.request["ids"], start, stop) | columns)


def compute_observables(
    inputs: Inputs,
    output: PathLike,
    *,
    tree: str | None = None,
    sqrt_s: float | None = None,
    overwrite: bool = False,
    client: Workers | str | None = None,
    workers: int | None = None,
) -> Friends:
    """Write the 13 observables of each input as a friend tree in the folder `output`.

    `sqrt_s`, in GeV, is for files that do not record their collision energy.
    """
    files = find_files(inputs, tree)
    check_energy_used(files, sqrt_s)
    sources = [from_particles(file, sqrt_s) for file in files]
    requests = [{"ids": usual_ids(source.file)} | source.request for source in sources]
    folder = user_path(output).absolute()
    with exclusive(folder):
        tasks = plan_friends(files, requests, folder, OBSERVABLE_FRIENDS, overwrite=overwrite)
        work = {task.parent.path: (task, one) for task, one in zip(tasks, sources, strict=True) if not task.finished}
        if work:
            with connect(client, workers) as dask:
                map_tasks(dask, _write_observables, work, "Writing observables")
    return Friends.of(tasks)
