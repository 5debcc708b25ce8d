"""The multiplicity and momentum spectrum of charged particles, with the HOMER band.

homer-hep process charged_spectra SAMPLE --weights WEIGHTS -o spectra.root
"""

from functools import partial
from typing import Any

import awkward as ak
import numpy as np
from coffea import processor
from hist import Hist, axis

from homer_hep import fill_variations, homer_weights


class ChargedSpectra(processor.ProcessorABC):
    def process(self, events: Any) -> dict[str, Hist]:
        fill = partial(fill_variations, weights=homer_weights(events), baseline=events.genWeight)
        charged = events.Particle[events.Particle.charge != 0]
        x = 2 * charged.p / events.metadata["sqrtS"]
        count = axis.Regular(22, 1, 45, name="n", label=r"number of charged particles $n_\mathrm{ch}$")
        xp = axis.Regular(25, 0, 1, name="xp", label=r"scaled momentum of a charged particle, $x_p = 2p/E_\mathrm{cm}$")
        xi = axis.Regular(30, 0, 6, name="xi", label=r"$\xi = \ln(1/x_p)$ of a charged particle")
        # Each particle takes its event's weight.
        return {"multiplicity": fill(count, ak.num(charged)), "xp": fill(xp, x), "xi": fill(xi, -np.log(x))}
