"""Weights for the b and c jets of NanoAOD, and their correctionlib file."""

import awkward as ak
import correctionlib
import numpy as np
import pytest
from helpers import collection, pull, read, write

import homer_hep
from homer_hep import Exact, FromHadrons, HomerError, HomerWarning, Jets
from homer_hep.inputs.finding import find_files
from homer_hep.observables.antikt import anti_kt
from homer_hep.weights.heavyjets import fit_fraction_weight


def flat(values):
    return ak.flatten(values).to_numpy()


def nano(events):
    """Pruned as in CMS: of the hadrons, only those with a b or c quark stay. `flavour` and `x` are for the tests."""
    jets, hadrons = anti_kt(collection(events, "Particle"), 0.4, 10.0)[0], collection(events, "Decayed")
    ids = abs(hadrons.pdgId)
    hadrons = hadrons[((ids > 400) & (ids < 600)) | ((ids > 4000) & (ids < 6000))]
    pt = np.hypot(hadrons.px, hadrons.py)
    kept = {"pt": pt, "eta": np.arcsinh(hadrons.pz / pt), "phi": np.arctan2(hadrons.py, hadrons.px)}
    kept = ak.zip(kept | {"pdgId": hadrons.pdgId})
    one, jet = ak.unzip(ak.cartesian([kept, jets], nested=True))
    distance = np.hypot(one.eta - jet.eta, (one.phi - jet.phi + np.pi) % (2 * np.pi) - np.pi)
    owner = ak.fill_none(ak.argmin(ak.mask(distance, distance < 0.4), axis=2), -1)
    quark = ak.where(abs(kept.pdgId) > 1000, abs(kept.pdgId) // 1000, abs(kept.pdgId) // 100) * hadrons.weak
    index, one = ak.unzip(
        ak.cartesian([ak.local_index(jets), ak.zip({"pt": pt, "jet": owner, "q": quark})], nested=True)
    )
    one = one[(one.jet == index) & (one.q > 0)]
    flavour = ak.fill_none(ak.max(one.q, axis=2), 0)
    x = ak.fill_none(ak.max(one.pt[one.q == flavour], axis=2), 0) / jets.pt
    gen_jets = ak.zip({name: jets[name] for name in ("pt", "eta", "phi")} | {"flavour": flavour, "x": x})
    return {"event": events.event, "GenJet": gen_jets, "GenPart": kept}


def test_the_fit_finds_a_known_mean_weight():
    rng = np.random.default_rng(0)
    x, pt = rng.beta(5, 2, 60_000), np.exp(rng.uniform(3, 6, 60_000))
    # The ratio of two beta densities, which averages to 1 at every p_T.
    power = 0.5 * np.log(pt / 50)
    truth = x**power * (5 + power) * (6 + power) / 30
    function = fit_fraction_weight(x, pt, (0.9 * truth * rng.lognormal(-0.08, 0.4, len(x)))[:, None])
    assert np.std(np.exp(function.log_weights(x, pt)[:, 0]) - truth) < 0.015 < 0.1 < truth.std()


def test_nanoaod_closes_on_a_regenerated_sample(shared_sample, client, tmp_path):
    bottom = ["23:onMode = off", "23:onIfAny = 5"]
    sim, again = (
        shared_sample("z-pole", size, seed, settings=bottom + more, decayed=True)
        for size, seed, more in ((6000, 12, []), (2000, 13, ["StringZ:rFactB = 1.3"]))
    )
    ours, theirs = nano(read(sim)[3000:]), nano(read(again))
    path, model = write(tmp_path / "x.root", ours), Exact().model(find_files(again)[0].generators[0])
    with pytest.warns(HomerWarning) as told:
        homer_hep.attach(model, path, tmp_path, route=FromHadrons(sim.files[0]), jets="GenJet", client=client)
    assert any("c jets, not 300: they get weight 1" in str(one.message) for one in told)
    weights = homer_hep.read_weights(path, tmp_path)[ours["GenJet"].flavour == 5][:, :, 0]
    x, wanted = (flat(one["GenJet"].x[one["GenJet"].flavour == 5]) for one in (ours, theirs))
    assert abs(pull(x, flat(weights), wanted)) < 3 and pull(x, np.ones(len(x)), wanted) > 6


@pytest.fixture(scope="module")
def top_nano(top_events):
    return nano(top_events)


def test_correctionlib_gives_the_weights_that_attach_does(softer, top_nano, client, tmp_path):
    path, jets = write(tmp_path / "x.root", top_nano), ak.flatten(top_nano["GenJet"])
    with pytest.warns(HomerWarning, match="do not reproduce the jets' multiplicity.*derived on tt̄"):
        done = homer_hep.attach(softer, path, tmp_path, jets="GenJet", client=client)
    weights = flat(homer_hep.read_weights(path, tmp_path))
    (file,) = homer_hep.export(softer, tmp_path / "w.json.gz", format="correctionlib").files
    correction = correctionlib.CorrectionSet.from_file(str(file))["homerWeight"]
    for column, name in enumerate(["nominal", "Eig1Up", "Eig1Down", "Eig2Up", "Eig2Down"]):
        found = correction.evaluate(name, *(jets[field].to_numpy() for field in ("flavour", "x", "pt")))
        np.testing.assert_allclose(found, weights[:, column], rtol=1e-5)
    light, charm, bottom = (weights[jets.flavour == flavour] for flavour in (0, 4, 5))
    assert done.route == 4 and (light == 1).all()
    for quark, own in ((4, charm), (5, bottom)):
        assert np.corrcoef(jets.x[jets.flavour == quark].to_numpy(), own[:, 0])[0, 1] > 0.5
    # The second variation is of the b quark's f(z).
    assert np.std(charm[:, 3] / charm[:, 0]) < 0.01 < 0.03 < np.std(bottom[:, 3] / bottom[:, 0])
    assert 0.1 < correction.evaluate("nominal", 5, 0.0, 1.0) < 1 < correction.evaluate("nominal", 5, 9.0, 1e4) < 9


@pytest.mark.filterwarnings("ignore:These weights come from no history")
def test_reconstructed_jets_get_the_weights_of_their_generator_jets(top_nano, client, tmp_path):
    reco = top_nano["GenJet"][["pt", "eta", "phi"]]
    link = ak.local_index(reco)
    reco["genJetIdx"] = ak.where(link == 1, -1, ak.where(link == 2, 99, link))
    path = write(tmp_path / "x.root", top_nano | {"Jet": reco[:, ::-1], "Other": reco[["pt", "eta", "phi"]]})
    gen, found = (
        homer_hep.read_weights(path, homer_hep.attach(Exact(0.4), path, tmp_path / name, jets=name, client=client))
        for name in ("GenJet", "Jet")
    )
    assert found[:, ::-1, 0].tolist() == ak.where((link == 1) | (link == 2), 1, gen[:, :, 0]).tolist()
    sorted_again = write(tmp_path / "y.root", top_nano | {"Jet": reco, "GenJet": top_nano["GenJet"][:, ::-1]})
    for file, jets, message in (
        (sorted_again, "Jet", "points to a GenJet far"),
        (path, "Other", "no Other_genJetIdx"),
        (path, Jets("GenJet", 0.8), "R = 0.4, not 0.8"),
        (path, None, "--jets GenJet"),
    ):
        with pytest.raises(HomerError, match=message):
            homer_hep.attach(Exact(0.4), file, tmp_path / "w", jets=jets, client=client)


def test_the_export_command_works_alone_and_names_what_it_needs(small, command, tmp_path):
    start = "export", "exact:a=0.45", "--format", "correctionlib", "-o"
    assert "every other jet has weight 1" in command(*start, tmp_path / "w.json").stdout
    assert (
        correctionlib.CorrectionSet.from_file(str(tmp_path / "w.json"))["homerWeight"].evaluate(
            "nominal", 5, 0.95, 60.0
        )
        > 1
    )
    for more, message in (
        ([tmp_path / "w.json"], "--overwrite"),
        ([tmp_path / "w.txt"], ".json"),
        ([tmp_path / "v.json", "--sim", small], "generate --decayed"),
        ([tmp_path / "v.json", "--variation", "Eig1Up"], "every variation"),
    ):
        assert message in command(*start, *more, fails=True).stderr
