"""`demo`, `scan`, `report` and `process`, as commands."""

import json
import re
import shutil
import signal
import subprocess
import sys

import pytest
import uproot
from scipy import stats

import homer_hep


@pytest.fixture(scope="session")
def demo(cli, on_cluster, once):
    """What it printed, and where it ran."""
    return once("demo", lambda folder: (cli("demo", "-n", "12000", *on_cluster, cwd=folder).stdout, folder))


def commands_in(printed):
    return [line[2:] for line in printed.splitlines() if line.startswith("$ ")]


def test_the_demo_puts_a_band_on_a_plain_file_and_checks_weights(demo):
    printed, folder = demo[0], demo[1] / "homer-demo/uncertainty"
    ran = [line.split()[1] for line in commands_in(printed) if not line.startswith("cd ")]
    assert ran == ["-m", "-m", "attach", "process", "plot", "attach", "process", "process", "plot", "run"]
    varied, weighted, fresh = (
        homer_hep.read_histograms(folder / f"{name}.root")["kaons"] for name in ("counts", "weighted", "second-run")
    )
    nominal, band = homer_hep.band(varied)
    assert nominal == varied["baseline", :] == weighted["baseline", :] != weighted["nominal", :]
    assert nominal.sum(flow=True).value == fresh.sum(flow=True).value == 400 and (band[:5] > 0).all()
    for name, chi2 in json.loads((folder / "check/plots.json").read_text())["chi2"].items():
        assert stats.chi2.sf(chi2["nominal"]["chi2"], chi2["nominal"]["dof"]) > 1e-3
        assert f"{name}.png: χ² = {chi2['baseline']['chi2']:.1f} → {chi2['nominal']['chi2']:.1f}" in printed
    assert (folder / "overview.png").stat().st_size > 30_000


@pytest.mark.usefixtures("unpainted")
def test_the_demo_redoes_only_what_is_missing_and_names_what_it_refuses(demo, command, on_cluster, tmp_path):
    folder = shutil.copytree(demo[1] / "homer-demo/uncertainty", tmp_path / "uncertainty", ignore=lambda *_: ["plots"])
    first = "demo", "-o", tmp_path, "--part", "uncertainty", *on_cluster
    ran = commands_in(command(*first, "-n", 12000).stdout)
    assert [line.split()[1] for line in ran[1:-1]] == ["process", "plot"] and (folder / "plots/kaons.png").exists()
    assert "--overwrite" in command(*first, "-n", 15000, fails=True).stderr
    assert "belong to the fit" in command(*first, "--method", "smeared", fails=True).stderr
    assert "uncertainty, fit or both" in command("demo", "--part", "fits", fails=True).stderr
    (tmp_path / "demo.toml").write_text("mine")
    assert (
        "demo.toml exists and is not an output" in command("demo", "-o", tmp_path, "--part", "fit", fails=True).stderr
    )


def test_an_interrupted_command_stops_the_demo(on_cluster, tmp_path):
    words = [sys.executable, "-m", "homer_hep", "demo", "--part", "fit", "-o", tmp_path, *on_cluster]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as process:
        assert any(line.startswith("Generating") for line in process.stdout)
        process.send_signal(signal.SIGTERM)
        assert "Open the report" not in process.stdout.read() and process.wait() == 130


def test_the_demo_recovers_its_truth(demo, command, on_cluster, monkeypatch):
    printed, folder = demo
    numbers = json.loads((folder / "homer-demo/report/report.json").read_text())
    chi2, error = numbers["chi2PerBin"]["nFinal"], numbers["fz"]["error"]
    assert numbers["heldOut"] and numbers["events"] == {"simulation": 6000, "data": 6000}
    assert chi2["Simulation"] > 4 * chi2["HOMER"] and error["Simulation"] > 2 * error["HOMER"]
    assert f"{error['HOMER']:.1%}" in printed and "homer-demo/report/report.html" in printed
    assert [one["question"] in printed for one in numbers["verdict"]] == [True] * 4

    monkeypatch.chdir(folder)
    process, plot = (line.split()[1:] for line in printed.splitlines()[-2:])
    command(*process, *on_cluster)
    assert "homer-demo/plots/multiplicity.png" in command(*plot).stdout


def test_a_scan_marks_its_best_width_and_keeps_that_model(command, on_cluster, small, data, tmp_path):
    inputs = "--sim", small, "--data", data.files[0], "-o", tmp_path
    printed = command("scan", *inputs, "--sigma", 0.1, "--sigma", 0.3, "--epochs", 1, *on_cluster).stdout
    curve = {float(sigma): float(chi2) for sigma, chi2 in re.findall(r"σ_s = (\S+) +χ²/N_bins = (\S+)", printed)}
    best = float(re.search(r"σ_s = (\S+) .*\(best\)", printed)[1])
    assert set(curve) == {0.1, 0.3} and curve[best] == min(curve.values())
    assert homer_hep.load_model(tmp_path / "model").summary["settings"]["sigma"] == best


@pytest.mark.usefixtures("unpainted")
def test_a_report_draws_a_second_model(command, on_cluster, model_folder, small, shared_sample, tmp_path):
    other = shared_sample("shower", 600, 13, histories=False)
    arguments = "report", model_folder, "--sim", small, "--data", other, "-o", tmp_path / "r", *on_cluster
    assert "Lund=models/lund" in command(*arguments, "--compare", model_folder, fails=True).stderr
    printed = command(*arguments, "--compare", f"Again={model_folder}").stdout
    chi2 = json.loads((tmp_path / "r/report.json").read_text())["chi2PerBin"]["nFinal"]
    assert chi2["Again"] == pytest.approx(chi2["HOMER"]) and chi2["HOMER"] != chi2["Simulation"]
    assert str(tmp_path / "r/report.html") in printed


def test_an_example_processor_runs_by_name(command, on_cluster, small, small_weights, tmp_path):
    rest = small, "--weights", small_weights, "-o", tmp_path / "h.root", *on_cluster
    assert "Did you mean event_shapes" in command("process", "event_shape", *rest, fails=True).stderr
    command("process", "event_shapes", *rest)
    assert uproot.open(tmp_path / "h.root")["cParameter"].to_hist()["baseline", :].sum(flow=True).value == 600
