"""PYTHIA's weights besides the nominal one, as branches. Each is a factor on `genWeight`."""

import math
import re
from typing import Any

from homer_hep.cards.variations import IN_SITU_LIST, SHOWER_LIST, groups_of, in_situ_problem
from homer_hep.errors import HomerError, listing
from homer_hep.generation import leshouches
from homer_hep.io import branches

# A group's weight is the product of such parts, which PYTHIA lists too, with a dot for each colon.
_PART = re.compile(r"(fsr|isr|frag)[.:].*=|AUX_homer_|Baseline$")
# What PYTHIA calls the Les Houches weights 1001 to 1009.
_RENAMED = re.compile(r"MUR\d\.\d_MUF\d\.\d")


def _branch_names(labels: list[str]) -> list[str]:
    """
    >>> _branch_names(["w_muR=0.5", "w_cNS -2", "w_cNS_-2"])
    ['w_muR_0p5', 'w_cNS_m2', 'w_cNS_m2_2']
    """
    names: dict[str, None] = {}
    for label in labels:
        name = stem = re.sub(r"[^A-Za-z0-9_]+", "_", re.sub(r"-(?=\d)", "m", re.sub(r"\.(?=\d)", "p", label)))
        count = 1
        while name in names:
            count += 1
            name = f"{stem}_{count}"
        names[name] = None
    return list(names)


class ExtraWeights:
    """While `active`, call `add` after each event. The first event fixes the branches.

    `warnings` then tells of weights that were asked for and are not stored.
    """

    def __init__(self, pythia: Any) -> None:
        self.active = True
        self.warnings: list[str] = []
        self._pythia = pythia
        self._info: Any = None
        self._names: list[str] = []
        # Counted from the end of PYTHIA's list, which starts with however many Les Houches weights an event has.
        self._places: list[int] = []
        self._ids: list[str] = []
        self._unnamed = 0
        self._rows: list[list[float]] = []

    def add(self) -> None:
        if self._info is None:
            self._start()
        row = []
        if self._places:
            values = self._info.weightValueVector()
            row = [values[place] / values[0] if values[0] else 1.0 for place in self._places]
        if self._ids or self._unnamed:
            row += self._from_file()
        self._rows.append(row)

    def take(self) -> dict[str, list[float]]:
        rows, self._rows = self._rows, []
        return {name: [row[index] for row in rows] for index, name in enumerate(self._names)}

    def _from_file(self) -> list[float]:
        # By id, because PYTHIA's list renames 1001 to 1009 after scales that they need not have, and drops some.
        info = self._pythia.infoPython()
        unnamed = info.getWeightsCompressedSize()
        if info.getWeightsDetailedSize() > len(self._ids) or unnamed > self._unnamed:
            raise HomerError("A Les Houches event has more weights than the first. Give every event the same ones.")
        values = [info.getWeightsDetailedValue(name) for name in self._ids]
        values += [info.getWeightsCompressedValue(i) if i < unnamed else math.nan for i in range(self._unnamed)]
        nominal = info.eventWeightLHEF
        return [value / nominal if nominal else 1.0 for value in values]

    def _start(self) -> None:
        self._info = info = self._pythia.infoPython()
        settings = self._pythia.settings
        if settings.mode("Beams:frameType") == leshouches.FILE_FRAME:
            self._find_in_file(leshouches.first_event(settings.word("Beams:LHEF")))
        labels = [label.removeprefix(settings.word("Weights:prefix")) for label in info.weightNameVector()[1:]]
        places = {label: index - len(labels) for index, label in enumerate(labels) if not _PART.match(label)}
        chosen = self._in_situ(places) | self._shower(places)
        ids = {name.replace(":", ".") for name in self._ids}
        for label, place in places.items():
            if not (ids and (label in ids or _RENAMED.fullmatch(label))):
                chosen[branches.EXTRA_PREFIX + label] = place
        from_file = [*self._ids, *map(str, range(self._unnamed))]
        self._places = list(chosen.values())
        self._names = _branch_names([*chosen, *(branches.LHE_PREFIX + name for name in from_file)])
        self.active = bool(self._names)

    def _find_in_file(self, event: str) -> None:
        if self._info.LHEFversion() > 1:
            self._ids, self._unnamed = leshouches.weight_ids(event), self._info.getWeightsCompressedSize()
        elif "<wgt" in event or "<weights" in event:
            self.warnings.append(
                "The weights in the Les Houches file are not stored, because PYTHIA reads none from version 1.0. "
                'Write version="3.0" in its first tag.'
            )

    def _groups(self, setting: str, prefix: str, places: dict[str, int]) -> dict[str, int]:
        """Take a list's groups out of `places`, under the names as they were typed."""
        found: dict[str, int] = {}
        missing: list[str] = []
        for name, *changes in groups_of(self._pythia.settings, setting):
            # A family of PDFs gives a weight for each member.
            member = r"\d+" if "pdf:family" in "".join(changes).lower() else ""
            labels = [label for label in places if re.fullmatch(re.escape(name.lower()) + member, label)]
            found |= {prefix + name + label[len(name) :]: places.pop(label) for label in labels}
            missing += [] if labels else [name]
        if missing:
            self.warnings.append(f"PYTHIA gives no weight for {listing(missing)} of {setting}, so none is stored.")
        return found

    def _shower(self, places: dict[str, int]) -> dict[str, int]:
        wanted = self._pythia.flag("UncertaintyBands:doVariations")
        return self._groups(SHOWER_LIST, branches.SHOWER_PREFIX, places) if wanted else {}

    def _in_situ(self, places: dict[str, int]) -> dict[str, int]:
        settings = self._pythia.settings
        found = self._groups(IN_SITU_LIST, branches.IN_SITU_PREFIX, places)
        if problem := in_situ_problem(settings):
            self.warnings.append(f"The weights of {IN_SITU_LIST} are not stored. {problem}")
            return {}
        return found
