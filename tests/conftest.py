"""Real samples, models and one Dask cluster, made once and shared by every test."""

import os
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import homer_hep

settings.register_profile("seeded", derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
settings.load_profile("seeded")

ROOT = Path(__file__).parent.parent
# Workers import `helpers` and the scripts' `truths` by name.
sys.path += [str(ROOT / "tests"), str(ROOT / "scripts")]


@pytest.fixture(scope="session")
def client():
    with homer_hep.connect(workers=2) as connected:
        yield connected


@pytest.fixture(scope="session")
def make_sample(client, tmp_path_factory):
    def make(card, events, seed, **options):
        folder = tmp_path_factory.mktemp("sample")
        options.setdefault("shard_size", -(-events // 2))
        return homer_hep.generate(card, folder, events=events, seed=seed, timeout=120, client=client, **options)

    return make


@pytest.fixture(scope="session")
def sim(make_sample):
    return make_sample("shower", 60_000, 1)


@pytest.fixture(scope="session")
def data(make_sample):
    return make_sample("shower", 60_000, 2, settings=["StringZ:aLund = 0.45"])


@pytest.fixture(scope="session")
def small(make_sample):
    return make_sample("shower", 600, 3)


@pytest.fixture(scope="session")
def z_pole(make_sample):
    return make_sample("z-pole", 30_000, 4)


@pytest.fixture(scope="session")
def z_pole_data(make_sample):
    return make_sample("z-pole", 30_000, 5, settings=["StringZ:aLund = 0.45", "StringZ:bLund = 0.85"])


@pytest.fixture(scope="session")
def quiet_fit(client):
    def fit(*arguments, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", homer_hep.HomerWarning)
            return homer_hep.fit(*arguments, client=client, **options)

    return fit


@pytest.fixture(scope="session")
def model_folder(sim, data, quiet_fit, tmp_path_factory):
    folder = tmp_path_factory.mktemp("direct") / "model"
    quiet_fit(sim, data, folder, holdout=0.3)
    return folder


@pytest.fixture(scope="session")
def model(model_folder):
    return homer_hep.load_model(model_folder)


@pytest.fixture(scope="session")
def smeared_model(sim, data, quiet_fit):
    options = homer_hep.Smeared(sigma=0.13, batch_size=1000, epochs=8)
    return quiet_fit(sim, data, method="smeared", settings=options, holdout=0.3)


@pytest.fixture(scope="session")
def small_weights(model, small, client, tmp_path_factory):
    return homer_hep.attach(model, small, tmp_path_factory.mktemp("weights"), per_break=True, client=client)


@pytest.fixture(scope="session")
def cli():
    """Run the real command in a process of its own."""

    def run(*arguments, fails=False, **options):
        command = [sys.executable, "-m", "homer_hep", *map(os.fspath, arguments)]
        done = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
        assert "Traceback" not in done.stderr, done.stderr
        assert (done.returncode != 0) == fails, done.stderr
        return done

    return run


@pytest.fixture(scope="session")
def public_data():
    """The folder of public measurement files, which is not part of the project."""
    folder = Path(os.environ.get("HOMER_HEP_DATA", ROOT.parent / "shared" / "data"))
    if not (folder / "lep").is_dir():
        pytest.skip("no public measurement files: set HOMER_HEP_DATA")
    return folder
