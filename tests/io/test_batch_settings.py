"""dask-jobqueue's configuration, as far as it can be checked with no batch system."""

import dask
import pytest

import homer_hep
from homer_hep import HomerError
from homer_hep.cluster.batch import cluster_for
from homer_hep.cluster.batchconfig import batch_config, jobqueue


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        (
            "slurm: {cores: 4, log_directory: null, interface: lo}",
            ["-p long", "--mem=4G", "--nthreads 1", "--nworkers 4"],
        ),
        ("htcondor: {memory: 3GB, interface: lo}", ["Memory = 3000000000", "Disk = 2000000000", "--nthreads 1"]),
    ],
)
def test_a_file_comes_on_top_of_dasks_settings(text, wanted, tmp_path):
    jobqueue()
    (tmp_path / "jobs.yaml").write_text(f"jobqueue:\n  {text}")
    with dask.config.set({"jobqueue.slurm.queue": "long"}):
        system, config = batch_config(str(tmp_path / "jobs.yaml"))
    with dask.config.set(config), cluster_for(system) as cluster:
        assert [one for one in wanted if one not in cluster.job_script()] == []
        assert cluster.scheduler.http_server.address == "127.0.0.1"
    assert dask.config.get("jobqueue.slurm.interface") is None


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, r"jobs\.yaml"),
        ("jobqueue: [", "not valid YAML"),
        ("cores: 1", "no settings for SLURM or HTCondor"),
        ("jobqueue: {pbs: {cores: 1}}", "another batch system"),
        ("jobqueue: {slurm: {}, htcondor: {}}", "both SLURM and HTCondor"),
        ("jobqueue: {slurm: {walltim: '1:00'}}", r"no setting jobqueue\.slurm\.walltim\. Did you mean walltime"),
        ("jobqueue: {slurm: {walltime: 12:00:00}}", "in quotes"),
        ("jobqueue: {slurm: {memory: 4000}}", "Give a unit"),
        ("jobqueue: {slurm: {cores: 1, processes: 2}}", "a core for each process"),
        ("jobqueue: {htcondor: {interface: lo}}", "no condor_submit"),
    ],
)
def test_a_mistake_is_named(text, message, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    if text is not None:
        (tmp_path / "jobs.yaml").write_text(text)
    with pytest.raises(HomerError, match=message), homer_hep.connect(str(tmp_path / "jobs.yaml")):
        pass
