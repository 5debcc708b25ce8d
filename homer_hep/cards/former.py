"""Settings that other versions of PYTHIA had, and the lines that say the same today."""

import re

from homer_hep.cards.card import Command
from homer_hep.cards.syntax import TRUE

_RENAMED = {
    "particledecays:allowphotonradiation": ("HadronLevel:QED",),
    "stringfragmentation:enormjunction": ("StringFragmentation:pNormJunction",),
    "stringfragmentation:strangejunctions": ("StringFragmentation:doStrangeJunctions",),
    "stringpt:closepacking": ("ClosePacking:doClosePacking",),
    "stringpt:widthprediquark": ("StringPT:widthPreQQ0", "StringPT:widthPreQQ1"),
}
# Switches that became a choice, whose 1 is their "on".
_CHOICES = {"stringz:deriveblund": "StringZ:deriveLundPars", "stringpt:thermalmodel": "Fragmentation:model"}
# Removed, and of no effect where they are off or 0.
_REMOVED = re.compile(
    r"stringpt:mt2suppression|stringfragmentation:(pearlfragmentation|[em]junctioncutoff)|hadronlevel:hadronscatter"
)
# Read only if one of the switches above was on, with which no history is recovered.
_DEPENDENT = re.compile(
    r"stringpt:exp(mpi|nsp)|stringfragmentation:(pearlprob|strangejunc|strangepearl)factor|hadronscatter:\w+"
    r"|closepacking:(fac(pt|qq)|qq\w+|tension(ratio)?)"
)


def is_former(command: Command) -> bool:
    name = command.name.lower()
    return name in _RENAMED | _CHOICES or bool(_REMOVED.fullmatch(name) or _DEPENDENT.fullmatch(name))


def todays_lines(command: Command) -> list[str] | None:
    """For a former setting. There are none where it did nothing, and it is None where no setting does what it did."""
    name, value = command.name.lower(), [*command.value.split(), ""][0]
    if name in _RENAMED:
        return [f"{one} = {command.value}" for one in _RENAMED[name]]
    if name in _CHOICES:
        return [f"{_CHOICES[name]} = {int(bool(re.fullmatch(TRUE, value)))}"]
    return [] if _DEPENDENT.fullmatch(name) or re.fullmatch(r"(?i:off|false|no)|0\.?0*", value) else None


def former_problem(command: Command) -> str:
    lines, gone = todays_lines(command), "this PYTHIA no longer has that setting"
    if lines is None:
        return f"{gone}, and none does what it did."
    return f"{gone}. Write {' and '.join(lines)} in its place." if lines else f"{gone}. Remove this line."
