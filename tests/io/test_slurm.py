"""Commands under a real SLURM, which scripts/test-slurm starts."""

import os
import signal
import subprocess

import awkward as ak
import psutil
import pytest
import uproot
import yaml
from conftest import ROOT
from helpers import read
from processes import listens_on, started, wait_for

import homer_hep
from homer_hep.plain_pythia import write_z_decays

DAEMONS = [int(one) for one in os.environ.get("HOMER_HEP_TEST_SLURM", "").split()]
pytestmark = pytest.mark.skipif(not DAEMONS, reason="scripts/test-slurm runs these")

MAIN = ("-c", "import homer_hep.cli.main as m; m.main()")
SHARDS, MODEL, SHAPES = 16, "lep-sld-fz", ROOT / "processors" / "event_shapes.py"
# The first chunk to be taken names its job, and waits to be cancelled.
STALLING = """
def stall():
    import os, time
    try:
        with open({marker!r}, "x") as file:
            file.write(os.environ["SLURM_JOB_ID"])
    except FileExistsError:
        return
    time.sleep(600)
"""


def jobs(states="pending,running"):
    return subprocess.check_output(["squeue", "--noheader", "--format=%i", f"--states={states}"], text=True).split()


@pytest.fixture
def scheduler(tmp_path):
    """Returns the option for a file with further settings. No job may stay after the test."""

    def write(**settings):
        settings |= {"interface": "lo", "log-directory": str(tmp_path / "logs"), "local-directory": str(tmp_path)}
        settings["worker-extra-args"] = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        (tmp_path / "slurm.yaml").write_text(yaml.safe_dump({"jobqueue": {"slurm": settings}}))
        return "--scheduler", tmp_path / "slurm.yaml"

    yield write
    assert not jobs()


def test_with_jobs_cancelled_midway_the_results_are_the_local_ones(scheduler, client, tmp_path):
    write_z_decays(record := tmp_path / "z.hepmc3", 50 * SHARDS, 1)
    sample = homer_hep.recover(record, tmp_path / "local", generated_with="monash", shard_size=50, client=client)
    weights = homer_hep.attach(MODEL, sample, tmp_path / "local-weights", client=client)
    homer_hep.process(SHAPES, sample, tmp_path / "local.root", weights=weights, client=client)

    def disturbed(*arguments, output, victim):
        with started(*MAIN, *arguments, "-o", output, *scheduler(queue="short")) as process:
            job = wait_for(lambda: process.poll() is not None or victim())
            assert process.poll() is None, process.stderr.read()
            subprocess.run(["scancel", job], check=True)
            assert not output.is_file() and len(list(output.glob("*.root"))) < SHARDS
            daemons = [psutil.Process(pid) for pid in DAEMONS]
            assert {address for one in (process, *daemons) for address in listens_on(one)} == {"127.0.0.1"}
            assert process.wait(300) == 0, process.stderr.read()
            assert job in jobs("cancelled,completing")
            return process.stderr.read()

    def once_written(folder):
        return {"output": folder, "victim": lambda: any(folder.glob("*.root")) and jobs("running")[0]}

    ours, attached, marker = tmp_path / "sample", tmp_path / "weights", tmp_path / "marker"
    disturbed("recover", record, "--generated-with", "monash", "--shard-size", 50, "--workers", 2, **once_written(ours))
    # With its only job cancelled, it can finish only by submitting another.
    assert "another is submitted" in disturbed("attach", MODEL, ours, "--workers", 1, **once_written(attached))
    source = SHAPES.read_text().replace("weights = homer_weights(", "stall()\n        weights = homer_weights(")
    (stalling := tmp_path / "stalling.py").write_text(source + STALLING.format(marker=str(marker)))
    arguments = "process", stalling, ours, "--weights", attached, "--workers", 2
    disturbed(*arguments, output=tmp_path / "h.root", victim=lambda: marker.exists() and marker.read_text())

    for folder, local, tree in ((ours, sample, "Events"), (attached, weights, "Homer")):
        found = ak.concatenate([uproot.open(path)[tree].arrays() for path in sorted(folder.glob("*.root"))])
        assert not list(folder.glob(".*partial*"))
        assert len(found) == 50 * SHARDS and ak.array_equal(found, read(local, tree), equal_nan=True)
    assert homer_hep.read_histograms(tmp_path / "h.root") == homer_hep.read_histograms(tmp_path / "local.root")


GENERATE = ("generate", "qq", "-n", "10", "--seed", "1", "--workers", "2", "-o")


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"queue": "absent"}, "Invalid partition"), ({"python": "/bin/false"}, "ended before a worker reached")],
)
def test_jobs_that_cannot_run_end_the_command(settings, message, scheduler, cli, tmp_path):
    assert message in cli(*GENERATE, tmp_path / "out", *scheduler(**settings), fails=True).stderr


def test_dasks_own_configuration_is_found_and_ctrl_c_cancels_the_jobs(scheduler, tmp_path, monkeypatch):
    monkeypatch.setenv("DASK_CONFIG", str(scheduler(**{"job-extra-directives": ["--hold"]})[1]))
    with started(*MAIN, *GENERATE, tmp_path / "out", "--scheduler", "slurm") as process:
        assert "Submitted 2 SLURM" in process.stderr.readline() and len(jobs("pending")) == 2
        process.send_signal(signal.SIGINT)
        told = process.stderr.read()
        assert process.wait(60) == 130 and "Traceback" not in told, told
