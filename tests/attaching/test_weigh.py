"""weigh in memory gives what attach writes, and attach is a loop over ranges that can be taken up again."""

import shutil
from pathlib import Path

import awkward as ak
import hist
import numpy as np
import pytest
import uproot
from coffea.nanoevents import BaseSchema, DelphesSchema, EDM4HEPSchema, NanoEventsFactory
from helpers import collection, read, weight_matrix
from programs import delphes_pythia
from records import Z_POLE, pythia_records, write_hepmc

import homer_hep
from homer_hep import GeneratedWith, HomerError, HomerWarning, Jets, Join, weigh

TTBAR = ["Beams:eCM = 13600", "Top:gg2ttbar = on"]
# uproot cannot read fBits.
RECORD = r"/Particle\.[A-Z].*/"
pytestmark = pytest.mark.filterwarnings("ignore:.*(effective events|too small to tell|collisions of hadrons)")


@pytest.fixture(scope="module")
def tops(once):
    return once("delphes-tops", lambda folder: delphes_pythia(TTBAR, 40, 3, folder / "tops.root", detector="CMS"))


@pytest.fixture(scope="module")
def hepmc(tmp_path_factory):
    return write_hepmc(tmp_path_factory.mktemp("hepmc") / "z.hepmc3", pythia_records(Z_POLE, 300, 8))


def nano(path, tree, schema):
    return NanoEventsFactory.from_root({str(path): tree}, schemaclass=schema, mode="virtual").events()


def friend_of(done):
    return uproot.open(next(iter(done.files.values())))["Homer"].arrays()


def assert_same(found, expected):
    assert found.fields == expected.fields
    for name in found.fields:
        ours, theirs = (ak.to_numpy(ak.ravel(one[name])) for one in (found, expected))
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, err_msg=name)


@pytest.mark.filterwarnings("ignore:.*(too few to show|skipping|Skipping)")
def test_a_delphes_event_has_its_weights_in_any_chunk(tops, client, tmp_path):
    options = {"generated_with": "monash", "uncertainty_only": True}
    expected = friend_of(homer_hep.attach("lep", tops, tmp_path, client=client, **options))
    plain = uproot.open(tops)["Delphes"].arrays(filter_name=[RECORD, "Event.Number"])
    assert expected.homerWeightEig1Up.to_numpy().std() > 0.1
    for events in (plain, nano(tops, "Delphes", DelphesSchema), nano(tops, "Delphes", BaseSchema)):
        for chosen in (slice(None), [31, 4, 4, 17], slice(7, 8), slice(0, 0)):
            assert_same(weigh("lep", events[chosen], **options), expected[chosen])


def test_jets_in_a_processor_fill_the_histograms_of_attach(tops, client, tmp_path):
    options = {"generated_with": "monash", "uncertainty_only": True}
    folder = homer_hep.attach("lep", tops, tmp_path, jets="Jet", client=client, **options).folder

    def filling(weights_of):
        def process(events):
            weights = homer_hep.homer_weights(events, weights_of(events))
            return homer_hep.fill_variations(hist.axis.Regular(8, 20, 180, name="pt"), events.Jet.PT, weights)

        process.schema = DelphesSchema
        return homer_hep.process(process, tops, chunk_size=15, client=client)

    stored = filling(lambda _: folder)
    found = filling(lambda events: weigh("lep", events, jets=Jets("Jet", normalise=folder), **options))
    np.testing.assert_allclose(found.values(), stored.values(), rtol=1e-6)
    assert len(np.unique(stored.values()[:, 0])) == 21
    with pytest.raises(HomerError, match="mean over the whole sample"):
        weigh("lep", nano(tops, "Delphes", BaseSchema), jets="Jet", **options)


def test_only_the_strings_near_jets_are_needed(tops, client, tmp_path):
    """Two files that both count their events from 0 are recovered once, with all their strings, and joined."""
    files, jets = [tops, delphes_pythia(TTBAR, 5, 4, tmp_path / "more.root", detector="CMS")], Jets("Jet", 0.5)
    sample = homer_hep.recover(files, tmp_path / "sample", generated_with="monash", client=client)
    near = homer_hep.attach("lep", files, tmp_path / "a", generated_with="monash", jets=jets, client=client)
    whole = homer_hep.attach("lep", files, tmp_path / "b", route=Join(sample), jets=jets, client=client)
    assert_same(read(near, "Homer"), read(whole, "Homer"))


@pytest.mark.filterwarnings("ignore")
def test_edm4hep(public_data, client, tmp_path):
    path = public_data / "records" / "ee_WW_240.edm4hep.root"
    expected = friend_of(homer_hep.attach("lep", path, tmp_path, generated_with="monash", client=client))
    for schema in (BaseSchema, EDM4HEPSchema, homer_hep.HomerSchema):
        assert_same(weigh("lep", nano(path, "events", schema)[::-2], generated_with="monash"), expected[::-2])


def test_our_samples_and_the_model_itself(shared_sample, client, tmp_path):
    sample = shared_sample("z-pole", 300, 21, shard_size=300)
    done, plain, lep = (
        homer_hep.attach("lep", sample, tmp_path, client=client),
        read(sample),
        homer_hep.load_model("lep"),
    )
    events = nano(sample.files[0], "Events", homer_hep.HomerSchema)
    for found in (
        weigh(lep, events),
        weigh(lep, events, generated_with="monash"),
        weigh(lep, plain, generated_with="monash"),
    ):
        assert_same(found, friend_of(done))
    history = [collection(plain, name) for name in ("Break", "FinalTwo", "Product")]
    np.testing.assert_allclose(
        lep.weights(*history, generated_with="monash"), weight_matrix(*done.files.values()), 1e-6
    )
    with pytest.raises(HomerError, match="depend on the sample's tune"):
        lep.weights(*history)
    with pytest.raises(HomerError, match="do not say their tune"):
        weigh(lep, plain)
    with pytest.raises(HomerError, match=r"not generated with 4c: it records StringFlav:etaSup = 0\.6, not 0\.63"):
        weigh(lep, events, generated_with="4c")
    with pytest.raises(HomerError, match="holds None"):
        weigh(lep, plain.mask[plain.event % 2 == 0], generated_with="monash")


def test_a_few_bare_events_need_their_version(tops, client, tmp_path):
    events = uproot.open(tops)["Delphes"].arrays(filter_name=RECORD, entry_stop=4)[[0, 3]]
    with pytest.warns(HomerWarning, match="too few to show which PYTHIA"):
        assumed = weigh("exact:a=0.6", events, generated_with="monash")
    old, new = (
        weigh("exact:a=0.6", events, generated_with=GeneratedWith("monash", version=one)) for one in ("8.312", "8.317")
    )
    assert assumed.tolist() == old.tolist() != new.tolist()


def test_ranges_outlive_a_failure_and_leave_nothing_behind(hepmc, client, cluster, monkeypatch, tmp_path):
    options = {"generated_with": "monash", "per_break": True}
    expected = friend_of(homer_hep.attach("lep-sld-fz", hepmc, tmp_path / "whole", client=client, **options))
    monkeypatch.setattr("homer_hep.histories.recovery._BLOCK_BYTES", hepmc.stat().st_size // 7)
    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr("homer_hep.attaching.attach._write", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
        homer_hep.attach("lep-sld-fz", hepmc, tmp_path / "w", client=cluster, **options)
    first, *kept = sorted((tmp_path / "w" / ".homer-parts").iterdir())
    assert len(kept) == 7
    shutil.rmtree(first)
    # A part that is found is not made again, so its mark reaches the friend.
    np.save(kept[0] / "breaks.npy", np.full_like(np.load(kept[0] / "breaks.npy"), 7))
    found = friend_of(homer_hep.attach("lep-sld-fz", hepmc, tmp_path / "w", client=client, **options))
    marked = ak.any(found.Break_homerLogWeight == 7, axis=1)
    assert 30 < ak.sum(marked) < 40
    assert_same(found[~marked], expected[~marked])
    assert {path.name for path in (tmp_path / "w").iterdir()} <= {"z.homer.root", ".homer-lock"}
    assert list(hepmc.parent.iterdir()) == [hepmc]


def test_a_part_of_a_file_with_another_tune_is_named(client, tmp_path):
    card = [*Z_POLE, "Beams:eCM = 500", "HadronLevel:Decay = off"]
    events = [*pythia_records(card, 800, 1), *pythia_records(["Tune:ee = 3", *card], 250, 2)]
    path = write_hepmc(tmp_path / "joined.hepmc3", events)
    with pytest.raises(
        HomerError, match=r"Entries [789]\d\d to 1049 of .*joined\.hepmc3 were not generated with monash"
    ):
        homer_hep.attach("exact:a=0.6", path, tmp_path / "w", generated_with="monash", client=client)
    assert not list((tmp_path / "w").glob("*.root"))
    with pytest.raises(HomerError, match="were not generated with monash"):
        homer_hep.recover(path, tmp_path / "sample", generated_with="monash", client=client)
    with pytest.raises(HomerError, match="unfinished"):
        homer_hep.attach("exact:a=0.6", tmp_path / "sample", tmp_path / "w", client=client)


def test_particle_data_in_the_card_decide_the_weights(hepmc, client, tmp_path):
    card = Path(tmp_path / "tune.cmnd")
    card.write_text("StringZ:aLund = 0.68\n")
    options = {"generated_with": card, "client": client}
    before = friend_of(homer_hep.attach("exact:a=0.5", hepmc, tmp_path / "w", **options))
    card.write_text("StringZ:aLund = 0.68\n113:m0 = 0.72\n113:mWidth = 0.2\n")
    with pytest.raises(HomerError, match="other options"):
        homer_hep.attach("exact:a=0.5", hepmc, tmp_path / "w", **options)
    after = friend_of(homer_hep.attach("exact:a=0.5", hepmc, tmp_path / "w", overwrite=True, **options))
    assert ak.any(after.homerWeight != before.homerWeight)
