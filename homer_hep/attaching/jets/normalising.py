"""Dividing jets' weights by their mean at each p_T, and choosing the jets that the mean is taken over.

A selection on what is inside the jets changes that mean for good reason, so it must be taken before any.
"""

from __future__ import annotations

import hashlib
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from homer_hep.attaching.jets.options import (
    AUTO,
    JET_ROWS,
    NONE,
    RULE,
    Jets,
    check_unit,
    jet_columns,
    mode_of,
    source_of,
)
from homer_hep.attaching.jets.weighing import Weighed, require_directions, weigh_jets
from homer_hep.attaching.method import BROKEN_JETS, AttachRequest, Weigher, digest_of
from homer_hep.cluster.tasks import map_tasks
from homer_hep.errors import HomerError, warn
from homer_hep.io import branches
from homer_hep.io.eventfiles import EventFile, Reader, open_events, reading
from homer_hep.io.friends import WEIGHT_FRIENDS
from homer_hep.io.outputs import user_path
from homer_hep.models.base import Model
from homer_hep.numerics.arrays import Array
from homer_hep.observables.jets import JetSource, has_particles
from homer_hep.weights.jetnorm import NodeTotals, normalised

if TYPE_CHECKING:
    from distributed import Client

_MEANS = "meanWeights"
# Ntuples that keep less of their histories than this are a skim.
_WHOLE = 0.95
_REFERENCE_EVENTS, _REFERENCE_FILES = 10_000, 20
# The decimals that a friend stores.
_DECIMALS = 6


@dataclass(frozen=True)
class JetWeigher(Weigher):
    name: str
    source: JetSource
    load: Callable[[int], Weighed]
    means: Array
    flag_unmatched: bool
    variations: list[str]

    @property
    def stored(self) -> dict[str, Any]:
        return {_MEANS: self.means.tolist()}

    def columns(self, reader: Reader, start: int, stop: int, tally: Counter[str]) -> dict[str, Any]:
        jets, weights, matched = self.load(start)
        tally[BROKEN_JETS] += int(np.isnan(jets.eta).sum())
        flags = {branches.UNMATCHED: ~matched} if self.flag_unmatched else {}
        return (
            jet_columns(self.name, self.source, jets, self.variations, normalised(weights, self.means, jets.pt)) | flags
        )


def _stored_means(jets: Jets, model: Model) -> Array:
    folder = user_path(jets.normalise)
    found = set()
    for path in sorted(folder.glob(f"[!.]*{WEIGHT_FRIENDS.suffix}")):
        record = open_events(str(path), WEIGHT_FRIENDS.tree).provenance
        request = record.get("request", {})
        about = request.get("jets") or request.get(JET_ROWS, {})
        if _MEANS not in record or (request["model"], about["radius"]) != (model.fingerprint, jets.cone):
            raise HomerError(
                f"--normalise {folder}: {path.name} does not hold jet weights from histories with this model, "
                "tune and radius. Name the output of such an attach."
            )
        if about.get("rule") != RULE:
            raise HomerError(
                f"--normalise {folder}: {path.name} is from a homer-hep that chose a jet's breaks in another way, so "
                "its mean weights do not apply. Run that attach again with --overwrite."
            )
        found.add(tuple(map(tuple, record[_MEANS])))
    if len(found) != 1:
        cause = "friends with different normalisations" if found else "no friend tree"
        raise HomerError(f"--normalise {folder} has {cause}. Name the output of one attach, or {AUTO} or {NONE}.")
    return np.array(found.pop())


def _clustered_sums(task: tuple[EventFile, int, Model, float]) -> NodeTotals:
    file, events, model, radius = task
    sums = NodeTotals.none(model.variations)
    with reading(file) as reader:
        for chunk in ((start, min(stop, events)) for start, stop in file.chunks() if start < events):
            jets = JetSource(None, radius).read(reader, *chunk)
            sums += NodeTotals.of(jets.pt, weigh_jets(model, reader, chunk, jets, radius))
    return sums


class Normaliser:
    """Checks an order for jets before the long work, and makes its weighers after."""

    def __init__(self, order: AttachRequest, jets: Jets, histories: Sequence[EventFile], model: Model) -> None:
        require_directions(histories)
        self.sources = [source_of(jets, file) for file in order.files]
        self._jets, self._model, self._histories = jets, model, histories
        self._given = None if mode_of(jets) else _stored_means(jets, model)
        made_of = mode_of(jets) if self._given is None else hashlib.sha256(self._given.tobytes()).hexdigest()[:16]
        self.details = {"normalise": f"{AUTO} {digest_of(order.files)}" if made_of == AUTO else made_of}

    def _before_the_skim(self, own: NodeTotals, kept: float, client: Client) -> NodeTotals:
        files = sorted((file for file in self._histories if file.entries), key=lambda file: file.identity)
        files = files[:_REFERENCE_FILES]
        if not all(map(has_particles, files)):
            warn(
                f"The ntuples keep {kept:.0%} of their histories, which hold no particles, so the weights are "
                "normalised on the skim. That hides any change in the efficiency of its cuts. To keep it, attach "
                "to ntuples with no cut first, and pass their weights as --normalise DIR."
            )
            return own
        check_unit(own.median_pt)
        share = min(1, _REFERENCE_EVENTS / sum(file.entries for file in files))
        tasks = {file.path: (file, int(np.ceil(share * file.entries)), self._model, self._jets.cone) for file in files}
        return sum(map_tasks(client, _clustered_sums, tasks, "Normalising"), NodeTotals.none(self._model.variations))

    def weighers(
        self,
        loads: Sequence[Callable[[int], Weighed]],
        sums: NodeTotals,
        client: Client,
        *,
        kept: float = 1.0,
        flag_unmatched: bool = False,
    ) -> list[Weigher]:
        """`sums` are of the ntuples' own jets, and `kept` is their share of the histories."""
        if self._given is not None:
            means = self._given
        elif mode_of(self._jets) == NONE:
            means = np.ones_like(sums.weights)
        else:
            means = (sums if kept >= _WHOLE else self._before_the_skim(sums, kept, client)).means().round(_DECIMALS)
        pairs = zip(self.sources, loads, strict=True)
        name, variations = self._jets.collection, self._model.variation_names
        return [JetWeigher(name, source, load, means, flag_unmatched, variations) for source, load in pairs]
