"""What the baseline and a model predict for published tables."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from homer_hep.errors import HomerError
from homer_hep.fitting.direct.tables.judging import drawn_prediction
from homer_hep.fitting.direct.tables.steps import filler_for
from homer_hep.fitting.direct.tables.summing import Draw, Summer
from homer_hep.fitting.direct.tables.sums import Predicted, predicted, reweighted
from homer_hep.generation.moreevents import card_of, seed_for
from homer_hep.generation.tabulation import tabulate
from homer_hep.io.provenance import drawn_theta
from homer_hep.measurements.measurement import Measurements
from homer_hep.models.base import Model
from homer_hep.models.direct import DirectModel
from homer_hep.physics.arrays import Array
from homer_hep.physics.statistics import eigen_band
from homer_hep.samples.sample import Sample

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True)
class TablePredictions:
    """`after` is from new events that were `drawn` from the model, or else from weights. `band` is a half-width."""

    before: Predicted
    after: Predicted
    band: Array
    drawn: bool
    cautions: list[str]


def predict_tables(
    model: Model, weights: Model, sim: Sample, reuse: bool, measurements: Measurements, client: Client
) -> TablePredictions:
    """`weights` are the model's for `sim`. If a fit saw that sample, as `reuse` says, it too is made anew."""
    filler = filler_for(measurements, sim)
    summer = Summer(filler, sim.first(1))
    try:
        card = card_of(sim.files, "To judge on new events, report")
        tabulate(model, "nominal")
    except HomerError as error:
        if model.tuned:
            raise
        before = predicted(filler, summer.sample(sim, client))
        measurements.check_normalisation(before.values)
        summer = replace(summer, break_fields=weights.break_fields)
        after = predicted(filler, replace(summer, weigher=weights.nominal.weights).sample(sim, client))
        band = eigen_band(reweighted(filler, replace(summer, extra=weights.weights).sample(sim, client)))
        told = f"The model is judged with weights, whose noise lowers χ². {error}"
        return TablePredictions(before, after, band, False, [told])
    if reuse:
        own = sim.files[0].generators[0]
        table = None if (theta := drawn_theta(own)) is None else tabulate(DirectModel.at(own.undrawn, theta))
        (sums,) = summer.draws([Draw(card, seed_for(sim.files, "report"), len(sim), table)], "New simulation", client)
    else:
        sums = summer.sample(sim, client)
    before = predicted(filler, sums)
    measurements.check_normalisation(before.values)
    after, band = drawn_prediction(summer, model, card, seed_for(sim.files, "judging"), len(sim), client)
    return TablePredictions(before, after, band, True, [])
