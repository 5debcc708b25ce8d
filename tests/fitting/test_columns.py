"""The fit to a user's own columns, and to flavour and p_T settings with events as data."""

import json
import warnings

import awkward as ak
import numpy as np
import pytest
import uproot
from helpers import read, write

import homer_hep
from homer_hep import HomerError, HomerWarning

COLUMNS = ["nTracks", "trackP", "sumP"]


def tracked(events, seed, efficiency=0.9):
    """A toy tracker."""
    random, charged = np.random.default_rng(seed), events.Particle_charge != 0
    p = np.sqrt(events.Particle_px**2 + events.Particle_py**2 + events.Particle_pz**2)[charged]
    values = ak.to_numpy(ak.flatten(p))
    seen = values * (1 + 0.03 * random.normal(size=len(values))) * (random.random(len(values)) < efficiency)
    p = ak.unflatten(seen.astype(np.float32), ak.num(p))
    return {"nTracks": ak.num(p[p > 0.2]), "trackP": p[p > 0.2], "sumP": ak.sum(p[p > 0.2], axis=1)}


@pytest.fixture(scope="module")
def files(sim, data, tmp_path_factory):
    folder, ours, theirs = tmp_path_factory.mktemp("ntuples"), read(sim), read(data)
    random = np.random.default_rng(0)
    ours = ours[random.permutation(len(ours))[:40_000]]
    weights = np.where(random.random(len(ours)) < 0.03, -1.0, 1.0)
    ids = {"run": ours.run, "number": ours.event, "genWeight": weights}
    seen = tracked(ours, 1)
    return {
        "sim": write(
            folder / "sim.root", seen | ids | {"busier": 1 + 0.001 * seen["nTracks"], "flat": 2 + 0 * weights}
        ),
        "worse": write(folder / "worse.root", tracked(ours, 1, 0.83) | ids),
        "data": write(folder / "data.root", tracked(theirs[:40_000], 2)),
        "lossy": write(folder / "lossy.root", tracked(theirs[:40_000], 2, 0.83)),
    }


@pytest.fixture
def fit(files, sim, client):
    def run(data="data", output=None, **options):
        options = {"columns": COLUMNS, "histories": sim, "ids": {"event": "number"}, "model": "lund"} | options
        with warnings.catch_warnings(action="ignore", category=HomerWarning):
            return homer_hep.fit(files["sim"], files.get(data, data), output, client=client, **options)

    return run


def distance(model):
    """χ² of the true a and b. Its 99.9% point is 13.8."""
    lund = model.summary["lund"]
    miss = np.array([lund["a"] - 0.45, lund["b"] - 0.98])
    return miss @ np.linalg.solve(lund["covariance"], miss)


@pytest.mark.usefixtures("unpainted")
def test_a_skimmed_ntuple_gives_the_truth_and_a_report(fit, files, sim, command, on_cluster, tmp_path):
    model = fit(output=tmp_path / "model", holdout=0.25)
    assert (
        distance(model) < 13.8 and model.summary["pValue"] > 0.001 and model.summary["lund"]["covariance"][0][0] < 0.01
    )
    assert sorted(path.name for path in tmp_path.iterdir()) == ["model"]
    inputs = "--sim", files["sim"], "--data", files["data"], "--histories", sim, "--id", "event=number"
    assert "Over the 4 observables" in " ".join(
        command("report", tmp_path / "model", *inputs, "-o", tmp_path / "report", *on_cluster).stdout.split()
    )
    numbers = json.loads((tmp_path / "report" / "report.json").read_text())
    assert numbers["heldOut"] and numbers["events"] == {"simulation": 10_000, "data": 10_000}
    assert numbers["chi2PerBin"]["nTracks"]["HOMER"] < 2 < numbers["chi2PerBin"]["nTracks"]["Simulation"]


def test_a_wrong_efficiency_is_named_and_its_nuisance_covers_it(fit, files):
    wrong, right = fit("lossy"), fit("lossy", systematics=[files["worse"], "busier"])
    assert distance(wrong) > 13.8 and any(
        "No fitted hadronization explains" in one and "sumP" in one for one in wrong.warnings
    )
    assert distance(right) < 13.8 and right.summary["pValue"] > 0.001


def test_a_background_is_subtracted(fit, files, tmp_path):
    seen, others = (uproot.open(files[name])["Events"].arrays(COLUMNS) for name in ("data", "sim"))
    mixed = ak.concatenate([seen, others[:20_000]])
    path = write(tmp_path / "mixed.root", {name: mixed[name] for name in COLUMNS})
    background = {name: others[name][20_000:] for name in COLUMNS}
    taken = write(tmp_path / "b.root", background | {"genWeight": np.full(20_000, 1.0)})
    assert distance(fit(path, backgrounds=[taken])) < 13.8 < distance(fit(path))
    with pytest.raises(HomerError, match="weights of the background sum to"):
        fit(backgrounds=[path])


def test_bad_columns_are_named(fit, files, tmp_path):
    good = np.linspace(20, 60, 300)
    for values, message in [
        (1000 * good, "sumP has a median of 4e\\+04"),
        (np.where(np.arange(300) == 7, np.nan, good), "sumP is NaN or infinite in entry 7"),
        (ak.unflatten(good, 1), "sumP holds lists"),
    ]:
        with pytest.raises(HomerError, match=message):
            fit(write(tmp_path / "x.root", {"sumP": values}), columns=["sumP"])
    for options, message in [
        ({"columns": ["sumQ"]}, "no branch sumQ"),
        ({"columns": ["busier"]}, r"data\.root.*no branch busier"),
        ({"columns": ["flat"]}, "flat is the same"),
        ({"columns": {"x": lambda events: events.absent}}, "column x failed with AttributeError"),
        ({"histories": None, "ids": None}, "--histories DIR"),
        ({"bins": 10}, "--column goes with none"),
        ({"columns": ()}, "Name them with --column"),
    ]:
        with pytest.raises(HomerError, match=message):
            fit(**options)


def test_settings_are_fitted_to_functions_of_events(z_pole, shared_sample, command, on_cluster, tmp_path):
    truth = {"StringFlav:probStoUD": 0.25, "StringFlav:probQQtoQ": 0.095}
    lines = ["StringZ:aLund = 0.6", *(f"{name} = {value}" for name, value in truth.items())]
    pseudo = shared_sample("z-pole", 15_000, 23, settings=lines, histories=False)
    (tmp_path / "mine.py").write_text(
        "import awkward as ak\n"
        "def kaons(events): return ak.sum(abs(events.Particle_pdgId) == 321, axis=1)\n"
        "def protons(events): return ak.sum(abs(events.Particle_pdgId) == 2212, axis=1)\n"
    )
    options = [f"--column={tmp_path}/mine.py:{name}" for name in ("kaons", "protons")]
    options += ["--column=Particle_pz", "--model=lund", *(f"--tune={name}" for name in truth)]
    command("fit", "--sim", z_pole, "--data", pseudo, *options, "-o", tmp_path / "model", *on_cluster)
    model = homer_hep.load_model(tmp_path / "model")
    for name, found in model.summary["tuned"].items():
        assert abs(found["value"] - truth[name]) < 3.3 * found["error"] < abs(found["value"] - found["start"])
        assert np.linalg.norm(model.tuned_shifts[name]) == pytest.approx(found["error"], rel=0.1)
