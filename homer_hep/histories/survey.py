"""A look at the first events of each record, before any long work: what made them, and with which tune."""

import functools
import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import digamma

from homer_hep.errors import HomerError, warn
from homer_hep.histories.columns import histories_of
from homer_hep.histories.refusals import check_record, check_strings, unsolved_message
from homer_hep.histories.strings.finding import find_strings
from homer_hep.histories.tunecheck import Slopes, TuneCheck, check_tune, slopes_of
from homer_hep.histories.tunes import STOP_MASS, Tune, read_tune
from homer_hep.io.eventfiles import EventFile, reading
from homer_hep.numerics.arrays import Array
from homer_hep.records.entries import Records
from homer_hep.records.layouts import RecordLayout, read_records

# Primary hadrons to look at: in all the files together, and at least in each.
HADRONS, _HADRONS_A_FILE = 30_000, 4_000
_FIRST_EVENTS = 20
# A claimed tune is refused below the first p-value, and doubted below the second.
_WRONG, DOUBTFUL = 1e-6, 1e-3
_LEAST_SOLVED = 0.5
# The named tunes whose strings break differently.
FAMILIES = {"monash": "monash (whose strings cp5 and a14 share)", "4c": "4c"}


@dataclass(frozen=True)
class Source:
    """A file with a record."""

    file: EventFile
    layout: RecordLayout

    @property
    def name(self) -> str:
        return self.file.name


@dataclass(frozen=True)
class Survey:
    """Of one file. `likelihoods`, `solved` and `slopes` have an entry for each of the tune's stop masses.

    `beams` are PYTHIA's settings for them. `unknown` are frequent primary hadrons that the tune cannot make.
    """

    events: int
    entries: float
    sqrt_s: float
    beams: dict[str, int]
    likelihoods: Array
    solved: Array
    slopes: list[Slopes]
    unknown: list[int]


def _collisions(records: Records) -> tuple[float, dict[str, int]]:
    events = np.searchsorted(records.offsets, np.flatnonzero(records.final), side="right") - 1
    momenta = records.momenta[records.final]
    parts = [np.bincount(events, part) for part in (*momenta.T[:3], np.linalg.norm(momenta, axis=1))]
    moving = np.linalg.norm(parts[:3], axis=0)
    sqrt_s = float(f"{np.median(np.sqrt(np.maximum(parts[3] ** 2 - moving**2, 0))):.6g}")
    first = np.setdiff1d(np.flatnonzero(records.pdg_id[: records.offsets[1]] != 90), records.children)[:2]
    beams = {f"Beams:id{side}": int(records.pdg_id[at]) for side, at in zip("AB", first, strict=False)}
    # With this frame type, later stages measure how the collisions move.
    return sqrt_s, beams | {"Beams:frameType": 1 if np.median(moving) < 1e-4 * sqrt_s else 4}


def survey(task: tuple[Source, Tune, int]) -> Survey:
    source, tune, hadrons = task
    with reading(source.file) as reader:
        records = read_records(reader, source.layout, 0, min(_FIRST_EVENTS, source.file.entries))
        wanted = math.ceil(_FIRST_EVENTS * hadrons / max(len(find_strings(records).hadrons), 5 * _FIRST_EVENTS))
        records = read_records(reader, source.layout, 0, events := min(wanted, source.file.entries))
    strings = find_strings(records)
    check_record(records, strings, source.name)
    tunes = [tune.with_settings({STOP_MASS: mass}) for mass in tune.stop_masses]
    found = [histories_of(one, records, strings) for one in tunes]
    check_strings(found[0], source.name)
    # The harmonic number of the rejected chains averages to −ln of the acceptance, which normalises the likelihood.
    scores = np.array([one.strings["logLikelihood"] + digamma(np.maximum(one.strings["finals"], 1)) for one in found])
    species, counts = np.unique(np.abs(records.pdg_id[strings.hadrons]), return_counts=True)
    unknown = ~np.isin(species, np.abs(tune.rules["outcomes"]["hadron"])) & (counts > 1 + 1e-3 * counts.sum())
    return Survey(
        events,
        len(records.pdg_id) / events,
        *_collisions(records),
        scores[:, np.isfinite(scores).all(axis=0)].sum(axis=1),
        np.isfinite(scores) @ found[0].strings["hadrons"] / len(strings.hadrons),
        [slopes_of(one, its.generator.settings) for one, its in zip(found, tunes, strict=True)],
        species[unknown].tolist(),
    )


def hadrons_a_file(files: int) -> int:
    return max(HADRONS // files, _HADRONS_A_FILE)


def best_stop_mass(surveys: Sequence[Survey]) -> int:
    return int(np.argmax(sum(one.likelihoods for one in surveys)))


def checked(tune: Tune, surveys: Sequence[Survey], stop_mass: int | None = None) -> TuneCheck:
    index = best_stop_mass(surveys) if stop_mass is None else stop_mass
    return check_tune(functools.reduce(operator.add, (one.slopes[index] for one in surveys)), tune.generator.settings)


def fitting_tunes(source: Source) -> list[str]:
    """The families of named tunes that a file agrees with."""
    tunes = {name: read_tune(name) for name in FAMILIES}
    surveys = {name: survey((source, tune, HADRONS)) for name, tune in tunes.items()}
    return [
        name
        for name, found in surveys.items()
        if checked(tunes[name], [found]).p_value > DOUBTFUL and found.solved.max() > _LEAST_SOLVED and not found.unknown
    ]


def _disagreement(source: Source, tune: Tune, check: TuneCheck) -> str:
    names = [FAMILIES[name] for name in fitting_tunes(source)]
    fits = (
        f"The tune {' or '.join(names)} fits this file." if names else "No named tune fits: give the sample's own card."
    )
    return f"{source.name} was not generated with {tune.name} (p = {check.p_value:.0e}): {check.differences}. {fits}"


def judge(tune: Tune, sources: Sequence[Source], surveys: Sequence[Survey], *, trusted: bool) -> TuneCheck:
    """Refuse a tune that some file contradicts, or with `trusted` only warn. Returns the check of all together."""
    index = best_stop_mass(surveys)
    for source, found in zip(sources, surveys, strict=True):
        if found.solved[index] < _LEAST_SOLVED or found.unknown:
            message = unsolved_message(source.name, tune.name, found.solved[index], found.unknown)
            if not trusted or found.solved[index] < _LEAST_SOLVED:
                raise HomerError(message)
            warn(message)
    each, together = [checked(tune, [found], index) for found in surveys], checked(tune, surveys)
    worst = int(np.argmin([check.p_value for check in each]))
    p_value, check = min(
        (each[worst].p_value * len(each), each[worst]), (together.p_value, together), key=lambda x: x[0]
    )
    if p_value < _WRONG and not trusted:
        raise HomerError(
            f"{_disagreement(sources[worst], tune, check)} Weights from another tune would be wrong. Correct "
            "--generated-with, or if you are sure of it, pass --trust-tune."
        )
    if p_value < DOUBTFUL:
        warn(f"It seems that {_disagreement(sources[worst], tune, check)} With another tune, these weights are wrong.")
    elif not together.can_tell:
        warn(
            f"The sample is too small to tell whether it was generated with {tune.name}. If it was not, the weights "
            "are wrong. About 100 Z decays or 10 pp events are needed for the check."
        )
    return together
