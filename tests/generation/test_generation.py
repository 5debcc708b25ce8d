import os

import awkward as ak
import numpy as np
import pytest
import uproot
from conftest import ROOT
from helpers import collection, pull, read

import homer_hep
from homer_hep import HomerError
from homer_hep.cards.card import read_card
from homer_hep.cards.pythia import configured, parameter_ranges
from homer_hep.generation.eventloop import EventSource, set_random_state
from homer_hep.generation.job import Job
from homer_hep.generation.running import random_state
from homer_hep.generation.shardfiles import write_shard
from homer_hep.io.eventfiles import open_events
from homer_hep.plain_pythia import write_z_decays

# Means of the first ten observables, and the chain acceptance, from an independent implementation
# with PYTHIA 8.315 and at least 100,000 events.
REFERENCE = {
    "qq": ([0.0132, 0.0620, 0.0026, 0.0208, 0.0357, 15.61, 10.24, 2.796, 1.731, 0.000], 0.854),
    "qgq-fixed": ([0.1423, 0.4547, 0.0670, 0.1153, 0.1583, 23.35, 15.40, 3.174, 1.504, -0.253], 0.894),
    "qgq-variable": ([0.0555, 0.2222, 0.0277, 0.0707, 0.0919, 20.80, 13.70, 3.039, 1.534, -0.153], 0.890),
    "shower": ([0.0694, 0.2738, 0.0680, 0.0739, 0.1102, 29.23, 19.33, 3.268, 1.300, -0.091], 0.890),
}


@pytest.mark.parametrize("scenario", REFERENCE)
def test_means_and_acceptance_match_the_reference(scenario, make_sample, sim):
    events = read(sim if scenario == "shower" else make_sample(scenario, 20_000, 11))
    means, acceptance = REFERENCE[scenario]
    observables = homer_hep.event_observables(collection(events, "Particle"), 90)
    for (name, values), expected in zip(observables.items(), means, strict=False):
        error = values.std() * np.sqrt(1 / len(values) + 1e-5)
        assert abs(values.mean() - expected) < 3.5 * error + 5e-5, name
    chains = (ak.max(events.Break_chain, axis=1) + 1).to_numpy()
    assert abs(chains.mean() - 1 / acceptance) < 3.5 * chains.std() * np.sqrt(1 / len(chains) + 1e-5) + 7e-4


@pytest.mark.parametrize("name", ["sim", "z_pole"])
def test_mt2_follows_from_the_break_vector(name, request):
    b = collection(read(request.getfixturevalue(name)), "Break")
    rebuilt = b.mass**2 + (b.stringPx + b.dpx) ** 2 + (b.stringPy + b.dpy) ** 2
    np.testing.assert_allclose(ak.flatten(rebuilt), ak.flatten(b.mT2), rtol=1e-5)


def test_the_accepted_chain_is_the_event(sim):
    events = read(sim)
    assert ak.all(ak.sum(events.Break_accepted, axis=1) + 2 == events.nParticle)
    assert ak.all(events.Break_accepted == (events.Break_chain == ak.max(events.Break_chain, axis=1)))
    assert set(np.unique(np.abs(ak.flatten(events.Particle_pdgId)))) == {111, 211}


def test_z_pole_has_all_flavours_and_several_strings(z_pole):
    events = read(z_pole)
    assert np.mean(events.primaryFlavour == 5) == pytest.approx(0.216, abs=0.01)
    assert ak.all(ak.sum(events.Particle_charge, axis=1) == 0)
    accepted = events.Break_chain[events.Break_accepted]
    assert ak.any(ak.max(accepted, axis=1) > ak.min(accepted, axis=1))


@pytest.mark.parametrize("scenario", ["shower", "z-pole"])
def test_recording_changes_no_event(scenario, make_sample):
    recorded, plain = (read(make_sample(scenario, 300, 9, histories=flag)) for flag in (True, False))
    assert "Break_z" not in plain.fields
    assert ak.array_equal(recorded[plain.fields], plain)


def test_each_event_has_pythias_weight(make_sample, tmp_path):
    card = tmp_path / "biased.cmnd"
    lines = ["HardQCD:all = on", "PhaseSpace:pTHatMin = 20", "PhaseSpace:bias2Selection = on", "PartonLevel:MPI = off"]
    card.write_text("\n".join(lines))
    stored = read(make_sample(card, 8, 4, shard_size=8)).genWeight.tolist()
    source = EventSource(read_card(card), histories=False)
    set_random_state(source.pythia, random_state(4, 0))
    assert stored == [source.pythia.infoPython().weight() for _ in range(8) if source.next()]
    assert len(set(stored)) == 8


@pytest.mark.parametrize(
    ("card", "way"), [("z-pole", None), ("shower", False), (ROOT / "tests/fixtures/tops.cmnd", None)]
)
def test_shards_that_share_an_initialisation_are_those_made_alone(card, way, make_sample, tmp_path):
    together = make_sample(card, 9, 1, shard_size=3, plugin=way)
    alone = tmp_path / "alone.root"
    write_shard((Job(read_card(card), 1, 6, 3, True, 120, plugin=way), alone, ""))
    assert ak.array_equal(read(together)[6:], uproot.open(alone)["Events"].arrays(), equal_nan=True)


def test_events_depend_on_the_seed_and_not_on_the_workers(small, make_sample, cluster, tmp_path):
    spread = homer_hep.generate("shower", tmp_path, events=600, seed=3, shard_size=300, client=cluster)
    assert ak.array_equal(read(spread), read(small), equal_nan=True)
    events = ak.concatenate([read(small), read(make_sample("shower", 600, 4)), read(make_sample("shower", 600, 303))])
    assert len(np.unique(events.Particle_px[:, 0])) == 1800
    assert len(set(zip(events.run.tolist(), events.event.tolist(), strict=True))) == 1800


def test_streams_of_neighbouring_seeds_and_shards_are_unrelated():
    pythia, streams = configured([]), []
    for seed, stream in ((0, 0), (0, 1), (1, 0), (2**32 - 1, 0)):
        set_random_state(pythia, random_state(seed, stream))
        streams.append([pythia.rndm.flat() for _ in range(20_000)])
    assert np.abs(np.corrcoef(streams) - np.eye(4)).max() < 4 / np.sqrt(20_000)
    assert np.abs(np.mean(streams, axis=1) - 0.5).max() < 4 / np.sqrt(12 * 20_000)


def test_in_situ_weights_agree_with_the_analytic_ones(make_sample):
    sample = make_sample("qq", 20_000, 12, in_situ={"soft": {"a": 0.45}})
    events = read(sample)
    in_situ = events.inSituWeight_soft.to_numpy()
    baseline = open_events(str(sample.files[0])).generators[0]
    analytic = homer_hep.Exact(a=0.45).model(baseline).weights(collection(events, "Break"))[:, 0]
    for quantity in (np.ones(len(events)), events.nParticle.to_numpy() - 15.6):
        difference = (in_situ - analytic) * quantity
        assert abs(difference.mean()) < 3.5 * difference.std() / np.sqrt(len(events))
    assert pull(events.nParticle, in_situ, events.nParticle) < -15


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("StringZ:aLnd = 0.3", "no setting StringZ:aLnd. Did you mean StringZ:aLund"),
        ("StringZ:aLund = 5", "out of range. It must be at least 0 and at most 2"),
        ("StringZ:aLund = 0,3", "decimal comma"),
        ("StringZ:aLund = 0.3.1", "must be a number"),
        ("StringZ:aLund", "must be a number"),
        ("HadronLevel:Decay = maybe", "on or off"),
        ("TimeShower:nGluonToQuark = 2.5", "whole number"),
        ("111:m0 = 0,13", "decimal comma"),
        ("9999999:mayDecay = off", "no such particle"),
        ("HadronLevel:all = off", "hadronization off"),
        ("ProcessLevel:all = on", "cannot be initialised"),
        ("Homer:partonIds = {2, 2}", "PYTHIA failed 21 times while making 0 events"),
        ("=3", "not a PYTHIA setting"),
    ],
)
def test_a_bad_setting_is_refused_before_anything_is_written(setting, message, tmp_path):
    with pytest.raises(HomerError, match=message):
        homer_hep.generate("qq", tmp_path / "out", events=10**6, seed=1, settings=[setting])
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_a_card_reads_the_same_however_it_was_saved(encoding, tmp_path):
    text = "StringZ:aLund\u00a0= 0.3 ! soft\r\n\r\n/*\r\nStringZ:bLund = 2\r\n*/\r\nHomer:partonIds = {2,\r\n -2}\r\n"
    (tmp_path / "x.cmnd").write_bytes(text.encode(encoding))
    pythia = configured(read_card(tmp_path / "x.cmnd"))
    assert (pythia.parm("StringZ:aLund"), pythia.parm("StringZ:bLund")) == (0.3, 0.98)
    assert pythia.settings.mvec("Homer:partonIds") == [2, -2]


def test_another_sample_is_replaced_only_on_request(client, tmp_path):
    first = homer_hep.generate("qq", tmp_path, events=20, seed=1, client=client)
    content = first.files[0].read_bytes()
    with pytest.raises(HomerError, match=r"another seed.*--overwrite"):
        homer_hep.generate("qq", tmp_path, events=20, seed=2, client=client)
    assert first.files[0].read_bytes() == content
    second = homer_hep.generate("qq", tmp_path, events=20, seed=2, overwrite=True, client=client)
    assert tuple(tmp_path.glob("*.root")) == second.files
    (tmp_path / "sample.json").unlink()
    with pytest.raises(HomerError, match="holds other files"):
        homer_hep.generate("qq", tmp_path, events=20, seed=3, overwrite=True, client=client)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"events": 10**10 + 1}, "the limit is 10,000,000,000"),
        ({"events": 10**6, "shard_size": 1}, "1,000,000 files, and the limit is 100,000. Give --shard-size 10 "),
        ({"events": 10**10}, "400,000 files"),
    ],
)
def test_sizes_past_the_limits_are_refused_before_any_work(options, message, tmp_path):
    with pytest.raises(HomerError, match=message):
        homer_hep.generate("qq", tmp_path / "out", seed=1, **options)
    assert not (tmp_path / "out").exists()


def test_the_files_of_another_pythia_are_not_read(tmp_path, monkeypatch):
    (tmp_path / "tunes").mkdir()
    for name in ("Monash2013.cmnd", "Monash2013-ee.cmnd", "Reset-ee.cmnd"):
        (tmp_path / "tunes" / name).write_text("StringZ:aLund = 1.5\n")
    for name in ("PYTHIA8DATA", "PYTHIA8CMND"):
        monkeypatch.setenv(name, str(tmp_path))
    assert configured(read_card("z-pole", ["Tune:ee = 7"])).parm("StringZ:aLund") == 0.68
    assert parameter_ranges()["StringZ:aLund"] == (0, 2)
    write_z_decays(tmp_path / "other.hepmc3", 2, 1)
    for name in ("PYTHIA8DATA", "PYTHIA8CMND"):
        assert os.environ[name] == str(tmp_path)
        monkeypatch.delenv(name)
    write_z_decays(tmp_path / "clean.hepmc3", 2, 1)
    assert (tmp_path / "other.hepmc3").read_bytes() == (tmp_path / "clean.hepmc3").read_bytes()


def test_a_z_pole_sample_at_the_z_mass_resumes_and_a_new_one_is_at_the_energy_of_the_tables(make_sample, tmp_path):
    lines = [command.text.replace("91.2", "91.1876") for command in read_card("z-pole")]
    (tmp_path / "former.cmnd").write_text("\n".join(lines))
    former = make_sample(tmp_path / "former.cmnd", 4, 1, tmp_path / "sim")
    momenta = read(former).Particle_px.tolist()
    for overwrite in (False, True):
        former.files[1].unlink()
        resumed = make_sample("z-pole", 4, 1, former.folder, overwrite=overwrite)
        assert resumed.reused == 1 and read(resumed).Particle_px.tolist() == momenta
    with pytest.raises(HomerError, match=r"with another seed\."):
        make_sample("z-pole", 4, 2, former.folder)
    assert homer_hep.inspect(make_sample("z-pole", 4, 2, former.folder, overwrite=True))["sqrtS"] == 91.2
