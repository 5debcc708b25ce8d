"""Checking a join: how many rows it matches, and whether they agree with their histories in what both sides know."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from homer_hep.cluster.tasks import Workers, map_tasks
from homer_hep.errors import HomerError, listing, warn
from homer_hep.histories.columns import final_particles
from homer_hep.histories.recovery import Recovery
from homer_hep.io import branches
from homer_hep.io.eventfiles import EventFile, Reader, reading
from homer_hep.numerics.arrays import Array, counts_of, flat, offsets_from
from homer_hep.observables.cones import Axes, owners
from homer_hep.observables.jets import ROLES, JetSource, jet_source, members_of
from homer_hep.samples.idindex import IdIndex

_ROWS = 200
# Numbers of each event that an ntuple may have kept, if with other cuts or another scale.
_SHARED = (
    branches.GEN_WEIGHT,
    branches.PRIMARY_FLAVOUR,
    branches.counter(branches.PARTICLE),
    branches.counter(branches.BREAK),
)
# The hadrons by which even a soft jet's core exceeds the same cone at right angles to it.
_LEAST_EXCESS = 1.0
_MEND = "Check that the ids count events alike on both sides, and that --histories is the sample that it was made from."


class _Found(NamedTuple):
    """`excess` is the mean number of hadrons by which the jets exceed a cone beside them, and its error."""

    matched: int
    examples: str
    excess: tuple[float, float] | None
    unrelated: list[str]


def _hardest(jets: Axes) -> Axes:
    """Each event's hardest jet, which is seldom one of pile-up."""
    events = np.repeat(np.arange(len(jets.counts)), jets.counts)
    places = np.lexsort((-jets.pt, events))[offsets_from(jets.counts)[:-1][jets.counts > 0]]
    return Axes(np.minimum(jets.counts, 1), jets.pt[places], jets.eta[places], jets.phi[places])


def _hadrons(reader: Reader, recovery: Recovery | None, start: int, stop: int) -> Axes | None:
    if recovery is not None:
        particles = final_particles(recovery.read(reader, start, stop))
        return Axes.from_momenta(counts_of(particles), *(flat(particles[name]) for name in ("px", "py", "pz")))
    if branches.member(branches.BREAK, "eta") not in reader.file.branches:
        return None
    breaks = reader.collection(branches.BREAK, ("eta", "phi"), start, stop)
    return Axes(counts_of(breaks), *(flat(breaks[name]) for name in ("eta", "eta", "phi")))


def _excess(jets: Axes, radius: float, hadrons: Axes) -> tuple[float, float] | None:
    jets = _hardest(jets)
    cones = jets, jets._replace(phi=jets.phi + np.pi / 2)
    near = [np.bincount(owners(hadrons, one, 0.75 * radius) + 1, minlength=len(jets.pt) + 1)[1:] for one in cones]
    excess = (near[0] - near[1])[np.isfinite(jets.eta)]
    return (float(excess.mean()), max(float(excess.std()), 1.0) / len(excess) ** 0.5) if len(excess) >= 10 else None


def _is_unrelated(ours: Array, theirs: Array) -> bool:
    """Whether two columns both vary, and their ranks are far less correlated than those of one quantity."""
    from scipy.stats import spearmanr

    if len(ours) < 30 or min(np.mean(one != np.median(one)) for one in (ours, theirs)) < 0.1:
        return False
    return bool(abs(spearmanr(ours, theirs).statistic) + ndtri(0.999) / len(ours) ** 0.5 < 0.5)


def _look(task: tuple[EventFile, JetSource | None, IdIndex, Sequence[EventFile], Mapping[str, Recovery]]) -> _Found:
    file, source, index, histories, recoveries = task
    matched, examples, excess, unrelated, is_compared = 0, "", None, [], False
    with reading(file) as reader:
        for start, stop in file.chunks():
            keys, rows = index.keys_and_rows(reader, start, stop)
            matched, examples = matched + int((rows >= 0).sum()), examples or index.examples(keys[rows < 0])
            if is_compared or not (rows >= 0).any():
                continue
            # The rows whose histories lie together, at the start of the file that has most of them.
            homes = np.searchsorted(index.starts, rows, side="right") - 1
            owner = int(np.argmax(np.bincount(homes[rows >= 0])))
            chosen = np.flatnonzero(homes == owner)
            chosen = chosen[np.argsort(rows[chosen], kind="stable")][:_ROWS]
            chosen = chosen[rows[chosen] - rows[chosen[0]] < histories[owner].chunks()[0][1]]
            events, is_compared = rows[chosen] - index.starts[owner], True
            stop = start + int(chosen.max()) + 1
            with reading(histories[owner]) as theirs:
                span = int(events[0]), int(events[-1]) + 1
                if source and (hadrons := _hadrons(theirs, recoveries.get(theirs.file.path), *span)):
                    jets = source.read(reader, start, stop).of_events(chosen)
                    excess = _excess(jets, source.radius, hadrons.of_events(events - events[0]))
                for name in (name for name in _SHARED if name in file.branches & theirs.file.branches):
                    stored = theirs.column(name, *span)[events - events[0]]
                    unrelated += [name] * _is_unrelated(reader.column(name, start, stop)[chosen], stored)
    return _Found(matched, examples, excess, unrelated)


def _own_jets(file: EventFile) -> JetSource | None:
    """Jets that an ntuple happens to have."""
    name = next((name for name in ("GenJet", "Jet") if members_of(file, name).keys() >= set(ROLES)), None)
    return None if name is None else jet_source(file, name, {}, 0.4, "GeV", lenient=True)


def _judge_content(file: EventFile, found: _Found, *, has_jet_weights: bool) -> None:
    if found.excess and found.excess[0] < _LEAST_EXCESS / 2:
        message = (
            f"{file.name}: its jets do not lie where the hadrons of their joined histories went, so its ids seem to "
            f"name other events. {_MEND}"
        )
        if has_jet_weights and found.excess[0] + 3 * found.excess[1] < _LEAST_EXCESS:
            raise HomerError(message)
        warn(message)
    if found.unrelated:
        warn(
            f"{file.name}: its {listing(found.unrelated)} has nothing to do with that of the joined histories. Unless "
            f"it was replaced, the ids name other events, and the weights are wrong. {_MEND}"
        )


def check_join(
    files: Sequence[EventFile],
    sources: Mapping[str, JetSource],
    histories: Sequence[EventFile],
    index: IdIndex,
    client: Workers,
    recoveries: Mapping[str, Recovery] | None = None,
) -> dict[str, str]:
    """Refuse a join that is empty or wrong. Returns the refusal of each file that has rows without a history."""
    tasks = {
        file.path: (file, sources.get(file.path) or _own_jets(file), index, histories, recoveries or {})
        for file in files
    }
    results, refusals = map_tasks(client, _look, tasks, "Checking the join"), {}
    alone = f" If the run numbers differ, and the event number alone is unique, pass --id {branches.RUN}=none."
    mend = "Check --histories and --id." + alone * (branches.RUN in index.ids)
    if (rows := sum(file.entries for file in files)) and not any(found.matched for found in results):
        examples = next(found.examples for found in results if found.examples)
        raise HomerError(
            f"None of the {rows:,} rows of {listing((file.name for file in files), 3)} has a history, "
            f"such as {examples}. {mend}"
        )
    for file, found in zip(files, results, strict=True):
        _judge_content(file, found, has_jet_weights=bool(sources))
        if found.matched < file.entries and not index.allow_unmatched:
            refusals[file.path] = (
                f"{file.name}: {file.entries - found.matched} of {file.entries} events have no history, such as "
                f"{found.examples}. {mend} Or pass --allow-unmatched to give them weight 1 and the flag "
                f"{branches.UNMATCHED}." + " If it is real data, leave it out." * (not found.matched)
            )
        elif file.entries and not found.matched:
            warn(f"No row of {file.name} has a history, so all its weights are 1. {mend}")
    return refusals
