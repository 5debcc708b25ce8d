"""The histories of event records: each string is solved in the way that its kind needs."""

import hashlib
import math
from pathlib import Path
from typing import NamedTuple

import numba
import numpy as np

from homer_hep.histories.strings.chains import first_end
from homer_hep.histories.strings.finding import GLUON, Strings
from homer_hep.histories.strings.junctionframe import Legs
from homer_hep.histories.strings.junctions import JUNCTION_WORK, recover_junction
from homer_hep.histories.strings.loops import recover_loop
from homer_hep.histories.strings.regions import SAME_PT2, string_end
from homer_hep.histories.strings.rows import BREAKS, CHAINS, FINALS, OVERFLOWS, Rows, forget_since, mark
from homer_hep.histories.strings.rules import Rules, first_flavour
from homer_hep.histories.strings.solving import WORK, Work, lay_out, solve, write_chains
from homer_hep.histories.strings.undoing import Hadrons, part
from homer_hep.histories.strings.vectors import (
    MOST_HADRONS,
    MOST_PARTONS,
    get,
    kernel,
    mass_of,
    merged,
    put,
    scaled,
    total,
    uniform,
)
from homer_hep.numerics.arrays import Array
from homer_hep.records.entries import Records

# A small string makes one or two hadrons and draws no z. A "shuffled" one has its partons out of order.
KINDS = ("open", "junction", "loop", "small", "shuffled", "other")
_OPEN, _JUNCTION, _LOOP, _SMALL, _SHUFFLED, _OTHER = range(len(KINDS))
# Hadrons whose momentum is further than this from their partons', as a share of the energy, are not tried.
MOST_IMBALANCE = 1e-3
# In GeV: a kick that counts as zero, given the rounding of stored momenta.
_NO_KICK = 1e-3
# A first search drops unlikely ways. Where it fails, a second keeps nearly all.
_NEGLIGIBLE = (1e-3, 1e-10)
# The mean and the spread of a hadron's part in the logarithm of a true solution's likelihood, with σ = 1 GeV.
_TYPICAL, _SPREAD = -4.33, 1.7
_STRING = np.dtype([("kind", "i8"), ("hadrons", "i8"), ("breaks", "i8"), ("finals", "i8"), ("logLikelihood", "f8")])
# Numba's cache notices a change in this file only, or in an argument's type. So a type is named after all the sources.
_SOURCES = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))))
_SPACE = np.dtype([("work", WORK), ("room", JUNCTION_WORK), (_SOURCES.hexdigest(), "i8")])


class Histories(NamedTuple):
    """Rows of `breaks` and of `finals`, string after string. `strings` says how many each has, and what it is.

    A string with no believable history has no rows, and a `logLikelihood` of −∞.
    """

    breaks: Array
    finals: Array
    strings: Array
    events: Array


@merged
def _recover_open(
    rules: Rules, work: Work, room: Array, ids: Array, partons: Array, hadrons: Hadrons, rows: Rows
) -> float:
    last = len(ids) - 1
    # The hadrons start from the first parton, unless a format has lost the partons' order.
    for turn in range(2):
        for at in range(last + 1):
            put(room, at, scaled(0.5 if 0 < at < last else 1.0, get(partons, last - at if turn else at)))
        one, other = int(ids[last * turn]), int(ids[last * (1 - turn)])
        ends = first_end(rules, one, string_end()), first_end(rules, other, string_end())
        meeting = solve(rules, work, lay_out(rules, work, room[: last + 1], ends, hadrons.ids), ends, hadrons)
        if meeting.log_likelihood > -math.inf:
            write_chains(rules, work, meeting, ends, hadrons, rows)
            return meeting.log_likelihood
    return -math.inf


@kernel
def _kind(rules: Rules, ids: Array, partons: Array, count: int) -> tuple[int, tuple[int, int, int, int]]:
    """Also the place after each of the last three partons that are no gluons."""
    ends, excess, bounds = 0, mass_of(total(partons)), (0, 0, 0, 0)
    for at in range(len(ids)):
        if ids[at] != GLUON:
            if first_flavour(rules, int(ids[at])) < 0:
                return _OTHER, bounds
            ends, excess = ends + 1, excess - rules.constituents[abs(ids[at])]
            bounds = (0, bounds[2], bounds[3], at + 1)
    excess -= 0.0 if ends else 2 * rules.constituents[1]
    if count == 1 or (count == 2 and (excess <= rules.least_string or ends == 3)):
        return _SMALL, bounds
    if len(ids) > MOST_PARTONS - 2 or count > MOST_HADRONS:
        return _OTHER, bounds
    if ends == 2 and bounds[2] == 1 and bounds[3] == len(ids):
        return _OPEN, bounds
    if ends == 3 and bounds[3] == len(ids):
        return _JUNCTION, bounds
    return (_LOOP if ends == 0 and len(ids) > 1 else _SHUFFLED if 2 <= ends <= 3 else _OTHER), bounds


@kernel
def _is_believable(rules: Rules, log_likelihood: float, count: int, kind: int) -> bool:
    """A false solution explains the hadrons badly all along, and would get an enormous weight."""
    typical = _TYPICAL - 2 * math.log(max(rules.sigma, 1e-3))
    deviations, allowance = (2.5, 3.0) if kind == _LOOP else (4.5, 14.0 if kind == _JUNCTION else 8.0)
    return log_likelihood > typical * count - deviations * _SPREAD * math.sqrt(count) - allowance


@numba.njit(cache=True, nogil=True, error_model="numpy", _nrt=False)
def _recover(
    tables: Array, space: Array, strings: Strings, ids: Array, momenta: Array, every: Hadrons, rows: Rows, found: Array
) -> None:
    rules, work, room = tables[0], space[0].work, space[0].room
    for string in range(len(found)):
        own, start, stop = found[string], strings.parton_starts[string], strings.parton_starts[string + 1]
        partons, hadrons = (
            momenta[start:stop],
            part(every, strings.hadron_starts[string], strings.hadron_starts[string + 1]),
        )
        if string == 0 or strings.events[string] != strings.events[string - 1]:
            rows.counts[CHAINS] = 0
        # From the string itself, so that its history does not depend on how the events are shared out.
        work.random[0] = 0
        for at in range(len(hadrons.ids)):
            work.random[0] ^= np.uint64(abs(hadrons.momenta[at, 0]) * 1e6)
            work.random[0] = np.uint64(uniform(work.random) * 2.0**63)
        own.kind, bounds = _kind(rules, ids[start:stop], partons, len(hadrons.ids))
        own.hadrons, own.breaks, own.finals = len(hadrons.ids), -rows.counts[BREAKS], -rows.counts[FINALS]
        own.logLikelihood, marked = 0.0 if own.kind == _SMALL else -math.inf, mark(rows)
        for negligible in _NEGLIGIBLE:
            if (
                own.logLikelihood > -math.inf
                or own.kind >= _SHUFFLED
                or not strings.imbalances[string] < MOST_IMBALANCE
            ):
                break
            for side in (work.sides[0], work.sides[1], room.legs.sides[0], room.legs.sides[1]):
                # The first cut of a loop is never known well enough to tell a small kick from none.
                side.negligible, side.no_kick = negligible, math.sqrt(SAME_PT2) if own.kind == _LOOP else _NO_KICK
            if own.kind == _OPEN:
                own.logLikelihood = _recover_open(rules, work, room.partons, ids[start:stop], partons, hadrons, rows)
            elif own.kind == _JUNCTION:
                legs = Legs(partons, bounds)
                own.logLikelihood = recover_junction(rules, work, room, legs, ids[start:stop], hadrons, rows)
            else:
                own.logLikelihood = recover_loop(rules, work, partons, room.partons, room.momenta, hadrons, rows)
            if not _is_believable(rules, own.logLikelihood, own.hadrons, own.kind):
                own.logLikelihood = -math.inf
                forget_since(rows, marked)
        own.breaks, own.finals = own.breaks + rows.counts[BREAKS], own.finals + rows.counts[FINALS]


def _four_momenta(records: Records, entries: Array) -> Array:
    """The energy follows from the mass. Taking a stored one would ruin the mass of a fast particle."""
    momenta = records.momenta[entries]
    momenta[:, 3] = np.sqrt(np.einsum("ij,ij->i", momenta, momenta))
    return momenta


def recover_histories(
    rules: Array, records: Records, strings: Strings, break_row: Array, final_row: Array, draws: int = 1
) -> Histories:
    """`break_row` and `final_row` are empty arrays of the rows to make.

    For a score with less noise, take more `draws` of the rejected chains and divide their part by that number.
    """
    space, found = np.zeros(1, _SPACE), np.zeros(len(strings.events), _STRING)
    ids, hadron_ids = (records.pdg_id[entries].astype(np.int64) for entries in (strings.partons, strings.hadrons))
    hadrons = Hadrons(hadron_ids, _four_momenta(records, strings.hadrons), records.momenta[strings.hadrons, 3].copy())
    capacity = (1 + 3 * draws) * len(hadron_ids) + 10_000
    while True:
        breaks, finals = np.empty(capacity, break_row.dtype), np.empty(capacity, final_row.dtype)
        rows = Rows(breaks, finals, np.zeros(4, np.int64), draws)
        _recover(rules, space, strings, ids, _four_momenta(records, strings.partons), hadrons, rows, found)
        if not rows.counts[OVERFLOWS]:
            return Histories(
                rows.breaks[: rows.counts[BREAKS]], rows.finals[: rows.counts[FINALS]], found, strings.events
            )
        capacity *= 4
