"""Records that were changed after PYTHIA, filtered, or that have no strings."""

import re

import awkward as ak
import numpy as np
import pytest
import uproot
from helpers import collection, pull, read, weight_matrix
from programs import afterburner
from records import TREE_ROLES, Z_POLE, pythia_records, write_hepmc, write_tree
from scipy.linalg import expm

import homer_hep
from homer_hep import GeneratedWith, HomerError, HomerWarning

CHANGE, STRANGER = "exact:b=0.88,StringPT:sigma=0.32", "exact:StringFlav:probStoUD=0.27"
TO_B, TO_TAU = ([*Z_POLE[:-1], f"23:onIfAny = {one}"] for one in (5, 15))
FORCED = ["521:oneChannel = 1 1. 0 321 321 -321", "511:oneChannel = 1 1. 0 321 -321 321 -211"]
_MOMENTUM, MIRROR = ("px", "py", "pz", "energy"), np.diag([1.0, 1, -1, 1])


def lorentz(one, other, size):
    """A boost if the `other` axis is 3, and else a rotation."""
    generator = np.zeros((4, 4))
    generator[other, one], generator[one, other] = size, size if other == 3 else -size
    return expm(generator)


def moved(events, matrix_of):
    vectors = (matrix_of(at) @ [one.columns[role] for role in _MOMENTUM] for at, one in enumerate(events))
    pairs = zip(events, vectors, strict=True)
    return [one._replace(columns=one.columns | dict(zip(_MOMENTUM, new, strict=True))) for one, new in pairs]


@pytest.fixture(scope="module")
def events():
    return pythia_records(Z_POLE, 400, 3)


@pytest.fixture
def weights(client, tmp_path_factory):
    """Of a HepMC file, or of events that are written as a tree."""

    def attach(source, model=CHANGE, tune="monash", **options):
        folder = tmp_path_factory.mktemp("changed")
        if isinstance(source, list):
            tune = GeneratedWith(tune, write_tree(folder / "x.root", source, **{"dtype": "float64"} | options))
            source = folder / "x.root"
        done = homer_hep.attach(model, source, folder / "w", generated_with=tune, client=client)
        return homer_hep.read_weights(source, done)[:, 0]

    return attach


def same_share(one, other):
    return np.isclose(one, other, rtol=1e-3).mean()


@pytest.mark.parametrize(
    "matrix_of",
    [
        lambda at: lorentz(2, 3, 0.465),
        lambda at: lorentz(0, 3, 0.03 * np.cos(at)),
        lambda at: MIRROR if at % 2 else np.eye(4),
        lambda at: lorentz(0, 2, np.pi * (at % 2)),
        lambda at: lorentz(0, 1, at) @ lorentz(2, 0, at % 3 + 0.1),
        lambda at: lorentz(1, 2, 0.2) @ lorentz(2, 3, -0.3) @ (MIRROR if at % 3 else np.eye(4)),
    ],
    ids=["boost", "crossing", "mirror", "half turn", "any direction", "all"],
)
def test_a_motion_is_undone(events, matrix_of, weights):
    assert same_share(weights(moved(events, matrix_of)), weights(events)) > 0.98


def test_breaks_point_where_the_file_has_their_hadrons(events, client, tmp_path):
    changed = moved(events[:120], lambda at: lorentz(2, 3, 0.5) @ (MIRROR if at % 2 else np.eye(4)))
    path = write_hepmc(tmp_path / "x.hepmc3", changed)
    sample = read(homer_hep.recover(path, tmp_path / "s", generated_with="monash", client=client))
    for breaks, event in zip(collection(sample, "Break"), changed, strict=True):
        column = event.columns
        with np.errstate(all="ignore"):
            etas = np.arcsinh(column["pz"] / np.hypot(column["px"], column["py"]))
        for one in breaks[breaks.accepted].tolist():
            assert np.abs(etas[column["pdgId"] == one["idHad"]] - one["eta"]).min() < 1e-5
    assert "mirrored" in homer_hep.inspect(path)["afterPythia"][0]


def test_pythias_own_beams_are_left_and_a_card_leads_back_to_them(weights, tmp_path):
    beams = ["Beams:frameType = 2", "Beams:eA = 80", "Beams:eB = 26"]
    (card := tmp_path / "card.cmnd").write_text("\n".join(beams))
    crossing = ["Beams:frameType = 3", "Beams:pxA = 2", "Beams:pxB = 2", "Beams:pzA = 45.6", "Beams:pzB = -45.6"]
    for lines in (crossing, beams):
        own = pythia_records([*Z_POLE, *lines], 150, 1)
        assert homer_hep.inspect(write_hepmc(tmp_path / "x.hepmc3", own))["afterPythia"] == ["no change seen"]
        assert same_share(weights(moved(own, lambda at: MIRROR if at % 2 else np.eye(4))), weights(own)) == 1
    assert same_share(weights(moved(own, lambda at: lorentz(0, 3, 0.1)), tune=card), weights(own)) > 0.98


def test_a_motion_that_the_beams_do_not_show_is_refused(events, weights):
    with pytest.raises(HomerError, match="rotated, mirrored or boosted"):
        weights(moved(events, lambda at: lorentz(0, 1, 1.0)))


def test_masses_from_a_table_give_way_to_the_energies(events, weights, tmp_path):
    table, changed = {113: 0.775, 213: 0.775, 223: 0.782, 313: 0.896, 323: 0.892, 2224: 1.232, 2: 0.002}, []
    for event in events:
        masses = list(map(table.get, np.abs(event.columns["pdgId"]), event.columns["mass"]))
        changed.append(event._replace(columns=event.columns | {"mass": np.array(masses)}))
    right = weights(events)
    assert same_share(weights(write_hepmc(tmp_path / "x.hepmc3", changed)), right) > 0.97
    assert same_share(weights(changed, roles=(*TREE_ROLES, "energy")), right) > 0.97
    with pytest.raises(HomerError, match="masses from a particle table"):
        weights(changed)


def test_a_wrong_unit_is_named(events, weights):
    with pytest.raises(HomerError, match="in MeV and are read as GeV"):
        weights(events[:20], unit="MeV")


@pytest.mark.parametrize("sign", ["photon", "ends"])
def test_clusters_are_not_taken_for_coarse_momenta(events, sign, weights):
    changed = []
    for event in events[:40]:
        ids, status = event.columns["pdgId"].copy(), np.abs(event.columns["pythiaStatus"])
        ids[np.argmax(status == 83)] = 22
        if sign == "ends":
            ids[(ids == 21) & (status // 10 == 7)] = 1
        changed.append(event._replace(columns=event.columns | {"pdgId": ids}))
    with pytest.raises(HomerError, match=r"not made by PYTHIA 8.*Sherpa"):
        weights(changed)


def test_events_with_no_strings_get_weight_1(events, weights, tmp_path):
    taus = pythia_records(TO_TAU, 60, 1)
    assert (weights(taus) == 1).all()
    mixed = weights([*taus, *events])
    assert (mixed[:60] == 1).all() and np.array_equal(mixed[60:], weights(events))
    tune = GeneratedWith("monash", write_tree(tmp_path / "x.root", taus))
    chunk = ak.Array(uproot.open(tmp_path / "x.root")["Events"].arrays().layout)
    assert ak.all(homer_hep.weigh("lep", chunk, generated_with=tune).homerWeight == 1)


@pytest.mark.filterwarnings("ignore::homer_hep.errors.HomerWarning")
def test_a_file_with_no_strings_takes_every_route(client, tmp_path):
    path = write_hepmc(tmp_path / "x.hepmc3", pythia_records(TO_TAU, 30, 1))
    sample = homer_hep.recover(path, tmp_path / "s", generated_with="monash", client=client)
    assert len(read(sample)) == 30 and homer_hep.inspect(path)["recoverable"]
    for at, options in enumerate(({"linear": True}, {"jets": "AntiKt"}, {"jets": "AntiKt", "linear": True})):
        done = homer_hep.attach(CHANGE, path, tmp_path / str(at), generated_with="monash", client=client, **options)
        assert ak.count(found := homer_hep.read_weights(path, done)) > 20 and ak.all(found == 1)


def test_a_recorded_history_leaves_out_the_decays_that_its_card_forces(client, tmp_path):
    (card := tmp_path / "signal.cmnd").write_text("\n".join([*TO_B, *FORCED]))
    sample = homer_hep.generate(card, tmp_path / "s", events=400, seed=1, client=client)
    done = homer_hep.attach(STRANGER, sample, tmp_path / "w", client=client)
    found = np.concatenate([weight_matrix(path)[:, 0] for path in done.files.values()])
    assert abs(found.mean() - 1) < 3 * found.std() / np.sqrt(len(found)) < 0.07


def test_forced_decays_get_no_weight(weights, tmp_path):
    (card := tmp_path / "signal.cmnd").write_text("\n".join([*TO_B, *FORCED]))
    signal = pythia_records([*TO_B, *FORCED], 600, 1)
    told = weights(signal, STRANGER, card)
    assert abs(told.mean() - 1) < 3 * told.std() / np.sqrt(len(told)) < 0.07
    assert np.array_equal(weights(signal, STRANGER), told)


def test_a_filter_is_not_another_tune(weights):
    kept = [one for one in pythia_records(TO_B, 1500, 1) if 5122 in np.abs(one.columns["pdgId"])]
    with pytest.warns(HomerWarning, match="id 5122, as after a generator filter"):
        assert weights(kept).std() > 0.1
    with pytest.raises(HomerError, match="not generated with 4c, unless a generator filter"):
        weights(kept, tune="4c")


@pytest.fixture(scope="module")
def afterburnt(tmp_path_factory):
    return afterburner(tmp_path_factory.mktemp("afterburner"))


def _kaons(path):
    events = path.read_bytes().split(b"\nE ")[1:]
    return np.array([len(re.findall(rb"\nP \d+ -?\d+ -?321 ", one)) for one in events])


def test_evtgen_decays_get_no_weight(afterburnt, weights, tmp_path):
    first = afterburnt(tmp_path / "1.hepmc3", "evtgen", TO_B, 1500, 1)
    second = afterburnt(tmp_path / "2.hepmc3", "evtgen", [*TO_B, "StringFlav:probStoUD = 0.3"], 1500, 2)
    found, counts = weights(first, "exact:StringFlav:probStoUD=0.3"), (_kaons(first), _kaons(second))
    assert abs(found.mean() - 1) < 3 * found.std() / np.sqrt(len(found))
    assert abs(pull(counts[0], found, counts[1])) < 3 < pull(counts[1], np.ones(len(counts[1])), counts[0])
    assert homer_hep.inspect(first)["afterPythia"] == ["decays by another program (no weight)"]


def test_photos_and_tauola_change_no_weight(afterburnt, weights, tmp_path):
    plain, radiated = (afterburnt(tmp_path / f"{name}.hepmc3", name, TO_B, 200, 1) for name in ("none", "photos"))
    assert same_share(weights(radiated, STRANGER), weights(plain, STRANGER)) > 0.98
    taus = afterburnt(tmp_path / "taus.hepmc3", "tauola photos", [*TO_TAU, "15:mayDecay = off"], 50, 1)
    assert (weights(taus) == 1).all()
