"""`quote` on toy scores, whose true shifts are known, against the scatter of independent samples."""

import copy
import pickle

import awkward as ak
import hist
import numpy as np
import pytest
import uproot
from coffea.analysis_tools import Weights
from coffea.processor import accumulate

from homer_hep import HomerError, HomerWarning, JetWeights, band, fill_variations, quote, read_histograms
from homer_hep.io.provenance import stamp
from homer_hep.io.results import write_results
from homer_hep.numerics.subsamples import SUBSAMPLES, parts_of

X, PASSED = hist.axis.Regular(12, -6, 6, name="x"), hist.axis.Boolean(name="passed")
quietly = pytest.mark.filterwarnings("ignore:.*noise of the weights")


def linear(score, factor=1.0):
    weights, ones = Weights(len(score)), np.ones(len(score))
    weights.add("generator", factor * ones)
    weights.add_multivariation("homer", ones, ["A"], [1 + score], [1 - score])
    return weights


def toy(seed, size=4000, slope=0.5, kind="linear"):
    """An event's entries lie near its centre, whose mean the variation moves by `slope`. A fifth weigh −1."""
    random = np.random.default_rng(seed)
    centre, counts = random.normal(size=size), random.poisson(3, size)
    score, signs = slope * centre + 2 * random.normal(size=size), random.choice([1.0, -1], size, p=[0.8, 0.2])
    x = np.repeat(centre, counts) + 0.3 * random.normal(size=counts.sum())
    weights = linear(score, signs)
    if kind != "linear":
        weights = Weights(size)
        weights.add("generator", signs)
    if kind == "exact":
        weights.add_multivariation("homer", np.ones(size), ["A"], [np.exp(score / 3)], [np.exp(-score / 3)])
    if kind == "jets":
        own = np.repeat(score, counts) + random.normal(size=len(x))
        weights = JetWeights(weights, counts, np.arange(len(x)), 1 + own[:, None] * [0, 1, -1], ["A"])
    x = ak.unflatten(x, counts)
    return fill_variations([X, PASSED], [x, x > 0.5], weights)


def mean(histogram):
    return np.average(histogram.axes[0].centers, weights=histogram.values().reshape(len(histogram.axes[0]), -1).sum(1))


def three(histogram):
    """A bin, a mean and an efficiency."""
    values = histogram.values()
    return [values[6].sum(), mean(histogram), values[:, 1].sum() / values.sum()]


@quietly
@pytest.mark.parametrize("kind", ["linear", "exact", "jets"])
def test_the_noise_is_the_scatter_of_independent_samples(kind):
    found = [quote(toy(seed, kind=kind), three) for seed in range(100)]
    shifts, stated = np.array([one.shifts["A"] for one in found]), np.array([one.noise for one in found])
    assert np.sqrt(np.mean(stated**2, axis=0)) == pytest.approx(shifts.std(axis=0, ddof=1), rel=0.15)
    assert shifts[:, 1].mean() == pytest.approx(0.5 / 3 if kind == "exact" else 0.5, rel=0.05)


def test_a_bins_noise_adds_an_events_entries_first():
    random = np.random.default_rng(1)
    x, score = random.uniform(-6, 6, 5000), random.normal(3, 1, 5000)
    found = quote(fill_variations(X, np.repeat(x[:, None], 4, axis=1), linear(score)), lambda h: h)
    squares = np.histogram(x, X.edges, weights=(4 * score) ** 2)[0]
    assert np.mean(found.noise**2 / squares) == pytest.approx(1, abs=0.15)
    assert found.band**2 + found.noise**2 == pytest.approx(np.histogram(x, X.edges, weights=4 * score)[0] ** 2)


def test_what_the_weights_do_not_move_has_no_band_and_a_warning():
    with pytest.warns(HomerWarning, match="noise of the weights.* times as many events"):
        found = [quote(toy(seed, 1000, slope=0), mean) for seed in range(30)]
    ratios = np.array([one.band / one.noise for one in found])
    assert np.median(ratios) == 0 and ratios.max() < 3


def test_a_change_of_the_sum_alone_gives_a_mean_neither_band_nor_noise():
    found = fill_variations(X, np.linspace(-3, 5, 500), linear(np.full(500, 0.1)))
    assert (result := quote(found, mean)).band < 1e-12 and result.noise < 1e-12


@quietly
def test_the_noise_follows_sums_factors_slices_pickles_and_files(tmp_path):
    chunks = [toy(seed, 500) for seed in range(3)]
    whole = accumulate(pickle.loads(pickle.dumps({"h": one})) for one in chunks)["h"]
    write_results(tmp_path / "h.root", {"a": {"h": whole}}, stamp("histograms"))
    (stored,) = read_histograms(tmp_path / "h.root").values()
    expected = quote(whole, lambda h: h.values()[4:8].sum())
    for same in (
        sum(chunks)[:, 4:8, :],
        (copy.deepcopy(stored) * 6 / 2)[{"x": slice(4, 8)}] * np.full((1, 4, 1), 1 / 3),
        stored.project("x", "variation")[::2j, :][2:4, ...],
        (chunks[0] + chunks[1][["homer_ADown", "nominal", "homer_AUp"], :, :] + chunks[2])[{-2: slice(4, 8)}],
    ):
        found = quote(same, lambda h: h.sum())
        assert (found.value, found.band, found.noise) == pytest.approx((expected.value, expected.band, expected.noise))
    assert parts_of(chunks[0]) == pytest.approx(parts_of(toy(0, 500)))


def test_a_histogram_is_still_what_programs_expect(tmp_path):
    found = fill_variations(X, [0.5, 1.5], linear(np.array([0.5, 2])), baseline=np.ones(2))
    assert list(found.axes[0]) == ["nominal", "homer_AUp", "homer_ADown", "baseline"] and found.axes[1:] == (X,)
    assert type(found["nominal", :]) is hist.Hist and found == hist.Hist(found._to_uhi_())
    with uproot.recreate(tmp_path / "h.root") as file:
        file["h"] = found
        assert file["h"].values().tolist() == found.values().tolist()


def test_noise_that_is_not_known_is_never_stated():
    new, old, edited = toy(1), hist.Hist(toy(2)), toy(3)
    edited.view().value *= 2
    for one in (old, old + new, new + old, edited, edited + new, new.copy().fill("homer_AUp", 0, True)):
        with pytest.warns(HomerWarning, match="noise is not known"):
            found = quote(one, lambda h: h.values())
        assert np.isnan(found.noise).all() and found.band == pytest.approx(band(one)[1])


def test_tiny_chunks_fill_all_subsamples_and_other_factors_move_no_event():
    scores = np.random.default_rng(1).normal(size=(300, 2))
    counts = parts_of(sum(fill_variations(X, [0.5, 0.5], linear(two)) for two in scores))[0].sum(axis=0)
    assert counts.var() < 1.6 * 600 / SUBSAMPLES
    plain, scaled = (fill_variations(X, scores[:, 0], linear(scores[:, 1], factor)) for factor in (1, -0.37))
    assert parts_of(scaled) == pytest.approx(-0.37 * parts_of(plain))


@quietly
def test_a_quote_prints_its_shifts_and_negative_bins():
    found = quote(fill_variations(X, [0.5, 1.5], linear(np.array([0.5, 2]))), lambda h: h.sum())
    assert str(found).startswith("2 ± ") and "\n  A: +2.5 ± " in str(found)
    assert found.negative == ["x 1 to 2 (homer_ADown)"] and found.negative[0] in str(found)


def test_several_axes_pair_events_with_lists_and_drop_what_either_lacks():
    values = [ak.Array([[0.5, None], [1.5], [2.5, 3.5]]), ak.Array([True, None, False])]
    found = fill_variations(
        [X, PASSED], values, linear(np.zeros(3)), mask=ak.Array([[True, True], [True], [False, True]])
    )
    assert np.argwhere(found["nominal", :, :].values()).tolist() == [[6, 1], [9, 0]]
    for wrong, message in ((values[:1], "2 axes"), ([values[0], [[True]] * 3], "cannot be paired")):
        with pytest.raises(HomerError, match=message):
            fill_variations([X, PASSED], wrong, linear(np.zeros(3)))


def test_what_cannot_be_quoted_is_refused():
    found = toy(1, 100)
    for histogram, function, message in (
        ({"h": found}, mean, "not a dict"),
        (found[["nominal"], :, :], mean, "HOMER's variations"),
        (found, lambda h: None, "must return a number"),
        (found, lambda h: h.values()[h.values() > 0], "same shape"),
    ):
        with pytest.raises(HomerError, match=message):
            quote(histogram, function)
