"""What the baseline and a model predict for published tables."""

import tempfile
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from homer_hep.cluster.tasks import Workers
from homer_hep.errors import HomerError, HomerWarning
from homer_hep.generation.moreevents import card_of, seed_for
from homer_hep.generation.tabulation import tabulate
from homer_hep.io.provenance import drawn_theta
from homer_hep.measurements.measurement import Measurements
from homer_hep.models.base import Model
from homer_hep.models.direct import DirectModel
from homer_hep.models.weigher import Weigher
from homer_hep.numerics.arrays import Array
from homer_hep.prediction.drawing import draw_sample
from homer_hep.prediction.sums import Prediction
from homer_hep.prediction.tables import TableBins, predict_tables
from homer_hep.samples.baseline import weigher_for
from homer_hep.samples.sample import Sample
from homer_hep.weights.basis import PARAMETERS


@dataclass(frozen=True)
class TablePredictions:
    """`after` is from new events that were `drawn` from the model, or else from weights. `band` is a half-width."""

    before: Prediction
    after: Prediction
    band: Array
    drawn: bool
    warnings: list[str]


def _variations(model: Model, drawn: Sample) -> Weigher | None:
    """The band of a model on its own events, as far as weights reach."""
    if not model.variations:
        return None
    with warnings.catch_warnings(action="ignore", category=HomerWarning):
        try:
            return weigher_for(model, drawn.files, any_tune=False)
        except HomerError:
            # A variation opens a channel that the model keeps shut.
            return weigher_for(model, drawn.files, whole=False, any_tune=False)


def drawn_prediction(
    bins: TableBins, model: Model, card: Sequence[str], events: int, seed: int, beside: Path, client: Workers
) -> tuple[Prediction, Array]:
    """From new, unweighted events of the model, which stay in the folder `beside` meanwhile. Also its band."""
    with tempfile.TemporaryDirectory(prefix=".homer-events-", dir=beside) as folder:
        drawn = draw_sample(model, card, events, seed, Path(folder), client, decayed=bins.filler.needs_decayed)
        return predict_tables(bins, drawn, _variations(model, drawn), client)


def judge_on_tables(
    model: Model, weights: Weigher, sim: Sample, reuse: bool, measurements: Measurements, beside: Path, client: Workers
) -> TablePredictions:
    """`weights` are the model's for `sim`. If a fit saw that sample, as `reuse` says, it too is made anew."""
    bins, card, warnings = TableBins.of(measurements, sim), None, []
    try:
        tabulate(model, "nominal")
        card = card_of(sim.files, "To judge on new events, report")
    except HomerError as error:
        if model.tuned:
            raise
        warnings.append(f"The model is judged with weights, whose noise lowers χ². {error}")
    if card is not None and reuse:
        own = sim.files[0].generators[0]
        plain = DirectModel.at(own.undrawn, np.zeros(PARAMETERS) if (theta := drawn_theta(own)) is None else theta)
        before = drawn_prediction(bins, plain, card, len(sim), seed_for(sim.files, "report"), beside, client)[0]
    else:
        before = predict_tables(bins, sim, None, client)[0]
    measurements.check_normalisation(before.values)
    if card is None:
        return TablePredictions(before, *predict_tables(bins, sim, weights, client), False, warnings)
    after = drawn_prediction(bins, model, card, len(sim), seed_for(sim.files, "judging"), beside, client)
    return TablePredictions(before, *after, True, warnings)
