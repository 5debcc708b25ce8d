"""A look at the first events of a sample, before any long work: what made them, and with which tune."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from homer_hep.errors import HomerError, warn
from homer_hep.histories.columns import Solved
from homer_hep.histories.examining import HADRONS, examined, filtered_for, first_events
from homer_hep.histories.recovery import Collisions, Recovery
from homer_hep.histories.refusals import FEW_HADRONS, unsolved_message
from homer_hep.histories.strings.recovering import KINDS
from homer_hep.histories.tunecheck import (
    DOUBTFUL,
    SETTINGS,
    UNFILTERED,
    WRONG,
    TuneCheck,
    check_tune,
    evidence_of,
    worst_stretch,
)
from homer_hep.histories.tunes import Tune, read_tune
from homer_hep.histories.versions import log_likelihoods, still_possible
from homer_hep.io import branches
from homer_hep.io.eventfiles import EventFile
from homer_hep.io.outputs import PathLike
from homer_hep.numerics.arrays import Array
from homer_hep.records.layouts import record_layout

_LEAST_SOLVED, _WELL_SOLVED = 0.5, 0.95
# Of the hadrons of open strings, a thousandth fails at most, and 3 to 14% in another frame than PYTHIA's. Beyond this
# share, so many of them give a warning, and a refusal.
_MOVED_SHARE, _MAYBE_MOVED, _MOVED = 0.01, 60, 150
# The named tunes whose strings break differently.
FAMILIES = {"monash": "monash (whose strings cp5 and a14 share)", "4c": "4c"}


@dataclass(frozen=True)
class GeneratedWith:
    """How to recover the histories of a sample that has a whole event record.

    `tune` is "monash", "4c", "cp5", "a14", or the PYTHIA card. `branches` maps roles (px, py, pz or pt, eta, phi; mass
    or energy; pdgId; mother1, mother2, daughter1, daughter2; status; colour, anticolour; run, event, weight) to the
    branches of a tree whose layout is not a known one, and `unit` is then "GeV" or "MeV". With `trusted`, a tune that
    the breaks contradict gives a warning and not an error. `version` is PYTHIA's, such as "8.312". Without it, the
    first events show what they can of it.

    >>> GeneratedWith("cp5").trusted
    False
    """

    tune: PathLike
    branches: Mapping[str, str] | None = None
    unit: str | None = None
    trusted: bool = False
    version: str | None = None

    def __post_init__(self) -> None:
        if self.version is not None and not (isinstance(self.version, str) and re.fullmatch(r"8\.\d{3}", self.version)):
            raise HomerError(f'PYTHIA\'s version must be written as in "8.312", not {self.version!r}.')

    @classmethod
    def of(cls, given: "GeneratedWith | PathLike") -> "GeneratedWith":
        return given if isinstance(given, GeneratedWith) else cls(given)


def recovery_of(file: EventFile, given: GeneratedWith, tune: Tune) -> Recovery:
    if file.has_collection(branches.BREAK):
        raise HomerError(
            f"{file.path} has its histories already, so there is nothing to recover. Leave --generated-with out."
        )
    layout = record_layout(file, given.branches, given.unit)
    return Recovery(replace(file, weight=layout.weight), layout, tune, given.trusted)


@dataclass(frozen=True)
class Survey:
    """`tune` has the beams of the events, and their likeliest version. `is_sure` says that they settle that.

    `evidence` is that of each file that was looked into. `unknown` are frequent hadrons that the tune cannot make.
    """

    tune: Tune
    is_sure: bool
    evidence: dict[str, Array]
    unknown: list[int]


def survey(recoveries: Sequence[Recovery], tune: Tune, *, thorough: bool = True) -> Survey:
    """Refuses a record that cannot be recovered. Unless `thorough`, it stops once the version is settled."""
    tunes = tune.candidates
    likelihoods, hadrons, collisions, unknown = np.zeros(len(tunes)), 0, None, set[int]()
    evidence: list[dict[str, list[Array]]] = [{} for _ in tunes]
    for recovery, (start, records, strings) in ((one, head) for one in recoveries for head in first_events(one)):
        name = recovery.file.name
        found = [Solved.of(one, records, strings, recovery.changes) for one in tunes]
        # A file may begin with events that have no strings.
        if start == 0 or hadrons < FEW_HADRONS:
            replace(recovery, tune=tune).check(found[0])
        for own, one, solved in zip(evidence, tunes, found, strict=True):
            own.setdefault(name, []).append(evidence_of(solved, one.generator.settings, start))
        likelihoods += log_likelihoods(found)
        kept = still_possible(likelihoods, start + len(records.offsets) - 1)
        tunes, evidence, likelihoods = [tunes[at] for at in kept], [evidence[at] for at in kept], likelihoods[kept]
        hadrons, collisions = hadrons + len(strings.hadrons), collisions or Collisions.of(records)
        unknown.update(found[0].unknown(tune))
        if hadrons >= HADRONS or (not thorough and len(tunes) == 1):
            break
    if collisions is None:
        raise HomerError(f"{recoveries[0].file.name} holds no event. Check the path.")
    best = int(np.argmax(likelihoods))
    tune = tunes[best].with_settings(collisions.beams | {"Beams:eCM": collisions.sqrt_s})
    tune = replace(tune, generator=replace(tune.generator, sqrt_s=collisions.sqrt_s))
    joined = {name: np.concatenate(parts) for name, parts in evidence[best].items()}
    return Survey(tune, not np.ptp(likelihoods), joined, sorted(unknown))


def fitting_tunes(recovery: Recovery) -> list[str]:
    """The families of named tunes that a file's first events agree with."""

    def fits(name: str) -> bool:
        try:
            found = survey([replace(recovery, trusted=False)], read_tune(name))
        except HomerError:
            return False
        return check_tune(found.evidence[recovery.file.name], found.tune).p_value > DOUBTFUL and not found.unknown

    return [name for name in FAMILIES if fits(name)]


def solved_share(evidence: Array) -> float:
    """Of the primary hadrons in the strings that were tried."""
    return float(evidence["solved"].sum() / total) if (total := evidence["hadrons"].sum()) else 1.0


def _disagreement(recovery: Recovery, entries: tuple[int, int] | None, check: TuneCheck) -> str:
    found = f"not generated with {recovery.tune.name}, unless a generator filter on hadrons explains this"
    found += f" (p = {check.p_value:.0e}): {check.differences}."
    if entries:
        where = f"entries {entries[0]} to {entries[1] - 1} of {recovery.file.name}"
        return f"{where} were {found} If the file joins several jobs, give each one its own tune."
    names = [FAMILIES[name] for name in fitting_tunes(recovery)]
    fits = f"The tune {' or '.join(names)} fits this file." if names else "No named tune fits: give its own card."
    return f"{recovery.file.name} was {found} {fits}"


def check_frame(recovery: Recovery, evidence: Array, *, final: bool = True) -> None:
    """Refuse a record whose open strings fail as they do when it was moved in a way that its beams do not show."""
    tried, solved = (evidence[name][:, KINDS.index("open")].sum() for name in ("hadrons", "solved"))
    if (excess := tried - solved - _MOVED_SHARE * tried) > _MAYBE_MOVED:
        message = (
            f"{recovery.file.name}: {1 - solved / tried:.1%} of the hadrons of open strings cannot be solved. Its "
            "events seem to have been rotated, mirrored or boosted after PYTHIA in a way that their beams do not show, "
            "or to have inexact masses. Shifts are then off by up to a third. Use the record as PYTHIA wrote it"
        )
        if excess > _MOVED and not recovery.trusted:
            raise HomerError(f"{message}, or accept that with --trust-tune.")
        if final:
            warn(f"{message}.")


def _file_check(
    recovery: Recovery, evidence: Array, final: bool
) -> tuple[Array, TuneCheck, tuple[int, int] | None, bool]:
    """As `worst_stretch`, and whether a filter explains why the flavours are not the tune's."""
    found = worst_stretch(evidence, recovery.tune)
    if found[1].p_value > DOUBTFUL or not (hadron := filtered_for(recovery)):
        return *found, False
    if final:
        warn(
            f"Each event of {recovery.file.name} has {hadron}, as after a generator filter, so only a, b and σ of its "
            "tune are tested. The weights hold, and their mean includes the change in the filter's efficiency."
        )
    return *worst_stretch(evidence, recovery.tune, UNFILTERED), True


def judge(evidence: Iterable[tuple[Recovery, Array]], *, final: bool = True) -> tuple[float, TuneCheck]:
    """Refuse a tune that the sample, a file or a part of one contradicts. Only a `final` verdict warns.

    `evidence` has that of each file. Returns the share of the hadrons that was solved, and the check of all together.
    """
    totals, suspects, among = [], [], SETTINGS
    for recovery, own in evidence:
        total, check, entries, is_filtered = _file_check(recovery, own, final)
        among = UNFILTERED if is_filtered else among
        totals.append(total)
        suspects.append((check, entries, recovery))
        if final and (share := solved_share(total)) < _WELL_SOLVED:
            warn(
                f"Only {share:.0%} of the primary hadrons of {recovery.file.name} are in strings that were "
                "solved. The other strings get weight 1, so every shift will be too small by about their share."
            )
    check, entries, recovery = min(suspects, key=lambda suspect: suspect[0].p_value)
    together, p_value = check_tune(np.concatenate(totals), recovery.tune, among=among), check.p_value * len(suspects)
    if together.p_value < p_value:
        check, entries, p_value = together, None, together.p_value
    if p_value < WRONG and not recovery.trusted:
        message = _disagreement(recovery, entries, check)
        raise HomerError(
            f"{message[0].upper() + message[1:] if entries else message} Weights from another tune would be wrong. "
            "Correct --generated-with, or if you are sure of it, pass --trust-tune: a filter does the weights no harm."
        )
    for total, (_, _, one) in zip(totals, suspects, strict=True):
        check_frame(one, total, final=final)
    if final and p_value < DOUBTFUL:
        warn(f"It seems that {_disagreement(recovery, entries, check)} With another tune, these weights are wrong.")
    elif final and not together.can_tell and any(total["hadrons"].any() for total in totals):
        warn(
            f"The sample is too small to tell whether it was generated with {recovery.tune.name}. If it was not, the "
            "weights are wrong. About 100 Z decays or 10 pp events are needed for the check."
        )
    return solved_share(np.concatenate(totals)), together


def plan_recovery(
    files: Sequence[EventFile], generated_with: GeneratedWith | PathLike, *, thorough: bool = True
) -> tuple[list[Recovery], TuneCheck]:
    """Refuses what cannot be recovered, and a tune that the first events contradict."""
    given = GeneratedWith.of(generated_with)
    tune = read_tune(given.tune, given.version)
    recoveries = [examined(recovery_of(file, given, tune), strict=file is files[0]) for file in files]
    found = survey(recoveries, tune, thorough=thorough)
    recoveries = [replace(one, tune=found.tune) for one in recoveries]
    looked_at = [(one, found.evidence[one.file.name]) for one in recoveries if one.file.name in found.evidence]
    evidence = np.concatenate(list(found.evidence.values()))
    share = solved_share(evidence) if evidence["hadrons"].sum() >= FEW_HADRONS else 1.0
    if share < _LEAST_SOLVED or found.unknown:
        message = unsolved_message(looked_at[0][0].file.name, tune.name, share, found.unknown)
        if share < _LEAST_SOLVED or not given.trusted:
            raise HomerError(message)
        warn(message)
    return recoveries, judge(looked_at, final=False)[1]
