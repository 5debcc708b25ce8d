import os
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest
import torch
from distributed import Client

import homer_hep
from homer_hep import HomerError, Smeared
from homer_hep.fitting import devices


@pytest.fixture
def node(monkeypatch, tmp_path):
    """A node whose processes see the GPUs that are put in this list."""
    seen = []
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(devices, "gpus", lambda: seen)
    return seen


def test_trainings_share_the_gpus_evenly_and_give_them_back(node):
    node += ["A", "B", "C"]
    with ExitStack() as stack:
        taken = [str(stack.enter_context(devices.claimed_device("auto"))) for _ in range(5)]
        assert stack.enter_context(devices.claimed_device("cpu")).type == "cpu"
    assert taken == ["cuda:0", "cuda:1", "cuda:2", "cuda:0", "cuda:1"]
    with pytest.raises(OSError, match="its own"), devices.claimed_device("cuda"):
        raise OSError("the training fails on its own")
    with devices.claimed_device("cuda") as device:
        assert device.index == 0


def test_a_gpu_is_known_whatever_its_index(node):
    node += ["A", "B"]
    with devices.claimed_device("auto"):
        node.reverse()
        with devices.claimed_device("auto") as device:
            assert node[device.index] == "B"


def test_two_workers_of_a_node_take_different_gpus(cluster):
    def hold(names):
        from distributed import get_worker

        get_worker().held = ExitStack()
        return get_worker().held.enter_context(devices.least_used(names))

    names = [f"{os.getpid()}-{letter}" for letter in "AB"]
    taken = [cluster.submit(hold, names, workers=[worker], pure=False) for worker in cluster.nthreads()]
    assert sorted(cluster.gather(taken)) == [0, 1]
    cluster.run(lambda dask_worker: dask_worker.held.close())
    for lock in Path(tempfile.gettempdir()).glob(f"homer-hep-*-gpu-{os.getpid()}-*"):
        lock.unlink()


def test_on_a_cluster_the_worker_chooses(node, small, data, cluster):
    """This process believes that it has a GPU, and would fail on using it."""
    if any(cluster.run(lambda: __import__("torch").cuda.is_available()).values()):
        pytest.skip("the workers have a GPU")
    node += ["A"]
    options = {"method": "smeared", "holdout": 0.5}
    with Client(cluster.scheduler.address, set_as_default=False) as remote:
        assert (
            devices.run_training(remote, os.getpid, "") != devices.run_training(cluster, os.getpid, "") == os.getpid()
        )
        with pytest.warns(homer_hep.HomerWarning):
            model = homer_hep.fit(small, data.files[0], settings=Smeared(epochs=1), client=remote, **options)
        assert model.summary["settings"]["device"] != "cuda"
        with pytest.raises(HomerError, match="finds no such device on"):
            homer_hep.fit(small, data, settings=Smeared(device="cuda"), client=remote, **options)
