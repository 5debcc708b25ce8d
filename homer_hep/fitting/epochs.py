"""What every training does after an epoch: keep its best state, or go back to it and go on at a lower rate."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from homer_hep.numerics.arrays import Array

# A loss within this part of the whole gain from the lowest counts as no worse. The loss is flat about its
# minimum, and its lowest value often belongs to an early epoch whose parameters still jump about.
_SLACK = 0.1
# An epoch that gives back more than this part of the gain is undone.
_SETBACK = 0.5
_SLOWING = 0.5

State = dict[str, Array]


def state_of(network: torch.nn.Module, optimiser: torch.optim.Optimizer) -> State:
    """With the optimiser's moments, which a bad epoch spoils as it does the parameters."""
    tensors = {f"network:{name}": value for name, value in network.state_dict().items()}
    for index, moments in optimiser.state_dict()["state"].items():
        tensors |= {f"{index}:{name}": value for name, value in moments.items()}
    return {name: value.cpu().numpy().copy() for name, value in tensors.items()}


def restore(state: State, network: torch.nn.Module, optimiser: torch.optim.Optimizer) -> None:
    owners: dict[str, dict[str, torch.Tensor]] = {}
    for key, values in state.items():
        owner, name = key.split(":")
        owners.setdefault(owner, {})[name] = torch.tensor(values)
    network.load_state_dict(owners.pop("network"))
    optimiser.load_state_dict(optimiser.state_dict() | {"state": {int(key): own for key, own in owners.items()}})


@dataclass
class TrainingLog:
    """The loss before training and after each epoch, the state of the best epoch, and the epochs that were undone.

    A rise of the loss by less than the part `noise` of its first value counts as none.
    """

    losses: list[float]
    best: State
    noise: float = 0.0
    best_epoch: int = 0
    undone: tuple[int, ...] = ()

    @property
    def epochs(self) -> int:
        return len(self.losses) - 1

    @property
    def slowing(self) -> float:
        """The factor on the learning rate."""
        return _SLOWING ** len(self.undone)

    @property
    def diverged(self) -> bool:
        """No epoch was worth keeping, and even the last, at the lowest rate, ran away."""
        return self.best_epoch == 0 and not self.losses[-1] < self.losses[0] + max(1, self.losses[0])

    def _limit(self, part: float) -> float:
        lowest = min(self.losses)
        return lowest + max(part * (self.losses[0] - lowest), self.noise * self.losses[0])

    def judge(self, loss: float, network: torch.nn.Module, optimiser: torch.optim.Optimizer) -> None:
        """End an epoch whose loss, on events that are the same each time, was `loss`."""
        state = state_of(network, optimiser)
        finite = math.isfinite(loss) and all(np.isfinite(values).all() for values in state.values())
        self.losses.append(loss if finite else math.inf)
        if self.losses[-1] < self._limit(_SLACK):
            self.best, self.best_epoch = state, self.epochs
        elif not finite or loss > self._limit(_SETBACK):
            self.undone += (self.epochs,)
            restore(self.best, network, optimiser)
