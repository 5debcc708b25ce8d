"""Whether a PYTHIA object can draw from a model: its settings, and those that the model brings."""

import math
import re
from collections.abc import Iterable
from typing import Any

from homer_hep.cards.variations import IN_SITU_LIST, varies_z
from homer_hep.errors import HomerError, listing
from homer_hep.generation.fztable import FzTable
from homer_hep.generation.showers import SHOWER_MODEL, presupposed

# These take z from parts of PYTHIA that a model cannot reach.
_OUT_OF_REACH = (
    "RHadrons:allow",
    "HiddenValley:fragment",
    "HadronLevel:Rescatter",
    "LowEnergyQCD:all",
    "LowEnergyQCD:nonDiffractive",
    "VariationFrag:z",
)


def _value(pythia: Any, name: str) -> Any:
    if name[0].isdigit():
        return pythia.particleData.m0(int(name.partition(":")[0]))
    settings = pythia.settings
    kinds = (kind for kind in ("Flag", "Mode", "Parm", "PVec") if getattr(settings, f"is{kind}")(name))
    return next((getattr(settings, kind.lower())(name) for kind in kinds), None)


def _same(found: Any, wanted: Any) -> bool:
    return math.isclose(found, wanted, rel_tol=1e-9) if isinstance(found, float) else found == wanted


def _check_shower(pythia: Any, table: FzTable) -> None:
    found = pythia.mode(SHOWER_MODEL)
    if (fitted := table.settings.get(SHOWER_MODEL, found)) != found:
        raise HomerError(
            f"The model's shower settings were fitted with {SHOWER_MODEL} = {fitted}, and the shower of "
            f"{SHOWER_MODEL} = {found} does not use them. Remove that line, or use a model that changes f(z) alone."
        )


def apply_tuned(pythia: Any, table: FzTable, typed: Iterable[str]) -> list[str]:
    """Set what was fitted with f(z), and what that presupposes, unless a `typed` line differs. Returns warnings."""
    _check_shower(pythia, table)
    names = {re.split(r"[\s=]", line.strip())[0].lower() for line in typed}
    tuned, replaced = table.variations[0].tuned, []
    for name, value in (tuned | presupposed(tuned, table.settings)).items():
        if (before := _value(pythia, name)) is None:
            continue
        if name.lower() in names and not _same(before, value):
            raise HomerError(
                f"{name} is set to {before:g}, and the model was fitted together with {name} = {value:g}. "
                "Remove that line, or use a model that changes f(z) alone."
            )
        kind = {bool: "flag", int: "mode"}.get(type(before), "parm")
        if before not in (value, getattr(pythia.settings, f"{kind}Default")(name)):
            replaced.append(f"{name} = {before:g} by {value:.4g}")
        getattr(pythia.settings, kind)(name, value)
    return [f"The model replaces the tune's {listing(replaced, 12)}."] if replaced else []


def check_drawable(pythia: Any, table: FzTable) -> list[str]:
    """Refuse settings with which z would not follow the model. Returns warnings about the others."""
    for name in filter(pythia.flag, _OUT_OF_REACH):
        raise HomerError(f"z cannot be drawn from a model with {name} = on. Switch it off.")
    if varies_z(pythia.settings):
        raise HomerError(f"PYTHIA's own variations of z assume its own f(z). Leave out --in-situ and {IN_SITU_LIST}.")
    ropes = pythia.flag("Ropewalk:RopeHadronization") and pythia.flag("Ropewalk:doFlavour")
    remnants = pythia.flag("BeamRemnants:hardRemnantBaryon") and pythia.parm("BeamRemnants:dampPopcorn") < 1
    if pythia.mode("Fragmentation:model") or ropes or remnants:
        raise HomerError(
            "With thermal fragmentation, flavour ropes or hard remnant baryons, z does not follow the "
            "model's baseline. Switch them off."
        )
    _check_shower(pythia, table)
    tuned = table.variations[0].tuned
    wrong: list[str] = []
    other: list[str] = []
    for name, wanted in (table.settings | tuned).items():
        found = _value(pythia, name)
        if found is not None and not _same(found, wanted):
            (wrong if name in table.needed or name in tuned else other).append(f"{name} = {wanted}, not {found}")
    if wrong:
        raise HomerError(
            f"The model's baseline has {listing(wrong, 12)}. The model is defined from that baseline: "
            "give PYTHIA the model's values."
        )
    told = f"z follows the model, but that was fitted with other fragmentation settings: {listing(other, 8)}."
    return [told] if other else []
