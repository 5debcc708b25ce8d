"""Clusters, interruptions and failing disks."""

import ctypes
import os
import resource
import shutil
import signal
import socket

import awkward as ak
import numpy as np
import pytest
from conftest import ROOT
from helpers import crash, hang, read
from processes import listens_on, session_of, started, wait_for

import homer_hep
from homer_hep import HomerError
from homer_hep.io.outputs import exclusive

PR_CAPBSET_DROP, CAP_DAC_OVERRIDE = 24, 1
GENERATE = ["generate", "qq", "-n", "24000", "--shard-size", "3000", "--seed", "5", "-o"]
# The command, with no patience: for so short a job it would start no cluster.
EAGER = ["-c", "import homer_hep.cluster.tasks as c, homer_hep.cli.main as m; c.START_SECONDS = 0; m.main()"]


@pytest.fixture(scope="module")
def undisturbed(shared_sample):
    return read(shared_sample("qq", 24_000, 5, shard_size=3000))


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("how", ["ctrl-c", "kill"])
def test_an_interrupted_run_leaves_no_process_and_resumes(how, workers, undisturbed, client, tmp_path):
    with started(*EAGER, *GENERATE, tmp_path, "--workers", workers) as process:
        wait_for(lambda: list(tmp_path.glob("*.root")))
        listening = [address for one in session_of(process) for address in listens_on(one)]
        assert len(listening) >= 3 and set(listening) == {"127.0.0.1"} if workers > 1 else not listening
        os.killpg(process.pid, signal.SIGINT) if how == "ctrl-c" else process.kill()
        assert process.wait(60) != 0
        wait_for(lambda: not session_of(process), 30)
        assert how == "kill" or "Traceback" not in process.stderr.read()
    finished = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*.root")}
    for inputs in (tmp_path, list(finished)):
        with pytest.raises(HomerError, match="unfinished"):
            homer_hep.compute_observables(inputs, tmp_path / "observables", client=client)
    sample = homer_hep.generate("qq", tmp_path, events=24_000, seed=5, shard_size=3000, client=client)
    assert sample.reused == len(finished) < 8 and all(
        path.stat().st_mtime_ns == made for path, made in finished.items()
    )
    assert ak.array_equal(read(sample), undisturbed, equal_nan=True) and not list(tmp_path.glob(".*partial"))


def test_a_killed_worker_costs_nothing(undisturbed, tmp_path):
    with started(*EAGER, *GENERATE, tmp_path, "--workers", 2) as process:
        wait_for(lambda: list(tmp_path.glob("*.root")))
        wait_for(lambda: [child for child in process.children() if child.children()])[0].kill()
        assert process.wait(180) == 0
    assert ak.array_equal(
        read(homer_hep.generate("qq", tmp_path, events=24_000, seed=5, shard_size=3000)), undisturbed, equal_nan=True
    )


def test_attach_resumes_after_a_corrupt_file_with_the_same_weights(small, model, small_weights, client, tmp_path):
    good, bad = (shutil.copy(path, tmp_path) for path in small.files)
    content = bytearray(small.files[1].read_bytes())
    content[len(content) // 2 : -len(content) // 6] = bytes(len(content[len(content) // 2 : -len(content) // 6]))
    (tmp_path / small.files[1].name).write_bytes(content)
    with pytest.raises(HomerError, match=r"1 of 2 files failed.\n.*seed3-00001\.root is damaged"):
        homer_hep.attach(model, [good, bad], tmp_path / "w", per_break=True, client=client)
    shutil.copy(small.files[1], tmp_path)
    done = homer_hep.attach(model, [good, bad], tmp_path / "w", per_break=True, client=client)
    assert done.reused == 1 and ak.array_equal(read(done, "Homer"), read(small_weights, "Homer"))


@pytest.mark.parametrize(
    ("keep", "message"),
    [(None, "does not exist"), (0, "is empty"), (40, "damaged or is not a ROOT"), (-5000, "truncated")],
)
def test_a_missing_empty_or_truncated_file_is_named(keep, message, small, tmp_path):
    if keep is not None:
        (tmp_path / "x.root").write_bytes(small.files[0].read_bytes()[:keep])
    with pytest.raises(HomerError, match=rf"x\.root.* {message}"):
        homer_hep.compute_observables([small, tmp_path / "x.root"], tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_full_disk_keeps_finished_files(cli, small, tmp_path):
    """A limit on file size fails a write part of the way through, as a full disk does."""

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (1_000_000, 1_000_000))

    arguments = [
        "generate",
        "qq",
        "-n",
        "3100",
        "--shard-size",
        "3000",
        "--seed",
        "5",
        "--workers",
        "1",
        "-o",
        tmp_path,
    ]
    cli(*arguments)
    whole, last = sorted(tmp_path.glob("*.root"))
    whole.unlink()
    content = last.read_bytes()
    assert f"Cannot write {whole}: File too large" in cli(*arguments, fails=True, preexec_fn=limit).stderr
    assert last.read_bytes() == content and not whole.exists() and not list(tmp_path.glob(".*partial"))


def test_a_read_only_folder_is_refused(cli, small, tmp_path):
    def heed_permissions():
        if os.geteuid() == 0:
            ctypes.CDLL(None).prctl(PR_CAPBSET_DROP, CAP_DAC_OVERRIDE, 0, 0, 0)

    (tmp_path / "out").mkdir(0o555)
    done = cli("observables", small, "-o", tmp_path / "out", fails=True, preexec_fn=heed_permissions)
    assert f"Cannot write {tmp_path / 'out'}: Permission denied" in done.stderr


def test_two_runs_cannot_share_a_folder(cli, tmp_path):
    with exclusive(tmp_path):
        assert "Another homer-hep run" in cli(*GENERATE, tmp_path, fails=True).stderr
    assert not list(tmp_path.glob("*.root"))


@pytest.mark.parametrize(("fault", "message"), [(crash, r"crashed \(Segmentation fault"), (hang, "hung")])
def test_a_pythia_that_crashes_or_hangs_names_its_shard(fault, message, client, tmp_path):
    with pytest.raises(HomerError, match=rf"Shard seed7-00000\.root \(seed 7\): PYTHIA {message}"):
        homer_hep.generate(
            "shower", tmp_path, events=50, seed=7, histories=False, prepare=fault, timeout=4, client=client
        )
    assert not list(tmp_path.glob("*.root"))


def test_a_separately_started_cluster_gives_identical_results(
    command, small, small_weights, model_folder, sim, data, model, client, tmp_path
):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    address, local = (
        f"tcp://127.0.0.1:{port}",
        ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"],
    )
    shapes, remote = ROOT / "processors" / "event_shapes.py", ["--scheduler", address]
    with (
        started("-m", "dask", "scheduler", "--port", port, *local),
        started(
            "-m", "dask", "worker", address, "--nworkers", 2, "--nthreads", 1, "--local-directory", tmp_path, *local
        ),
    ):
        command("generate", "shower", "-n", "600", "--shard-size", "300", "--seed", "3", "-o", tmp_path / "s", *remote)
        command("attach", model_folder, tmp_path / "s", "--per-break", "-o", tmp_path / "w", *remote)
        observables = homer_hep.compute_observables(tmp_path / "s", tmp_path / "o", client=address)
        histograms = homer_hep.process(shapes, tmp_path / "s", weights=tmp_path / "w", client=address)
        command("fit", "--sim", sim, "--data", data, "--holdout", "0.3", "-o", tmp_path / "m", *remote)
    sample = homer_hep.generate("shower", tmp_path / "s", events=600, seed=3, shard_size=300)
    weights = homer_hep.attach(model, sample, tmp_path / "w", per_break=True)
    assert ak.array_equal(read(sample), read(small), equal_nan=True) and ak.array_equal(
        read(weights, "Homer"), read(small_weights, "Homer")
    )
    assert ak.array_equal(
        read(observables, "Observables"),
        read(homer_hep.compute_observables(small, tmp_path / "p", client=client), "Observables"),
    )
    assert histograms == homer_hep.process(shapes, small, weights=small_weights, client=client)
    np.testing.assert_allclose(homer_hep.load_model(tmp_path / "m").theta, model.theta, atol=1e-8)
