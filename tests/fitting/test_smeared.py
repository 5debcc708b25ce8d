import dataclasses
import json
import tracemalloc
import warnings

import numpy as np
import plain_loss as plain
import pytest
import torch
import torch.fx.experimental._config
from helpers import collection, pull, read
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar
from scipy.spatial.distance import cdist
from sklearn.metrics import roc_auc_score
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from toy_model import TRUTH, Toy

import homer_hep
from homer_hep import HomerError, HomerWarning, Smeared
from homer_hep.fitting.smeared import step2
from homer_hep.fitting.smeared.cpu_kernel import gaussian_sums
from homer_hep.fitting.smeared.loss import Batch, event_loss, history_weights, step2_loss
from homer_hep.fitting.smeared.networks import BreakNetworks
from homer_hep.fitting.smeared.smearing import pair_sum, smear
from homer_hep.fitting.smeared.step1 import train_classifier
from homer_hep.fitting.smeared.trainingset import check_memory, prepare
from homer_hep.numerics.arrays import flat
from homer_hep.numerics.statistics import binned_auc
from homer_hep.samples.blocks import Block
from homer_hep.samples.opening import open_sample
from homer_hep.weights.fz import fz_error

QUICK = Smeared(sigma=0.1, batch_size=500, epochs=3, min_child_weight=50)


@pytest.fixture(scope="module")
def training(sim, data, model, client):
    samples = (open_sample(one, "sample", (), None, holdout=0.9) for one in (sim, data))
    return prepare(*samples, model.baseline, QUICK, client)


def trained_networks(smeared_model):
    networks = BreakNetworks(0)
    networks.load_state_dict({name: torch.tensor(smeared_model.parameters[name]) for name in networks.state_dict()})
    return networks


def test_step_1_gives_the_density_ratio_despite_sizes_and_negative_weights():
    random = np.random.default_rng(0)
    sim = Block(np.full(150_000, 7.0), random.normal(0, 1, (150_000, 1)))
    # N(0.5, 1), plus and minus N(−1, 1).
    values = np.concatenate([random.normal(0.5, 1, 50_000), random.normal(-1, 1, 20_000)])
    data = Block(np.repeat([1.0, 1.0, -1.0], [50_000, 10_000, 10_000]), values[:, None])
    x = np.linspace(-1, 1.5, 30)
    found = train_classifier(sim, data, Smeared()).log_weights(x[:, None])
    assert np.abs(found - (0.5 * x - 0.125)).mean() < 0.06


@settings(max_examples=12)
@given(st.sampled_from([1, 7, 512, 513, 1100]), st.floats(0.02, 1), st.integers(0, 1000))
def test_tiled_smearing_and_its_gradient_match_the_dense_formula(size, sigma, seed):
    random = np.random.default_rng(seed)
    weights, prior, upstream = (torch.tensor(random.uniform(0.1, 3, size), requires_grad=True) for _ in range(3))
    points = torch.tensor(random.uniform(0, 0.3, (size, 13)))
    kernel = torch.exp(-(points[:, None] - points).square().sum(dim=2) / (2 * sigma**2)) * prior.detach()
    results = kernel @ weights / kernel.sum(dim=1), smear(weights, points, prior.detach(), sigma)
    torch.testing.assert_close(*results)
    torch.testing.assert_close(*(torch.autograd.grad(result @ upstream, weights) for result in results))


@settings(max_examples=12)
@given(st.sampled_from([1, 7, 512, 513, 1100, 4700]), st.floats(0.02, 1), st.integers(0, 1000))
def test_the_compiled_kernel_matches_the_dense_formula_on_any_number_of_threads(size, sigma, seed):
    random = np.random.default_rng(seed)
    x, values = np.float32(random.uniform(0, 0.3, (size, 13)) / sigma), np.float32(random.uniform(0.1, 3, (2, size)))
    expected = values @ np.exp(-cdist(x, x, "sqeuclidean") / 2)
    found = gaussian_sums(x, values, 2)
    np.testing.assert_allclose(found, expected, rtol=1e-5)
    np.testing.assert_array_equal(gaussian_sums(x, values[:1], 1), found[:1])


# Below about 400 events g2 is evaluated at every break, and only rounding differs.
@pytest.mark.parametrize(("events", "loss_tolerance"), [(300, 1e-6), (3000, 1e-4)])
def test_the_tuned_step_equals_the_plain_one(events, loss_tolerance, training):
    networks = trained_networks(step2.train(training, dataclasses.replace(QUICK, loss="paper")))

    def gradient(loss, rows):
        value = loss(networks, step2.make_batch(training, rows), 0.065)
        return value.item(), torch.autograd.grad(value, list(networks.parameters()))

    (simple, expected), (tuned, found) = (gradient(loss, np.arange(events)) for loss in (plain.plain_loss, step2_loss))
    assert tuned == pytest.approx(simple, rel=loss_tolerance)
    # The lattice moves a break across a kink of g2 only within a cell of it, about 1 in 10 for each unit. Such
    # errors add at random, so they are at most √0.1 of the batch's own noise, which ten parts of it give.
    parts = [gradient(plain.plain_loss, rows)[1] for rows in np.arange(events).reshape(10, -1)]
    for wanted, got, *own in zip(expected, found, *parts, strict=True):
        noise = (torch.stack(own).var(dim=0).sum() / 10).sqrt()
        assert (got - wanted).norm() < 1e-3 * wanted.norm() + (0.1**0.5 * noise if events > 400 else 0)
    expected, found = (torch.cat([layer.ravel() for layer in one]) for one in (expected, found))
    assert (found - expected).norm() < 2e-3 * expected.norm()


def test_the_pair_sum_and_its_gradient_match_the_dense_formula():
    random = np.random.default_rng(0)
    misses, prior = torch.tensor(random.normal(size=700), requires_grad=True), torch.tensor(random.uniform(0.1, 3, 700))
    points = torch.tensor(random.uniform(0, 0.3, (700, 13)))
    kernel = torch.exp(-torch.cdist(points, points).square() / (2 * 0.15**2))
    terms = prior * misses / (kernel @ prior).sqrt()
    results = terms @ (kernel - torch.eye(700)) @ terms, pair_sum(misses, points, prior, 0.15)
    torch.testing.assert_close(*results)
    torch.testing.assert_close(*(torch.autograd.grad(result, misses) for result in results))


def test_the_loss_of_pairs_is_least_at_the_truth_where_the_papers_is_not():
    """A history has a seen and an unseen normal number. The truth shifts both by 0.4, so w_class is known."""
    seen, unseen = torch.tensor(np.random.default_rng(0).normal(size=(2, 12_000)), dtype=torch.float32)
    own, one = torch.arange(len(seen)), torch.ones(len(seen))
    batch = Batch(one, own, own, one, seen[:, None], torch.exp(0.4 * seen - 0.08), one)

    def best(paired, sigma):
        def loss(shift):
            return event_loss(batch, float(shift) * (seen + unseen) - float(shift) ** 2, sigma, paired=paired).item()

        return minimize_scalar(loss, bounds=(0, 1), options={"xatol": 0.003}).x

    # Three standard errors, which are about 1 / √N.
    assert [best(True, sigma) for sigma in (0.1, 1.0)] == pytest.approx([0.4, 0.4], abs=0.03)
    assert best(False, 0) < 0.25 and best(False, 1.0) > 0.55


def test_the_lattice_and_its_gradient_match_torchs_own_interpolation():
    """The same function on both sides, so only rounding differs, even where the breaks' gradients cancel."""
    random, networks = torch.Generator().manual_seed(0), BreakNetworks(0)
    networks.g2[-1].weight.data.normal_(generator=random)
    inputs, upstream = 1.5 * torch.randn(20_000, 8, generator=random), torch.randn(20_000, generator=random)
    string, ticks = inputs[:, 5:7], torch.linspace(-4, 4, 65)
    table = plain._network(networks.g2, torch.cartesian_prod(ticks, ticks)).reshape(1, 1, 65, 65)
    inside = torch.nn.functional.grid_sample(table, string.flip(1)[None, None] / 4, align_corners=True).ravel()
    expected = torch.where(string.abs().amax(dim=1) > 4, plain._network(networks.g2, string), inside)
    found = networks(inputs)[1]
    torch.testing.assert_close(found, expected)
    gradients = (torch.autograd.grad(g2 @ upstream, list(networks.g2.parameters())) for g2 in (expected, found))
    for wanted, got in zip(*gradients, strict=True):
        assert (got - wanted).norm() < 1e-3 * wanted.norm()


class Watch(TorchDispatchMode):
    """Records the largest tensor, and fails an operation that mixes devices, as a GPU would."""

    largest = 0

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **(options or {}))
        tensors = [value for value in tree_leaves((arguments, options, result)) if isinstance(value, torch.Tensor)]
        assert len({tensor.device for tensor in tensors if tensor.dim()}) <= 1, function
        # MPS has no double precision.
        assert all(tensor.dtype != torch.float64 for tensor in tensors if tensor.dim()), function
        self.largest = max([self.largest, *(tensor.numel() for tensor in tensors)])
        return result


@pytest.mark.parametrize(("accepted_chain", "paired"), [(False, True), (True, False)])
def test_a_whole_step_stays_on_its_device(accepted_chain, paired, training):
    """On the meta device, which tracks where tensors live and holds no numbers."""
    device = torch.device("meta")
    networks, batch = BreakNetworks(0).to(device), step2.make_batch(training, np.arange(1000)).to(device)
    with torch.fx.experimental._config.patch(meta_nonzero_assume_all_nonzero=True), Watch():
        loss = step2_loss(networks, batch, 0.1, accepted_chain=accepted_chain, paired=paired)
        step2.take_step(networks, torch.optim.Adam(networks.parameters()), loss, 1e-3)
    assert {parameter.grad.device for parameter in networks.parameters()} == {device}


def test_smearing_never_builds_the_whole_matrix():
    weights = torch.rand(4000, requires_grad=True)
    # Compile first. Watch cannot see the compiled kernel's arrays, so tracemalloc counts those.
    smear(weights, torch.rand(4000, 13), torch.ones(4000), 0.1)
    with Watch() as watch:
        smear(weights, torch.rand(4000, 13), torch.ones(4000), 0.1).sum().backward()
    assert watch.largest <= 512**2
    tracemalloc.start()
    smear(weights, torch.rand(4000, 13), torch.ones(4000), 0.1).sum().backward()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 4000 * 13 * 4 < peak < 4000 * 1000


def test_smearing_off_the_cpu_never_builds_the_whole_matrix():
    with torch.device("meta"), Watch() as watch:
        smear(torch.rand(30_000, requires_grad=True), torch.rand(30_000, 13), torch.ones(30_000), 0.1).sum().backward()
    assert 0 < watch.largest <= 8192**2


def test_the_accepted_chain_form_follows_its_equation(training, sim):
    batch = step2.make_batch(training, np.arange(200))
    log_weights = torch.tensor(np.random.default_rng(0).normal(0, 0.1, len(batch.inputs)), dtype=torch.float32)
    values, chains = iter(log_weights.tolist()), []
    for event in collection(read(sim)[:200], "Break").tolist():
        sums = {}
        for one in event:
            sums[one["chain"], one["accepted"]] = sums.get((one["chain"], one["accepted"]), 0) + next(values)
        chains += [(accepted, np.exp(total)) for (_, accepted), total in sums.items()]
    accepted = np.array([weight for flag, weight in chains if flag])
    ratio = (200 / len(chains)) / (accepted.sum() / sum(weight for _, weight in chains))
    np.testing.assert_allclose(history_weights(batch, log_weights, accepted_chain=True), ratio * accepted, rtol=1e-5)


def test_the_fit_moves_held_out_events_to_the_data(smeared_model, sim, data):
    events, others = read(sim)[-9000:], read(data)
    weights = smeared_model.weights(collection(events, "Break"))[:, 0]
    before, after = (abs(pull(events.nParticle, w, others.nParticle)) for w in (np.ones(9000), weights))
    assert before > 8 and after < 3


def test_numpy_applies_the_networks_that_torch_trained(smeared_model, training, sim):
    parameters = smeared_model.parameters | {name: training.arrays[name] for name in ("inputs.mean", "inputs.scale")}
    batch = step2.make_batch(training, np.arange(100))
    expected = history_weights(batch, torch.sub(*trained_networks(smeared_model)(batch.inputs))).detach()
    found = dataclasses.replace(smeared_model, parameters=parameters).weights(collection(read(sim)[:100], "Break"))
    np.testing.assert_allclose(found[:, 0], expected, rtol=1e-4)


def test_an_interrupted_fit_resumes_to_the_same_model(training, tmp_path, monkeypatch):
    whole, save, saved = step2.train(training, QUICK), step2.save_checkpoint, []

    def save_and_stop(*arguments):
        save(*arguments)
        saved.append(arguments[-1].epochs)
        if len(saved) == 1:
            raise KeyboardInterrupt

    monkeypatch.setattr(step2, "save_checkpoint", save_and_stop)
    with pytest.raises(KeyboardInterrupt):
        step2.train(training, QUICK, (tmp_path / "c.npz", "request"))
    assert step2.train(training, QUICK, (tmp_path / "c.npz", "request")).fingerprint == whole.fingerprint
    assert saved == [1, 2, 3]
    assert (
        step2.train(training, dataclasses.replace(QUICK, seed=1), (tmp_path / "c.npz", "other")).fingerprint
        != whole.fingerprint
    )


def spoil(monkeypatch, epoch, value):
    """Ruin the networks in the last step of one epoch of QUICK. Returns the rate of each step."""
    take_step, rates = step2.take_step, []

    def spoiling(networks, optimiser, loss, rate):
        take_step(networks, optimiser, loss, rate)
        rates.append(rate)
        if len(rates) == 10 * epoch:
            networks.g1[-1].weight.data.fill_(value)

    monkeypatch.setattr(step2, "take_step", spoiling)
    return rates


@pytest.mark.parametrize("value", [30.0, np.nan])
def test_a_bad_epoch_is_undone_and_the_rate_halved_also_after_a_resumption(value, training, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        spoil(patch, 2, value)
        whole = step2.train(training, QUICK)
    assert (whole.summary["undoneEpochs"], whole.summary["bestEpoch"]) == ([2], 3)
    json.dumps(whole.summary["validationLosses"], allow_nan=False)
    rates, save = spoil(monkeypatch, 2, value), step2.save_checkpoint

    def save_and_stop(*arguments):
        save(*arguments)
        raise KeyboardInterrupt

    monkeypatch.setattr(step2, "save_checkpoint", save_and_stop)
    for _ in range(3):
        with pytest.raises(KeyboardInterrupt):
            step2.train(training, QUICK, (tmp_path / "c.npz", "request"))
    assert step2.train(training, QUICK, (tmp_path / "c.npz", "request")).fingerprint == whole.fingerprint
    planned = np.array([step2.learning_rate(QUICK.learning_rate, step, 30) for step in range(30)])
    np.testing.assert_allclose(rates, planned * np.repeat([1, 1, 0.5], 10))


def test_a_bad_last_epoch_leaves_the_model_of_the_one_before(training, monkeypatch):
    spoil(monkeypatch, 3, np.nan)
    summary = step2.train(training, QUICK).summary
    assert (summary["undoneEpochs"], summary["bestEpoch"], summary["validationLosses"][3]) == ([3], 2, None)
    assert summary["meanWeight"] == pytest.approx(1, abs=0.1)


def test_training_stops_early_without_gain(training):
    losses = step2.train(training, dataclasses.replace(QUICK, learning_rate=1e-30, epochs=20, patience=2)).summary
    assert len(losses["validationLosses"]) == 3 and any("No convergence" in text for text in losses["warnings"])


def test_a_diverged_fit_is_not_saved(sim, data, quiet_fit, tmp_path):
    wild = dataclasses.replace(QUICK, learning_rate=100.0)
    with pytest.raises(HomerError, match="diverged"):
        quiet_fit(sim, data, tmp_path / "model", method="smeared", settings=wild, holdout=0.9)
    assert not list(tmp_path.iterdir())


def test_an_absent_device_and_too_little_memory_are_refused(sim, data, client):
    absent = "mps" if torch.cuda.is_available() else "cuda"
    with pytest.raises(HomerError, match=f"--device {absent}"):
        homer_hep.fit(sim, data, method="smeared", settings=Smeared(device=absent), client=client)
    events = open_sample(sim, "sample", (), None)
    with pytest.raises(HomerError, match="bytes a simulated event"):
        check_memory(events, events, Smeared(), available=10**8)


def test_a_scan_refines_resumes_and_warns_at_the_edge(sim, data, client, tmp_path):
    def scan(**options):
        return homer_hep.scan(sim, data, tmp_path, holdout=0.9, client=client, **({"settings": QUICK} | options))

    with pytest.warns(HomerWarning) as caught:
        first = scan(sigmas=[0, 0.1])
    assert any("at the edge" in str(warning.message) for warning in caught)
    made = (tmp_path / "sigma-0.1" / "model.json").stat().st_mtime_ns
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HomerWarning)
        second = scan(sigmas=[0.1], refine=1)
    assert list(second.curve) == [0, 0.0667, 0.1, 0.15] and second.curve[0.1] == first.curve[0.1]
    assert (tmp_path / "sigma-0.1" / "model.json").stat().st_mtime_ns == made
    assert json.loads((tmp_path / "scan.json").read_text())["bestSigma"] == min(second.curve, key=second.curve.get)
    assert homer_hep.load_model(tmp_path).fingerprint == second.model.fingerprint
    with pytest.raises(HomerError, match="other inputs or options"):
        scan(sigmas=[0.1], settings=dataclasses.replace(QUICK, epochs=2))


def test_the_best_network_learns_the_truth(smeared_model, sim, small):
    truth, breaks = homer_hep.Exact(0.3), collection(read(small), "Break")
    best = homer_hep.best_network(smeared_model, sim.files[0], truth, steps=300)
    weights = (np.exp(one.break_log_weights(breaks)[:, 0]) for one in (best, truth.model(best.baseline)))
    assert fz_error(flat(breaks.z), *weights) < 0.01


def test_in_the_toy_smearing_closes_the_gap():
    toy = Toy.draw(3000, 15, seed=0)
    assert toy.loss(0.05) < min(toy.loss(0) / 20, toy.loss(1.0) / 2)
    mean = np.average(toy.observable, weights=toy.class_weights)
    assert mean == pytest.approx(TRUTH[0], abs=0.015)


def test_binned_auc_matches_scikit_learn():
    random = np.random.default_rng(0)
    scores, weights = random.integers(0, 20, 2000) + np.repeat([0, 3], 1000), random.uniform(size=2000)
    background, signal = (np.bincount(scores[part], weights[part], 23) for part in (slice(1000), slice(1000, None)))
    assert binned_auc(background, signal) == pytest.approx(
        roc_auc_score(np.repeat([0, 1], 1000), scores, sample_weight=weights)
    )
