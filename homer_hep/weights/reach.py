"""The PYTHIA settings that a weight can change, and the range that PYTHIA allows each."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from homer_hep.errors import HomerError, listing, near_matches
from homer_hep.weights.factors import flavour_log_table

Z, KICK, FLAVOUR = "StringZ:", "StringPT:", "StringFlav:"
A_LUND, B_LUND = "StringZ:aLund", "StringZ:bLund"
FLAGS = ("StringZ:useOldAExtra", "StringFlav:suppressLeadingB")

_L1 = {"L1S0J1": 3, "L1S1J0": 1, "L1S1J1": 3, "L1S1J2": 5}
_SHARES = (
    *("probStoUD", "probQQtoQ", "probSQtoQQ", "probQQ1toQQ0", "etaSup", "etaPrimeSup", "decupletSup"),
    *("popcornSpair", "popcornSmeson", "lightLeadingBSup", "heavyLeadingBSup"),
)
# The Lund function has a density beyond PYTHIA's range of a and b, and `Lund.varied` checks those two.
REACHED: dict[str, tuple[float, float]] = {
    **dict.fromkeys((A_LUND, B_LUND), (-np.inf, np.inf)),
    Z + "aExtraSQuark": (-1, 2),
    **{Z + name: (0, 2) for name in ("aExtraDiquark", "rFactC", "rFactB", "rFactH")},
    **{KICK + name: (0, 1) for name in ("sigma", "enhancedFraction")},
    **{KICK + name: (1, 10) for name in ("enhancedWidth", "widthPreStrange", "widthPreQQ0", "widthPreQQ1")},
    **{FLAVOUR + name: (0, 1) for name in _SHARES},
    FLAVOUR + "popcornRate": (0, 2),
    **{
        f"{FLAVOUR}meson{family}{multiplet}": (0, most)
        for family in ("UD", "S", "C", "B")
        for multiplet, most in ({"vector": 3} | _L1).items()
    },
    **{f"{FLAVOUR}theta{multiplet}": (-90, 90) for multiplet in ("PS", "V", *_L1)},
    **dict.fromkeys(FLAGS, (0, 1)),
}
# With the a and b that a variation may come to.
RANGES = REACHED | {A_LUND: (0, np.inf), B_LUND: (0.2, np.inf)}
# What earlier versions of PYTHIA did without a setting.
IMPLIED = {FLAGS[0]: True, **{f"{KICK}widthPre{kind}": 1.0 for kind in ("Strange", "QQ0", "QQ1")}}

_NAMES = {name.lower(): name for name in REACHED} | {"a": A_LUND, "b": B_LUND}
_OTHER_RULES = (
    *("Fragmentation:model", "StringPT:thermalModel", "StringPT:mT2suppression", "StringPT:closePacking"),
    *("ClosePacking:doClosePacking", "Ropewalk:RopeHadronization", "StringFragmentation:doStrangeJunctions"),
)
# ln P of an outcome that a tune never draws, and of one that counts.
_NEVER, _SOMETIMES = np.log(1e-13), np.log(1e-9)


def reached_name(name: str, known: Mapping[str, Any]) -> str:
    """PYTHIA's spelling of a setting that weights reach. `known` are all the settings that there are.

    >>> reached_name("stringflav:probstoud", {})
    'StringFlav:probStoUD'
    """
    if found := _NAMES.get("".join(name.split()).lower()):
        return found
    for setting in (one for one in known if one.lower() == name.strip().lower()):
        raise HomerError(f"No weight reaches {setting}. Generate a sample with that setting changed.")
    short = [one for one in REACHED if one.lower().endswith(f":{name.strip().lower()}")]
    hint = f" Did you mean {short[0]}?" if short else near_matches(name, REACHED)
    raise HomerError(f"{name} is not a setting that weights reach.{hint}")


def _check_range(name: str, value: float) -> None:
    low, high = REACHED[name]
    if name in FLAGS and value not in (0, 1):
        raise HomerError(f"{name} is on or off, not {value:g}.")
    if not low <= value <= high:
        raise HomerError(f"{name} = {value:g} is outside PYTHIA's range, {low:g} to {high:g}.")


def _opens(source: Mapping[str, Any], changes: Mapping[str, Any]) -> bool:
    after = flavour_log_table({**source, **changes}, max(map(len, changes.values())))
    return bool(((flavour_log_table(source, 1) < _NEVER) & (after > _SOMETIMES)).any())


def check_reach(source: Mapping[str, Any], varied: Mapping[str, Any]) -> None:
    """Refuse to weigh a sample of the settings `source` to values that it cannot stand for."""
    for name, values in varied.items():
        for value in values:
            _check_range(name, float(value))
    changed = {name: values for name, values in varied.items() if np.any(values != source[name])}
    if not (drawn := [name for name in changed if not name.startswith(Z)]):
        return
    others = [name for name in _OTHER_RULES if source.get(name)]
    if others := others + ["BeamRemnants:dampPopcorn"] * (source.get("BeamRemnants:dampPopcorn", 1) < 1):
        raise HomerError(
            f"The sample has {listing(others)}, with which flavours and kicks follow other rules, so no weight "
            f"reaches {listing(drawn)}. Generate a sample with the change."
        )
    sigma, share = KICK + "sigma", KICK + "enhancedFraction"
    if any(name.startswith(KICK) for name in drawn) and not (source[sigma] and np.all(varied.get(sigma, 1))):
        raise HomerError(f"No weight leads to or from {sigma} = 0. Generate a sample with the change.")
    opened = [share] if share in changed and not source[share] else []
    flavours = {name: values for name, values in changed.items() if name.startswith(FLAVOUR)}
    if flavours and _opens(source, flavours):
        opened += [name for name, values in flavours.items() if _opens(source, {name: values})] or list(flavours)
    if opened:
        own = listing((f"{name} = {source[name]:g}" for name in opened), 16)
        raise HomerError(
            f"The sample has {own}, so it never drew what the change would open, and no weight can make that up. "
            "Generate a sample in which that happens, and weigh from there."
        )
