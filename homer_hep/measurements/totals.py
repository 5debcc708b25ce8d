"""Which of a table's error sources are sums of others, so that nothing is counted twice."""

import re
from collections.abc import Mapping

import numpy as np

from homer_hep.errors import listing
from homer_hep.numerics.arrays import Array

_FILLER = re.compile(r"y?err(ors?)?|unc|uncert(aint(y|ies))?|sigma|dy|y|val(ue)?|rel(ative)?|abs|and|plus|oplus|exp")
_TOTAL = {"total", "tot", "combined", "overall"}
# Errors are published to two digits or so.
_ROUNDING = 0.06

Shifts = dict[str, tuple[float, float]]


def words(label: str) -> list[str]:
    """
    >>> words("sysJES_up"), words("Total (stat+sys)")
    (['sys', 'jes', 'up'], ['total', 'stat', 'sys'])
    """
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", label).lower())


def _meaning(label: str) -> tuple[bool, set[str], bool]:
    """Whether it says "total", which of "stat" and "sys" it says, and whether it says nothing else."""
    spaced = (
        re.sub(r"^(total|tot|err|stat|syst?)(total|tot|err|error|unc|stat|syst?)$", r"\1 \2", w) for w in words(label)
    )
    found = {word for word in " ".join(spaced).split() if not _FILLER.fullmatch(word)}
    kinds = {
        word: "sys" if word[1] == "y" else "stat"
        for word in found
        if re.fullmatch(r"stat(s|istic\w*)?|sys(ts?|tematics?)?", word)
    }
    return bool(found & _TOTAL), set(kinds.values()), not found - _TOTAL - set(kinds)


def is_total(label: str) -> bool:
    """
    >>> [is_total(label) for label in ("Total uncertainty", "err_tot", "sys,total", "total energy scale")]
    [True, True, False, False]
    """
    total, kinds, bare = _meaning(label)
    return total and bare and len(kinds) != 1


def quadrature(shifts: Array) -> tuple[Array, Array]:
    """The errors down and up, from shifts by bin, source and side. A source may move only one way."""
    down, up = (np.sqrt(np.sum(np.maximum((side * shifts).max(axis=2), 0) ** 2, axis=1)) for side in (-1, 1))
    return down, up


def _parts(label: str, sizes: Mapping[str, Array]) -> list[str]:
    total, kinds, bare = _meaning(label)
    others = {other: _meaning(other)[1] for other in sizes if other != label and not is_total(other)}
    if not bare or is_total(label):
        return list(others) if bare else []

    def add_up(names: list[str]) -> bool:
        summed = np.sqrt(sum(sizes[name] ** 2 for name in names))
        return bool(sizes[label].any()) and np.allclose(summed, sizes[label], rtol=_ROUNDING, atol=0)

    alike = [other for other, its in others.items() if len(its) == 1 and its <= kinds]
    unnamed = [other for other, its in others.items() if not its and not _meaning(other)[2] and "sys" in kinds]
    if total or len(kinds) == 2:
        # Whether "lumi" is within "sys,total" only the numbers can tell.
        return alike if add_up(alike) or not add_up(alike + unnamed) else alike + unnamed
    # A plain "error" or "sys" is a sum only if its numbers say so.
    choices = [alike, alike + unnamed] if kinds else [[other for other, its in others.items() if its]]
    return next((names for names in choices if len(names) > 1 and add_up(names)), [])


def find_sums(labels: list[str], shifts: Array) -> dict[str, tuple[str, ...]]:
    """The sources that hold others, with what they hold. A ValueError says that the names contradict the numbers."""
    sizes = dict(zip(labels, np.abs(shifts).max(axis=2, initial=0).T, strict=True))
    totals = [label for label in labels if is_total(label)]
    sums: dict[str, tuple[str, ...]] = {}
    for label in sorted(labels, key=lambda label: (label not in totals, not _meaning(label)[0])):
        held = [name for name in _parts(label, sizes) if label not in sums.get(name, ())]
        if totals and label == totals[0]:
            for other in totals[1:]:
                both = (sizes[other] > 0) & (sizes[label] > 0)
                if not np.allclose(sizes[other][both], sizes[label][both], rtol=_ROUNDING, atol=0):
                    raise ValueError(f"its errors {label} and {other} are both totals, and differ. Remove one")
            held += totals[1:]
        given = sizes[label] > 0
        larger = [name for name in held if (sizes[name] > 1.1 * sizes[label])[given].sum() > given.sum() / 2]
        if larger:
            raise ValueError(
                f"its error {label} is smaller than {listing(larger)}, which it should include. "
                "Rename it if it is a source of its own, or else remove it"
            )
        if held:
            sums[label] = tuple(held)
    return sums


def counted_once(labels: list[str], shifts: Array, sums: Mapping[str, tuple[str, ...]]) -> Array:
    """The shifts, with zeros for the parts of a sum in the bins where that sum is given."""
    result = shifts.copy()
    for label, parts in sums.items():
        given = shifts[:, labels.index(label)].any(axis=1)
        for part in parts:
            result[given, labels.index(part)] = 0
    return result
