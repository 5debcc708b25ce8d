"""Writing an input's friend tree from its parts, and summing up the weights in it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from homer_hep.attaching.columns import JETS, FriendColumns
from homer_hep.io import branches
from homer_hep.io.eventfiles import open_events, reading
from homer_hep.io.friends import FriendTask
from homer_hep.numerics.arrays import Array, flat
from homer_hep.samples.joined import ROWS, Joined
from homer_hep.samples.parts import Part, Store

# The weights of so many events, counted for each column, make a basket.
_NUMBERS = 2**21


@dataclass(frozen=True)
class Tally:
    """The `rows` of weights, and each column's `sums` and `squares`; the rows with no history; and the broken jets."""

    rows: int = 0
    sums: Any = 0.0
    squares: Any = 0.0
    unmatched: int = 0
    broken: int = 0

    @classmethod
    def of(cls, weights: Array, unmatched: Any = 0, broken: Any = 0) -> "Tally":
        squares = np.einsum("ij,ij->j", weights, weights, dtype=float)
        return cls(len(weights), weights.sum(axis=0, dtype=float), squares, int(np.sum(unmatched)), int(np.sum(broken)))

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(*(ours + theirs for ours, theirs in zip(vars(self).values(), vars(other).values(), strict=True)))

    @property
    def effective_shares(self) -> Array:
        """(Σw)² / (N Σw²) of each column."""
        return np.square(self.sums) / np.maximum(self.rows * self.squares, 1e-300) if self.rows else self.sums + 1

    @property
    def variances(self) -> Array:
        return np.maximum(self.squares / max(self.rows, 1) - np.square(self.sums / max(self.rows, 1)), 0)


def _part(found: Store | Joined, layout: FriendColumns, entries: Array) -> Part:
    if isinstance(found, Store):
        return {name: found.take(name, entries) for name in (*layout.own, *layout.weighed)}
    own = {name: found.own.take(name, entries) for name in (*layout.own, ROWS)}
    return own | {name: found.answer(name, entries) for name in layout.weighed}


def write_friend(work: tuple[FriendTask, FriendColumns, Store | Joined | None, dict[str, Any]]) -> Tally:
    """The last of `work` is what the friend records besides its request. A finished friend is only summed up."""
    (task, layout, found, details), tally = work, Tally()
    if found is None or task.finished:
        return _stored_tally(task, layout)
    with task.writing(**details) as tree:
        for chunk in task.parent.chunks(_NUMBERS // len(layout.names) // (4 if layout.jets else 1)):
            weights = layout.weights(part := _part(found, layout, np.arange(*chunk)))
            tree.extend(layout.columns(part, weights))
            unmatched = part[ROWS].values < 0 if ROWS in part else 0
            tally += Tally.of(
                weights, unmatched, np.isnan(part[JETS].values[:, 1]) & (weights == 1).all(axis=1) if layout.jets else 0
            )
    return tally


def _stored_tally(task: FriendTask, layout: FriendColumns) -> Tally:
    friend, tally = open_events(str(task.path), task.kind.tree), Tally()
    with reading(friend) as reader:
        for chunk in friend.chunks():
            arrays = (reader.array(name, *chunk) for name in layout.names)
            weights = np.column_stack([flat(one) if one.ndim > 1 else one.to_numpy() for one in arrays])
            tally += Tally.of(
                weights, branches.UNMATCHED in friend.branches and reader.column(branches.UNMATCHED, *chunk)
            )
    return tally
