"""The report's sections for data that are events."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import hist
import numpy as np
from coffea.nanoevents import BaseSchema

from homer_hep.analysis.runner import run_processor
from homer_hep.io import branches
from homer_hep.models.base import Model
from homer_hep.models.classifier import Classifier
from homer_hep.models.smeared import SmearedModel
from homer_hep.numerics.agreement import shape_p_value
from homer_hep.numerics.statistics import binned_auc, chi2_per_bin, histogram_edges
from homer_hep.observables.thirteen import OBSERVABLES
from homer_hep.plotting import diagnostics
from homer_hep.plotting.bands import variation_labels
from homer_hep.plotting.breakdown import Breakdown
from homer_hep.plotting.curves import Sums, shapes
from homer_hep.plotting.figures import (
    CLASSIFIER,
    DATA,
    EXACT,
    HOMER,
    INFERENCE,
    SIMULATION,
)
from homer_hep.progress import progress_bar
from homer_hep.report.band_section import add_bands
from homer_hep.report.densities import save_densities
from homer_hep.report.event_histograms import EXACT_STATISTIC, ReportProcessor
from homer_hep.report.labels import LABELS, axis_labels, caption, column_labels
from homer_hep.report.page import Content, Section
from homer_hep.samples.sample import Sample

if TYPE_CHECKING:
    from distributed import Client

_BINS = 50
_PILOT_EVENTS = 25_000
_SHAPLEY_EVENTS = 2000
_OBSERVABLES_TEXT = (
    "Each figure has the data as points, the unweighted simulation, and the simulation reweighted by the model "
    "(HOMER). χ² per bin has the statistical errors of both samples, and is near 1 for a perfect model. The p-value "
    "also allows for the model's band. The verdict quotes the smallest p-value, multiplied by the number of "
    "observables that were looked at. Outer bins include the tails. The figures, but not the χ², join bins that hold "
    "fewer than 100 effective events. In the ratio, red bars are the statistical errors of the weighted simulation."
)
_WEIGHTS_TEXT = (
    "Weights cost precision: N weighted events are worth (Σw)² / Σw² unweighted ones, the effective events. The mean "
    "weight should be near 1. AUC is how well a weight tells data from simulation: 0.5 not at all, and 1 perfectly."
)


def _processor(models: Mapping[str, Model], sim: Sample, data: Sample) -> tuple[ReportProcessor, Any]:
    """The processor, with bins that span the first events of both samples; and those events' observables."""
    processor = ReportProcessor(
        {
            name: {chunk[0].file.path: chunk for chunk in events.ranges}
            for name, events in ((SIMULATION, sim), (DATA, data))
        },
        dict(models),
        next((model.classifier for model in models.values() if isinstance(model, SmearedModel)), None),
        EXACT in models and all(file.has_collection(branches.BREAK) for file in data.files),
        {},
    )
    chunks = [chunk for events in (sim, data) for chunk in events.first(_PILOT_EVENTS).chunks().values()]
    pilots = [processor.read(chunk, is_data=True)[0] for chunk in chunks]
    values = {name: np.concatenate([pilot[name] for pilot in pilots]) for name in pilots[0]}
    edges = {name: histogram_edges(one, _BINS, integer=not (one % 1).any()) for name, one in values.items()}
    return replace(processor, edges=edges), np.column_stack([*values.values()])[:_SHAPLEY_EVENTS, : len(OBSERVABLES)]


def _sums(histogram: hist.Hist, rows: list[str]) -> Sums:
    view = histogram.view()[[histogram.axes[0].index(row) for row in rows]]
    return Sums(view["value"].T, view["variance"].T)


def _p_values(simulated: hist.Hist, data: hist.Hist, variations: int) -> dict[str, float]:
    return {
        rows[0]: shape_p_value(
            data.values(),
            np.asarray(data.variances()),
            np.array([simulated[row, :].values() for row in rows]),
            simulated[rows[0], :].variances(),
        )
        for rows in ([SIMULATION], [HOMER, *variation_labels(variations)[1:]])
    }


def _add_distributions(content: Content, totals: dict[str, Any], labels: list[str], model: Model, folder: Path) -> None:
    section = Section("Observables", _OBSERVABLES_TEXT, [["χ² per bin", *labels, f"p-value of {HOMER}"]])
    table = content.numbers["chi2PerBin"] = {}
    p_values = content.numbers["pValue"] = {}
    histograms, varied = totals[SIMULATION]["histograms"], variation_labels(model.variations)[1:]
    bands = {}
    with progress_bar("Drawing", len(histograms)) as advance:
        for number, (name, simulated) in enumerate(histograms.items(), start=1):
            # A column's name need not be one that a file can have.
            is_column = name in content.numbers.get("columns", ())
            stem = f"column{number}" if is_column else name
            measured, shown = totals[DATA]["histograms"][name], name if is_column else LABELS[name].name
            data = _sums(measured, [DATA])
            sums = {label: _sums(simulated, [label, *varied * (label == HOMER)]) for label in labels}
            table[name] = {label: chi2_per_bin(*(part[:, 0] for part in (*data, *one))) for label, one in sums.items()}
            axes, text = column_labels(name) if is_column else (axis_labels(name), caption(name))
            save_densities(folder / stem, simulated.axes[1].edges, sums, data, table[name], axes)
            p_values[name] = _p_values(simulated, measured[DATA, :], model.variations)
            bands[name] = shown, Breakdown.of(shapes(sums[HOMER].values), model.variation_names)
            section.rows.append([shown, *table[name].values(), p_values[name][HOMER]])
            section.add_figure(stem, text)
            advance()
    content.sections.append(section)
    add_bands(content, model, bands)


def _pearson(products: Any) -> float | None:
    means = products[2, :2] / products[2, 2]
    covariance = products[:2, :2] / products[2, 2] - np.outer(means, means)
    return (
        float(covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1]))
        if np.diag(covariance).min() > 1e-12
        else None
    )


def _add_weights(content: Content, totals: dict[str, Any], labels: list[str], events: int, folder: Path) -> Section:
    simulated, numbers = totals[SIMULATION], content.numbers
    sums = {label: next(iter(simulated["histograms"].values()))[label, :].sum() for label in labels}
    numbers["meanWeight"] = {label: total.value / sums[SIMULATION].value for label, total in sums.items()}
    numbers["effectiveFraction"] = {label: total.value**2 / total.variance / events for label, total in sums.items()}
    # Exact weights turn the simulation into the data, which therefore need no histories for this.
    signals = {CLASSIFIER: totals[DATA]["logWeights"].get(CLASSIFIER), EXACT: simulated.get("exactAsData")}
    numbers["auc"] = {
        label: binned_auc(simulated["logWeights"][label].values(), signal.values())
        for label, signal in signals.items()
        if signal is not None
    }
    rows = [
        [label, *(numbers[key].get(label) for key in ("meanWeight", "effectiveFraction", "auc"))]
        for label in labels[1:]
    ]
    section = Section("Weights", _WEIGHTS_TEXT, [["", "mean weight", "effective fraction", "AUC"], *rows])
    section.add_figure("weights", "The simulation's event weights. A long tail to the right costs effective events.")
    diagnostics.save_weight_distributions(simulated["logWeights"], folder / "weights")
    if "pairs" in simulated:
        numbers["pearson"] = _pearson(simulated["pairProducts"])
        diagnostics.save_correlation(simulated["pairs"], numbers["pearson"], folder / "inference_vs_classifier")
        section.add_figure(
            "inference_vs_classifier",
            "The smeared weight of Step 2 against the classifier's weight, which is its target. They should be equal.",
        )
    content.sections.append(section)
    return section


def add_events(
    content: Content, models: Mapping[str, Model], sim: Sample, data: Sample, folder: Path, client: Client
) -> None:
    processor, pilot = _processor(models, sim, data)
    totals = run_processor(processor, {SIMULATION: sim.files, DATA: data.files}, client, schema=BaseSchema)
    present = list(next(iter(totals[SIMULATION]["histograms"].values())).axes[0])
    if sim.columns:
        content.numbers["columns"] = [name for name in processor.edges if name != EXACT_STATISTIC]
    labels = [label for label in (SIMULATION, CLASSIFIER, INFERENCE, *models) if label in present]
    _add_distributions(content, totals, labels, models[HOMER], folder)
    section = _add_weights(content, totals, labels, len(sim), folder)
    if isinstance(processor.classifier, Classifier):
        importance = np.abs(processor.classifier.shapley_values(pilot)).mean(axis=0)
        content.numbers["shapley"] = dict(zip(OBSERVABLES, importance.tolist(), strict=True))
        diagnostics.save_shapley(importance, folder / "shapley")
        section.add_figure("shapley", "How much each observable contributes to the classifier of Step 1.")
