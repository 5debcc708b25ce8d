import awkward as ak
import numpy as np
import pytest
import torch
from helpers import collection, read, write
from scipy.spatial.transform import Rotation
from sklearn.metrics import roc_auc_score

import homer_hep
from homer_hep import HomerError
from homer_hep.fitting.cloud.graph import NEIGHBOURS, NODE_NAMES, build_graph
from homer_hep.fitting.cloud.network import CloudNetwork
from homer_hep.fitting.cloud.particles import Cloud, have_species, read_cloud
from homer_hep.fitting.cloud.reader import CloudReader
from homer_hep.fitting.cloud.training import apply_network, batches
from homer_hep.fitting.direct import learned
from homer_hep.fitting.direct.parameters import Parameters
from homer_hep.fitting.smeared import cloudstep
from homer_hep.io.eventfiles import reading
from homer_hep.numerics.arrays import flat, offsets_from
from homer_hep.observables.summaries import Polynomials
from homer_hep.samples.blocks import Block, read_block
from homer_hep.samples.opening import open_sample
from homer_hep.weights.lund import LUND_FIELDS


def opened(sample, sqrt_s=None):
    return open_sample(sample, "sample", (), sqrt_s)


def cloud_of(events, count=200):
    source = events.ranges[0][0]
    with reading(source.file) as reader:
        return read_cloud(source, reader, 0, count, species=have_species([events]))


@pytest.fixture(scope="module")
def cloud(small):
    return cloud_of(opened(small))


@pytest.fixture(scope="module")
def parameters(cloud):
    """Of a network that has not been trained, and whose outputs are not zero."""
    network = CloudNetwork(3, seed=0)
    network.head[-1].weight.data.normal_(generator=torch.Generator().manual_seed(0))
    network.standardise(*map(torch.from_numpy, build_graph(*cloud)[:2]))
    return {name: value.numpy() for name, value in network.state_dict().items()}


def test_the_graph_matches_brute_force(cloud):
    p = cloud.particles[: cloud.sizes[0], :3].astype(float)
    energy, graph = np.sqrt((p**2).sum(axis=1) + 0.0195), build_graph(*cloud)
    products = np.outer(energy, energy) - p @ p.T + np.diag(np.full(len(p), np.inf))
    assert len(p) > NEIGHBOURS
    np.testing.assert_array_equal(graph.senders[: len(p) * NEIGHBOURS], products.argsort()[:, :NEIGHBOURS].ravel())
    np.testing.assert_allclose(np.exp(graph.edges[:NEIGHBOURS, 0]), np.sort(products[0])[:NEIGHBOURS], rtol=1e-5)
    owners = np.repeat(np.arange(len(cloud.sizes)), cloud.sizes)
    np.testing.assert_array_equal(owners[graph.senders], np.repeat(owners, NEIGHBOURS))
    np.testing.assert_allclose(np.bincount(owners, graph.nodes[:, NODE_NAMES.index("energy share")]), 1, rtol=1e-5)


def test_outputs_ignore_order_rotations_reflections_and_charge_conjugation(cloud, parameters):
    random, expected = np.random.default_rng(0), apply_network(parameters, cloud, "cpu")
    owners = np.repeat(np.arange(len(cloud.sizes)), cloud.sizes)
    moved = cloud.particles[np.lexsort([random.random(len(owners)), owners])]
    moved[:, :3] = -Rotation.from_rotvec([0.3, -1.1, 2.0]).apply(moved[:, :3].astype(float))
    moved[:, 3] *= -1
    found = apply_network(parameters, Cloud(moved, cloud.sizes), "cpu")
    assert np.abs(found - expected).max() < 1e-3 * expected.std(axis=0).min()
    for column in (3, 4):
        changed = cloud.particles.copy()
        changed[:, column] = 1
        assert np.abs(apply_network(parameters, Cloud(changed, cloud.sizes), "cpu") - expected).mean() > 0.01


def test_odd_events_get_finite_outputs_that_do_not_depend_on_the_others(cloud, parameters):
    """No particle, one at rest, and two that are the same."""
    odd = np.float32([[0, 0, 0, 0, 0], [0, 0, 6000, 1, 5], [0, 0, 6000, 1, 5]])
    joined = Cloud(np.concatenate([odd, cloud.particles]), np.concatenate([[0, 1, 2], cloud.sizes, [0]]))
    found = apply_network(parameters, joined, "cpu")
    assert np.isfinite(found).all() and not found[[0, -1]].any()
    np.testing.assert_allclose(found[3:-1], apply_network(parameters, cloud, "cpu"), atol=1e-3)


def test_the_network_stays_on_its_device(cloud):
    device = torch.device("meta")
    network = CloudNetwork(3, seed=0).to(device)
    graph = next(batches(cloud, np.arange(20), 1000, device))[2]
    network.standardise(*graph[:2])
    network(*graph).sum().backward()
    assert {(one.grad.device, one.grad.dtype) for one in network.parameters()} == {(device, torch.float32)}


def test_a_generator_record_gives_the_same_cloud(z_pole, tmp_path):
    events = opened(z_pole)
    own = collection(read(z_pole)[:200], "Particle")
    own = ak.zip({name: own[name] for name in ("px", "py", "pz", "mass", "pdgId")})
    record = ak.concatenate([ak.with_field(own[:, :3], 2, "status"), ak.with_field(own, 1, "status")], axis=1)
    theirs = cloud_of(opened(write(tmp_path / "record.root", {"GenPart": record}), events.sqrt_s))
    np.testing.assert_array_equal(theirs.particles, cloud_of(events).particles)
    assert set(theirs.particles[:, 4]) == set(range(6))


def test_each_break_is_credited_to_its_own_hadron(small):
    """PYTHIA lists the hadrons of the string's positive end first, in their order."""
    events = opened(small)
    parameters = Parameters.of(events.generator)
    basis, origin, breaks = parameters.basis, parameters.centre, collection(read(small)[:100], "Break")
    slopes = learned.score_slopes(breaks, basis, origin)
    cloud, credits = learned.read_examples(basis, slopes, True, (events.ranges[0][0], 0, 100))
    forward = breaks[breaks.accepted & breaks.fromPos]
    rows = flat(ak.local_index(forward.z) + offsets_from(cloud.sizes)[:-1])
    np.testing.assert_allclose(credits[rows], learned.break_scores(forward, basis, slopes), rtol=1e-5, atol=1e-6)
    # The last two hadrons of each string have no break.
    assert (~credits.any(axis=1)).sum() == 200


def test_the_fit_learns_what_the_observables_miss_and_finds_the_truth(sim, data, quiet_fit, monkeypatch):
    calls, learn = [], learned.learn
    monkeypatch.setattr(learned, "learn", lambda *given: calls.append((given, learn(*given))) or calls[0][1])
    model = quiet_fit(sim.files[0], data.files[0], summaries="cloud", model="lund")
    lund = model.summary["lund"]
    miss = np.array([lund["a"] - 0.45, lund["b"] - 0.98])
    # The 99.9% point of χ² with two degrees of freedom.
    assert miss @ np.linalg.solve(lund["covariance"], miss) < 13.8 and model.summary["converged"]
    assert model.summary["summaries"] == "cloud" and len(model.marks) == 60_000

    (trained, (fitted, _), basis, origin, *_), reader = calls[0]
    assert [chunk[1:] for chunk in trained.ranges + fitted.ranges] == [(0, 10_000), (10_000, 30_000)]
    block = read_block(basis, fitted.first(10_000).ranges[0], reader)
    slopes = learned.score_slopes(trained.first(1000).breaks(LUND_FIELDS), basis, origin)
    observables, outputs = block.stored[:, :13], block.stored[:, 13:]
    known = Polynomials.suited_to(observables)(observables)
    both = np.column_stack([outputs[:, -4:], block.design @ slopes[block.columns, -4:]])
    rest = both - known @ np.linalg.lstsq(known, both)[0]
    # Five standard errors of a correlation, in the four leading directions.
    assert np.corrcoef(rest.T).diagonal(4).min() > 5 / np.sqrt(10_000)


def test_the_cloud_classifier_is_calibrated_and_stored(sim, data, quiet_fit, tmp_path):
    settings = homer_hep.Smeared(classifier="cloud", batch_size=1000, epochs=1)
    quiet_fit(sim.files[0], data.files[0], tmp_path / "model", method="smeared", settings=settings, holdout=0.6)
    model = homer_hep.load_model(tmp_path / "model")
    check = model.summary["calibration"]
    assert check["pValue"] > 0.001 and check["meanWeight"] == pytest.approx(1, abs=0.03)
    reader = CloudReader(model.classifier.network, True, "cpu")
    stored = [read_block(None, opened(one.files[1]).first(5000).ranges[0], reader).stored for one in (sim, data)]
    auc = roc_auc_score(np.repeat([0, 1], 5000), model.classifier.log_weights(np.concatenate(stored)))
    # Four standard errors.
    assert auc > 0.5 + 4 / np.sqrt(6 * 5000)


def test_a_miscalibrated_classifier_is_found_out():
    """Between N(0, 1) and N(0.5, 1) the log odds are x / 2 − 1 / 8."""
    random, one = np.random.default_rng(0), np.ones(20_000)
    ours, theirs = (Block(one, random.normal(mean, 1, (20_000, 1))) for mean in (0, 0.5))
    line = cloudstep.calibrated(CloudReader({}, True, "cpu"), ours, theirs).line
    assert line == pytest.approx([0.5, -0.125], abs=0.03)
    right, wrong = (
        cloudstep.calibration(slope * ours.stored[:, 0], one, slope * theirs.stored[:, 0], one) for slope in (0.5, 0.35)
    )
    assert wrong["pValue"] < 1e-6 and right["pValue"] > 0.01


def test_bad_requests_are_refused(sim, data, small, client, tmp_path):
    events = read(sim)[:3000]
    breaks = collection(events, "Break")
    old = {"Particle": collection(events, "Particle"), "Break": breaks[list(LUND_FIELDS)]}
    with pytest.raises(HomerError, match="generate the simulation again"):
        learned.split_for_training(opened(write(tmp_path / "old.root", old), 90))
    cloud = homer_hep.Smeared(classifier="cloud")
    with pytest.raises(HomerError, match="max_depth is a setting of the trees"):
        homer_hep.Smeared(classifier="cloud", max_depth=3)
    for simulation, options, message in [
        (small, {}, "at least 3000 simulated events"),
        (small, {"summaries": "observables", "method": "smeared", "settings": cloud}, "3000 events in each sample"),
        (sim, {"bins": 10}, "Leave one out"),
        (sim, {"method": "smeared"}, "belongs to the direct fit"),
        (sim, {"summaries": "clouds"}, "one of observables, cloud"),
        (sim, {"summaries": "observables", "device": "cuda"}, "runs on the CPU"),
    ]:
        with pytest.raises(HomerError, match=message):
            homer_hep.fit(simulation, data, client=client, **({"summaries": "cloud"} | options))
