"""The iterated fit, and fits to samples that were drawn from a model."""

import numpy as np
import pytest

import homer_hep
from homer_hep import HomerError
from homer_hep.prediction import drawing


def distance(model, a, b):
    """Of the fitted Lund parameters from these, as a χ² of two degrees of freedom."""
    lund = model.summary["lund"]
    off = np.array([lund["a"] - a, lund["b"] - b])
    return off @ np.linalg.solve(lund["covariance"], off)


def test_far_data_are_reached_and_a_killed_fit_goes_on(make_sample, quiet_fit, tmp_path, monkeypatch):
    far = ["StringZ:aLund = 1.9", "StringZ:bLund = 0.5"]
    sim, data = make_sample("qq", 8000, 21, settings=far), make_sample("qq", 8000, 22, histories=False)
    made, real = [], drawing.generate

    def dying(card, folder, **options):
        made.append(folder)
        if len(made) == 2:
            raise KeyboardInterrupt
        sample = real(card, folder, **options)
        reused.append(sample.reused / len(sample.files))
        return sample

    reused = []
    monkeypatch.setattr(drawing, "generate", dying)
    with pytest.raises(KeyboardInterrupt):
        quiet_fit(sim, data, tmp_path / "model", model="lund", iterations=6)
    model = quiet_fit(sim, data, tmp_path / "model", model="lund", iterations=6)
    assert made[:2] == made[2:4] and reused[:3] == [0, 1, 0] and [one.name for one in tmp_path.iterdir()] == ["model"]
    steps = model.summary["iterations"]
    assert steps[0]["effectiveEvents"] < 800 and steps[-1]["effectiveEvents"] > 7000
    assert distance(model, 0.68, 0.98) < 11.8
    assert model.baseline.settings["StringZ:aLund"] == 1.9 and model.baseline.drawn is None


def test_what_cannot_be_iterated_is_refused(small, make_sample, client):
    with pytest.raises(HomerError, match="--iterations needs the band"):
        homer_hep.fit(small, small, method="smeared", iterations=2)
    with pytest.raises(HomerError, match="prepare function"):
        homer_hep.fit(make_sample("shower", 200, 1, prepare=id, shard_size=200), small, iterations=2, client=client)
