"""Records whose strings are solved, as histories and as the columns of a sample."""

import functools
from typing import Any, NamedTuple

import awkward as ak
import numpy as np

from homer_hep.histories.decays import Undrawn, heaviest_quark, without_forced
from homer_hep.histories.motions import Motion, aim_as_stored
from homer_hep.histories.stored import Fields, History
from homer_hep.histories.strings.finding import GLUON, Strings, is_hadron
from homer_hep.histories.strings.recovering import KINDS, Histories, recover_histories
from homer_hep.histories.tunes import Tune
from homer_hep.io import branches
from homer_hep.numerics.arrays import Array, lists_of
from homer_hep.records.entries import Records, three_charge

_ROWS = [np.zeros(0, list(branches.HISTORY_FIELDS[name].items())) for name in (branches.BREAK, branches.FINAL_TWO)]
# The hadrons of a few long strings.
_CHANCE_FAILURES = 300
# Top, and the bosons. A photon counts above this mass in GeV, which leaves out those of showers.
_RESONANCES, _PHOTON, _LEAST_PHOTON = (6, 23, 24, 25), 22, 5.0


def _particles(records: Records, chosen: Array, **more: Array) -> ak.Array:
    momenta = dict(
        zip(("px", "py", "pz", "mass"), records.momenta[chosen].T.astype(np.float32, order="C"), strict=True)
    )
    counts = np.diff(np.searchsorted(chosen, records.offsets))
    return lists_of(momenta | {"pdgId": records.pdg_id[chosen].astype(np.int32)} | more, counts)


def final_particles(records: Records) -> ak.Array:
    final = np.flatnonzero(records.final)
    return _particles(records, final, charge=np.round(three_charge(records.pdg_id[final]) / 3).astype(np.int32))


def _primary_flavours(records: Records) -> Array:
    size, found = np.abs(records.pdg_id), np.zeros(len(records.offsets) - 1, np.int32)
    decays = functools.reduce(np.logical_or, (size == one for one in _RESONANCES))
    decays |= (size == _PHOTON) & (records.momenta[:, 3] > _LEAST_PHOTON)
    quarks = records.children[decays[records.parents]]
    quarks = quarks[size[quarks] <= 5]
    np.maximum.at(found, np.searchsorted(records.offsets, quarks, side="right") - 1, size[quarks])
    return found


def _decayed(records: Records, strings: Strings) -> ak.Array:
    size, parents, children = np.abs(records.pdg_id), records.parents, records.children
    quark = np.where(size < 10, size, heaviest_quark(size))
    made, decays, passed_on, primary = np.zeros((4, len(size)), bool)
    # A beam has no mother, and a copy with another momentum is no decay.
    made[children] = True
    decays[parents[records.pdg_id[parents] != records.pdg_id[children]]] = True
    passed_on[parents[quark[parents] == quark[children]]] = True
    primary[strings.hadrons] = True
    chosen = np.flatnonzero(is_hadron(records.pdg_id) & made & decays)
    weak = (quark >= 4) & (quark <= 5) & ~passed_on
    return _particles(records, chosen, weak=weak[chosen], primary=primary[chosen])


def _string_ends(records: Records, strings: Strings) -> Array:
    """The ids of each string's triplet and antitriplet end, in two rows. Both are 0 unless it has one of each."""
    ids, count = records.pdg_id[strings.partons], len(strings.events)
    string = np.repeat(np.arange(count), np.diff(strings.parton_starts))[ids != GLUON]
    ids = ids[ids != GLUON]
    side = np.where((ids > 0) == (np.abs(ids) < 10), 0, 1)
    ends = np.zeros((2, count), np.int32)
    ends[side, string] = ids
    return ends * (ends.all(axis=0) & (np.bincount(string, minlength=count) == 2))


def heavy_decays(records: Records) -> tuple[Array, Array]:
    """Each decayed c or b hadron beside each of its daughters, in order."""
    ids, count = records.pdg_id[records.parents], len(records.pdg_id)
    heavy = is_hadron(ids) & (heaviest_quark(ids) >= 4)
    pairs = np.unique(records.parents[heavy].astype(np.int64) * count + records.children[heavy])
    mothers, daughters = np.divmod(pairs, max(count, 1))
    decays = np.bincount(mothers)[mothers] > 1
    return mothers[decays], daughters[decays]


def _products(records: Records, strings: Strings, histories: Histories, undrawn: Undrawn) -> ak.Array:
    """A group is known by an entry of the record: the decayed hadron, or the small string's first parton."""
    ids, (mothers, daughters) = records.pdg_id, undrawn.drawn(records, *heavy_decays(records))
    string = np.repeat(np.arange(len(strings.events)), np.diff(strings.hadron_starts))
    small = histories.strings["kind"][string] == KINDS.index("small")
    owners = np.concatenate([mothers, strings.partons[strings.parton_starts[string[small]]]])
    order = np.argsort(owners, kind="stable")
    owners, entries = owners[order], np.concatenate([daughters, strings.hadrons[small]])[order]
    ends = np.hstack([np.zeros((2, len(mothers)), np.int32), _string_ends(records, strings)[:, string[small]]])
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
    return lists_of(fields, np.diff(np.searchsorted(owners, records.offsets)))


class Changes(NamedTuple):
    """What was done to a file's events after PYTHIA. `masses` are from a table. `is_sure` is about the motion."""

    motion: Motion = Motion()
    undrawn: Undrawn = Undrawn()
    masses: bool = False
    is_sure: bool = True


_UNCHANGED = Changes()


class Solved(NamedTuple):
    """Records with their strings, of which the `wanted` were tried. Each has `draws` sets of rejected chains."""

    records: Records
    strings: Strings
    histories: Histories
    wanted: Array
    undrawn: Undrawn
    card: list[str]
    draws: int = 1

    @classmethod
    def of(
        cls,
        tune: Tune,
        records: Records,
        strings: Strings,
        changes: Changes = _UNCHANGED,
        wanted: Array | None = None,
        draws: int = 1,
    ) -> "Solved":
        wanted = np.ones(len(strings.events), bool) if wanted is None else wanted
        tried = strings._replace(imbalances=np.where(wanted, strings.imbalances, np.inf))
        undone = changes.motion.undone(records, strings)
        histories = recover_histories(tune.rules, undone, tried, _ROWS[0], _ROWS[1], draws)
        if undone is not records:
            aim_as_stored(histories, strings, undone, records)
        return cls(records, strings, histories, wanted, changes.undrawn, tune.generator.card, draws)

    @property
    def hadrons(self) -> tuple[Array, Array]:
        """Each string's primary hadrons if it was tried, and if it was solved."""
        tried = self.histories.strings["hadrons"] * self.wanted
        return tried, tried * np.isfinite(self.histories.strings["logLikelihood"])

    @property
    def share(self) -> float:
        tried, solved = (one.sum() for one in self.hadrons)
        return solved / tried if tried else 1.0

    @property
    def is_suspect(self) -> bool:
        """Whether more fails than chance explains, as where a file goes on with another generator's events."""
        tried, solved = (one.sum() for one in self.hadrons)
        return tried - solved > _CHANCE_FAILURES + tried / 2

    def unknown(self, tune: Tune) -> list[int]:
        """The frequent primary hadrons that the tune cannot make."""
        species, counts = np.unique(np.abs(self.records.pdg_id[self.strings.hadrons]), return_counts=True)
        strange = ~np.isin(species, np.abs(tune.rules["outcomes"]["hadron"]))
        return species[strange & (counts > 1 + 1e-3 * counts.sum())].tolist()

    def _by_event(self, values: Array) -> Array:
        return np.bincount(self.strings.events, values, len(self.records.offsets) - 1).astype(np.int32)

    def history(self, fields: Fields) -> History:
        def listed(rows: Array, name: str, counts: str) -> ak.Array:
            own = {field: np.ascontiguousarray(rows[field]) for field in fields[name]}
            return lists_of(own, self._by_event(self.histories.strings[counts]))

        return History(
            listed(self.histories.breaks, branches.BREAK, "breaks"),
            listed(self.histories.finals, branches.FINAL_TWO, "finals") if fields[branches.FINAL_TWO] else None,
            without_forced(_products(*self[:3], self.undrawn), self.card) if fields[branches.PRODUCT] else None,
        )

    def sample_columns(self, *, decayed: bool) -> dict[str, Any]:
        """All but the events' ids and weights."""
        tried, solved = self.hadrons
        history = self.history({name: list(fields) for name, fields in branches.HISTORY_FIELDS.items()})
        return {
            branches.PRIMARY_FLAVOUR: _primary_flavours(self.records),
            branches.UNSOLVED: self._by_event(tried - solved),
            branches.PARTICLE: final_particles(self.records),
            **dict(zip(branches.HISTORY_FIELDS, history, strict=True)),
        } | ({branches.DECAYED: _decayed(self.records, self.strings)} if decayed else {})
