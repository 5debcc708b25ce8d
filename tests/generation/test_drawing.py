"""z drawn from a model: the density, the two ways, and weights on such samples."""

from dataclasses import replace

import awkward as ak
import numpy as np
import pytest
from helpers import collection, pull, read, weight_matrix
from scipy import stats

import homer_hep
from homer_hep import HomerError, HomerWarning
from homer_hep.cards.card import read_card
from homer_hep.cards.pythia import configured, pythia8
from homer_hep.generation.job import Job
from homer_hep.generation.running import run_job
from homer_hep.generation.tabulation import tabulate
from homer_hep.histories.stored import History
from homer_hep.inputs.finding import find_files
from homer_hep.models.direct import DirectModel
from homer_hep.models.nearest import nearest_lund
from homer_hep.samples.baseline import weigher_for
from homer_hep.weights.basis import PARAMETERS, spline_centres

PP = [
    *("Beams:frameType = 2", "Beams:eA = 900", "Beams:eB = 300", "HardQCD:all = on", "PhaseSpace:pTHatMin = 20"),
    *("ColourReconnection:mode = 1", "BeamRemnants:remnantMode = 1", "HadronLevel:Decay = off"),
]


def baseline(sample):
    return find_files(sample)[0].generators[0]


def bumped(generator, classes=1):
    """Each class has a bump of its own, and the last a negative a, which PYTHIA's own sampler cannot do."""
    theta = np.zeros((classes, PARAMETERS))
    for index, row in enumerate(theta):
        row[2:] = np.repeat(0.5 * np.exp(-0.5 * ((spline_centres()[0] - 0.3 - 0.1 * index) / 0.08) ** 2), 4)
    theta[1:2, :2] = -0.9, -0.2
    return DirectModel.at(generator, theta.ravel())


def columns(job):
    messages = list(run_job(job, "test"))
    blocks = [content for kind, content in messages if kind == "block"]
    return {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}, dict(messages)


@pytest.fixture(scope="module")
def pp_job(tmp_path_factory):
    card = tmp_path_factory.mktemp("pp") / "pp.cmnd"
    card.write_text("\n".join(PP))
    return Job(read_card(card), 1, 0, 12, True, 120)


@pytest.mark.parametrize("case", ["shower", "z-pole", "pp", "network"])
def test_both_ways_give_the_same_events_and_histories(case, plugin, pp_job, z_pole, request):
    job = pp_job if case == "pp" else Job(read_card("z-pole" if case == "z-pole" else "shower"), 1, 0, 130, True, 120)
    if case == "network":
        job = replace(job, events=30, table=tabulate(request.getfixturevalue("smeared_model")))
    elif case != "shower":
        job = replace(job, table=tabulate(bumped(baseline(z_pole), 8)), decayed=True)
    (compiled, told), (plain, also_told) = (columns(replace(job, plugin=flag)) for flag in (True, False))
    assert (told["way"], also_told["way"]) == ("plugin", "python") and told["generator"] == also_told["generator"]
    assert len(compiled["Break_z"]) > 500
    np.testing.assert_equal(compiled, plain)


def test_a_breaks_direction_is_that_of_a_hadron_in_the_laboratory(pp_job):
    found, _ = columns(pp_job)
    px, py, pz = (found[f"Particle_p{axis}"].astype(float) for axis in "xyz")
    hadrons = np.column_stack([np.arcsinh(pz / np.hypot(px, py)), np.arctan2(py, px), found["Particle_pdgId"]])
    breaks = np.column_stack([found[f"Break_{name}"] for name in ("eta", "phi", "idHad")])
    known, accepted = np.isfinite(breaks[:, 0]), found["Break_accepted"]
    assert np.abs(breaks[known, None] - hadrons).max(axis=2).min(axis=1).max() < 1e-4
    # Junctions are there, and only the last break of each leg leaves no hadron.
    assert not (known & ~accepted).any() and 0 < (accepted & ~known).sum() < 0.2 * accepted.sum()


def test_decayed_hadrons_hold_one_weak_b_hadron_for_each_b_quark(make_sample):
    events = read(make_sample("z-pole", 400, 6, decayed=True, settings=["TimeShower:nGluonToQuark = 3"]))
    decayed = collection(events, "Decayed")
    ids = np.abs(decayed.pdgId)
    bottom = (ids // 100 % 10 == 5) | (ids // 1000 % 10 == 5)
    for kind in (decayed.weak, decayed.primary):
        assert ak.all(ak.sum(bottom & kind, axis=1) == 2 * (events.primaryFlavour == 5))
    assert ak.any(bottom & decayed.primary & ~decayed.weak) and ak.any(ids == 111)


def uniformity(breaks, log_density):
    """The p-value that each z's place in its own distribution, by plain integration, is uniform."""
    grid = (np.arange(2000) + 0.5) / 2000
    logs = log_density(grid, breaks)
    cumulative = np.cumsum(np.exp(logs - logs.max(axis=1, keepdims=True)), axis=1)
    places = [
        np.interp(z, grid + 0.00025, row) / row[-1] for z, row in zip(breaks.z.to_numpy(), cumulative, strict=True)
    ]
    return stats.kstest(places, "uniform").pvalue


def lund(a, b):
    return lambda z, breaks: a * np.log1p(-z) - np.log(z) - b * breaks.mT2.to_numpy()[:, None] / z


def test_z_follows_the_analytic_density(make_sample, small):
    def bump(z, breaks):
        coordinate = (np.sqrt(z) - np.sqrt(1 - z) + 1) / 2
        # Cubic B-splines add a third of their spacing squared to the variance.
        width = np.sqrt(0.08**2 + (1 / 16) ** 2 / 3)
        return lund(0.68, 0.98)(z, breaks) + 0.5 * 0.08 / width * np.exp(-0.5 * ((coordinate - 0.3) / width) ** 2)

    for model, density in (("exact:a=0.3,b=0.7", lund(0.3, 0.7)), (bumped(baseline(small)), bump)):
        breaks = ak.flatten(collection(read(make_sample("shower", 500, 8, model=model, shard_size=500)), "Break"))
        assert uniformity(breaks, density) > 0.01 and uniformity(breaks, lund(0.68, 0.98)) < 1e-6


def test_z_follows_a_networks_density(smeared_model, make_sample):
    sample = make_sample("shower", 300, 8, model=smeared_model, shard_size=300)
    breaks = ak.flatten(collection(read(sample), "Break"))
    nodes = (np.arange(50) + 0.5) / 50

    def density(z, breaks):
        moved = [smeared_model.break_log_weights(ak.with_field(breaks, one, "z")[None])[:, 0] for one in nodes]
        return lund(0.68, 0.98)(z, breaks) + np.array([np.interp(z, nodes, row) for row in np.transpose(moved)])

    assert uniformity(breaks, density) > 0.01 and uniformity(breaks, lund(0.68, 0.98)) < 0.01
    with pytest.raises(HomerError, match="cannot be reweighted"):
        weigher_for("exact:a=0.5", find_files(sample))


def test_drawn_and_reweighted_events_agree_both_ways(z_pole, make_sample):
    model = bumped(baseline(z_pole), 6)
    model = replace(model, theta=0.4 * model.theta + np.tile(np.eye(PARAMETERS)[0], 6) * 0.3)
    sample = make_sample("z-pole", 10_000, 7, model=model)
    plain, drawn = read(z_pole), read(sample)
    there = model.weights(collection(plain, "Break"))[:, 0]
    back = np.exp(weigher_for("exact:a=0.68", find_files(sample)).of_events(History(collection(drawn, "Break"))))[:, 0]
    before, after = (homer_hep.event_observables(collection(one, "Particle"), 91.2) for one in (plain, drawn))
    for name in before:
        assert abs(pull(before[name], there, after[name])) < 3.5, name
        assert abs(pull(after[name], back, before[name])) < 3.5, name
    assert max(abs(pull(before[name], np.ones(len(plain)), after[name])) for name in before) > 6
    np.testing.assert_allclose(
        weigher_for(model, find_files(sample)).of_events(History(collection(drawn, "Break"))), 0, atol=1e-9
    )


def test_a_variation_is_drawn_and_remembered(model, make_sample, client, tmp_path):
    sample = make_sample("shower", 40, 1, model=model, variation="homerWeightEig1Down", shard_size=40)
    (friend,) = homer_hep.attach(model, sample, tmp_path, client=client).files.values()
    weights = weight_matrix(friend)
    assert np.abs(weights[:, 2] - 1).max() < 1e-6 < weights[:, 0].std()
    with pytest.raises(HomerError, match="with another model"):
        make_sample("shower", 40, 1, sample.folder, model=model, shard_size=40)


def test_a_users_script_draws_and_records(tmp_path):
    pythia = configured(read_card("z-pole"))
    homer_hep.use_model(pythia, "exact:a=0.1,b=1.5")
    with homer_hep.HistoryRecorder(pythia, tmp_path / "x.root") as recorder:
        assert pythia.init()
        for event in range(200):
            assert pythia.next()
            recorder.record(1, event)
    assert baseline(tmp_path / "x.root").drawn
    breaks = ak.flatten(collection(read(type("Sample", (), {"files": [tmp_path / "x.root"]})), "Break"))
    light = breaks[(np.abs(breaks.idOld) < 4) & (np.abs(breaks.idNew) < 4)]
    assert uniformity(light, lund(0.1, 1.5)) > 0.01 and uniformity(light, lund(0.68, 0.98)) < 1e-6
    with pytest.raises(HomerError, match=r"before pythia\.init"):
        homer_hep.use_model(pythia, "exact:a=0.2")


def test_in_a_script_a_models_settings_replace_a_tunes_and_not_the_users():
    name, tuned = "TimeShower:alphaSvalue", homer_hep.load_model("lep-sld").tuned
    plain, other_tune, typed = (pythia8.Pythia("", False) for _ in range(3))
    homer_hep.use_model(plain, "lep-sld")
    assert other_tune.readString("Tune:pp = 21") and typed.readString(f"{name} = 0.1365")
    with pytest.warns(HomerWarning, match=f"replaces the tune's {name} = 0.127"):
        homer_hep.use_model(other_tune, "lep-sld")
    assert plain.parm(name) == other_tune.parm(name) == tuned[name] != 0.1365
    with pytest.raises(HomerError, match="Remove that line"):
        homer_hep.use_model(typed, "lep-sld")


def test_a_fitted_coupling_brings_its_running_and_needs_its_shower(tmp_path):
    by_tune = pythia8.Pythia("", False)
    assert by_tune.readString("Tune:ee = 4") and by_tune.flag("TimeShower:alphaSuseCMW")
    for name, value in homer_hep.load_model("lep-sld").baseline.fragmentation.items():
        if name.startswith("StringZ:"):
            by_tune.readString(f"{name} = {value}")
    with pytest.warns(HomerWarning) as told:
        homer_hep.use_model(by_tune, "lep-sld")
    assert not by_tune.flag("TimeShower:alphaSuseCMW") and "replaces the tune's" in str(told[0].message)
    for line in ("TimeShower:alphaSorder = 2", "TimeShower:alphaSuseCMW = on", "PartonShowers:model = 2"):
        with pytest.raises(HomerError, match=f"fitted.* with {line.split()[0]} = "):
            homer_hep.generate("z-pole", tmp_path, events=1, seed=1, model="lep-sld", settings=[line])


def test_the_nearest_settings_are_no_further_than_the_baseline(z_pole):
    found = nearest_lund(homer_hep.load_model("lep-sld-fz").nominal, collection(read(z_pole)[:1500], "Break"))
    assert found.miss < 0.9 * found.before and found.misses["light"] < found.befores["light"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"settings": ["StringZ:bLund = 0.7"]}, "baseline has StringZ:bLund = 0.98, not 0.7"),
        ({"settings": ["RHadrons:allow = on"]}, "RHadrons:allow"),
        ({"in_situ": {"soft": {"a": 0.3}}}, "own variations of z"),
        ({"variation": "Eig99Up"}, "no variation Eig99Up"),
        ({"model": None, "variation": "Eig1Up"}, "needs a model"),
    ],
)
def test_what_would_not_follow_the_model_is_refused(options, message, model, tmp_path):
    with pytest.raises(HomerError, match=message):
        homer_hep.generate("shower", tmp_path / "out", events=10, seed=1, **{"model": model} | options)
    assert not (tmp_path / "out").exists()


def test_tuned_settings_are_applied_and_never_attached(small, make_sample, client, tmp_path):
    name, plain = "TimeShower:alphaSvalue", bumped(baseline(small))
    tuned = replace(plain.baseline, settings=plain.baseline.settings | {name: 0.12})
    model = replace(plain, baseline=tuned, shifts=np.zeros((1, PARAMETERS)), tuned_shifts={name: np.array([0.01])})
    homer_hep.save_model(model, tmp_path / "model")
    for variation, value in (("nominal", 0.12), ("Eig1Down", 0.11)):
        sample = make_sample("shower", 2, 1, model=tmp_path / "model", variation=variation, shard_size=2)
        assert baseline(sample).settings[name] == pytest.approx(value)
    with pytest.raises(HomerError, match=r"alphaSvalue is set to 0\.13"):
        make_sample("shower", 2, 1, model=model, settings=[f"{name} = 0.13"])
    with pytest.raises(HomerError, match="no weight can change"):
        homer_hep.attach(model, small, tmp_path / "w", client=client)
    with pytest.warns(HomerWarning, match="do not include the model's TimeShower:alphaSvalue"):
        homer_hep.attach(model, small, tmp_path / "w", ignore_settings=[name], client=client)
