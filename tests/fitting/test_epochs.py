import math

import numpy as np
import pytest
import torch

from homer_hep import HomerError
from homer_hep.fitting.cloud import training
from homer_hep.fitting.cloud.particles import Cloud
from homer_hep.fitting.epochs import TrainingLog, state_of


@pytest.mark.parametrize("bad", [0.8, 50.0, math.inf, math.nan])
def test_a_bad_epoch_goes_back_to_the_best_state_with_its_moments(bad):
    network = torch.nn.Linear(2, 1)
    optimiser = torch.optim.Adam(network.parameters())
    log, states = TrainingLog([1.0], state_of(network, optimiser)), []
    for loss in (0.5, 0.51, 0.6, bad, bad):
        network(torch.ones(2)).sum().backward()
        optimiser.step()
        log.judge(loss, network, optimiser)
        states.append(state_of(network, optimiser))
    assert (log.best_epoch, log.undone, log.slowing, log.diverged) == (2, (4, 5), 0.25, False)
    assert [state["0:step"] for state in states] == [1, 2, 3, 2, 2]
    np.testing.assert_equal(states[-1], states[1])


def train_cloud(spoiled):
    """Every particle's target is 1, but in the passes over a part that are in `spoiled`."""
    particles = np.zeros((400, 5), np.float32)
    particles[:, :3] = np.random.default_rng(0).normal(size=(400, 3))
    cloud, steps = Cloud(particles, np.full(40, 10)), []

    def loss(outputs, *_):
        steps.extend([None] * torch.is_grad_enabled())
        wrong = torch.is_grad_enabled() and (len(steps) - 1) // 10 in spoiled
        return (outputs - (math.nan if wrong else 1)).square().mean()

    parameters = training.train_network(lambda _: (cloud, None), range(4), 160, 1, "cpu", loss, batch_particles=40)
    return training.apply_network(parameters, cloud, "cpu")


def test_the_cloud_network_outlives_bad_parts_even_the_last():
    assert train_cloud({4, 7}).mean() == pytest.approx(10, rel=0.1)


def test_a_cloud_network_with_no_good_state_is_refused():
    with pytest.raises(HomerError, match="diverged at every rate"):
        train_cloud(range(8))
