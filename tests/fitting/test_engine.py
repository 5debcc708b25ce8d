"""The loop, the samples that it draws, and its band at the end of a range."""

import subprocess
import sys
from contextlib import nullcontext
from dataclasses import replace

import awkward as ak
import numpy as np
import pytest

import homer_hep
from homer_hep import HomerError
from homer_hep.fitting.direct.engine import minimise
from homer_hep.fitting.direct.eventloss import EventLoss
from homer_hep.fitting.direct.outcome import model_of
from homer_hep.fitting.direct.parameters import Parameters
from homer_hep.fitting.direct.settings import Setting, settings_named
from homer_hep.fitting.direct.simulation import Simulation
from homer_hep.inputs.finding import find_files
from homer_hep.observables.summaries import Polynomials
from homer_hep.prediction.sums import predict
from homer_hep.samples import signatures
from homer_hep.samples.blocks import load_blocks
from homer_hep.samples.opening import open_sample


class BackwardsLoss(EventLoss):
    """Its slopes have the wrong sign, so every step goes uphill, however short."""

    def near(self, x, prediction, *, settled):
        linear = super().near(x, prediction, settled=settled)
        return replace(linear, response=-linear.response)


def test_a_fit_that_only_backs_off_has_not_converged(sim, data, client):
    ours, theirs = (open_sample(one, "sample", (), None).first(10_000) for one in (sim, data))
    parameters = Parameters.of(ours.generator, "lund")
    blocks = load_blocks(ours, parameters.basis, client)
    summaries = Polynomials.suited_to(blocks.head())
    observed, found = predict(load_blocks(theirs, None, client), summaries), {}
    for kind in (EventLoss, BackwardsLoss):
        loss = kind(observed.values, observed.covariance, summaries, parameters.prior)
        result = minimise(Simulation.of(parameters, summaries, blocks, ours.generator), loss)
        found[kind] = model_of(result, parameters, loss, "lund").summary
    assert found[EventLoss]["converged"] and found[EventLoss]["stepOverBand"] < 0.2
    wrong = found[BackwardsLoss]
    assert not wrong["converged"] and wrong["stepOverBand"] > 3 and wrong["lund"]["a"] == pytest.approx(0.68, abs=0.01)
    assert any("No convergence" in one for one in wrong["warnings"])


@pytest.mark.parametrize("start", [0.2, 0.0, -0.3])
def test_a_setting_and_its_coordinate_agree(start):
    setting, u = Setting("x", start, min(2 * start, 0), 1, True), np.array([0.3, 0.3 + 1e-6])
    assert setting.value(0.0) == start and setting.position(setting.value(0.3)) == pytest.approx(0.3)
    assert np.diff(setting.value(u))[0] / 1e-6 == pytest.approx(setting.slope(0.3), rel=1e-4)


def kaons(events):
    return ak.sum(abs(events.Particle_pdgId) == 321, axis=1)


def test_a_setting_at_its_bound_has_a_one_sided_variation(make_sample, quiet_fit):
    """The data have more kaons than any probStoUD gives."""
    name = "StringFlav:probStoUD"
    sim = make_sample("qq", 4000, 1, settings=[f"{name} = 0.9"])
    data = make_sample("qq", 4000, 2, settings=[f"{name} = 1", "StringFlav:mesonSvector = 0", "StringFlav:etaSup = 0"])
    columns = {"kaons": kaons, "n": lambda events: events.nParticle}
    model = quiet_fit(sim, data, columns=columns, tune=[name], model="lund")
    points = model.tuned_points[name]
    assert points[0] == points.max() == 1 and 0.8 < points.min() < 0.999


def test_a_setting_that_no_weight_reaches_comes_from_new_samples(make_sample, quiet_fit):
    name = "StringFragmentation:stopMass"
    sim, data = (
        make_sample("qq", 10_000, seed, settings=[f"{name} = {value}"]) for seed, value in ((1, 1.2), (2, 1.7))
    )
    summary = quiet_fit(sim, data, tune=[name], model="lund").summary
    found = summary["tuned"][name]
    assert summary["converged"] and 10_000 <= summary["newEvents"] <= 30_000
    assert abs(found["value"] - 1.7) < 3 * found["error"] < 0.5


@pytest.mark.parametrize("beyond", [0, 0.1])
def test_stop_mass_stays_where_pythia_can_decay_a_psi(beyond, small, client, tmp_path):
    name, files = "StringFragmentation:stopMass", find_files(small)
    (setting,) = settings_named([name], files[0].generators[0], files, None)
    lines = [f"{name} = {setting.high + beyond}", "100443:onMode = off"]
    lines += ["100443:onIfAll = 22 21 21", "23:onMode = off", "23:onIfAny = 5", "511:oneChannel = 1 1 0 100443 311"]
    with pytest.raises(HomerError, match="hung") if beyond else nullcontext():
        homer_hep.generate("z-pole", tmp_path, events=20, seed=1, settings=lines, timeout=4, client=client)


def test_flavours_are_fitted_on_a_recovered_simulation(make_sample, quiet_fit, client, tmp_path):
    name, plain = "StringFlav:probStoUD", tmp_path / "z.hepmc3"
    subprocess.run([sys.executable, "-m", "homer_hep.plain_pythia", plain, "-n", "3000"], check=True, timeout=120)
    sim = homer_hep.recover(plain, tmp_path / "sim", generated_with="monash", client=client)
    data = make_sample("z-pole", 3000, 2, settings=[f"{name} = 0.26"], histories=False)
    # Counts alone would leave a and b free to rise together, and the strangeness with them.
    columns = {"kaons": kaons, "n": lambda events: events.nParticle, "pz": lambda events: abs(events.Particle_pz)}
    summary = quiet_fit(sim, data, columns=columns, tune=[name], model="lund").summary
    found = summary["tuned"][name]
    assert summary["newEvents"] == 0 and abs(found["value"] - 0.26) < 3 * found["error"] < 0.043


def test_known_events_are_found_across_slabs(monkeypatch):
    random = np.random.default_rng(0)
    known = random.random((3000, 3)).astype(np.float32) * np.float32([1e-3, 1, 1])
    asked = np.vstack([known[::3] + 1e-5, random.random((500, 3)) * [1e-3, 1, 1], np.full((5, 3), np.nan)])
    expected = (np.abs(asked[:, None] - known).max(axis=2) < 2e-5).any(axis=1)
    monkeypatch.setattr(signatures, "_SLAB_EVENTS", 200)
    assert expected.sum() >= 1000
    np.testing.assert_array_equal(signatures.among(asked, known), expected)
