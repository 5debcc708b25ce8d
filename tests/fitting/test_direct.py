import awkward as ak
import numpy as np
import pytest
from helpers import collection, read, write
from pools import fitted as fit_blocks
from truths import Bump

import homer_hep
from homer_hep import HomerError, HomerWarning
from homer_hep.fitting.direct import engine
from homer_hep.fitting.direct.prior import band_shares, square_root
from homer_hep.models.direct import DirectModel
from homer_hep.numerics.arrays import flat
from homer_hep.numerics.statistics import eigen_band
from homer_hep.observables.summaries import Polynomials, Summaries
from homer_hep.prediction.sums import predict
from homer_hep.samples.blocks import Block, Blocks, read_block
from homer_hep.samples.opening import open_sample
from homer_hep.weights.basis import basis_for
from homer_hep.weights.fz import fz_error, z_fractions
from homer_hep.weights.lund import Lund

EDGES = np.linspace(0.05, 0.9, 18)


@pytest.fixture(scope="module")
def judge(sim):
    """Breaks of events that the shared model was not fitted to."""
    return collection(read(sim)[-4000:], "Break")


def compare(model, judge, true_log_weights):
    """The pulls of f(z) in bins, and its error."""
    z, weights, true = flat(judge.z), np.exp(model.break_log_weights(judge)), np.exp(true_log_weights)
    fitted = z_fractions(z, weights, EDGES)
    return (fitted[:, 0] - z_fractions(z, true, EDGES)) / eigen_band(fitted), fz_error(z, weights[:, 0], true)


def lund_truth(model, judge, a):
    return homer_hep.Exact(a).model(model.baseline).break_log_weights(judge)[:, 0]


def test_the_free_form_recovers_the_truth_within_its_band(model, judge):
    truth = lund_truth(model, judge, 0.45)
    pulls, error = compare(model, judge, truth)
    z = flat(judge.z)
    fitted = z_fractions(z, np.exp(model.break_log_weights(judge)), EDGES)
    band = np.mean(eigen_band(fitted) / fitted[:, 0])
    # 10⁵ data events fix a bump's height to 0.028 (cloud_study.py). Here there are 42,000, and as many simulated ones
    # of which 45% are effective: that makes 0.078 at its peak, and half of it on average. The mean miss of a 68% band
    # is 0.8 of its width, and scatters by at most 0.6.
    assert np.abs(pulls).max() < 2.5 and band < 0.039 and error < 1.5 * band
    assert error < fz_error(z, np.ones(len(z)), np.exp(truth))
    assert model.summary["converged"] and model.summary["pValue"] > 0.001


def test_the_band_of_a_mixture_is_its_68_percent_interval():
    random, shares, widths = np.random.default_rng(0), np.array([0.7, 0.2, 0.1]), np.array([1.0, 3.0, 20.0])
    drawn = random.normal(size=200_000) * random.choice(widths, 200_000, p=shares)
    band = np.sqrt(band_shares(shares, widths**2) @ widths**2)
    assert np.mean(np.abs(drawn) < band) == pytest.approx(0.6827, abs=0.004) and drawn.std() > 4 * band


def test_13_histograms_are_enough(sim, data, judge, quiet_fit):
    binned = quiet_fit(sim, data, bins=10, holdout=0.3)
    pulls, error = compare(binned, judge, lund_truth(binned, judge, 0.45))
    assert np.abs(pulls).max() < 2.5 and error < 0.04
    assert 100 < binned.summary["dof"] <= 13 * 9


@pytest.mark.parametrize("height", [0.6, -0.45])
def test_a_bump_and_a_dip_are_found(height, sim, judge, make_sample, quiet_fit):
    truth = Bump(height, 0.35, 0.12)
    shaped = make_sample("shower", 30_000, 21, histories=False, prepare=truth)
    free, lund = (quiet_fit(sim, shaped, model=form, holdout=0.1) for form in ("free", "lund"))
    (pulls, error), (_, lund_error) = (compare(one, judge, truth.log_weights(judge)) for one in (free, lund))
    assert np.mean(np.abs(pulls) < 1) >= 0.6 and error < 0.7 * lund_error


def test_data_from_the_baseline_give_weights_of_1(sim, judge, quiet_fit):
    null = quiet_fit(sim.files[0], sim.files[1], holdout=0.2)
    pulls, error = compare(null, judge, np.zeros(len(flat(judge.z))))
    assert np.abs(pulls).max() < 2.5 and error < 0.03
    assert any("share seed 1" in warning for warning in null.warnings)


def test_lund_pulls_have_unit_width(make_sample):
    before, after = (
        make_sample("qq", 96_000, 31),
        make_sample("qq", 96_000, 32, settings=["StringZ:aLund = 0.55"], histories=False),
    )
    sim, data = (open_sample(one, "sample", (), None) for one in (before, after))
    baseline, pulls = sim.files[0].generators[0], []
    for source, other in zip(sim.ranges, data.ranges, strict=True):
        for start in range(0, 48_000, 4000):
            simulated = [read_block(basis_for(Lund.from_settings(baseline.settings)), (source[0], start, start + 4000))]
            summaries = Polynomials.suited_to(simulated[0].stored)
            observed = read_block(None, (other[0], start, start + 4000))
            found = fit_blocks(simulated, observed, baseline, summaries, "lund").summary["lund"]
            pulls.append((np.array([found["a"], found["b"]]) - (0.55, 0.98)) / np.sqrt(np.diag(found["covariance"])))
    # Three standard errors of a mean and a width from 24 draws.
    assert np.abs(np.mean(pulls, axis=0)).max() < 0.62
    assert np.abs(np.std(pulls, axis=0, ddof=1) - 1).max() < 0.44


def test_negative_data_weights_subtract(sim, data, quiet_fit, tmp_path):
    """Data plus a baseline sample, minus another baseline sample, are the data."""
    measured, extra = collection(read(data), "Particle"), collection(read(sim)[30_000:], "Particle")
    weights = np.repeat([1.0, 3.0, -3.0], [60_000, 15_000, 15_000])
    path = write(tmp_path / "d.root", {"Particle": ak.concatenate([measured, extra]), "genWeight": weights})
    found, plain = (quiet_fit(sim.files[0], one, model="lund", sqrt_s=90).summary["lund"] for one in (path, data))
    # Ignoring the signs would give a mixture with a ≈ 0.59.
    true, mixed = (np.array([found["a"] - a, found["b"] - 0.98]) for a in (0.45, 0.59))
    assert true @ np.linalg.solve(found["covariance"], true) < 12 < mixed @ np.linalg.solve(found["covariance"], mixed)
    # At fixed b: along the valley between a and b, the variance is itself noisy in samples this small.
    assert np.linalg.inv(plain["covariance"])[0, 0] > 1.3 * np.linalg.inv(found["covariance"])[0, 0]
    assert found["settings"][0] == f"StringZ:aLund = {found['a']:.4f}"


def test_the_covariance_of_weighted_means_matches_repeated_draws():
    class Mean(Summaries):
        denominator_of = np.array([1])

        def __call__(self, stored):
            return np.column_stack([stored, np.ones(len(stored))])

    random = np.random.default_rng(0)
    draws = [predict([Block(random.normal(1, 1, 500), random.normal(3, 1, 500))], Mean()) for _ in range(400)]
    assert np.var([draw.values for draw in draws]) == pytest.approx(np.mean([d.covariance for d in draws]), rel=0.2)


def test_eigenvariations_carry_the_whole_covariance(model, judge):
    complete = DirectModel(
        baseline=model.baseline, theta=model.theta, covariance=model.covariance, shifts=square_root(model.covariance).T
    )
    bands = [
        eigen_band(z_fractions(flat(judge.z), np.exp(one.break_log_weights(judge)), EDGES)) for one in (model, complete)
    ]
    np.testing.assert_allclose(*bands, rtol=0.1)


def test_blocks_on_disk_give_the_same_sums(sim):
    blocks = [read_block(None, chunk) for chunk in open_sample(sim, "sample", (), None).chunks().values()]
    spilled = Blocks(budget=0)
    for position in (1, 0):
        spilled.put(position, blocks[position])
    summaries = Polynomials.suited_to(spilled.head())
    np.testing.assert_array_equal(predict(spilled, summaries).covariance, predict(blocks, summaries).covariance)


def test_warnings_about_data_that_f_z_cannot_explain(sim, data, client, tmp_path):
    particles = collection(read(data), "Particle")[:20_000]
    for name in ("px", "py", "pz"):
        particles[name] = particles[name] * np.where(np.arange(20_000) % 10, 1, 0.01)
    with pytest.warns(HomerWarning) as caught:
        homer_hep.fit(sim.files[0], write(tmp_path / "d.root", {"Particle": particles}), sqrt_s=90, client=client)
    text = " ".join(str(warning.message) for warning in caught)
    assert "Poor fit" in text and "p = " in text and "outside the simulation's reach, in lnxMoment1" in text


def test_warnings_about_a_small_sample(small, data, quiet_fit, monkeypatch):
    monkeypatch.setattr(engine, "MAX_STEPS", 1)
    text = " ".join(quiet_fit(small, data).warnings)
    assert "Few effective events" in text and "do not constrain f(z) for z from" in text and "No convergence" in text


def test_stored_observables_give_the_same_model(sim, data, model, quiet_fit, client, tmp_path):
    friends = homer_hep.compute_observables([sim, data], tmp_path, client=client)
    assert open_sample(sim, "sample", [friends], None).ranges[0][0].friend is not None
    assert quiet_fit(sim, data, holdout=0.3, observables=[friends]).fingerprint == model.fingerprint


def test_bad_requests_are_refused(sim, data, z_pole, model_folder, make_sample, tmp_path):
    plain = make_sample("shower", 300, 8, histories=False)
    cases = [
        ((plain, data), {}, "no fragmentation histories"),
        ((sim, z_pole), {}, "√s = 91.2"),
        (([sim, data], data), {}, "StringZ:aLund = 0.45, not 0.68"),
        ((sim, plain.files[0]), {}, "has 150 events"),
        ((sim, data, model_folder), {}, "--overwrite"),
        ((sim, data, sim.folder), {"overwrite": True}, "not an output of this kind"),
        ((sim, data), {"method": "smeard"}, "one of direct, smeared"),
        ((sim, data), {"settings": homer_hep.Smeared()}, "Add --method smeared"),
    ]
    for arguments, options, message in cases:
        with pytest.raises(HomerError, match=message):
            homer_hep.fit(*arguments, **options)
