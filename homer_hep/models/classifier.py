"""The Step 1 classifier, as the source of w_class."""

import functools
from dataclasses import dataclass
from typing import Any

from homer_hep.physics.arrays import Array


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


@functools.lru_cache(maxsize=4)
def _load(trees: bytes) -> Any:
    import xgboost

    return xgboost.Booster(model_file=bytearray(trees))
