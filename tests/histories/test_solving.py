"""Recovered histories against those that were recorded while the same events were made."""

import awkward as ak
import numpy as np
import pytest
import uproot
from helpers import collection, read
from programs import delphes_pythia
from records import DIJETS, Z_POLE, recorded_records, write_tree
from scipy.spatial import KDTree
from scipy.special import digamma

import homer_hep
from homer_hep.histories.strings.finding import find_strings
from homer_hep.histories.strings.recovering import recover_histories
from homer_hep.histories.tunes import read_tune
from homer_hep.inputs.finding import find_files
from homer_hep.io import branches
from homer_hep.io.eventfiles import open_events, reading
from homer_hep.records.layouts import read_records, record_layout
from homer_hep.weights.leading import with_leading
from homer_hep.weights.lund import Lund, exact_break_log_weights

GLUON_PAIRS = [*Z_POLE[:2], "Beams:eCM = 125", "PDF:lepton = off", "HiggsSM:ffbar2H = on", "25:onMode = off"]
GLUON_PAIRS += ["25:onIfAny = 21", "TimeShower:nGluonToQuark = 1"]
CARDS = {"z": (Z_POLE, 1500), "dijets": (DIJETS, 50), "gluons": (GLUON_PAIRS, 40)}
ROWS = [np.zeros(0, list(branches.HISTORY_FIELDS[name].items())) for name in (branches.BREAK, branches.FINAL_TWO)]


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


def test_the_breaks_after_a_forward_hadron_are_unseen_on_legs_too(both):
    breaks = collection(read(both("dijets")[1]), "Break")
    for side in (breaks[breaks.fromPos], breaks[~breaks.fromPos]):
        follows = (side.chain[:, 1:] == side.chain[:, :-1]) & side.accepted[:, 1:]
        assert ak.all((side.unseen[:, 1:] == (abs(side.eta[:, :-1]) > 4))[follows])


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


def test_rejected_chains_have_as_many_early_and_leading_breaks_as_pythias(both):
    true, sample = both("z")
    counts = []
    for breaks in map(with_leading, (true, collection(read(sample), "Break"))):
        kinds = breaks.early, breaks.leading & breaks.early, breaks.leading & ~breaks.early
        counts.append(np.array([ak.sum(kind & ~breaks.accepted, axis=1) for kind in kinds]))
    excess = counts[1] - counts[0]
    assert counts[0][0].mean() > 3 and (np.abs(excess.mean(axis=1)) < 3 * excess.std(axis=1) / 1500**0.5).all()


@pytest.fixture(scope="module")
def old_decays(tmp_path_factory):
    """Records of PYTHIA 8.312 with their strings, and its tune."""
    file = open_events(str(delphes_pythia(Z_POLE, 4000, 3, tmp_path_factory.mktemp("old") / "z.root")))
    with reading(file) as reader:
        records = read_records(reader, record_layout(file), 0, file.entries)
    return records, find_strings(records), read_tune("monash", "8.312")


def test_an_old_pythia_stops_by_its_own_rule(old_decays):
    records, strings, tune = old_decays
    newer = tune.rules.copy()
    newer["version"] = 313
    found = [recover_histories(rules, records, strings, *ROWS).strings for rules in (tune.rules, newer)]
    # The harmonic number of the rejected chains normalises a likelihood.
    logs = np.array([one["logLikelihood"] + digamma(np.maximum(one["finals"], 1)) for one in found])
    gains = -np.diff(logs[:, np.isfinite(logs).all(axis=0)], axis=0)
    assert gains.sum() > 3 * gains.std() * gains.size**0.5


def test_more_draws_of_the_rejected_chains_give_the_same_score_with_less_noise(old_decays):
    records, strings, tune = old_decays
    lund, sums = Lund.from_settings(tune.generator.settings), []
    for draws in (1, 4):
        found = recover_histories(tune.rules, records, strings, *ROWS, draws)
        rows = ak.unflatten(ak.from_numpy(found.breaks), found.strings["breaks"])
        rows = ak.to_packed(rows[~rows.accepted])
        scores = exact_break_log_weights(rows, lund, lund.varied(a=lund.a + 1e-4)) / 1e-4
        sums.append(ak.sum(ak.unflatten(scores, ak.num(rows)), axis=1).to_numpy() / draws)
    once, often = sums
    assert abs(np.mean(once - often)) < 3 * np.std(once - often) / len(once) ** 0.5
    assert often.mean() < -3 * often.std() / len(once) ** 0.5 and often.var() < 0.35 * once.var()
