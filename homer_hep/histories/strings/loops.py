"""One history of a closed loop of gluons.

PYTHIA opens a loop with a first cut, whose place and kick the hadrons fix only roughly. A short Markov chain draws them
from their posterior, so this history is only approximately distributed as the true one.
"""

import math
from typing import NamedTuple

from homer_hep.histories.strings.chains import End, first_end
from homer_hep.histories.strings.regions import Vertex
from homer_hep.histories.strings.rows import Rows
from homer_hep.histories.strings.rules import (
    Rules,
    draw_kick,
    draw_z,
    first_flavour,
    kick_density,
    kick_width,
    z_density,
)
from homer_hep.histories.strings.solving import Work, lay_out, solve, write_chains
from homer_hep.histories.strings.undoing import Hadrons, follow_flavours, start_flavours
from homer_hep.histories.strings.vectors import dot, gaussians, get, kernel, merged, plus, put, scaled, uniform
from homer_hep.numerics.arrays import Array

# PYTHIA places the cut by a step with this m_T² in GeV², or this share of the piece's W² if that is less.
_CUT_MT2, _CUT_SHARE = 25.0, 0.1
# The flavours of a cut, with their rough odds.
_FLAVOURS = (
    (1, 1.0),
    (2, 1.0),
    (3, 0.2),
    (2101, 0.1),
    (3101, 0.02),
    (3201, 0.02),
    (1103, 0.02),
    (2203, 0.02),
    (3303, 1e-3),
)
# Each piece first gets so many cuts drawn. The better half of the pieces then get so many moves, and so on.
_DRAWS, _MOVES, _LAST_MOVES = 30, 45, 300
# Below any likelihood. A cut with no history scores this, plus a bonus for each hadron that it explains.
_NO_HISTORY, _BONUS = -1e6, 2.0


class _Cut(NamedTuple):
    piece: int
    z: float
    px: float
    py: float


@kernel
def _flavour(rules: Rules, work: Work, hadrons: Hadrons) -> int:
    """The unsigned id that the cut made, or 0."""
    flavours, summed, chosen, steps = work.sides[0].flavours, 0.0, 0, len(hadrons.ids) - 1
    for unsigned, odds in _FLAVOURS:
        start_flavours(flavours, first_flavour(rules, unsigned))
        for side in range(2):
            reached = follow_flavours(rules, flavours, 1 - 2 * side, hadrons.ids, side == 1, steps, work.random)
            odds *= math.exp(flavours.scales[1]) if reached == steps else 0.0
        summed += odds
        chosen = unsigned if uniform(work.random) * summed < odds else chosen
    return chosen


@kernel
def _w2(gluons: Array, piece: int) -> float:
    both = plus(get(gluons, piece), 1.0, get(gluons, (piece + 1) % len(gluons)))
    return dot(both, both) / 4


@kernel
def _log_prior(rules: Rules, gluons: Array, cut: _Cut, unsigned: int) -> float:
    """A density in ln(1 − z) and the kick."""
    odds, w2 = dot(get(gluons, cut.piece), get(gluons, (cut.piece + 1) % len(gluons))), _w2(gluons, cut.piece)
    odds *= (1 - cut.z) * z_density(rules, unsigned, unsigned, cut.z, min(_CUT_MT2, _CUT_SHARE * w2))
    return math.log(odds * kick_density(rules, kick_width(rules, unsigned), cut.px**2 + cut.py**2))


@kernel
def _moved(cut: _Cut, random: Array) -> _Cut:
    """By a step of any size: a hard gluon makes the posterior of z very narrow."""
    along, _ = gaussians(random, 0.003 ** uniform(random))
    x, y = gaussians(random, 0.3 * 0.1 ** uniform(random))
    which = int(3 * uniform(random))
    z = cut.z if which == 0 else 1 - (1 - cut.z) * math.exp(along)
    return _Cut(cut.piece, z, cut.px + x * (which != 1), cut.py + y * (which != 1))


@kernel
def _draw_cut(rules: Rules, gluons: Array, piece: int, unsigned: int, random: Array) -> _Cut:
    w2, z = _w2(gluons, piece), 0.0
    mt2 = max(min(_CUT_MT2, _CUT_SHARE * w2), 1e-3)
    while z < min(mt2 / w2, _CUT_SHARE):
        z = draw_z(rules, unsigned, unsigned, mt2, random)
    px, py = draw_kick(rules, unsigned, random)
    return _Cut(piece, z, px, py)


@kernel
def _ends(rules: Rules, gluons: Array, cut: _Cut, unsigned: int) -> tuple[End, End]:
    w2, triplet = _w2(gluons, cut.piece), unsigned if unsigned < 10 else -unsigned
    ahead, behind = 1 - cut.z, min(_CUT_MT2, _CUT_SHARE * w2) / (cut.z * w2)
    return (
        first_end(rules, triplet, Vertex(0, 0, ahead, behind, cut.px, cut.py, ahead * behind * w2)),
        first_end(rules, -triplet, Vertex(0, 0, behind, ahead, -cut.px, -cut.py, ahead * behind * w2)),
    )


@kernel
def _open(
    rules: Rules, work: Work, gluons: Array, room: Array, cut: _Cut, unsigned: int, ids: Array
) -> tuple[int, int]:
    for at in range(len(gluons) + 2):
        put(room, at, scaled(0.5, get(gluons, (cut.piece + at) % len(gluons))))
    return lay_out(rules, work, room[: len(gluons) + 2], _ends(rules, gluons, cut, unsigned), ids)


@merged
def _walk(
    rules: Rules,
    work: Work,
    gluons: Array,
    room: Array,
    cut: _Cut,
    moves: int,
    unsigned: int,
    hadrons: Hadrons,
    best: Array,
) -> None:
    """Metropolis steps within one piece. `best` holds z, the kick and the score of its cut, which may be none yet."""
    random, is_new = work.random, best[3] == -math.inf
    # All cuts of a piece share one layout. Each skips the random numbers of its own, which keeps released histories.
    before = random[0]
    flavoured = _open(rules, work, gluons, room, cut, unsigned, hadrons.ids)
    skipped, random[0] = random[0] - before, before
    for move in range(moves):
        drawn = is_new or (best[3] < _NO_HISTORY / 2 and move % 4 == 0)
        new = _draw_cut(rules, gluons, cut.piece, unsigned, random) if drawn else _moved(cut, random)
        if new.z * _w2(gluons, new.piece) > min(_CUT_MT2, _CUT_SHARE * _w2(gluons, new.piece)):
            random[0] += skipped
            meeting = solve(rules, work, flavoured, _ends(rules, gluons, new, unsigned), hadrons)
            score = max(meeting.log_likelihood, _NO_HISTORY + _BONUS * (meeting.steps[0] + meeting.steps[1]))
            score += _log_prior(rules, gluons, new, unsigned)
            if uniform(random) < math.exp(score - best[3]):
                cut = new
                best[0], best[1], best[2], best[3] = new.z, new.px, new.py, score


@merged
def recover_loop(
    rules: Rules, work: Work, gluons: Array, room: Array, cuts: Array, hadrons: Hadrons, rows: Rows
) -> float:
    """Write a history, and return the logarithm of its likelihood given the cut; or −∞.

    `room` takes the partons of the opened loop, and `cuts` a row for each piece.
    """
    unsigned, kept, moves, cut = _flavour(rules, work, hadrons), len(gluons), _DRAWS, _Cut(0, 0.5, 0.0, 0.0)
    for piece in range(len(gluons)):
        cuts[piece, 3] = -math.inf
    while unsigned and kept:
        for piece in range(len(gluons)):
            better = 0
            for other in range(len(gluons)):
                better += cuts[other, 3] > cuts[piece, 3]
            if better < kept or moves == _DRAWS:
                cut = _Cut(piece, cuts[piece, 0], cuts[piece, 1], cuts[piece, 2])
                _walk(rules, work, gluons, room, cut, moves, unsigned, hadrons, cuts[piece])
                cut = _Cut(piece, cuts[piece, 0], cuts[piece, 1], cuts[piece, 2])
                if kept == 1:
                    break
        kept = (kept + 1) // 2 if kept > 1 else 0
        moves = _LAST_MOVES if kept == 1 else _MOVES * (1 + (kept < 4))
    for _ in range(_DRAWS if cuts[cut.piece, 3] > _NO_HISTORY / 2 else 0):
        ends = _ends(rules, gluons, cut, unsigned)
        meeting = solve(rules, work, _open(rules, work, gluons, room, cut, unsigned, hadrons.ids), ends, hadrons)
        if meeting.log_likelihood > -math.inf:
            write_chains(rules, work, meeting, ends, hadrons, rows)
            return meeting.log_likelihood
    return -math.inf
