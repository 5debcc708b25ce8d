"""The model of the paper's method. Applying it needs only NumPy."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import awkward as ak
import numpy as np

from homer_hep.models.base import Model
from homer_hep.models.classifier import Classifier, CloudClassifier, load_classifier
from homer_hep.numerics.arrays import Array, counts_of, sum_by_event
from homer_hep.weights.breakvector import STRING_INPUTS, VECTOR_FIELDS, network_inputs
from homer_hep.weights.hadronization import Hadronization

LAYERS = 4

_ROWS = 1024


@dataclass(frozen=True, kw_only=True, eq=False)
class SmearedModel(Model):
    """ln w = g1 − g2.

    `parameters` holds each layer as `g1.0.weight`, `g1.0.bias` and so on, the `inputs.mean` and
    `inputs.scale` that standardise a break, and the `observables.*` that `smearing_points` reads.
    """

    method = "smeared"
    own_fields = VECTOR_FIELDS

    parameters: dict[str, Array]
    classifier: Classifier | CloudClassifier

    def _network(self, name: str, inputs: Array) -> Array:
        # In double precision, so that a weight does not depend on where its event falls in a chunk.
        layers = [
            (
                self.parameters[f"{name}.{layer}.weight"].T.astype(float),
                self.parameters[f"{name}.{layer}.bias"],
            )
            for layer in range(LAYERS)
        ]
        out = np.empty(len(inputs))
        for start in range(0, len(inputs), _ROWS):
            values = inputs[start : start + _ROWS]
            for layer, (weight, bias) in enumerate(layers):
                values = (np.maximum(values, 0, out=values) if layer else values) @ weight
                values += bias
            out[start : start + _ROWS] = values[:, 0]
        return out

    def _sums(self, breaks: ak.Array) -> Array:
        inputs = (network_inputs(breaks) - self.parameters["inputs.mean"]) / self.parameters["inputs.scale"]
        per_break = self._network("g1", inputs) - self._network("g2", inputs[:, STRING_INPUTS])
        return sum_by_event(per_break, counts_of(breaks))[:, None]

    @property
    def target(self) -> Hadronization:
        return Hadronization(self.baseline.settings, network=self._sums)

    def arrays(self) -> dict[str, Array]:
        return self.parameters

    def save_extras(self, folder: Path) -> None:
        self.classifier.save(folder)

    @classmethod
    def restore(cls, arrays: dict[str, Array], folder: Path, **common: Any) -> Self:
        return cls(parameters=arrays, classifier=load_classifier(folder), **common)
