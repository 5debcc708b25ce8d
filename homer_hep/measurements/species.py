"""The particles that a table can select. A species includes its antiparticle."""

from dataclasses import dataclass

import numpy as np

from homer_hep.errors import HomerError, near_matches
from homer_hep.numerics.arrays import Array

INCLUSIVE = ("all", "visible", "charged")
NEUTRINOS = (12, 14, 16)
_STABLE = {11, 13, 22, 130, 211, 321, 2112, 2212, *NEUTRINOS}


def open_flavour(pdg_ids: Array) -> Array:
    """The heaviest quark of each hadron, or 0 for a meson of a quark and its own antiquark.

    >>> open_flavour(np.array([-511, 5122, 10413, 541, 443, 22])).tolist()
    [5, 5, 4, 5, 0, 0]
    """
    first, second, third = (np.abs(pdg_ids) // place % 10 for place in (1000, 100, 10))
    return np.where(first > 0, first, second * (second != third))


@dataclass(frozen=True)
class Species:
    """Final and decayed particles with these `ids`; or the decayed hadrons of `quark` that have the `flag`."""

    label: str
    ids: tuple[int, ...] = ()
    quark: int = 0
    flag: str = ""

    @property
    def needs_decayed(self) -> bool:
        return bool(self.flag) or not _STABLE.issuperset(self.ids)

    @property
    def is_heavy(self) -> bool:
        return bool(self.flag) or bool((open_flavour(np.array(self.ids)) >= 4).all())


SPECIES = {
    "photon": Species(r"$\gamma$", (22,)),
    "pi+-": Species(r"$\pi^\pm$", (211,)),
    "K+-": Species(r"$K^\pm$", (321,)),
    "proton": Species(r"$p$, $\bar{p}$", (2212,)),
    "pi0": Species(r"$\pi^0$", (111,)),
    # Not 311 as well, which PYTHIA turns into one of these two.
    "K0": Species("$K^0$", (130, 310)),
    "K0S": Species("$K^0_S$", (310,)),
    "eta": Species(r"$\eta$", (221,)),
    "eta'": Species(r"$\eta^\prime$", (331,)),
    "rho0": Species(r"$\rho^0$", (113,)),
    "omega": Species(r"$\omega$", (223,)),
    "phi": Species(r"$\phi$", (333,)),
    "K*0": Species("$K^{*0}$", (313,)),
    "K*+-": Species(r"$K^{*\pm}$", (323,)),
    "f2": Species("$f_2(1270)$", (225,)),
    "f2'": Species(r"$f_2^\prime(1525)$", (335,)),
    "K2*0": Species("$K_2^*(1430)^0$", (315,)),
    "Delta++": Species(r"$\Delta^{++}$", (2224,)),
    "Lambda": Species(r"$\Lambda$", (3122,)),
    "Sigma0": Species(r"$\Sigma^0$", (3212,)),
    "Sigma-": Species(r"$\Sigma^-$", (3112,)),
    "Xi-": Species(r"$\Xi^-$", (3312,)),
    "Sigma*+-": Species(r"$\Sigma(1385)^\pm$", (3114, 3224)),
    "Xi*0": Species(r"$\Xi(1530)^0$", (3324,)),
    "Omega-": Species(r"$\Omega^-$", (3334,)),
    "D0": Species("$D^0$", (421,)),
    "D+-": Species(r"$D^\pm$", (411,)),
    "D*+-": Species(r"$D^{*\pm}$", (413,)),
    "B,B*": Species("$B_{u,d}$ and $B^*_{u,d}$", (511, 521, 513, 523)),
    "weak-c": Species("weakly decaying c hadrons", quark=4, flag="weak"),
    "weak-b": Species("weakly decaying b hadrons", quark=5, flag="weak"),
    "leading-c": Species("leading c hadrons", quark=4, flag="primary"),
    "leading-b": Species("leading b hadrons", quark=5, flag="primary"),
}


def selection_name(particles: str | list[int]) -> str:
    """The `particles` of a measurements file, checked, as a word."""
    if isinstance(particles, str):
        known = [*INCLUSIVE, *SPECIES]
        if particles not in known:
            hint = near_matches(particles, known) or f" There are {', '.join(known)}."
            raise HomerError(f"there are no particles {particles}.{hint} A list of PDG ids also works.")
        return particles
    from particle.pdgid import is_hadron

    ids = sorted({abs(one) for one in particles})
    if not ids or any(one < 0 and -one not in particles for one in particles):
        raise HomerError("its particles must be one or more positive PDG ids. Each includes its antiparticle.")
    for one in ids:
        if one not in _STABLE and not is_hadron(one):
            raise HomerError(f"{one} is the PDG id of neither a hadron nor a stable particle. Remove it.")
    if 311 in ids and {130, 310} & set(ids):
        raise HomerError('311 becomes 130 or 310, and would count twice. Use particles = "K0".')
    return ",".join(map(str, ids))


def species_of(name: str) -> Species | None:
    """None for an inclusive selection."""
    if name in INCLUSIVE:
        return None
    return SPECIES.get(name) or Species(f"PDG id {name}", tuple(map(int, name.split(","))))
