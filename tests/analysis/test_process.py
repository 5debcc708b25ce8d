"""`process` against coffea's own Runner, and what filesets may say."""

import gzip
import json

import awkward as ak
import hist
import numpy as np
import pytest
import uproot
from coffea import processor
from coffea.nanoevents import NanoAODSchema, NanoEventsFactory
from helpers import read, weight_matrix

import homer_hep
from homer_hep import HomerError, HomerSchema, HomerWarning, homer_weights
from homer_hep.inputs.finding import find_files


@pytest.fixture(scope="module")
def files(small):
    return [str(path) for path in small.files]


@pytest.fixture(scope="module")
def weights(files, client, tmp_path_factory):
    """Only the first file has a friend."""
    return homer_hep.attach(homer_hep.Exact(a=0.5), files[0], tmp_path_factory.mktemp("weights"), client=client)


class Habits(processor.ProcessorABC):
    def __init__(self, folder):
        self.folder = folder

    def process(self, events):
        about, n = events.metadata, ak.to_numpy(ak.num(events.Particle))
        weight = homer_weights(events, self.folder).weight() * about["xsec"] if about.get("xsec") else np.ones(len(n))
        counts = hist.Hist.new.StrCat([], growth=True).Reg(4, 10, 30).Weight()
        return {
            "n": counts.fill(about["dataset"], n, weight=weight),
            "sum": processor.value_accumulator(float, weight.sum()),
            "ids": processor.column_accumulator(ak.to_numpy(events.event)),
            "cutflow": processor.defaultdict_accumulator(int, {about["dataset"]: len(events)}),
            "chunks": [
                [about[key] for key in ("dataset", "filename", "treename", "fileuuid", "entrystart", "entrystop")]
            ],
        }

    def postprocess(self, accumulator):
        accumulator["total"] = sum(accumulator["cutflow"].values())


def plain(result):
    if isinstance(result, dict):
        return {key: plain(value) for key, value in result.items()}
    if isinstance(result, hist.Hist):
        return [list(result.axes[0]), np.round([result.values(flow=True), result.variances(flow=True)], 8).tolist()]
    return np.round(result.value, 8).tolist() if hasattr(result, "value") else result


@pytest.mark.parametrize("chunk_size", [35, 1000])
@pytest.mark.parametrize("kind", ["class", "function"])
def test_the_result_is_that_of_coffeas_runner(kind, chunk_size, files, weights, client):
    fileset = {
        "mc": {"files": {files[0]: "Events"}, "metadata": {"xsec": 2.5}},
        "again": {"files": files[:1], "treename": "Events", "metadata": {"xsec": 40}, "preload": ["event"]},
        "data": {"files": {files[1]: "Events"}},
    }
    instance = Habits(weights.folder) if kind == "class" else lambda events: {"n": int(ak.sum(events.Particle.pt > 1))}
    executor = processor.IterativeExecutor(status=False)
    expected = processor.Runner(executor, schema=HomerSchema, chunksize=chunk_size, metadata_cache={})(
        fileset, instance
    )
    folder = weights.folder if kind == "class" else None
    found = homer_hep.process(instance, fileset, weights=folder, chunk_size=chunk_size, client=client)
    assert plain(found) == plain(expected)


def test_steps_are_honoured_or_refused(files, client, tmp_path):
    def fileset(steps):
        path = tmp_path / "set.JSON.gz"
        path.write_bytes(
            gzip.compress(json.dumps({"x": {"files": {files[0]: {"steps": steps}}, "form": None}}).encode())
        )
        return path

    part = fileset([[0, 3], [50, 52]])
    assert homer_hep.process(lambda events: events.event.tolist(), part, client=client) == [0, 1, 2, 50, 51]
    with pytest.raises(HomerError, match="steps take 5 of the 300"):
        find_files(part)
    assert [file.entries for file in find_files(fileset([[0, 100], [100, 300]]))] == [300]


@pytest.mark.parametrize(
    ("about", "more", "message"),
    [
        ({"steps": [[0, 9], [5, 20]]}, {}, "overlap"),
        ({"steps": [[0, 301]]}, {}, "past the 300 entries"),
        ({"steps": [[9, 1]]}, {}, "pairs of entries"),
        ({"num_entries": 299}, {}, "num_entries 299"),
        ({"uuid": "0"}, {}, "uuid 0"),
        ({"entry_stop": 5}, {}, "entry_stop"),
        ("Events", {"metdata": {}}, "Did you mean metadata"),
        ("Events", {"metadata": {"dataset": "y"}}, "reserves"),
        ("Events", {"metadata": 3}, "must be a dictionary"),
    ],
)
def test_a_fileset_key_that_cannot_hold_is_named(about, more, message, files, tmp_path):
    (tmp_path / "set.json").write_text(json.dumps({"x": {"files": {files[0]: about}, **more}}))
    with pytest.raises(HomerError, match=message):
        find_files(tmp_path / "set.json")


def test_other_stages_take_each_file_once_and_name_the_metadata(files, tmp_path):
    (tmp_path / "set.json").write_text(json.dumps({"a": {"files": files, "metadata": {"xsec": 2}}, "b": files[:1]}))
    with pytest.warns(HomerWarning, match="xsec"):
        assert [file.path for file in find_files(tmp_path / "set.json")] == files
    (tmp_path / "link.root").symlink_to(files[0])
    for other in (tmp_path / "link.root", f"{files[0]}:Events"):
        with pytest.raises(HomerError, match="named twice"):
            find_files([files[0], other])


def test_neighbours_are_imported_afresh_for_each_run(small, client, tmp_path):
    text = "import cuts\nfrom . import unit\n"
    text += "def process(events):\n from more.late import TWO\n return cuts.N * TWO * unit.ONE\n"
    for number in (3, 5):
        folder = tmp_path / str(number) / "study"
        (folder / "more").mkdir(parents=True)
        modules = {"run": text, "cuts": f"N = {number}", "unit": "ONE = 1", "more/late": "TWO = 2", "__init__": ""}
        for name, content in modules.items():
            (folder / f"{name}.py").write_text(content)
        assert homer_hep.process(folder / "run.py", small, client=client) == 2 * 2 * number


def test_a_passing_error_is_retried(small, client, tmp_path):
    def flaky(events):
        if not (marker := tmp_path / events.metadata["fileuuid"]).exists():
            marker.touch()
            raise OSError("timed out")
        return len(events)

    assert homer_hep.process(flaky, small, client=client) == 600


def test_a_schema_and_a_sum_that_fail_are_named(small, client):
    def growing(events):
        return {"a": {"ids": hist.Hist(hist.axis.Regular(4, 0, 7, growth=True)).fill(events.event)}}

    with pytest.raises(HomerError, match="output a/ids"):
        homer_hep.process(growing, small, chunk_size=100, client=client)
    growing.schema = NanoAODSchema
    with pytest.raises(HomerError, match=r"(?s)under NanoAODSchema.*luminosityBlock"):
        homer_hep.process(growing, small, client=client)


def test_only_weights_that_were_read_are_recorded(files, weights, client, tmp_path):
    with pytest.warns(HomerWarning, match="never read --weights"):
        homer_hep.process(len, files[0], tmp_path / "bare.root", weights=weights.folder, client=client)
    found = homer_hep.process("event_shapes", files[0], tmp_path / "h.root", weights=weights.folder, client=client)
    assert found["cParameter"]["nominal", :].sum(flow=True).value == pytest.approx(
        sum(read(weights, "Homer").homerWeight)
    )
    models = [json.loads(uproot.open(tmp_path / name)["homerProvenance"])["models"] for name in ("bare.root", "h.root")]
    assert [len(one) for one in models] == [0, 1]


@pytest.mark.parametrize("mode", ["virtual", "eager"])
def test_weights_in_a_notebook(mode, files, weights):
    options = {"schemaclass": HomerSchema, "entry_start": 100, "entry_stop": 250, "mode": mode}
    events = NanoEventsFactory.from_root({files[0]: "Events"}, **options).events()
    expected = weight_matrix(weights.files[files[0]])[100:250, 0]
    np.testing.assert_allclose(homer_weights(events, weights.folder).weight(), expected)
    with pytest.raises(HomerError, match="row for row"):
        homer_weights(events[::-1], weights.folder)


def test_the_command_counts_many_chunks_quietly(small, cli, tmp_path):
    (tmp_path / "count.py").write_text("def process(events):\n    return {'n': len(events)}\n")
    options = ["--chunk-size", "10", "--workers", "1", "-o", tmp_path / "h.root"]
    done = cli("process", tmp_path / "count.py", *small.files, *options)
    assert not done.stderr and uproot.open(tmp_path / "h.root")["n"].values().tolist() == [600]
