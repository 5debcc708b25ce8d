"""The verdict says what the numbers say, and its p-value is one."""

import numpy as np
import pytest
from scipy import stats

from homer_hep import OBSERVABLES
from homer_hep.numerics.agreement import covariance_dof, hotelling_p_value, shape_p_value
from homer_hep.report.labels import LABELS
from homer_hep.report.verdict import verdict


def test_without_weights_the_p_value_is_near_that_of_a_contingency_table():
    ours, theirs = np.array([[1000.0, 2100, 1500, 0, 400], [1080, 2000, 1490, 0, 440]])
    expected = stats.chi2_contingency([ours[ours > 0], theirs[ours > 0]]).pvalue
    assert shape_p_value(theirs, theirs, ours[None], ours) == pytest.approx(expected, rel=0.02)


def test_p_values_are_uniform_for_a_model_that_is_right_within_its_band():
    random, edges, found = np.random.default_rng(1), stats.norm.ppf(np.linspace(0, 1, 11)), []
    for _ in range(400):
        x, mean = random.normal(size=4000), random.normal(0.4, 0.1)
        weights = [np.exp(shift * x) for shift in (0.4, 0.5, 0.3)]
        data = np.histogram(random.normal(mean, size=3000), edges)[0]
        rows = np.array([np.histogram(x, edges, weights=w)[0] for w in weights])
        variance = np.histogram(x, edges, weights=weights[0] ** 2)[0]
        found.append([shape_p_value(data, data, rows[:count], variance) for count in (3, 1)])
    with_band, without = (stats.kstest(column, "uniform").pvalue for column in np.transpose(found))
    assert with_band > 0.01 and without < 1e-10


def numbers(before=(9.0, 1e-9), after=(1.0, 0.3), band=(0.01, 0.02, 0.03, 0.2), fraction=0.3, **more):
    return {
        "heldOut": True,
        "events": {"simulation": 200_000},
        "fit": {},
        "effectiveFraction": {"HOMER": fraction},
        "chi2PerBin": {name: {"Simulation": before[0], "HOMER": after[0]} for name in OBSERVABLES},
        "pValue": {
            name: {"Simulation": before[1], "HOMER": after[1] if name == "nCharged" else 0.5} for name in OBSERVABLES
        },
        "fz": {"edges": [0, 0.25, 0.5, 0.75, 1], "averaged": {"values": {"HOMER": [1.0] * 4}, "band": band}},
    } | more


def tables(before, after, same, group="heldOut"):
    per_bin = {"Simulation": before, "HOMER": after}
    chi2 = {label: 100 * value for label, value in per_bin.items()}
    return numbers(totals={group: {"bins": 100, "chi2PerBin": per_bin, "chi2": chi2, "sameErrorsChi2PerBin": same}})


@pytest.mark.parametrize(
    ("given", "index", "grade", "answer", "advice"),
    [
        (numbers(), 0, "good", "from 9.00 to 1.00", "Use the model"),
        (numbers(after=(1.1, 0.002)), 0, "good", "p = 0.026", "Use the model"),
        (numbers(after=(2.0, 1e-4)), 0, "fair", "charged multiplicity (p = 0.0013)", "Look at the figures"),
        (numbers(after=(8.0, 1e-9)), 0, "bad", "No.", "Do not use"),
        (numbers(before=(1.0, 0.2)), 0, "fair", "cannot tell the two apart", "Look at the figures"),
        (numbers(heldOut=False), 0, "unknown", "not held out", "--holdout"),
        (numbers(), 1, "fair", "from 0 to 0.75; there the band is typically ±2.0%", "Use the model"),
        (numbers(band=[0.2] * 4), 1, "bad", "Nowhere", "Fit more data"),
        (numbers(band=[0] * 4), 1, "unknown", "no band", "Use the model"),
        (numbers(), 2, "good", "60,000 of 200,000", "Use the model"),
        (numbers(fraction=0.015), 2, "fair", "3,000 of", "Simulate more"),
        (numbers(fraction=0.005), 2, "bad", "Too few", "Simulate more"),
        (tables(3.0, 1.1, 1.3), 0, "good", "from 3.00 to 1.10", "Use the model"),
        (tables(1.1, 1.0, 1.0), 0, "fair", "so does the unweighted", "Look at the figures"),
        (tables(3.0, 2.0, 2.2), 0, "fair", "not within the errors", "Look at the figures"),
        (tables(3.0, 1.1, 3.5), 0, "unknown", "noise of the weights", "Simulate more"),
        (tables(3.0, 3.2, 3.5), 0, "bad", "no better", "Do not use"),
        (tables(3.0, 1.0, 1.0, "fitted"), 0, "unknown", "every table was fitted", 'role = "held-out"'),
    ],
)
def test_the_verdict(given, index, grade, answer, advice):
    found = verdict(given)
    assert found[index]["grade"] == grade and answer in found[index]["answer"] and advice in found[-1]["answer"]


def test_every_observable_has_a_label():
    assert set(OBSERVABLES) < set(LABELS)


def test_p_values_stay_honest_with_weights_that_keep_a_seventh_of_the_events():
    random, edges, found = np.random.default_rng(2), np.r_[-9, np.linspace(-2, 3.5, 49), 9], []
    for _ in range(300):
        x, unseen = random.normal(size=(2, 5000))
        sums = [np.histogram(x, edges, weights=np.exp(power * (x + unseen - 1)))[0] for power in (1, 2)]
        counts = np.histogram(random.normal(1, size=5000), edges)[0]
        found.append(shape_p_value(counts, counts, sums[0][None], sums[1]))
    # 15 are expected, and this is three standard deviations about it.
    assert 3 <= np.sum(np.array(found) < 0.05) <= 27


def test_an_estimated_covariance_gets_hotellings_p_value():
    random, found = np.random.default_rng(3), []
    for _ in range(400):
        x = random.normal(size=(10, 10, 20))
        parts = np.einsum("kni,knj->kij", x - x.mean(axis=(0, 1)), x - x.mean(axis=(0, 1))) / (100 * 99)
        white = np.linalg.cholesky(np.linalg.inv(parts.sum(axis=0))).T
        chi2 = np.sum((white @ x.mean(axis=(0, 1))) ** 2)
        found.append([hotelling_p_value(chi2, 20, covariance_dof(white @ parts @ white.T)), stats.chi2.sf(chi2, 20)])
    corrected, plain = (stats.kstest(column, "uniform").pvalue for column in np.transpose(found))
    assert corrected > 0.01 and plain < 1e-6
