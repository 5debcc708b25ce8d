"""The report's sections for data that are published histograms."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from homer_hep.measurements.measurement import FAMILIES, Measurement, Measurements
from homer_hep.models.base import Model
from homer_hep.models.curves import Z, class_densities
from homer_hep.models.direct import DirectModel
from homer_hep.plotting.figures import DATA, HOMER, SIMULATION, Curve, file_stem, literal, save_ratio_figure
from homer_hep.plotting.overviews import save_class_figure, save_pull_figure
from homer_hep.prediction.chi2 import plain_chi2, scaled
from homer_hep.prediction.sums import Prediction
from homer_hep.report.labels import table_caption
from homer_hep.report.page import Content, Section
from homer_hep.report.table_predictions import TablePredictions

_QUANTITY = {"density": "density per event", "probability": "per event", "counts": "fraction", "mean": "mean"}
_TITLES = {"heldOut": "Held-out tables", "fitted": "Fitted tables"}
_CHI2 = "χ² uses the data's covariance and the simulation's statistical errors, with no band and no floor of the fit's."
_TEXTS = {
    True: f"The model's events are new and unweighted, and as many as the simulation's. {_CHI2}",
    False: f"{_CHI2} Weights enlarge those errors, which alone lowers χ²: the last column keeps the unweighted ones.",
}


def _figures(tables: Measurements, before: Prediction, after: Prediction, chosen: Sequence[int]) -> dict[str, Any]:
    bins = sum(len(tables.tables[index].value) for index in chosen)
    chi2 = {SIMULATION: plain_chi2(tables, before, chosen), HOMER: plain_chi2(tables, after, chosen)}
    same = plain_chi2(tables, replace(after, variances=before.variances), chosen) / bins
    per_bin = {label: value / bins for label, value in chi2.items()}
    return {"bins": bins, "chi2": chi2, "chi2PerBin": per_bin, "sameErrorsChi2PerBin": same}


def _was_fitted(table: Measurement, model: Model) -> bool:
    """A table counts as fitted if the model saw it, whatever the file now says."""
    seen = model.summary.get("measurements", [])
    return any(one["name"] in (table.name, table.published) or one["values"] == table.value.tolist() for one in seen)


def _draw(stem: Path, table: Measurement, found: dict[str, Any]) -> None:
    column = {name: np.array(found[name]) for name in ("baseline", "homer", "band", "error")}
    curves = [
        Curve(SIMULATION, column["baseline"], chi2=found["chi2PerBin"][SIMULATION]),
        Curve(HOMER, column["homer"], band=column["band"], chi2=found["chi2PerBin"][HOMER]),
    ]
    labels = table.label, "density per particle" if table.per_particle else _QUANTITY[table.normalisation]
    title = f"{literal(table.name)} ({'fitted' if found['group'] == 'fitted' else 'held out'})"
    save_ratio_figure(stem, table.low, table.high, Curve(DATA, table.value, column["error"]), curves, labels, title)


def add_classes(content: Content, model: Model, folder: Path) -> None:
    """The f(z) of each class of break and the tuned settings, if the model has such."""
    section = Section("Classes of break, and tuned settings")
    if isinstance(model, DirectModel) and model.basis.classes > 1:
        save_class_figure(folder / "fz_classes", Z, class_densities(model), ("baseline", HOMER))
        section.add_figure(
            "fz_classes", "f(z) of each class at a typical m_T². Where the band is wide, it is the prior's."
        )
    if tuned := model.summary.get("tuned"):
        section.text = (
            "The bands of the tables below leave out those settings that no weight reaches, such as the shower's."
        )
        section.rows = [
            ["setting", "start", "fitted", "error"],
            *([name, *one.values()] for name, one in tuned.items()),
        ]
    if section.figures or section.rows:
        content.sections.append(section)


def add_tables(
    content: Content, model: Model, found: TablePredictions, measurements: Measurements, folder: Path
) -> None:
    errors, before, after = measurements.errors, scaled(measurements, found.before), scaled(measurements, found.after)
    band = found.band * np.divide(after.values, found.after.values, out=np.ones(len(errors)), where=after.values != 0)
    pulls = [(one.values - measurements.values) / np.sqrt(errors**2 + one.variances) for one in (before, after)]
    header = ["table", "bins", "χ²/N_bins before", "after", "largest pull" if found.drawn else "after, same errors"]
    tables: dict[str, Any] = content.numbers.setdefault("tables", {})
    totals: dict[str, Any] = content.numbers.setdefault("totals", {})
    content.numbers["judgedOn"] = "new events" if found.drawn else "weights"
    for index, (table, part) in enumerate(zip(measurements.tables, measurements.slices, strict=True)):
        columns = {"low": table.low, "high": table.high, "data": table.value, "error": errors[part]}
        columns |= {"baseline": before.values[part], "homer": after.values[part], "band": band[part]}
        columns |= {"baselinePulls": pulls[0][part], "pulls": pulls[1][part]}
        about = {"group": "fitted" if _was_fitted(table, model) else "heldOut", "notes": list(table.notes)}
        figures = about | {"family": table.family} | _figures(measurements, before, after, [index])
        tables[table.name] = figures | {name: column.tolist() for name, column in columns.items()}

    def row(name: str, one: dict[str, Any]) -> list[Any]:
        last = max(one.get("pulls", []), key=abs, default=None) if found.drawn else one["sameErrorsChi2PerBin"]
        return [name, one["bins"], *one["chi2PerBin"].values(), last]

    parts = measurements.slices
    for group, title in _TITLES.items():
        members = {index: one for index, one in enumerate(measurements.tables) if tables[one.name]["group"] == group}
        if not members:
            continue
        totals[group] = _figures(measurements, before, after, list(members))
        families = {name: [index for index, one in members.items() if one.family == name] for name in FAMILIES}
        families = {name: chosen for name, chosen in families.items() if 0 < len(chosen) < len(members)}
        totals[group]["families"] = {
            name: _figures(measurements, before, after, chosen) for name, chosen in families.items()
        }
        section = Section(title, _TEXTS[found.drawn], [header, row("all", totals[group])])
        section.rows += [row(f"all {name}", one) for name, one in totals[group]["families"].items()]
        own = {one.name: (pulls[0][parts[index]], pulls[1][parts[index]]) for index, one in members.items()}
        save_pull_figure(folder / f"pulls_{group}", own, title)
        section.add_figure(
            f"pulls_{group}", "The pull of every bin. A right model keeps 95% of them in the grey strip."
        )
        for index, table in members.items():
            _draw(folder / (stem := f"{index + 1:02d}_{file_stem(table.name)}"), table, tables[table.name])
            section.rows.append(row(table.name, tables[table.name]))
            section.add_figure(stem, table_caption(table.name, group == "fitted"))
        content.sections.append(section)
    if notes := [[table.name, note] for table in measurements.tables for note in table.notes]:
        content.sections.append(Section("Left out", rows=[["table", ""], *notes]))
