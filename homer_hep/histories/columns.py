"""The columns of a sample, from a block of records."""

import functools

import numpy as np

from homer_hep.histories.strings.finding import GLUON, Strings, is_hadron
from homer_hep.histories.strings.recovering import KINDS, Histories, recover_histories
from homer_hep.histories.tunes import Tune
from homer_hep.io import branches
from homer_hep.numerics.arrays import Array
from homer_hep.records.entries import Records, three_charge

_ROWS = [np.zeros(0, list(branches.HISTORY_FIELDS[name].items())) for name in (branches.BREAK, branches.FINAL_TWO)]
# Top, and the bosons. A photon counts above this mass in GeV, which leaves out those of showers.
_RESONANCES, _PHOTON, _LEAST_PHOTON = (6, 23, 24, 25), 22, 5.0


def histories_of(tune: Tune, records: Records, strings: Strings) -> Histories:
    return recover_histories(tune.rules, records, strings, *_ROWS)


def _collection(name: str, counts: Array, fields: dict[str, Array]) -> dict[str, Array]:
    columns = {branches.member(name, field): np.ascontiguousarray(values) for field, values in fields.items()}
    return {branches.counter(name): counts.astype(np.int32)} | columns


def _particles(name: str, records: Records, chosen: Array, **more: Array) -> dict[str, Array]:
    momenta = dict(zip(("px", "py", "pz", "mass"), records.momenta[chosen].astype(np.float32).T, strict=True))
    counts = np.diff(np.searchsorted(chosen, records.offsets))
    return _collection(name, counts, momenta | {"pdgId": records.pdg_id[chosen].astype(np.int32)} | more)


def _primary_flavours(records: Records) -> Array:
    size, found = np.abs(records.pdg_id), np.zeros(len(records.offsets) - 1, np.int32)
    decays = functools.reduce(np.logical_or, (size == one for one in _RESONANCES))
    decays |= (size == _PHOTON) & (records.momenta[:, 3] > _LEAST_PHOTON)
    quarks = records.children[decays[records.parents]]
    quarks = quarks[size[quarks] <= 5]
    np.maximum.at(found, np.searchsorted(records.offsets, quarks, side="right") - 1, size[quarks])
    return found


def _decayed(records: Records, strings: Strings) -> dict[str, Array]:
    size, parents, children = np.abs(records.pdg_id), records.parents, records.children
    quark = np.where(size < 10, size, np.maximum(size // 1000 % 10, size // 100 % 10))
    made, decays, passed_on, primary = np.zeros((4, len(size)), bool)
    # A beam has no mother, and a copy with another momentum is no decay.
    made[children] = True
    decays[parents[records.pdg_id[parents] != records.pdg_id[children]]] = True
    passed_on[parents[quark[parents] == quark[children]]] = True
    primary[strings.hadrons] = True
    chosen = np.flatnonzero(is_hadron(records.pdg_id) & made & decays)
    weak = (quark >= 4) & (quark <= 5) & ~passed_on
    return _particles(branches.DECAYED, records, chosen, weak=weak[chosen], primary=primary[chosen])


def _string_ends(records: Records, strings: Strings) -> Array:
    """The ids of each string's triplet and antitriplet end, in two rows. Both are 0 unless it has one of each."""
    ids, count = records.pdg_id[strings.partons], len(strings.events)
    string = np.repeat(np.arange(count), np.diff(strings.parton_starts))[ids != GLUON]
    ids = ids[ids != GLUON]
    side = np.where((ids > 0) == (np.abs(ids) < 10), 0, 1)
    ends = np.zeros((2, count), np.int32)
    ends[side, string] = ids
    return ends * (ends.all(axis=0) & (np.bincount(string, minlength=count) == 2))


def _products(records: Records, strings: Strings, histories: Histories) -> dict[str, Array]:
    """A group is known by an entry of the record: the decayed hadron, or the small string's first parton."""
    ids, size = records.pdg_id, np.abs(records.pdg_id[records.parents])
    heavy = is_hadron(size) & (np.maximum(size // 1000 % 10, size // 100 % 10) >= 4)
    pairs = np.unique(records.parents[heavy].astype(np.int64) * len(ids) + records.children[heavy])
    mothers, daughters = np.divmod(pairs, max(len(ids), 1))
    decays = np.bincount(mothers)[mothers] > 1
    string = np.repeat(np.arange(len(strings.events)), np.diff(strings.hadron_starts))
    small = histories.strings["kind"][string] == KINDS.index("small")
    owners = np.concatenate([mothers[decays], strings.partons[strings.parton_starts[string[small]]]])
    order = np.argsort(owners, kind="stable")
    owners, entries = owners[order], np.concatenate([daughters[decays], strings.hadrons[small]])[order]
    ends = np.hstack([np.zeros((2, decays.sum()), np.int32), _string_ends(records, strings)[:, string[small]]])
    first = np.diff(owners, prepend=-1) != 0
    group = np.cumsum(first) - 1
    px, py, pz = (np.bincount(group, records.momenta[entries, axis])[group] for axis in range(3))
    fields = {
        "pdgId": ids[entries],
        "mother": ids[owners] * is_hadron(ids[owners]),
        "first": first,
        "idPos": ends[0, order],
        "idNeg": ends[1, order],
        "eta": np.arcsinh(pz / np.maximum(np.hypot(px, py), 1e-20)),
        "phi": np.arctan2(py, px),
    }
    fields = {name: fields[name].astype(kind) for name, kind in branches.PRODUCT_FIELDS.items()}
    return _collection(branches.PRODUCT, np.diff(np.searchsorted(owners, records.offsets)), fields)


def sample_columns(records: Records, strings: Strings, histories: Histories, *, decayed: bool) -> dict[str, Array]:
    """All but the events' ids and weights."""

    def by_event(values: Array) -> Array:
        return np.bincount(strings.events, values, len(records.offsets) - 1).astype(np.int32)

    found, final = histories.strings, np.flatnonzero(records.final)
    columns = {
        branches.PRIMARY_FLAVOUR: _primary_flavours(records),
        branches.UNSOLVED: by_event(found["hadrons"] * np.isinf(found["logLikelihood"])),
    }
    charges = np.round(three_charge(records.pdg_id[final]) / 3).astype(np.int32)
    columns |= _particles(branches.PARTICLE, records, final, charge=charges)
    for name, rows, counts in (
        (branches.BREAK, histories.breaks, "breaks"),
        (branches.FINAL_TWO, histories.finals, "finals"),
    ):
        columns |= _collection(name, by_event(found[counts]), {field: rows[field] for field in rows.dtype.names or ()})
    columns |= _products(records, strings, histories)
    return columns | (_decayed(records, strings) if decayed else {})
