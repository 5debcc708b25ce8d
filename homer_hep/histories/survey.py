"""A look at the first events of a sample, before any long work: what made them, and with which tune."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from homer_hep.errors import HomerError, warn
from homer_hep.histories.columns import Solved
from homer_hep.histories.recovery import Collisions, Recovery
from homer_hep.histories.refusals import check_record, unsolved_message
from homer_hep.histories.strings.finding import find_strings
from homer_hep.histories.tunecheck import DOUBTFUL, WRONG, TuneCheck, check_tune, evidence_of, worst_stretch
from homer_hep.histories.tunes import Tune, read_tune
from homer_hep.histories.versions import log_likelihoods, still_possible
from homer_hep.io import branches
from homer_hep.io.eventfiles import EventFile, reading
from homer_hep.io.outputs import PathLike
from homer_hep.numerics.arrays import Array
from homer_hep.records.entries import Records
from homer_hep.records.layouts import record_layout

# The primary hadrons to look at, and how many at a time.
_HADRONS, _STEP, _FIRST_EVENTS = 30_000, 5_000, 20
_LEAST_SOLVED, _WELL_SOLVED = 0.5, 0.95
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


def _heads(recoveries: Sequence[Recovery]) -> Iterator[tuple[Recovery, int, Records]]:
    """The files' events in order, a few at a time."""
    for recovery in recoveries:
        start, step = 0, _FIRST_EVENTS
        with reading(recovery.file) as reader:
            while start < recovery.file.entries:
                yield recovery, start, (records := recovery.read(reader, start, min(start + step, reader.file.entries)))
                start, step = start + step, math.ceil(step * _STEP / max(len(find_strings(records).hadrons), 5 * step))


def survey(recoveries: Sequence[Recovery], tune: Tune, *, thorough: bool = True) -> Survey:
    """Refuses a record that cannot be recovered. Unless `thorough`, it stops once the version is settled."""
    tunes = tune.candidates
    likelihoods, hadrons, collisions, unknown = np.zeros(len(tunes)), 0, None, set[int]()
    evidence: list[dict[str, list[Array]]] = [{} for _ in tunes]
    for recovery, start, records in _heads(recoveries):
        strings, name = find_strings(records), recovery.file.name
        if start == 0:
            check_record(records, strings, name)
        found = [Solved.of(one, records, strings) for one in tunes]
        if start == 0:
            replace(recovery, tune=tune).check(found[0])
        for own, one, solved in zip(evidence, tunes, found, strict=True):
            own.setdefault(name, []).append(evidence_of(solved, one.generator.settings, start))
        likelihoods += log_likelihoods(found)
        kept = still_possible(likelihoods, start + len(records.offsets) - 1)
        tunes, evidence, likelihoods = [tunes[at] for at in kept], [evidence[at] for at in kept], likelihoods[kept]
        hadrons, collisions = hadrons + len(strings.hadrons), collisions or Collisions.of(records)
        unknown.update(found[0].unknown(tune))
        if hadrons >= _HADRONS or (not thorough and len(tunes) == 1):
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
    found = f"not generated with {recovery.tune.name} (p = {check.p_value:.0e}): {check.differences}."
    if entries:
        where = f"entries {entries[0]} to {entries[1] - 1} of {recovery.file.name}"
        return f"{where} were {found} If the file joins several jobs, give each one its own tune."
    names = [FAMILIES[name] for name in fitting_tunes(recovery)]
    fits = f"The tune {' or '.join(names)} fits this file." if names else "No named tune fits: give its own card."
    return f"{recovery.file.name} was {found} {fits}"


def judge(evidence: Iterable[tuple[Recovery, Array]], *, final: bool = True) -> tuple[float, TuneCheck]:
    """Refuse a tune that the sample, a file or a part of one contradicts. Only a `final` verdict warns.

    `evidence` has that of each file. Returns the share of the hadrons that was solved, and the check of all together.
    """
    totals, suspects = [], []
    for recovery, own in evidence:
        total, check, entries = worst_stretch(own, recovery.tune)
        totals.append(total)
        suspects.append((check, entries, recovery))
        if final and (share := solved_share(total)) < _WELL_SOLVED:
            warn(
                f"Only {share:.0%} of the primary hadrons of {recovery.file.name} are in strings that were "
                "solved. The other strings get weight 1, so every shift will be too small by about their share."
            )
    check, entries, recovery = min(suspects, key=lambda suspect: suspect[0].p_value)
    together, p_value = check_tune(np.concatenate(totals), recovery.tune), check.p_value * len(suspects)
    if together.p_value < p_value:
        check, entries, p_value = together, None, together.p_value
    if p_value < WRONG and not recovery.trusted:
        message = _disagreement(recovery, entries, check)
        raise HomerError(
            f"{message[0].upper() + message[1:] if entries else message} Weights from another tune would be wrong. "
            "Correct --generated-with, or if you are sure of it, pass --trust-tune."
        )
    if final and p_value < DOUBTFUL:
        warn(f"It seems that {_disagreement(recovery, entries, check)} With another tune, these weights are wrong.")
    elif final and not together.can_tell:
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
    recoveries = [recovery_of(file, given, tune) for file in files]
    found = survey(recoveries, tune, thorough=thorough)
    recoveries = [replace(one, tune=found.tune) for one in recoveries]
    looked_at = [(one, found.evidence[one.file.name]) for one in recoveries if one.file.name in found.evidence]
    share = solved_share(np.concatenate(list(found.evidence.values())))
    if share < _LEAST_SOLVED or found.unknown:
        message = unsolved_message(looked_at[0][0].file.name, tune.name, share, found.unknown)
        if share < _LEAST_SOLVED or not given.trusted:
            raise HomerError(message)
        warn(message)
    return recoveries, judge(looked_at, final=False)[1]
