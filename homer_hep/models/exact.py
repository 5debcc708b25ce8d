"""Exact weights for other values of PYTHIA's settings, in the shape of a model."""

import functools
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from homer_hep.errors import HomerError
from homer_hep.io.outputs import PathLike
from homer_hep.io.provenance import Generator
from homer_hep.models.base import Model
from homer_hep.numerics.arrays import Array
from homer_hep.weights.hadronization import Hadronization
from homer_hep.weights.lund import LUND_FIELDS, Lund
from homer_hep.weights.reach import A_LUND, B_LUND, FLAGS, IMPLIED, check_reach, reached_name

MAX_NAMED = 200
_NAME = re.compile(r"(?!Eig\d+$)[A-Za-z][A-Za-z0-9]*")
_SWITCHES = {"on": 1.0, "true": 1.0, "yes": 1.0, "off": 0.0, "false": 0.0, "no": 0.0}


def _number(name: str, value: Any) -> float:
    try:
        if name in FLAGS:
            return _SWITCHES[text] if (text := str(value).strip().lower()) in _SWITCHES else float(value)
        if not isinstance(value, bool) and np.isfinite(number := float(value)):
            return number
    except (TypeError, ValueError):
        pass
    raise HomerError(f"{name} needs {'on or off' if name in FLAGS else 'a number'}, not {value!r}.")


def _by_name(pairs: Iterable[tuple[str, Any]], known: Mapping[str, Any]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for typed, value in pairs:
        if (name := reached_name(typed, known)) in found:
            raise HomerError(f"{name} is given twice. Keep one value.")
        found[name] = value
    return found


def _up_and_down(variation: str, settings: Any, known: Mapping[str, Any]) -> list[dict[str, float]]:
    if not (isinstance(variation, str) and _NAME.fullmatch(variation)):
        raise HomerError(
            f"{variation!r} cannot name a variation's branches. Use letters and digits, as in Strange, and not Eig1."
        )
    if not (isinstance(settings, Mapping) and settings):
        raise HomerError(f'The variation {variation} needs settings, as in "StringFlav:probStoUD" = [0.24, 0.19].')
    pairs = _by_name(settings.items(), known)
    for name, pair in pairs.items():
        if not isinstance(pair, list | tuple | np.ndarray) or len(pair) != 2:
            raise HomerError(f"{name} in the variation {variation} needs two values, [up, down], not {pair!r}.")
    return [{name: _number(name, pair[side]) for name, pair in pairs.items()} for side in (0, 1)]


@dataclass(frozen=True)
class Exact:
    """A change of PYTHIA's settings, to attach with no fit. What is not named keeps the sample's own value.

    `a` and `b` are the Lund parameters, and `settings` holds others by PYTHIA's names. `tune`, a card or a tune's
    name, gives all the rest. Each of `variations` has a name, and the up and the down value of its settings.

    >>> change = Exact(a=0.5, variations={"Strange": {"StringFlav:probStoUD": (0.24, 0.19)}})
    """

    a: float | None = None
    b: float | None = None
    settings: Mapping[str, Any] = field(default_factory=dict, kw_only=True, hash=False)
    tune: PathLike | None = field(default=None, kw_only=True)
    variations: Mapping[str, Mapping[str, Any]] = field(default_factory=dict, kw_only=True, hash=False)

    def __repr__(self) -> str:
        more = "".join(f", {name}={value!r}" for name, value in list(vars(self).items())[2:] if value)
        return f"Exact(a={self.a!r}, b={self.b!r}{more})"

    @classmethod
    def parse(cls, text: str) -> "Exact":
        """
        >>> Exact.parse("a=0.3, b=0.8")
        Exact(a=0.3, b=0.8)
        >>> Exact.parse("4c,StringPT:sigma=0.32")
        Exact(a=None, b=None, settings={'StringPT:sigma': '0.32'}, tune='4c')
        """
        parts = [text] if os.path.isfile(text) else [part.strip() for part in text.split(",")]  # noqa: PTH113
        tune = parts.pop(0) if parts[0] and ("=" not in parts[0] or os.path.isfile(parts[0])) else None  # noqa: PTH113
        pairs = [[side.strip() for side in part.split("=")] for part in parts]
        if any(len(pair) != 2 or not all(pair) for pair in pairs) or len(dict(pairs)) < len(pairs):
            raise HomerError(
                f"{text!r} does not give a and b, or other settings, once each. Write a=0.3, or "
                "b=0.78,StringFlav:probStoUD=0.24."
            )
        values = dict(pairs)
        a, b = (_number(name, values.pop(name)) if name in values else None for name in "ab")
        return cls(a, b, settings=values, tune=tune)

    def model(self, baseline: Generator) -> "ExactModel":
        """The weights of this change for samples generated like `baseline`."""
        if self.tune is not None:
            raise HomerError(f"Only attach takes a tune, {self.tune}. Here, name the settings, as in exact:a=0.3.")
        if len(self.variations) > MAX_NAMED:
            raise HomerError(f"There are {len(self.variations):,} variations, and the limit is {MAX_NAMED}.")
        own = IMPLIED | baseline.settings
        Lund.from_settings(own).varied(self.a, self.b)
        nominal = {name: own[name] for name in (A_LUND, B_LUND)} | settings_of(self, own)
        sides = [side for name, settings in self.variations.items() for side in _up_and_down(name, settings, own)]
        columns = [nominal, *(nominal | side for side in sides)]
        names = sorted({name for column in columns for name in column})
        varied = {name: np.array([column.get(name, own[name]) for column in columns], float) for name in names}
        check_reach(own, varied)
        model = ExactModel(baseline=baseline, varied=varied, names=tuple(self.variations))
        for column in range(len(columns)):
            model.target.lund(column)
        return model


def settings_of(change: Exact, known: Mapping[str, Any]) -> dict[str, float]:
    """`a`, `b` and `settings` as PYTHIA spells them."""
    lund = [(name, value) for name, value in (("a", change.a), ("b", change.b)) if value is not None]
    return {name: _number(name, value) for name, value in _by_name([*lund, *change.settings.items()], known).items()}


@dataclass(frozen=True, kw_only=True, eq=False)
class ExactModel(Model):
    """`varied` has a setting's value in each column of `weights`, and `names` are those of the variations."""

    method = "exact"
    own_fields = LUND_FIELDS

    varied: dict[str, Array]
    names: tuple[str, ...] = ()

    @property
    def variations(self) -> int:
        return len(self.names)

    @property
    def variation_names(self) -> list[str]:
        return list(self.names)

    @property
    def a(self) -> float:
        return float(self.varied[A_LUND][0])

    @property
    def b(self) -> float:
        return float(self.varied[B_LUND][0])

    @property
    def others(self) -> dict[str, Array]:
        """The changes besides those of a and b."""
        return {name: values for name, values in self.varied.items() if name not in (A_LUND, B_LUND)}

    @functools.cached_property
    def nominal(self) -> "ExactModel":
        return replace(self, varied={name: values[:1] for name, values in self.varied.items()}, names=())

    @property
    def target(self) -> Hadronization:
        return Hadronization(self.baseline.settings, 1 + 2 * self.variations, self.varied)

    def arrays(self) -> dict[str, Array]:
        names = {"names": np.array(self.names)} if self.names else {}
        return {"a": self.varied[A_LUND], "b": self.varied[B_LUND]} | self.others | names


def exact_between(baseline: Generator, other: Generator) -> ExactModel | None:
    """The weights that turn `baseline` into `other`, if only a and b set them apart."""
    if set(baseline.differences(other)) - {A_LUND, B_LUND}:
        return None
    return Exact(other.settings[A_LUND], other.settings[B_LUND]).model(baseline)
