"""Anti-kT jets, by FastJet."""

from collections.abc import Sequence

import awkward as ak
import numpy as np

from homer_hep.numerics.arrays import counts_of, flat
from homer_hep.observables.cones import Axes

NEUTRINOS = (12, 14, 16)
PARTICLE_FIELDS = ("px", "py", "pz", "mass", "pdgId")
# FastJet keeps the whole clustering history of every event that it is given.
_PIECE = 250


def _clustered(particles: ak.Array, radius: float, least_pt: float) -> tuple[ak.Array, ak.Array]:
    import fastjet

    px, py, pz, mass = (flat(particles[name]).astype(float) for name in ("px", "py", "pz", "mass"))
    momenta = ak.zip({"px": px, "py": py, "pz": pz, "E": np.sqrt(px**2 + py**2 + pz**2 + mass**2)})
    definition = fastjet.JetDefinition(fastjet.antikt_algorithm, radius)
    sequence = fastjet.ClusterSequence(ak.unflatten(momenta, counts_of(particles)), definition)
    found = sequence.inclusive_jets(least_pt)
    columns = {name: flat(found[name]) for name in ("px", "py", "pz")}
    counts, pt, eta, phi = Axes.from_momenta(counts_of(found), *columns.values())
    jets = ak.unflatten(ak.zip(columns | {"pt": pt, "eta": eta, "phi": phi}), counts)
    order = ak.argsort(jets.pt, ascending=False)
    return jets[order], sequence.constituent_index(least_pt)[order]


def anti_kt(
    particles: ak.Array, radius: float, least_pt: float, without: Sequence[int] = NEUTRINOS
) -> tuple[ak.Array, ak.Array]:
    """Each event's jets by falling p_T, with `px`, `py`, `pz`, `pt`, `eta` and `phi`; and each jet's particles.

    Particles whose |pdgId| is in `without` are left out.
    """
    particles = particles[ak.unflatten(~np.isin(np.abs(flat(particles.pdgId)), without), counts_of(particles))]
    if not len(particles):
        none = ak.zip(dict.fromkeys(("px", "py", "pz", "pt", "eta", "phi"), particles.px))
        return none, particles[:, :, None]
    pieces = [_clustered(particles[at : at + _PIECE], radius, least_pt) for at in range(0, len(particles), _PIECE)]
    jets, members = (ak.concatenate(parts) for parts in zip(*pieces, strict=True))
    chosen = ak.flatten(particles[ak.flatten(members, axis=2)])
    return jets, ak.unflatten(ak.unflatten(chosen, flat(ak.num(members, axis=2))), counts_of(jets))
