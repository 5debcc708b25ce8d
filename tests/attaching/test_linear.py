"""Linear weights: the slope of the exact ones, with a mean of 1, for events and for jets."""

import awkward as ak
import numpy as np
import pytest
from coffea.nanoevents import NanoEventsFactory
from helpers import collection, read, weight_matrix
from records import Z_POLE, pythia_records, write_hepmc

import homer_hep
from homer_hep import Exact, HomerError, HomerWarning, Jets, weigh

STEPS = {"a": 0.2, "b": 0.15, "StringZ:rFactB": 0.1, "StringPT:sigma": 0.03, "StringFlav:probStoUD": 0.03}
MONASH = {"a": 0.68, "b": 0.98, "StringZ:rFactB": 0.855, "StringPT:sigma": 0.335, "StringFlav:probStoUD": 0.217}


def varied(scale):
    sides = {name: MONASH[name] + scale * step * np.array([1, -1]) for name, step in STEPS.items()}
    return Exact(variations={f"V{at}": {name: pair} for at, (name, pair) in enumerate(sides.items())})


def matrix(weights, stem="homerWeight"):
    return np.column_stack([ak.ravel(weights[name]).to_numpy() for name in weights.fields if name.startswith(stem)])


@pytest.fixture(scope="module")
def decays(z_pole):
    return read(z_pole)[:4000]


def test_the_score_is_the_slope_of_the_exact_weights_and_averages_to_zero(decays):
    found = matrix(weigh(varied(1), decays, generated_with="monash", linear=True))
    exact = np.log(matrix(weigh(varied(0.02), decays, generated_with="monash")).astype(float))
    scores = found[:, 1::2] - 1
    np.testing.assert_allclose(scores, (exact[:, 1::2] - exact[:, 2::2]) / 0.04, atol=2e-3)
    np.testing.assert_allclose(found[:, 1::2] + found[:, 2::2], 2, atol=1e-5)
    assert (found[:, 0] == 1).all() and (scores.std(axis=0) > 0.1).all()
    assert (np.abs(scores.mean(axis=0)) < 3 * scores.std(axis=0) / len(scores) ** 0.5).all()


def test_a_nominal_change_uneven_sides_and_the_end_of_a_range(decays):
    def scores(model):
        return matrix(weigh(model, decays[:300], generated_with="monash", linear=True)) - 1

    unit = scores(Exact(a=0.78))[:, :1]
    np.testing.assert_allclose(
        scores(Exact(0.58, variations={"A": {"a": (0.88, 0.53)}})), unit * [-1, 2, -1.5], atol=1e-3
    )
    # Monash has this setting at its upper end.
    up, down = scores(Exact(variations={"D": {"StringFlav:decupletSup": (1.0, 0.9)}}))[:, 1:].T
    exact = np.log(weigh("exact:StringFlav:decupletSup=0.999", decays[:300], generated_with="monash").homerWeight)
    assert not up.any() and down.std() > 0.02
    np.testing.assert_allclose(down, 100 * exact, atol=1e-3)


@pytest.mark.filterwarnings("ignore:First order is not enough for Tune")
def test_a_fitted_model_gives_the_shifts_of_its_exact_weights(decays):
    options = {"generated_with": "monash", "uncertainty_only": True}
    # Without that mark, exact weights count the early breaks of rejected chains too.
    events = ak.without_field(decays, "Break_early")
    linear, exact = (matrix(weigh("lep", events, linear=one, **options)) for one in (True, False))
    np.testing.assert_allclose(linear[:, 1::2] + linear[:, 2::2], 2, atol=1e-5)
    scores, logs = linear[:, 1:11:2] - 1, np.log(exact[:, 1:11:2] / exact[:, 2:11:2]) / 2
    assert all(np.corrcoef(one, other)[0, 1] > 0.98 for one, other in zip(scores.T, logs.T, strict=True))
    np.testing.assert_allclose((scores * logs).sum(axis=0) / np.square(logs).sum(axis=0), 1, atol=0.1)


def test_a_network_is_mixed_in_break_by_break(small, smeared_model, client, tmp_path):
    done = homer_hep.attach(smeared_model, small.files[0], tmp_path, linear=True, client=client)
    breaks = collection(read(small), "Break")[:300]
    expected = 1 + ak.sum(ak.unflatten(np.expm1(smeared_model.break_log_weights(breaks)[:, 0]), ak.num(breaks)), axis=1)
    np.testing.assert_allclose(weight_matrix(*done.files.values())[:, 0], expected, atol=1e-4)


def test_unseen_breaks_follow_a_hadron_beyond_the_detector(tops, client, tmp_path):
    breaks = collection(read(tops), "Break")
    assert 0.1 < ak.mean(breaks.unseen) < 0.4 and ak.any(breaks.unseen[~breaks.accepted])
    for side in (True, False):
        own = breaks[breaks.accepted & (breaks.fromPos == side)]
        follows = own.chain[:, 1:] == own.chain[:, :-1]
        before, unseen = abs(own.eta[:, :-1][follows]), own.unseen[:, 1:][follows]
        # The legs of junctions are never marked.
        assert ak.all(before[unseen] > 3.999) and ak.mean(unseen[before > 4.001]) > 0.8
    seen, whole = (
        homer_hep.attach(varied(1), tops, tmp_path / str(one), linear=True, all_breaks=one, client=client)
        for one in (False, True)
    )
    events = read(tops)
    for name in ("Break_" + field for field in breaks.fields):
        events[name] = events[name][~breaks.unseen]
    expected = matrix(weigh(varied(1), events, generated_with="monash", linear=True, all_breaks=True))
    # The last variation is of a flavour, and keeps every break.
    expected[:, -2:] = matrix(read(whole, "Homer"))[:, -2:]
    np.testing.assert_allclose(matrix(read(seen, "Homer")), expected, atol=1e-5)
    assert whole.all_breaks and not seen.all_breaks and (matrix(read(whole, "Homer")) - expected).std() > 0.3
    assert seen.variation_variances[0] == pytest.approx(np.var(read(seen, "Homer").homerWeightV0Up), rel=1e-4)


def test_three_sets_of_rejected_chains_count_a_third_each(tmp_path, client):
    """A stored sample has one set. More lessen the noise, and move no mean."""
    record = write_hepmc(tmp_path / "z.hepmc3", pythia_records(Z_POLE, 3000, 8))
    sample = homer_hep.recover(record, tmp_path / "s", generated_with="monash", client=client)
    one, two = (
        matrix(read(homer_hep.attach(varied(1), events, tmp_path / name, linear=True, **tune, client=client), "Homer"))
        for name, events, tune in (("one", sample, {}), ("two", record, {"generated_with": "monash"}))
    )
    accepted = read(sample)
    for kind in ("Break", "FinalTwo"):
        kept = accepted[f"{kind}_accepted"]
        for name in [name for name in accepted.fields if name.startswith(f"{kind}_")]:
            accepted[name] = accepted[name][kept]
    own = matrix(weigh(varied(1), accepted, generated_with="monash", linear=True))
    # The scores of sigma and of strangeness.
    one, two, own = (scores[:, [7, 9]] - 1 for scores in (one, two, own))
    assert (np.abs(two.mean(axis=0)) < 3 * two.std(axis=0) / len(two) ** 0.5).all()
    np.testing.assert_allclose((two - own).var(axis=0) / (one - own).var(axis=0), 1 / 3, atol=0.12)


def test_jets_have_their_own_parts_which_add_up(tops, client, tmp_path):
    done = homer_hep.attach(varied(1), tops, tmp_path / "a", jets="AntiKt", linear=True, client=client)
    short = homer_hep.attach(varied(0.02), tops, tmp_path / "b", jets=Jets("AntiKt", normalise="none"), client=client)
    found, exact = (matrix(read(one, "Homer"), "AntiKt_homerWeight").astype(float) for one in (done, short))
    np.testing.assert_allclose(found[:, 1::2] - 1, np.log(exact[:, 1::2] / exact[:, 2::2]) / 0.04, atol=2e-3)
    events = NanoEventsFactory.from_root({str(tops.files[0]): "Events"}, schemaclass=homer_hep.HomerSchema).events()
    parts = homer_hep.read_weights(tops.files[0], done)[:, :, 1] - 1
    for source in (done, weigh(varied(1), events, jets="AntiKt", linear=True)):
        summed = homer_hep.homer_weights(events, source).for_events().weight("homer_V0Up")
        np.testing.assert_allclose(summed, 1 + ak.sum(parts, axis=1), atol=1e-5)


def test_what_is_said_and_refused(tops, decays, command, on_cluster, tmp_path):
    done = command("attach", "exact:a=0.66", tops, "-o", tmp_path / "a", *on_cluster)
    assert "Pass --linear for whole events" in done.stderr
    (tmp_path / "v.toml").write_text("[Soft]\na = [0.88, 0.48]\n")
    done = command("attach", tmp_path / "v.toml", tops, "--linear", "-o", tmp_path / "b", *on_cluster)
    assert "Soft (variance " in done.stdout and "beyond |η| = 4" in done.stdout and "Warning" not in done.stderr
    with pytest.warns(HomerWarning, match=r"First order is not enough for Wide \(\d\.\d\d\)"):
        weigh(Exact(variations={"Wide": {"a": (2, 0)}}), decays[:500], generated_with="monash", linear=True)
    for model, options, message in (
        ("exact:StringFlav:suppressLeadingB=on", {"linear": True}, "cannot switch StringFlav:suppressLeadingB"),
        ("lep", {"all_breaks": True}, "linear weights of whole events"),
        ("lep", {"linear": True, "jets": Jets("AntiKt", normalise=tmp_path)}, "not normalised"),
    ):
        with pytest.raises(HomerError, match=message):
            weigh(model, decays[:5], generated_with="monash", **options)
