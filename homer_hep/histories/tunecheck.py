"""Whether recovered breaks are those of the tune that they were recovered with.

Under the true tune, the slope of a history's log density in any setting averages to zero. That holds only for whole
histories: the accepted chains alone, or the likeliest solutions, would favour a larger a and b.
"""

import functools
import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import awkward as ak
import numpy as np
from scipy.special import chdtrc

from homer_hep.errors import listing
from homer_hep.histories.columns import Solved
from homer_hep.histories.stored import History
from homer_hep.histories.strings.recovering import KINDS
from homer_hep.histories.tunes import Tune
from homer_hep.io import branches
from homer_hep.numerics.arrays import Array, counts_of, flat, lists_of
from homer_hep.weights.hadronization import Hadronization, Ratio

_Z = ("aLund", "bLund", "aExtraDiquark", "rFactC", "rFactB")
_FLAVOUR = ("probStoUD", "probQQtoQ", "mesonUDvector", "mesonSvector", "mesonCvector", "mesonBvector", "etaSup")
SETTINGS = (*(f"StringZ:{name}" for name in _Z), "StringPT:sigma", *(f"StringFlav:{name}" for name in _FLAVOUR))
# A filter for a kind of hadron leaves these as they are.
UNFILTERED = ("StringZ:aLund", "StringZ:bLund", "StringPT:sigma")
_STEP = 1e-4
# A setting is tested once so many breaks bear on it, in effect. With fewer, its slope is not Gaussian.
_FEWEST_BREAKS = 25
# A claimed tune is refused below the first p-value, and doubted below the second.
WRONG, DOUBTFUL = 1e-6, 1e-3
# The most stretches that a block of events is cut into, and the fewest breaks in one.
_STRETCHES, _BREAKS_A_STRETCH = 8, 4_000
# What PYTHIA's versions and the unsolved strings may do to a setting, as a share of it.
_LEEWAY = 0.015
# With a larger error of a, a tune could be far enough off to halve or double a shift.
_LARGEST_ERROR = 0.12


# A row is a stretch of a file's entries. It has the primary hadrons that were tried and solved, by kind of string;
# and sums over the draws: of the slopes in `SETTINGS`, of their products, and of their fourth powers.
_SUMS = dict.fromkeys(("hadrons", "solved"), (len(KINDS),)) | dict.fromkeys(("first", "fourth"), (len(SETTINGS),))
EVIDENCE = np.dtype(
    [
        ("start", "i8"),
        ("stop", "i8"),
        *((name, "f8", shape) for name, shape in _SUMS.items()),
        ("second", "f8", (len(SETTINGS),) * 2),
    ]
)


@functools.lru_cache(maxsize=8)
def _nudged(text: str) -> Ratio:
    settings, steps = json.loads(text), _STEP * np.eye(len(SETTINGS))
    varied = {name: settings[name] + step for name, step in zip(SETTINGS, steps, strict=True)}
    return Ratio(Hadronization(settings, len(SETTINGS), varied), Hadronization(settings))


def _ratio_for(settings: Mapping[str, Any]) -> Ratio:
    return _nudged(json.dumps({key: one for key, one in settings.items() if key.startswith(("String", "4:", "5:"))}))


def slopes_of(history: History, settings: Mapping[str, Any]) -> tuple[Array, Array]:
    """Of the log density in each of `SETTINGS`: a row for each break, and one for each chain's final two."""

    def alone(items: ak.Array, kept: int, size: int) -> ak.Array:
        return lists_of({name: flat(items[name])[: size * kept] for name in items.fields}, np.full(size, kept))

    ratio, (breaks, finals) = _ratio_for(settings), history[:2]
    sizes = [int(counts_of(one).sum()) for one in (breaks, finals)]
    of_finals = ratio.log_weights(alone(breaks, 0, sizes[1]), alone(finals, 1, sizes[1]))
    return ratio.log_weights(alone(breaks, 1, sizes[0])) / _STEP, of_finals / _STEP


def evidence_of(solved: Solved, settings: Mapping[str, Any], start: int, tested: Array | None = None) -> Array:
    """Rows of `EVIDENCE` for the events from entry `start` on. Only the `tested` strings count in the slopes."""
    strings, events = solved.histories.strings, len(solved.records.offsets) - 1
    count = int(np.clip(strings["breaks"].sum() // _BREAKS_A_STRETCH, 1, _STRETCHES))
    found, edges = np.zeros(count, EVIDENCE), np.arange(count + 1) * events // count
    found["start"], found["stop"] = start + edges[:-1], start + edges[1:]
    stretch = np.searchsorted(edges, solved.strings.events, "right") - 1
    for name, hadrons in zip(("hadrons", "solved"), solved.hadrons, strict=True):
        np.add.at(found[name], (stretch, strings["kind"]), hadrons)
    stretch = stretch if tested is None else np.where(tested, stretch, -1)
    fields = dict(zip(branches.HISTORY_FIELDS, (*_ratio_for(settings).fields[:2], ()), strict=True))
    for slopes, kind in zip(slopes_of(solved.history(fields), settings), ("breaks", "finals"), strict=True):
        owner = np.repeat(stretch, strings[kind])
        slopes[~getattr(solved.histories, kind)["accepted"]] /= solved.draws
        for at, row in enumerate(found):
            own = slopes[owner == at]
            row["first"] += own.sum(axis=0)
            row["second"] += own.T @ own
            row["fourth"] += np.square(np.square(own)).sum(axis=0)
    return found


def merged(evidence: Array, step: int) -> Array:
    """Each `step` stretches as one."""
    starts = np.arange(0, len(evidence), step)
    found = evidence[starts]
    found["stop"] = np.maximum.reduceat(evidence["stop"], starts)
    for name in (*_SUMS, "second"):
        found[name] = np.add.reduceat(evidence[name], starts)
    return found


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


def check_tune(
    evidence: Array, tune: Tune, fewest: int = _FEWEST_BREAKS, among: tuple[str, ...] = SETTINGS
) -> TuneCheck:
    """The settings that are not `among` those named may have any value."""
    first, second, fourth = (evidence[name].sum(axis=0) for name in ("first", "second", "fourth"))
    tested = np.flatnonzero(np.diag(second) ** 2 > fewest * fourth)
    claimed = np.array([tune.generator.settings[SETTINGS[at]] for at in tested])
    covariance = np.linalg.pinv(second[np.ix_(tested, tested)])
    shifts = covariance @ first[tested]
    covariance = covariance + np.diag((_LEEWAY * claimed) ** 2)
    kept = np.flatnonzero([SETTINGS[at] in among for at in tested])
    tested, claimed, shifts, covariance = tested[kept], claimed[kept], shifts[kept], covariance[np.ix_(kept, kept)]
    p_value = float(chdtrc(len(tested), shifts @ np.linalg.pinv(covariance) @ shifts)) if len(tested) else 1.0
    found = zip(claimed.tolist(), (claimed + shifts).tolist(), np.sqrt(np.diag(covariance)).tolist(), strict=True)
    return TuneCheck(p_value, dict(zip((SETTINGS[at] for at in tested), found, strict=True)))


def worst_stretch(
    evidence: Array, tune: Tune, among: tuple[str, ...] = SETTINGS
) -> tuple[Array, TuneCheck, tuple[int, int] | None]:
    """A file's evidence as one row, and its check; or the check and the entries of a part that fares far worse.

    The parts are the stretches, their pairs, the pairs of those, and so on. They are many, so the tails of their
    p-values must hold: each needs more breaks than a whole file, and counts only where it would be refused.
    """
    parts = []
    while len(evidence) > 1:
        parts += [
            (check_tune(row[None], tune, 4 * _FEWEST_BREAKS, among), (row["start"], row["stop"])) for row in evidence
        ]
        evidence = merged(evidence, 2)
    whole = check_tune(evidence, tune, among=among)
    part, entries = min(parts, key=lambda one: one[0].p_value, default=(whole, None))
    p_value = part.p_value * len(parts)
    # Where all of a file is off alike, its parts are not to blame.
    if entries is None or p_value > min(WRONG, whole.p_value):
        return evidence, whole, None
    return evidence, replace(part, p_value=p_value), entries
