"""The decays of c and b hadrons in a record, and those whose flavours PYTHIA did not draw. They get no weight."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import awkward as ak
import numpy as np
from scipy.special import bdtrc

from homer_hep.numerics.arrays import Array
from homer_hep.records.entries import Records
from homer_hep.weights import picking

_CHANGES_CHANNELS = re.compile(
    r"\s*-?(\d+)\s*:\s*(\d+\s*:|\w+channel|o\w+if|(all|new)\b|(onmode|maydecay)\b(?![\s=]*(on|1|true|yes)\b))", re.I
)
# No list of hadrons takes more of the decays to partons of a c hadron, and of a b hadron.
_COMMONEST = {4: 0.3, 5: 0.03}
_UNLIKELY = 1e-6
# So many different lists that PYTHIA cannot make, in this share of the decays, mean another program's table.
_FOREIGN_LISTS, _FOREIGN_SHARE = 3, 0.02


def _table(part: str = "decays") -> dict[int, Any]:
    return picking.particle_data()[part]


def heaviest_quark(pdg_id: Array) -> Array:
    return np.maximum(np.abs(pdg_id) // 1000 % 10, np.abs(pdg_id) // 100 % 10)


def without_forced(products: ak.Array, card: Iterable[str]) -> ak.Array:
    """Without the decays of the hadrons whose channels the card changes."""
    for mother in {int(found[1]) for line in card if (found := _CHANGES_CHANNELS.match(line))}:
        if mother in _table():
            products = ak.to_packed(products[abs(products["mother"]) != mother])
    return products


def _lists(records: Records, mothers: Array, daughters: Array) -> tuple[Array, Array, Array]:
    """Where each decay starts, its mother's unsigned id, and the key of its products."""
    starts = np.flatnonzero(np.diff(mothers, prepend=-1))
    keys = np.add.reduceat(picking.codes_of(records.pdg_id[daughters]), starts)
    return starts, np.abs(records.pdg_id[mothers[starts]]), keys


class Decay(NamedTuple):
    """Of a hadron whose channels are known. `products` are unsigned ids."""

    mother: int
    key: int
    products: frozenset[int]


def known_decays(records: Records, mothers: Array, daughters: Array) -> list[Decay]:
    starts, ids, keys = _lists(records, mothers, daughters)
    lists, known = np.split(np.abs(records.pdg_id[daughters]), starts)[1:], {*_table(), *_table("charm")}
    decays = zip(ids.tolist(), keys.tolist(), lists, strict=True)
    return [Decay(mother, key, frozenset(own.tolist())) for mother, key, own in decays if mother in known]


def _named_share(decay: Decay) -> float:
    keys, shares = picking.explicit_channels(decay.mother)
    return float(shares[keys == decay.key].sum())


class Undrawn(NamedTuple):
    """All decays are `foreign`, as EvtGen's; or some channels, as (mother, key), are `forced`.

    With `radiation`, a program such as Photos has added photons to PYTHIA's decays.
    """

    foreign: bool = False
    forced: frozenset[tuple[int, int]] = frozenset()
    radiation: bool = False

    @classmethod
    def among(cls, decays: Sequence[Decay], hadrons: Array) -> "Undrawn":
        """`hadrons` are those that the tune can pick."""
        made = {picking.PHOTON, *np.unique(np.abs(hadrons)).tolist()}
        made |= {abs(one) for channels in _table().values() for _, _, ids in channels["partonic"] for one in ids}
        # EvtGen's B decays are much like PYTHIA's, but a fifth of its D decays are not.
        strange = [
            one for one in decays if not (_named_share(one) or (one.mother in _table() and one.products <= made))
        ]
        if len({one.key for one in strange}) >= _FOREIGN_LISTS and len(strange) > _FOREIGN_SHARE * len(decays):
            return cls(foreign=True)
        decays = [one for one in decays if one.mother in _table()]
        totals, forced = Counter(one.mother for one in decays), set()
        for one, count in Counter(one._replace(products=frozenset()) for one in decays).items():
            most = min(_named_share(one) + _COMMONEST[int(heaviest_quark(np.array(one.mother)))], 1)
            if bdtrc(count - 1, totals[one.mother], most) < _UNLIKELY:
                forced.add(one[:2])
        # PYTHIA gives one B meson in a thousand a photon.
        photons = [picking.PHOTON in one.products for one in decays if one.mother in (511, 521)]
        return cls(False, frozenset(forced), sum(photons) > 2 + 0.01 * len(photons))

    def drawn(self, records: Records, mothers: Array, daughters: Array) -> tuple[Array, Array]:
        """What is left of these pairs of a mother and a daughter."""
        kept = np.full(len(mothers), not self.foreign)
        if self.radiation:
            kept &= records.pdg_id[daughters] != picking.PHOTON
        if self.forced:
            starts, ids, keys = _lists(records, mothers, daughters)
            free = [one not in self.forced for one in zip(ids.tolist(), keys.tolist(), strict=True)]
            kept &= np.repeat(np.array(free, bool), np.diff(starts, append=len(mothers)))
        return mothers[kept], daughters[kept]
