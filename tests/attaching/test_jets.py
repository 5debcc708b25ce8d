"""Weights for jets, from histories."""

import shutil
from dataclasses import replace

import awkward as ak
import numpy as np
import pytest
import uproot
from conftest import ROOT
from helpers import collection, pull, read, write
from hypothesis import given, settings
from hypothesis import strategies as st

import homer_hep
from homer_hep import Exact, HomerError, HomerWarning, Jets, Join
from homer_hep.cluster.tasks import connect
from homer_hep.inputs.finding import find_files
from homer_hep.io import eventfiles
from homer_hep.io.results import read_histograms
from homer_hep.models.direct import DirectModel
from homer_hep.models.tunes import plain_weigher
from homer_hep.observables.antikt import anti_kt
from homer_hep.observables.cones import Axes, owners
from homer_hep.weights.basis import PARAMETERS
from homer_hep.weights.jetbreaks import entry_log_weights, jet_breaks
from homer_hep.weights.jetnorm import NodeTotals, mean_at

pytestmark = pytest.mark.filterwarnings("ignore:.*do not record their PYTHIA settings")
RAW = Jets(radius=0.4, normalise="none")


def density_change(model):
    return plain_weigher(model).density_change


def plain_choice(eta, phi, chain, side, axes, radius):
    """For one event: each break's jet or −1, and each jet's entries in its cone and in its ring."""
    distances = [np.hypot(eta - one["eta"], np.angle(np.exp(1j * (phi - one["phi"])))) for one in axes]
    distances = np.nan_to_num(np.reshape(distances, (len(axes), len(eta))), nan=99)
    owner, entries, before = np.full(len(eta), -1), np.zeros((len(axes), 2), int), {}
    for step, end in enumerate(zip(chain, side, strict=True)):
        earlier = before.setdefault(end, [])
        nearest = distances[:, earlier[-2:] or [step]].min(axis=1)
        owner[step] = np.argmin([1.5 * radius, *nearest]) - 1
        for jet in np.flatnonzero((distances[:, step] < 1.5 * radius) & (nearest >= 1.5 * radius)):
            entries[jet, int(distances[jet, step] >= radius)] += 1
        earlier.append(step)
    return owner, entries


def brute_force(model, events, jets, radius=0.4):
    breaks, found = collection(events, "Break"), []
    logs = np.split(model.break_log_weights(breaks), np.cumsum(ak.num(breaks).to_numpy()))
    for history, axes, log in zip(breaks, jets.tolist(), logs, strict=False):
        fields = (history[name].to_numpy() for name in ("eta", "phi", "chain", "fromPos"))
        owner, entries = plain_choice(*fields, axes, radius)
        own = np.arange(len(axes))[:, None] == owner
        found.append(np.exp(own @ log + entries @ entry_log_weights(density_change(model))))
    return ak.unflatten(np.concatenate(found), ak.num(jets))


def random_chains(rng, events):
    """The breaks' counts and fields, and jets, close enough to compete for them."""
    counts, jets = rng.integers(0, [[40], [5]], (2, events))
    eta, phi = rng.uniform([[-1], [-np.pi]], [[1], [np.pi]], (2, counts.sum())).astype(np.float32)
    eta[rng.random(len(eta)) < 0.1] = np.nan
    fields = eta, phi, np.cumsum(rng.random(len(eta)) < 0.1), rng.random(len(eta)) < 0.5
    return (
        counts,
        fields,
        Axes(jets, np.ones(jets.sum()), *rng.uniform([[-1], [0]], [[1], [2 * np.pi]], (2, jets.sum()))),
    )


def flat(weights):
    return ak.flatten(weights).to_numpy()


def columns(events, *more):
    return {"run": events.run, "event": events.event, "Jet": events.Jet} | {n: collection(events, n) for n in more}


@pytest.fixture(scope="module")
def expected(softer, top_events):
    return brute_force(softer, top_events, top_events.Jet)


@pytest.fixture(scope="module")
def whole(softer, top_events, client, tmp_path_factory):
    path = write(tmp_path_factory.mktemp("whole") / "x.root", columns(top_events, "Break", "Particle"))
    with pytest.warns(HomerWarning, match="do not record"):
        return path, homer_hep.attach(softer, path, path.parent / "w", jets="Jet", client=client)


def test_each_jet_gets_its_breaks_weights_times_a_smooth_factor(whole, top_events, expected):
    path, done = whole
    friend = uproot.open(done.files[str(path)])["Homer"]
    sides = ["", "Eig1Up", "Eig1Down", "Eig2Up", "Eig2Down"]
    assert friend.keys() == ["run", "event", "nJet", *(f"Jet_homerWeight{side}" for side in sides)]
    assert friend["nJet"].array().tolist() == ak.num(top_events.Jet).tolist() and 0 in friend["nJet"].array()
    weights = flat(homer_hep.read_weights(path, done))
    factor = (weights / flat(expected))[np.argsort(flat(top_events.Jet.pt))]
    factor = factor[factor[:, 0] != 1]
    assert np.abs(np.diff(factor, axis=0)).max() < 0.01 < np.ptp(weights)
    np.testing.assert_allclose(weights.mean(axis=0), 1, atol=0.01)
    share = weights[:, 0].mean() ** 2 / np.mean(weights[:, 0] ** 2)
    assert (done.jets, done.effective_share) == (len(weights), pytest.approx(share)) and share > 0.6


@settings(max_examples=40)
@given(st.integers(0, 10_000), st.floats(0.05, 4))
def test_the_nearest_jet_is_found_across_pi_in_any_convention(seed, radius):
    rng = np.random.default_rng(seed)
    counts = rng.integers(0, [[30], [5]], (2, 6))
    items, jets = (
        Axes(n, np.ones(n.sum()), *rng.uniform([[-1], [-np.pi]], [[1], [np.pi]], (2, n.sum()))) for n in counts
    )
    jets.phi[::3], items.eta[::7] = np.pi * (-1) ** seed, np.nan
    distance = np.hypot(items.eta[:, None] - jets.eta, np.angle(np.exp(1j * (items.phi[:, None] - jets.phi))))
    same = np.equal.outer(*(np.repeat(np.arange(6), n) for n in counts))
    expected = (
        np.column_stack([np.full(len(same), radius), np.where(same & (distance >= 0), distance, 9)]).argmin(1) - 1
    )
    for phi in (jets.phi, jets.phi % (2 * np.pi)):
        np.testing.assert_array_equal(owners(items, jets._replace(phi=phi), radius), expected)


@pytest.mark.parametrize("radius", [0.1, 0.4, 1.0])
def test_the_choice_of_breaks_is_that_of_a_plain_loop(radius):
    rng = np.random.default_rng(1)
    counts, fields, jets = random_chains(rng, 200)
    events, members, entries = rng.integers(0, 200, 200), [], []
    for row, event in enumerate(events):
        own = np.arange(counts[event]) + counts[:event].sum()
        axes = [{"eta": jets.eta[at], "phi": jets.phi[at]} for at in jets.places(np.array([row]))]
        owner, entered = plain_choice(*(one[own] for one in fields), axes, radius)
        members += [own[owner == jet].tolist() for jet in range(len(axes))]
        entries += entered.tolist()
    found = jet_breaks(counts, fields, jets, radius, events)
    assert ak.unflatten(found.members, found.counts).tolist() == members
    assert found.entries.tolist() == entries and found.entries.sum(axis=0).all()


def test_a_break_is_chosen_whatever_becomes_of_it_and_of_those_after_it():
    rng = np.random.default_rng(2)
    counts, (eta, phi, chain, side), jets = random_chains(rng, 300)

    def owner(eta, phi):
        found, chosen = np.full(len(eta), -1), jet_breaks(counts, (eta, phi, chain, side), jets, 0.4)
        found[chosen.members] = np.repeat(np.arange(len(chosen.counts)), chosen.counts)
        return found

    ends = np.repeat(np.arange(300), counts), chain, side
    rank = np.array([np.all([one[:at] == one[at] for one in ends], axis=0).sum() for at in range(len(eta))])
    before = owner(eta, phi)
    for drawn in range(1, 5):
        after = owner(*(np.where(rank >= drawn, rng.permutation(one), one) for one in (eta, phi)))
        np.testing.assert_array_equal(after[rank <= drawn], before[rank <= drawn])
        assert (before[rank == drawn] >= 0).sum() > 50 and (after != before).any()


def test_the_factor_for_entries_averages_to_one_however_many_strings_pass():
    rng, ratios = np.random.default_rng(3), np.array([-0.1, 0.0, 0.3])
    factors, events = entry_log_weights(ratios), 20_000
    jets = Axes(np.ones(events, int), np.ones(events), np.zeros(events), np.zeros(events))
    for strings in (2, 20):
        # Each string leaps from afar to anywhere around the jet.
        eta, phi = rng.uniform(-1, 1, (2, 2 * strings * events))
        eta[::2] = 5
        fields = eta, phi, np.arange(len(eta)) // 2, np.ones(len(eta))
        entries = jet_breaks(np.full(events, 2 * strings), fields, jets, 0.4).entries
        weights = np.exp(entries @ factors)
        assert (np.abs(weights.mean(axis=0) - 1) <= 4 * weights.std(axis=0) / np.sqrt(events)).all()
    np.testing.assert_allclose(np.log(entries[:, 0] @ weights / entries[:, 0].sum()), ratios, atol=0.04)
    assert np.isfinite(entry_log_weights(np.array([-5.0, 5.0]))).all()


def test_a_jets_leading_breaks_are_those_of_the_whole_chain(whole, softer, top_events, client, tmp_path):
    theta = np.append(softer.theta, np.tile(0.5 * np.eye(PARAMETERS)[0], 2))
    leading = DirectModel.at(softer.baseline, theta)
    np.testing.assert_allclose(density_change(leading), density_change(softer.nominal))
    homer_hep.attach(leading, whole[0], tmp_path, jets=RAW, client=client)
    (friend,) = tmp_path.glob("*.root")
    found = flat(uproot.open(friend)["Homer"]["Jet_homerWeight"].array())
    np.testing.assert_allclose(found, flat(brute_force(leading, top_events, top_events.Jet))[:, 0], rtol=1e-4)


def test_jets_that_a_model_does_not_touch_keep_weight_one(whole, softer, client, tmp_path):
    bottom = replace(softer, theta=softer.shifts[1], shifts=softer.shifts[:0])
    weights = flat(
        homer_hep.read_weights(whole[0], homer_hep.attach(bottom, whole[0], tmp_path, jets="Jet", client=client))
    )
    assert 150 < np.sum(weights != 1) < 300 and weights[weights != 1].mean() == pytest.approx(1, abs=0.005)


def test_the_change_in_the_density_of_hadrons_is_right(z_pole, z_pole_data):
    """By the steps in rapidity that PYTHIA itself drew."""
    steps = []
    for sample in (z_pole, z_pole_data):
        z, old = uproot.open(sample.files[0])["Events"].arrays(["Break_z", "Break_idOld"], how=tuple)
        steps.append(-np.log1p(-flat(z[(abs(old) != 4) & (abs(old) != 5)])).mean())
    (factor,) = density_change(Exact(0.45, 0.85).model(find_files(z_pole)[0].generators[0]))
    assert factor == pytest.approx(np.log(steps[0] / steps[1]), abs=0.008) and factor < -0.03


def test_the_normalisation_follows_a_real_trend_and_not_the_noise_of_a_few_jets():
    rng = np.random.default_rng(0)
    pt = np.exp(rng.uniform(3, 7, 400_000))
    truth = 0.96 + 0.03 * np.sin(np.log(pt))
    weights = (truth * rng.lognormal(-0.125, 0.5, len(pt)))[:, None]
    np.testing.assert_allclose(mean_at(NodeTotals.of(pt, weights).means(), pt)[:, 0], truth, atol=0.008)
    assert np.abs(NodeTotals.of(pt[:3], np.full((3, 1), 2.0)).means() - 1).max() < 0.15


@settings(max_examples=4)
@given(st.lists(st.lists(st.integers(0, 119), max_size=40), min_size=1, max_size=3), st.booleans())
def test_skimmed_shuffled_and_repeated_rows_get_their_weights(
    tops, softer, top_events, expected, client, tmp_path_factory, files, rntuple
):
    folder = tmp_path_factory.mktemp("join")
    files = [np.array(rows, int) for rows in files]
    paths = [write(folder / f"{n}.root", columns(top_events[rows]), rntuple=rntuple) for n, rows in enumerate(files)]
    homer_hep.attach(softer, paths, folder / "w", route=Join(tops.files[::-1]), jets=RAW, client=client)
    for path, rows in zip(paths, files, strict=True):
        found = homer_hep.read_weights(path, folder / "w")
        assert ak.num(found).tolist() == ak.num(expected[rows]).tolist()
        np.testing.assert_allclose(flat(found), flat(expected[rows]), rtol=1e-5)


def test_neither_order_nor_chunks_nor_a_join_change_the_weights(whole, tops, softer, top_events, monkeypatch, tmp_path):
    monkeypatch.setattr(eventfiles, "_CHUNK_ENTRIES", 23)
    rows, expected = np.random.default_rng(1).permutation(120), homer_hep.read_weights(*whole)
    paths = [write(tmp_path / f"{n}.root", columns(top_events[rows[n::2]], "Break")) for n in range(2)]
    # One worker lives in this process, and so sees the small chunks.
    with connect(workers=1) as client:
        for name, route in (("inside", None), ("joined", Join(tops))):
            homer_hep.attach(softer, paths, tmp_path / name, route=route, jets="Jet", client=client)
            for n, path in enumerate(paths):
                found = homer_hep.read_weights(path, tmp_path / name)
                np.testing.assert_allclose(flat(found), flat(expected[rows[n::2]]), rtol=1e-5)


def test_a_skim_is_not_normalised_on_itself(whole, tops, softer, top_events, client, tmp_path):
    expected = homer_hep.read_weights(*whole)
    rows = np.flatnonzero(ak.fill_none(ak.mean(expected[:, :, 0], axis=1) > 1.05, False))
    skim, wanted = write(tmp_path / "skim.root", columns(top_events[rows], "Break")), flat(expected[rows])
    assert wanted[:, 0].mean() > 1.15
    ways = {"clustered": (Join(tops), Jets(), 0.01), "given": (None, Jets(normalise=whole[1]), 1e-6)}
    for name, (route, jets, tolerance) in ways.items():
        homer_hep.attach(softer, skim, tmp_path / name, route=route, jets=jets, client=client)
        np.testing.assert_allclose(flat(homer_hep.read_weights(skim, tmp_path / name)), wanted, rtol=tolerance)
    bare = write(tmp_path / "bare.root", columns(top_events, "Break"))
    with pytest.warns(HomerWarning, match="normalised on the skim.*--normalise DIR"):
        homer_hep.attach(softer, skim, tmp_path / "own", route=Join(bare), jets="Jet", client=client)
    with pytest.raises(HomerError, match="with this model, tune and radius"):
        homer_hep.attach(softer, skim, tmp_path / "w", jets=Jets(radius=0.6, normalise=whole[1]), client=client)


def test_means_from_another_choice_of_breaks_are_refused(client, tmp_path):
    stored = ROOT / "tests" / "fixtures" / "format-2"
    jets = Jets("AntiKt", normalise=stored / "jet-weights")
    with pytest.raises(HomerError, match="chose a jet's breaks in another way"):
        homer_hep.attach(stored / "direct", stored / "sample", tmp_path, jets=jets, client=client)


def test_the_command_takes_other_names_units_and_unmatched_events(tops, top_events, command, on_cluster, tmp_path):
    events, model = top_events[:30], Exact(0.45).model(find_files(tops)[0].generators[0])
    jets = {"AK_PT": events.Jet.pt * 1000, "AK_Eta": events.Jet.eta, "azimuth": events.Jet.phi % (2 * np.pi)}
    path = write(
        tmp_path / "x.root", {"run": events.run, "event": ak.where(events.event == 1, 999, events.event)} | jets
    )
    start = "attach", "exact:a=0.45", path, "--histories", tops, "--allow-unmatched", "-o", tmp_path, *on_cluster
    assert "no branch AK_phi" in command(*start, "--jets", "AK", fails=True).stderr
    start += "--jets", "AK", "--jet-branch", "phi=azimuth", "--jet-radius", 0.7
    assert "--unit MeV" in command(*start, fails=True).stderr
    printed = command(*start, "--unit", "MeV", "--normalise", "none").stdout
    assert f"AK_homerWeight and 0 eigenvariations for {ak.count(events.Jet.pt)} jets" in printed
    assert command(*start, "--unit", "MeV", "--normalise", "none").stdout.split("\n")[:3] == printed.split("\n")[:3]
    friend, expected = (
        uproot.open(tmp_path / "x.homer.root")["Homer"].arrays(),
        brute_force(model, events, events.Jet, 0.7),
    )
    assert np.flatnonzero(friend.homerUnmatched).tolist() == [1] and set(friend.AK_homerWeight[1]) == {1}
    np.testing.assert_allclose(flat(friend.AK_homerWeight[2:]), flat(expected[2:])[:, 0], rtol=1e-5)


def test_bad_orders_are_refused_before_anything_is_written(whole, tops, softer, top_events, client, tmp_path):
    old = ROOT / "tests" / "fixtures" / "format-1" / "sample"
    for model, inputs, options, message in [
        (Exact(0.5), old, {"jets": "Jet"}, "Generate the sample again"),
        (softer, tops, {"jets": "Jet"}, "no branch Jet_pt, Jet_eta, Jet_phi.*--jets AntiKt"),
        (softer, whole[0], {"jets": "jet"}, "collections with pt, eta and phi are: Jet"),
        (softer, whole[0], {"jets": "Jet", "per_break": True}, "--per-break"),
        (softer, whole[0], {"jets": Jets(normalise=tmp_path)}, "no friend tree"),
        (softer, whole[0], {"jets": Jets(branches={"PT": "Jet_pt"})}, "Did you mean pt"),
    ]:
        with pytest.raises(HomerError, match=message):
            homer_hep.attach(model, inputs, tmp_path / "w", client=client, **options)
    assert not list(tmp_path.glob("w/*.root"))
    for radius in (0, -1, np.nan):
        with pytest.raises(HomerError, match="--jet-radius"):
            Jets(radius=radius)


@pytest.mark.filterwarnings("ignore:These are collisions of hadrons")
def test_few_effective_events_or_jets_are_told_with_a_remedy(tops, client, tmp_path):
    for _ in ("written", "reused"):
        with pytest.warns(HomerWarning, match=r"leave \d\.\d+% effective events.*--linear.*generate --model"):
            homer_hep.attach(Exact(0.2), tops, tmp_path / "events", client=client)
    with pytest.warns(HomerWarning, match=r"leave \d\.\d+% effective jets.*generate --model"):
        homer_hep.attach(Exact(2.0, 0.3), tops, tmp_path / "jets", jets="AntiKt", client=client)


def test_jets_of_another_tune_close_on_a_regenerated_sample(z_pole, z_pole_data, client, tmp_path):
    """The model is no change from PYTHIA's default, and the sample has another a and b."""
    model, other = Exact().model(find_files(z_pole)[0].generators[0]), z_pole_data.files[0]
    for name, jets in (("events", None), ("jets", "AntiKt")):
        with pytest.warns(HomerWarning, match="from the sample's own f.z. to the model's"):
            homer_hep.attach(model, other, tmp_path / name, jets=jets, client=client)
    theirs, ours = (
        collection(uproot.open(path)["Events"].arrays(filter_name="Particle_*"), "Particle")
        for path in (other, z_pole.files[0])
    )
    sizes = [flat(ak.num(anti_kt(particles, 0.4, 20.0)[1], axis=2)) for particles in (theirs, ours)]
    for (values, wanted), weights in (
        ((ak.num(theirs), ak.num(ours)), homer_hep.read_weights(other, tmp_path / "events")[:, 0]),
        (sizes, flat(homer_hep.read_weights(other, tmp_path / "jets"))[:, 0]),
    ):
        assert abs(pull(values, weights, wanted)) < 3 < abs(pull(values, np.ones(len(weights)), wanted))


def test_another_shower_is_named_and_a_file_of_unknown_tune_is_not_given_one(softer, make_sample, client, tmp_path):
    sample = make_sample("z-pole", 10, 1, settings=["TimeShower:alphaSvalue = 0.118", "StringZ:rFactB = 1.05"])
    with pytest.warns(HomerWarning) as told:
        homer_hep.attach(softer, sample, tmp_path / "w", client=client)
    assert any("TimeShower:alphaSvalue = 0.118, not 0.1365" in str(one.message) for one in told)
    bare = write(tmp_path / "bare.root", {"Break": collection(read(sample), "Break")})
    with pytest.raises(HomerError, match=r"StringZ:rFactB = 1\.05, not 0\.855"):
        homer_hep.attach(softer, [sample, bare], tmp_path / "v", client=client)


def nano(path):
    from coffea.nanoevents import NanoEventsFactory

    return NanoEventsFactory.from_root({str(path): "Events"}, schemaclass=homer_hep.HomerSchema).events()


def test_coffea_weighs_selected_jets_in_any_order_and_events_by_them(whole):
    import hist
    from coffea.analysis_tools import Weights

    (path, done), axis = whole, hist.axis.Regular(6, 0, 300)
    events, table = nano(path), homer_hep.read_weights(*whole)
    own = Weights(len(events))
    own.add("lumi", np.arange(120.0), np.full(120, 2.0))
    order = ak.argsort(events.Jet.eta)
    jets, table = (one[order][events.Jet.pt[order] > 50] for one in (events.Jet, table))
    weights, even = homer_hep.homer_weights(events, done, own, jets=jets), np.arange(120) % 2 == 0
    found = homer_hep.fill_variations(axis, jets.pt, weights, mask=even, baseline=np.arange(120))
    for label, factor in (
        ("nominal", table[:, :, 0]),
        ("homer_Eig2Down", table[:, :, 4]),
        ("baseline", jets.pt * 0 + 1),
    ):
        wanted = np.histogram(flat(jets.pt[even]), axis.edges, weights=flat((factor * np.arange(120.0))[even]))[0]
        np.testing.assert_allclose(found[label, :].values(), wanted, rtol=1e-6)
    np.testing.assert_allclose(flat(weights.weight("lumiUp"))[10:], 2 * flat(table)[10:, 0], rtol=1e-6)
    product = ak.prod(table[:, :, 1], axis=1) * np.arange(120)
    for chosen in (jets, events.Jet.pt > 50, ak.concatenate([jets, jets], axis=1)):
        of_events = homer_hep.homer_weights(events, done, own, jets=chosen).for_events()
        np.testing.assert_allclose(of_events.weight("homer_Eig1Up"), product, rtol=1e-5)
    for values in (events.Jet.pt, ak.num(jets)):
        with pytest.raises(HomerError, match="one entry for each"):
            homer_hep.fill_variations(axis, values, weights)
    with pytest.raises(HomerError, match="not among those that got weights"):
        homer_hep.homer_weights(events, done, jets=ak.zip({"pt": jets.pt, "eta": jets.eta + 20, "phi": jets.phi}))


@pytest.mark.filterwarnings("ignore:.*effective events")
@pytest.mark.filterwarnings("ignore:Nothing shows the radius")
@pytest.mark.filterwarnings("ignore:These are collisions of hadrons")
def test_the_jet_processor_takes_the_weights_of_jets_or_events(tops, softer, top_events, client, tmp_path):
    path = shutil.copy(tops.files[0], tmp_path)
    names = ("genWeight", "run", "event")
    events = top_events[:60]
    hard = events.Jet[events.Jet.pt > 60]
    ntuple = write(
        tmp_path / "x.root", {n: events[n] for n in names} | columns(events, "Break", "Particle") | {"Jet": hard}
    )
    for file, name, least in ((path, "AntiKt", 30), (ntuple, "Jet", 60), (path, None, 30)):
        done = homer_hep.attach(softer, file, tmp_path / str(name), jets=name, client=client)
        homer_hep.process("jet_constituents", file, tmp_path / f"{name}.root", weights=done, client=client)
        jets = hard if name == "Jet" else anti_kt(collection(events, "Particle"), 0.4, 20.0)[0]
        weights = ak.broadcast_arrays(ak.Array(homer_hep.read_weights(file, done))[..., 0], jets.pt)[0]
        found = read_histograms(tmp_path / f"{name}.root")["multiplicity"]["nominal", :].sum(flow=True)
        assert found.value == pytest.approx(ak.sum(weights[(jets.pt > least) & (abs(jets.eta) < 2.5)]), rel=1e-5)
