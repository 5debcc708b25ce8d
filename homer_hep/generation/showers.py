"""What a model's fitted shower settings presuppose: the same shower, with the same running of its coupling."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

SHOWER_MODEL = "PartonShowers:model"

_SHOWERS = ("TimeShower", "SpaceShower", "Vincia")
_RUNNING = re.compile(r"alphaS(order|useCMW|max|renormShift|muFreeze|nfmax)|useCMW|renormMultFac\w*")


def presupposed(tuned: Iterable[str], settings: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the baseline's `settings` without which the `tuned` ones would mean something else.

    >>> presupposed(["TimeShower:alphaSvalue"], {"TimeShower:alphaSorder": 1, "SpaceShower:alphaSorder": 2})
    {'TimeShower:alphaSorder': 1}
    """
    fitted = {name for name in tuned if name.partition(":")[0] in _SHOWERS}

    def matters(name: str) -> bool:
        group, _, rest = name.partition(":")
        return name == SHOWER_MODEL or (f"{group}:alphaSvalue" in fitted and bool(_RUNNING.fullmatch(rest)))

    return {name: value for name, value in settings.items() if fitted and name not in fitted and matters(name)}
