"""What `plot` draws: ratio panels that hold their curves, joined bins, a band's breakdown and a χ² against data."""

import json

import hist
import numpy as np
import pytest
from coffea.analysis_tools import Weights
from matplotlib.figure import Figure
from scipy import stats

import homer_hep
from homer_hep import HomerError, HomerWarning, fill_variations, plot_comparison
from homer_hep.io.provenance import stamp
from homer_hep.io.results import write_results
from homer_hep.plotting.figures import new_figure
from homer_hep.plotting.onaxes import banded, quantity
from homer_hep.plotting.panels import draw_shares, panels

pytestmark = pytest.mark.usefixtures("unpainted")

AXIS = hist.axis.Regular(40, 0, 1, name="x")
EVEN = (np.arange(40_000) + 0.5) / 40_000


def filled(x, nominal, **shifts):
    """Each variation multiplies the nominal weight by 1 ± its shift."""
    weights, up = Weights(len(x)), [nominal * (1 + shift) for shift in shifts.values()]
    weights.add_multivariation("homer", nominal, list(shifts), up, [2 * nominal - one for one in up])
    return fill_variations(AXIS, x, weights, baseline=np.ones(len(x)))


def written(path, result, **about):
    write_results(path, result, stamp("histograms", **about))
    return path


@pytest.mark.parametrize(("slope", "scale"), [(0.005, "linear"), (0.1, "linear"), (1, "linear"), (8, "log")])
def test_a_ratio_panel_is_filled_by_its_curve_and_band_and_holds_them(slope, scale):
    histogram = filled(EVEN, np.exp(slope * (EVEN - 0.5)), Eig1=min(0.1, slope / 5))
    plot_comparison(histogram, *(axes := Figure().subplots(2)))
    ratio, band = histogram["nominal", :].values() / 1000, homer_hep.band(histogram)[1] / 1000
    low, high = axes[1].yaxis.get_transform().transform(axes[1].get_ylim())
    least, most = axes[1].yaxis.get_transform().transform([(ratio - band).min(), (ratio + band).max()])
    assert axes[1].get_yscale() == scale and low < least < most < high and most - least > 0.8 * (high - low)


@pytest.mark.parametrize(("nominal", "curves"), [(np.ones(len(EVEN)), 1), (1 + 1e-3 * EVEN, 2)])
def test_a_sample_that_the_weights_do_not_move_is_drawn_once(nominal, curves):
    plot_comparison(filled(EVEN, nominal, Eig1=0.1), *(axes := Figure().subplots(2)))
    assert len(axes[0].get_legend().texts) == curves
    assert axes[1].get_ylim() == pytest.approx((0.88, 1.12), abs=2e-3)


def test_a_bin_that_one_weight_decides_is_joined_and_nothing_is_lost():
    weights = np.ones(len(EVEN))
    weights[20_500] = 400
    histogram = filled(EVEN, weights, Eig1=0.1 * EVEN)
    kept, joined = (banded(histogram, density=True, join=join) for join in (False, True))
    assert kept.weighted.values.max() > 1.35 and joined.weighted.values.max() < 1.11
    assert set(joined.edges) < set(kept.edges) and joined.edges[:21].tolist() == kept.edges[:21].tolist()
    assert joined.weighted.values @ np.diff(joined.edges) == pytest.approx(1)
    assert not banded(filled(EVEN, np.ones(len(EVEN)), Eig1=0.1), density=True, join=True).is_joined


@pytest.mark.parametrize(("label", "unit"), [("$p_T$ [GeV]", " [1/GeV]"), ("p [GeV/c]", " [1/(GeV/c)]"), ("n", "")])
def test_a_density_has_the_inverse_of_the_axis_unit(label, unit):
    assert quantity(hist.Hist.new.Reg(1, 0, 1, label=label).Weight(), density=True) == f"probability density{unit}"


def test_plot_says_which_variation_makes_the_band(command, tmp_path):
    side = np.sign(EVEN - 0.5)
    # The third only scales the histogram, so it leaves the shape alone.
    histogram = filled(EVEN, np.ones(len(EVEN)), Eig1=0.03 * side, Eig2=-0.04 * side, Eig3=0.5)
    path = written(tmp_path / "h.root", {"x": histogram}, variationNotes={"Eig2": "more strange quarks"})
    printed = command("plot", path, "--breakdown", "-o", tmp_path / "p").stdout
    band = json.loads((tmp_path / "p/plots.json").read_text())["bands"]["x"]
    assert band["typical"] == pytest.approx(0.05)
    assert band["shares"] == pytest.approx({"Eig2": 0.64, "Eig1": 0.36, "Eig3": 0})
    assert "±5%" in printed and "64% Eig2: more strange quarks\n    36% Eig1\n" in printed and "Eig3" not in printed
    assert (tmp_path / "p/x_breakdown.png").is_file()


@pytest.mark.parametrize("density", [False, True])
def test_the_hatched_noise_is_that_of_quote(density):
    random = np.random.default_rng(1)
    histogram = filled(x := random.uniform(size=4000), np.ones(4000), A=9 * (x - 0.5) + random.normal(size=4000), B=x)
    expected = homer_hep.quote(histogram, lambda h: h.density() if density else h.values())
    homer_hep.plot_band(histogram, ax := Figure().subplots(), density=density)
    plot_comparison(histogram, *(axes := Figure().subplots(2)), density=density)
    for one, scale in ((ax, 1), (axes[0], 1), (axes[1], expected.value)):
        (hatched,) = (patch.get_data() for patch in one.patches if patch.get_hatch())
        assert (hatched.values - hatched.baseline) / 2 * scale == pytest.approx(expected.noise)


def test_plot_names_a_band_of_noise_a_negative_bin_and_noise_that_is_not_known(command, tmp_path):
    x, score = EVEN[::40], np.random.default_rng(1).normal(size=1000)
    noisy = filled(x, np.ones(1000), A=score + 3 * (x < 0.025))
    result = {"null": filled(x, np.ones(1000), A=score), "real": noisy, "old": hist.Hist(noisy)}
    printed = command("plot", written(tmp_path / "h.root", result), "--keep-bins", "-o", tmp_path / "p").stdout
    null, real, old = printed.split(".png")[1:]
    assert "times as many events" in null and "negative" not in null and "old: The noise is not known" in old
    assert "negative: x 0 to 0.025 (homer_ADown)." in real
    numbers = json.loads((tmp_path / "p/plots.json").read_text())
    # Forty bins of 25 events, less the one degree of freedom of the area.
    assert numbers["bands"]["null"]["noise"] == pytest.approx(np.sqrt(39 / 1000), rel=0.1)
    assert numbers["bands"]["old"]["noise"] is None and numbers["negative"]["real"] == ["x 0 to 0.025 (homer_ADown)"]


@pytest.mark.filterwarnings("error:Glyph")
def test_the_longest_legend_of_a_breakdown_can_be_read(tmp_path):
    names, note = [f"Eig{number}" for number in range(1, 8)], max(homer_hep.load_model("lep").variation_notes, key=len)
    [panel] = panels(filled(EVEN, np.ones(len(EVEN)), **dict.fromkeys(names, 0.1 * EVEN)))
    with new_figure(tmp_path / "x") as figure:
        draw_shares(figure, "x", panel, panel.banded(), dict.fromkeys(names, f"⟨z⟩ {note} {note}"))
        figure.draw_without_rendering()
        legend, label = (one.get_window_extent() for one in (figure.axes[0].get_legend(), figure.axes[0].xaxis.label))
    assert 0 <= legend.y0 < legend.y1 < label.y0 and 0 <= legend.x0 < legend.x1 <= figure.bbox.x1


def test_the_chi2_against_data_is_that_of_a_contingency_table_and_falls_with_right_weights(tmp_path):
    random = np.random.default_rng(1)
    x, theirs = random.uniform(size=40_000), np.log1p(random.uniform(size=30_000) * np.expm1(0.3)) / 0.3
    ours, data = filled(x, np.exp(0.3 * x), Eig1=0.1 * x), hist.Hist(AXIS, storage="weight").fill(theirs)
    paths = written(tmp_path / "h.root", {"x": ours, "y": ours}), written(tmp_path / "d.root", {"x": data})
    with pytest.warns(HomerWarning, match=r"y \(it has no such histogram\)"):
        homer_hep.plot_histograms(paths[0], tmp_path / "p", data=paths[1])
    chi2 = json.loads((tmp_path / "p/plots.json").read_text())["chi2"]["x"]
    expected = stats.chi2_contingency([ours["baseline", :].values(), data.values()])
    assert chi2["baseline"] == {"chi2": pytest.approx(expected.statistic, rel=0.02), "dof": expected.dof}
    assert stats.chi2.sf(chi2["baseline"]["chi2"], 39) < 1e-6 and stats.chi2.sf(*chi2["nominal"].values()) > 0.01

    other = written(tmp_path / "other.root", {"x": data[::2j]})
    with pytest.raises(HomerError, match="the bins differ"):
        homer_hep.plot_histograms(paths[0], tmp_path / "q", data=other)
