"""The fit to tables: its sums, its loss, and tuned settings."""

from dataclasses import replace

import awkward as ak
import numpy as np
import pytest
from helpers import collection, linear_fit, read
from scipy import optimize
from scipy.linalg import block_diag

import homer_hep
from homer_hep import HomerError
from homer_hep.fitting.direct.denoising import denoised
from homer_hep.fitting.direct.parameters import Parameters
from homer_hep.fitting.direct.settings import nudged, settings_named
from homer_hep.fitting.direct.tableloss import Options
from homer_hep.inputs.finding import find_files
from homer_hep.measurements.measurement import Measurement, Measurements
from homer_hep.measurements.quantities import BUILT_IN
from homer_hep.models.curves import Z, class_densities
from homer_hep.models.direct import DirectModel
from homer_hep.numerics.statistics import eigen_band
from homer_hep.prediction.chi2 import plain_chi2
from homer_hep.prediction.sums import Prediction, predict
from homer_hep.prediction.tables import TableBins, predict_tables
from homer_hep.samples.baseline import weigher_for
from homer_hep.samples.blocks import load_blocks
from homer_hep.samples.opening import open_sample
from homer_hep.weights.basis import PARAMETERS

EDGES = np.array([0.005, 0.01, 0.02, 0.04, 0.07, 0.1, 0.15, 0.2, 0.3, 0.45, 0.7])


def spectrum(name, value=None, covariance=None, particles="charged", flavours=(), **more):
    value = np.ones(10) if value is None else value
    covariance = np.eye(10) if covariance is None else covariance
    about = (name, BUILT_IN["xp"], particles, flavours, "density", "fit")
    return Measurement(*about, EDGES[:-1], EDGES[1:], value, covariance, **more)


def test_a_class_weighs_only_its_own_breaks(z_pole):
    baseline, breaks = find_files(z_pole)[0].generators[0], collection(read(z_pole), "Break")[:2000]
    theta = np.zeros((6, PARAMETERS))
    theta[3, :2] = -0.3, 0.2
    found = DirectModel.at(baseline, theta.ravel()).break_log_weights(breaks)[:, 0]
    exact = homer_hep.Exact(0.38, 1.18).model(baseline).break_log_weights(breaks)[:, 0]
    old = np.abs(ak.flatten(breaks.idOld).to_numpy())
    bottom = (old == 5) | (old // 1000 == 5)
    assert bottom.sum() > 500
    np.testing.assert_allclose(found, exact * bottom, atol=1e-3)


def test_slopes_and_errors_agree_with_reweighting_and_resampling(z_pole, client):
    sim = open_sample(z_pole, "simulation", (), None).first(4000)
    bins = TableBins.of(Measurements([spectrum("all"), spectrum("b", flavours=(5,))], 91.2), sim)
    settings = settings_named(["StringPT:sigma", "StringFlav:probStoUD"], sim.generator, sim.files, None)
    parameters = Parameters.of(sim.generator, "free", 6, settings)
    (block,) = load_blocks(sim, parameters.basis, client, bins.read, nudged(settings, sim.generator))
    found = predict([block], bins, parameters.weigh(np.zeros(len(parameters)), sim.generator))
    x = np.append(1e-3 * np.random.default_rng(0).normal(size=parameters.of_fz), [0.001, -0.002])
    up, down = (
        predict_tables(bins, sim, weigher_for(parameters.model(side * x), sim.files), client)[0].values
        for side in (1, -1)
    )
    # A model rounds its settings.
    ends = [[one.position(parameters.model(side * x).tuned[one.name]) for one in settings] for side in (1, -1)]
    x[-2:] = np.subtract(*ends) / 2
    np.testing.assert_allclose(found.slopes @ x, (up - down) / 2, rtol=0.01, atol=1e-6)

    counts = np.random.default_rng(1).poisson(size=(200, 4000)).astype(float)
    again = [predict([replace(block, weights=one)], bins).values for one in counts]
    np.testing.assert_allclose(np.sqrt(found.variances), np.std(again, axis=0), rtol=0.15)


def toy(seed, tables=12):
    """Three parameters that the data see, and one that they do not."""
    random = np.random.default_rng(seed)
    true, response = np.array([0.5, -0.3, 0.2, 0]), random.normal(size=(10 * tables, 4)) * [1, 1, 1, 0]
    covariance = 0.01 * (0.7 * np.eye(10) + 0.3)
    values = (10 + response @ true).reshape(tables, 10) + random.multivariate_normal(np.zeros(10), covariance, tables)
    prediction = Prediction(np.full(10 * tables, 10.0), np.full(10 * tables, 1e-12), response, np.eye(4), 1e9)
    return Measurements([spectrum(str(i), one, covariance) for i, one in enumerate(values)], 91.2), prediction, true


def misses(tables, prediction, x):
    return tables.values - prediction.values - prediction.slopes @ x


def test_without_tails_the_loss_is_least_squares_with_its_nuisances():
    tables, prediction, _ = toy(0)
    shifted = [replace(one, shared={"lumi": 0.02 * one.value}) for one in tables.tables]
    shifted[0] = replace(shifted[0], free_normalisation=True)
    tables = replace(tables, tables=shifted)
    found, _, linear = linear_fit(tables, prediction, Options(tails=1e9))
    moves = (prediction.values + prediction.slopes @ found.x).reshape(12, 10) * np.eye(12, 1)
    inverse = np.linalg.inv(tables.covariance + block_diag(*(np.outer(one, one) for one in moves))) / linear.inflation
    best = optimize.minimize(lambda x: (r := misses(tables, prediction, x)) @ inverse @ r + x @ x, np.zeros(4))
    np.testing.assert_allclose(found.x, best.x, atol=1e-4)
    expected = np.linalg.inv(prediction.slopes.T @ inverse @ prediction.slopes + np.eye(4))
    np.testing.assert_allclose(found.covariance, expected, rtol=1e-3, atol=1e-7)
    residuals = tables.values - prediction.values
    plain = plain_chi2(tables, prediction, range(12))
    assert plain == pytest.approx(residuals @ np.linalg.solve(tables.covariance, residuals), rel=1e-4)


def test_wild_bins_do_not_steer_the_fit_and_the_band_covers():
    pulls = []
    for seed in range(40):
        tables, prediction, true = toy(seed)
        wild = [replace(one, value=one.value + 5 * (np.arange(10) == 3)) for one in tables.tables[:4]]
        tables = replace(tables, tables=[*wild, *tables.tables[4:]])
        found = linear_fit(tables, prediction, Options())[0]
        pulls += list(((found.x - true) / np.sqrt(np.diag(found.covariance)))[:3])
    assert 0.7 < np.std(pulls) < 1.2 and linear_fit(tables, prediction)[1].options.tails < 30
    plain = linear_fit(tables, prediction, Options(tails=1e9))[0]
    assert np.abs(plain.x - true).max() > 3 * np.abs(found.x - true).max()


def test_the_tolerance_is_1_for_tables_that_agree_and_covers_those_that_do_not():
    """Each table of the second set has a truth of its own, 0.15 from the common one in each parameter."""
    tables, prediction, _ = toy(4, tables=60)
    _, loss, linear = linear_fit(tables, prediction, Options())
    assert loss.tolerance(linear, None) == 1
    own = 0.15 * np.random.default_rng(0).normal(size=(60, 4))
    moved = [
        replace(t, value=t.value + prediction.slopes[at] @ x)
        for t, at, x in zip(tables.tables, tables.slices, own, strict=True)
    ]
    found, loss, linear = linear_fit(replace(tables, tables=moved), prediction, Options())
    errors = np.sqrt(np.diag(found.covariance))[:3]
    assert errors.max() < 0.03
    np.testing.assert_allclose(loss.tolerance(linear, None) * errors, 0.15, rtol=0.3)


@pytest.mark.parametrize("noise", [np.eye(3), np.array([[1, 0.8, 0], [0.8, 1, 0], [0, 0, 4]])])
def test_noise_leaves_the_slopes_and_their_signal_stays(noise):
    random, place = np.random.default_rng(0), np.tile(np.linspace(0, 1, 30), 5)
    values = 1e6 * np.exp(-12 * place)
    true = values[:, None] * np.column_stack([0.1 * np.sin(4 * place), 0 * place, 0.2 * (np.arange(150) < 30)])
    errors = np.sqrt(values)[:, None] * random.multivariate_normal(np.zeros(3), noise, 150)
    found = denoised(true + errors, values, values, [slice(30 * i, 30 * i + 30) for i in range(5)], noise)
    assert np.sum((found - true) ** 2 / values[:, None]) < 0.35 * np.sum(errors**2 / values[:, None])


def test_the_minimum_within_ranges_is_that_of_a_general_minimiser():
    """Least squares, which the reweighting starts from, leaves the range of x[1]. The robust minimum does not."""
    tables, prediction, _ = toy(1)
    wild = np.split(tables.values + 9 * (prediction.slopes[:, 1] > 1.5), 12)
    tables = replace(
        tables,
        tables=[
            replace(t, value=v, own_covariance=0.01 * np.eye(10)) for t, v in zip(tables.tables, wild, strict=True)
        ],
    )
    high = np.array([0.4, -0.1, 1, 1])
    found, _, linear = linear_fit(tables, prediction, Options(), high)
    best = optimize.minimize(
        lambda x: 5 * np.log1p(misses(tables, prediction, x) ** 2 / 0.04).sum() / linear.inflation + x @ x,
        [0.4, -0.3, 0.2, 0],
        bounds=[(None, one) for one in high],
    )
    assert best.x[0] == 0.4 and linear_fit(tables, prediction, Options(tails=1e9), high)[0].x[1] == pytest.approx(-0.1)
    np.testing.assert_allclose(found.x, best.x, atol=2e-3)


def test_a_stated_floor_is_the_only_one():
    tables, prediction, _ = toy(2)
    stated = replace(tables, tables=[replace(one, error_floor=0.0) for one in tables.tables])
    cases = (tables, 0), (stated, 0.05), (tables, 0.05)
    chi2 = [linear_fit(one, prediction, Options(floor=floor))[1].quality(3)["chi2"] for one, floor in cases]
    assert chi2[0] == chi2[1] > 5 * chi2[2]


def measured(sample, species, client):
    """The sample's spectra, as tables."""
    blank = Measurements([spectrum(one, particles=one) for one in species], 90)
    opened = open_sample(sample, "data", (), None)
    true = predict_tables(TableBins.of(blank, opened), opened, None, client)[0]
    return [
        replace(table, value=true.values[part], own_covariance=np.diag(true.variances[part]))
        for table, part in zip(blank.tables, blank.slices, strict=True)
    ]


def test_leading_hadrons_beyond_the_weights_reach_are_found_from_new_samples(make_sample, quiet_fit, client):
    sim, theta = make_sample("qq", 16_000, 1), np.zeros((8, PARAMETERS))
    theta[:2, 0], theta[6:, 0] = -0.4, 1.0
    truth = DirectModel.at(find_files(sim)[0].generators[0], theta.ravel())
    tables = Measurements(measured(make_sample("qq", 16_000, 2, model=truth), ("all",), client), 90)
    model = quiet_fit(sim, tables, model="leading", iterations=5)
    assert model.summary["converged"] and model.summary["newEvents"] and model.summary["pValue"] > 0.001
    found, true = class_densities(model), class_densities(truth)
    for name in ("light", "leadingLight"):
        means, (before, wanted) = Z @ found[name][:, 1:], Z @ true[name]
        assert abs(means[0] - wanted) < 3 * eigen_band(means) < abs(before - wanted), name


def test_a_tuned_setting_is_recovered_applied_and_judged(make_sample, quiet_fit, client, tmp_path):
    """Kaons and pions of one string, which is quick to make."""
    name = "StringFlav:probStoUD"
    sim, data = (
        make_sample("qq", 10_000, seed, settings=[f"{name} = {value}"]) for seed, value in ((1, 0.22), (2, 0.17))
    )
    filled = measured(data, ("pi+-", "K+-", "all"), client)
    tables = Measurements([*filled[:2], replace(filled[2], role="held-out")], 90)
    model = quiet_fit(sim, tables, tmp_path / "model", tune=[name.lower()])
    found = model.summary["tuned"][name]
    assert abs(found["value"] - 0.17) < 3 * found["error"] < 0.04 and model.basis.classes == 6
    assert model.summary["converged"] and model.summary["newEvents"] == 0
    assert homer_hep.load_model(tmp_path / "model").tuned == {name: found["value"]}
    numbers = homer_hep.make_report(tmp_path / "model", sim, tables, tmp_path / "report", client=client).numbers
    kaons = numbers["tables"]["K+-"]
    assert numbers["judgedOn"] == "new events" and numbers["heldOut"] and numbers["tables"]["all"]["group"] == "heldOut"
    assert (
        kaons["chi2PerBin"]["HOMER"] < 2.5 and kaons["chi2PerBin"]["Simulation"] > 8 and min(kaons["baselinePulls"]) > 0
    )


@pytest.mark.parametrize(
    ("options", "table", "message"),
    [
        ({"tune": ["StringPT:sigm"]}, {}, "Did you mean StringPT:sigma"),
        ({"tune": ["StringZ:aLund"]}, {}, "fitted anyway"),
        ({}, {"particles": "Lambda"}, "generate --decayed"),
    ],
)
def test_what_cannot_be_fitted_is_refused(options, table, message, small, client):
    with pytest.raises(HomerError, match=message):
        homer_hep.fit(small, Measurements([spectrum("x", **table)], 90), client=client, **options)


def test_a_reach_gives_the_best_point_within_it():
    tables, prediction, _ = toy(3)
    inverse, inside = np.linalg.inv(tables.covariance), {"type": "ineq", "fun": lambda x: 0.3**2 - x @ x}
    best = optimize.minimize(
        lambda x: 1e-3 * (r := misses(tables, prediction, x)) @ inverse @ r, np.zeros(4), constraints=inside
    )
    np.testing.assert_allclose(linear_fit(tables, prediction, Options(tails=1e9), reach=0.3)[0].x, best.x, atol=2e-3)
