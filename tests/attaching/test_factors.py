"""Weights for flavours and kicks, and named variations."""

import re
import warnings
from dataclasses import replace

import awkward as ak
import hist
import numpy as np
import pytest
import uproot
from coffea.nanoevents import BaseSchema, NanoEventsFactory
from conftest import ROOT
from helpers import collection, pull, read, weight_matrix

import homer_hep
from homer_hep import Exact, HomerError, HomerWarning
from homer_hep.inputs.finding import find_files
from homer_hep.models.direct import DirectModel
from homer_hep.numerics.arrays import counts_of, flat, sum_by_event
from homer_hep.weights import factors
from homer_hep.weights.basis import PARAMETERS
from homer_hep.weights.reach import FLAGS, REACHED

STRANGE, SIGMA = "StringFlav:probStoUD", "StringPT:sigma"
CHANGE = {STRANGE: 0.25, "StringFlav:probQQtoQ": 0.095, "StringFlav:etaSup": 0.45, SIGMA: 0.31}


@pytest.fixture(scope="module")
def few(shared_sample):
    return shared_sample("z-pole", 400, 21)


@pytest.fixture(scope="module")
def own(few):
    return find_files(few)[0].generators[0]


@pytest.fixture
def weigh(client, tmp_path):
    def run(model, sample, **options):
        done = homer_hep.attach(model, sample, tmp_path / "w", overwrite=True, client=client, **options)
        return np.concatenate([weight_matrix(path) for path in done.files.values()])

    return run


def history(sample):
    events = read(sample)
    return [collection(events, name) for name in ("Break", "FinalTwo", "Product")]


def test_the_weights_give_what_pythia_makes_with_the_settings(z_pole, shared_sample, weigh):
    again = shared_sample("z-pole", 15_000, 22, settings=[f"{k} = {v}" for k, v in CHANGE.items()], histories=False)
    weights = weigh("exact:" + ",".join(f"{k}={v}" for k, v in CHANGE.items()), z_pole)[:, 0].astype(float)
    assert abs(weights.mean() - 1) < 4 * weights.std() / np.sqrt(len(weights))
    ours, theirs = abs(read(z_pole).Particle_pdgId), abs(read(again).Particle_pdgId)
    for species in (321, 2212, 22):
        counts = [ak.sum(ids == species, axis=1) for ids in (ours, theirs)]
        assert abs(pull(counts[0], weights, counts[1])) < 3.5 < abs(pull(counts[0], np.ones(len(weights)), counts[1]))


def test_every_setting_gives_weights_that_average_to_one(z_pole, own):
    """A wrong normalisation, or a draw that is not recorded, would show as a mean that is not 1."""
    steps = {name: (value := own.settings[name], 0.04 * value) for name in REACHED if name not in FLAGS}
    changes = {name: min(value + step, REACHED[name][1] - step) for name, (value, step) in steps.items() if step}
    variations = {f"V{at}": {name: (value, own.settings[name])} for at, (name, value) in enumerate(changes.items())}
    variations["Leading"] = {"StringFlav:suppressLeadingB": ("on", "off")}
    weights = Exact(variations=variations).model(own).weights(*history(z_pole))
    assert (weights[:, ::2] == 1).all() and (weights[:, 1::2].std(axis=0) > 0).sum() > 20
    pulls = (weights.mean(axis=0) - 1) / np.maximum(weights.std(axis=0) / np.sqrt(len(weights)), 1e-7)
    assert not [name for name, one in zip([*changes, "leading"], pulls[1::2], strict=True) if abs(one) > 4]


def test_the_table_of_kicks_is_their_density(few, own):
    change = {
        SIGMA: 0.3,
        "StringPT:enhancedFraction": 0.03,
        "StringPT:widthPreStrange": 1.1,
        "StringPT:widthPreQQ1": 1.2,
    }
    expected = 0
    for draws in history(few)[:2]:
        point = flat(draws.dpx).astype(float) ** 2 + flat(draws.dpy).astype(float) ** 2, flat(draws.idNew)
        ratio = factors.kick_log_density(own.settings | change, *point) - factors.kick_log_density(own.settings, *point)
        expected += sum_by_event(ratio[:, 0], counts_of(draws))
    np.testing.assert_allclose(Exact(settings=change).model(own).log_weights(*history(few))[:, 0], expected, atol=3e-4)


def test_named_variations_reach_the_band(few, weigh, command, on_cluster, tmp_path):
    (path := tmp_path / "v.toml").write_text(
        f'a = 0.6\n[Strange]\n"{STRANGE}" = [0.24, 0.2]\n[Kick]\n"{SIGMA}" = [0.35, 0.32]'
    )
    assert "variations Strange, Kick" in command("attach", path, few, "-o", tmp_path / "named", *on_cluster).stdout
    friend = uproot.open(homer_hep.friend_path(few.files[0], tmp_path / "named"))["Homer"].arrays()
    alone = weigh("exact:stringflav:probstoud=0.2,a=0.6", few)[: len(friend), 0]
    np.testing.assert_allclose(friend.homerWeightStrangeDown, alone, rtol=1e-5)
    events = NanoEventsFactory.from_root({str(few.files[0]): "Events"}, schemaclass=BaseSchema).events()
    weights = homer_hep.homer_weights(events, tmp_path / "named")
    np.testing.assert_allclose(weights.weight("homer_StrangeDown"), alone, rtol=1e-5)
    filled = homer_hep.fill_variations(hist.axis.Regular(1, 0, 1000), events.nParticle, weights)
    halves = [
        ak.sum(friend[f"homerWeight{name}Up"] - friend[f"homerWeight{name}Down"]) / 2 for name in ("Strange", "Kick")
    ]
    assert homer_hep.band(filled)[1] == pytest.approx([np.hypot(*halves)], rel=1e-3)


def test_a_tune_or_a_card_as_the_target(few, weigh, tmp_path):
    (card := tmp_path / "my card.cmnd").write_text(f"{STRANGE} = 0.24\nStringZ:aLund = 0.6\n")
    np.testing.assert_array_equal(weigh(f"exact:{card}", few), weigh(f"exact:a=0.6,{STRANGE}=0.24", few))
    assert (weigh("exact:monash", few) == 1).all()
    card.write_text("TimeShower:alphaSvalue = 0.12\n")
    with pytest.raises(HomerError, match="TimeShower:alphaSvalue"):
        weigh(f"exact:{card}", few)
    with pytest.warns(HomerWarning, match="effective events"), pytest.warns(HomerWarning, match="leave its other"):
        assert weigh("exact:4c", few).std() > 0.5


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("StringFlav:mesonUDL1S1J2=0.1,StringFlav:etaSup=0.5", r"has StringFlav:mesonUDL1S1J2 = 0, so it never drew"),
        ("TimeShower:pTmin=0.6", "No weight reaches TimeShower:pTmin"),
        ("StringFlav:probQQ1toQQ0join=0.6", "No weight reaches"),
        ("probStoUD=0.2", "Did you mean StringFlav:probStoUD"),
        ("StringFlav:probStoUD=1.5", "outside PYTHIA's range"),
        ("StringFlav:probStoUD=nan", "needs a number"),
        ("StringPT:sigma=0", "to or from"),
        ("a=0.5,StringZ:aLund=0.6", "twice"),
        ("a=0.5,a=0.6", "once each"),
        ("StringFlav:suppressLeadingB=0.5", "on or off"),
    ],
)
def test_what_no_weight_reaches_is_refused(own, change, message):
    with pytest.raises(HomerError, match=message):
        Exact.parse(change).model(own)


@pytest.mark.parametrize(
    ("variations", "message"),
    [
        ({"my_name": {"a": (1, 0.5)}}, "letters and digits"),
        ({"A": {"a": 1}}, "two values"),
        ({"A": {}}, "needs settings"),
    ],
)
def test_bad_variations_are_refused(own, variations, message):
    with pytest.raises(HomerError, match=message):
        Exact(variations=variations).model(own)


def test_what_a_history_lacks_is_named(few, own, weigh):
    with pytest.raises(HomerError, match="FinalTwo"):
        Exact(settings={SIGMA: 0.3}).model(own).weights(history(few)[0])
    for old in ("format-1", "format-2"):
        with pytest.raises(HomerError, match=r"earlier homer-hep.*generate it again"):
            weigh(f"exact:{STRANGE}=0.24", ROOT / "tests" / "fixtures" / old / "sample")


def test_a_fitted_setting_is_in_the_weights(few, own, weigh):
    fitted = replace(own, settings=own.settings | {STRANGE: 0.24})
    model = replace(
        DirectModel.at(fitted, np.zeros(PARAMETERS)),
        shifts=np.zeros((1, PARAMETERS)),
        tuned_shifts={STRANGE: np.array([0.01])},
    )
    expected = weigh(Exact(settings={STRANGE: 0.24}, variations={"S": {STRANGE: (0.25, 0.23)}}), few)
    for one in (model, replace(model, format=2)):
        np.testing.assert_allclose(weigh(one, few), expected, rtol=1e-5)
    with pytest.warns(HomerWarning, match=r"f\(z\) alone"):
        np.testing.assert_allclose(weigh(model, few, ignore_settings=[STRANGE]), 1, rtol=1e-5)
    # On a sample that has the fitted value, an earlier format gave weights, and keeps them.
    model = replace(model, baseline=own)
    assert weigh(model, few)[:, 1].std() > 0.01
    with pytest.warns(HomerWarning, match=r"f\(z\) alone"):
        np.testing.assert_allclose(weigh(replace(model, format=2), few), 1, rtol=1e-5)


def test_the_uncertainty_alone_is_about_the_samples_tune(few, own, weigh, command, on_cluster, tmp_path):
    """A θ with only a change of a is the exact change of a."""
    unit = np.eye(PARAMETERS)[:1]
    fitted = replace(own, settings=own.settings | {STRANGE: 0.24, "StringZ:aExtraDiquark": 0.9})
    model = replace(
        DirectModel.at(fitted, -0.1 * unit[0]), shifts=0.05 * unit, tuned_shifts={STRANGE: np.array([0.01])}
    )
    sides = {
        "A": {"a": (0.73, 0.63), STRANGE: (0.227, 0.207)},
        "B": {"a": (0.58, 0.78), STRANGE: (0.24, 0.217**2 / 0.24), "StringZ:aExtraDiquark": (0.9, 0.97**2 / 0.9)},
    }
    with pytest.warns(HomerWarning, match="another tune"):
        found = weigh(model, few, uncertainty_only=True)
    assert (found[:, 0] == 1).all()
    np.testing.assert_allclose(found, weigh(Exact(variations=sides), few), rtol=3e-3)
    printed = command("attach", "lep-sld-fz", few, "--uncertainty-only", "-o", tmp_path / "u", *on_cluster).stdout
    assert "and the variation Tune" in printed and re.search(r"Tune \(.*%.*\): from the sample's tune", printed)
    varied = np.concatenate([weight_matrix(path) for path in (tmp_path / "u").glob("*.root")])[:, 1:].astype(float)
    least = (varied.mean(axis=0) ** 2 / (varied**2).mean(axis=0)).min()
    assert f"in the variations: at least {least:.1%}" in printed and least < 0.95
    with pytest.raises(HomerError, match="a fitted model with a band"):
        weigh("exact:a=0.5", few, uncertainty_only=True)


@pytest.mark.filterwarnings("ignore:These are collisions of hadrons")
def test_variations_with_few_effective_events_are_told_though_the_nominal_is_one(tops, client, tmp_path):
    for _ in ("written", "reused"):
        with pytest.warns(HomerWarning, match=r"of Tune\w+ leave \d\.\d+% effective events.*--linear"):
            homer_hep.attach("lep-sld-fz", tops, tmp_path, uncertainty_only=True, client=client)


def test_the_default_of_an_older_pythia_needs_no_warning_and_can_be_ignored(own, make_sample, weigh, tmp_path):
    name = "StringFragmentation:stopMass"
    older = make_sample("z-pole", 20, 1, tmp_path / "older", settings=[f"{name} = 1.0"])
    model = replace(
        DirectModel.at(replace(own, settings=own.settings | {STRANGE: 0.24}), np.zeros(PARAMETERS)),
        shifts=0.05 * np.eye(PARAMETERS)[:1],
        tuned_shifts={STRANGE: np.array([0.01])},
    )
    with warnings.catch_warnings(action="error", category=HomerWarning):
        np.testing.assert_array_equal(weigh(model, older, ignore_settings=[name]), weigh(model, older))
    with pytest.warns(HomerWarning, match=name):
        weigh(model, make_sample("z-pole", 20, 1, tmp_path / "other", settings=[f"{name} = 1.1"]))


def test_a_jet_has_the_flavours_of_the_hadrons_in_it(tops, top_events, client, tmp_path):
    with warnings.catch_warnings(action="ignore", category=HomerWarning):
        jets = homer_hep.Jets("AntiKt", normalise="none")
        done = homer_hep.attach(f"exact:{STRANGE}=0.26", tops, tmp_path, jets=jets, client=client)
    friend = ak.concatenate([uproot.open(path)["Homer"].arrays() for path in done.files.values()])
    found, particles = collection(friend, "AntiKt"), collection(top_events, "Particle")
    kaons = particles[(abs(particles.pdgId) == 321) | (particles.pdgId == 130) | (particles.pdgId == 310)]
    eta, phi = np.arcsinh(kaons.pz / np.hypot(kaons.px, kaons.py)), np.arctan2(kaons.py, kaons.px)
    turn = (found.phi[:, :, None] - phi[:, None] + np.pi) % (2 * np.pi) - np.pi
    inside = flat(ak.sum(np.hypot(found.eta[:, :, None] - eta[:, None], turn) < 0.4, axis=2))
    assert np.corrcoef(inside, np.log(flat(found.homerWeight)))[0, 1] > 0.3
