"""Joins that are wrong or empty, and NanoAOD files that are not what the weights from hadrons assume."""

import awkward as ak
import numpy as np
import pytest
import uproot
from helpers import read, write

import homer_hep
from homer_hep import FromHadrons, HomerError, HomerWarning, Jets, Join

SOFTER, RAW = "exact:a=0.45", Jets("Jet", normalise="none")
pytestmark = pytest.mark.filterwarnings("ignore:These weights come from no history", "ignore:The weights leave")


@pytest.fixture
def attach(client, tmp_path):
    """Writes the columns as an ntuple, and returns its nominal weights."""

    def run(columns, name="x", **options):
        path = write(tmp_path / f"{name}.root", columns)
        done = homer_hep.attach(SOFTER, path, tmp_path / name, client=client, **options)
        return homer_hep.read_weights(path, done)[..., 0]

    return run


def ids_of(events, shift=0):
    return {"run": events.run, "event": (events.event + shift) % len(events)}


@pytest.mark.filterwarnings("ignore:These are collisions of hadrons")
def test_jets_joined_to_other_events_are_refused(tops, top_events, attach):
    with pytest.raises(HomerError, match="jets do not lie where the hadrons"):
        attach(ids_of(top_events, 1) | {"Jet": top_events.Jet}, route=Join(tops), jets=RAW)
    with pytest.warns(HomerWarning, match="jets do not lie where the hadrons"):
        attach(ids_of(top_events, 1) | {"Jet": top_events.Jet}, route=Join(tops))


def test_a_shared_branch_shows_a_wrong_join(small, attach):
    events = read(small)
    with pytest.warns(HomerWarning, match="nParticle has nothing to do with"):
        attach(ids_of(events, 1) | {"nParticle": events.nParticle}, route=Join(small))
    assert attach(ids_of(events) | {"nParticle": events.nParticle // 2}, "cut", route=Join(small)).std() > 0.1


def test_an_empty_join_is_refused_whatever_the_flags(small, command, on_cluster, tmp_path):
    path = write(tmp_path / "x.root", {"runNumber": np.full(600, 284500), "eventNumber": np.arange(300, 900)})
    line = ["attach", SOFTER, path, "--histories", small, "--id", "event=eventNumber", "--allow-unmatched"]
    line += ["-o", tmp_path / "w", *on_cluster]
    assert "--id run=none" in command(*line, fails=True).stderr
    assert "None of the 600 rows" in command(*line, "--id", "run=runNumber", fails=True).stderr
    for _ in range(2):
        assert "Matched 300 of 600 rows" in command(*line, "--id", "run=none").stdout
    own = homer_hep.attach(SOFTER, small, tmp_path / "own", workers=1)
    expected = np.append(read(own, "Homer").homerWeight[300:], np.ones(300))
    np.testing.assert_array_equal(homer_hep.read_weights(path, tmp_path / "w")[:, 0], expected)


@pytest.mark.filterwarnings("ignore:Nothing shows the radius")
def test_one_row_for_each_jet(tops, top_events, attach):
    jets, counts = top_events.Jet, ak.num(top_events.Jet).to_numpy()
    rows = {name: np.repeat(values.to_numpy(), counts) for name, values in ids_of(top_events).items()}
    found = attach(rows | {f"Jet_{name}": ak.flatten(jets[name]) for name in jets.fields}, route=Join(tops), jets=RAW)
    # A row stands alone, so it is weighed as the only jet of its event.
    alone = attach(
        rows | {"Jet": ak.unflatten(ak.flatten(jets), np.ones(counts.sum(), int))}, "lists", route=Join(tops), jets=RAW
    )
    assert isinstance(found, np.ndarray) and found.std() > 0.1 and np.array_equal(found, ak.flatten(alone))


def test_padding_gets_weight_one_and_changes_no_other_jet(tops, top_events, attach):
    padding = ak.zip(
        {name: np.float32([[value]] * len(top_events)) for name, value in (("pt", -99), ("eta", 0), ("phi", 0))}
    )
    expected = attach(ids_of(top_events) | {"Jet": top_events.Jet}, route=Join(tops), jets="Jet")
    with pytest.warns(HomerWarning, match="120 jets are padding"):
        padded = ak.concatenate([top_events.Jet, padding], axis=1)
        found = attach(ids_of(top_events) | {"Jet": padded}, "padded", route=Join(tops), jets="Jet")
    assert ak.all(found[:, -1] == 1) and ak.array_equal(found[:, :-1], expected)


def pair(**fields):
    """Two objects in each of 100 events, back to back."""
    fields = {"pt": 80.0, "eta": 0.5, "phi": [-1.5, 1.5]} | fields
    return ak.zip({name: ak.from_regular(np.broadcast_to(one, (100, 2)).copy()) for name, one in fields.items()})


HADRONS = pair(pt=np.random.default_rng(1).uniform(35, 80, (100, 2)), pdgId=521)


def test_a_broken_reconstructed_jet_takes_its_generator_jets_weight(attach):
    pt = np.full((100, 2), 80.0)
    pt[3], columns = (0, np.nan), {"GenJet": pair(), "GenPart": HADRONS}
    found = attach(columns | {"Jet": pair(pt=pt, genJetIdx=[0, 1])}, jets="Jet")
    assert ak.std(found) > 0.01 and ak.array_equal(found, attach(columns, "gen", jets="GenJet"))


@pytest.mark.filterwarnings("ignore:The --from-hadrons sample has")
def test_a_fat_jet_follows_its_own_index(tops, attach, monkeypatch):
    monkeypatch.setattr("homer_hep.attaching.jets.heavy._FEWEST_JETS", 100)
    columns = {"GenJetAK8": pair(), "GenPart": HADRONS, "FatJet": pair(phi=[1.5, -1.5], genJetAK8Idx=[1, 0])}
    fat, generated = (attach(columns, name, jets=name, route=FromHadrons(tops)) for name in ("FatJet", "GenJetAK8"))
    assert ak.std(fat) > 0.001 and ak.array_equal(fat[:, ::-1], generated)


@pytest.mark.parametrize(
    ("columns", "jets", "words"),
    [
        ({"SubGenJetAK8": pair()}, "SubGenJetAK8", "subjets"),
        ({"GenVisTau": pair()}, "GenVisTau", "whole jets"),
        ({"GenJetAK15": pair()}, "GenJetAK15", "R = 0.4, not 1.5"),
        ({"GenJetAK8": pair()}, Jets("GenJetAK8", radius=0.4), "R = 0.8, not 0.4"),
        ({"GenJet": pair(phi=[1.5, 1.3])}, "GenJet", "too close together"),
        ({"GenJet": pair(pt=30.0)}, "GenJet", "groomed or charged jets"),
        ({"GenJet": pair(hadronFlavour=5), "GenPart": pair(pdgId=5)}, "GenJet", "200 of the first 200 b jets"),
    ],
)
def test_other_jets_and_prunings_are_named(columns, jets, words, attach):
    with pytest.raises(HomerError, match=words):
        attach({"GenPart": HADRONS} | columns, jets=jets)


def test_no_heavy_hadron_at_all_is_told(attach):
    with pytest.warns(HomerWarning, match="none of the first 200 jets"):
        assert ak.all(attach({"GenJet": pair(), "GenPart": pair(pdgId=11)}, jets="GenJet") == 1)


def test_real_data_beside_simulation_is_left_out(client, tmp_path):
    simulated = write(tmp_path / "mc.root", {"GenJet": pair(), "GenPart": HADRONS, "Jet": pair(genJetIdx=[0, 1])})
    with pytest.warns(HomerWarning, match=r"data\.root: .* real data"):
        done = homer_hep.attach(
            SOFTER,
            [write(tmp_path / "data.root", {"Jet": pair()}), simulated],
            tmp_path / "w",
            jets="Jet",
            client=client,
        )
    assert list(done.files) == [str(simulated)] and uproot.open(done.files[str(simulated)])["Homer"].num_entries == 100


def test_weights_from_the_particles_of_pp_events_are_called_useless(tops, attach, monkeypatch):
    monkeypatch.setattr("homer_hep.samples.opening.MINIMUM_EVENTS", 100)
    with pytest.raises(HomerWarning, match="In pp and other hadron collisions"):
        attach(
            {
                "Particle": ak.zip(
                    {name: read(tops)[f"Particle_{name}"] for name in ("px", "py", "pz", "mass", "charge")}
                )
            },
            route=homer_hep.FromParticles(tops),
        )
