"""What a history holds besides z: the stages, the final two hadrons of every chain, and the products."""

import shutil
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import uproot
from helpers import collection, read

from homer_hep import HistoryRecorder
from homer_hep.cards.card import read_card
from homer_hep.cards.pythia import configured
from homer_hep.histories.stored import History
from homer_hep.histories.tunecheck import SETTINGS, slopes_of
from homer_hep.inputs.finding import find_files
from homer_hep.weights import factors


@pytest.fixture(scope="module")
def events(z_pole):
    return read(z_pole)


def rows(events, name):
    return ak.to_numpy(ak.flatten(collection(events, name)))


def test_the_slope_in_each_setting_averages_to_zero_only_with_the_rejected_chains(events, z_pole):
    settings = find_files(z_pole)[0].generators[0].settings
    breaks, finals = (collection(events[:8000], name) for name in ("Break", "FinalTwo"))

    def pulls(breaks, finals):
        slopes = np.concatenate(slopes_of(History(breaks, finals), settings))
        return dict(zip(SETTINGS, slopes.sum(axis=0) / np.linalg.norm(slopes, axis=0), strict=True))

    assert max(map(abs, pulls(breaks, finals).values())) < 3.5
    assert max(map(abs, pulls(breaks, finals[finals["accepted"]]).values())) > 5


def test_the_final_two_swap_places_as_often_as_their_order_says(events):
    finals = rows(events, "FinalTwo")
    assert (np.isfinite(finals["order"]) == finals["accepted"]).mean() > 0.999
    order = finals["order"][np.isfinite(finals["order"])].astype(float)
    chance = 1 / (1 + np.exp(np.minimum(0.98 * np.abs(order), 50)))
    for part in (np.abs(order) < 1, np.abs(order) >= 1):
        assert abs((order[part] < 0).sum() - chance[part].sum()) < 3.5 * np.sqrt((chance * (1 - chance))[part].sum())


def test_every_draw_follows_the_one_before_it_at_its_end(events):
    unknown = factors.step_rows(*np.zeros((4, 1), int))[0]
    breaks, finals = collection(events[:500], "Break"), collection(events[:500], "FinalTwo")
    for own, ends in zip(breaks.tolist(), finals.tolist(), strict=True):
        before = {}
        for row in own + ends:
            last = before.get(key := (row["chain"], row["fromPos"]))
            assert row["stage"] == (0 if last is None else 1 if abs(last["idOld"]) < 10 else 2)
            assert last is None or row["idOld"] == -last["idNew"]
            before[key] = row
    finals = rows(events, "FinalTwo")
    assert 0.3 < 1 - finals["accepted"].mean() < 0.5 and 0.1 < (finals["idLast"] != 0)[~finals["accepted"]].mean() < 0.9
    made = finals[finals["idLast"] != 0]
    assert (factors.step_rows(*(finals[name] for name in ("stage", "idOld", "idNew", "idHad"))) != unknown).all()
    assert (factors.last_rows(made["idNew"], made["idOther"], made["idLast"]) != unknown).all()


def test_the_accepted_rows_and_the_products_are_the_records_hadrons(tmp_path):
    pythia, records = configured(read_card("z-pole")), []
    with HistoryRecorder(pythia, tmp_path / "h.root", particles=False) as recorder:
        assert pythia.init()
        for event in range(200):
            assert pythia.next()
            recorder.record(1, event)
            entries = map(pythia.event.at, range(pythia.event.size()))
            records.append([(p.statusAbs(), p.id(), p.eta(), list(p.daughterList())) for p in entries])
    stored = uproot.open(tmp_path / "h.root")["Events"].arrays()
    parts = (collection(stored, name).tolist() for name in ("Break", "FinalTwo", "Product"))
    for record, breaks, finals, products in zip(records, *parts, strict=True):
        primary = [(pdg_id, eta) for status, pdg_id, eta, _ in record if status in (83, 84)]
        kept = [row for row in breaks + finals if row["accepted"]]
        ids = [row[name] for row in kept for name in ("idHad", "idLast") if name in row]
        assert sorted(ids) == sorted(pdg_id for pdg_id, _ in primary)
        assert all(any(one == row["idHad"] and abs(eta - row["eta"]) < 1e-5 for one, eta in primary) for row in kept)
        decays = [
            (pdg_id, record[daughter][1], daughter == daughters[0])
            for status, pdg_id, _, daughters in record
            if status > 80 and {"4", "5"} & set(str(abs(pdg_id))[-4:-1]) and len(daughters) > 1
            for daughter in daughters
            if str(pdg_id)[-2] != "0"
        ]
        assert [(row["mother"], row["pdgId"], row["first"]) for row in products if row["mother"]] == decays
        small = sorted(pdg_id for status, pdg_id, *_ in record if status in (81, 82))
        assert sorted(row["pdgId"] for row in products if not row["mother"]) == small
    products = rows(stored, "Product")
    small = products[products["mother"] == 0]
    assert len(small) > 2 and (small["idPos"] > 0).all() and (small["idNeg"] < 0).all()


def test_a_recording_of_format_2_lacks_what_it_did_not_store(tmp_path):
    (file,) = find_files(shutil.copy(Path(__file__).parents[1] / "fixtures" / "format-2" / "job.homer", tmp_path))
    names = file.branches
    assert "Break_eta" in names and not {"Break_stage", "nFinalTwo", "nProduct"} & set(names)
