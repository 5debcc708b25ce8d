"""Filling the report's histograms for simulation and data events."""

from dataclasses import dataclass
from typing import Any

import hist
import numpy as np
import scipy.sparse

from homer_hep.io.eventcolumns import read_gen_weights
from homer_hep.io.eventfiles import reading
from homer_hep.models.classifier import Classifier, CloudClassifier
from homer_hep.models.smeared import SmearedModel
from homer_hep.models.weigher import Weigher
from homer_hep.numerics.arrays import Array
from homer_hep.observables.thirteen import OBSERVABLES
from homer_hep.observables.whitening import smearing_points
from homer_hep.plotting.bands import variation_labels
from homer_hep.plotting.figures import CLASSIFIER, DATA, EXACT, HOMER, INFERENCE, SIMULATION
from homer_hep.samples.blocks import ReadStored
from homer_hep.samples.sample import Chunk
from homer_hep.samples.sources import ObservableSource

CLASS_STATISTIC, EXACT_STATISTIC = "minus2LnWClass", "minus2LnWExact"

_LOG_WEIGHT_REACH, _LOG_WEIGHT_BINS = 10, 2000


def _inference_weights(model: SmearedModel, weights: Array, observables: Array, gen_weights: Array) -> Array:
    """w_infer, smeared in batches of the size that the model was trained with."""
    import torch

    from homer_hep.fitting.smeared.smearing import smear

    settings = model.summary["settings"]
    points = smearing_points(model.parameters, observables)
    batches = max(1, round(len(weights) / settings["batch_size"]))
    parts = (
        np.array_split(array.astype(np.float32), batches) for array in (weights, points, np.abs(gen_weights) + 1e-30)
    )
    smeared = [
        smear(w, x, g, settings["sigma"]) for w, x, g in zip(*(map(torch.from_numpy, p) for p in parts), strict=True)
    ]
    return torch.cat(smeared).numpy().astype(float)


def _fill(edges: Array, values: Array, labels: list[str], weights: Array) -> dict[str, Array]:
    """Σw and Σw² in each bin, for each column of `weights`. The outer bins take in what lies beyond them."""
    index = np.clip(np.searchsorted(edges, values, side="right") - 1, 0, len(edges) - 2)
    members = scipy.sparse.csc_array(
        (np.ones(len(index)), index, np.arange(len(index) + 1)), (len(edges) - 1, len(index))
    )
    return dict(zip(labels, np.stack([(members @ weights).T, (members @ weights**2).T], axis=1), strict=True))


def _log_weight_histogram(weights: Array, prior: Array) -> hist.Hist:
    inside = np.exp([-_LOG_WEIGHT_REACH + 1e-9, _LOG_WEIGHT_REACH - 1e-9])
    histogram = hist.Hist.new.Regular(_LOG_WEIGHT_BINS, -_LOG_WEIGHT_REACH, _LOG_WEIGHT_REACH).Double()
    return histogram.fill(np.log(np.clip(weights, *inside)), weight=prior)


@dataclass(frozen=True)
class EventHistograms:
    """`models` has at least HOMER."""

    models: dict[str, Weigher]
    classifier: Classifier | CloudClassifier | None
    # Whether the data have histories too, so that their exact weights can be shown.
    exact_in_data: bool
    edges: dict[str, Array]

    def _reader(self) -> ReadStored:
        if not isinstance(self.classifier, CloudClassifier):
            return ObservableSource.read
        from homer_hep.fitting.cloud.reader import CloudReader

        return CloudReader(self.classifier.network, self.classifier.species, "auto")

    def read(self, chunk: Chunk, is_data: bool) -> tuple[dict[str, Array], dict[str, Array], Array]:
        """The quantities to histogram, each kind of event weight (with HOMER's variations), and `genWeight`."""
        source, start, stop = chunk
        models = {
            label: model
            for label, model in self.models.items()
            if not is_data or (label == EXACT and self.exact_in_data)
        }
        with reading(source.file) as reader:
            observables, prior = self._reader()(source, reader, start, stop), read_gen_weights(reader, start, stop)
            found = {label: model.read(reader, start, stop).T for label, model in models.items()}
            shown = [pair for column in source.columns for pair in column.shown(reader, start, stop).items()]
        values = dict(shown or zip(OBSERVABLES, observables.T[: len(OBSERVABLES)], strict=True))
        weights: dict[str, Array] = {}
        for label, every in found.items():
            columns = every if label == HOMER else every[:1]
            weights |= dict(zip([label, *variation_labels(len(columns) // 2)[1:]], columns, strict=True))
        if self.classifier is not None:
            weights[CLASSIFIER] = np.exp(self.classifier.log_weights(observables), dtype=float)
            values[CLASS_STATISTIC] = -2 * np.log(weights[CLASSIFIER])
        if HOMER in models and isinstance(smeared := models[HOMER].model, SmearedModel):
            weights[INFERENCE] = _inference_weights(smeared, weights[HOMER], observables, prior)
        if self.exact_in_data:
            values[EXACT_STATISTIC] = -2 * np.log(np.maximum(weights[EXACT], 1e-300))
        return values, weights, prior

    def fill(self, chunk: Chunk, *, is_data: bool) -> dict[str, Any]:
        """Sums, which add up over chunks."""
        values, weights, prior = self.read(chunk, is_data)
        columns = {DATA: prior} if is_data else {SIMULATION: prior} | {label: prior * w for label, w in weights.items()}
        matrix = np.column_stack(list(columns.values()))
        result: dict[str, Any] = {
            "histograms": {
                name: _fill(edges, values[name], list(columns), matrix) for name, edges in self.edges.items()
            },
            "logWeights": {
                label: _log_weight_histogram(w, prior)
                for label, w in weights.items()
                if label in (*self.models, CLASSIFIER, INFERENCE)
            },
        }
        if EXACT in weights and not is_data:
            result["exactAsData"] = _log_weight_histogram(weights[EXACT], columns[EXACT])
        if INFERENCE in weights:
            pair = np.stack([weights[CLASSIFIER], weights[INFERENCE], np.ones(len(prior))])
            result["pairProducts"] = pair * prior @ pair.T
            result["pairs"] = (
                hist.Hist.new.Regular(60, -3, 3).Regular(60, -3, 3).Double().fill(*np.log(pair[:2] + 1e-30))
            )
        return result
