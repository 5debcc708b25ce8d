"""The Step 1 classifier, as the source of w_class."""

import functools
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from homer_hep.numerics.arrays import Array

_TREES, _CLOUD = "classifier.json", "classifier.npz"


@dataclass(frozen=True)
class Classifier:
    """Boosted trees, kept as XGBoost's own JSON so that XGBoost is loaded only if they are used."""

    trees: bytes

    @property
    def _booster(self) -> Any:
        return _load(self.trees)

    def log_weights(self, observables: Array) -> Array:
        """ln w_class = ln y / (1 − y), from one row of the 13 observables an event."""
        return self._booster.inplace_predict(observables, predict_type="margin")

    def shapley_values(self, observables: Array) -> Array:
        """Each observable's share of each event's ln w_class, by path-dependent TreeSHAP."""
        import xgboost

        return self._booster.predict(xgboost.DMatrix(observables), pred_contribs=True)[:, :-1]

    def save(self, folder: Path) -> None:
        (folder / _TREES).write_bytes(self.trees)


@dataclass(frozen=True)
class CloudClassifier:
    """The `network`'s parameters, whether it reads species, and the slope and offset that calibrate it."""

    network: dict[str, Array]
    species: bool
    line: Array

    def log_weights(self, stored: Array) -> Array:
        """ln w_class, from rows that end with the network's output."""
        return (self.line[0] * stored[:, -1] + self.line[1]).astype(np.float32)

    def save(self, folder: Path) -> None:
        np.savez(folder / _CLOUD, allow_pickle=False, species=self.species, line=self.line, **self.network)


def load_classifier(folder: Path) -> Classifier | CloudClassifier:
    if not (folder / _CLOUD).exists():
        return Classifier((folder / _TREES).read_bytes())
    with np.load(folder / _CLOUD, allow_pickle=False) as stored:
        arrays = dict(stored)
    species, line = bool(arrays.pop("species")), arrays.pop("line")
    return CloudClassifier(arrays, species, line)


@functools.lru_cache(maxsize=4)
def _load(trees: bytes) -> Any:
    import xgboost

    return xgboost.Booster(model_file=bytearray(trees))
