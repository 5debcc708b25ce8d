"""The recipes page, run as it is written; and real ROOT, which lives in an environment of its own."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from conftest import ROOT
from helpers import weight_matrix

import homer_hep

PAGE = (ROOT / "docs" / "recipes.md").read_text()


def blocks(kind):
    return "\n".join(re.findall(rf"^```{kind}\n(.*?)^```$", PAGE, re.DOTALL | re.MULTILINE))


def run(command, folder):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    done = subprocess.run(
        command,
        cwd=folder,
        capture_output=True,
        text=True,
        timeout=600,
        env=os.environ | {"PATH": path, "MPLBACKEND": "Agg"},
    )
    assert done.returncode == 0, done.stderr


def results(python, code, expression, folder):
    (folder / "script.py").write_text(f"{code}\nimport json\nopen('out.json', 'w').write(json.dumps({expression}))\n")
    run([python, "script.py"], folder)
    return json.loads((folder / "out.json").read_text())


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("recipes")
    run(["bash", "-ec", blocks("sh")], folder)
    return folder


# These go on from the page's blocks, to what its text says in words.
MORE_PYTHON = """
from coffea.nanoevents import NanoEventsFactory

found = {"coffea": nominal.values(), "band": half_width, "uproot": 0, "jetEta": 0, "jetSum": 0}
found |= {"means": np.array([charged.mean(), means[0], error]), "weights": weights[:, 0]}
for path in files:
    events = NanoEventsFactory.from_root({path: "Events"}, schemaclass=homer_hep.HomerSchema).events()
    weight = events.genWeight.to_numpy() * homer_hep.read_weights(path, "weights")[:, 0]
    found["uproot"] += np.histogram(ak.num(events.Particle).to_numpy(), np.arange(-0.5, 100, 5), weights=weight)[0]
    stored = uproot.open(homer_hep.friend_path(path, "jet-weights"))["Homer"].arrays(filter_name="AntiKt_[pe]*")
    jets = ak.zip({name: stored[f"AntiKt_{name}"] for name in ("pt", "eta", "phi")})
    jets = jets[jets.pt > 30]
    own = homer_hep.homer_weights(events, "jet-weights", jets=jets)
    eta = homer_hep.fill_variations(hist.axis.Regular(5, -5, 5), jets.eta, own)
    total = homer_hep.fill_variations(hist.axis.Regular(5, 0, 100), ak.sum(jets.pt, axis=1), own.for_events())
    found["jetEta"] += eta["nominal", :].values()
    found["jetSum"] += total["nominal", :].values()
"""
MORE_ROOT = """
frame = frame.Define("sumPt", "Sum(AntiKt_pt[good])").Define("product", "genWeight * Product(AntiKt_homerWeight[good])")
jet_sum = frame.Histo1D(("sumPt", "", 5, 0, 100), "sumPt", "product")
drawn = ROOT.TH1D("drawn", "", 20, 0, 100)
events.Draw("nParticle >> drawn", "genWeight * homerWeight", "goff")
"""


@pytest.fixture(scope="module")
def from_python(folder):
    return results(sys.executable, blocks("python") + MORE_PYTHON, "{k: v.tolist() for k, v in found.items()}", folder)


@pytest.fixture(scope="module")
def root_python():
    python = os.environ.get("HOMER_HEP_ROOT_PYTHON", ROOT / ".venv-root" / "bin" / "python")
    if "HOMER_HEP_ROOT_PYTHON" not in os.environ and not python.exists():
        pytest.skip("ROOT is not installed: .ci/run installs it")
    return python


def test_coffea_and_uproot_agree(from_python):
    np.testing.assert_allclose(from_python["coffea"], from_python["uproot"])
    assert sum(from_python["coffea"]) == pytest.approx(20_000, rel=0.05) and from_python["band"][8] > 0


def test_the_mean_multiplicity_is_near_that_of_lep(from_python):
    (before, after, error), weights = from_python["means"], np.array(from_python["weights"])
    # LEP measures 20.8 ± 0.2.
    assert 20 < before < 21.5 and 20 < after < 21.5 and after != before and 0 < error < 0.5
    assert 0.1 < weights.mean() ** 2 / (weights**2).mean() < 1


def test_root_gets_coffeas_histogram(root_python, from_python, folder):
    drawn = "drawn, multiplicity, jet_eta, jet_sum"
    contents = f"[[h.GetBinContent(i + 1) for i in range(h.GetNbinsX())] for h in ({drawn})]"
    found = results(root_python, blocks('python title="ROOT"') + MORE_ROOT, contents, folder)
    for ours, name in zip(found, ("coffea", "coffea", "jetEta", "jetSum"), strict=True):
        assert sum(from_python[name]) > 50
        np.testing.assert_allclose(ours, from_python[name], rtol=1e-6)


SKIM = """
import ROOT
frame = ROOT.RDataFrame("Events", {source!r}).Filter("event % 3 == 0")
frame.Snapshot("Events", "skim.root")
options = ROOT.RDF.RSnapshotOptions()
options.fOutputFormat = ROOT.RDF.ESnapshotOutputFormat.kRNTuple
frame.Snapshot("Events", "ids.root", ["run", "event"], options)
frame.Snapshot("Events", "fields.root", "Break_.*|run|event", options)
file = ROOT.TFile("graph.root", "RECREATE")
graph = ROOT.TGraphAsymmErrors()
graph.AddPoint(1.0, 5.0)
graph.SetPointError(0, 0.25, 0.5, 1.0, 2.0)
graph.Write("graph")
file.Close()
"""


@pytest.mark.filterwarnings("ignore:.*do not record their PYTHIA settings")
def test_we_read_what_root_wrote(root_python, small, small_weights, model, client, tmp_path):
    results(root_python, SKIM.format(source=str(small.files[0])), "None", tmp_path)
    expected = weight_matrix(small_weights.files[str(small.files[0])])[::3]
    for name, route in (("skim", None), ("fields", None), ("ids", homer_hep.Join(small))):
        homer_hep.attach(model, tmp_path / f"{name}.root", tmp_path / "w", route=route, client=client)
        np.testing.assert_array_equal(homer_hep.read_weights(tmp_path / f"{name}.root", tmp_path / "w"), expected)
    table = homer_hep.inspect(tmp_path / "graph.root", table="graph")
    assert [table[key] for key in ("low", "high", "value", "errorDown", "errorUp")] == [[0.75], [1.5], [5], [1], [2]]
