"""Dividing jets' weights by their mean at each p_T, and choosing the jets that the mean is taken over.

A selection on what is inside the jets changes that mean for good reason, so it must be taken before any.
"""

import functools
import hashlib
import math
from collections.abc import Iterable, Sequence

import numpy as np

from homer_hep.attaching.jets.options import AUTO, NONE, RULE, Jets, check_unit, earlier_friends, mode_of
from homer_hep.attaching.routes import digest_of
from homer_hep.attaching.weighing import TOTALS, Weighing
from homer_hep.cluster.tasks import Workers, map_tasks
from homer_hep.errors import HomerError, warn
from homer_hep.io.eventfiles import EventFile
from homer_hep.io.outputs import user_path
from homer_hep.models.weigher import Weigher
from homer_hep.numerics.arrays import Array
from homer_hep.observables.jets import JetSource, has_particles
from homer_hep.samples.parts import Job, Store
from homer_hep.weights.jetnorm import NodeTotals

MEANS = "meanWeights"
# Ntuples that keep less of their histories than this are a skim.
_WHOLE = 0.95
_REFERENCE_EVENTS, _REFERENCE_FILES = 10_000, 20
# The decimals that a friend stores.
_DECIMALS = 6


def _stored_means(jets: Jets, weigher: Weigher) -> Array:
    folder = user_path(jets.normalise)
    found = set()
    for name, record, about in earlier_friends(jets):
        if MEANS not in record or (record["request"]["model"], about["radius"]) != (weigher.fingerprint, jets.cone):
            raise HomerError(
                f"--normalise {folder}: {name} does not hold jet weights from histories with this model, "
                "tune and radius. Name the output of such an attach."
            )
        if about.get("rule") != RULE:
            raise HomerError(
                f"--normalise {folder}: {name} is from a homer-hep that chose a jet's breaks in another way, so "
                "its mean weights do not apply. Run that attach again with --overwrite."
            )
        found.add(tuple(map(tuple, record[MEANS])))
    if len(found) != 1:
        cause = "friends with different normalisations" if found else "no friend tree"
        raise HomerError(f"--normalise {folder} has {cause}. Name the output of one attach, or {AUTO} or {NONE}.")
    return np.array(found.pop())


def _clustered_totals(task: tuple[Job, int]) -> Array:
    job, events = task
    return job.run(0, events)[TOTALS].values.sum(axis=0)


class Normaliser:
    """Checks how `jets` are to be normalised before the long work, and finds their means after it."""

    def __init__(self, jets: Jets, files: Sequence[EventFile], weigher: Weigher) -> None:
        self.jets, self._none = jets, NodeTotals.none(weigher.variations)
        self._given = None if mode_of(jets) else _stored_means(jets, weigher)
        made_of = mode_of(jets) if self._given is None else hashlib.sha256(self._given.tobytes()).hexdigest()[:16]
        # Whether the jets of all files are normalised together.
        self.needs_all = made_of == AUTO
        self.details = {"normalise": f"{AUTO} {digest_of(files)}" if self.needs_all else made_of}

    def _totals(self, stores: Iterable[Store]) -> NodeTotals:
        return NodeTotals(sum((one.sum(axis=0) for store in stores for one in store.each(TOTALS)), self._none.sums))

    def means(self, stores: Iterable[Store]) -> Array:
        if self._given is not None:
            return self._given
        return (self._totals(stores) if self.needs_all else self._none).means().round(_DECIMALS)

    def means_of_skim(
        self, stores: Iterable[Store], kept: float, histories: Sequence[tuple[EventFile, Weighing]], client: Workers
    ) -> Array:
        """For ntuples that have `kept` this share of the histories. A skim takes jets that are clustered from those."""
        if not self.needs_all or kept >= _WHOLE:
            return self.means(stores)
        chosen = sorted((one for one in histories if one[0].entries), key=lambda one: one[0].identity)[
            :_REFERENCE_FILES
        ]
        if not all(weighing.recovery or has_particles(file) for file, weighing in chosen):
            warn(
                f"The ntuples keep {kept:.0%} of their histories, which hold no particles, so the weights are "
                "normalised on the skim. That hides any change in the efficiency of its cuts. To keep it, attach "
                "to ntuples with no cut first, and pass their weights as --normalise DIR."
            )
            return self.means(stores)
        check_unit(self._totals(stores).median_pt)
        share, source = (
            min(1, _REFERENCE_EVENTS / sum(file.entries for file, _ in chosen)),
            JetSource(None, self.jets.cone),
        )
        tasks = {
            file.path: (Job(file, functools.partial(one.own, source), None, one.block), math.ceil(share * file.entries))
            for file, one in chosen
        }
        return (
            NodeTotals(np.sum(map_tasks(client, _clustered_totals, tasks, "Normalising"), axis=0))
            .means()
            .round(_DECIMALS)
        )
