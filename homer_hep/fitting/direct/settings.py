"""PYTHIA's settings as parameters of a fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from homer_hep.errors import HomerError, near_matches
from homer_hep.histories.stored import require_fields
from homer_hep.io.eventfiles import EventFile
from homer_hep.io.provenance import Generator
from homer_hep.models.exact import Exact
from homer_hep.models.tunes import plain_weigher
from homer_hep.models.weigher import Weigher
from homer_hep.weights.reach import REACHED, Z

# PYTHIA keeps the shower's cut-off above 1.1 Λ, whatever is set.
_LOWEST = {"TimeShower:pTmin": 0.4}
# Above half the mass of the ψ(2S), PYTHIA never finishes its decay to γgg.
_HIGHEST = {"StringFragmentation:stopMass": 1.8}


@dataclass(frozen=True)
class Setting:
    """Its parameter u is the relative change from `start`, since yields are about linear in PYTHIA's rates.

    Downward, u is that of the logarithm, which keeps a rate above 0, unless the setting may be 0 or less. If it is
    not `by_weights`, no weight reaches it, and its slopes come from samples at u ± `spread`.
    """

    name: str
    start: float
    low: float
    high: float
    by_weights: bool

    @property
    def _unit(self) -> float | None:
        return None if self.start > 0 <= self.low else max(abs(self.start), min(self.high - self.low, 1) / 4)

    def value(self, u: Any) -> Any:
        if self._unit:
            return self.start + self._unit * u
        return self.start * (np.exp(np.minimum(u, 0)) + np.maximum(u, 0))

    def position(self, value: float) -> float:
        if self._unit or value > self.start:
            return (value - self.start) / (self._unit or self.start)
        return float(np.log(value / self.start)) if value else -np.inf

    def slope(self, u: float) -> float:
        return self._unit or float(self.value(min(u, 0)))

    @property
    def width(self) -> float:
        """Of the prior. Small rates are known less well."""
        return 0.5 if self.start > 0.1 else 1.0

    @property
    def spread(self) -> float:
        """Enough to move the tables well above the noise, and little enough that they are still linear."""
        return min(0.03 if "alphaS" in self.name else 0.3, (self.position(self.high) - self.position(self.low)) / 2)


def nudged(settings: Sequence[Setting], baseline: Generator) -> Weigher:
    """Weights that read all that those for the `settings` do, or the refusal of a sample that can have none."""
    inside = {one.name: 0.99 * one.start + 0.01 * np.clip(0.5, one.low, one.high) + 1e-6 for one in settings}
    return plain_weigher(Exact(settings=inside).model(baseline.undrawn))


def _refusal(one: Setting, baseline: Generator, files: Sequence[EventFile]) -> str | None:
    """Why weights cannot reach the setting in this simulation, if they cannot."""
    try:
        fields = nudged([one], baseline).fields()
        for file in files:
            require_fields(file, fields)
    except HomerError as error:
        return str(error)
    return None if one.start else f"The simulation has {one.name} = 0, which no weight can change."


def settings_named(
    names: Sequence[str], baseline: Generator, files: Sequence[EventFile], without_samples: str | None
) -> tuple[Setting, ...]:
    """Those that weights reach come first. `without_samples` says why no new events can be had, if none can."""
    ranges: dict[str, tuple[float, float]] = {}
    if names:
        from homer_hep.cards.pythia import parameter_ranges

        ranges = {name: REACHED.get(name, ends) for name, ends in parameter_ranges().items()}
    spelled, found = {name.lower(): name for name in ranges if name in baseline.settings}, {}
    for typed in names:
        if (name := spelled.get("".join(typed.split()).lower())) is None:
            raise HomerError(
                f"--tune {typed}: that is not a PYTHIA setting with a real value. Give its name alone."
                + near_matches(typed, ranges)
            )
        if name.startswith((Z, "Beams:")):
            raise HomerError(
                f"--tune {name}: f(z) is fitted anyway, and the beams are those of the data. Leave it out."
            )
        start, (low, high) = baseline.settings[name], ranges[name]
        low = max(low, min(_LOWEST.get(name, low), start - 1e-3))
        about = name, start, low, min(high, max(_HIGHEST.get(name, high), start))
        if (why := _refusal(Setting(*about, True), baseline, files)) and without_samples:
            raise HomerError(f"--tune {name} needs new events, and {without_samples}. {why}")
        found[name] = Setting(*about, why is None)
    return tuple(sorted(found.values(), key=lambda one: not one.by_weights))
