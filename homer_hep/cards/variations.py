"""The lists of shower and fragmentation variations, and when PYTHIA's in-situ weights are right."""

import re
from collections.abc import Mapping
from typing import Any

from homer_hep.cards.syntax import NUMBER
from homer_hep.errors import HomerError, near_matches

SHOWER_LIST = "UncertaintyBands:List"
IN_SITU_LIST = "VariationFrag:list"

_Z_KEYS = ("frag:aLund", "frag:bLund", "frag:rFactC", "frag:rFactB")
_BRANCHINGS = {
    "fsr": ("", "G2GG:", "Q2QG:", "X2XG:", "G2QQ:"),
    "isr": ("", "G2GG:", "Q2QG:", "X2XG:", "G2QQ:", "Q2GQ:"),
}
_KEYS = {
    IN_SITU_LIST: (*_Z_KEYS, "frag:xi", "frag:rho", "frag:x", "frag:y", "frag:ptSigma"),
    SHOWER_LIST: (
        *(f"{side}:{kind}{key}" for side, kinds in _BRANCHINGS.items() for kind in kinds for key in ("muRfac", "cNS")),
        *(f"isr:PDF:{key}" for key in ("plus", "minus", "member", "family")),
    ),
}
# PYTHIA's weights take a = 0 to mean "not varied". It samples any a below 0.02 as if it were 0.
_ALMOST_ZERO = 1e-9


def in_situ_groups(in_situ: Mapping[str, Mapping[str, float]]) -> list[str]:
    """
    >>> in_situ_groups({"soft": {"a": 0.3, "b": 1}})
    ['soft frag:aLund=0.3 frag:bLund=1.0']
    """
    groups = []
    for name, values in in_situ.items():
        if not (name.isascii() and name.isalnum() and values and set(values) <= {"a", "b"}):
            raise HomerError(f"The in-situ variation {name!r} needs a name of letters and digits, and a or b.")
        if not (values.get("a", 0) >= 0 and values.get("b", 1) > 0):
            raise HomerError(f"The in-situ variation {name!r} needs a ≥ 0 and b > 0.")
        changes = (f"frag:{key}Lund={float(value) or _ALMOST_ZERO}" for key, value in values.items())
        groups.append(" ".join([name, *changes]))
    return groups


def groups_of(settings: Any, name: str) -> list[list[str]]:
    """The words of each group of a list: its name, then each key=value."""
    return [re.sub(r"\s*=\s*", "=", entry).split() for entry in settings.wvec(name) if entry.strip()]


def tidy_list(settings: Any, name: str) -> str | None:
    """Take out the spaces at which PYTHIA would lose a variation, and say what else is wrong with the list."""
    groups = groups_of(settings, name)
    settings.wvec(name, [" ".join(words) for words in groups])
    known, names = {key.lower() for key in _KEYS[name]}, [words[0].lower() for words in groups]
    for group, *changes in groups:
        if "=" in group or not changes:
            return f"each group needs a name and then its changes, with commas only between groups. See {group}."
        if names.count(group.lower()) > 1:
            return f"two groups are called {group}. Give each its own name."
        keys = [change.partition("=")[0].lower() for change in changes]
        for change in changes:
            key, _, value = change.partition("=")
            if ":" not in key:
                return f"{change} is no change of the form key=value. If it names a group, put a comma before it."
            if key.lower() not in known:
                return f"PYTHIA has no variation {key}." + near_matches(key, _KEYS[name])
            if not re.fullmatch(NUMBER, value):
                return f"{key} needs a number, as in {key}=0.5."
        if len(set(keys)) < len(keys):
            return f"the group {group} changes one thing twice. Put a name and a comma between groups."
    return None


def varies_z(settings: Any) -> list[dict[str, str]]:
    """The changes of each in-situ group that touches f(z)."""
    keys = {key.lower() for key in _Z_KEYS}
    groups = [dict(word.lower().partition("=")[::2] for word in words) for words in groups_of(settings, IN_SITU_LIST)]
    return [changes for changes in groups if keys & set(changes)]


def in_situ_problem(settings: Any) -> str | None:
    """Why PYTHIA 8.317's in-situ weights of f(z) would be wrong, and the mend."""
    if not (groups := varies_z(settings)):
        return None
    extras = settings.parm("StringZ:aExtraSQuark") or settings.parm("StringZ:aExtraDiquark")
    # Initialisation puts that setting back to 0.
    derived = re.findall(r"derivelundpars\W+(\d)", " ".join(settings.getReadHistory()).lower())[-1:] not in ([], ["0"])
    unknown = {
        "StringZ:useOldAExtra = off": extras and not settings.flag("StringZ:useOldAExtra"),
        "StringZ:deriveLundPars": settings.mode("StringZ:deriveLundPars") or derived,
    }
    unknown |= {
        f"StringZ:useNonstandard{q} = on": settings.flag(f"StringZ:useNonstandard{q}")
        and not settings.flag(f"StringZ:usePeterson{q}")
        for q in "CBH"
    }
    for cause, applies in unknown.items():
        if applies:
            return (
                f"PYTHIA's in-situ weights assume another f(z) than that of {cause}. "
                "Leave them out, and use the analytic weights: attach exact:a=…,b=…"
            )
    if settings.parm("VariationFrag:zHead") == 1:
        return "With VariationFrag:zHead = 1, PYTHIA's in-situ weights barely move a distribution. Set it to 10."
    for changes in groups:
        values = {"frag:alund": settings.parm("StringZ:aLund")} | changes
        for key in _Z_KEYS:
            if float(values.get(key.lower(), 1)) <= 0:
                return f"PYTHIA's in-situ weights need {key} above 0. For 0, write {key}={_ALMOST_ZERO} in the group."
    return None
