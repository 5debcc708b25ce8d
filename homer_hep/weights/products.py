"""Weights for the flavours that small strings and decays to partons draw.

A record shows the hadrons, but not the channel, the flavours between them or the tries that were too heavy. So each
kind of group is drawn here some thousand times with the source's settings, where all of that is known and so is the
exact weight. That is fitted by a factor for each product's species. To first order in the change of the settings,
the fit gives each species' yield the same shift as the exact weights do.
"""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import awkward as ak
import numpy as np
from scipy import sparse

from homer_hep.numerics.arrays import Array
from homer_hep.weights import picking
from homer_hep.weights.flavours import LAST_PAIRS

PRODUCT_INPUTS: tuple[str, ...] = ("pdgId", "mother", "first", "idPos", "idNeg")

_FLAVOUR = "StringFlav:"
# A kind of group is a mother's id, or minus (`_ENDS` × one end of a small string + the other, larger one).
_ENDS = 10_000
# The paths drawn for the commonest mothers, and for any other kind.
_PATHS, _FEW_PATHS = {511: 50_000, 521: 50_000, 531: 20_000, 4122: 20_000, 5122: 20_000}, 8_000
# A species' term stays near its first guess unless more paths than this have it.
_RIDGE = 2.0
# The steps of a fit, and the largest ln(exact weight / fitted one) that a step heeds.
_STEPS, _LARGEST_MISS = 2, 1.5
# Keeps a draw's weight finite and above 0 where the target has a setting of 0.
_LARGEST_LOG = 20.0

_Settings = tuple[tuple[str, tuple[float, ...]], ...]


def _counts(indices: Array, width: int) -> Any:
    """A sparse matrix of how often each row has each index. −1 is none."""
    used = indices >= 0
    starts = np.append(0, np.cumsum(used.sum(axis=1)))
    return sparse.csr_array((np.ones(starts[-1]), indices[used], starts), (len(indices), width))


def _log_mean(shares: Array, logs: Array) -> Array:
    top = logs.max(axis=0)
    return top + np.log(shares @ np.exp(logs - top) / shares.sum())


class _Fit:
    """A term for each species, and a last one for the group, such that the fitted weight is the mean exact one.

    This is a gamma regression with a log link. Unlike least squares of the logarithms, it bears weights of 0.
    """

    def __init__(self, chosen: Array, shares: Array, species: Any) -> None:
        self._chosen, self._shares = chosen, shares[chosen] / shares[chosen].mean()
        self._design = sparse.hstack([species[chosen], np.ones((len(chosen), 1))], format="csr")
        self._weighted = (self._design.T * self._shares).tocsr()
        self._ridge = np.append(np.full(species.shape[1], _RIDGE), 0)
        self._inverse = np.linalg.inv((self._weighted @ self._design).toarray() + np.diag(self._ridge))

    def terms(self, exact: Array, guess: Array) -> Array:
        exact = exact[self._chosen]
        terms, wanted = guess.copy(), _log_mean(self._shares, exact)
        for step in range(_STEPS + 1):
            fitted = self._design @ terms
            shift = wanted - _log_mean(self._shares, fitted)
            terms[-1] += shift
            if step < _STEPS:
                misses = np.expm1(np.minimum(exact - fitted - shift, _LARGEST_MISS))
                terms += self._inverse @ (self._weighted @ misses - self._ridge[:, None] * (terms - guess))
        return terms


class _Kind:
    """The paths of one mother, or of the small strings with one pair of ends.

    Those of a list with one of the `keys` are only the fraction `picked` of its decays: a channel names it too.
    """

    def __init__(self, sampler: picking.PathSampler, kind: int) -> None:
        rules = picking.table()
        if kind > 0:
            self._parts = list(sampler.decays(kind, _PATHS.get(kind, _FEW_PATHS)))
        else:
            self._parts = [sampler.small_strings(*divmod(-kind, _ENDS), _FEW_PATHS)]
        self._shares = np.concatenate([np.full(len(one.rows), one.share / len(one.rows)) for one in self._parts])
        self._draws = [_counts(one.rows, len(rules.hadron)) for one in self._parts]
        species = sparse.vstack([_counts(one.products, len(rules.species)) for one in self._parts], format="csr")
        # A small string has one fit for a single hadron, and one for two.
        two = (species.sum(axis=1) == 2) & (kind < 0)
        chosen = (np.flatnonzero(~two), np.flatnonzero(two))
        self._fits = [_Fit(one, self._shares, species) if len(one) else None for one in chosen]

        # The first guess of a species' term is the mean over the draws that give it.
        rows = np.flatnonzero(rules.hadron >= 0)
        uses = (sum(one.sum(axis=0) for one in self._draws) + sampler.chances)[rows]
        uses /= np.maximum(np.bincount(rules.hadron[rows], uses), 1e-300)[rules.hadron[rows]]
        self._guess = sparse.csr_array((uses, (rules.hadron[rows], rows)), (len(rules.species) + 1, len(rules.hadron)))

        channels: tuple[Array, Array] = picking.explicit_channels(kind) if kind > 0 else (np.zeros(0, int), np.zeros(0))
        self.keys, named = channels
        keys = np.concatenate([np.append(rules.codes, 0)[one.products].sum(axis=1) for one in self._parts])
        picked = np.bincount(_find(self.keys, keys) + 1, self._shares, len(self.keys) + 1)[1:]
        self.picked = picked / np.maximum(picked + named, 1e-300)

    def terms(self, log_ratios: Array) -> Array:
        """The terms of both fits, given ln of the weight of each row of the table."""
        logs = []
        for part, draws in zip(self._parts, self._draws, strict=True):
            own = draws @ log_ratios
            # PYTHIA keeps the channel, and tries until its hadrons fit.
            logs.append(own - _log_mean(np.ones(len(own)), own) + (log_ratios[part.before] if part.before >= 0 else 0))
        exact, guess = np.concatenate(logs), np.log1p(self._guess @ np.expm1(log_ratios))
        exact -= _log_mean(self._shares, exact)
        return np.stack([fit.terms(exact, guess) if fit else 0 * guess for fit in self._fits])


def _find(among: Array, wanted: Array) -> Array:
    """Where each one is in a sorted array, or −1."""
    if not len(among):
        return np.full(len(wanted), -1)
    at = np.minimum(np.searchsorted(among, wanted), len(among) - 1)
    return np.where(among[at] == wanted, at, -1)


@functools.cache
def _kinds() -> Array:
    ends = {-_ENDS * min(pair) - max(pair) for pair in LAST_PAIRS}
    return np.array(sorted({*picking.particle_data()["decays"], *ends}))


class _Source:
    """`possible` marks the species that the tune picks, or a channel gives beside partons. Its last is for none."""

    def __init__(self, settings: _Settings) -> None:
        rules, sampler = picking.table(), picking.PathSampler({name: values[0] for name, values in settings})
        self.kind = functools.cache(functools.partial(_Kind, sampler))
        decays = picking.particle_data()["decays"].values()
        given = [abs(one) for channels in decays for _, _, ids in channels["partonic"] for one in ids]
        self.possible = np.isin(np.append(rules.species, 0), given)
        self.possible[rules.hadron[(sampler.chances > 0) & (rules.hadron >= 0)]] = True


_source = functools.lru_cache(4)(_Source)


class _Change:
    """The terms of each kind for the tunes that are `changed`, made when they are first needed."""

    def __init__(self, source: _Settings, target: _Settings) -> None:
        self.source, old = _source(source), dict(source)
        self.changed = np.any([np.not_equal(values, old[name]) for name, values in target], axis=0)
        settings = {name: np.append(old[name], np.array(values)[self.changed]) for name, values in target}
        chances = np.maximum(picking.chances(settings, 1 + self.changed.sum()), 1e-300)
        logs = np.clip(np.log(chances[:, 1:] / chances[:, :1]), -_LARGEST_LOG, _LARGEST_LOG)
        self.terms = functools.cache(lambda kind: self.source.kind(kind).terms(logs))


_change = functools.lru_cache(8)(_Change)


class _Groups(NamedTuple):
    """Group g is in list `lists[g]` and has `sizes[g]` products. Its kind is an index of `_kinds()`."""

    lists: Array
    kinds: Array
    sizes: Array
    species: Array


def _groups(products: ak.Array, possible: Array) -> _Groups:
    """The groups of a known kind that have only products which could have been picked."""
    flat = {name: ak.to_numpy(ak.flatten(products[name])) for name in PRODUCT_INPUTS}
    counts = ak.to_numpy(ak.num(products["first"]))
    offsets, first = np.cumsum(counts) - counts, flat["first"].astype(bool)
    first[offsets[counts > 0]] = True
    starts = np.flatnonzero(first)
    sizes = np.diff(starts, append=len(first))
    mother, one, other = (np.abs(flat[name][starts].astype(np.int64)) for name in ("mother", "idPos", "idNeg"))
    ends = (-_ENDS * np.minimum(one, other) - np.maximum(one, other)) * (
        (sizes <= 2) & (np.maximum(one, other) < _ENDS)
    )
    kinds = _find(_kinds(), np.where(mother > 0, mother, ends * (np.minimum(one, other) > 0)))
    known = kinds >= 0
    species = _find(picking.table().species, np.abs(flat["pdgId"][np.repeat(known, sizes)]))
    starts, kinds, sizes = starts[known], kinds[known], sizes[known]
    kept = np.logical_and.reduceat(possible[species], np.cumsum(sizes) - sizes)
    lists = np.searchsorted(offsets, starts[kept], side="right") - 1
    return _Groups(lists, kinds[kept], sizes[kept], species[np.repeat(kept, sizes)])


def _group_logs(change: _Change, groups: _Groups) -> Array:
    present, index = np.unique(groups.kinds, return_inverse=True)
    kinds, starts = _kinds()[present], np.append(0, np.cumsum(groups.sizes))
    terms = np.concatenate([change.terms(kind) for kind in kinds.tolist()])
    fits = 2 * index + ((kinds[index] < 0) & (groups.sizes == 2))
    cells = np.repeat(fits, groups.sizes) * terms.shape[1] + groups.species
    counts = sparse.csr_array((np.ones(len(cells)), cells, starts), (len(fits), terms.shape[0] * terms.shape[1]))
    logs = counts @ terms.reshape(-1, terms.shape[2])
    logs += terms[fits, -1]

    keys, picked = np.add.reduceat(picking.table().codes[groups.species], starts[:-1]), np.ones(len(fits))
    for at in np.flatnonzero(kinds > 0):
        kind, own = change.source.kind(int(kinds[at])), np.flatnonzero(index == at)
        picked[own] = np.append(kind.picked, 1.0)[_find(kind.keys, keys[own])]
    logs[picked == 0] = 0
    mixed = np.flatnonzero((picked > 0) & (picked < 1))
    logs[mixed] = np.log1p(picked[mixed, None] * np.expm1(logs[mixed]))
    return logs


def product_log_weights(
    source: Mapping[str, Any], target: Mapping[str, Any], columns: int, products: ak.Array
) -> Array:
    """ln of the weight of each list of whole groups, with a column for each tune of `target`.

    A `StringFlav:` setting of `target` is a number, or an array with one for each column. The weight is 1 for a group
    that only a channel can have named, or whose mother, ends or products are unknown.
    """
    found = np.zeros((len(products), columns))
    names = sorted(name for name in source if name.startswith(_FLAVOUR) and not isinstance(source[name], list | str))
    old = {name: (float(source[name]),) for name in names}
    new = {name: np.broadcast_to(np.asarray(target.get(name, old[name]), float), columns) for name in old}
    if not len(products) or all((new[name] == old[name]).all() for name in old):
        return found
    old |= {name: (float(source.get(name, default)),) for name, default in picking.OTHER_SETTINGS.items()}
    change = _change(tuple(old.items()), tuple((name, tuple(values.tolist())) for name, values in new.items()))
    groups = _groups(products, change.source.possible)
    if count := len(groups.lists):
        starts = np.searchsorted(groups.lists, np.arange(len(products) + 1))
        summing = sparse.csr_array((np.ones(count), np.arange(count), starts), (len(products), count))
        found[:, change.changed] = summing @ _group_logs(change, groups)
    return found
