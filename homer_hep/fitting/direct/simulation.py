"""The simulated events of a fit: the user's, and any that are drawn on the way. Together they make one prediction."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import compress
from operator import add
from typing import Self

import numpy as np
from scipy.linalg import block_diag, hadamard

from homer_hep.fitting.direct.parameters import Parameters
from homer_hep.io.provenance import Generator
from homer_hep.models.direct import DirectModel
from homer_hep.numerics.arrays import Array
from homer_hep.observables.summaries import Summaries
from homer_hep.prediction.sums import Prediction, Sums, summed
from homer_hep.samples.blocks import Block

# An earlier sample is dropped once its weights keep less than this share of its events.
_USEFUL = 0.1
# In spreads of the settings that no weight reaches: how far away an earlier sample counts 60%.
_NEAR = 2.0
_FEWEST_EVENTS = 200

# Makes so many events of a model, with a seed that follows from the last argument.
Draw = Callable[[DirectModel, int, object], tuple[Iterable[Block], Generator]]


@dataclass(frozen=True)
class Part:
    """A sample. `place` has its values of the settings that no weight reaches, and `centre` those of its round."""

    blocks: Iterable[Block]
    generator: Generator
    events: int
    place: Array
    centre: Array


@dataclass
class Simulation:
    """Weights take each sample to x as far as they reach, and a straight line through the samples does the rest.

    A round of drawing makes as many events as the first sample has, and `rounds_left` more are allowed.
    """

    parameters: Parameters
    summaries: Summaries
    parts: list[Part]
    events: int
    # The effective events where the last sample was drawn.
    worth: float
    draw: Draw | None = None
    rounds_left: int = 0
    new_events: int = 0
    _last: tuple[Array, list[Sums]] | None = None
    _shares: Array = field(default_factory=lambda: np.ones(1))

    @classmethod
    def of(cls, parameters: Parameters, summaries: Summaries, blocks: Iterable[Block], generator: Generator) -> Self:
        here, sums = np.zeros(len(parameters.by_samples)), [[len(w := one.weights), w.sum(), w @ w] for one in blocks]
        events, total, square = np.array(sums).sum(axis=0)
        return cls(
            parameters, summaries, [Part(blocks, generator, int(events), here, here)], int(events), total**2 / square
        )

    @property
    def _spreads(self) -> Array:
        return np.array([one.spread for one in self.parameters.by_samples])

    def _sampled_part(self, x: Array) -> Array:
        return x[len(x) - len(self._spreads) :]

    def _sums(self, x: Array) -> list[Sums]:
        done = self._last[1] if self._last and np.array_equal(self._last[0], x) else []
        weigh = self.parameters.weigh
        more = [summed(one.blocks, self.summaries, weigh(x, one.generator)) for one in self.parts[len(done) :]]
        self._last = x, [*done, *more]
        return self._last[1]

    def predict(self, x: Array, *, as_before: bool = False) -> Prediction:
        """A sample counts by its effective events. `as_before` keeps those shares, so that two points compare."""
        sums, places = self._sums(x), np.array([part.place for part in self.parts])
        if not as_before:
            away = np.array([(part.centre - self.parts[-1].centre) / self._spreads for part in self.parts])
            shares = [one.effective_events for one in sums] * np.exp(-0.5 * np.sum((away / _NEAR) ** 2, axis=1))
            self._shares = shares / shares.sum()
        offsets = places - self._shares @ places
        metric = np.linalg.pinv(offsets.T * self._shares @ offsets)
        gains = self._shares[:, None] * offsets @ metric
        factors = self._shares + gains @ (self._sampled_part(x) - self._shares @ places)
        units = [one.times(1 / (abs(one.weight) or 1)) for one in sums]
        total = reduce(add, (one.times(factor) for one, factor in zip(units, factors, strict=True)))
        across = np.einsum("sfc,sp->fcp", [one.totals for one in units], gains)
        outer = block_diag(np.tensordot(self._shares, [one.outer for one in units], 1), metric)
        total = replace(total, mixed=np.concatenate([total.mixed, across], axis=2), outer=outer)
        return Prediction.of(total, self.summaries)

    def draw_at(self, x: Array) -> None:
        """Each sample of a round moves every setting that no weight reaches, so all events serve every slope.

        Each has its mirror image, which cancels the curvature. Near the end of a range they all move inward.
        """
        assert self.draw is not None
        if self._last is not None:
            kept = [one.effective_events > _USEFUL * p.events for one, p in zip(self._sums(x), self.parts, strict=True)]
            self.parts, self._last = list(compress(self.parts, kept)), (x, list(compress(self._sums(x), kept)))
        spreads, (low, high) = self._spreads, map(self._sampled_part, self.parameters.limits)
        signs = hadamard(1 << max(len(spreads) - 1, 0).bit_length())[:, : len(spreads)]
        centre = np.clip(self._sampled_part(x).round(3), low + spreads, high - spreads)
        places = centre + spreads * (np.vstack([signs, -signs]) if len(spreads) else signs)
        events = max(_FEWEST_EVENTS, self.events // len(places))
        for place in places:
            # Rounded, so that a fit that goes on after a kill asks for the same events.
            model = self.parameters.model(np.append(x[: len(x) - len(place)].round(4), place))
            self.parts = [*self.parts, Part(*self.draw(model, events, self.new_events), events, place, centre)]
            self.new_events += events
        self.worth = sum(one.effective_events for one in self._sums(x))
