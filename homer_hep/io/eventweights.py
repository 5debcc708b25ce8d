"""Which number is an event's own weight: one rule, for every format and command."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple

from homer_hep.errors import HomerError, listing
from homer_hep.io.eventfiles import EventFile, reading

# Of a HepMC file, in its provenance.
WEIGHT_NAMES = "weightNames"
ANY_WEIGHT = re.compile(r"^(?!homer|inSitu).*(weight|wgt)", re.IGNORECASE)

_LIKELY = re.compile(r"(mc|gen|generator)?[_.]?(event|evt|ev)?[_.]?(weight|wgt)(_?mc)?", re.IGNORECASE)
# Rivet's choice, then other generators' names, then MadGraph's central scales.
_NOMINAL = (
    r"|0|default|weight|nominal",
    r"weight_merging=.*|baseline|central|nominal_?weight",
    r"(?!.*dyn_scale[=_ ]*\d)(?=.*mur[=_ ]*1(\.0*)?(?![.\d]))(?=.*muf[=_ ]*1(\.0*)?(?![.\d])).*",
)
_FIRST_EVENTS = 10


class OwnWeight(NamedTuple):
    """`branch` is None for weight 1. `doubt` follows the file's name in a warning. Nothing decides between `rivals`."""

    branch: str | None
    doubt: str = ""
    rivals: Sequence[str] = ()


def nominal_places(names: Sequence[str]) -> list[int]:
    """Those of a HepMC file's weights that could be the nominal one. The first is taken.

    >>> nominal_places(["MUF=1.0_MUR=1.0", "Weight_MERGING=0.000"]), nominal_places(["a", "b"])
    ([1], [0, 1])
    """
    for pattern in _NOMINAL:
        if found := [place for place, name in enumerate(names) if re.fullmatch(pattern, name.strip().lower())]:
            return found[:1] if pattern == _NOMINAL[0] else found
    return list(range(max(len(names), 1)))


def weight_name(file: EventFile) -> str:
    """What the file calls its `weight`."""
    names = file.provenance.get(WEIGHT_NAMES) if file.weight else None
    return names[nominal_places(names)[0]] if names else file.weight or "none"


def _is_filled(file: EventFile, name: str, first: tuple[int, int]) -> bool:
    """Merging gives vetoed events weight 0, so only a whole file of zeros from another program counts as unfilled.

    Events in memory, which have no UUID, are no whole file. But EDM4hep's writers often leave the weight at 0.
    """
    if not file.entries or (name == file.weight and (file.generators or not (file.uuid or "EventHeader" in name))):
        return True
    with reading(file) as reader:
        return any(reader.column(name, *entries).any() for entries in (first, *file.chunks()))


def _usable(file: EventFile, names: Iterable[str], first: tuple[int, int]) -> list[str]:
    found: dict[str, str] = {}
    for name in sorted(names):
        # A list of several numbers is no event weight.
        with suppress(HomerError):
            found |= {name.replace(".", "_"): name} if _is_filled(file, name, first) else {}
    return list(found.values())


def own_weight(file: EventFile, near: tuple[int, int] | None = None) -> OwnWeight:
    """The answer is the same for any `near`, the entries that are cheapest to read."""
    first = near or (0, min(file.entries, _FIRST_EVENTS))
    # NanoAOD repeats genWeight as Generator_weight, and Delphes' Weight is a collection.
    known = {file.weight, *(["Generator_weight", "Generator.weight", "Event_Weight", "Weight"] if file.weight else [])}
    likely = _usable(file, filter(_LIKELY.fullmatch, file.branches - known), first)
    if file.weight and _is_filled(file, file.weight, first):
        if names := file.provenance.get(WEIGHT_NAMES):
            name, *others = (names[place] for place in nominal_places(names))
            doubt = f'names no single weight as nominal, so "{name}" is taken, and not {listing(others, 3)}.'
        else:
            others, doubt = likely, f"is weighted by {file.weight}, and not by {listing(likely)}."
        return OwnWeight(file.weight, doubt if others else "")
    # HepMC3's ROOT tree.
    if {"weights", "links1"} <= file.branches and _usable(file, ["weights"], first):
        return OwnWeight("weights")
    lack = f"has {file.weight} = 0 in every event" if file.weight else "has no genWeight"
    if len(likely) > 1:
        return OwnWeight(None, f"{lack}, and could be weighted by {listing(likely)}.", likely)
    if likely:
        return OwnWeight(likely[0], f"{lack}, so {likely[0]} is taken as the event weight.")
    others = [] if file.weight else sorted(filter(ANY_WEIGHT.match, file.branches))
    doubt = f"{lack}, so it is taken as unweighted{f', despite {listing(others, 3)}' * bool(others)}."
    return OwnWeight(None, doubt if others or file.weight else "")
