"""The recover stage and attach --generated-with, on files as other programs write them."""

import shutil
import warnings

import awkward as ak
import numpy as np
import pytest
import uproot
from helpers import collection, pull, read, weight_matrix, write
from programs import delphes_hepmc, delphes_pythia
from records import DIJETS, Z_POLE, pythia_records, write_hepmc, write_tree

import homer_hep
from homer_hep import GeneratedWith, HomerError, HomerWarning
from homer_hep.inputs.finding import find_files

EVENTS, SOFTER = 200, "exact:a=0.45"


@pytest.fixture(scope="module")
def events():
    return pythia_records(Z_POLE, EVENTS, 5)


@pytest.fixture(scope="module")
def hepmc(events, tmp_path_factory):
    weights = np.random.default_rng(1).uniform(-1, 2, (EVENTS, 1))
    return write_hepmc(tmp_path_factory.mktemp("hepmc") / "z.hepmc3", events, weights=weights, first_number=1000)


@pytest.fixture(scope="module")
def recovered(hepmc, client, tmp_path_factory):
    return homer_hep.recover(
        hepmc, tmp_path_factory.mktemp("found"), generated_with="monash", decayed=True, client=client
    )


@pytest.fixture(scope="module")
def dijets(once):
    return once("delphes-dijets", lambda folder: delphes_pythia(DIJETS, 40, 2, folder / "dijets.root", jets=True))


def test_it_writes_a_sample(recovered, events):
    found, about = read(recovered), homer_hep.inspect(recovered)
    assert found.event.tolist() == list(range(1000, 1000 + EVENTS))
    np.testing.assert_allclose(found.genWeight, np.random.default_rng(1).uniform(-1, 2, EVENTS))
    for ours, event in zip(found[:20], events, strict=False):
        status, ids = event.columns["pythiaStatus"], event.columns["pdgId"]
        assert sorted(ours.Particle_pdgId) == sorted(ids[status > 0])
        assert ours.primaryFlavour == abs(ids[np.abs(status) == 23]).max()
        assert sorted(ours.Decayed_pdgId[ours.Decayed_primary]) == sorted(ids[(status < -80) & (status > -90)])
    assert about["histories"] and about["recovered"]["generatedWith"] == "monash" and about["sqrtS"] == 91.1876
    assert about["recovered"]["solvedShare"] == recovered.solved > 0.99


def test_shards_and_workers_change_nothing_and_a_run_goes_on(hepmc, recovered, client, cluster, tmp_path):
    options = {"generated_with": "monash", "decayed": True, "shard_size": 70}
    sample = homer_hep.recover(hepmc, tmp_path, client=cluster, **options)
    assert len(sample.files) == 3 and ak.array_equal(read(sample), read(recovered), equal_nan=True)
    sample.files[1].unlink()
    with pytest.raises(HomerError, match=r"unfinished.*recover command again"):
        find_files(sample)
    again = homer_hep.recover(hepmc, tmp_path, client=client, **options)
    assert again.reused == 2 and ak.array_equal(read(again), read(recovered), equal_nan=True)
    with pytest.raises(HomerError, match="--overwrite"):
        homer_hep.recover(hepmc, tmp_path, generated_with="monash", client=client)


def test_attach_recovers_on_the_way(hepmc, recovered, command, on_cluster, tmp_path):
    done = command("attach", "lep-sld-fz", hepmc, "--generated-with", "monash", "-o", tmp_path / "a", *on_cluster)
    assert f"Solved the strings of {recovered.solved:.2%}" in done.stdout
    command("attach", "lep-sld-fz", recovered, "-o", tmp_path / "b", *on_cluster)
    weights = homer_hep.read_weights(hepmc, tmp_path / "a")
    assert weights.std() > 0.05 and np.array_equal(weights, homer_hep.read_weights(recovered.files[0], tmp_path / "b"))
    assert [path.name for path in (tmp_path / "a").rglob("*.root")] == ["z.homer.root"]


def test_a_record_without_its_tune_says_what_to_add(hepmc, client, tmp_path):
    ntuple = write(tmp_path / "ntuple.root", {"event": np.arange(1000, 1005)})
    for inputs, route in ((hepmc, None), (ntuple, homer_hep.Join(hepmc))):
        with pytest.raises(HomerError, match=r"z\.hepmc3 has no .*--generated-with TUNE"):
            homer_hep.attach(SOFTER, inputs, tmp_path / "out", route=route, client=client)


def test_a_pruned_ntuple_is_joined_to_its_parents_record(hepmc, recovered, client, tmp_path):
    rows = np.random.default_rng(2).permutation(EVENTS)[:50]
    ntuple = write(tmp_path / "ntuple.root", {"run": np.full(50, 7), "event": 1000 + rows})
    whole = homer_hep.attach(SOFTER, recovered, tmp_path / "whole", client=client)
    for name, histories, tune in (("a", hepmc, "monash"), ("b", recovered, None)):
        route = homer_hep.Join(histories)
        joined = homer_hep.attach(SOFTER, ntuple, tmp_path / name, route=route, generated_with=tune, client=client)
        assert np.array_equal(weight_matrix(*joined.files.values()), weight_matrix(*whole.files.values())[rows])


def test_formats_and_units_give_the_same_histories(events, recovered, client, tmp_path):
    expected = collection(read(recovered), "Break")
    names = write_tree(tmp_path / "tree.root", events, unit="MeV", dtype="float64", base=1)
    inputs = {tmp_path / "tree.root": GeneratedWith("monash", names, "MeV")}
    inputs[write_hepmc(tmp_path / "x.hepmc2.gz", events, version=2, unit="MeV")] = "monash"
    for number, (path, tune) in enumerate(inputs.items()):
        found = collection(
            read(homer_hep.recover(path, tmp_path / str(number), generated_with=tune, client=client)), "Break"
        )
        # Formats list an event's strings in different orders.
        same = ak.num(found) == ak.num(expected)
        assert np.mean(same) > 0.97 and np.mean(abs(ak.sort(found[same].z) - ak.sort(expected[same].z)) < 1e-5) > 0.97


def test_a_truncated_file_costs_no_other(hepmc, client, tmp_path):
    text = hepmc.read_bytes()
    (cut := tmp_path / "cut.hepmc3").write_bytes(text[: text.index(b"\nE 1150 ") + 900])
    with pytest.raises(HomerError, match=r"(?s)cut\.hepmc3.*1150.*other 1 file"):
        homer_hep.attach(SOFTER, [cut, hepmc], tmp_path / "weights", generated_with="monash", client=client)
    assert len(homer_hep.read_weights(hepmc, tmp_path / "weights")) == EVENTS
    with pytest.raises(HomerError, match="1150"):
        homer_hep.recover([cut, hepmc], tmp_path / "sample", generated_with="monash", client=client)
    with pytest.raises(HomerError, match=r"unfinished.*cut\.hepmc3"):
        find_files(tmp_path / "sample")
    assert homer_hep.recover(hepmc, tmp_path / "sample", generated_with="monash", client=client).reused == 1


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        (["HadronLevel:BoseEinstein = on"], "Bose–Einstein"),
        (["HadronLevel:Rescatter = on", "Fragmentation:setVertices = on"], "rescattered"),
        (["HadronLevel:all = off"], "no hadrons"),
        (["StringFlav:mesonUDL1S1J2 = 0.3"], "makes no hadrons of id 115, 215, 225"),
    ],
)
def test_what_cannot_be_recovered_is_named(lines, words, client, tmp_path):
    names = write_tree(tmp_path / "x.root", pythia_records([*Z_POLE, *lines], 100, 1))
    with pytest.raises(HomerError, match=words):
        homer_hep.recover(
            tmp_path / "x.root", tmp_path / "out", generated_with=GeneratedWith("monash", names), client=client
        )


@pytest.mark.parametrize(("damage", "words"), [("rounded", "too coarsely"), ("pruned", "pruned"), ("sorted", "Sherpa")])
def test_a_damaged_record_is_named(events, damage, words, client, tmp_path):
    changed = []
    for event in events:
        columns = {role: values.copy() for role, values in event.columns.items()}
        primary = np.flatnonzero(np.isin(np.abs(columns["pythiaStatus"]), (83, 84)))
        if damage == "rounded":
            columns |= {role: columns[role].astype(np.float16) for role in ("px", "py", "pz")}
        elif damage == "pruned":
            columns["pdgId"][primary[::3]] = 22
        else:
            order = primary[np.lexsort((columns["px"][primary] % 0.01, columns["mother1"][primary]))]
            for role in ("px", "py", "pz", "mass", "pdgId"):
                columns[role][primary] = columns[role][order]
        changed.append(event._replace(columns=columns))
    tune = GeneratedWith("monash", write_tree(tmp_path / "x.root", changed))
    with pytest.raises(HomerError, match=words):
        homer_hep.recover(tmp_path / "x.root", tmp_path / "out", generated_with=tune, client=client)


def test_a_wrong_tune_is_caught_and_a_card_mends_it(client, tmp_path):
    path = write_hepmc(tmp_path / "4c.hepmc3", pythia_records([*Z_POLE, "Tune:pp = 5"], 400, 2))
    with pytest.raises(HomerError, match=r"not generated with monash.*StringZ:aLund is about 0\.[345].*tune 4c fits"):
        homer_hep.recover(path, tmp_path / "a", generated_with="monash", client=client)
    with pytest.warns(HomerWarning, match="not generated with cp5"):
        homer_hep.recover(path, tmp_path / "a", generated_with=GeneratedWith("cp5", trusted=True), client=client)
    (card := tmp_path / "mine.cmnd").write_text("Tune:pp = 5\nHEPMCoutput:file = x.hepmc\nBeams:frameType = 4\n")
    with pytest.warns(HomerWarning, match="has no HEPMCoutput:file"):
        sample = homer_hep.recover(path, tmp_path / "b", generated_with=card, client=client)
    assert find_files(sample)[0].generators[0].settings["StringZ:aLund"] == 0.3 and sample.tune_check.p_value > 0.01
    about = homer_hep.inspect(path)
    assert about["tunesThatFit"] == ["4c"] and about["tuneCheck"] == "agrees"
    assert homer_hep.inspect(path, generated_with="monash")["tuneCheck"].startswith("differs: ")


def test_a_few_events_are_too_few_to_tell(events, client, tmp_path):
    with pytest.warns(HomerWarning, match="too small to tell"):
        homer_hep.recover(
            write_hepmc(tmp_path / "x.hepmc3", events[:10]), tmp_path / "a", generated_with="4c", client=client
        )


def test_the_stop_mass_of_the_version_is_found(recovered, dijets, client, tmp_path):
    older = homer_hep.recover(dijets, tmp_path, generated_with="monash", client=client)
    masses = [find_files(one)[0].generators[0].settings["StringFragmentation:stopMass"] for one in (recovered, older)]
    assert masses == [0.8, 1.0] and older.solved > 0.97


def test_weights_on_delphes_give_what_delphes_makes_with_the_change(client, tmp_path):
    counts = []
    for seed, lines in enumerate(([], ["StringZ:aLund = 0.3"]), 1):
        path = delphes_pythia([*Z_POLE, *lines], 4000, seed, tmp_path / f"{seed}.root")
        particles = uproot.open(path)["Delphes"].arrays(["Particle.Status", "Particle.Charge"])
        counts.append(ak.sum((particles["Particle.Status"] == 1) & (particles["Particle.Charge"] != 0), axis=1))
    done = homer_hep.attach("exact:a=0.3", tmp_path / "1.root", tmp_path / "w", generated_with="monash", client=client)
    weights = homer_hep.read_weights(tmp_path / "1.root", done)[:, 0]
    assert abs(pull(counts[0], weights, counts[1])) < 3 < 5 < pull(counts[0], np.ones(4000), counts[1])
    assert weights.mean() == pytest.approx(1, abs=0.06) and done.solved > 0.99


def test_the_jets_of_delphes_get_weights(dijets, client, tmp_path):
    options = {"generated_with": "monash", "jets": "GenJet", "client": client}
    weights = homer_hep.read_weights(dijets, homer_hep.attach(SOFTER, dijets, tmp_path / "a", **options))[:, :, 0]
    assert ak.all(ak.num(weights) == uproot.open(dijets)["Delphes"]["GenJet_size"].array()) and ak.std(weights) > 0.2
    sample = homer_hep.recover(dijets, tmp_path / "sample", generated_with="monash", client=client)
    route = homer_hep.Join(sample)
    joined = homer_hep.attach(SOFTER, dijets, tmp_path / "b", route=route, jets="GenJet", client=client)
    assert ak.almost_equal(homer_hep.read_weights(dijets, joined)[:, :, 0], weights)


def test_delphes_from_hepmc3_is_sent_to_its_parent(hepmc, client, tmp_path):
    path = delphes_hepmc(hepmc, tmp_path / "x.root")
    with pytest.raises(HomerError, match=r"lost the order of the partons.*--histories"):
        homer_hep.attach(SOFTER, path, tmp_path / "a", generated_with="monash", client=client)
    done = homer_hep.attach(
        SOFTER, path, tmp_path / "a", route=homer_hep.Join(hepmc), generated_with="monash", client=client
    )
    own = homer_hep.attach(SOFTER, hepmc, tmp_path / "b", generated_with="monash", client=client)
    assert np.array_equal(homer_hep.read_weights(path, done), homer_hep.read_weights(hepmc, own))


@pytest.mark.parametrize(
    ("name", "generator"),
    [
        ("ee_Z_91.hepmc3.gz", None),
        ("pp_14TeV.hepmc3.zst", None),
        ("pp_13TeV.hepmc2", None),
        ("ee_Z_91.delphes.root", None),
        ("ee_WW_240.edm4hep.root", None),
        ("herwig.hepmc2", "Herwig"),
        ("pythia6.hepmc2", "PYTHIA 6"),
    ],
)
def test_a_public_record_gives_weights_or_names_its_generator(name, generator, public_data, client, tmp_path):
    path = shutil.copy(public_data / "records" / name, tmp_path)
    if generator:
        with pytest.raises(HomerError, match=f"was made by {generator}:"):
            homer_hep.attach(SOFTER, path, tmp_path / "w", generated_with="monash", client=client)
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HomerWarning)
        done = homer_hep.attach(SOFTER, path, tmp_path / "w", generated_with="monash", client=client)
    assert done.solved > 0.99 and done.tune_check.p_value > 0.01 and (weight_matrix(*done.files.values()) != 1).any()


def test_flavours_and_kicks_are_weighed_on_the_way(hepmc, recovered, client, tmp_path):
    change = "exact:StringFlav:etaSup=0.4,StringPT:sigma=0.32"
    ways = (
        homer_hep.attach(change, hepmc, tmp_path / "a", generated_with="monash", client=client),
        homer_hep.attach(change, recovered, tmp_path / "b", client=client),
    )
    direct, later = (np.concatenate([weight_matrix(path) for path in way.files.values()]) for way in ways)
    assert np.array_equal(direct, later) and abs(direct.mean() - 1) < 0.15 < direct.std()
