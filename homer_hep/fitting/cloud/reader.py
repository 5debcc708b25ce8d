"""A trained network as a reader of events."""

from dataclasses import dataclass

import numpy as np

from homer_hep.errors import HomerError
from homer_hep.fitting.cloud.particles import read_cloud
from homer_hep.fitting.cloud.training import apply_network
from homer_hep.io.eventfiles import Reader, reading
from homer_hep.numerics.arrays import Array
from homer_hep.samples.sample import Sample
from homer_hep.samples.sources import ObservableSource

_TRAINING_PARTICLES, _PILOT_EVENTS = 3_000_000, 1000
_FEWEST_EVENTS = 3000


@dataclass(frozen=True)
class CloudReader:
    """Reads the 13 observables of events, with the network's outputs after them."""

    parameters: dict[str, Array]
    species: bool
    device: str

    def __call__(self, source: ObservableSource, reader: Reader, start: int, stop: int) -> Array:
        observables = source.read(reader, start, stop)
        cloud = read_cloud(source, reader, start, stop, species=self.species)
        return np.hstack([observables, apply_network(self.parameters, cloud, self.device)])


def check_size(events: int, option: str, counted: str, instead: str) -> None:
    if events < _FEWEST_EVENTS:
        raise HomerError(
            f"{option} cloud needs at least {_FEWEST_EVENTS} {counted}, and got {events}. "
            f"Use more, or {option} {instead}."
        )


def training_part(events: Sample) -> Sample:
    """The first third, up to about three million particles."""
    source, start, stop = next(iter(events.first(_PILOT_EVENTS).chunks().values()))
    with reading(source.file) as reader:
        size = max(1.0, float(read_cloud(source, reader, start, stop, species=False).sizes.mean()))
    return events.first(min(len(events) // 3, round(_TRAINING_PARTICLES / size)))
