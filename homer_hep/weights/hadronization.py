"""A hadronization as a product of factors: z, the kick and the flavours. A weight is one's density over another's.

Each factor's log ratio is a table with a column for each weight, and a history adds up a few of its rows.
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import awkward as ak
import numba
import numpy as np

from homer_hep.errors import HomerError
from homer_hep.numerics.arrays import Array, counts_of, flat, offsets_from, sum_of_rows
from homer_hep.weights import factors
from homer_hep.weights.basis import PARAMETERS, Basis, basis_for, fields_for
from homer_hep.weights.leading import EARLY, UNSEEN, without
from homer_hep.weights.lund import BREAK_CLASSES, LUND_FIELDS, Lund, lund_log_ratios
from homer_hep.weights.products import PRODUCT_INPUTS, product_log_weights
from homer_hep.weights.reach import B_LUND, FLAVOUR, IMPLIED, KICK, REACHED, Z

_KICK_FIELDS, _FLAVOUR_FIELDS = ("dpx", "dpy", "idNew"), ("stage", "idOld", "idNew", "idHad")
_KICK_NODES, _NODES_A_WIDTH = 2048, 150
# A flavour of each width of kick: quarks, then diquarks by their strange quarks and their spin.
_KICKED = np.array([1, 3, 2101, 2103, 3101, 3103, 3303])
# ln w of an outcome that the target never draws: a weight of 0, with no infinity in the sums.
_CLOSED = -1e4


@dataclass(frozen=True, eq=False)
class Hadronization:
    """One density of histories for each of `columns`.

    `varied` holds each column's value of the settings that differ from `settings`. A row of `theta` tilts a
    column's f(z), and `network` gives each list of breaks a further ln w.
    """

    settings: Mapping[str, Any]
    columns: int = 1
    varied: Mapping[str, Array] = field(default_factory=dict)
    theta: Array | None = None
    network: Callable[[ak.Array], Array] | None = None

    @property
    def first(self) -> "Hadronization":
        """With only the first column."""
        varied, network = {name: values[:1] for name, values in self.varied.items()}, self.network
        theta = None if self.theta is None else self.theta[:1]
        return Hadronization(self.settings, 1, varied, theta, network and (lambda breaks: network(breaks)[:, :1]))

    def lund(self, column: int) -> Lund:
        own = {name: float(values[column]) for name, values in self.varied.items()}
        return Lund.from_settings({**self.settings, **own}).varied()


# A factor's settings by value, by which its table is cached: a worker gets a new copy of the model with each task.
_Frozen = tuple[tuple[str, float, tuple[float, ...]], ...]


def _thawed(frozen: _Frozen) -> tuple[dict[str, float], dict[str, Any], int]:
    source = {name: value for name, value, _ in frozen}
    varied = {name: np.array(values) for name, _, values in frozen if values}
    return source, source | varied, max(map(len, varied.values()))


@functools.lru_cache(maxsize=8)
def _flavour_table(frozen: _Frozen) -> Array:
    source, target, columns = _thawed(frozen)
    before, after = factors.flavour_log_table(source, 1), factors.flavour_log_table(target, columns)
    with np.errstate(invalid="ignore"):
        return np.where(np.isfinite(before), np.maximum(after - before, _CLOSED), 0.0)


@functools.lru_cache(maxsize=8)
def _kick_table(frozen: _Frozen) -> tuple[Array, float]:
    """At even steps in p_T for each of `_KICKED`, and that step."""
    source, target, _ = _thawed(frozen)
    step = source[KICK + "sigma"] * max(1, source[KICK + "enhancedWidth"] / 2) / _NODES_A_WIDTH
    nodes = np.tile((step * np.arange(_KICK_NODES)) ** 2, len(_KICKED)), np.repeat(_KICKED, _KICK_NODES)
    return factors.kick_log_density(target, *nodes) - factors.kick_log_density(source, *nodes), step


@functools.cache
def _kick_kinds() -> Array:
    size = np.arange(10_000)
    strange = (size // 1000 == 3) * 1 + (size // 100 % 10 == 3)
    return _KICK_NODES * np.where(size < 10, size == 3, np.minimum(2 + 2 * strange + (size % 10 == 3), 6))


@numba.njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _sum_kicks(table: Array, offsets: Array, firsts: Array, pt2: Array) -> Array:
    sums = np.zeros((len(offsets) - 1, table.shape[1]))
    for event in range(len(sums)):
        for at in range(offsets[event], offsets[event + 1]):
            node = int(min(np.sqrt(pt2[at]), _KICK_NODES - 2))
            # Linear in p_T², as the log ratio is beyond the last node.
            share, row = (pt2[at] - node**2) / (2 * node + 1), firsts[at] + node
            for column in range(table.shape[1]):
                sums[event, column] += (1 - share) * table[row, column] + share * table[row + 1, column]
    return sums


def _kicks(frozen: _Frozen, draws: ak.Array) -> Array:
    table, step = _kick_table(frozen)
    pt2 = (np.square(flat(draws["dpx"])) + np.square(flat(draws["dpy"]))) / step**2
    if not np.isfinite(pt2).all():
        raise HomerError("A kick of these histories is NaN or infinite. Make the file again.")
    firsts = _kick_kinds().take(np.abs(flat(draws["idNew"])), mode="clip")
    return _sum_kicks(table, offsets_from(counts_of(draws)), firsts, pt2)


def _steps(frozen: _Frozen, draws: ak.Array) -> Array:
    rows = factors.step_rows(*(flat(draws[name]) for name in _FLAVOUR_FIELDS))
    return sum_of_rows(_flavour_table(frozen), counts_of(draws), rows)


def _last_hadrons(frozen: _Frozen, final_two: ak.Array) -> Array:
    rows = factors.last_rows(*(flat(final_two[name]) for name in ("idNew", "idOther", "idLast")))
    return sum_of_rows(_flavour_table(frozen), counts_of(final_two), rows)


@functools.lru_cache(maxsize=64)
def _coefficients(basis: Basis, thetas: bytes) -> Array:
    return np.column_stack([basis.values(one) for one in np.frombuffer(thetas).reshape(-1, basis.parameters)])


def _tilts(lund: Lund, thetas: Array, breaks: ak.Array) -> Array:
    basis = basis_for(lund, thetas.shape[1] // PARAMETERS)
    columns, pieces = basis.design(breaks)
    coefficients = _coefficients(basis, thetas.tobytes())[columns]
    return np.concatenate([coefficients.T @ rows.T for rows in pieces], axis=1).T


@dataclass(frozen=True, eq=False)
class Ratio:
    """The weights that turn histories of `source` into those of each column of `target`.

    f(z) becomes the target's. The kick and the flavours change by the target's `varied` settings alone.
    """

    target: Hadronization
    source: Hadronization

    def only(self, *groups: str) -> "Ratio":
        """With only some of the factors `Z`, `KICK` and `FLAVOUR`."""
        varied = {name: values for name, values in self.target.varied.items() if name.startswith(groups)}
        if Z in groups:
            return Ratio(replace(self.target, varied=varied), self.source)
        plain = Hadronization(self.source.settings)
        return Ratio(replace(plain, columns=self.target.columns, varied=varied), plain)

    def _changes(self, group: str) -> tuple[Array, _Frozen]:
        """The columns in which a factor changes, and its settings there."""
        own = {**IMPLIED, **self.source.settings}
        varied = {name: values for name, values in self.target.varied.items() if name.startswith(group)}
        columns = np.flatnonzero(np.any([values != own[name] for name, values in varied.items()], axis=0))
        names = [name for name in REACHED if name.startswith(group)]
        values = {name: tuple(one[columns].tolist()) for name, one in varied.items()}
        return columns, tuple((name, float(own[name]), values.get(name, ())) for name in names if len(columns))

    @functools.cached_property
    def _kick(self) -> tuple[Array, _Frozen]:
        return self._changes(KICK)

    @functools.cached_property
    def _flavour(self) -> tuple[Array, _Frozen]:
        return self._changes(FLAVOUR)

    @functools.cached_property
    def _lunds(self) -> list[Lund]:
        if any(name.startswith(Z) for name in self.target.varied):
            return [self.target.lund(column) for column in range(self.target.columns)]
        return [self.target.lund(0)] * self.target.columns

    @property
    def _orders(self) -> bool:
        """A tilt of f(z) leaves the final two's order to the b of the settings, so a sample with one keeps it."""
        own = self.source.settings[B_LUND]
        return self.source.theta is None and bool(np.any(self.target.varied.get(B_LUND, own) != own))

    @property
    def skips_early(self) -> bool:
        return self.target.theta is not None and self.target.theta.shape[1] > len(BREAK_CLASSES) * PARAMETERS

    @property
    def changes_flavours(self) -> bool:
        return bool(self._flavour[1])

    @property
    def needs_final_two(self) -> bool:
        return bool(self._flavour[1] or self._kick[1])

    @functools.cached_property
    def fields(self) -> tuple[tuple[str, ...], ...]:
        """What the weights read of the breaks, of the final two hadrons, and of the products."""
        classes = [one.theta.shape[1] // PARAMETERS for one in (self.target, self.source) if one.theta is not None]
        z = fields_for(max(classes)) if classes else LUND_FIELDS * (set(self._lunds) != {self.source.lund(0)})
        shared = _KICK_FIELDS * bool(self._kick[1]) + _FLAVOUR_FIELDS * self.changes_flavours
        final = shared + ("idOther", "idLast") * self.changes_flavours + ("order",) * self._orders
        return tuple(tuple(dict.fromkeys(one)) for one in (z + shared, final, PRODUCT_INPUTS * self.changes_flavours))

    def _add_z(self, total: Array, breaks: ak.Array) -> None:
        own, lunds = self.source.lund(0), self._lunds
        if moved := [column for column, lund in enumerate(lunds) if lund != own]:
            distinct = list(dict.fromkeys(lunds[column] for column in moved))
            ratios = lund_log_ratios(breaks, own, tuple(distinct))
            total[:, moved] += ratios[:, [distinct.index(lunds[column]) for column in moved]]
        if (theta := self.target.theta) is not None:
            for lund in set(lunds):
                columns = [column for column, one in enumerate(lunds) if one == lund]
                total[:, columns if len(columns) < len(lunds) else slice(None)] += _tilts(lund, theta[columns], breaks)
        if self.source.theta is not None:
            total -= _tilts(own, self.source.theta, breaks)
        if self.target.network is not None:
            total += self.target.network(breaks)

    def log_weights(
        self,
        breaks: ak.Array,
        final_two: ak.Array | None = None,
        products: ak.Array | None = None,
        *,
        all_breaks: bool = True,
    ) -> Array:
        """A row for each list, from the parts of its history that are given.

        Without `all_breaks`, those that are unseen lose their z and kick. Their flavours still count: a flavour decides
        whether a step is a break or the final two, so leaving it out of breaks alone would bias it.
        """
        # Each weight's column is contiguous when it goes to its branch.
        total = np.zeros((len(breaks), self.target.columns), order="F")
        breaks = without(breaks, EARLY) if self.skips_early else breaks
        seen, finals = breaks if all_breaks else without(breaks, UNSEEN), [] if final_two is None else [final_two]
        self._add_z(total, seen)
        columns, frozen = self._kick
        if frozen:
            total[:, columns] += sum(_kicks(frozen, one) for one in (seen, *finals))
        columns, frozen = self._flavour
        if frozen:
            parts = [_steps(frozen, one) for one in (breaks, *finals)] + [_last_hadrons(frozen, one) for one in finals]
            parts += [] if products is None else [product_log_weights(*_thawed(frozen), products)]
            total[:, columns] += sum(parts)
        if final_two is not None and self._orders:
            order, values = flat(final_two["order"]), (self.target.varied[B_LUND], self.source.settings[B_LUND])
            columns = np.flatnonzero(values[0] != values[1])
            change = factors.order_log_chance(values[0][columns], order) - factors.order_log_chance(values[1], order)
            total[:, columns] += sum_of_rows(change, counts_of(final_two), np.arange(len(order)))
        return total
