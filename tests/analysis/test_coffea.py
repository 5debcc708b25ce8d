import json

import awkward as ak
import hist
import matplotlib.style
import numpy as np
import pytest
import uproot
from coffea import processor
from coffea.analysis_tools import Weights
from coffea.nanoevents import BaseSchema
from conftest import ROOT
from helpers import read, weight_matrix, write
from matplotlib.figure import Figure

import homer_hep
from homer_hep import HomerError, band, fill_variations, homer_weights
from homer_hep.numerics.subsamples import parts_of

EDGES = np.linspace(0, 80, 9)


class Multiplicity(processor.ProcessorABC):
    schema = BaseSchema

    def __init__(self, folder=None, change=lambda events: events):
        self.folder, self.change = folder, change

    def process(self, events):
        weights = homer_weights(self.change(events), self.folder)
        return {"n": fill_variations(hist.axis.Variable(EDGES), events.nParticle, weights, baseline=events.genWeight)}


@pytest.fixture(scope="module")
def expected(small, small_weights):
    weights = np.concatenate([weight_matrix(path) for path in small_weights.files.values()]).astype(float)
    return np.array([np.histogram(read(small).nParticle.to_numpy(), EDGES, weights=column)[0] for column in weights.T])


@pytest.mark.parametrize("chunk_size", [47, 1000])
def test_a_plain_runner_gets_each_chunks_weights(chunk_size, small, small_weights, expected):
    runner = processor.Runner(
        processor.IterativeExecutor(status=False), schema=BaseSchema, chunksize=chunk_size, metadata_cache={}
    )
    found = runner({"x": {"files": {str(path): "Events" for path in small.files}}}, Multiplicity(small_weights.folder))[
        "n"
    ]
    np.testing.assert_allclose(found.values()[:-1], expected)
    nominal, half_width = band(found)
    np.testing.assert_allclose(nominal.values(), expected[0])
    np.testing.assert_allclose(half_width, np.linalg.norm(expected[1::2] - expected[2::2], axis=0) / 2)


def test_the_noise_does_not_depend_on_the_chunks(small, small_weights, client, tmp_path):
    whole = homer_hep.process(Multiplicity(), small, weights=small_weights, client=client)["n"]
    homer_hep.process(Multiplicity(), small, tmp_path / "h.root", weights=small_weights, client=client, chunk_size=47)
    parts = parts_of(homer_hep.read_histograms(tmp_path / "h.root")["n"])
    assert parts == pytest.approx(parts_of(whole)) and parts[0].any(axis=0).mean() > 0.9


def test_process_takes_a_fileset_with_an_empty_file(small, model, expected, client, tmp_path):
    empty = write(tmp_path / "empty.root", {"run": np.zeros(0, int), "event": np.zeros(0, int)})
    (tmp_path / "set.json").write_text(
        json.dumps({"mine": {"files": {str(path): "Events" for path in (*small.files, empty)}}})
    )
    homer_hep.attach(model, tmp_path / "set.json", tmp_path / "w", route=homer_hep.Join(small), client=client)
    homer_hep.process(Multiplicity(), tmp_path / "set.json", tmp_path / "h.root", weights=tmp_path / "w", client=client)
    np.testing.assert_allclose(band(uproot.open(tmp_path / "h.root")["n"].to_hist())[0].values(), expected[0])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda events: events[events.nParticle > 20], "events were passed"),
        (lambda events: events[::-1], "row for row"),
    ],
)
def test_selected_or_sorted_events_are_refused(change, message, small, small_weights, client):
    with pytest.raises(HomerError, match=message):
        homer_hep.process(Multiplicity(change=change), small, weights=small_weights, client=client)


def test_mistakes_in_a_processor_file_are_located(small, small_weights, sim, client, tmp_path):
    path = tmp_path / "mine.py"
    cases = {
        "class A:\n def process(self, events):\n  return events.Jet\n": r"mine\.py, line 3, with AttributeError",
        "x = 1\nimport nothing_of_this_name\n": r"line 2, with ModuleNotFoundError",
        "x = 1\n": "must define one coffea processor",
    }
    for text, message in cases.items():
        path.write_text(text)
        with pytest.raises(HomerError, match=message):
            homer_hep.process(path, small, tmp_path / "h.root", client=client)
    with pytest.raises(HomerError, match="has no weights for"):
        homer_hep.process(Multiplicity(), sim, weights=small_weights, client=client)
    assert not (tmp_path / "h.root").exists()


@pytest.mark.parametrize(("name", "histogram"), [("event_shapes", "cParameter"), ("charged_spectra", "xp")])
def test_the_example_processors(name, histogram, small, small_weights, client, tmp_path):
    result = homer_hep.process(
        ROOT / "processors" / f"{name}.py", small, tmp_path / "h.root", weights=small_weights, client=client
    )
    weights = read(small_weights, "Homer").homerWeight
    entries = 1 if name == "event_shapes" else ak.sum(read(small).Particle_charge != 0, axis=1)
    assert result[histogram]["nominal", :].sum(flow=True).value == pytest.approx(ak.sum(entries * weights), rel=1e-5)
    assert len(homer_hep.plot_histograms(tmp_path / "h.root", tmp_path / "plots")) == len(result)


def test_filling_with_a_mask_and_lists_and_the_band_of_a_shape():
    weights = Weights(3)
    weights.add_multivariation(
        "homer", np.array([1.0, 2, 4]), ["Eig1"], [np.array([2.0, 4, 8])], [np.array([0.5, 1, 2])]
    )
    filled = fill_variations(
        hist.axis.Regular(2, 0, 2),
        ak.Array([[0.5, 1.5], [0.5], [1.5, 1.5]]),
        weights,
        mask=np.array([True, False, True]),
    )
    assert band(filled)[0].values().tolist() == [1, 9] and band(filled)[1].tolist() == [0.75, 6.75]
    assert band(filled, normalise=True)[1].tolist() == [0, 0]
    with pytest.raises(HomerError, match="homer_Eig1Down"):
        band(filled[["nominal", "homer_Eig1Up"], :])

    with matplotlib.style.context({"axes.prop_cycle": matplotlib.cycler(color=["#123456"])}):
        before, ax = dict(matplotlib.rcParams), Figure().subplots()
        homer_hep.plot_band(filled, ax)
        assert dict(matplotlib.rcParams) == before
    assert matplotlib.colors.to_hex(ax.patches[-1].get_facecolor()) == "#123456"
    assert ax.patches[-1].get_data().values.tolist() == [1.75, 15.75]
