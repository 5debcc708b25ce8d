"""The bins of measured tables as summaries, and what a whole sample predicts for them."""

from dataclasses import dataclass
from functools import partial, reduce
from operator import add
from typing import Self

import numpy as np

from homer_hep.cluster.tasks import Workers, map_tasks
from homer_hep.io import branches
from homer_hep.io.eventcolumns import read_gen_weights
from homer_hep.io.eventfiles import Reader, reading
from homer_hep.measurements.filling import BinFiller
from homer_hep.measurements.measurement import Measurements
from homer_hep.models.weigher import Weigher
from homer_hep.numerics.arrays import Array
from homer_hep.numerics.statistics import eigen_band
from homer_hep.observables.summaries import Summaries
from homer_hep.prediction.sums import Prediction, Sums
from homer_hep.records.frames import has_lepton_beams
from homer_hep.samples.sample import Chunk, Sample
from homer_hep.samples.sources import ObservableSource


@dataclass(frozen=True)
class TableBins(Summaries):
    """What is stored of an event is already its sparse row of bin contents."""

    filler: BinFiller
    # Otherwise one event would decide a sparse bin.
    largest_factor = 30.0

    @classmethod
    def of(cls, measurements: Measurements, sim: Sample) -> Self:
        filler = BinFiller(measurements, sim.sqrt_s)
        filler.check(
            has_decayed=all(branches.counter(branches.DECAYED) in file.branches for file in sim.files),
            has_flavours=all(branches.PRIMARY_FLAVOUR in file.branches for file in sim.files),
        )
        return cls(filler)

    @property
    def denominator_of(self) -> Array:
        return self.filler.denominator_of

    @property
    def units(self) -> Array:
        return self.filler.scale

    def __call__(self, stored: Array) -> Array:
        return stored

    def why_empty(self, index: int) -> str:
        table = self.filler.measurements.tables[self.denominator_of[index] - len(self.denominator_of)]
        return f"The simulation has no event for {table.name}. Check its flavours and bins."

    def read(self, source: ObservableSource, reader: Reader, start: int, stop: int) -> Array:
        particles, decayed, flavours = reader.collection(branches.PARTICLE, _PARTICLE, start, stop), None, None
        if self.filler.needs_decayed:
            decayed = reader.collection(branches.DECAYED, list(branches.DECAYED_FIELDS), start, stop)
        if branches.PRIMARY_FLAVOUR in source.file.branches:
            flavours = reader.column(branches.PRIMARY_FLAVOUR, start, stop)
        # With a hadron beam, jets and the like belong to the laboratory.
        return self.filler(particles, decayed, flavours, source.boost, boost_all=has_lepton_beams(source.file))


_PARTICLE = list(branches.PARTICLE_FIELDS)


def _sum_chunk(bins: TableBins, weigher: Weigher | None, chunk: Chunk) -> Sums:
    source, start, stop = chunk
    with reading(source.file) as reader:
        weights = read_gen_weights(reader, start, stop)
        columns = weigher.read(reader, start, stop) if weigher else np.ones((len(weights), 1))
        # In place of scores, these make `Sums.mixed` the totals of each variation.
        relative = np.divide(columns, columns[:, :1], out=np.zeros_like(columns), where=columns[:, :1] > 0)
        return Sums.of(bins, bins.read(source, reader, start, stop), weights * columns[:, 0], relative)


def predict_tables(
    bins: TableBins, sample: Sample, weigher: Weigher | None, client: Workers
) -> tuple[Prediction, Array]:
    """With the weights of a `weigher` for this sample. Also the half-width of its band."""
    sums = reduce(add, map_tasks(client, partial(_sum_chunk, bins, weigher), sample.chunks(), "Filling the tables"))
    prediction, (varied,) = Prediction.of(sums, bins), sums.mixed
    return prediction, bins.units * eigen_band(varied[: len(bins.units)] / varied[bins.denominator_of])
