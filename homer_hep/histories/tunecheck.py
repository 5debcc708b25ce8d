"""Whether recovered breaks are those of the tune that they were recovered with.

Under the true tune, the slope of a history's log density in any setting averages to zero. That holds only for whole
histories: the accepted chains alone, or the likeliest solutions, would favour a larger a and b.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import awkward as ak
import numpy as np
from scipy.special import chdtrc

from homer_hep.errors import listing
from homer_hep.histories.strings.recovering import Histories
from homer_hep.numerics.arrays import Array
from homer_hep.weights.factors import flavour_log_table, kick_log_density, last_rows, order_log_chance, step_rows
from homer_hep.weights.lund import LUND_FIELDS, Lund, exact_break_log_weights

_Z = ("aLund", "bLund", "aExtraDiquark", "rFactC", "rFactB")
_FLAVOUR = ("probStoUD", "probQQtoQ", "mesonUDvector", "mesonSvector", "mesonCvector", "mesonBvector", "etaSup")
SETTINGS = (*(f"StringZ:{name}" for name in _Z), "StringPT:sigma", *(f"StringFlav:{name}" for name in _FLAVOUR))
_STEP = 1e-4
# A setting is tested once so many breaks bear on it, in effect. With fewer, its slope is not Gaussian.
_FEWEST_BREAKS = 25
# What PYTHIA's versions and the unsolved strings may do to a setting, as a share of it.
_LEEWAY = 0.015
# With a larger error of a, a tune could be far enough off to halve or double a shift.
_LARGEST_ERROR = 0.12


@dataclass(frozen=True)
class Slopes:
    """Sums over breaks: of the slopes in `SETTINGS`, of their products, and of their fourth powers."""

    first: Array
    second: Array
    fourth: Array

    def __add__(self, other: "Slopes") -> "Slopes":
        return Slopes(self.first + other.first, self.second + other.second, self.fourth + other.fourth)


def slopes_of(histories: Histories, settings: Mapping[str, Any]) -> Slopes:
    breaks, finals, count = histories.breaks, histories.finals, len(SETTINGS)
    tunes = {**settings, **{name: settings[name] + _STEP * np.eye(count + 1)[at] for at, name in enumerate(SETTINGS)}}
    table, parts = flavour_log_table(tunes, count + 1), []
    for rows in (breaks, finals):
        part = table[step_rows(rows["stage"], rows["idOld"], rows["idNew"], rows["idHad"])]
        parts.append(part + kick_log_density(tunes, rows["dpx"] ** 2.0 + rows["dpy"] ** 2.0, rows["idNew"]))
    parts[1] += table[last_rows(finals["idNew"], finals["idOther"], finals["idLast"])]
    parts[1] += order_log_chance(tunes["StringZ:bLund"], finals["order"])
    flat, lund = ak.Array({name: breaks[name].copy() for name in LUND_FIELDS})[None], Lund.from_settings(settings)
    for at, name in enumerate(SETTINGS[: len(_Z)]):
        moved = Lund.from_settings({**settings, name: settings[name] + _STEP})
        parts[0][:, at] += exact_break_log_weights(flat, lund, moved)
    densities = np.concatenate(parts)
    slopes = (densities[:, :-1] - densities[:, -1:]) / _STEP
    return Slopes(slopes.sum(axis=0), slopes.T @ slopes, np.square(np.square(slopes)).sum(axis=0))


@dataclass(frozen=True)
class TuneCheck:
    """`settings` has the claimed value, the one that the breaks prefer, and its error, of each that can be tested.

    A preferred value is one Newton step from the claimed one, so it is rough where the two are far apart.
    """

    p_value: float
    settings: dict[str, tuple[float, float, float]]

    @property
    def can_tell(self) -> bool:
        return self.settings.get(SETTINGS[0], (0, 0, np.inf))[2] < _LARGEST_ERROR

    @property
    def differences(self) -> str:
        """The settings that are furthest off."""
        pulls = {name: abs(found - claimed) / error for name, (claimed, found, error) in self.settings.items()}
        names = sorted(pulls, key=lambda name: -pulls[name])
        names = [name for name in names if pulls[name] > 3] or names[:2]
        return listing(
            ("{0} is about {2:.3g} ± {3:.1g}, not {1:g}".format(name, *self.settings[name]) for name in names), 12
        )


def check_tune(slopes: Slopes, settings: Mapping[str, Any]) -> TuneCheck:
    tested = np.flatnonzero(np.diag(slopes.second) ** 2 > _FEWEST_BREAKS * slopes.fourth)
    claimed = np.array([settings[SETTINGS[at]] for at in tested])
    covariance = np.linalg.pinv(slopes.second[np.ix_(tested, tested)])
    shifts = covariance @ slopes.first[tested]
    covariance = covariance + np.diag((_LEEWAY * claimed) ** 2)
    p_value = float(chdtrc(len(tested), shifts @ np.linalg.pinv(covariance) @ shifts)) if len(tested) else 1.0
    found = zip(claimed.tolist(), (claimed + shifts).tolist(), np.sqrt(np.diag(covariance)).tolist(), strict=True)
    return TuneCheck(p_value, dict(zip((SETTINGS[at] for at in tested), found, strict=True)))
