"""The one object that weighs events and jets. `Model.for_tune` makes it."""

from __future__ import annotations

import functools
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import awkward as ak
import numpy as np

from homer_hep.errors import HomerError
from homer_hep.histories.stored import Fields, History, read_history
from homer_hep.io import branches
from homer_hep.io.eventfiles import Reader
from homer_hep.io.provenance import Generator
from homer_hep.numerics.arrays import Array, counts_of, flat, lists_of
from homer_hep.observables.cones import Axes
from homer_hep.weights import jetbreaks
from homer_hep.weights.hadronization import Ratio
from homer_hep.weights.leading import EARLY, UNSEEN, among, with_leading
from homer_hep.weights.lund import Lund
from homer_hep.weights.reach import FLAVOUR, KICK, Z

if TYPE_CHECKING:
    from homer_hep.models.base import Model

# By fingerprint, because a worker gets a new copy of the weigher with each task.
_DENSITIES: dict[str, Array] = {}
_DIRECTION, ACCEPTED = ("eta", "phi"), "accepted"


def _digest(method: str, generator: Generator, arrays: dict[str, Array]) -> str:
    digest = hashlib.sha256(f"{method}{sorted(generator.fragmentation.items())}".encode())
    for name, values in sorted(arrays.items()):
        digest.update(name.encode() + np.ascontiguousarray(values).tobytes())
    return digest.hexdigest()[:16]


def fingerprint_of(method: str, baseline: Generator, arrays: dict[str, Array], start: Generator | None = None) -> str:
    """Friends store it, so it must not change. `start` is the sample's set-up, where that is not the baseline."""
    own = _digest(method, baseline, arrays)
    return _digest(method, start, {"target": np.array(own, "S")}) if start else own


def regrouped(items: ak.Array, members: Array, counts: Array) -> ak.Array:
    """The `members` of the flat items, as new lists."""
    return lists_of({field: flat(items[field])[members] for field in items.fields if field not in _DIRECTION}, counts)


def breaks_of_jets(
    breaks: ak.Array, fields: Sequence[str], jets: Axes, radius: float, events: Array | None = None
) -> tuple[ak.Array, jetbreaks.JetBreaks]:
    """These `fields` of the breaks that made each jet, and which breaks those are."""
    places = tuple(flat(breaks[name]) for name in jetbreaks.CHAIN_FIELDS)
    found = jetbreaks.jet_breaks(counts_of(breaks), places, jets, radius, events)
    return regrouped(with_leading(breaks[list(fields)]), found.members, found.counts), found


@dataclass(frozen=True, eq=False)
class Weigher:
    """A `model`'s weights for the histories of a sample that was generated with `start`.

    `weights` has a column for the nominal weight, then up and down of each of the `names`. `notes` say what those
    mostly change. Two weighers have the same `fingerprint` only if they give the same weights.
    The weights are linear if there are `scores`, which turn the columns of the `ratio` into s.
    """

    model: Model
    start: Generator
    ratio: Ratio
    names: Sequence[str]
    notes: Sequence[str]
    fingerprint: str
    scores: Array | None = None
    all_breaks: bool = True

    @property
    def variations(self) -> int:
        return len(self.names)

    @property
    def break_fields(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self.model.own_fields, *self.ratio.fields[0]]))

    def fields(self, *, jets: bool = False, draws: int = 1) -> Fields:
        """What the weights of events, or of jets, read of a history."""
        _, final_two, products = self.ratio.fields
        if not jets:
            # A score averages to zero only with the early breaks.
            marks = [EARLY] * (self.ratio.skips_early and self.scores is None) + [UNSEEN] * (not self.all_breaks)
            apart = (ACCEPTED,) * (draws > 1)
            parts = (*self.break_fields, *marks, *apart), final_two and (*final_two, *apart), products
        else:
            besides = (*final_two, *_DIRECTION, "chain"), (*products, *_DIRECTION)
            breaks = tuple(dict.fromkeys([*self.break_fields, *jetbreaks.CHAIN_FIELDS]))
            parts = breaks, *(besides if self.ratio.changes_flavours else ((), ()))
        return dict(zip(branches.HISTORY_FIELDS, parts, strict=True))

    def weights(self, log_ratios: Array) -> Array:
        """From what the methods below return."""
        return np.exp(log_ratios) if self.scores is None else 1 + log_ratios @ self.scores

    def of_events(self, history: History, draws: int = 1) -> Array:
        """ln w_HOMER: the sum over an event's history. Its rejected chains count as the mean of `draws` sets."""
        if (history.final_two is None and self.ratio.needs_final_two) or (
            history.products is None and self.ratio.changes_flavours
        ):
            raise HomerError(
                "Weights for flavours and kicks need more than the breaks. Use weigh, or pass events.FinalTwo and "
                "events.Product too."
            )
        if draws == 1:
            return self.ratio.log_weights(*history, all_breaks=self.all_breaks)

        def part(accepted: bool, products: ak.Array | None) -> Array:
            breaks, finals = (
                one if one is None else among(one, flat(one[ACCEPTED]) == accepted) for one in history[:2]
            )
            return self.ratio.log_weights(breaks, finals, products, all_breaks=self.all_breaks)

        return part(True, history.products) + part(False, None) / draws

    def read(self, reader: Reader, start: int, stop: int) -> Array:
        """The weights of these entries of a sample that stores its histories."""
        return self.weights(self.of_events(read_history(reader, self.fields(), start, stop)))

    def of_breaks(self, breaks: ak.Array, *, nominal: bool = False) -> Array:
        """ln w of each single break, flattened over events. With `nominal`, only that column."""
        ratio = Ratio(self.ratio.target.first, self.ratio.source) if nominal else self.ratio
        return ratio.log_weights(ak.flatten(with_leading(breaks[list(self.break_fields)]))[:, None])

    @functools.cached_property
    def _of_jets(self) -> tuple[Ratio, Ratio]:
        return self.ratio.only(Z, KICK), self.ratio.only(FLAVOUR)

    @property
    def density_change(self) -> Array:
        """ln of the factor by which each column's f(z) changes the density of hadrons along a long string."""
        if self.fingerprint not in _DENSITIES:
            breaks, chances = jetbreaks.typical_breaks(Lund.from_settings(self.start.settings))
            _DENSITIES[self.fingerprint] = jetbreaks.density_log_ratios(chances, self.ratio.only(Z).log_weights(breaks))
        return _DENSITIES[self.fingerprint]

    def of_jet_breaks(self, breaks: ak.Array, entries: Array) -> Array:
        """ln w of z and the kicks, from what `breaks_of_jets` finds."""
        entered = (jetbreaks.entry_log_weights(self.density_change).T @ entries.T).T
        return self._of_jets[0].log_weights(breaks) + entered

    def of_jets(self, history: History, jets: Axes, radius: float, events: Array | None = None) -> Array:
        """ln w of each jet, not yet normalised. `events` gives the history of each event of `jets`, if they differ."""
        own, found = breaks_of_jets(history.breaks, self.break_fields, jets, radius, events)
        log_weights = self.of_jet_breaks(own, found.entries)
        if self.ratio.changes_flavours:
            parts: list[Any] = list(history)
            draws = zip(parts, jetbreaks.flavour_draws(parts, jets, radius, events, found), strict=True)
            log_weights += self._of_jets[1].log_weights(*(regrouped(items, *own) for items, own in draws))
        return log_weights
