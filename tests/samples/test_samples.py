"""What a fit makes of other people's files: weights, trees, frames, formats, and events that it has seen."""

import dataclasses
import gzip
import json
import re
import shutil
import uuid

import awkward as ak
import numpy as np
import pytest
import typer
import uproot
import vector
from helpers import collection, read, weight_matrix, write

import homer_hep
from homer_hep import Exact, FromParticles, HomerError, HomerWarning, Join
from homer_hep.cli.main import app
from homer_hep.io.eventfiles import open_events
from homer_hep.measurements.filling import BinFiller
from homer_hep.measurements.measurement import Measurement, Measurements
from homer_hep.measurements.quantities import BUILT_IN, Observable
from homer_hep.prediction.tables import TableBins, predict_tables
from homer_hep.report.heldout import Fitted
from homer_hep.samples.blocks import load_blocks
from homer_hep.samples.opening import open_sample

SQRT_S = 91.2


@pytest.fixture(scope="module")
def base(make_sample):
    return make_sample("z-pole", 1000, 21, shard_size=1000)


@pytest.fixture(scope="module")
def events(base):
    return read(base)


@pytest.fixture(scope="module")
def other(make_sample):
    return make_sample("z-pole", 1000, 22, shard_size=1000, histories=False)


@pytest.fixture(scope="module")
def half_fitted(base, other, quiet_fit, tmp_path_factory):
    folder = tmp_path_factory.mktemp("half") / "model"
    quiet_fit(base, other, folder, model="lund", holdout=0.5)
    return homer_hep.load_model(folder)


def opened(path, **options):
    return open_sample(path, "data", (), SQRT_S, **options)


def stored(sample, client):
    return load_blocks(sample, None, client).head()


def test_a_weight_under_another_name_is_used_or_named(events, tmp_path):
    weight = np.linspace(1, 2, len(events))

    def weights(columns, **options):
        path = write(tmp_path / "x.root", {"Particle": collection(events, "Particle")} | columns)
        return opened(path, **options).gen_weights().tolist()

    assert weights({"Event.Weight": ak.unflatten(weight, 1)}) == weight.tolist()
    with pytest.warns(HomerWarning, match="mcEventWeight is taken"):
        assert weights({"mcEventWeight": weight}) == weight.tolist()
    with pytest.warns(HomerWarning, match="unweighted, despite puWeight"):
        assert set(weights({"puWeight": weight})) == {1}
    with pytest.warns(HomerWarning, match="by genWeight, and not by weight"):
        assert weights({"genWeight": weight, "weight": 2 * weight}) == weight.tolist()
    two = {"weight": 2 * weight, "evtWeight": weight}
    with pytest.raises(HomerError, match=r"evtWeight, weight.*--weight"):
        weights(two)
    assert weights(two, weight="evtWeight") == weight.tolist() and set(weights(two, weight="none")) == {1}


def test_the_tree_and_the_weight_apply_to_the_sample_that_has_them(base, other, quiet_fit, tmp_path):
    particles = collection(read(other), "Particle")
    weight = np.exp(0.01 * ak.num(particles).to_numpy())
    plain = write(tmp_path / "plain.root", {"Particle": particles, "genWeight": weight})
    named = write(tmp_path / "named.root", {"Particle": particles, "eff": weight}, "hadrons")
    with uproot.update(named) as file:
        file.mktree("runs", {"run": "int32"})
    expected = quiet_fit(base, plain, model="lund", sqrt_s=SQRT_S)
    found = quiet_fit(base, named, model="lund", sqrt_s=SQRT_S, tree="hadrons", weight="eff")
    np.testing.assert_allclose(found.theta, expected.theta)


@pytest.mark.filterwarnings("ignore:--sqrt-s")
def test_options_that_would_not_be_used_are_refused(base, other, tmp_path):
    unused = {"tree": "hadrons", "weight": "eff", "sqrt_s": 200.0, "observables": [tmp_path]}
    for name, value in unused.items():
        with pytest.raises(HomerError, match=f"--{name.replace('_', '-')}"):
            homer_hep.fit(base, other, **{name: value})
    with pytest.raises(HomerError, match="--sqrt-s belongs"):
        homer_hep.attach(Exact(0.5), base, tmp_path, sqrt_s=SQRT_S)
    fit = ["fit", "--sim", str(base.files[0]), "--data", str(other.files[0]), "-o", str(tmp_path / "m")]
    for option in (["--seed", "1"], ["--device", "cuda"]):
        with pytest.raises(HomerError, match=f"{option[0]}.*--method smeared"):
            app([*fit, *option], standalone_mode=False)


def test_a_study_names_its_own_keys_before_it_generates(events, tmp_path):
    write(tmp_path / "x.root", {"Particle": collection(events, "Particle")})
    (tmp_path / "s.toml").write_text('[sim]\ncard = "qq"\nevents = 500\nseed = 1\n[data]\npath = "x.root"\n')
    with pytest.raises(HomerError, match="--sqrt-s is the key sqrt_s"):
        homer_hep.run_study(tmp_path / "s.toml")
    assert not (tmp_path / "s").exists()


def test_messages_suggest_only_options_of_their_command(base, events, client, tmp_path):
    particles = collection(events, "Particle")
    record = ak.zip(
        {"Px": particles.px, "Py": particles.py, "Pz": particles.pz, "Mass": particles.mass, "PID": particles.pdgId}
    )
    two = write(tmp_path / "two.root", {"Particle": particles}, "a")
    with uproot.update(two) as file:
        file.mktree("b", {"run": "int32"})
    faulty = [
        two,
        write(tmp_path / "bare.root", {"event": events.event}),
        write(tmp_path / "pruned.root", {"Particle": record[:, :3]}),
        write(tmp_path / "large.root", {"Particle": ak.with_field(record, 1000 * record.Px, "Px")}),
    ]
    common, commands = {"sqrt_s": SQRT_S, "client": client}, typer.main.get_command(app).commands
    for path in faulty:
        calls = {
            "observables": (homer_hep.compute_observables, path, tmp_path / "o"),
            "fit": (homer_hep.fit, base, path),
            "scan": (homer_hep.scan, base, path, tmp_path / "s"),
        }
        for name, (function, *arguments) in calls.items():
            with pytest.raises(HomerError, match=path.name) as caught:
                function(*arguments, **common)
            known = {flag for option in commands[name].params for flag in option.opts}
            assert set(re.findall(r"--[a-z-]+", str(caught.value))) <= known


def test_moving_events_of_an_unknown_generator_are_boosted_to_rest(base, events, client, tmp_path):
    particles = collection(events, "Particle")
    counts, flat = ak.num(particles), ak.flatten(particles)
    moved = vector.array({name: flat[name].to_numpy().astype(float) for name in ("px", "py", "pz", "mass")})
    moved = moved.boost(vector.obj(x=0.1, y=0.0, z=-0.6))
    fields = {"px": moved.px, "py": moved.py, "pz": moved.pz, "mass": flat.mass, "charge": flat.charge}
    path = write(tmp_path / "x.root", {"Particle": ak.unflatten(ak.zip(fields), counts)})
    np.testing.assert_allclose(stored(opened(path), client), stored(opened(base), client), atol=2e-3)


@pytest.mark.parametrize(
    "beams",
    [
        {"frameType": 2, "eA": SQRT_S * 3 / 2, "eB": SQRT_S / 6},
        {"frameType": 3, "pxA": 10.0, "pxB": 10.0, "pzA": SQRT_S / 2, "pzB": -SQRT_S / 2},
    ],
)
def test_tables_are_predicted_in_the_centre_of_mass_frame(beams, make_sample, client):
    settings = [f"Beams:{name} = {value}" for name, value in beams.items()]
    sample = make_sample("z-pole", 200, 23, shard_size=200, histories=False, settings=settings)
    particles = ak.with_name(
        collection(read(sample), "Particle"), "Momentum4D", behavior=vector.backends.awkward.behavior
    )
    total = ak.zip({name: ak.sum(getattr(particles, name), axis=1) for name in ("px", "py", "pz", "E")})
    rest = particles.boostCM_of_p4(ak.with_name(total, "Momentum4D", behavior=vector.backends.awkward.behavior))
    momenta = ak.zip({"px": rest.px, "py": rest.py, "pz": rest.pz, "charge": particles["charge"]})
    expected = homer_hep.event_observables(momenta, SQRT_S)["cParameter"]
    source = opened(sample)
    np.testing.assert_allclose(stored(source, client)[:, 1], expected, atol=1e-3)

    own = Observable(lambda particles, _: ak.sum(particles.E, axis=1), "energy", mean=True)
    one = np.ones(1)
    tables = [
        Measurement("t", observable, "all", (), "mean", "fit", 0 * one, one, one, np.eye(1))
        for observable in (dataclasses.replace(BUILT_IN["cParameter"], mean=True), own)
    ]
    filler = BinFiller(Measurements(tables, SQRT_S), SQRT_S)
    means = predict_tables(TableBins(filler), source, None, client)[0].values
    np.testing.assert_allclose(means, [expected.mean(), SQRT_S], atol=1e-3)
    for boost_all, energy in ((True, np.full(200, SQRT_S)), (False, total.E)):
        rows = filler(collection(read(sample), "Particle"), None, None, source.ranges[0][0].boost, boost_all=boost_all)
        np.testing.assert_allclose(rows.toarray()[:, :2], np.column_stack([expected, energy]), atol=1e-2)


@pytest.mark.usefixtures("unpainted")
def test_a_report_leaves_out_fitted_events_in_any_order_and_layout(half_fitted, base, other, events, client, tmp_path):
    order = np.random.default_rng(0).permutation(len(events))
    sim = write(
        tmp_path / "sim.root", {name: collection(events, name)[order] for name in ("Particle", "Break")}, rntuple=True
    )
    with uproot.open(base.files[0]) as source, uproot.update(sim) as file:
        file["homerGenerator"] = str(source["homerGenerator"])
    p = collection(read(other), "Particle")[order][:, ::-1]
    pt = np.hypot(p.px, p.py)
    polar = {"pt": pt, "eta": np.arcsinh(p.pz / pt), "phi": np.arctan2(p.py, p.px), "mass": p.mass, "charge": p.charge}
    data = write(tmp_path / "data.root", {"GenPart": ak.zip(polar)})
    numbers = homer_hep.make_report(half_fitted, sim, data, tmp_path / "r", sqrt_s=91.2, client=client).numbers
    assert numbers["heldOut"] and numbers["events"] == {"simulation": 500, "data": 500}
    expected = half_fitted.weights(collection(events, "Break")[500:])[:, 0].mean()
    assert numbers["meanWeight"]["HOMER"] == pytest.approx(expected, rel=1e-6)


def test_a_model_without_marks_knows_its_events_by_its_files_or_their_seed(half_fitted, events, client, tmp_path):
    old = dataclasses.replace(half_fitted, marks=None)
    moved = json.loads(json.dumps(old.summary).replace(".root", ".gone"))
    copy = opened(write(tmp_path / "x.root", {"Particle": collection(events, "Particle")[::-1], "run": events.run}))
    unseen, told = Fitted.by([old], client).left_out_of(copy, "data", client)
    assert unseen.files[0].rows(0, 1000).tolist() == list(range(500)) and not told
    lost = Fitted.by([dataclasses.replace(old, summary=moved)], client)
    assert "perhaps not held out" in lost.left_out_of(copy, "data", client)[1][0]
    fresh = opened(write(tmp_path / "y.root", {"Particle": collection(events, "Particle"), "run": events.run + 100}))
    assert not lost.left_out_of(fresh, "data", client)[1]


def test_a_skim_without_run_is_joined_unless_it_has_one_by_another_name(base, events, client, tmp_path):
    rows = np.array([700, 3, 41])
    skim = write(tmp_path / "skim.root", {"event": events.event[rows]})
    (friend,) = homer_hep.attach(Exact(0.5), skim, tmp_path / "j", route=Join(base), client=client).files.values()
    (whole,) = homer_hep.attach(Exact(0.5), base, tmp_path / "w", client=client).files.values()
    np.testing.assert_array_equal(weight_matrix(friend), weight_matrix(whole)[rows])
    renamed = write(tmp_path / "renamed.root", {"event": events.event[rows], "runNumber": events.run[rows]})
    with pytest.raises(HomerError, match="--id run=runNumber"):
        homer_hep.attach(Exact(0.5), renamed, tmp_path / "j", route=Join(base), client=client)
    copy = shutil.copy(base.files[0], tmp_path / "copy.root")
    with (
        pytest.raises(HomerError, match="event number alone does not tell them apart"),
        pytest.warns(match="count twice"),
    ):
        homer_hep.attach(Exact(0.5), skim, tmp_path / "k", route=Join([base, copy]), client=client)


def test_event_level_weights_are_refused_for_a_file_of_another_process(base, other, make_sample, client, tmp_path):
    taus = make_sample(
        "z-pole", 50, 24, shard_size=50, histories=False, settings=["23:onMode = off", "23:onIfAny = 15"]
    )
    with pytest.raises(HomerError, match=rf"{taus.files[0].name}.*outside the simulation's range"):
        homer_hep.attach(Exact(0.5), [other, taus], tmp_path, route=FromParticles(base), client=client)
    assert not list(tmp_path.glob("*.root"))


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"\nHepMC::Version 2.06.09\n", "HepMC"),
        (gzip.compress(b'<?xml version="1.0"?>\n<LesHouchesEvents version="3.0">\n', mtime=0), "Les Houches.*gzipped"),
        (b"PAR1\x15\x04", "Parquet"),
        (b"px,py,pz\n1,2,3\n", "text"),
        (gzip.compress(b"root\0\0", mtime=0), "gunzip"),
    ],
)
def test_another_format_is_named(content, name, tmp_path):
    (tmp_path / "x.root").write_bytes(content)
    with pytest.raises(HomerError, match=name):
        open_events(str(tmp_path / "x.root"))


def test_files_that_share_a_uuid_and_a_size_are_told_apart(tmp_path):
    def identity(value):
        with uproot.recreate(tmp_path / "x.root", compression=None, uuid_function=lambda: uuid.UUID(int=0)) as file:
            file.mktree("Events", {"x": "float64"}).extend({"x": np.full(10, value)})
        return open_events(str(tmp_path / "x.root")).identity

    first, second = identity(1.0), identity(2.0)
    assert first != second and first.split(":")[:4] == second.split(":")[:4]
    assert open_events(str(shutil.copy(tmp_path / "x.root", tmp_path / "y.root"))).identity == second


def test_a_model_survives_its_name_being_taken(base, other, client, tmp_path, monkeypatch):
    from homer_hep.fitting.direct import outcome

    def intrude(_):
        (tmp_path / "model").mkdir()
        (tmp_path / "model" / "notes.txt").write_text("mine")
        return []

    monkeypatch.setattr(outcome, "few_effective_events", intrude)
    with pytest.raises(HomerError, match=r"the model is in .*model-2"):
        homer_hep.fit(base, other, tmp_path / "model", model="lund", client=client)
    assert homer_hep.load_model(tmp_path / "model-2").summary["lund"]["a"] > 0
    assert [path.name for path in (tmp_path / "model").iterdir()] == ["notes.txt"]
