"""The hadrons of small strings and the daughters of c and b hadrons, as rows. plugin/products.h does the same."""

from dataclasses import dataclass
from typing import Any

from homer_hep.generation.chains import is_triplet
from homer_hep.io.rows import PRODUCT_ROW

# PYTHIA's status codes of a small string's hadrons, among which 89 is a junction's baryon, and of decay products.
_SMALL, _FROM_DECAY = frozenset((81, 82, 89, -81, -82, -89)), range(90, 100)
_GLUON, _CHARM = 21, 4


def heaviest_quark(pdg_id: int) -> int:
    pdg_id = abs(pdg_id)
    return pdg_id if pdg_id < 10 else max(pdg_id // 1000 % 10, pdg_id // 100 % 10)


@dataclass
class _Group:
    """The entries from `first` to `last`. The `owner` is the decayed hadron, or the small string's first parton."""

    owner: int
    first: int
    last: int
    mother: int = 0
    ends: tuple[int, int] = (0, 0)


def _small_string(entries: list[Any], index: int) -> _Group:
    owner = entries[index].mother1()
    ids = [one.id() for one in entries[owner : min(entries[index].mother2() + 1, index)] if one.id() != _GLUON]
    ends = {is_triplet(one): one for one in ids}
    return _Group(owner, index, index, ends=(ends[True], ends[False]) if len(ids) == len(ends) == 2 else (0, 0))


def _groups(entries: list[Any], statuses: list[int]) -> list[_Group]:
    groups: list[_Group] = []
    small = None
    for index, status in enumerate(statuses):
        if status in _SMALL:
            if small and (small.last, small.owner) == (index - 1, entries[index].mother1()):
                small.last = index
            else:
                groups.append(small := _small_string(entries, index))
        if status < 0 and (size := entries[index].idAbs()) >= 100 * _CHARM and heaviest_quark(size) >= _CHARM:
            first, last = (hadron := entries[index]).daughter1(), hadron.daughter2()
            if last > first and hadron.isHadron() and abs(statuses[first]) in _FROM_DECAY:
                groups.append(_Group(index, first, last, hadron.id()))
    return sorted(groups, key=lambda group: group.owner)


def product_rows(entries: list[Any], statuses: list[int]) -> list[bytes]:
    """`entries` are an event's particles, and `statuses` their status codes."""
    rows: list[bytes] = []
    for group in _groups(entries, statuses):
        products = entries[group.first : group.last + 1]
        total = sum((one.p() for one in products[1:]), products[0].p())
        rest = (*group.ends, total.eta(), total.phi())
        rows += (PRODUCT_ROW.pack(one.id(), group.mother, at == 0, *rest) for at, one in enumerate(products))
    return rows
