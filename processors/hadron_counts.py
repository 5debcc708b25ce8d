"""How many charged particles, kaons and protons an event has. It also runs without weights, as for data.

homer-hep process hadron_counts SAMPLE --weights WEIGHTS -o counts.root
homer-hep process hadron_counts OTHER -o other.root
homer-hep plot counts.root --data other.root -o plots
"""

from typing import Any

import awkward as ak
from coffea import processor
from hist import Hist, axis

from homer_hep import fill_variations, homer_weights

AXES = (
    axis.Regular(11, 3, 47, name="charged", label=r"number of charged particles $n_\mathrm{ch}$"),
    axis.Regular(11, -0.5, 10.5, name="kaons", label=r"number of charged kaons $K^\pm$"),
    axis.Regular(8, -0.5, 7.5, name="protons", label="number of protons and antiprotons"),
)


class HadronCounts(processor.ProcessorABC):
    def process(self, events: Any) -> dict[str, Hist]:
        species = abs(events.Particle.pdgId)
        chosen = {"charged": events.Particle.charge != 0, "kaons": species == 321, "protons": species == 2212}
        counts = {name: ak.sum(mask, axis=1) for name, mask in chosen.items()}
        # `process --weights` leaves its folder here.
        if "homerWeights" not in events.metadata:
            return {
                one.name: Hist(one, storage="weight").fill(counts[one.name], weight=events.genWeight) for one in AXES
            }
        weights = homer_weights(events)
        return {one.name: fill_variations(one, counts[one.name], weights, baseline=events.genWeight) for one in AXES}
