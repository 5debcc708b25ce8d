"""A sample with and without a model's jet weights, against the LHC's tables of jets."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from homer_hep.cluster.tasks import Workers, connect, map_tasks
from homer_hep.errors import HomerError, listing, warn
from homer_hep.histories.stored import read_history, require_fields
from homer_hep.inputs.finding import Inputs, find_files
from homer_hep.io import branches
from homer_hep.io.eventcolumns import read_gen_weights
from homer_hep.io.eventfiles import EventFile, reading
from homer_hep.io.outputs import PathLike, user_path
from homer_hep.io.provenance import ENERGY_TOLERANCE, stamp
from homer_hep.io.replacing import FolderKind, figure_files
from homer_hep.measurements.lhc import B_MESONS, JET_ANALYSES, RADIUS, JetTable, rows_of
from homer_hep.measurements.readers import read_tables
from homer_hep.measurements.table import Table
from homer_hep.models.store import ModelLike
from homer_hep.models.weigher import Weigher
from homer_hep.numerics.arrays import Array, flat
from homer_hep.numerics.statistics import eigen_band
from homer_hep.plotting.breakdown import Breakdown
from homer_hep.samples.baseline import baseline_of, weigher_for
from homer_hep.weights.lund import LUND_FIELDS

_JET_REPORT = FolderKind("jet report", "jets.json", lambda _, record: figure_files(record.get("tables", ())))
# A bin with fewer effective jets behind it is left out.
_FEWEST_JETS = 50


def _check_sample(name: str, files: Sequence[EventFile]) -> None:
    generator, wanted = baseline_of(files, LUND_FIELDS), JET_ANALYSES[name].sqrt_s
    if abs(generator.sqrt_s / wanted - 1) > ENERGY_TOLERANCE:
        raise HomerError(f"{name} is at {wanted} GeV, and --sim at {generator.sqrt_s:g}. Set Beams:eCM = {wanted}.")
    if (generator.settings["ParticleDecays:limitTau0"], generator.settings["ParticleDecays:tau0Max"]) != (True, 10):
        raise HomerError(f"{name} counts K⁰_S and Λ as stable. Generate --sim with ParticleDecays:limitTau0 = on.")
    if "z" in {table.quantity for table in JET_ANALYSES[name].tables}:
        with reading(files[0]) as reader:
            found = flat(reader.collection(branches.PARTICLE, ["pdgId"], *files[0].chunks()[0]).pdgId)
        if not np.isin(np.abs(found), B_MESONS).any():
            raise HomerError(
                f"{name} needs stable B mesons, and {files[0].path} starts with none. Generate events that have "
                "b quarks, with 511:mayDecay = off and 521:mayDecay = off."
            )


def _sums(task: tuple[EventFile, str, dict[JetTable, Table], Weigher]) -> list[Array]:
    """For each table, Σ w r and Σ w d with no HOMER weight and with each; then Σ w² of r², r d and d² with none."""
    file, name, tables, weigher = task
    analysis, totals = JET_ANALYSES[name], [np.zeros((7 + 4 * weigher.variations, len(t.low))) for t in tables.values()]
    with reading(file) as reader:
        for chunk in file.chunks():
            entries = analysis.measure(reader.collection(branches.PARTICLE, list(branches.PARTICLE_FIELDS), *chunk))
            plain = np.repeat(read_gen_weights(reader, *chunk), entries.jets.counts)[entries.owner] * entries.factor
            # Every table is a ratio within a range of p_T, so the weights need no normalisation.
            history = read_history(reader, weigher.fields(jets=True), *chunk)
            homer = np.exp(weigher.of_jets(history, entries.jets, RADIUS))[entries.owner]
            weights = np.vstack([plain, plain * homer.T])
            for total, (table, data) in zip(totals, tables.items(), strict=True):
                r, d = rows_of(entries, table, data, analysis.overflow)
                total += np.vstack([weights @ r, weights @ d, *(plain**2 @ one for one in (r * r, r * d, d * d))])
    return totals


def _compared(data: Table, sums: Array, names: Sequence[str]) -> dict[str, Any] | None:
    (numerators, denominators), (rr, rd, dd) = np.split(sums[:-3], 2), sums[-3:]
    errors = (data.error_down + data.error_up) / 2
    kept = (denominators[0] ** 2 >= _FEWEST_JETS * dd) & (dd > 0) & (errors > 0) & (numerators[0] > 0)
    if not kept.any():
        return None
    ratios = numerators[:, kept] / denominators[:, kept]
    variance = (rr[kept] - 2 * ratios[0] * rd[kept] + ratios[0] ** 2 * dd[kept]) / denominators[0, kept] ** 2
    chi2 = np.mean((ratios[:2] - data.value[kept]) ** 2 / (errors[kept] ** 2 + variance), axis=1)
    columns = {"low": data.low[kept], "high": data.high[kept], "data": data.value[kept], "dataError": errors[kept]}
    columns |= {"simulation": ratios[0], "simulationError": np.sqrt(np.maximum(variance, 0)), "homer": ratios[1]}
    columns |= {"band": eigen_band(ratios[1:].T), "chi2PerBin": chi2}
    shares = Breakdown.of(ratios[1:].T, names, np.ones(kept.sum())).shares
    return {name: values.tolist() for name, values in columns.items()} | {"bandShares": shares}


def _draw(stem: Path, name: str, table: JetTable, numbers: dict[str, Any]) -> None:
    from homer_hep.plotting.figures import HOMER, SIMULATION, Curve, save_ratio_figure

    one = {key: np.array(values) for key, values in numbers.items()}
    curves = [
        Curve(SIMULATION, one["simulation"], chi2=one["chi2PerBin"][0]),
        Curve(HOMER, one["homer"], band=one["band"], chi2=one["chi2PerBin"][1]),
    ]
    low, high = table.pt_range
    jets = f"{table.side or 'all'} jets" if table.kind == "mean" else f"jet $p_T$ {low:g} to {high:g} GeV"
    jets = jets.replace(" to inf GeV", " GeV and above")
    height = "per bin, for two jets" if table.kind == "sum" else "probability density"
    labels = ("jet $p_T$ [GeV]", table.label) if table.kind == "mean" else (table.label, height)
    title = f"{name[:10].replace('_', ' ')} {table.id[:3]}, {jets}"
    save_ratio_figure(
        stem, one["low"], one["high"], Curve("Data", one["data"], one["dataError"]), curves, labels, title
    )


def report_jets(
    model: ModelLike,
    sim: Inputs,
    data: PathLike,
    output: PathLike,
    *,
    figures: bool = True,
    overwrite: bool = False,
    client: Workers | str | None = None,
    workers: int | None = None,
) -> dict[str, Any]:
    """Compare `sim`, as it is and with `model`'s jet weights, with the tables in `data`, a file of Rivet's.

    It writes a figure for each table and `jets.json` into the folder `output`, and returns the numbers by table.
    `chi2PerBin` is before and after weighting, with the data's and the simulation's errors, and no correlations.
    """
    name, folder = user_path(data).name.partition(".")[0], user_path(output).absolute()
    if name not in JET_ANALYSES:
        raise HomerError(f"--data must be Rivet's file of {listing(JET_ANALYSES)}, under that name, not {data}.")
    _JET_REPORT.check(folder, overwrite=overwrite, inputs=[data])
    published, files = read_tables(data).tables, find_files(sim)
    by_id = {key.rpartition("/")[2]: table for key, table in published.items()}
    tables = {table: by_id[table.id] for table in JET_ANALYSES[name].tables if table.id in by_id}
    if not tables:
        raise HomerError(f"{data} has none of the tables of {name}, such as d01-x01-y01. Copy it from Rivet again.")
    _check_sample(name, files)
    checked = weigher_for(model, files)
    for file in files:
        require_fields(file, checked.fields(jets=True))
    with connect(client, workers) as dask:
        parts = map_tasks(dask, _sums, {file.path: (file, name, tables, checked) for file in files}, "Finding jets")
    found = {
        table: _compared(one, np.sum(sums, axis=0), checked.names)
        for (table, one), *sums in zip(tables.items(), *parts, strict=True)
    }
    numbers = {table.id: one for table, one in found.items() if one}
    mend = "Generate more events, or harder ones."
    if not numbers:
        raise HomerError(f"--sim has fewer than {_FEWEST_JETS} effective jets for every table of {name}. {mend}")
    if missing := [table.id for table, one in found.items() if not one]:
        warn(f"--sim has too few jets for {listing(missing)}, which are left out. {mend}")
    with _JET_REPORT.new(folder, overwrite=overwrite) as partial:
        for table in tables if figures else ():
            if table.id in numbers:
                _draw(partial / table.id, name, table, numbers[table.id])
        _JET_REPORT.mark(partial, stamp("jet report", analysis=name, model=checked.fingerprint, tables=numbers))
    return numbers
