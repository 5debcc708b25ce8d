"""What every output says about itself: format version, software, and the PYTHIA set-up behind it."""

from __future__ import annotations

import base64
import functools
import json
import re
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any

from homer_hep import __version__
from homer_hep.errors import HomerError

if TYPE_CHECKING:
    from homer_hep.numerics.arrays import Array

FORMAT = 4
# Those that homer-hep runs. A model that was fitted with one holds for the others.
PYTHIA_VERSIONS = ("8.317", "8.318")
PROVENANCE_KEY = "homerProvenance"
GENERATOR_KEY = "homerGenerator"
# Collision energies this close, as a fraction, count as one.
ENERGY_TOLERANCE = 0.005

# The setting by which a sample remembers the model that its z were drawn from.
DRAWN_FROM = "Homer:drawnFrom"

_PLUGIN_SETTINGS = re.compile(
    "Homer:(model|variation|draw|weights|histories|overwrite|breaks|particles|decayed|run|firstEvent|blockEvents"
    "|vetoGluonSplitting|event|zeroWeights)"
)
_PACKAGES = ("numpy", "awkward", "uproot", "coffea", "torch", "xgboost")
_FRAGMENTATION_GROUPS = (
    "StringZ:",
    "StringPT:",
    "StringFlav:",
    "StringFragmentation:",
    "Fragmentation:",
    "ClosePacking:doClosePacking",
    "Ropewalk:RopeHadronization",
    "BeamRemnants:hardRemnantBaryon",
    "4:m0",
    "5:m0",
    DRAWN_FROM,
)


@dataclass(frozen=True)
class Generator:
    """The PYTHIA set-up of a sample. `settings` holds every setting, and the c and b masses."""

    pythia_version: str
    sqrt_s: float
    card: list[str]
    settings: dict[str, Any]

    @functools.cached_property
    def fragmentation(self) -> dict[str, Any]:
        """The settings that decide how a string breaks."""
        return {name: value for name, value in self.settings.items() if name.startswith(_FRAGMENTATION_GROUPS)}

    def differences(self, other: Generator) -> dict[str, tuple[Any, Any]]:
        """The fragmentation settings that both know and set differently, as (here, other)."""
        theirs = other.fragmentation
        found = {
            name: (value, theirs[name])
            for name, value in self.fragmentation.items()
            if theirs.get(name, value) != value
        }
        if self.drawn != other.drawn:
            found[DRAWN_FROM] = (self.drawn_label, other.drawn_label)
        return found

    @property
    def drawn(self) -> str | None:
        """The record of the model that z was drawn from, if it was."""
        return self.settings.get(DRAWN_FROM)

    @property
    def drawn_label(self) -> str:
        return (self.drawn or "none").partition("|")[0]

    @property
    def undrawn(self) -> Generator:
        """The same set-up with PYTHIA's own f(z)."""
        return replace(self, settings={name: value for name, value in self.settings.items() if name != DRAWN_FROM})

    def to_json(self) -> str:
        return json.dumps({field.name: getattr(self, field.name) for field in fields(self)})

    @staticmethod
    @functools.lru_cache(maxsize=16)
    def from_json(text: str) -> Generator:
        # Cached, so that the hundreds of shards of a sample share one object.
        return Generator(**json.loads(text))


def drawn_theta(generator: Generator) -> Array | None:
    """The θ that a sample's z were drawn from, or None if they follow PYTHIA's own f(z)."""
    # Here, so that the process which runs PYTHIA starts without it.
    import numpy as np

    if generator.drawn is None:
        return None
    if numbers := generator.drawn.partition("|")[2]:
        return np.frombuffer(base64.b64decode(numbers), "<f8").astype(float)
    raise HomerError(
        "The sample was drawn from a model of the paper's method, whose density is not stored with it, so it "
        "cannot be reweighted. It can serve as data. For weights, use a sample made without --model."
    )


def without_plugin(settings: dict[str, Any]) -> dict[str, Any]:
    """The settings, apart from those that only say how our plugin was run."""
    return {name: value for name, value in settings.items() if not _PLUGIN_SETTINGS.fullmatch(name)}


@functools.cache
def _versions() -> dict[str, str]:
    import importlib.metadata

    versions = {"homer-hep": __version__}
    for package in _PACKAGES:
        try:
            versions[package] = importlib.metadata.version(package)
        except importlib.metadata.PackageNotFoundError:
            continue
    return versions


def stamp(kind: str, **details: Any) -> dict[str, Any]:
    """The provenance record of a new output."""
    return {"kind": kind, "format": FORMAT, "versions": _versions(), **details}


def check_format(record: dict[str, Any], where: object) -> None:
    version = record.get("format")
    if not isinstance(version, int):
        raise HomerError(f"{where} has no format version: it is damaged, or not from homer-hep.")
    if version > FORMAT:
        raise HomerError(f"{where} has format {version}, and this homer-hep reads up to {FORMAT}. Upgrade it.")
