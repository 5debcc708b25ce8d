"""Step 2's state after an epoch, as plain arrays, so that an interrupted fit goes on where it stopped."""

import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from homer_hep.outputs import atomic
from homer_hep.physics.arrays import Array

_ADAM_STATE = ("step", "exp_avg", "exp_avg_sq")


@dataclass
class Progress:
    """The validation loss before training and after each epoch, and the parameters of the lowest."""

    losses: list[float]
    best: dict[str, Array]

    @property
    def epochs(self) -> int:
        return len(self.losses) - 1

    @property
    def best_epoch(self) -> int:
        return int(np.argmin(self.losses))


def save_checkpoint(
    path: Path, request: str, networks: torch.nn.Module, optimiser: torch.optim.Optimizer, progress: Progress
) -> None:
    arrays = {"request": np.array(request), "losses": np.array(progress.losses)}
    for name, parameter in networks.named_parameters():
        tensors = {"now": parameter.detach()} | {key: optimiser.state[parameter][key] for key in _ADAM_STATE}
        arrays |= {f"{key}:{name}": tensor.cpu().numpy() for key, tensor in tensors.items()}
        arrays[f"best:{name}"] = progress.best[name]
    with atomic(path) as partial, partial.open("wb") as file:
        np.savez(file, allow_pickle=False, **arrays)


def load_checkpoint(
    path: Path, request: str, networks: torch.nn.Module, optimiser: torch.optim.Optimizer
) -> Progress | None:
    """Restore the networks and the optimiser, unless the file is absent, damaged or from another request."""
    try:
        with np.load(path, allow_pickle=False) as stored:
            arrays = dict(stored)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile):
        return None
    if arrays.get("request") != request:
        return None
    names = [name for name, _ in networks.named_parameters()]
    networks.load_state_dict({name: torch.from_numpy(arrays[f"now:{name}"]) for name in names})
    state = [{key: torch.from_numpy(arrays[f"{key}:{name}"]) for key in _ADAM_STATE} for name in names]
    optimiser.load_state_dict(optimiser.state_dict() | {"state": dict(enumerate(state))})
    return Progress(arrays["losses"].tolist(), {name: arrays[f"best:{name}"] for name in names})
