import dataclasses
import shutil
from unittest.mock import patch

import awkward as ak
import numpy as np
import pytest
import uproot
from helpers import collection, read, weight_matrix, write
from hypothesis import given, settings
from hypothesis import strategies as st

import homer_hep
from homer_hep import HomerError, HomerWarning, Join


@pytest.fixture(scope="module")
def expected(small_weights):
    """The weights and break weights from the sample's own histories, by event number."""
    friends = read(small_weights, "Homer")
    return np.concatenate([weight_matrix(path) for path in small_weights.files.values()]), friends.Break_homerLogWeight


def ids(rows, run=3):
    return {"run": np.full(len(rows), run, np.int32), "event": np.array(rows, np.int64)}


def test_histories_inside_give_the_models_weights(small, small_weights, model, expected):
    events, (weights, per_break) = read(small), expected
    assert small_weights.route == 1 and weights.shape == (600, 1 + 2 * model.variations)
    assert [path.name for path in small_weights.files.values()] == ["seed3-00000.homer.root", "seed3-00001.homer.root"]
    assert ak.all(read(small_weights, "Homer").event == events.event)
    assert ak.all(ak.num(per_break) == events.nBreak)
    np.testing.assert_allclose(np.exp(ak.sum(per_break, axis=1)), weights[:, 0], rtol=2e-5)
    np.testing.assert_allclose(weights, model.weights(collection(events, "Break")), rtol=1e-6)


@settings(max_examples=12)
@given(st.lists(st.lists(st.integers(0, 599), max_size=40), min_size=1, max_size=4), st.booleans())
def test_a_join_gives_every_row_its_events_weight(small, model, expected, client, tmp_path_factory, files, rntuple):
    folder = tmp_path_factory.mktemp("join")
    paths = [write(folder / str(index) / "x.root", ids(rows), rntuple=rntuple) for index, rows in enumerate(files)]
    done = homer_hep.attach(model, paths, folder / "w", route=Join(small.files[::-1]), per_break=True, client=client)
    assert done.route == 2 and len(set(done.files.values())) == len(files)
    for path, rows in zip(paths, files, strict=True):
        np.testing.assert_array_equal(homer_hep.read_weights(path, folder / "w"), expected[0][rows])
        stored = uproot.open(done.files[str(path)])["Homer/Break_homerLogWeight"].array()
        assert stored.tolist() == [expected[1][row].tolist() for row in rows]


@pytest.mark.filterwarnings("ignore:.*do not record their PYTHIA settings")
@settings(max_examples=5)
@given(st.integers(0, 1000), st.integers(20, 200))
def test_weights_do_not_depend_on_order_or_chunk_size(
    small, model, smeared_model, expected, client, tmp_path_factory, seed, size
):
    rows, breaks = np.random.default_rng(seed).integers(0, 600, 60), collection(read(small), "Break")
    folder = tmp_path_factory.mktemp("rows")
    path = write(folder / "x.root", ids(rows) | {"Break": breaks[rows]})
    smeared = smeared_model.weights(breaks[rows]).astype(np.float32)
    with patch("homer_hep.io.eventfiles._CHUNK_ENTRIES", size):
        ways = (model, None), (model, Join(small)), (smeared_model, None)
        own, joined, other = (
            homer_hep.read_weights(path, homer_hep.attach(one, path, folder / str(at), route=route, client=client))
            for at, (one, route) in enumerate(ways)
        )
    np.testing.assert_array_equal(own, expected[0][rows])
    np.testing.assert_array_equal(joined, expected[0][rows])
    np.testing.assert_allclose(other, smeared, rtol=1e-6)


@pytest.mark.parametrize("rntuple", [False, True])
def test_a_skim_without_provenance_gets_weights_and_a_warning(rntuple, small, model, expected, client, tmp_path):
    events = read(small)[::-7]
    path = write(
        tmp_path / "skim.root", {name: events[name] for name in events.fields if name[0] != "n"}, rntuple=rntuple
    )
    with pytest.warns(HomerWarning, match="do not record their PYTHIA settings"):
        homer_hep.attach(model, path, tmp_path, client=client)
    np.testing.assert_array_equal(weight_matrix(tmp_path / "skim.homer.root"), expected[0][::-7])


@pytest.mark.filterwarnings("ignore:.*do not record their PYTHIA settings")
def test_64_bit_ids_other_names_and_further_keys(small, model, expected, client, tmp_path):
    big, block = 2**63 + np.arange(600, dtype=np.uint64) // 2 * 256, np.arange(600) % 2
    columns = {"run": np.ones(600, int), "event": big, "block": block, "Break": collection(read(small), "Break")}
    histories = write(tmp_path / "h.root", columns)
    path = write(tmp_path / "x.root", {"runNumber": np.ones(600), "evt": big[::-1].view(np.int64), "lb": block[::-1]})
    names = {"run": "runNumber", "event": "evt"}
    with pytest.raises(
        HomerError, match=r"300 ids belong to more than one history, such as \(run 1, event 9223372036854775808\)"
    ):
        homer_hep.attach(model, path, tmp_path / "w", route=Join(histories, names), client=client)
    homer_hep.attach(model, path, tmp_path / "w", route=Join(histories, names | {"block": "lb"}), client=client)
    np.testing.assert_array_equal(homer_hep.read_weights(path, tmp_path / "w"), expected[0][::-1])
    rounded = write(tmp_path / "f.root", {"run": np.ones(600), "event": big.astype(float), "block": block})
    with pytest.raises(HomerError, match="not an exact whole number"):
        homer_hep.attach(model, rounded, tmp_path / "w", route=Join(histories, {"block": "block"}), client=client)


def test_events_without_a_history_are_refused_or_flagged(small, model, expected, client, tmp_path):
    path = write(tmp_path / "x.root", ids([5, 600, 7, 9999]))
    with pytest.raises(
        HomerError, match=r"2 of 4 events have no history, such as \(run 3, event 600\), \(run 3, event 9999"
    ):
        homer_hep.attach(model, path, tmp_path / "w", route=Join(small), client=client)
    assert not list((tmp_path / "w").glob("*.root"))
    homer_hep.attach(model, path, tmp_path / "w", route=Join(small, allow_unmatched=True), client=client)
    friend = uproot.open(tmp_path / "w" / "x.homer.root")["Homer"].arrays()
    assert friend.homerUnmatched.tolist() == [False, True, False, True]
    assert friend.homerWeight.tolist() == [expected[0][5, 0], 1, expected[0][7, 0], 1]
    with pytest.raises(HomerError, match=r"--histories DIR.*--from-particles"):
        homer_hep.attach(model, path, tmp_path / "v", client=client)


def test_other_settings_are_named(model, small, make_sample, client, tmp_path):
    wider = make_sample("shower", 20, 1, settings=["StringPT:sigma = 0.4"])
    with pytest.warns(HomerWarning, match=r"another tune.*StringPT:sigma = 0\.4, not 0\.335"):
        homer_hep.attach(model, wider, tmp_path / "told", client=client)
    with pytest.raises(HomerError, match=r"generated differently.*StringPT:sigma = 0\.4, not 0\.335"):
        homer_hep.attach(model, [small, wider], tmp_path, client=client)
    assert homer_hep.attach(model, wider, tmp_path, ignore_settings=["StringPT:sigma"], client=client).events == 20
    older = dataclasses.replace(model, baseline=dataclasses.replace(model.baseline, pythia_version="8.315"))
    with pytest.warns(HomerWarning, match="baseline from 8.315"):
        homer_hep.attach(older, small, tmp_path, client=client)


def test_trees_and_cycles(small, model, expected, client, tmp_path):
    with uproot.recreate(tmp_path / "x.root") as file:
        for name, rows in (("a/mine", [1]), ("a/mine", [2, 3]), ("other", [4])):
            file.mktree(name, {"run": "int32", "event": "int64"}).extend(ids(rows))
    with pytest.raises(HomerError, match="several trees: a/mine, other"):
        homer_hep.attach(model, tmp_path / "x.root", tmp_path / "w", route=Join(small), client=client)
    homer_hep.attach(model, tmp_path / "x.root", tmp_path / "w", route=Join(small), tree="a/mine", client=client)
    np.testing.assert_array_equal(weight_matrix(tmp_path / "w" / "x.homer.root"), expected[0][2:4])


def test_one_base_name_in_two_folders_gets_two_friends_even_in_two_runs(small, model, expected, client, tmp_path):
    for folder, shard in zip("ab", small.files, strict=True):
        (tmp_path / folder).mkdir()
        homer_hep.attach(model, shutil.copy(shard, tmp_path / folder / "x.root"), tmp_path / "w", client=client)
    (tmp_path / "b").rename(tmp_path / "moved")
    found = [homer_hep.read_weights(tmp_path / folder / "x.root", tmp_path / "w") for folder in ("a", "moved")]
    np.testing.assert_array_equal(np.concatenate(found), expected[0])


def test_a_changed_model_or_input_is_never_served_from_an_old_friend(small, model, client, tmp_path):
    path, options = write(tmp_path / "x.root", ids([1, 2, 3])), {"route": Join(small), "client": client}
    homer_hep.attach(model, path, tmp_path, **options)
    assert homer_hep.attach(model, path, tmp_path, **options).reused == 1
    with pytest.raises(HomerError, match="another model"):
        homer_hep.attach(homer_hep.Exact(a=0.3), path, tmp_path, **options)
    write(path, ids([3, 2, 1]))
    with pytest.raises(HomerError, match="stale"):
        homer_hep.read_weights(path, tmp_path)
    with pytest.raises(HomerError, match="--overwrite"):
        homer_hep.attach(model, path, tmp_path, **options)
    assert homer_hep.attach(model, path, tmp_path, overwrite=True, **options).reused == 0


@pytest.mark.parametrize(
    ("rows", "message"), [(slice(299), "it has 299 entries"), (slice(None, None, -1), "event differs in 300 rows")]
)
def test_a_short_or_reordered_friend_is_refused(rows, message, small, small_weights, tmp_path):
    original = uproot.open(small_weights.files[str(small.files[0])])
    columns = original["Homer"].arrays(filter_name=["run", "event", "homerWeight*"], library="np")
    path = write(tmp_path / "seed3-00000.homer.root", {name: values[rows] for name, values in columns.items()}, "Homer")
    with uproot.update(path) as file:
        file["homerProvenance"] = str(original["homerProvenance"])
    with pytest.raises(HomerError, match=message):
        homer_hep.read_weights(small.files[0], tmp_path)


@pytest.mark.filterwarnings("ignore:.*do not record their PYTHIA settings")
def test_a_broken_history_is_named(small, model, client, tmp_path):
    breaks = collection(read(small), "Break")
    breaks["z"] = breaks.z * np.where(np.arange(600) == 40, np.nan, 1)
    with pytest.raises(HomerError, match="entry 40 has a Break_z that is NaN"):
        homer_hep.attach(model, write(tmp_path / "x.root", {"Break": breaks}), tmp_path / "w", client=client)
