"""The weights of a chunk's jets, and those of events from their selected jets."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import awkward as ak
import numpy as np

from homer_hep.errors import HomerError, listing
from homer_hep.io import branches
from homer_hep.numerics.arrays import Array, counts_of, flat
from homer_hep.observables.cones import Axes, owners
from homer_hep.plotting.bands import variation_labels

if TYPE_CHECKING:
    from coffea.analysis_tools import Weights

# A jet that is passed is the stored jet within this part of the cone.
_SAME_JET = 0.5


def add_homer(weights: Weights, table: Array, names: Sequence[str]) -> Weights:
    """`table` has a row an event: the nominal weight, then up and down of each of the `names`."""
    columns = table.T.astype(np.float64, order="C")
    weights.add_multivariation(branches.WEIGHT_NAME, columns[0], [*names], list(columns[1::2]), list(columns[2::2]))
    return weights


@dataclass(frozen=True)
class JetWeights:
    """What `homer_weights` returns for jets. `fill_variations` takes it, with values for each jet.

    `events` are the factors that all jets of an event share. `counts` has the jets of each event, and `places`
    the row of each in `table`, which is None where the HOMER weight is the event's. `names` are those of
    its variations. `linear` weights add up where others multiply.
    """

    events: Weights
    counts: Array
    places: Array
    table: Array | None
    names: Sequence[str] | None = None
    linear: bool = False

    @property
    def _names(self) -> Sequence[str]:
        return self.names or branches.variation_names(0 if self.table is None else self.table.shape[1] // 2)

    @property
    def _labels(self) -> list[str]:
        return variation_labels(self._names)[1:]

    @property
    def variations(self) -> set[str]:
        """The names that `weight` takes, as for coffea's `Weights`."""
        return {*self._labels, *self.events.variations}

    def weight(self, modifier: str | None = None) -> ak.Array:
        """A list for each event: the event's factors, such as `genWeight`, times each jet's HOMER weight."""
        if modifier is not None and modifier not in self.variations:
            raise HomerError(
                f"There is no variation {modifier}. There are: {listing(sorted(self.variations)) or 'none'}."
            )
        column = self._labels.index(modifier) + 1 if modifier in self._labels else 0
        values = np.repeat(self.events.weight(None if column else modifier), self.counts)
        return ak.unflatten(values if self.table is None else values * self.table[self.places, column], self.counts)

    def for_events(self) -> Weights:
        """A new coffea `Weights`, with the product over these jets as each event's HOMER weight: 1 with no jet.

        Of linear weights, it is 1 plus the sum of the jets' scores.
        """
        weights = copy.deepcopy(self.events)
        if self.table is None:
            return weights
        # A jet that was passed twice counts once.
        places, first = np.unique(self.places, return_index=True)
        product = np.ones((len(self.counts), self.table.shape[1]))
        owners = np.repeat(np.arange(len(self.counts)), self.counts)[first]
        if self.linear:
            np.add.at(product, owners, self.table[places] - 1.0)
        else:
            np.multiply.at(product, owners, self.table[places])
        return add_homer(weights, product, self._names)


def as_lists(jets: Any, events: int) -> ak.Array:
    jets = ak.from_regular(ak.Array(jets), axis=None)
    if len(jets) != events or jets.ndim != 2:
        raise HomerError(
            f"jets must hold a list for each of the chunk's {events} events, as events.Jet[selected] or "
            "events.Jet[:, :1] do. Select events later, with the mask of fill_variations."
        )
    values = jets[jets.fields[0]] if jets.fields else jets
    if ak.any(ak.is_none(values)) or ak.any(ak.is_none(values, axis=1)):
        raise HomerError("jets holds None. Remove those with ak.drop_none, and give such events an empty list.")
    return jets


def chosen_jets(jets: ak.Array, stored: Axes, radius: float) -> tuple[Array, Array]:
    """The number of chosen jets in each event, and their flat indices among the `stored`."""
    if not jets.fields:
        mask = flat(jets)
        if (len(mask) and mask.dtype != bool) or not np.array_equal(counts_of(jets), stored.counts):
            raise HomerError("jets must be the selected jets themselves, or True or False for each stored jet.")
        return ak.to_numpy(ak.count_nonzero(jets, axis=1)), np.flatnonzero(mask)
    try:
        passed = Axes.of(jets)
    except AttributeError:
        raise HomerError(f"jets need pt, eta and phi, and these have {listing(jets.fields)}.") from None
    places = owners(passed, stored, _SAME_JET * radius)
    if (places < 0).any():
        raise HomerError(
            f"{np.sum(places < 0)} of these {len(places)} jets are not among those that got weights. "
            "Pass jets of the collection that attach --jets named."
        )
    return passed.counts, places
