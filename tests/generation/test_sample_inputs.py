"""What goes into a sample besides its card: Les Houches files, extra weights and `prepare`."""

import math
import shutil
from functools import partial

import numpy as np
import pytest
import uproot
from conftest import ROOT
from helpers import read

import homer_hep
from homer_hep import HistoryRecorder, HomerError, HomerWarning
from homer_hep.cards.card import read_card
from homer_hep.cards.pythia import configured, pythia8
from homer_hep.generation.eventloop import set_random_state
from homer_hep.generation.running import random_state

BANDS = ["UncertaintyBands:doVariations = on", "UncertaintyBands:List = {Hi fsr:muRfac=0.5, lo fsr:muRfac=2}"]


def les_houches(folder, quark=1, version="3.0", extra=""):
    """A card, and beside it 40 events of a quark pair at 90 GeV, each of weight 2."""
    text = f'<LesHouchesEvents version="{version}">\n<init>\n11 -11 45 45 0 0 0 0 4 1\n2 0.1 2 1\n</init>\n'
    for index in range(40):
        x, z = 45 * math.sin(1 + index / 50), 45 * math.cos(1 + index / 50)
        text += (
            "<event>\n4 1 2.0 90 0.008 0.12\n11 -1 0 0 0 0 0 0 45 45 0 0 9\n-11 -1 0 0 0 0 0 0 -45 45 0 0 9\n"
            f"{quark} 1 1 2 501 0 {x} 0 {z} 45 0 0 9\n{-quark} 1 1 2 0 501 {-x} 0 {-z} 45 0 0 9\n"
            f"{extra.format(index)}</event>\n"
        )
    (folder / "pairs.lhe").write_text(text + "</LesHouchesEvents>\n")
    (folder / "run.cmnd").write_text("Beams:frameType = 4\nBeams:LHEF = pairs.lhe\nPDF:lepton = off\n")
    return folder / "run.cmnd"


def test_les_houches_weights_keep_their_ids_and_a_new_file_is_a_new_sample(client, tmp_path):
    weights = "<rwgt>\n<wgt id='1002'>{0}</wgt>\n<wgt id='MUR=0.5'>3</wgt>\n</rwgt>\n<weights>1 5</weights>\n"
    make = partial(homer_hep.generate, les_houches(tmp_path, extra=weights), tmp_path / "s", seed=1, client=client)
    events = read(make(events=5))
    stored = {name: events[name].tolist() for name in events.fields if "Weight_" in name}
    assert stored == {
        "lheWeight_1002": [0, 0.5, 1, 1.5, 2],
        "lheWeight_MUR_0p5": [1.5] * 5,
        "lheWeight_0": [0.5] * 5,
        "lheWeight_1": [2.5] * 5,
    }
    les_houches(tmp_path, quark=3, version="1.0", extra=weights)
    with pytest.raises(HomerError, match=r"only 40 events.*-n 40"):
        make(events=41)
    with pytest.warns(HomerWarning, match="reads none from version 1.0"):
        with pytest.raises(HomerError, match="another file in Beams:LHEF"):
            make(events=5)
        assert read(make(events=5, overwrite=True)).primaryFlavour.tolist() == [3] * 5


def test_matching_is_that_of_pythias_hook_and_its_survivors_are_kept(client, tmp_path):
    lines = ["merge = on", "scheme = 1", "setMad = off", "qCut = 10", "nJetMax = 4"]
    card, settings = les_houches(tmp_path), [f"JetMatching:{line}" for line in lines]
    with pytest.warns(HomerWarning, match="ran out after"):
        sample = homer_hep.generate(card, tmp_path / "s", events=40, seed=1, settings=settings, client=client)
    pythia, hook = configured(read_card(card, settings)), pythia8.JetMatchingMadgraph()
    pythia.setUserHooksPtr(hook)
    assert pythia.init()
    set_random_state(pythia, random_state(1, 0))
    expected = [pythia.event.nFinal() for _ in range(40) if pythia.next()]
    assert read(sample).nParticle.tolist() == expected
    assert 0 < sample.events == len(expected) < 40


def test_shower_weights_are_pythias_in_a_sample_and_a_recording(make_sample, tmp_path):
    own = ["VariationFrag:list = {Wide frag:ptSigma=0.36}", "VariationFrag:zHead = 10"]
    events = read(make_sample("z-pole", 20, 1, shard_size=20, settings=BANDS + own, in_situ={"Soft": {"a": 0.6}}))
    pythia, expected = (
        configured(read_card("z-pole", [*BANDS, *own, "VariationFrag:list += {Soft frag:aLund=0.6}"])),
        [],
    )
    with HistoryRecorder(pythia, tmp_path / "h.root") as recorder:
        assert pythia.init()
        set_random_state(pythia, random_state(1, 0))
        for event in range(20):
            assert pythia.next()
            recorder.record(1, event)
            info = pythia.infoPython()
            expected.append(dict(zip(info.weightNameVector(), info.weightValueVector(), strict=True)))
    names = ["inSituWeight_Soft", "inSituWeight_Wide", "showerWeight_Hi", "showerWeight_lo"]
    for stored in (events, uproot.open(tmp_path / "h.root")["Events"].arrays()):
        assert sorted(name for name in stored.fields if "Weight_" in name) == names
        for name in names:
            np.testing.assert_allclose(stored[name], [row[name.split("_")[1].lower()] for row in expected])
            assert np.std(stored[name].to_numpy()) > 0.01


def test_prepare_is_known_by_what_it_holds_and_reads(client, tmp_path):
    def tune(a):
        return lambda pythia: (pythia.readString(f"StringZ:aLund = {a}"), pythia.readFile(str(tmp_path / "b.cmnd")))

    make = partial(homer_hep.generate, "qq", tmp_path / "s", events=5, seed=1, client=client)
    (tmp_path / "b.cmnd").write_text("StringZ:bLund = 0.5\n")
    assert [make(prepare=tune(0.1)).reused for _ in range(2)] == [0, 1]
    with pytest.raises(HomerError, match="another prepare function"):
        make(prepare=tune(1.5))
    (tmp_path / "b.cmnd").write_text("StringZ:bLund = 0.6\n")
    with pytest.raises(HomerError, match="another prepare function"):
        make(prepare=tune(0.1))


def test_a_sample_of_format_1_is_reused(tmp_path):
    shutil.copytree(ROOT / "tests/fixtures/format-1/sample", tmp_path / "s")
    assert homer_hep.generate("z-pole", tmp_path / "s", events=30, seed=9).reused == 1
