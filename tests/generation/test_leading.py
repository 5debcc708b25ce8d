"""Models in which the first three breaks from each end of a string have an f(z) of their own."""

import shutil
import subprocess
import sys

import awkward as ak
import numpy as np
import pytest
from conftest import ROOT
from helpers import collection, pull, read, weight_matrix

import homer_hep
from homer_hep import HomerError
from homer_hep.inputs.finding import find_files
from homer_hep.models.direct import DirectModel
from homer_hep.weights.basis import PARAMETERS
from homer_hep.weights.leading import is_leading


def model_of(sample, leading=0.6, others=-0.25):
    """With these changes of a for u, d and s."""
    theta = np.zeros((8, PARAMETERS))
    theta[:2, 0], theta[6:, 0] = others, leading
    return DirectModel.at(find_files(sample)[0].generators[0], theta.ravel())


def attached(model, sample, folder, client):
    return np.concatenate(
        [weight_matrix(one) for one in homer_hep.attach(model, sample, folder, client=client).files.values()]
    )[:, 0]


def features(events):
    particles = collection(events, "Particle")
    momenta = np.sqrt(particles.px**2 + particles.py**2 + particles.pz**2)
    return [
        one.to_numpy() for one in (ak.max(momenta, axis=1), ak.sum(momenta < 1, axis=1), ak.sum(momenta > 4, axis=1))
    ]


@pytest.fixture(scope="module")
def drawn(z_pole, make_sample):
    return read(make_sample("z-pole", 10_000, 7, model=model_of(z_pole)))


def test_only_the_first_three_light_breaks_of_each_end_are_weighed(z_pole):
    breaks, expected = collection(read(z_pole), "Break")[:300], []
    for event in breaks.tolist():
        ends = [(one["chain"], one["fromPos"]) for one in event]
        light = [max(abs(one["idOld"]), abs(one["idNew"])) <= 3 for one in event]
        expected += [ends[:at].count(end) < 3 and light[at] for at, end in enumerate(ends)]
    model = model_of(z_pole, others=0)
    exact = homer_hep.Exact(0.68 + 0.6, 0.98).model(model.baseline).break_log_weights(breaks)[:, 0]
    assert 0.2 < np.mean(expected) < 0.6
    np.testing.assert_allclose(model.break_log_weights(breaks)[:, 0], exact * expected, atol=1e-3)


def test_leaving_out_early_breaks_makes_no_other_break_leading(z_pole):
    breaks = collection(read(z_pole), "Break")[:2000]
    assert 0.2 < ak.mean(breaks.early) < 0.4 and not ak.any(breaks.early & breaks.accepted)
    kept = ~ak.flatten(breaks.early).to_numpy()
    whole, trimmed = is_leading(breaks)[kept], is_leading(breaks[~breaks.early])
    assert not (trimmed & ~whole).any() and (trimmed == whole).mean() > 0.97


def test_weights_agree_with_drawn_events_and_gain_from_leaving_out_early_breaks(z_pole, drawn, client, tmp_path):
    model, plain = model_of(z_pole), read(z_pole)
    weights, breaks = attached(model, z_pole, tmp_path, client), collection(plain, "Break")
    np.testing.assert_allclose(weights, model.weights(breaks)[:, 0], rtol=1e-5)
    pairs = list(zip(features(plain), features(drawn), strict=True))
    assert max(abs(pull(before, weights, after)) for before, after in pairs) < 3.5
    assert max(abs(pull(before, np.ones(len(plain)), after)) for before, after in pairs) > 6
    assert abs(weights.mean() - 1) < 3.5 * weights.std() / len(weights) ** 0.5
    whole = model.weights(ak.without_field(breaks, "early"))[:, 0]
    assert np.log(weights).var() < 0.8 * np.log(whole).var()


def test_recovered_histories_agree_with_drawn_events(drawn, z_pole, client, tmp_path):
    plain = tmp_path / "z.hepmc3"
    subprocess.run([sys.executable, "-m", "homer_hep.plain_pythia", plain, "-n", "4000"], check=True, timeout=120)
    sample = homer_hep.recover(plain, tmp_path / "sample", generated_with="monash", client=client)
    weights = attached(model_of(z_pole), sample, tmp_path / "weights", client)
    pairs = list(zip(features(read(sample)), features(drawn), strict=True))
    assert max(abs(pull(before, weights, after)) for before, after in pairs) < 3.5
    assert max(abs(pull(before, np.ones(len(weights)), after)) for before, after in pairs) > 6


def test_what_does_not_tell_a_breaks_place_is_refused(z_pole, small, client, tmp_path):
    with pytest.raises(HomerError, match="needs the breaks' chain, fromPos"):
        model_of(z_pole).weights(collection(read(z_pole), "Break")[["z", "mT2", "idOld", "idNew"]])
    old = shutil.copytree(ROOT / "tests" / "fixtures" / "format-2" / "sample", tmp_path / "old")
    with pytest.raises(HomerError, match=r"Break_stage.*earlier homer-hep"):
        homer_hep.attach(model_of(old), old, tmp_path / "weights", client=client)
    with pytest.raises(HomerError, match="--model leading is for published tables"):
        homer_hep.fit(small, small, model="leading", client=client)
