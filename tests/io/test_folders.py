"""Folders and filesets: no file is lost without a word or counted twice, and real data get weight 1."""

import gzip
import shutil

import awkward as ak
import numpy as np
import pytest
from helpers import write
from records import Z_POLE, pythia_records, write_hepmc

import homer_hep
from homer_hep import HomerError, HomerWarning, homer_weights
from homer_hep.inputs.finding import find_files


def test_each_file_of_a_folder_is_read_once_or_named(tmp_path):
    first, second = (write_hepmc(tmp_path / f"job{seed}.dat", pythia_records(Z_POLE, 2, seed)) for seed in (1, 2))
    for name, warning in {
        "job1.dat.gz": "is left out",
        "job3.dat": "left out: job3",
        "old/x.hepmc": "not read: old",
    }.items():
        (path := tmp_path / name).parent.mkdir(exist_ok=True)
        path.write_bytes(gzip.compress(first.read_bytes()) if "gz" in name else b"")
        with pytest.warns(HomerWarning, match=warning):
            assert [file.path for file in find_files(tmp_path)] == [str(first), str(second)]
        path.unlink()
    shutil.copy(write(tmp_path / "grid" / "x.root.1", {"event": [1]}), tmp_path / "grid" / "y.ROOT")
    with pytest.warns(HomerWarning, match="y.ROOT as .*x.root.1"):
        assert len(find_files(tmp_path / "grid")) == 2


def test_shards_that_start_at_the_same_number_are_no_copies(small, make_sample):
    other = make_sample("shower", 600, 4, shard_size=300)
    assert len(find_files([small, other])) == 4


@pytest.mark.filterwarnings("ignore:.*(do not record their PYTHIA settings|not enough for Tune)")
@pytest.mark.parametrize("jets", [None, "Jet"])
def test_real_data_get_weight_one(tops, top_events, client, jets, tmp_path):
    events, folder = top_events[:20], tmp_path / "w"
    columns = {name: events[name] for name in ("run", "event", "Jet")}
    data = write(tmp_path / "in" / "data.root", columns)
    write(tmp_path / "in" / "mc.root", columns | {"genWeight": np.full(20, 2.0)})
    options = {"linear": True, "uncertainty_only": True, "jets": jets and homer_hep.Jets(jets, 0.4)}
    with pytest.warns(HomerWarning, match=r"data\.root: .* real data"):
        homer_hep.attach("lep", tmp_path / "in", folder, route=homer_hep.Join(tops), client=client, **options)
    count = int(ak.sum(ak.num(events.Jet))) if jets else 20

    def sums(source):
        def process(events):
            weights = homer_weights(events, source(events))
            return {name: float(ak.sum(weights.weight(name))) for name in (None, *weights.variations)}

        return process

    stored, computed = sums(lambda _: None), sums(lambda events: homer_hep.weigh("lep", events, **options))
    with pytest.warns(HomerWarning, match=r"data\.root has no generator branches"):
        both = homer_hep.process(stored, tmp_path / "in", weights=folder, client=client)
    assert both[None] == pytest.approx(3 * count) and both["homer_TuneUp"] != both[None]
    fileset = {"runB": {"files": [str(data)], "metadata": {"isMC": False}}}
    assert homer_hep.process(computed, fileset, client=client) == dict.fromkeys(both, count)
    with pytest.warns(HomerWarning, match="real data"):
        assert ak.all(homer_hep.read_weights(data, folder) == 1)
    with pytest.raises(HomerError, match="Run homer-hep attach"):
        homer_hep.read_weights(tops.files[0], folder)
