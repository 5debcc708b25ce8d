"""The `report` stage: how well a model describes data that it was not fitted to."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from homer_hep.analysis.columnfiles import with_functions
from homer_hep.cluster.tasks import Workers, connect
from homer_hep.errors import warn
from homer_hep.histories.stored import require_fields
from homer_hep.inputs.finding import Inputs, common_generator
from homer_hep.io.outputs import PathLike, user_path
from homer_hep.io.provenance import stamp
from homer_hep.io.replacing import FolderKind, figure_files
from homer_hep.measurements.measurement import Measurements
from homer_hep.measurements.setup import as_measurements
from homer_hep.models.base import Model
from homer_hep.models.direct import DirectModel
from homer_hep.models.drawn import truth_between
from homer_hep.models.exact import Exact
from homer_hep.models.store import ModelLike, as_exact, as_model, resolve_model
from homer_hep.plotting.figures import CLASSIFIER, DATA, EXACT, HOMER, INFERENCE, SIMULATION
from homer_hep.report.band_section import add_notes
from homer_hep.report.event_sections import add_events
from homer_hep.report.fz_section import add_fragmentation
from homer_hep.report.heldout import Fitted
from homer_hep.report.page import Content, Section, figures_in, write_page
from homer_hep.report.table_predictions import judge_on_tables
from homer_hep.report.table_sections import add_classes, add_tables
from homer_hep.report.verdict import verdict
from homer_hep.samples.baseline import baseline_of, weigher_for
from homer_hep.samples.columns import ColumnsLike
from homer_hep.samples.ntuples import Ntuples
from homer_hep.samples.opening import open_samples
from homer_hep.samples.sample import Sample
from homer_hep.weights.lund import LUND_FIELDS

NUMBERS, PAGE = "report.json", "report.html"
_REPORT = FolderKind("report", NUMBERS, lambda folder, _: [PAGE, *figure_files(figures_in(folder / PAGE))])
_OWN_LABELS = (HOMER, SIMULATION, DATA, EXACT, CLASSIFIER, INFERENCE)


@dataclass(frozen=True)
class Report:
    """`numbers` is the content of report.json."""

    page: Path
    numbers: dict[str, Any]


def _overview(model: Model, sim: Sample, data: Sample | None) -> Section:
    summary = model.summary
    rows: list[list[Any]] = [["", ""], ["method", model.method], ["simulated events in this report", len(sim)]]
    if data is not None:
        rows.append(["data events in this report", len(data)])
    if "chi2" in summary:
        rows.append(["the fit's χ² / degrees of freedom", f"{summary['chi2']:.1f} / {summary['dof']}"])
        rows += [["p-value", summary["pValue"]], ["eigenvariations", model.variations]]
    if "settings" in summary:
        rows.append(["σ_s", summary["settings"]["sigma"]])
    rows.append(["effective events in the fit", summary.get("effectiveEvents")])
    rows += [["fitted setting", setting] for setting in summary.get("lund", {}).get("settings", [])]
    text = (
        "A shaded band is the fit's 68% uncertainty." if model.variations else "This method gives no uncertainty band."
    )
    return Section("Model", text, rows)


def _numbers(model: Model, sim: Sample, data: Sample | None, reuse: list[str]) -> dict[str, Any]:
    fit = {key: value for key, value in model.summary.items() if key not in ("sim", "data", "measurements", "warnings")}
    return stamp("report", model=model.fingerprint, method=model.method, fit=fit, heldOut=not reuse) | {
        "events": {"simulation": len(sim), "data": len(data) if data else None},
        "inputs": [file.path for events in (sim, data) if events for file in events.files],
        "warnings": model.warnings + reuse,
    }


def _untuned(model: Model, sim: Sample) -> Model:
    """The model's f(z), with the simulation's values of the settings that were tuned with it."""
    if not (isinstance(model, DirectModel) and model.tuned):
        return model
    own = {name: sim.files[0].generators[0].settings[name] for name in model.tuned}
    return replace(
        model,
        baseline=replace(model.baseline, settings=model.baseline.settings | own),
        tuned_shifts={},
        tuned_ranges={},
    )


def make_report(
    model: ModelLike,
    sim: Inputs,
    data: Inputs | Measurements,
    output: PathLike,
    *,
    compare: Mapping[str, ModelLike] | None = None,
    observables: Sequence[PathLike] = (),
    sqrt_s: float | None = None,
    tree: str | None = None,
    weight: str | None = None,
    columns: ColumnsLike = (),
    histories: Inputs | None = None,
    ids: Mapping[str, str] | None = None,
    ignore_settings: Sequence[str] = (),
    overwrite: bool = False,
    client: Workers | str | None = None,
    workers: int | None = None,
) -> Report:
    """Write figures as PNG and PDF, report.html and report.json into the folder `output`.

    Events that the model was fitted to are left out. `compare` adds other models' curves, by label.
    Measured tables are compared with new events that are drawn from the model, as many as are left of `sim`.
    Exact weights are shown if the data are a sample that differs from the baseline only in a and b.
    `tree`, `weight`, `columns`, `histories` and `ids` are as in `fit`, and `ignore_settings` as in `attach`.
    The columns are by default the branches that the model was fitted to, if it was.

    >>> make_report("model", "sim", "data", "report").numbers["verdict"]  # doctest: +SKIP
    """
    folder = user_path(output).resolve()
    _REPORT.check(folder, overwrite=overwrite, inputs=[sim, data])
    named = {HOMER: model} | {
        f"{label} " if label in _OWN_LABELS else label: one for label, one in (compare or {}).items()
    }
    measurements = as_measurements(data)
    events = None if measurements is not None or isinstance(data, Measurements) else data
    if not columns and events is not None and not isinstance(as_exact(model), Exact):
        columns = as_model(model).summary.get("columns", ())  # type: ignore[arg-type]
    ntuples = Ntuples(with_functions(columns), histories, ids or {}, tree, weight)
    ntuples.check(has_events=events is not None, observables=observables, sqrt_s=sqrt_s)
    with ExitStack() as stack:
        measured: Sample | None
        if columns and events is not None:
            client = stack.enter_context(connect(client, workers))
            simulated, measured = ntuples.open(sim, events, 0, folder, stack, client)
        else:
            simulated, measured = open_samples(
                sim, events, observables=observables, sqrt_s=sqrt_s, tree=tree, weight=weight
            )
        fits = [resolve_model(one, lambda: baseline_of(simulated.files, LUND_FIELDS)) for one in named.values()]
        for one in fits:
            baseline_of(simulated.files, one.break_fields)
        main = fits[0]
        # For tables, events are drawn from the model with its tuned settings, and weights only show its f(z).
        shown = [one if measurements is None else _untuned(one, simulated) for one in fits]
        weigh = functools.partial(weigher_for, files=simulated.files, ignored=ignore_settings, any_tune=False)
        models = {label: weigh(one, whole=measurements is None) for label, one in zip(named, shown, strict=True)}
        for weigher, file in itertools.product(models.values(), simulated.files):
            require_fields(file, weigher.fields())
        if measurements is not None:
            measurements.check_energy(simulated.sqrt_s)
        elif measured is not None:
            truth = (
                None
                if any(file.provenance.get("prepared") for file in measured.files)
                else common_generator(measured.files)
            )
            if truth is not None and (exact := truth_between(main.baseline, truth)):
                models[EXACT] = weigh(exact)

        partial = stack.enter_context(_REPORT.new(folder, overwrite=overwrite))
        dask = stack.enter_context(connect(client, workers))
        fitted = Fitted.by(fits, dask)
        simulated, reuse = fitted.left_out_of(simulated, "simulation", dask)
        if measured is not None:
            measured, more = fitted.left_out_of(measured, "data sample", dask)
            reuse += more
        if measurements is not None:
            tables = judge_on_tables(main, models[HOMER], simulated, bool(reuse), measurements, partial.parent, dask)
            reuse = [] if tables.drawn else reuse
        numbers = _numbers(main, simulated, measured, reuse)
        if measurements is not None:
            reuse += tables.warnings
            numbers["warnings"] += tables.warnings
        content = Content(numbers, numbers["warnings"], [])
        add_fragmentation(content, models, simulated, measured, partial)
        if measured is not None:
            add_events(content, models, simulated, measured, partial, dask)
        elif measurements is not None:
            add_classes(content, main, partial)
            add_tables(content, main, tables, measurements, partial)
        add_notes(content, main)
        content.sections.append(_overview(main, simulated, measured))
        numbers["verdict"] = verdict(numbers)
        write_page(content, partial, PAGE)
        _REPORT.mark(partial, numbers)
    for message in reuse:
        warn(message)
    return Report(folder / PAGE, numbers)
