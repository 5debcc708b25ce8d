"""The report's sections for data that are events."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from coffea.processor import accumulate

from homer_hep.cluster.tasks import Workers, map_tasks
from homer_hep.io import branches
from homer_hep.models.classifier import Classifier
from homer_hep.models.smeared import SmearedModel
from homer_hep.models.weigher import Weigher
from homer_hep.numerics.agreement import shape_p_value
from homer_hep.numerics.arrays import Array
from homer_hep.numerics.statistics import binned_auc, histogram_edges
from homer_hep.observables.thirteen import OBSERVABLES
from homer_hep.plotting import diagnostics
from homer_hep.plotting.bands import variation_labels
from homer_hep.plotting.breakdown import Breakdown
from homer_hep.plotting.curves import Sums, shapes
from homer_hep.plotting.figures import CLASSIFIER, DATA, EXACT, HOMER, INFERENCE, SIMULATION, save_densities
from homer_hep.progress import progress_bar
from homer_hep.report.band_section import add_bands
from homer_hep.report.event_histograms import EXACT_STATISTIC, EventHistograms
from homer_hep.report.labels import LABELS, axis_labels, caption, column_labels
from homer_hep.report.page import Content, Section
from homer_hep.samples.sample import Sample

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


def _binning(models: Mapping[str, Weigher], sim: Sample, data: Sample) -> tuple[EventHistograms, Array]:
    """With bins that span the first events of both samples. Also those events' observables."""
    classifier = next((one.model.classifier for one in models.values() if isinstance(one.model, SmearedModel)), None)
    exact_in_data = EXACT in models and all(file.has_collection(branches.BREAK) for file in data.files)
    unbinned = EventHistograms(dict(models), classifier, exact_in_data, {})
    chunks = [chunk for events in (sim, data) for chunk in events.first(_PILOT_EVENTS).chunks().values()]
    pilots = [unbinned.read(chunk, is_data=True)[0] for chunk in chunks]
    values = {name: np.concatenate([pilot[name] for pilot in pilots]) for name in pilots[0]}
    edges = {name: histogram_edges(one, _BINS, integer=not (one % 1).any()) for name, one in values.items()}
    return replace(unbinned, edges=edges), np.column_stack([*values.values()])[:_SHAPLEY_EVENTS, : len(OBSERVABLES)]


def _sums(histogram: Mapping[str, Array], labels: list[str]) -> Sums:
    return Sums(*np.stack([histogram[label] for label in labels], axis=-1))


def _p_value(data: Sums, ours: Sums) -> float:
    return shape_p_value(data.values[:, 0], data.variances[:, 0], ours.values.T, ours.variances[:, 0])


def _add_distributions(
    content: Content, totals: dict[str, Any], labels: list[str], binned: EventHistograms, folder: Path
) -> None:
    model = binned.models[HOMER].model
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
            data, shown = _sums(totals[DATA]["histograms"][name], [DATA]), name if is_column else LABELS[name].name
            sums = {label: _sums(simulated, [label, *varied * (label == HOMER)]) for label in labels}
            table[name] = {label: one.chi2_per_bin(data) for label, one in sums.items()}
            axes, text = column_labels(name) if is_column else (axis_labels(name), caption(name))
            save_densities(folder / stem, binned.edges[name], sums, data, table[name], axes)
            p_values[name] = {label: _p_value(data, sums[label]) for label in (SIMULATION, HOMER)}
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
    sums = {label: next(iter(simulated["histograms"].values()))[label].sum(axis=1).tolist() for label in labels}
    numbers["meanWeight"] = {label: total / sums[SIMULATION][0] for label, (total, _) in sums.items()}
    numbers["effectiveFraction"] = {label: total**2 / square / events for label, (total, square) in sums.items()}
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
    content: Content, models: Mapping[str, Weigher], sim: Sample, data: Sample, folder: Path, client: Workers
) -> None:
    binned, pilot = _binning(models, sim, data)
    totals: dict[str, Any] = {
        name: accumulate(map_tasks(client, partial(binned.fill, is_data=name == DATA), events.chunks(), "Filling"))
        for name, events in ((SIMULATION, sim), (DATA, data))
    }
    present = next(iter(totals[SIMULATION]["histograms"].values()))
    if sim.columns:
        content.numbers["columns"] = [name for name in binned.edges if name != EXACT_STATISTIC]
    labels = [label for label in (SIMULATION, CLASSIFIER, INFERENCE, *models) if label in present]
    _add_distributions(content, totals, labels, binned, folder)
    section = _add_weights(content, totals, labels, len(sim), folder)
    if isinstance(binned.classifier, Classifier):
        importance = np.abs(binned.classifier.shapley_values(pilot)).mean(axis=0)
        content.numbers["shapley"] = dict(zip(OBSERVABLES, importance.tolist(), strict=True))
        diagnostics.save_shapley(importance, folder / "shapley")
        section.add_figure("shapley", "How much each observable contributes to the classifier of Step 1.")
