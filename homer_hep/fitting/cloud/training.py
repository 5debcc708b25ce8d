"""Training the network on a stream of events, and applying it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch_geometric.nn import global_add_pool

from homer_hep.errors import HomerError
from homer_hep.fitting.cloud.graph import build_graph
from homer_hep.fitting.cloud.network import CloudNetwork
from homer_hep.fitting.cloud.particles import Cloud
from homer_hep.fitting.devices import claimed_device
from homer_hep.fitting.epochs import TrainingLog, restore, state_of
from homer_hep.numerics.arrays import Array, gather_indices, offsets_from
from homer_hep.progress import progress_bar

EPOCHS = 2
# Small batches learn most from each event, and stay in a core's cache.
_BATCH_PARTICLES = 1000
_PILOT_PARTICLES = 30_000
_LEARNING_RATE, _WARM_UP_STEPS, _DECAY = 4e-3, 50, 0.01
# The pilot has too few events to tell a smaller rise of its loss from chance.
_PILOT_NOISE = 0.1


@contextmanager
def _one_thread() -> Iterator[None]:
    """More would mostly wait for each other, and the result would depend on their number."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def batches(
    cloud: Cloud, order: Array, particles: int, device: torch.device
) -> Iterator[tuple[Array, Array, list[Tensor]]]:
    """Events with about that many particles in all, the rows of those, and their graph. Empty events are left out."""
    starts, order = offsets_from(cloud.sizes), order[cloud.sizes[order] > 0]
    cuts = np.flatnonzero(np.diff(offsets_from(cloud.sizes[order])[:-1] // particles)) + 1
    for events in np.split(order, cuts) if len(order) else ():
        rows = gather_indices(starts[events], cloud.sizes[events])
        graph = build_graph(cloud.particles[rows], cloud.sizes[events])
        yield events, rows, [torch.from_numpy(array).to(device) for array in graph]


def event_sums(outputs: Tensor, sizes: Array) -> Tensor:
    owners = torch.from_numpy(np.repeat(np.arange(len(sizes)), sizes)).to(outputs.device)
    return global_add_pool(outputs, owners, len(sizes))


def _squared_misses(outputs: Tensor, _: Cloud, targets: Array, __: Array, rows: Array) -> Tensor:
    misses = outputs - torch.from_numpy(targets[rows]).to(outputs.device)
    return misses.square().sum() / (_BATCH_PARTICLES * outputs.shape[1])


def train_network(
    read: Callable[[Any], tuple[Cloud, Array]],
    parts: Sequence[Any],
    events: int,
    outputs: int,
    device_name: str,
    loss: Callable[[Tensor, Cloud, Array, Array, Array], Tensor] = _squared_misses,
    batch_particles: int = _BATCH_PARTICLES,
) -> dict[str, Array]:
    """The parameters with the least `loss`, by default the squared misses of a row of targets for each particle.

    `read` gives a part's cloud and its targets. `loss` gets a batch's outputs, those two, and the batch's events
    and rows. The parts hold `events` events, and are read one at a time. After each, a `TrainingLog` judges the
    loss of some pilot events.
    """

    @torch.no_grad()
    def loss_of(cloud: Cloud, targets: Array, chosen: Array, rows: Array, graph: list[Tensor]) -> float:
        return loss(network(*graph), cloud, targets, chosen, rows).item()

    random, steps, seen, log = np.random.default_rng(0), 0, 0, None
    with (
        claimed_device(device_name) as device,
        _one_thread(),
        progress_bar("Training the network", EPOCHS * len(parts)) as advance,
    ):
        network = CloudNetwork(outputs, seed=0).to(device)
        optimiser = torch.optim.AdamW(network.parameters(), weight_decay=_DECAY, fused=True)
        for index in np.concatenate([random.permutation(len(parts)) for _ in range(EPOCHS)]):
            cloud, targets = read(parts[index])
            order = random.permutation(len(cloud.sizes))
            if log is None and len(cloud.particles):
                pilot = next(batches(cloud, order, _PILOT_PARTICLES, device))
                network.standardise(*pilot[2][:2])
                pilot_loss = partial(loss_of, cloud, targets, *pilot)
                log = TrainingLog([pilot_loss()], state_of(network, optimiser), _PILOT_NOISE)
            if log is None:
                advance()
                continue
            for chosen, rows, graph in batches(cloud, order, batch_particles, device):
                optimiser.zero_grad()
                loss(network(*graph), cloud, targets, chosen, rows).backward()
                steps += 1
                rate = min(1, steps / _WARM_UP_STEPS) * (1 - seen / (EPOCHS * events))
                optimiser.param_groups[0]["lr"] = _LEARNING_RATE * rate * log.slowing
                optimiser.step()
                seen += len(chosen)
            log.judge(pilot_loss(), network, optimiser)
            advance()
        if log is not None:
            if log.best_epoch == 0 and log.undone:
                raise HomerError(
                    "The cloud network diverged at every rate. Fit with the 13 observables, as by default."
                )
            restore(log.best, network, optimiser)
        return {name: value.cpu().numpy() for name, value in network.state_dict().items()}


@torch.no_grad()
def apply_network(parameters: dict[str, Array], cloud: Cloud, device_name: str) -> Array:
    """For each event, the sum of its particles' outputs."""
    network = CloudNetwork(len(parameters["head.2.bias"]), seed=0)
    network.load_state_dict({name: torch.tensor(values) for name, values in parameters.items()})
    sums = np.zeros((len(cloud.sizes), len(parameters["head.2.bias"])), np.float32)
    with claimed_device(device_name) as device, _one_thread():
        network.to(device)
        for events, _, graph in batches(cloud, np.arange(len(sums)), 2 * _BATCH_PARTICLES, device):
            sums[events] = event_sums(network(*graph), cloud.sizes[events]).cpu().numpy()
    return sums
