"""The weights of decays and small strings against PYTHIA with other settings."""

import functools

import awkward as ak
import numpy as np
import pytest

from homer_hep.cards.card import Command
from homer_hep.cards.pythia import configured, describe
from homer_hep.histories.columns import _products
from homer_hep.histories.decays import Undrawn
from homer_hep.histories.strings.finding import find_strings
from homer_hep.histories.strings.recovering import KINDS, Histories
from homer_hep.io import branches
from homer_hep.records.entries import Records
from homer_hep.weights import picking
from homer_hep.weights.products import PRODUCT_INPUTS, product_log_weights

CHANGED = {"etaSup": 0.3, "probStoUD": 0.32, "mesonUDvector": 0.75, "mesonSvector": 0.35, "probQQtoQ": 0.12}
TARGET = {f"StringFlav:{name}": value for name, value in CHANGED.items()}
SPECIES = [(221,), (211,), (321, 311), (113, 213), (313, 323), (2212, 2112)]
GROUPS, BATCH = 10_000, 100


@functools.cache
def started(changed):
    """Only the mothers decay, and not their daughters."""
    lines = ["ProcessLevel:all = off", "Print:quiet = on", "Check:event = off"]
    lines += [f"{name} = {value}" for name, value in TARGET.items() if changed]
    pythia = configured([Command(line, "test") for line in lines])
    assert pythia.init()
    pdg_id = 1
    while pdg_id := pythia.particleData.nextId(pdg_id):
        pythia.particleData.mayDecay(pdg_id, False)
    return pythia


def seeded(changed):
    started(changed).rndm.init(1 + changed)
    return started(changed)


@pytest.fixture(scope="module")
def source():
    return describe(started(False), [], 0).settings


def as_products(lists, mother=0, ends=(0, 0)):
    ids = ak.values_astype(ak.Array(lists), np.int32)
    return ak.zip(
        {"pdgId": ids, "mother": mother, "first": ak.local_index(ids) == 0, "idPos": ends[0], "idNeg": ends[1]}
    )


def daughters(event, entry):
    return [event[one].id() for one in event[entry].daughterList()]


def decays(pythia, mother):
    event, mass, found = pythia.event, pythia.particleData.m0(mother), []
    pythia.particleData.mayDecay(mother, True)
    for _ in range(GROUPS // BATCH):
        event.reset()
        for _ in range(BATCH):
            event.append(mother, 1, 0, 0, 0.0, 0.0, 0.0, mass, mass)
        assert pythia.next()
        found += [daughters(event, 1 + at) for at in range(BATCH)]
    pythia.particleData.mayDecay(mother, False)
    return as_products(found, mother)


def small_strings(pythia, ends, least):
    """Each has a long string beside it, to take the recoil of a single hadron."""
    event, found, masses = pythia.event, [], [pythia.particleData.constituentMass(end) for end in ends]
    for excess in np.linspace(least, 0.999, GROUPS):
        event.reset()
        for tag, ids, (one, other), size in ((101, ends, masses, sum(masses) + excess), (102, (1, -1), (0, 0), 4)):
            # A string below its ends' constituent masses has lighter ends.
            one, other = 0.9 * one, 0.9 * other
            energy = (size**2 + one**2 - other**2) / (2 * size)
            along = np.sqrt(energy**2 - one**2)
            event.append(ids[0], 23, tag, 0, 0.0, 0.0, along, energy, one)
            event.append(ids[1], 23, 0, tag, 0.0, 0.0, -along, size - energy, other)
        for entry in (3, 4):
            event[entry].bst(0.9, 0.0, 0.0)
        if pythia.next():
            found.append(daughters(event, event[1].iBotCopyId()))
    return as_products(found, ends=ends)


def assert_closure(source, old, new):
    weights = np.exp(product_log_weights(source, source | TARGET, 1, old)[:, 0])
    assert weights.mean() == pytest.approx(1, abs=0.02)
    before, after = [], []
    for species in SPECIES:
        had, has = (ak.to_numpy(ak.sum(sum(abs(one.pdgId) == at for at in species), axis=1)) for one in (old, new))
        error = np.sqrt(np.var(weights * (had - had.mean())) / len(had) + has.var() / len(has)) + 1e-9
        before.append((had.mean() - has.mean()) / error)
        after.append((np.average(had, weights=weights) - has.mean()) / error)
    assert np.abs(before).max() > 7
    assert np.abs(after).max() < 3.5


@pytest.mark.parametrize("mother", [511, -531, 4122, 443])
def test_weighted_decays_have_the_targets_yields(source, mother):
    assert_closure(source, *(decays(seeded(changed), mother) for changed in (False, True)))


@pytest.mark.parametrize(("ends", "least"), [((2, -3), 0.2), ((1, 2101), -0.08)])
def test_weighted_small_strings_have_the_targets_yields(source, ends, least):
    assert_closure(source, *(small_strings(seeded(changed), ends, least) for changed in (False, True)))


@pytest.mark.parametrize("name", ["probStoUD", "probQQtoQ", "popcornRate"])
def test_a_setting_of_zero_gives_no_wild_weights(source, name):
    weights = np.exp(product_log_weights(source, source | {f"StringFlav:{name}": 0}, 1, decays(seeded(False), 521)))
    assert weights.mean() == pytest.approx(1, abs=0.015)
    assert weights.max() < 10


PICKED = [[-411, 221, 211, 223, 221], [-413, 321, -311, 113, 111, 111]]


def test_a_column_is_its_own_tune_and_the_source_has_weight_one(source):
    products, values = as_products(PICKED, 511), np.array([0.3, source["StringFlav:etaSup"], 0.9, 0.0])
    found = product_log_weights(source, source | {"StringFlav:etaSup": values}, 4, products)
    assert (found[:, 1] == 0).all()
    assert found[0, 3] < -20 < found[0, 0] < 0 < found[0, 2]
    for column, value in enumerate(values):
        alone = product_log_weights(source, source | {"StringFlav:etaSup": value}, 1, products)
        np.testing.assert_allclose(alone[:, 0], found[:, column], atol=1e-9)


def test_groups_add_up_whatever_their_order_and_signs(source):
    apart = ak.concatenate([as_products(PICKED, 511), as_products([[221, 321]], ends=(2, -3))])
    logs = product_log_weights(source, source | TARGET, 1, apart)
    assert (logs != 0).all()
    together = ak.unflatten(ak.flatten(apart), [0, 13, 0])[list(PRODUCT_INPUTS)]
    np.testing.assert_allclose(product_log_weights(source, source | TARGET, 1, together), [[0], logs.sum(axis=0), [0]])
    mirrored = as_products([[411, 223, -211, 221, 221]], -511)
    np.testing.assert_allclose(product_log_weights(source, source | TARGET, 1, mirrored), logs[:1])


@pytest.mark.parametrize(
    "products",
    [
        as_products([[-411, 12, -11], [-411, 12, -11, 22]], 511),
        as_products([[-411, 221, 9010221, 211]], 511),
        as_products([[-321, 211, 221]], 421),
        as_products([[221, 221]]),
        as_products([[2212, -2212]], ends=(-2101, 2101)),
        as_products([[221, 221, 221]], ends=(1, -1)),
        as_products([[221], []])[1:],
        as_products([[221]])[:0],
    ],
    ids=["named", "strange product", "no partons", "loop", "two diquarks", "three", "no groups", "no lists"],
)
def test_other_groups_have_weight_one(source, products):
    found = product_log_weights(source, source | TARGET, 2, products)
    assert found.shape == (len(products), 2)
    assert not found.any()


def test_the_shipped_data_are_pythias(source):
    assert {name: source[name] for name in picking.OTHER_SETTINGS} == picking.OTHER_SETTINGS
    for mother, channels in picking.particle_data()["decays"].items():
        entry = started(False).particleData.particleDataEntryPtr(mother)
        theirs = [one.bRatio() for one in map(entry.channel, range(entry.sizeChannels())) if one.onMode() in (1, 2)]
        ours = [one[0] for one in channels["explicit"] + channels["partonic"]]
        np.testing.assert_allclose(sorted(ours), sorted(theirs), rtol=1e-4)


def test_the_groups_of_a_record():
    """An empty event; then a small string whose B oscillates and decays, and a ρ, which is no heavy hadron."""
    ids = np.array([-5, 21, 1, 511, 113, -511, 411, -211, 211, -211])
    links = [(0, 3), (1, 3), (2, 3), (0, 4), (1, 4), (2, 4), (3, 5), (5, 7), (5, 6), (5, 6), (4, 8), (4, 9)]
    momenta = np.tile([0.0, 1.0, 1.0, 0.1], (len(ids), 1))
    records = Records(np.array([0, 0, 10]), ids, momenta, ids * 0, np.zeros((10, 2), int), *np.array(links).T)
    histories = Histories(*[None] * len(Histories._fields))._replace(strings={"kind": np.array([KINDS.index("small")])})
    columns = _products(records, find_strings(records), histories, Undrawn())
    found = {name: ak.flatten(columns[name]).tolist() for name in branches.PRODUCT_FIELDS}
    assert ak.num(columns).tolist() == [0, 4]
    assert found == {
        "pdgId": [511, 113, 411, -211],
        "mother": [0, 0, -511, -511],
        "first": [True, False, True, False],
        "idPos": [1, 1, 0, 0],
        "idNeg": [-5, -5, 0, 0],
        "eta": pytest.approx([np.arcsinh(1)] * 4),
        "phi": pytest.approx([np.pi / 2] * 4),
    }
