"""Pseudo-data whose f(z) is outside the Lund family: the baseline's, times a smooth factor.

For a bump or a dip, each z that PYTHIA draws is unweighted on the spot: it is kept with a probability
proportional to the factor, and drawn again otherwise. That gives the normalised product at every m_T², with
none of homer-hep's weights involved.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import awkward as ak
import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Factor(ABC):
    """A factor on the baseline's f(z)."""

    height: float
    centre: float
    width: float

    @abstractmethod
    def factor(self, z: NDArray[Any]) -> NDArray[Any]: ...

    def log_weights(self, breaks: ak.Array) -> NDArray[Any]:
        """The true ln w of pion breaks of the default baseline, normalised by brute force."""
        z, mt2 = (ak.to_numpy(ak.flatten(breaks[name])).astype(float) for name in ("z", "mT2"))
        grid, masses = (np.arange(20_000) + 0.5) / 20_000, np.geomspace(0.01, 50, 200)
        density = (1 - grid) ** 0.68 / grid * np.exp(-0.98 * masses[:, None] / grid)
        norm = density @ self.factor(grid) / density.sum(axis=1)
        return np.log(self.factor(z) / np.interp(np.log(mt2), np.log(masses), norm))


class Step(Factor):
    def factor(self, z: NDArray[Any]) -> NDArray[Any]:
        return 1 + self.height * np.tanh((z - self.centre) / self.width)


class Wave(Factor):
    """`width` is its period."""

    def factor(self, z: NDArray[Any]) -> NDArray[Any]:
        return 1 + self.height * np.cos(2 * np.pi * (z - self.centre) / self.width)


class Bump(Factor):
    """The factor 1 + height · exp(−(z − centre)² / 2 width²). Pass it to `generate` as `prepare`."""

    def factor(self, z: NDArray[Any]) -> NDArray[Any]:
        return 1 + self.height * np.exp(-0.5 * ((z - self.centre) / self.width) ** 2)

    def _keeps(self, flat: Callable[[], float]) -> Callable[[float], bool]:
        ceiling = max(1.0, 1 + self.height)
        return lambda z: flat() * ceiling < 1 + self.height * math.exp(-0.5 * ((z - self.centre) / self.width) ** 2)

    def __call__(self, pythia: Any) -> Any:
        from homer_hep.cards.pythia import pythia8

        keeps = self._keeps(pythia.rndm.flat)

        class UnweightedZ(pythia8.StringZ):
            def zFrag(self, id_old: int, id_new: int, mt2: float) -> float:
                while not keeps(z := self.draw(id_old, id_new, mt2)):
                    pass
                return z

        class Fragmentation(pythia8.LundFragmentation):
            def init(self, flavour: Any, pt: Any, z: Any, modifier: Any) -> bool:
                self.z = UnweightedZ()
                self.z.draw = z.zFrag
                self.registerSubObject(self.z)
                return self.z.init() and super().init(flavour, pt, self.z, modifier)

        class Installer(pythia8.UserHooks):
            # init() first puts its own fragmentation models back, so ours goes in from a hook.
            def initAfterBeams(self) -> bool:
                self.model = Fragmentation()
                return pythia.setFragmentationPtr(self.model)

        installer = Installer()
        pythia.addUserHooksPtr(installer)
        return installer


BUMP = Bump(height=0.35, centre=0.3, width=0.1)
DIP = Bump(height=-0.3, centre=0.55, width=0.12)
