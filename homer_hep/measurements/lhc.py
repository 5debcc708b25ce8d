"""What ATLAS's tables of charged particles and B mesons in jets measure. Their entries are jets, not events."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import awkward as ak
import numpy as np

from homer_hep.measurements.table import Table
from homer_hep.numerics.arrays import Array, counts_of, flat, offsets_from
from homer_hep.observables.antikt import NEUTRINOS, anti_kt
from homer_hep.observables.cones import Axes, owners

RADIUS = 0.4
B_MESONS = (511, 521)

_LEAST_PT, _ETA, _BALANCE, _MUON = 20.0, 2.1, 1.5, 13
_EDGES_2019 = (*range(100, 1001, 100), 1200, 1400, 1600, 2000, 2500)
_EDGES_2021 = (50, 70, 100, np.inf)
_B_MASS, _JPSI_MASS, _KAON_MASS, _MUON_MASS = 5.279, 3.097, 0.494, 0.106
_DECAYS = 256


class Entries(NamedTuple):
    """What some events give an analysis. `jets` are all their jets, and `owner` has that of each entry.

    `factor` is an entry's acceptance. `values` has one number, or one list, for each entry.
    """

    jets: Axes
    owner: Array
    factor: Array
    values: dict[str, Array | ak.Array]


@dataclass(frozen=True)
class JetTable:
    """A table of `quantity`, for jets within `pt_range` and, if it names one, on one `side`: forward or central.

    A "mean" is against the jet's p_T. A "sum" is per bin and for two jets, and a "shape" has unit area.
    """

    number: int
    quantity: str
    kind: str
    label: str
    pt_range: tuple[float, float] = (0, np.inf)
    side: str | None = None

    @property
    def id(self) -> str:
        return f"d{self.number:02d}-x01-y01"


@dataclass(frozen=True)
class JetAnalysis:
    """With `overflow`, a table's end bins take what lies beyond them."""

    sqrt_s: float
    measure: Callable[[ak.Array], Entries]
    tables: tuple[JetTable, ...]
    overflow: bool = False


def _dijets(without: tuple[int, ...], least_pt: float, most: int, particles: ak.Array) -> Entries:
    jets, members = anti_kt(particles, RADIUS, _LEAST_PT, without)
    axes = Axes.of(jets)
    good = np.flatnonzero((np.abs(axes.eta) < _ETA) & (axes.pt > least_pt))
    bounds = np.searchsorted(good, offsets_from(axes.counts))
    pairs = good[bounds[:-1][np.diff(bounds) >= 2, None] + np.arange(2)]
    pairs = pairs[axes.pt[pairs[:, 0]] < _BALANCE * axes.pt[pairs[:, 1]]]
    index, forward = pairs.ravel(), np.abs(axes.eta[pairs]).argmax(axis=1)[:, None] == [0, 1]
    own = ak.flatten(members)[index]
    pt = np.hypot(own.px, own.py)[own.charge != 0]
    counts = {f"above {cut:g}": np.minimum(counts_of(pt[pt > cut]), most) for cut in (0.5, 2, 5)}
    sides = {"forward": forward.ravel(), "central": ~forward.ravel()}
    return Entries(axes, index, np.ones(len(index)), counts | sides | {"zeta": pt[pt > 0.5] / axes.pt[index]})


def _boosted(momenta: Array, mass: float, frame: Array) -> Array:
    """Momenta in the frame in which their own moves with γβ = `frame`."""
    gamma, energy = (np.sqrt(m**2 + np.square(p).sum(axis=-1, keepdims=True)) for m, p in ((1, frame), (mass, momenta)))
    return momenta + frame * ((frame * momenta).sum(axis=-1, keepdims=True) / (gamma + 1) + energy)


def decay_acceptance(momenta: Array) -> Array:
    """The share of isotropic decays B → J/ψ(μμ) K with both muons above 6 GeV in p_T, and the kaon above 4."""
    first, second = np.random.default_rng(0).normal(size=(2, _DECAYS, 3))
    sizes = np.sqrt(np.prod([_B_MASS**2 - (_JPSI_MASS + sign * _KAON_MASS) ** 2 for sign in (1, -1)])) / (2 * _B_MASS)
    jpsi = first * sizes / np.linalg.norm(first, axis=1, keepdims=True)
    muon = second * np.sqrt(_JPSI_MASS**2 / 4 - _MUON_MASS**2) / np.linalg.norm(second, axis=1, keepdims=True)
    muons = [(_boosted(sign * muon, _MUON_MASS, jpsi / _JPSI_MASS), _MUON_MASS, 6) for sign in (1, -1)]
    passed = np.ones((len(momenta), _DECAYS), bool)
    for at_rest, mass, least in [(-jpsi, _KAON_MASS, 4), *muons]:
        passed &= np.linalg.norm(_boosted(at_rest, mass, momenta[:, None] / _B_MASS)[..., :2], axis=-1) > least
    return passed.mean(axis=1)


def _b_mesons(particles: ak.Array) -> Entries:
    """The mesons are stable, so a jet has all that they would decay into. B⁰ doubles the sample of B±."""
    jets = anti_kt(particles, RADIUS, _LEAST_PT, without=())[0]
    mesons = particles[(abs(particles.pdgId) == B_MESONS[0]) | (abs(particles.pdgId) == B_MESONS[1])]
    meson, jet = (np.column_stack([flat(one[name]) for name in ("px", "py", "pz")]) for one in (mesons, jets))
    axes = Axes.of(jets)
    one, other = ak.unzip(ak.cartesian([jets, jets], nested=True))
    distance = np.hypot(one.eta - other.eta, (one.phi - other.phi + np.pi) % (2 * np.pi) - np.pi)
    good = (flat(ak.sum(distance < 2 * RADIUS, axis=2)) == 1) & (np.abs(axes.eta) < _ETA)
    owner = owners(Axes.from_momenta(counts_of(mesons), *meson.T), axes, RADIUS)
    chosen = np.append(good, False)[owner]
    meson, jet = meson[chosen].astype(float), jet[owner[chosen]]
    size = np.linalg.norm(jet, axis=1)
    values = {"z": (meson * jet).sum(axis=1) / size**2, "across": np.linalg.norm(np.cross(meson, jet), axis=1) / size}
    return Entries(axes, owner[chosen], decay_acceptance(meson), values)


def _tables_2016() -> tuple[JetTable, ...]:
    return tuple(
        JetTable(
            first + at, f"above {cut:g}", "mean", rf"$\langle n_\mathrm{{ch}}\rangle$, above {cut:g} GeV", side=side
        )
        for first, side in ((1, "forward"), (4, "central"), (10, None))
        for at, cut in enumerate((0.5, 2, 5))
    )


def _tables_2019() -> tuple[JetTable, ...]:
    means = (
        JetTable(number, "above 0.5", "mean", r"$\langle n_\mathrm{ch}\rangle$", side=side)
        for number, side in ((1, "forward"), (2, "central"), (9, None))
    )
    spectra = (
        JetTable(first + at, quantity, "sum", label, edges)
        for first, quantity, label in ((13, "above 0.5", r"$n_\mathrm{ch}$"), (41, "zeta", r"$\zeta$"))
        for at, edges in enumerate(itertools.pairwise(_EDGES_2019))
    )
    return (*means, *spectra)


def _tables_2021() -> tuple[JetTable, ...]:
    shapes = (
        JetTable(first + 2 * at, quantity, "shape", label, edges)
        for first, quantity, label in ((1, "z", "$z$"), (2, "across", r"$p_T^\mathrm{rel}$ [GeV]"))
        for at, edges in enumerate(itertools.pairwise(_EDGES_2021))
    )
    return (*shapes, JetTable(7, "z", "mean", r"$\langle z\rangle$", (_EDGES_2021[0], np.inf)))


# By the name of Rivet's file.
JET_ANALYSES = {
    "ATLAS_2016_I1419070": JetAnalysis(8000, partial(_dijets, NEUTRINOS, 50, 60), _tables_2016()),
    "ATLAS_2019_I1740909": JetAnalysis(13000, partial(_dijets, (*NEUTRINOS, _MUON), 100, 63), _tables_2019()),
    "ATLAS_2021_I1913061": JetAnalysis(13000, _b_mesons, _tables_2021(), overflow=True),
}


def rows_of(entries: Entries, table: JetTable, data: Table, overflow: bool) -> tuple[Array, Array]:
    """Two rows for each entry: with weights w, a bin is predicted as Σ w · the first over Σ w · the second."""
    pt, values, size = entries.jets.pt[entries.owner], entries.values[table.quantity], len(entries.owner)
    chosen = (pt >= table.pt_range[0]) & (pt < table.pt_range[1])
    chosen = chosen & np.asarray(entries.values[table.side]) if table.side else chosen
    if isinstance(values, ak.Array):
        entry, binned = np.repeat(np.arange(size), counts_of(values)), flat(values)
    else:
        entry, binned = np.arange(size), pt if table.kind == "mean" else values
    place = np.searchsorted(data.high, binned, side="right")
    inside = overflow | ((binned >= data.low[0]) & (place < len(data.high)))
    counts = np.zeros((size, len(data.high)))
    np.add.at(counts, (entry[inside], np.minimum(place[inside], len(data.high) - 1)), chosen[entry[inside]])
    if table.kind == "mean":
        return counts * np.asarray(values)[:, None], counts
    scale = 2 if table.kind == "sum" else 1 / (data.high - data.low)
    return counts * scale, np.broadcast_to(chosen[:, None], counts.shape).astype(float)
