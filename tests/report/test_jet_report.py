"""ATLAS's tables of jets. The tables here are made up, in the layout of Rivet's files."""

import json

import awkward as ak
import numpy as np
import pytest
from helpers import collection, read, yoda

import homer_hep
from homer_hep import HomerError, HomerWarning
from homer_hep.cards.pythia import pythia8
from homer_hep.measurements.lhc import JET_ANALYSES, decay_acceptance
from homer_hep.observables.antikt import anti_kt
from homer_hep.report import jets as jet_report


def test_dijet_tables_are_those_of_a_plain_loop(tops, client, tmp_path, monkeypatch):
    monkeypatch.setattr(jet_report, "_FEWEST_JETS", 5)
    edges = {9: [100, 200], 13: [-0.5, 7.5, 11.5, 63.5], 41: [0.01, 0.1, 1], 26: [-0.5, 63.5]}
    data, chosen = yoda(tmp_path, "ATLAS_2019_I1740909", edges), []
    for jets, members in zip(
        *(one.tolist() for one in anti_kt(collection(read(tops), "Particle"), 0.4, 100, (12, 13, 14, 16))), strict=True
    ):
        two = [(jet["pt"], own) for jet, own in zip(jets, members, strict=True) if abs(jet["eta"]) < 2.1][:2]
        for pt, own in two if len(two) == 2 and two[0][0] < 1.5 * two[1][0] else ():
            tracks = np.array([np.hypot(one["px"], one["py"]) for one in own if one["charge"]])
            chosen += [tracks[tracks > 0.5] / pt] * (pt < 200)
    with pytest.warns(HomerWarning, match="too few jets for d26-x01-y01"):
        found = homer_hep.report_jets("exact:a=0.3", tops, data, tmp_path / "out", figures=False, client=client)
    counts = [len(one) for one in chosen]
    assert found["d09-x01-y01"]["simulation"] == pytest.approx([np.mean(counts)])
    assert found["d09-x01-y01"]["simulationError"] == pytest.approx([np.std(counts) / np.sqrt(len(counts))])
    for number, values in ((13, counts), (41, np.concatenate(chosen))):
        table = found[f"d{number}-x01-y01"]
        assert table["simulation"] == pytest.approx(2 * np.histogram(values, edges[number])[0] / len(chosen))
        assert table["homer"] != pytest.approx(table["simulation"], rel=0.003)
    assert json.loads((tmp_path / "out" / "jets.json").read_text())["tables"] == found


def test_a_b_meson_counts_in_an_isolated_central_jet():
    def event(*particles):
        return [dict(zip(("px", "py", "pz", "mass", "pdgId"), one, strict=True)) for one in particles]

    meson, soft = (60.0, 2.0, 0.0, 5.279, -521), (20.0, -2.0, 0.0, 0.0, 14)
    events = event(meson, soft), event(meson, soft, (25.0, 18.0, 0.0, 0.0, 22)), event((60.0, 0.0, 300.0, 5.279, 511))
    found = JET_ANALYSES["ATLAS_2021_I1913061"].measure(ak.Array(list(events)))
    assert found.owner.tolist() == [0] and 0.5 < found.factor[0] < 1
    assert (found.values["z"], found.values["across"]) == (pytest.approx([0.75]), pytest.approx([2]))


def test_the_acceptance_is_that_of_pythias_decays():
    pythia, momentum, passed = pythia8.Pythia("", False), (24.0, 18.0, 40.0), []
    only = ("521:oneChannel = 1 1 0 443 321", "443:oneChannel = 1 1 0 13 -13")
    assert all(map(pythia.readString, ("ProcessLevel:all = off", "Print:quiet = on", *only))) and pythia.init()
    for _ in range(2000):
        pythia.event.reset()
        pythia.event.append(521, 1, 0, 0, *momentum, np.hypot(50, 5.279), 5.279)
        assert pythia.next()
        final = [one for one in map(pythia.event.at, range(pythia.event.size())) if one.isFinal() and one.isCharged()]
        passed.append(all(one.pT() > (6 if one.idAbs() == 13 else 4) for one in final))
    assert (
        decay_acceptance(np.array([momentum])) == pytest.approx([np.mean(passed)], abs=0.06)
        and 0.2 < np.mean(passed) < 0.6
    )


def test_a_sample_that_does_not_suit_the_tables_is_refused(tops, small, client, tmp_path):
    for name, sample, message in (
        ("ATLAS_2016_I1419070", tops, "Beams:eCM = 8000"),
        ("ATLAS_2021_I1913061", tops, "521:mayDecay = off"),
        ("ALEPH_1996_I428072", small, "must be Rivet's file of ATLAS"),
    ):
        with pytest.raises(HomerError, match=message):
            homer_hep.report_jets(
                "exact:a=0.3", sample, yoda(tmp_path, name, {1: [0, 1]}), tmp_path / "out", client=client
            )
