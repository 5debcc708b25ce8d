"""HepMC files with our weights, as HepMC's own reader and the real Rivet see them."""

import re
import subprocess
import sys

import numpy as np
import pyhepmc
import pytest
from helpers import weight_matrix
from programs import run
from records import Z_POLE, pythia_records, write_hepmc

from homer_hep import attach
from homer_hep.analysis.friendweights import friend_path, read_weights
from homer_hep.attaching.hepmc import write_weighted
from homer_hep.errors import HomerError
from homer_hep.inputs.finding import find_files
from homer_hep.io.friends import WEIGHT_FRIENDS, plan_friends

NAMES = ["homerWeight", "homerWeightEig1Up", "homerWeightEig1Down"]
EVENTS = 40
WEIGHTS = np.random.default_rng(1).uniform(0.5, 2, (EVENTS, 2))


@pytest.fixture(scope="module")
def events():
    return pythia_records(Z_POLE, EVENTS, 3)


def made_up_friend(source, folder):
    [parent] = find_files(source)
    request = {"model": "made up", "branch": NAMES[0], "variations": 1, "ids": {}}
    [task] = plan_friends([parent], [request], folder, WEIGHT_FRIENDS, overwrite=False)
    with task.writing() as tree:
        tree.extend(dict(zip(NAMES, np.random.default_rng(2).uniform(0.5, 2, (3, parent.entries)), strict=True)))
    return task.path


@pytest.fixture
def weighted(tmp_path):
    """`weighted(source)` gives the copy, and the friend's factors."""

    def make(source):
        friend = made_up_friend(source, tmp_path / "weights")
        write_weighted(str(source), friend, tmp_path / "weights" / source.name)
        return tmp_path / "weights" / source.name, weight_matrix(friend)

    return make


def weights_of(path):
    with pyhepmc.open(path) as file:
        rows = [(list(event.weight_names), list(event.weights)) for event in file]
    return rows[0][0], np.array([weights for _, weights in rows])


@pytest.mark.parametrize(("name", "version"), [("x.hepmc3.gz", 3), ("x.hepmc3.zst", 3), ("x.hepmc2", 2)])
def test_the_copy_has_the_weights(events, weighted, name, version, tmp_path):
    source = write_hepmc(tmp_path / name, events, version=version, weights=WEIGHTS, names=["other", "Weight"])
    copy, factors = weighted(source)
    names, weights = weights_of(copy)
    assert names == ["other", "Weight", *NAMES] and copy.read_bytes()[:2] == source.read_bytes()[:2]
    np.testing.assert_allclose(weights, np.hstack([WEIGHTS, WEIGHTS[:, 1:] * factors]), rtol=1e-15)
    friend = friend_path(source, copy.parent)
    assert friend.name == "x.homer.root"
    np.testing.assert_array_equal(read_weights(source, copy.parent), factors)
    with pytest.raises(HomerError, match="already has the weights homerWeight"):
        write_weighted(str(copy), friend, tmp_path / "twice")
    with pytest.raises(HomerError, match=r"has 40 entries and .* has 5 events"):
        write_weighted(str(write_hepmc(tmp_path / "short", events[:5])), friend, tmp_path / "twice")
    assert not (tmp_path / "twice").exists()


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("count", [0, 1])
def test_weights_without_names(events, weighted, version, count, tmp_path):
    source = write_hepmc(tmp_path / "x.hepmc", events, version=version, weights=WEIGHTS[:, :count], names=[])
    source.write_bytes(re.sub(rb"\nN [^\n]*", b"", source.read_bytes()))
    copy, factors = weighted(source)
    names, weights = weights_of(copy)
    nominal = WEIGHTS[:, :1] ** count
    assert names == ["Weight", *NAMES]
    np.testing.assert_allclose(weights, np.hstack([nominal, nominal * factors]), rtol=1e-15)
    before, after = (re.sub(rb"\n[EWN] [^\n]*", b"", path.read_bytes()) for path in (source, copy))
    assert before == after


def test_rivet_fills_the_varied_histograms(events, command, on_cluster, tmp_path):
    source = write_hepmc(tmp_path / "x.hepmc.gz", events, weights=WEIGHTS, names=["Weight", "other"])
    command(
        "attach", "lep-sld-fz", source, "--generated-with", "monash", "--write-hepmc", "-o", tmp_path / "w", *on_cluster
    )
    copy, factors = tmp_path / "w" / source.name, read_weights(source, tmp_path / "w")[:, : len(NAMES)]
    run("rivet", "-a", "MC_FSPARTICLES", "-x", "1", "-o", tmp_path / "out.yoda", copy)
    counts = []
    for column in (event.columns for event in events):
        pt = np.hypot(column["px"], column["py"])
        counts.append(np.sum((column["status"] == 1) & (abs(column["pz"]) < pt * np.sinh(5))))
    for name, factor in zip(NAMES, factors.T, strict=True):
        block = (tmp_path / "out.yoda").read_text().partition(f"Path: /RAW/MC_FSPARTICLES/Mult[{name}]\n")[2]
        edges, rows = re.search(r"Edges\(A1\): \[(.*?)\]\n(.*?)END", block, re.DOTALL).groups()
        expected = np.histogram(counts, np.array(edges.split(","), float), weights=WEIGHTS[:, 0] * factor)[0]
        assert expected.sum() > EVENTS / 2
        np.testing.assert_allclose(np.loadtxt(rows.splitlines())[1:-1, 0], expected, rtol=1e-5)


def test_the_top_pairs_of_plain_pythia_get_an_uncertainty_for_each_jet(client, tmp_path):
    path = tmp_path / "ttbar.hepmc3"
    subprocess.run([sys.executable, "-m", "homer_hep.plain_pythia", path, "--ttbar", "-n", "20"], check=True)
    options = {"generated_with": "monash", "jets": "AntiKt", "uncertainty_only": True}
    done = attach("lep-sld-fz", path, tmp_path / "w", client=client, **options)
    weights = np.concatenate(read_weights(path, tmp_path / "w").tolist())
    assert done.solved > 0.97 and len(weights) == done.jets > 80
    assert (weights[:, 0] == 1).all() and (weights[:, 1:].std(axis=0) > 0).all()
