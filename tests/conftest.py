"""Real samples, models and one Dask cluster, made when a test first asks for them.

Under xdist the processes share the samples and models through files.
"""

import gc
import hashlib
import os
import pickle
import signal
import subprocess
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
from filelock import FileLock
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

import homer_hep
from homer_hep.cluster.tasks import connect
from homer_hep.generation.plugin.build import compiler
from homer_hep.generation.plugin.location import cache_folder
from homer_hep.inputs.finding import find_files
from homer_hep.models.direct import DirectModel
from homer_hep.observables.antikt import anti_kt
from homer_hep.weights.basis import PARAMETERS
from homer_hep.weights.lund import BREAK_CLASSES

settings.register_profile("seeded", derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
settings.load_profile("seeded")

ROOT = Path(__file__).parent.parent
# Workers import `helpers` and the scripts' `truths` by name.
sys.path += [str(ROOT / "tests"), str(ROOT / "scripts")]
# Tests and workers take every core, so the libraries' own threads would only spin. A plugin has loaded NumPy already.
os.environ["OMP_NUM_THREADS"] = "1"
threadpool_limits(1)
# A test with another home would build the plugin again.
os.environ["XDG_CACHE_HOME"] = str(cache_folder().parent)
# Each full collection of garbage walks the million objects of the libraries.
gc.set_threshold(*gc.get_threshold()[:2], 100)

# So that no process is left alone with a long file at the end. The first two need no fixture of each other's.
LONG_FIRST = (
    *("manual/test_pages.py", "fitting", "manual", "cli", "test_recipes.py", "io/test_faults.py", "attaching"),
    *("generation", "histories", "report", "analysis", "samples", "test_packaging.py", "weights"),
)


def pytest_collection_modifyitems(items):
    def rank(item):
        places = (at for at, name in enumerate(LONG_FIRST) if item.nodeid.startswith(f"tests/{name}"))
        return next(places, len(LONG_FIRST))

    items.sort(key=rank)
    gc.freeze()


@pytest.fixture(scope="session")
def client():
    """Tasks run in this process, on pickled copies as a worker gets them. Tests of Dask take `cluster`."""
    with connect(workers=1) as connected:
        yield connected


@pytest.fixture(scope="module")
def cluster():
    """Closed after each module, because even an idle cluster takes some of the processor."""
    with homer_hep.connect(workers=2) as connected:
        yield connected


@pytest.fixture(scope="session")
def once(tmp_path_factory):
    """`once(name, make)` is `make(folder)`, made by the first process that asks. Tests only read what it holds."""
    base = tmp_path_factory.getbasetemp()
    shared = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "shared"
    shared.mkdir(exist_ok=True)

    def get(name, make):
        result = shared / f"{name}.pickle"
        with FileLock(shared / f"{name}.lock"):
            if not result.exists():
                (shared / name).mkdir(exist_ok=True)
                result.write_bytes(pickle.dumps(make(shared / name)))
        return pickle.loads(result.read_bytes())

    return get


@pytest.fixture(scope="session")
def make_sample(client, tmp_path_factory):
    def make(card, events, seed, folder=None, **options):
        folder = folder or tmp_path_factory.mktemp("sample")
        options.setdefault("shard_size", -(-events // 2))
        return homer_hep.generate(card, folder, events=events, seed=seed, timeout=120, client=client, **options)

    return make


@pytest.fixture(scope="session")
def shared_sample(once, make_sample):
    """As `make_sample`, for a sample that nobody changes. HOMER_HEP_TEST_SAMPLES keeps these from run to run."""

    def get(*arguments, **options):
        name = "sample-" + hashlib.sha256(repr((arguments, options)).encode()).hexdigest()[:8]
        kept = os.environ.get("HOMER_HEP_TEST_SAMPLES")
        return once(name, lambda folder: make_sample(*arguments, Path(kept, name) if kept else folder, **options))

    return get


@pytest.fixture(scope="session")
def sim(shared_sample):
    return shared_sample("shower", 60_000, 1)


@pytest.fixture(scope="session")
def data(shared_sample):
    return shared_sample("shower", 60_000, 2, settings=["StringZ:aLund = 0.45"])


@pytest.fixture(scope="session")
def small(shared_sample):
    return shared_sample("shower", 600, 3)


@pytest.fixture(scope="session")
def z_pole(shared_sample):
    return shared_sample("z-pole", 30_000, 4)


@pytest.fixture(scope="session")
def z_pole_data(shared_sample):
    return shared_sample("z-pole", 30_000, 5, settings=["StringZ:aLund = 0.45", "StringZ:bLund = 0.85"])


@pytest.fixture(scope="session")
def tops(shared_sample):
    return shared_sample(ROOT / "tests" / "fixtures" / "tops.cmnd", 120, 11, decayed=True)


@pytest.fixture(scope="session")
def top_events(tops):
    """With `Jet`, which lists the softest first. Some events have none."""
    from helpers import collection, read

    events = read(tops)
    jets = anti_kt(collection(events, "Particle"), 0.4, 20.0)[0][["pt", "eta", "phi"]][:, ::-1]
    events["Jet"] = ak.values_astype(jets[(jets.pt > 0) & (events.event % 25 != 3)], np.float32)
    return events


@pytest.fixture(scope="session")
def softer(tops):
    """A model with another a for all quarks, and variations of b and of the b quark's f(z)."""
    points = np.zeros((3, len(BREAK_CLASSES), PARAMETERS))
    points[0, :, 0], points[1, :, 1], points[2, list(BREAK_CLASSES).index("bottom"), 1] = -0.2, 0.03, 0.1
    theta, *shifts = points.reshape(3, -1)
    model = DirectModel.at(find_files(tops)[0].generators[0], theta)
    return replace(model, shifts=np.array(shifts))


@pytest.fixture(scope="session")
def quiet_fit(client):
    def fit(*arguments, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", homer_hep.HomerWarning)
            return homer_hep.fit(*arguments, client=client, **options)

    return fit


@pytest.fixture(scope="session")
def model_folder(sim, data, quiet_fit, once):
    def make(folder):
        quiet_fit(sim, data, folder / "model", holdout=0.3)
        return folder / "model"

    return once("direct", make)


@pytest.fixture(scope="session")
def model(model_folder):
    return homer_hep.load_model(model_folder)


@pytest.fixture(scope="session")
def smeared_model(sim, data, quiet_fit, once):
    options = homer_hep.Smeared(batch_size=1000, epochs=8)
    return once("smeared", lambda _: quiet_fit(sim, data, method="smeared", settings=options, holdout=0.3))


@pytest.fixture(scope="session")
def small_weights(model, small, client, once):
    return once("weights", lambda folder: homer_hep.attach(model, small, folder, per_break=True, client=client))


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


@pytest.fixture
def command(capsys, monkeypatch):
    """As `cli`, but in this process, which saves seconds of imports."""
    from homer_hep.cli.main import main

    def run(*arguments, fails=False):
        monkeypatch.setattr(
            sys, "argv", ["homer-hep", *(os.fspath(x) if isinstance(x, os.PathLike) else str(x) for x in arguments)]
        )
        handler = signal.getsignal(signal.SIGTERM)
        with warnings.catch_warnings(), pytest.raises(SystemExit) as ended:
            main()
        signal.signal(signal.SIGTERM, handler)
        out, err = capsys.readouterr()
        status = ended.value.code
        err += status if isinstance(status, str) else ""
        assert bool(status) == fails, err
        return subprocess.CompletedProcess(arguments, int(bool(status)), out, err)

    return run


@pytest.fixture
def unpainted(monkeypatch):
    """For tests of a report's numbers: figures are set up and not rendered, which saves most of a second each."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda _figure, path, **_: Path(path).touch())


@pytest.fixture(scope="session")
def on_cluster():
    """The command's counterpart of `client`. The other tests take the other cores, so a cluster would gain nothing."""
    return "--workers", "1"


@pytest.fixture(scope="session")
def public_data():
    """The folder of public measurement files, which is not part of the project."""
    folder = Path(os.environ.get("HOMER_HEP_DATA", ROOT.parent / "shared" / "data"))
    if not (folder / "lep").is_dir():
        pytest.skip("no public measurement files: set HOMER_HEP_DATA")
    return folder


@pytest.fixture(scope="session")
def wheel(once):
    def build(folder):
        command = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", folder, ROOT]
        subprocess.run(command, check=True, capture_output=True)
        return next(folder.glob("*.whl"))

    return once("wheel", build)


@pytest.fixture(scope="session")
def plugin(once):
    try:
        compiler()
    except homer_hep.HomerError:
        pytest.skip("no C++ compiler")
    return once("plugin", lambda _: homer_hep.build_plugin())
