"""The coffea processor of the 13 observables."""

from collections.abc import Mapping
from typing import Any

import awkward as ak
import hist
import numpy as np
from coffea import processor

from homer_hep.io import branches
from homer_hep.numerics.arrays import Array
from homer_hep.observables.thirteen import OBSERVABLES, observable_matrix


class ObservablesProcessor(processor.ProcessorABC):
    """Computes the 13 observables of `events.Particle`, and fills a histogram for each one in `edges`."""

    def __init__(self, sqrt_s: float, edges: Mapping[str, Array] | None = None) -> None:
        self.sqrt_s, self.edges = sqrt_s, dict(edges or {})

    def matrix(self, particles: ak.Array, first_entry: int = 0) -> Array:
        return observable_matrix(particles, self.sqrt_s, first_entry).astype(np.float32)

    def process(self, events: ak.Array) -> dict[str, hist.Hist]:
        values = dict(zip(OBSERVABLES, self.matrix(events[branches.PARTICLE]).T, strict=True))
        weight = events[branches.GEN_WEIGHT] if branches.GEN_WEIGHT in events.fields else None
        return {
            name: hist.Hist.new.Variable(edges, name=name, label=OBSERVABLES[name])
            .Weight()
            .fill(values[name], weight=weight)
            for name, edges in self.edges.items()
        }

    def postprocess(self, accumulator: Any) -> Any:
        return accumulator
