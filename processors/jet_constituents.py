"""The charged constituents of anti-kT jets in pp events, with the HOMER band.

homer-hep attach MODEL SAMPLE --jets AntiKt -o WEIGHTS
homer-hep process jet_constituents SAMPLE --weights WEIGHTS -o jets.root
"""

from functools import partial
from typing import Any

import awkward as ak
import fastjet
import numpy as np
from coffea import processor
from hist import Hist, axis

from homer_hep import fill_variations, homer_weights

RADIUS, JET_PT, JET_ETA = 0.4, 30.0, 2.5
NEUTRINOS = (12, 14, 16)


class JetConstituents(processor.ProcessorABC):
    def process(self, events: Any) -> dict[str, Hist]:
        particles = events.Particle
        visible = ak.all([abs(particles.pdgId) != neutrino for neutrino in NEUTRINOS], axis=0)
        particles = particles[visible & (abs(particles.eta) < JET_ETA + 2 * RADIUS)]

        momenta = {"px": particles.px, "py": particles.py, "pz": particles.pz, "E": particles.energy}
        clusters = fastjet.ClusterSequence(
            ak.zip(momenta | {"charge": particles.charge}, with_name="Momentum4D", behavior=particles.behavior),
            fastjet.JetDefinition(fastjet.antikt_algorithm, RADIUS),
        )
        jets, constituents = clusters.inclusive_jets(JET_PT), clusters.constituents(JET_PT)
        central = abs(jets.eta) < JET_ETA
        if (name := events.metadata.get("homerJets", "Jet")) in events.fields and "phi" in events[name].fields:
            # Only the file's own jets have weights.
            ours, stored = ak.unzip(ak.cartesian([jets, events[name]], nested=True))
            turn = (ours.phi - stored.phi + np.pi) % (2 * np.pi) - np.pi
            central = central & ak.any(np.hypot(ours.eta - stored.eta, turn) < RADIUS / 4, axis=2)
        jets, charged = jets[central], constituents[constituents.charge != 0][central]
        fill = partial(fill_variations, weights=homer_weights(events, jets=jets), baseline=events.genWeight)

        return {
            "multiplicity": fill(
                axis.Regular(12, 0, 24, name="n", label="number of charged particles in a jet"), ak.num(charged, axis=2)
            ),
            "xi": fill(
                axis.Regular(14, 0, 7, name="xi", label=r"$\xi = \ln(p_T^\mathrm{jet} / p_T)$ of a charged particle"),
                np.log(jets.pt / charged.pt),
            ),
        }
