"""From the parts that the routes make to the branches of a friend."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from homer_hep.errors import HomerError
from homer_hep.io import branches
from homer_hep.io.eventfiles import EventFile, Reader
from homer_hep.io.friends import id_columns, variations_of
from homer_hep.numerics.arrays import Array, lists_of
from homer_hep.observables.cones import Axes
from homer_hep.observables.jets import ROLES, JetSource
from homer_hep.samples.joined import ROWS
from homer_hep.samples.parts import Lists, Part, Step
from homer_hep.weights.jetnorm import normalised

# In a part: a row of weights for each event or jet; each jet's p_T, η and φ; and each break's ln w.
WEIGHTS, JETS, BREAKS = "weights", "jets", "breaks"


def storable(log_weights: Array, file: EventFile, entries: Array, convert: Callable[[Array], Array] = np.exp) -> Array:
    """Single-precision weights, once they are known to be numbers. `entries` has each row's entry of `file`."""
    with np.errstate(over="ignore"):
        weights = convert(log_weights).astype(np.float32)
    if not np.isfinite(weights).all():
        entry = entries[np.argmin(np.isfinite(weights).all(axis=1))]
        raise HomerError(
            f"{file.path}: entry {entry} gets a weight that is not finite. Check the model and that event."
        )
    return weights


def jets_part(jets: Axes) -> Part:
    return {JETS: Lists(jets.counts, np.column_stack([jets.pt, jets.eta, jets.phi]).astype(float))}


def with_ids(ids: Mapping[str, str], step: Step, reader: Reader, start: int, stop: int) -> Part:
    found = id_columns(reader, ids, start, stop).values()
    return {f"id{at}": Lists.single(values) for at, values in enumerate(found)} | step(reader, start, stop)


@dataclass(frozen=True)
class FriendColumns:
    """The branches of the friend with this `request`. Jets' weights are divided by their `means`, if there are any."""

    request: Mapping[str, Any]
    jets: JetSource | None = None
    means: Array | None = None

    @property
    def names(self) -> list[str]:
        """Those of the weights, in the order of their columns."""
        return branches.weight_branches(self.request["branch"], variations_of(self.request))

    @property
    def own(self) -> list[str]:
        """What is needed of a part that the input itself holds."""
        return [f"id{at}" for at in range(len(self.request["ids"]))] + [JETS] * bool(self.jets)

    @property
    def weighed(self) -> list[str]:
        return [WEIGHTS] + [BREAKS] * self.request["perBreak"]

    def weights(self, part: Part) -> Array:
        """In a join, a row with no history gets 1."""
        weights = part[WEIGHTS].values.reshape(-1, len(self.names)).astype(np.float32, copy=False)
        if ROWS in part:
            matched = np.repeat(part[ROWS].values >= 0, part[JETS].counts if self.jets else 1)
            found, weights = weights, np.ones((len(matched), len(self.names)), np.float32)
            weights[matched] = found
        return weights if self.means is None else normalised(weights, self.means, part[JETS].values[:, 0])

    def columns(self, part: Part, weights: Array) -> dict[str, Any]:
        """Jets that were clustered here are stored with their weights."""
        found: dict[str, Any] = {name: part[f"id{at}"].values for at, name in enumerate(self.request["ids"])}
        named = dict(zip(self.names, np.ascontiguousarray(weights.T), strict=True))
        if self.jets is None or self.jets.one_a_row:
            found |= named
        else:
            collection, (counts, axes) = self.request["jets"]["collection"], part[JETS]
            fields = {name.removeprefix(f"{collection}_"): values for name, values in named.items()}
            fields |= {} if self.jets.names else dict(zip(ROLES, axes.T.astype(np.float32, order="C"), strict=True))
            found[collection] = lists_of(fields, counts)
        if self.request.get("allowUnmatched"):
            found[branches.UNMATCHED] = part[ROWS].values < 0
        if self.request["perBreak"]:
            counts, values = part[BREAKS]
            found[branches.BREAK] = lists_of({branches.BREAK_LOG_WEIGHT: values.astype(np.float32)}, counts)
        return found
