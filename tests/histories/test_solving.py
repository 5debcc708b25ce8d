"""Recovered histories against those that were recorded while the same events were made."""

import awkward as ak
import numpy as np
import pytest
import uproot
from helpers import collection, read
from records import DIJETS, Z_POLE, recorded_records, write_tree
from scipy.spatial import KDTree

import homer_hep
from homer_hep.inputs.finding import find_files

GLUON_PAIRS = [*Z_POLE[:2], "Beams:eCM = 125", "PDF:lepton = off", "HiggsSM:ffbar2H = on", "25:onMode = off"]
GLUON_PAIRS += ["25:onIfAny = 21", "TimeShower:nGluonToQuark = 1"]
CARDS = {"z": (Z_POLE, 1500), "dijets": (DIJETS, 50), "gluons": (GLUON_PAIRS, 40)}


@pytest.fixture(scope="module")
def both(once, client):
    """`both(name)` gives the true breaks and the recovered sample."""

    def get(name):
        def make(folder):
            names = write_tree(folder / "record.root", recorded_records(*CARDS[name], 7, folder / "true.root"))
            tune = homer_hep.GeneratedWith("monash", names)
            return folder, homer_hep.recover(
                folder / "record.root", folder / "found", generated_with=tune, client=client
            )

        folder, sample = once(f"recovered-{name}", make)
        return collection(uproot.open(folder / "true.root")["Events"].arrays(), "Break"), sample

    return get


def matched(true, found):
    """Pairs of breaks that made the same hadron from the same end."""
    flat = []
    for breaks in (true, found):
        breaks = ak.with_field(breaks, ak.local_index(breaks, axis=0), "event")
        flat.append(ak.flatten(breaks[np.isfinite(breaks.eta)]).to_numpy())
    points = [np.column_stack([one[name] for name in ("event", "fromPos", "eta", "phi")]) for one in flat]
    distances, nearest = KDTree(points[0]).query(points[1])
    return flat[0][nearest[distances < 1e-3]], flat[1][distances < 1e-3], np.mean(distances < 1e-3)


def solved_share(sample, kind):
    counts = [file.provenance["recovered"] for file in find_files(sample)]
    return sum(one["solved"][kind] for one in counts) / sum(one["hadrons"][kind] for one in counts)


@pytest.mark.parametrize(("name", "least"), [("z", 0.99), ("dijets", 0.97)])
def test_the_breaks_are_the_true_ones(both, name, least):
    true, sample = both(name)
    theirs, ours, share = matched(true, collection(read(sample), "Break"))
    assert sample.solved > least and share > 0.93
    # The rest are hadrons that two different steps give alike.
    same = np.abs(theirs["z"] - ours["z"]) < 1e-3
    assert same.mean() > 0.85
    for field in ("dpx", "dpy", "stringPx", "stringPy", "mT2"):
        assert np.mean(np.abs(theirs[field] - ours[field])[same] < 0.01) > 0.97, field
    assert (theirs["idHad"] == ours["idHad"]).all() and (theirs["idOld"] // 10 == ours["idOld"] // 10).mean() > 0.999
    assert (theirs["idNew"] == ours["idNew"]).mean() > 0.97


def test_the_legs_of_junctions_are_solved_in_their_own_frame(both):
    true, sample = both("dijets")
    theirs, ours, _ = matched(true, collection(read(sample), "Break"))
    # A leg ends with an accepted break whose hadron is dropped.
    last = ak.with_field(true, ak.local_index(true, axis=0), "event")[true.accepted & np.isnan(true.eta)]
    on_leg = np.isin(1000 * theirs["event"] + theirs["chain"], ak.flatten(1000 * last.event + last.chain).to_numpy())
    assert on_leg.sum() > 100 and solved_share(sample, "junction") > 0.85
    assert np.mean(np.abs(theirs["z"] - ours["z"])[on_leg] < 1e-3) > 0.8


def test_closed_loops_are_solved_roughly(both):
    with pytest.warns(homer_hep.HomerWarning, match="are in strings that were solved"):
        true, sample = both("gluons")
    theirs, ours, _ = matched(true, collection(read(sample), "Break"))
    assert solved_share(sample, "loop") > 0.7 and np.corrcoef(theirs["z"], ours["z"])[0, 1] > 0.9


@pytest.mark.parametrize("change", [{"a": 0.45}, {"b": 1.15}])
def test_the_weights_follow_the_true_ones(both, change):
    true, sample = both("z")
    model = homer_hep.Exact(**change).model(find_files(sample)[0].generators[0])
    found = collection(read(sample), "Break")
    theirs, ours = (np.log(model.weights(one[one.accepted])[:, 0]) for one in (true, found))
    assert np.corrcoef(theirs, ours)[0, 1] > 0.9 and abs(np.mean(theirs - ours)) < 3 * np.std(theirs - ours) / 1500**0.5
    weights = model.weights(found)[:, 0]
    assert abs(weights.mean() - 1) < 3 * weights.std() / 1500**0.5


def test_as_many_chains_are_rejected_as_pythia_rejects(both):
    true, sample = both("z")
    events = read(sample)
    theirs = ak.max(true.chain, axis=1, mask_identity=False).to_numpy().clip(0) + 1
    ours = ak.max(events.FinalTwo_chain, axis=1, mask_identity=False).to_numpy().clip(0) + 1
    assert theirs.mean() > 2 and abs(np.mean(theirs - ours)) < 3 * np.std(theirs - ours) / 1500**0.5
