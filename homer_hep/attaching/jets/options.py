"""Which jets get weights, and how those are stored."""

import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from homer_hep.errors import HomerError
from homer_hep.io import branches
from homer_hep.io.eventfiles import EventFile, open_events
from homer_hep.io.friends import WEIGHT_FRIENDS
from homer_hep.io.outputs import PathLike, user_path
from homer_hep.observables.jets import JetSource, jet_source, members_of

AUTO, NONE = "auto", "none"
RADIUS = 0.4
# Recorded in each friend, so that neither weights nor means from another choice of breaks are used again.
RULE = 2

# In a friend's request, in place of "jets", where each row of the ntuple is one jet. It is read as one of events is.
JET_ROWS = "jetRows"
_RADIUS_IN_NAME = re.compile(r"(?i:AK|CA|AntiKt|Kt|Jets?_?(?=0|1[025]))(\d\d?)(?!\d)|R(?=0|1[025])0?[p_]?(\d\d?)(?!\d)")
# Half the energy of the LHC, in GeV.
_HIGHEST_PT = 7000


def radius_in_name(collection: str) -> float | None:
    """
    >>> [radius_in_name(name) for name in ("JetAK8", "AntiKt10Jets", "GenJet04", "GenJet15", "jetR0p6", "Jet30")]
    [0.8, 1.0, 0.4, 1.5, 0.6, None]
    """
    tenths = int(found[1] or found[2]) if (found := _RADIUS_IN_NAME.search(collection)) else 0
    return tenths / 10 if 0 < tenths <= 20 else 0.8 if collection == "FatJet" else None


@dataclass(frozen=True)
class Jets:
    """A weight for each jet of `collection`, from the string breaks in and around its cone of `radius`.

    `radius` is by default the one in the name, as in GenJetAK8, or else the one that the jets show. `branches` maps
    pt, eta and phi to branches with other names, and `unit` is that of p_T: "GeV" or "MeV". `normalise` is
    "auto", "none", or the folder of an earlier `attach`, whose normalisation is then used again.

    >>> Jets("FatJet").cone
    0.8
    """

    collection: str = "Jet"
    radius: float | None = None
    branches: Mapping[str, str] | None = None
    unit: str = "GeV"
    normalise: PathLike = AUTO

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[A-Za-z]\w*", self.collection, re.ASCII) or self.collection in branches.IDS:
            raise HomerError(f"--jets takes the name of a collection, such as Jet, not {self.collection!r}.")
        if not 0 < self.cone < np.inf:
            raise HomerError(f"--jet-radius must be a positive number, not {self.radius}.")

    @property
    def cone(self) -> float:
        if self.radius is not None:
            return float(self.radius)
        return radius_in_name(self.collection) or RADIUS


def has_jets(jets: Jets, file: EventFile) -> bool:
    return bool(jets.branches or members_of(file, jets.collection)) and file.branches >= {
        *(jets.branches or {}).values()
    }


def source_of(jets: Jets, file: EventFile) -> JetSource:
    return jet_source(file, jets.collection, jets.branches or {}, jets.cone, jets.unit)


def jets_request(jets: Jets, source: JetSource) -> dict[str, Any]:
    """What a friend records of its jets."""
    about = {
        "collection": jets.collection,
        "radius": source.radius,
        "rule": RULE,
        "branches": dict(jets.branches or {}),
    }
    branch = branches.member(jets.collection, branches.HOMER_WEIGHT)
    return {"branch": branch, JET_ROWS if source.one_a_row else "jets": about | {"unit": jets.unit}}


def mode_of(jets: Jets) -> str | None:
    """AUTO, NONE, or None for a folder."""
    return jets.normalise if isinstance(jets.normalise, str) and os.fspath(jets.normalise) in (AUTO, NONE) else None


def earlier_friends(jets: Jets) -> Iterator[tuple[str, dict[str, Any], dict[str, Any]]]:
    """Of each friend in the folder `normalise`: its name, its provenance, and what that says of its jets."""
    for path in sorted(user_path(jets.normalise).glob(f"[!.]*{WEIGHT_FRIENDS.suffix}")):
        record = open_events(str(path), WEIGHT_FRIENDS.tree).provenance
        request = record.get("request", {})
        yield path.name, record, request.get("jets") or request.get(JET_ROWS, {})


def check_unit(median_pt: float) -> None:
    if median_pt > _HIGHEST_PT:
        raise HomerError(f"The jets' median p_T is about {median_pt:,.0f} GeV. If it is in MeV, pass --unit MeV.")
