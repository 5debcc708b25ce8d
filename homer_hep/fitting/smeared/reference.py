"""The paper's "Best NN": g1 − g2 trained on the exact weight of each single break.

It is told the truth, so it is a yardstick for the networks and not a fit to data.
"""

from dataclasses import replace

import numpy as np
import torch

from homer_hep.errors import HomerError
from homer_hep.fitting.devices import claimed_device, device_kind
from homer_hep.fitting.epochs import TrainingLog, restore, state_of
from homer_hep.fitting.options import Smeared
from homer_hep.fitting.smeared.loss import cross_entropy, normalisation_loss
from homer_hep.fitting.smeared.networks import BreakNetworks
from homer_hep.fitting.smeared.step2 import Diverged, learning_rate, parameter_arrays, take_step
from homer_hep.inputs.finding import Inputs
from homer_hep.models.base import Model
from homer_hep.models.exact import Exact
from homer_hep.models.smeared import SmearedModel
from homer_hep.numerics.arrays import Array
from homer_hep.samples.baseline import baseline_of
from homer_hep.samples.opening import open_sample
from homer_hep.weights.breakvector import VECTOR_FIELDS, network_inputs

_EVENTS = 100_000
_BATCH_BREAKS, _EPOCH_STEPS = 8192, 100


def best_network(
    model: Model, sim: Inputs, truth: Exact, *, steps: int = 2000, settings: Smeared | None = None
) -> SmearedModel:
    """A copy of `model` whose networks have learned `truth` from the first 100,000 histories of `sim`."""
    if not isinstance(model, SmearedModel):
        raise HomerError("best_network needs the networks of a model fitted with method='smeared'.")
    settings = settings or Smeared()
    device_kind(settings.device)
    events = open_sample(sim, "simulation", (), None)
    exact = truth.model(baseline_of(events.files, VECTOR_FIELDS))
    breaks = events.first(_EVENTS).breaks(sorted({*VECTOR_FIELDS, *exact.break_fields}))
    inputs = (network_inputs(breaks) - model.parameters["inputs.mean"]) / model.parameters["inputs.scale"]
    targets = np.exp(exact.break_log_weights(breaks)[:, 0], dtype=np.float32)

    with claimed_device(settings.device) as device:
        networks = BreakNetworks(settings.seed).to(device)
        optimiser, random = torch.optim.Adam(networks.parameters()), np.random.default_rng(settings.seed)

        def losses(rows: Array) -> tuple[torch.Tensor, torch.Tensor]:
            g1, g2 = networks(torch.from_numpy(inputs[rows]).to(device))
            return cross_entropy(torch.from_numpy(targets[rows]).to(device), g1 - g2).mean(), normalisation_loss(g1, g2)

        pilot = np.arange(min(len(targets), 4 * _BATCH_BREAKS))
        log = TrainingLog([losses(pilot)[0].item()], state_of(networks, optimiser))
        for start in range(0, steps, _EPOCH_STEPS):
            for step in range(start, min(start + _EPOCH_STEPS, steps)):
                loss = torch.add(*losses(random.integers(len(targets), size=_BATCH_BREAKS)))
                rate = learning_rate(settings.learning_rate, step, steps)
                take_step(networks, optimiser, loss, log.slowing * rate)
            log.judge(losses(pilot)[0].item(), networks, optimiser)
        if log.diverged:
            raise Diverged(log)
        restore(log.best, networks, optimiser)
    summary = {"sim": events.record(), "truth": {"a": exact.a, "b": exact.b}}
    return replace(model, parameters=model.parameters | parameter_arrays(networks), summary=summary)
