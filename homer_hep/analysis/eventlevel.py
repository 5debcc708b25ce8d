"""Route 3 of `attach`: a weight from the particles alone, learned on a simulation that has histories."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from homer_hep.analysis.observables import ObservableSource
from homer_hep.analysis.weighers import storable, weight_columns
from homer_hep.errors import HomerError, warn
from homer_hep.models.base import Model
from homer_hep.physics.arrays import Array
from homer_hep.physics.observables import OBSERVABLES
from homer_hep.rootio import branches
from homer_hep.rootio.files import Reader
from homer_hep.rootio.histories import read_breaks
from homer_hep.training.events import Events, load_blocks
from homer_hep.training.tilt import Tilt, fit_tilt

if TYPE_CHECKING:
    from distributed import Client

_MOST_EVENTS = 500_000
_CHECKED_EVENTS = 5000
_FINAL = list(OBSERVABLES).index("nFinal")


@dataclass(frozen=True)
class EventLevelWeigher:
    tilt: Tilt
    source: ObservableSource

    def check(self, reader: Reader) -> None:
        """Reading the particles checks that the record is whole."""

    def columns(self, reader: Reader, start: int, stop: int) -> dict[str, Any]:
        log_weights = self.tilt.log_weights(self.source.read(reader, start, stop))
        return weight_columns(branches.EVENT_LEVEL_WEIGHT, storable(log_weights, reader.file, start))


def _observables_and_weights(model: Model, source: ObservableSource, reader: Reader, start: int, stop: int) -> Array:
    weights = model.weights(read_breaks(reader, model.break_fields, start, stop))
    return np.hstack([source.read(reader, start, stop), weights.astype(np.float32)])


def _compare_multiplicities(ntuples: Events, sim: Events, client: Client) -> None:
    """Events of another process, or with other decays, pass every other check."""
    ours, theirs = (
        load_blocks(events.first(_CHECKED_EVENTS), None, client).head()[:, _FINAL] for events in (sim, ntuples)
    )
    error = ours.std() * np.sqrt(1 / len(ours) + 1 / len(theirs))
    if abs(theirs.mean() - ours.mean()) > 5 * error + 0.02 * ours.mean():
        warn(
            f"The ntuple's events have {theirs.mean():.1f} final particles on average, and the simulation's "
            f"{ours.mean():.1f}. A skim may explain that. Otherwise the two differ in process or decays, "
            "and these weights are wrong: use --histories."
        )


def learn_event_weight(model: Model, sim: Events, ntuples: Events, client: Client) -> Tilt:
    if len(ntuples):
        _compare_multiplicities(ntuples, sim, client)
    blocks = list(load_blocks(sim.first(_MOST_EVENTS), None, client, partial(_observables_and_weights, model)))
    gen_weights = np.concatenate([block.weights for block in blocks])
    if gen_weights.sum() <= 0:
        raise HomerError("The event weights of the --from-particles sample sum to zero or less.")
    observables, weights = np.hsplit(np.concatenate([block.stored for block in blocks]), [len(OBSERVABLES)])
    return fit_tilt(observables, gen_weights, weights)
