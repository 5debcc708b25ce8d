"""Every format gives the strings that PYTHIA made, and a HepMC file is an input like any other."""

import gzip
import json
import pickle
import shutil
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import uproot
from helpers import events_of, write
from programs import delphes_hepmc, delphes_pythia
from records import DIJETS, TREE_ROLES, Z_POLE, pythia_records, write_hepmc, write_tree

from homer_hep.errors import HomerError, HomerWarning
from homer_hep.inputs.finding import collision_energy, common_sqrt_s, find_files
from homer_hep.io import cache
from homer_hep.io.eventfiles import reading
from homer_hep.records.layouts import has_record, read_records, record_layout
from homer_hep.records.listings import is_hepmc

KINEMATICS = ("px", "py", "pz", "mass", "pdgId")


@pytest.fixture(scope="module")
def decays():
    return pythia_records(Z_POLE, 30, 1)


@pytest.fixture(scope="module")
def events(decays):
    dijets = pythia_records(DIJETS, 3, 2)
    assert any((abs(event.columns["pythiaStatus"]) == 85).any() for event in dijets), "no junction"
    return [*decays[:8], *dijets]


def read(path, names=None, unit=None):
    [file] = find_files(path)
    layout = pickle.loads(pickle.dumps(record_layout(file, names, unit)))
    json.dumps(layout.request)
    with reading(file) as reader:
        return read_records(reader, layout, 0, file.entries)


def is_parton(pdg_id):
    return (abs(pdg_id) < 9) | (pdg_id == 21) | ((abs(pdg_id) > 1000) & (abs(pdg_id) // 10 % 10 == 0))


def strings_of(records):
    """The primary hadrons of each set of partons."""
    partons, mothers, strings = is_parton(records.pdg_id), {}, {}
    for parent, child in zip(records.parents, records.children, strict=True):
        if partons[parent] and not partons[child] and abs(records.pdg_id[child]) > 100:
            mothers.setdefault(child, set()).add(parent)
    for child in sorted(mothers):
        strings.setdefault(tuple(sorted(mothers[child])), []).append(child)
    return strings


def assert_same(records, events, ordered=True):
    """The same partons with the same hadrons in rank order, and the same final particles."""
    arrange, expected = (tuple if ordered else lambda ids: tuple(sorted(ids))), []
    for event in events:
        strings, ids = {}, event.columns["pdgId"]
        for index in np.flatnonzero((abs(event.columns["pythiaStatus"]) // 10 == 8) & ~is_parton(ids)):
            strings.setdefault(tuple(event.mothers[index]), []).append(index)
        expected += [(arrange(ids[list(partons)]), tuple(ids[hadrons])) for partons, hadrons in strings.items()]
    ids = records.pdg_id
    found = [(arrange(ids[list(partons)]), tuple(ids[hadrons])) for partons, hadrons in strings_of(records).items()]
    assert sorted(found) == sorted(expected)
    for place, role in enumerate(("px", "py", "pz", "mass")):
        finals = np.concatenate([event.columns[role][event.columns["pythiaStatus"] > 0] for event in events])
        np.testing.assert_allclose(np.sort(records.momenta[records.final, place]), np.sort(finals), 1e-6, 1e-7)


def assert_balanced(records, sqrt_s):
    """One hadron alone takes its recoil from elsewhere."""
    strings = {partons: hadrons for partons, hadrons in strings_of(records).items() if len(hadrons) > 1}
    assert len(strings) >= 0.9 * (len(records.offsets) - 1)
    for partons, hadrons in strings.items():
        np.testing.assert_allclose(*(records.momenta[list(x), :3].sum(axis=0) for x in (partons, hadrons)), atol=0.02)
    energies = np.add.reduceat(np.linalg.norm(records.momenta, axis=1) * records.final, records.offsets[:-1])
    np.testing.assert_allclose(energies, sqrt_s, rtol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"base": 1, "unit": "MeV"},
        {"system": True, "rntuple": True},
        {"roles": (*KINEMATICS, "mother1", "mother2", "status"), "base": 1},
        {"roles": (*KINEMATICS, "mother1", "mother2", "daughter1", "daughter2"), "system": True},
        {"roles": (*KINEMATICS, "daughter1", "daughter2", "status")},
    ],
)
def test_a_tree_with_named_branches(events, options, tmp_path):
    names = write_tree(tmp_path / "x.root", events, **options)
    assert_same(read(tmp_path / "x.root", names, options.get("unit")), events)


def test_rewritten_statuses_are_not_believed(events, tmp_path):
    rewritten = [event._replace(columns=event.columns | {"status": event.columns["status"] ** 0}) for event in events]
    assert_same(read(tmp_path / "x.root", write_tree(tmp_path / "x.root", rewritten)), events)


def test_gen_part_has_only_first_mothers(decays, tmp_path):
    column = {role: ak.Array([event.columns[role][1:] for event in decays]) for role in TREE_ROLES}
    pt = np.hypot(column["px"], column["py"])
    fields = {"pt": pt, "eta": np.arcsinh(column["pz"] / (pt + 1e-30)), "phi": np.arctan2(column["py"], column["px"])}
    fields |= {role: column[role] for role in ("mass", "pdgId", "status")} | {"genPartIdxMother": column["mother1"] - 1}
    assert_same(read(write(tmp_path / "x.root", {"GenPart": ak.zip(fields)})), decays)


@pytest.mark.parametrize("form", ["old", "new", "rntuple"])
def test_edm4hep(events, form, tmp_path):
    """A simulation has added a daughter to the last particle of each event."""
    members = {"PDG": "pdgId", "generatorStatus": "status", "mass": "mass", "colorFlow.a": "colour"}
    members |= {f"momentum.{axis}": f"p{axis}" for axis in "xyz"}
    columns = {f"MC.{name}": [np.append(e.columns[role][1:], 0) for e in events] for name, role in members.items()}
    parents = [[[m - 1 for m in some if m] for some in [*e.mothers[1:], [len(e.mothers) - 1]]] for e in events]
    daughters = [[[] for _ in event] for event in parents]
    for mothers, lists in zip(parents, daughters, strict=True):
        for child, some in enumerate(mothers):
            for mother in some:
                lists[mother].append(child)
    for number, (name, lists) in enumerate({"parents": parents, "daughters": daughters}.items()):
        ends = [np.cumsum([len(some) for some in event]) for event in lists]
        columns |= {f"MC.{name}_begin": [np.append(0, end[:-1]) for end in ends], f"MC.{name}_end": ends}
        columns[f"MC#{number}.index" if form == "old" else f"_MC_{name}.index"] = ak.flatten(lists, axis=2)
    if form == "rntuple":

        def nested(stem):
            inner = {name.removeprefix(stem).partition(".")[0] for name in columns if name.startswith(stem)}
            return ak.zip(
                {x: ak.Array(columns[stem + x]) if stem + x in columns else nested(f"{stem}{x}.") for x in inner}
            )

        columns = {stem: nested(f"{stem}.") for stem in ("MC", "_MC_parents", "_MC_daughters")}
    records = read(write(tmp_path / "x.root", columns, "events", rntuple=form == "rntuple"))
    assert_same(records, events)
    assert records.colours[:, 0].sum() == sum(event.columns["colour"].sum() for event in events)


@pytest.mark.parametrize(
    ("name", "version", "unit"), [("x.hepmc3.gz", 3, "GeV"), ("x.hepmc", 3, "MeV"), ("x.hepmc2.zst", 2, "MeV")]
)
def test_hepmc(events, name, version, unit, tmp_path, capfd):
    weights = np.random.default_rng(1).uniform(1, 2, (len(events), 2))
    options = {"version": version, "unit": unit, "weights": weights, "names": ["muR=0.5", "Weight"], "first_number": 7}
    path = write_hepmc(tmp_path / name, events, **options)
    capfd.readouterr()
    assert [file.path for file in find_files(tmp_path)] == [str(path)] and list(tmp_path.iterdir()) == [path]
    records = read(tmp_path)
    assert_same(records, events, ordered=False)
    for place, role in enumerate(("colour", "anticolour")):
        assert records.colours[:, place].sum() == sum(event.columns[role].sum() for event in events)
    [file] = find_files(path)
    assert list(tmp_path.iterdir()) == [path] and not file.generators and file.provenance["source"] == str(path)
    assert collision_energy(file, None) == common_sqrt_s([file]) == pytest.approx(91.1876)
    stored = events_of(path)
    assert stored.event.tolist() == list(range(7, 7 + len(events)))
    np.testing.assert_allclose(stored.genWeight, weights[:, 1])
    np.testing.assert_allclose(stored.extraWeight_muR_0p5, weights[:, 0] / weights[:, 1])
    assert ak.sum(stored.Particle_charge, axis=1).tolist() == [0] * 8 + [2] * 3
    assert not capfd.readouterr().out
    with pytest.raises(HomerError, match=r"--unit does not apply"):
        record_layout(file, unit="MeV")


def test_a_file_is_known_by_its_content(decays, tmp_path):
    [first] = find_files(write_hepmc(tmp_path / "x.hepmc", decays))
    assert find_files(shutil.copy(tmp_path / "x.hepmc", tmp_path / "any longer name"))[0].identity == first.identity
    assert find_files(write_hepmc(tmp_path / "x.hepmc", decays[::-1]))[0].identity != first.identity
    with (tmp_path / "x.hepmc").open("a") as file:
        file.write("\n")
    with pytest.raises(HomerError, match="changed while it was in use"), reading(first):
        pass


@pytest.mark.parametrize(("name", "version"), [("x.hepmc", 3), ("x.hepmc.gz", 2)])
def test_any_range_is_read_with_or_without_a_cache(decays, name, version, tmp_path, monkeypatch):
    events = decays * 3
    path = write_hepmc(tmp_path / name, events, version=version)
    monkeypatch.setattr(cache, "_SMALLEST_FILE", 0)
    files = []
    for folder in (tmp_path / "cache", tmp_path / "cache", path / "unwritable"):
        monkeypatch.setenv("XDG_CACHE_HOME", str(folder))
        files += pickle.loads(pickle.dumps(find_files(path)))
    assert files[0] == files[1] == files[2] and len(list(tmp_path.glob("cache/homer-hep/scans/*"))) == 1
    for file, (start, stop) in zip(files * 2, [(50, 53), (53, 55), (88, 90), (7, 9), (0, 1), (60, 62)], strict=True):
        with reading(file) as reader:
            assert reader.column("event", start, stop).tolist() == list(range(start, stop))
            assert_same(read_records(reader, record_layout(file), start, stop), events[start:stop], ordered=False)


def test_numbers_and_vertices_are_those_of_hepmcs_own_reader(events, tmp_path):
    import pyhepmc

    path = write_hepmc(tmp_path / "x.hepmc", events)
    with pyhepmc.open(path) as file:
        for ours, theirs in zip(events_of(path), file, strict=True):
            particles = theirs.particles
            assert ours.Record_px.tolist() == [one.momentum.px for one in particles]
            assert ours.Record_end.tolist() == [-one.end_vertex.id if one.end_vertex else 0 for one in particles]
            assert ours.Record_origin.tolist() == [-one.production_vertex.id for one in particles]


def test_any_range_of_a_recording():
    [file] = find_files(Path(__file__).parents[1] / "fixtures" / "format-3" / "job.homer")
    whole = events_of(file.path)
    assert file.entries == 10 and ak.all(ak.num(whole.Break_z) == whole.nBreak)
    with reading(file) as reader:
        for start, stop in [(3, 9), (0, 0), (9, 10)]:
            for name in whole.fields:
                assert ak.array_equal(reader.array(name, start, stop), whole[name][start:stop], equal_nan=True)


@pytest.mark.parametrize("version", [2, 3])
def test_a_cut_or_damaged_file_names_its_event(decays, version, tmp_path, capfd):
    text = write_hepmc(tmp_path / "whole.hepmc", decays, version=version).read_bytes()
    end = text.index(b"\nE 21 ") + 1
    line = text.rindex(b"\nP ", 0, end) + 1
    packed = write_hepmc(tmp_path / "whole.hepmc.zst", decays, version=version).read_bytes()
    capfd.readouterr()
    for content, message in [
        (text[: end - 3], "truncated: it ends in event 20, after 20 whole"),
        (text[:line], "truncated: it ends in event 20"),
        (text[: end + 6], "truncated: it ends in event 21"),
        (text[:line] + text[end:], "damaged in event 20"),
        (text[: line + 20] + b"\0\0" + text[line + 22 :], "damaged in event 20"),
        (gzip.compress(text[: end - 3])[:-8], "truncated: it ends in event 20"),
        (packed[:-10], r"truncated: it ends in event \d+"),
        (packed[:100], "truncated: it ends before its first event"),
    ]:
        (tmp_path / "x.hepmc").write_bytes(content)
        with pytest.raises(HomerError, match=rf"x\.hepmc is {message}"):
            (read if "damaged" in message else find_files)(tmp_path / "x.hepmc")
    assert not list(tmp_path.rglob("*.root")) and not capfd.readouterr().out
    (tmp_path / "x.hepmc").write_bytes(text[:end])
    with pytest.warns(HomerWarning, match="Its 21 events are whole"):
        assert find_files(tmp_path / "x.hepmc")[0].entries == 21
    (tmp_path / "x.hepmc").write_bytes(text + text)
    assert find_files(tmp_path / "x.hepmc")[0].entries == 60


def test_what_is_missing_is_named(decays, tmp_path):
    names = write_tree(tmp_path / "x.root", decays)
    [file] = find_files(tmp_path / "x.root")
    assert not has_record(file) and not is_hepmc(file.path)
    for given, message in [
        (None, "no generator record.*--particle-branch"),
        ({role: name for role, name in names.items() if role != "mass"}, "also name: mass or energy"),
        (names | {"color": "gen_colour"}, "Did you mean colour"),
        (names | {"weight": "w"}, "no branch w"),
    ]:
        with pytest.raises(HomerError, match=message):
            record_layout(file, given)


def test_delphes_with_pythia(tmp_path):
    path = delphes_pythia(DIJETS, 5, 1, tmp_path / "x.root", jets=True)
    assert_balanced(read(path), 13600)
    [file] = find_files(path)
    layout = record_layout(file)
    assert (layout.format, layout.ids, layout.weight) == ("Delphes", {"event": "Event.Number"}, "Event.Weight")
    assert ak.count(uproot.open(path)["Delphes"]["GenJet.PT"].array()) >= 10


@pytest.mark.parametrize("version", [2, 3])
def test_delphes_after_hepmc(events, version, tmp_path):
    source = write_hepmc(tmp_path / "x.hepmc", events, version=version)
    assert_same(read(delphes_hepmc(source, tmp_path / "x.root")), events, ordered=False)


def test_pile_up_is_left_out(decays, tmp_path):
    names = {"Px": "px", "Py": "py", "Pz": "pz", "Mass": "mass", "PID": "pdgId", "Status": "status"}
    names |= {"M1": "mother1", "M2": "mother2", "D1": "daughter1", "D2": "daughter2"}
    fields = {name: [np.append(event.columns[role], 1) for event in decays] for name, role in names.items()}
    fields["IsPU"] = [[0] * len(event.mothers) + [1] for event in decays]
    records = read(write(tmp_path / "x.root", {"Particle": ak.zip(fields)}))
    assert_same(records, decays)
    assert np.diff(records.offsets).tolist() == [len(event.mothers) for event in decays]


@pytest.mark.filterwarnings("ignore:.*lacks the line that ends")
@pytest.mark.parametrize(
    ("name", "sqrt_s"),
    [
        ("ee_Z_91.hepmc3.gz", 91.1876),
        ("pp_14TeV.hepmc3.zst", 14000),
        ("pp_13TeV.hepmc2", 13000),
        ("ee_Z_91.delphes.root", 91),
        ("ee_WW_240.edm4hep.root", 240),
    ],
)
def test_public_records(public_data, name, sqrt_s):
    path = public_data / "records" / name
    assert_balanced(read(path), sqrt_s)
