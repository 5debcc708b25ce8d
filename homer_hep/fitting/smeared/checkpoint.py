"""Step 2's state after an epoch, as plain arrays, so that an interrupted fit goes on where it stopped."""

import zipfile
from pathlib import Path

import numpy as np
import torch

from homer_hep.fitting.epochs import TrainingLog, restore, state_of
from homer_hep.io.outputs import atomic


def save_checkpoint(
    path: Path, request: str, networks: torch.nn.Module, optimiser: torch.optim.Optimizer, log: TrainingLog
) -> None:
    record = {"request": request, "losses": log.losses, "bestEpoch": log.best_epoch, "undone": log.undone}
    arrays = {name: np.array(value) for name, value in record.items()}
    for which, state in (("now:", state_of(networks, optimiser)), ("best:", log.best)):
        arrays |= {which + name: values for name, values in state.items()}
    with atomic(path) as partial, partial.open("wb") as file:
        np.savez(file, allow_pickle=False, **arrays)


def load_checkpoint(
    path: Path, request: str, networks: torch.nn.Module, optimiser: torch.optim.Optimizer
) -> TrainingLog | None:
    """Restore the networks and the optimiser, unless the file is absent, damaged, or of another request or form."""
    try:
        with np.load(path, allow_pickle=False) as stored:
            arrays = dict(stored)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile):
        return None
    if arrays.get("request") != request or "undone" not in arrays:
        return None
    now, best = (
        {name.removeprefix(which): values for name, values in arrays.items() if name.startswith(which)}
        for which in ("now:", "best:")
    )
    restore(now, networks, optimiser)
    return TrainingLog(
        arrays["losses"].tolist(), best, best_epoch=int(arrays["bestEpoch"]), undone=tuple(arrays["undone"].tolist())
    )
