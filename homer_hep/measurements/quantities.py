"""What a table can measure."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import awkward as ak
import numpy as np

from homer_hep.measurements.selected import Selected
from homer_hep.numerics.arrays import Array
from homer_hep.observables.shapes import components


@dataclass(frozen=True)
class Observable:
    """`function(particles, sqrt_s)` gives one number an event, or a list an event for a spectrum.

    `particles` are the table's selection, with `px`, `py`, `pz`, `mass`, `pdgId` and `charge`, as
    four-vectors. A function that several observables share returns a dictionary, and `key` picks from it.
    With `mean`, the table is one value, the average over events. With `integer`, a point is a bin.
    """

    function: Callable[[ak.Array, float], Any]
    label: str
    key: str | None = None
    mean: bool = False
    integer: bool = False


# Name → label and formula. One number an event.
_SHAPES: dict[str, tuple[str, Callable[[Selected], Array]]] = {
    "oneMinusThrust": ("$1-T$", lambda s: s.thrust[0][:, 0]),
    "thrust": ("$T$", lambda s: 1 - s.thrust[0][:, 0]),
    "cParameter": ("$C$", lambda s: s.thrust[0][:, 1]),
    "dParameter": ("$D$", lambda s: s.thrust[0][:, 2]),
    "wideBroadening": ("$B_W$", lambda s: s.thrust[0][:, 3]),
    "totalBroadening": ("$B_T$", lambda s: s.thrust[0][:, 4]),
    "narrowBroadening": ("$B_N$", lambda s: s.thrust[0][:, 4] - s.thrust[0][:, 3]),
    "broadeningDifference": ("$B_W-B_N$", lambda s: 2 * s.thrust[0][:, 3] - s.thrust[0][:, 4]),
    "thrustMajor": ("thrust major", lambda s: s.major[0][:, 0]),
    "thrustMinor": ("thrust minor", lambda s: s.major[0][:, 1]),
    "oblateness": ("oblateness", lambda s: np.maximum(s.major[0][:, 0] - s.major[0][:, 1], 0)),
    "sphericity": ("sphericity", lambda s: 1.5 * (s.sphericity[0][:, 1] + s.sphericity[0][:, 2])),
    "aplanarity": ("aplanarity", lambda s: 1.5 * s.sphericity[0][:, 2]),
    "planarity": ("planarity", lambda s: s.sphericity[0][:, 1] - s.sphericity[0][:, 2]),
    "heavyJetMass": (r"$M_H^2/E_\mathrm{vis}^2$", lambda s: s.masses[:, 0]),
    "lightJetMass": (r"$M_L^2/E_\mathrm{vis}^2$", lambda s: s.masses[:, 1]),
    "jetMassDifference": (r"$(M_H^2-M_L^2)/E_\mathrm{vis}^2$", lambda s: s.masses[:, 0] - s.masses[:, 1]),
    "durhamY23": ("Durham $y_{23}$", lambda s: s.durham[:, 0]),
    "durhamY34": ("Durham $y_{34}$", lambda s: s.durham[:, 1]),
    "durhamY45": ("Durham $y_{45}$", lambda s: s.durham[:, 2]),
    "lnInverseDurhamY23": (r"Durham $-\ln y_{23}$", lambda s: -np.log(s.durham[:, 0])),
    "jadeY23": ("JADE $y_{23}$", lambda s: s.jade[:, 0]),
    "jadeY34": ("JADE $y_{34}$", lambda s: s.jade[:, 1]),
    "jadeY45": ("JADE $y_{45}$", lambda s: s.jade[:, 2]),
}
# One number a particle, given √s.
_SPECTRA: dict[str, tuple[str, Callable[[Selected, float], Array]]] = {
    "xp": ("$x_p$", lambda s, sqrt_s: 2 / sqrt_s * s.sizes),
    "xE": ("$x_E$", lambda s, sqrt_s: 2 / sqrt_s * s.energies),
    "lnInverseXp": (r"$\ln(1/x_p)$", lambda s, sqrt_s: -np.log(2 / sqrt_s * s.sizes)),
    "momentum": ("$p$ [GeV]", lambda s, _: s.sizes),
    "vectorRatio": ("spin 1 over spin 0", lambda s, _: np.abs(s["pdgId"]) % 10 == 3),
}


def _along(selected: Selected, frames: Array, axis: int) -> Array:
    return components(selected.offsets, selected.momenta, np.ascontiguousarray(frames[:, axis]))


def _rapidity(selected: Selected, frames: Array) -> Array:
    along = _along(selected, frames, 0)
    ratio = (selected.energies + along) / np.maximum(selected.energies - along, 0)
    return np.where(along > 0, 0.5 * np.log(ratio), 0)


# One number a particle, given the particles that define the axes.
_ON_AXES: dict[str, tuple[str, Callable[[Selected, Selected], Array]]] = {
    "rapidityThrust": ("$|y|$ (thrust axis)", lambda s, axes: _rapidity(s, axes.thrust[1][:, None])),
    "ptInThrust": (r"$p_T^\mathrm{in}$ [GeV] (thrust axes)", lambda s, axes: _along(s, axes.major[1], 1)),
    "ptOutThrust": (r"$p_T^\mathrm{out}$ [GeV] (thrust axes)", lambda s, axes: _along(s, axes.major[1], 2)),
    "rapiditySphericity": ("$|y|$ (sphericity axis)", lambda s, axes: _rapidity(s, axes.sphericity[1])),
    "ptInSphericity": (r"$p_T^\mathrm{in}$ [GeV] (sphericity axes)", lambda s, axes: _along(s, axes.sphericity[1], 1)),
    "ptOutSphericity": (
        r"$p_T^\mathrm{out}$ [GeV] (sphericity axes)",
        lambda s, axes: _along(s, axes.sphericity[1], 2),
    ),
}


@dataclass(frozen=True)
class BuiltIn:
    """The function of a built-in observable. `values` is the quick way, which shares work between tables."""

    name: str

    @property
    def is_shape(self) -> bool:
        return self.name in _SHAPES

    @property
    def has_axes(self) -> bool:
        return self.name in _ON_AXES

    @property
    def is_spectrum(self) -> bool:
        return self.name in _SPECTRA or self.has_axes

    def values(self, selected: Selected, axes: Selected, sqrt_s: float) -> Array:
        """One for each particle of a spectrum, and otherwise for each event."""
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.is_shape:
                return _SHAPES[self.name][1](selected)
            if self.has_axes:
                return _ON_AXES[self.name][1](selected, axes)
            return _SPECTRA[self.name][1](selected, sqrt_s) if self.is_spectrum else selected.counts

    def __call__(self, particles: ak.Array, sqrt_s: float) -> Any:
        selected = Selected.of(particles)
        values = self.values(selected, selected, sqrt_s)
        return ak.unflatten(values, selected.counts) if self.is_spectrum else values


# Its values mark the vector mesons, whose number is divided by that of the other selected particles.
VECTOR_RATIO = BuiltIn("vectorRatio")
BUILT_IN = {
    name: Observable(BuiltIn(name), label)
    for kind in (_SHAPES, _SPECTRA, _ON_AXES)
    for name, (label, _) in kind.items()
} | {
    "multiplicity": Observable(BuiltIn("multiplicity"), "multiplicity", integer=True),
    "meanMultiplicity": Observable(BuiltIn("multiplicity"), "mean multiplicity", mean=True),
    "vectorRatio": Observable(VECTOR_RATIO, _SPECTRA["vectorRatio"][0], mean=True),
}
