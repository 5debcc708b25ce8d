"""Programs and files from earlier releases keep working."""

import json
import pkgutil
import shutil
from pathlib import Path

import api
import awkward as ak
import numpy as np
import pytest
import uproot
from helpers import weight_matrix

import homer_hep
from homer_hep import HomerError
from homer_hep.inputs.finding import find_files
from homer_hep.io.eventfiles import open_events
from homer_hep.io.friends import WEIGHT_FRIENDS, plan_friends

HERE = Path(__file__).parent


def test_the_public_api_is_the_listed_one():
    listed, current = json.loads(api.LISTED.read_text()), api.current_api()
    assert not api.lost(listed, current)
    assert current == listed, "The API has grown: run `python tests/api.py`"


def test_a_lost_name_or_argument_is_noticed():
    assert api.lost({"f": ["0:x", "*:y=1"], "g": []}, {"f": ["0:x", "*:y=2", "*:z"]}) == ["g", "f *:y=1"]


def test_no_module_shadows_a_public_name():
    modules = {module.name for module in pkgutil.iter_modules(homer_hep.__path__)}
    assert "fitting" in modules and not modules & set(homer_hep.__all__)


@pytest.fixture(params=sorted((HERE / "fixtures").glob("format-*")), ids=lambda path: path.name)
def stored(request):
    return request.param


@pytest.mark.parametrize("method", ["direct", "smeared"])
def test_a_stored_model_gives_its_stored_weights(stored, method, client, tmp_path):
    (shard,) = (stored / "sample").glob("*.root")
    (friend,) = homer_hep.attach(stored / method, stored / "sample", tmp_path, client=client).files.values()
    expected = homer_hep.read_weights(shard, stored / f"{method}-weights")
    assert expected[:, 0].std() > 0.05
    np.testing.assert_allclose(weight_matrix(friend), expected, rtol=1e-4)


def test_a_model_class_of_ones_own_is_attached(small, client, tmp_path):
    class Harder(homer_hep.Model):
        method, break_fields = "harder", ("z",)

        def log_weights(self, breaks):
            return 0.01 * ak.to_numpy(ak.sum(breaks.z, axis=1))[:, None]

        def arrays(self):
            return {}

    done = homer_hep.attach(Harder(baseline=find_files(small)[0].generators[0]), small, tmp_path, client=client)
    z = uproot.open(small.files[0])["Events"]["Break_z"].array()
    found = weight_matrix(done.files[str(small.files[0])])[:, 0]
    np.testing.assert_allclose(found, np.exp(0.01 * ak.sum(z, axis=1)), rtol=1e-5)


def test_stored_observables_and_trees_are_read(stored, client, tmp_path):
    (friend,) = homer_hep.compute_observables(stored / "sample", tmp_path, client=client).files.values()
    old, new = (uproot.open(path)["Observables"].arrays() for path in (stored / "observables" / friend.name, friend))
    assert ak.almost_equal(old, new, atol=1e-6)
    matrix = np.column_stack([old[name].to_numpy() for name in homer_hep.OBSERVABLES])
    assert homer_hep.load_model(stored / "smeared").classifier.log_weights(matrix).std() > 0.05


def test_a_damaged_or_newer_model_is_refused(stored, tmp_path):
    folder = shutil.copytree(stored / "direct", tmp_path / "model")
    (folder / "arrays.npz").write_bytes((folder / "arrays.npz").read_bytes()[:-10])
    with pytest.raises(HomerError, match=r"damaged \(arrays\.npz has changed"):
        homer_hep.load_model(folder)
    (folder / "model.json").write_text(json.dumps({"format": 99}))
    with pytest.raises(HomerError, match=r"format 99.*Upgrade"):
        homer_hep.load_model(folder)


def test_what_format_2_added_opens(plugin, client, tmp_path):
    stored = shutil.copytree(HERE / "fixtures" / "format-2", tmp_path / "stored")
    # Weights that lead back to what a sample was drawn from are 1.
    with pytest.warns(homer_hep.HomerWarning, match=r"f\(z\) alone"):
        ignored = list(homer_hep.load_model(stored / "tuned").tuned)
        drawn = homer_hep.attach(
            stored / "tuned", stored / "drawn", tmp_path / "a", ignore_settings=ignored, client=client
        )
    recorded = homer_hep.attach(stored / "direct", stored / "job.homer", tmp_path / "b", client=client)
    for friends, column in ((drawn, 1), (recorded, 0)):
        weights = weight_matrix(*friends.files.values())
        assert len(weights) == 10 and np.abs(weights[:, column] - 1).max() < 1e-5 < weights[:, 2].std()

    (friend,) = homer_hep.attach(
        stored / "direct", stored / "sample", tmp_path / "c", jets="AntiKt", client=client
    ).files.values()
    old, new = (uproot.open(path)["Homer"].arrays() for path in (stored / "jet-weights" / friend.name, friend))
    # The stored weights are of breaks that were chosen by their outcome, so only the jets and the layout must agree.
    same = [name for name in old.fields if "homerWeight" not in name]
    assert old.type == new.type and ak.almost_equal(old[same], new[same], rtol=1e-4)
    read = homer_hep.read_weights(find_files(stored / "sample")[0].path, stored / "jet-weights")
    assert ak.almost_equal(read[:, :, 0], old.AntiKt_homerWeight, dtype_exact=False)
    assert ak.any(old.AntiKt_homerWeight != 1) and ak.any(new.AntiKt_homerWeight != 1)

    lines = [*plugin.lines, f"Homer:model = {stored / 'direct.fz'}"]
    made = homer_hep.generate("z-pole", tmp_path / "d", events=2, seed=1, settings=lines, client=client)
    assert find_files(made)[0].generators[0].drawn == find_files(stored / "job.homer")[0].generators[0].drawn


@pytest.mark.filterwarnings("ignore::homer_hep.HomerWarning")
def test_what_format_3_added_opens(client, tmp_path):
    stored = shutil.copytree(HERE / "fixtures" / "format-3", tmp_path / "stored")
    soft = {"b": (1.1, 0.9), "StringPT:sigma": (0.32, 0.35), "StringFlav:probStoUD": (0.24, 0.2)}
    named = homer_hep.Exact(variations={"Soft": soft})
    for model, weights in ((stored / "tuned", "tuned"), (named, "named")):
        (shard,) = (stored / "recovered").glob("*.root")
        (friend,) = homer_hep.attach(model, stored / "recovered", tmp_path / weights, client=client).files.values()
        expected = homer_hep.read_weights(shard, stored / f"{weights}-weights")
        assert expected[:, 1].std() > 0.05
        np.testing.assert_allclose(weight_matrix(friend), expected, rtol=1e-4)
    (friend,) = homer_hep.attach(named, stored / "job.homer", tmp_path / "job", client=client).files.values()
    assert weight_matrix(friend).shape == (10, 3) and weight_matrix(friend)[:, 1].std() > 0.05


@pytest.mark.filterwarnings("ignore::homer_hep.HomerWarning")
def test_what_format_4_added_opens(client, tmp_path):
    stored = HERE / "fixtures" / "format-4"
    (shard,) = (stored / "sample").glob("*.root")
    expected = homer_hep.read_weights(shard, stored / "linear-weights")
    (friend,) = homer_hep.attach("lep", shard, tmp_path, linear=True, client=client).files.values()
    np.testing.assert_allclose(weight_matrix(friend), expected, atol=1e-4)
    total = homer_hep.quote(homer_hep.read_histograms(stored / "counts.root")["charged"], lambda h: h.sum(True).value)
    assert total.value == pytest.approx(expected[:, 0].sum()) and total.noise > 0


@pytest.mark.parametrize("name", ["z.hepmc3.gz", "job.homer"])
def test_friends_that_were_made_from_a_hidden_copy_are_found(name, tmp_path):
    """The copy of the HepMC file is gone."""
    old = HERE / "fixtures" / "format-3"
    stored = shutil.copytree(old / "converted", tmp_path / "stored")
    shutil.copy(old / "job.homer", stored)
    friend = stored / "weights" / f"{name.partition('.')[0]}.homer.root"
    weights = homer_hep.read_weights(stored / name, friend.parent)
    assert np.array_equal(weights, weight_matrix(friend)) and weights.std() > 0.01
    request = open_events(str(friend)).provenance["request"]
    [task] = plan_friends(find_files(stored / name), [request], friend.parent, WEIGHT_FRIENDS, overwrite=False)
    assert task.path == friend and task.finished
