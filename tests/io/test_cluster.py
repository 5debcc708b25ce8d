"""Tasks give the same results and errors in this process, on a cluster, and when they move from one to the other."""

import os
import time
from functools import partial

import numpy as np
import pytest
from distributed import Client
from threadpoolctl import threadpool_info, threadpool_limits

import homer_hep
from homer_hep import HomerError
from homer_hep.cluster import tasks as tasks
from homer_hep.cluster.tasks import connect, map_tasks, reduce_tasks

NUMBERS = {f"item {number}": number for number in range(6)}


@pytest.fixture(params=["here", "dask"])
def workers(request):
    return request.getfixturevalue("client" if request.param == "here" else "cluster")


@pytest.fixture
def borrowed(cluster, monkeypatch):
    """Local workers whose cluster, when they ask for one, is the one that is running already."""
    monkeypatch.setattr(tasks.clients, "local_client", lambda _: homer_hep.connect(cluster))
    monkeypatch.setattr(tasks, "START_SECONDS", 0.2)
    with connect(workers=2) as local:
        yield local


def napping(seconds):
    return lambda _: time.sleep(seconds) or os.getpid()


def test_the_public_connect_gives_a_dask_client(cluster):
    assert isinstance(cluster, Client) and len(cluster.nthreads()) == 2


@pytest.mark.parametrize(("count", "patience", "items"), [(2, 600, NUMBERS), (1, 0, NUMBERS), (2, 0, {"alone": 0})])
def test_short_work_one_worker_or_one_task_starts_no_cluster(count, patience, items, monkeypatch):
    monkeypatch.setattr(tasks, "START_SECONDS", patience)
    with connect(workers=count) as local:
        assert set(map_tasks(local, napping(0.01), items, "")) == {os.getpid()} and local.client is None


def test_a_long_first_task_does_not_keep_the_others_waiting(monkeypatch, tmp_path):
    def work(number):
        """The first ends only once the second has run, which takes a real cluster that starts meanwhile."""
        (tmp_path / str(number)).touch()
        deadline = time.monotonic() + 120
        while not (tmp_path / "1").exists():
            assert time.monotonic() < deadline
        return os.getpid()

    monkeypatch.setattr(tasks, "START_SECONDS", 0.05)
    environment = dict(os.environ)
    with connect(workers=2) as local:
        first, *others = map_tasks(local, work, NUMBERS, "")
    assert first == os.getpid() and first not in others
    assert local.client.status == "closed" and dict(os.environ) == environment


def test_many_short_tasks_move_to_the_cluster(borrowed):
    places = map_tasks(borrowed, napping(0.02), {str(number): number for number in range(40)}, "")
    assert places[0] == os.getpid() and os.getpid() not in places[2:]


def test_many_short_calls_move_to_the_cluster(borrowed):
    places = [map_tasks(borrowed, napping(0.05), {"a": 0, "b": 1}, "") for _ in range(6)]
    assert places[0][0] == os.getpid() and os.getpid() not in places[-1]


def test_errors_are_collected_or_end_the_run(workers):
    def refuse_odd(number):
        if number % 2:
            raise HomerError(f"{number} is odd.")
        return 1 / number if number else 0

    done = {}
    with pytest.raises(HomerError, match=r"^3 of 6 files failed.\n1 is odd.\n3 is odd.\n5 is odd.$"):
        done.update(tasks.run_tasks(workers, refuse_odd, NUMBERS, ""))
    assert done == {"item 0": 0, "item 2": 0.5, "item 4": 0.25}
    with pytest.raises(HomerError, match=r"^\d is odd.$"):
        list(tasks.run_tasks(workers, refuse_odd, NUMBERS, "", keep_going=False))
    with pytest.raises(ZeroDivisionError):
        map_tasks(workers, lambda number: 1 / number, NUMBERS, "")


def test_a_task_has_its_own_copy_and_one_thread(workers):
    def work(values):
        values.append(np.max([pool["num_threads"] for pool in threadpool_info()]))
        return values

    shared = []
    with threadpool_limits(2):
        assert map_tasks(workers, work, {"a": shared, "b": shared}, "") == [[1], [1]] and not shared


def nested(workers, groups, seconds=0.0):
    """The sum, as tuples that show which parts were added together."""
    return reduce_tasks(
        workers, lambda pause, item: time.sleep(pause) or item, lambda _, parts: tuple(parts), seconds, groups, ""
    )


def test_a_sum_has_one_order_wherever_it_is_made(workers, borrowed):
    groups = [list(range(30)), [], list(range(30, 41))]
    expected = (tuple(range(20)), tuple(range(20, 40)), (40,))
    assert nested(workers, groups) == expected and nested(workers, [[7]]) == 7
    assert nested(borrowed, groups, 0.015) == expected and borrowed.client is not None


def test_a_sum_of_three_levels(client):
    rows = [tuple(range(start, start + 20)) for start in range(0, 420, 20)]
    assert nested(client, [range(420)]) == (tuple(rows[:20]), (rows[20],))


def test_a_failing_part_is_tried_four_times(workers, tmp_path):
    def work(failures, name):
        with (tmp_path / name).open("a") as file:
            file.write("x")
        if len((tmp_path / name).read_text()) <= failures:
            raise HomerError(f"{name} timed out.")
        return 1

    total = partial(reduce_tasks, workers, work, lambda _, parts: sum(parts))
    assert total(3, [["a", "b"]], "") == 2
    with pytest.raises(HomerError, match=r"^c timed out"):
        total(4, [["c"]], "")
    assert (tmp_path / "c").read_text() == "xxxx"
