"""Exact weights, and the direct fit's basis, against PYTHIA and numerical integration."""

import awkward as ak
import numpy as np
import pytest
from helpers import collection, pull, read
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad

import homer_hep
from homer_hep.cards.card import read_card
from homer_hep.cards.pythia import pythia8
from homer_hep.generation.eventloop import EventSource
from homer_hep.io.eventfiles import open_events
from homer_hep.models.direct import DirectModel
from homer_hep.weights.basis import PARAMETERS, Basis
from homer_hep.weights.lund import Lund

FLAVOURS = [(1, -2), (3, 1), (2, -3), (1, 2101), (2203, 1), (3201, 3303), (4, -1), (-5, 2103), (4101, -3), (5, 3)]


def baseline(sample):
    return open_events(str(sample.files[0])).generators[0]


def breaks_at(z, mt2, old, new):
    columns = np.broadcast_arrays(np.float32(z), np.float32(mt2), old, new)
    return ak.zip(dict(zip(("z", "mT2", "idOld", "idNew"), map(np.atleast_1d, columns), strict=True)))[None]


def pythia_density(source, old, new, mt2):
    """The normalised density, with a, b and c from PYTHIA's own StringZ."""
    selector, info = pythia8.StringZ(), source.pythia.infoPython()
    selector.initInfoPtr(info)
    selector.init()
    selector.initFlav(old, new)
    selector.initShape(mt2)
    a, b, c = selector.aShape, selector.bShape, selector.cShape

    def shape(z):
        return (1 - z) ** a * z**-c * np.exp(b - b / z)

    norm = quad(shape, 0, 1, points=[0.01, 0.1, 0.9], epsabs=0, epsrel=1e-9)[0]
    return lambda z: shape(z) / norm


@pytest.mark.parametrize("old_rule", ["on", "off"])
def test_exact_weights_use_pythias_shape_for_every_flavour(old_rule):
    common = [f"StringZ:useOldAExtra = {old_rule}", "StringZ:aExtraSQuark = 0.3"]
    before, after = (
        EventSource(read_card("qq", common + change), histories=False)
        for change in ([], ["StringZ:aLund = 0.25", "StringZ:bLund = 0.7"])
    )
    model, z = homer_hep.Exact(0.25, 0.7).model(before.generator), np.array([0.125, 0.5, 0.9375])
    for old, new in FLAVOURS:
        for mt2 in (0.03125, 1.0, 30.0):
            expected = pythia_density(after, old, new, mt2)(z) / pythia_density(before, old, new, mt2)(z)
            np.testing.assert_allclose(
                model.break_log_weights(breaks_at(z, mt2, old, new))[:, 0], np.log(expected), atol=3e-5
            )


def test_peterson_breaks_keep_weight_1_and_ropes_are_refused():
    source = EventSource(read_card("qq", ["StringZ:usePetersonB = on"]), histories=False)
    weights = homer_hep.Exact(0.3).model(source.generator).break_log_weights(breaks_at(0.7, 28.0, [5, 4], 1))
    assert weights[0, 0] == 0 != weights[1, 0]
    with pytest.raises(homer_hep.HomerError, match="Ropewalk:doFlavour"):
        Lund.from_settings(source.generator.settings | {"Ropewalk:RopeHadronization": True, "Ropewalk:doFlavour": True})


@pytest.mark.parametrize("scenario", ["shower", "z-pole"])
def test_exact_weights_average_1_and_make_the_other_sample(scenario, sim, z_pole, z_pole_data, make_sample):
    if scenario == "shower":
        before, after = sim, make_sample("shower", 30_000, 6, settings=["StringZ:aLund = 0.45", "StringZ:bLund = 0.85"])
    else:
        before, after = z_pole, z_pole_data
    events, others = read(before), read(after)
    weights = homer_hep.Exact(0.45, 0.85).model(baseline(before)).weights(collection(events, "Break"))[:, 0]
    assert abs(weights.mean() - 1) < 3.5 * weights.std() / np.sqrt(len(weights))
    ours, theirs = (homer_hep.event_observables(collection(one, "Particle"), 90) for one in (events, others))
    for one, values in ((events, ours), (others, theirs)):
        values["hardBreaks"] = ak.sum(one.Break_z > 0.8, axis=1)
    assert max(abs(pull(ours[name], weights, theirs[name])) for name in ours) < 3.5
    assert abs(pull(ours["hardBreaks"], np.ones(len(weights)), theirs["hardBreaks"])) > 10


def direct(generator, theta):
    return DirectModel(baseline=generator, theta=theta, covariance=np.eye(PARAMETERS), shifts=np.zeros((0, PARAMETERS)))


def test_the_direct_model_contains_the_lund_family(z_pole):
    breaks, generator = collection(read(z_pole), "Break"), baseline(z_pole)
    theta = np.append([-0.3, -0.2], np.zeros(PARAMETERS - 2))
    exact = homer_hep.Exact(0.38, 0.78).model(generator)
    np.testing.assert_allclose(direct(generator, theta).log_weights(breaks), exact.log_weights(breaks), atol=2e-3)


@pytest.fixture(scope="module")
def source():
    return EventSource(read_card("z-pole"), histories=False)


@settings(max_examples=40)
@given(st.sampled_from(FLAVOURS), st.floats(0.02, 40), st.integers(0, 10**6))
def test_any_theta_is_normalised_for_every_flavour(source, flavours, mt2, seed):
    theta = np.random.default_rng(seed).normal(0, 0.15, PARAMETERS)
    z = (np.arange(20_000) + 0.5) / 20_000
    density = pythia_density(source, *flavours, mt2)(z)
    drawn = density > 1e-15
    log_weights = direct(source.generator, theta).break_log_weights(breaks_at(z[drawn], mt2, *flavours))[:, 0]
    assert np.exp(log_weights) @ density[drawn] / len(z) == pytest.approx(1, abs=5e-4)


def test_scores_are_the_derivative_of_the_coefficients(source):
    basis, random = Basis(Lund.from_settings(source.generator.settings)), np.random.default_rng(1)
    theta, step = random.normal(0, 0.1, PARAMETERS), random.normal(0, 1e-5, PARAMETERS)
    difference = (basis.values(theta + step) - basis.values(theta - step)) / 2
    np.testing.assert_array_equal(basis.values(theta), basis.coefficients(theta)[0])
    np.testing.assert_allclose(basis.coefficients(theta)[1] @ step, difference, atol=1e-10)
