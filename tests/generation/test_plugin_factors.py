"""The plugin's weights for fitted flavour and p_T settings, against those of weights/hadronization.py."""

import zlib
from dataclasses import replace

import numpy as np
import pytest

from homer_hep import HomerError
from homer_hep.cards.card import read_card
from homer_hep.generation.job import Job
from homer_hep.generation.running import run_job
from homer_hep.generation.tabulation import tabulate
from homer_hep.io.baskets import collection_of, joined
from homer_hep.io.branches import weight_branches
from homer_hep.models.direct import DirectModel
from homer_hep.models.tunes import plain_weigher
from homer_hep.weights.basis import PARAMETERS
from homer_hep.weights.reach import FLAGS, REACHED, Z

SETTINGS = [name for name in REACHED if not name.startswith(Z) and name not in FLAGS]
STRANGE, SIGMA = "StringFlav:probStoUD", "StringPT:sigma"
# With junctions, and with diquarks at the strings' ends.
PP = ("SoftQCD:nonDiffractive = on", "Beams:eCM = 50", "ColourReconnection:mode = 1", "BeamRemnants:remnantMode = 1")


def run(commands, events):
    messages = list(run_job(Job(commands, 1, 0, events, True, 120), "test"))
    return joined([content for kind, content in messages if kind == "block"]), dict(messages)["generator"]


@pytest.fixture(scope="module")
def default(plugin):
    return run(read_card("z-pole"), 1)[1]


def tuned(generator, values, shifts, classes=1, **more):
    """With one eigenvariation."""
    theta = 0.05 * np.random.default_rng(1).normal(size=(2, classes * PARAMETERS))
    model = DirectModel.at(replace(generator, settings=generator.settings | values), theta[0])
    return replace(
        model, shifts=theta[1:], tuned_shifts={name: np.array([one]) for name, one in shifts.items()}, **more
    )


@pytest.fixture
def weigh(plugin, tmp_path):
    def weigh(model, *lines, card="z-pole", events=20, text=None):
        (tmp_path / "model.fz").write_text(text or tabulate(model).text())
        own = [f"Homer:model = {tmp_path / 'model.fz'}", "Homer:weights = on", "Homer:draw = off"]
        columns, generator = run(read_card(card, [*plugin.lines, *own, *lines]), events)
        weights = np.column_stack([columns[name] for name in weight_branches("extraWeight_homerWeight", 1)])
        breaks, final_two, products = (
            collection_of(columns, name, [one.partition("_")[2] for one in columns if one.startswith(f"{name}_")])
            for name in ("Break", "FinalTwo", "Product")
        )
        # The plugin does not weigh the products.
        return np.log(weights), generator, (breaks, final_two, products[:, :0])

    return weigh


@pytest.mark.parametrize("classes", [1, 8])
@pytest.mark.parametrize("case", ["z-pole", "pp"])
def test_the_weights_lead_from_any_tune_to_every_setting_of_the_model(case, classes, default, weigh, tmp_path):
    def tune(seed):
        random = np.random.default_rng(seed)
        middles = {
            name: np.clip(default.settings[name], low + 0.2, high - 0.2) for name, (low, high) in REACHED.items()
        }
        return {name: float(middles[name] + random.uniform(-0.04, 0.04)) for name in SETTINGS}

    shifts = dict(zip(SETTINGS[1:], np.random.default_rng(3).uniform(-0.03, 0.03, len(SETTINGS)), strict=False))
    model = tuned(default, tune(1) | {FLAGS[1]: True}, shifts, classes)
    (tmp_path / "pp.cmnd").write_text("\n".join(PP))
    lines = [f"{name} = {value}" for name, value in tune(2).items()]
    found, own, history = weigh(model, *lines, card=tmp_path / "pp.cmnd" if case == "pp" else case, events=100)
    wanted = plain_weigher(model, own, (*SETTINGS, FLAGS[1])).ratio.log_weights(*history)
    np.testing.assert_allclose(found, wanted, atol=5e-4)
    assert (found - plain_weigher(model).ratio.log_weights(history[0])).std(axis=0).min() > 0.3


@pytest.mark.parametrize("strange", [0.25, 0.217])
def test_while_it_draws_the_weights_start_from_what_was_drawn(strange, default, weigh):
    model = tuned(default, {STRANGE: 0.25}, {STRANGE: 0.02, SIGMA: 0.01})
    found, own, history = weigh(model, "Homer:draw = on", f"{STRANGE} = {strange}")
    wanted = plain_weigher(model, own, (STRANGE, SIGMA)).ratio.log_weights(*history)
    np.testing.assert_allclose(found, wanted, atol=5e-4)
    assert (found[:, 0] == 0).all() == (strange == 0.25)


def test_an_earlier_model_changes_z_alone_where_pythia_has_its_settings(default, weigh):
    model = tuned(default, {STRANGE: 0.25}, {STRANGE: 0.02}, format=2)
    body = "".join(tabulate(model).text().splitlines(keepends=True)[1:-1])
    earlier_file = f"homer-fz 2 {zlib.crc32(body.encode())}\n{body}"
    found, _, history = weigh(model, f"{STRANGE} = 0.25")
    np.testing.assert_allclose(found, plain_weigher(model).ratio.log_weights(history[0]), atol=1e-4)
    found, own, history = weigh(model, text=earlier_file)
    np.testing.assert_allclose(found, plain_weigher(model, own, (STRANGE,)).ratio.log_weights(*history), atol=1e-4)


@pytest.mark.parametrize(
    ("values", "line", "message"),
    [
        ({"TimeShower:alphaSvalue": 0.14}, "", r"TimeShower:alphaSvalue = 0\.14\. No weight reaches"),
        ({"StringFlav:mesonSL1S1J2": 0.2}, "", "with StringFlav:mesonSL1S1J2 = 0, so it never draws"),
        ({}, "StringPT:enhancedFraction = 0", "with StringPT:enhancedFraction = 0, so it never draws"),
        ({}, f"{SIGMA} = 0", "to or from StringPT:sigma = 0"),
        ({STRANGE: 0.999}, "", "probStoUD = 1.009, which is outside"),
        ({}, "ClosePacking:doClosePacking = on", "With ClosePacking:doClosePacking"),
    ],
)
def test_what_no_weight_reaches_is_refused_by_name(values, line, message, default, weigh):
    values = {STRANGE: 0.25} | values
    with pytest.raises(HomerError, match=message):
        weigh(tuned(default, values, dict.fromkeys(values, 0.01)), *filter(None, [line]))
