"""The commands that show results."""

import json
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import homer_hep
from homer_hep.cli import options as o
from homer_hep.cli import summaries


def report(
    model: Annotated[Path, Argument(help="A model's folder.")],
    sim: o.Sim,
    data: o.Data,
    output: o.Folder,
    compare: Annotated[list[str] | None, Option(help="Another model to draw, as LABEL=FOLDER.")] = None,
    observables: o.Observables = None,
    sqrt_s: o.SqrtS = None,
    overwrite: o.Overwrite = False,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
) -> None:
    """Compare the reweighted simulation with data: figures, an HTML page and JSON."""
    done = homer_hep.make_report(
        model,
        sim,
        data,
        output,
        compare=o.pairs("--compare", compare, "Lund=models/lund"),
        observables=observables or (),
        sqrt_s=sqrt_s,
        overwrite=overwrite,
        client=scheduler,
        workers=workers,
    )
    summaries.print_report(done)


def plot(
    histograms: Annotated[Path, Argument(help="A ROOT file that process wrote.")],
    output: o.Folder,
    log: Annotated[bool, Option("--log", help="Use a logarithmic vertical axis.")] = False,
    overwrite: o.Overwrite = False,
) -> None:
    """Draw a processor's histograms with their HOMER bands."""
    for path in homer_hep.plot_histograms(histograms, output, log=log, overwrite=overwrite):
        print(path)


def inspect(
    path: Annotated[str, Argument(help="Events, friends, a model, a scan, a report or a measurement.")],
    table: Annotated[str | None, Option(help="Print this table of a measurement.")] = None,
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
    tree: o.Tree = None,
) -> None:
    """Say what a file or folder holds."""
    found = homer_hep.inspect(path, table=table, tree=tree)
    if as_json:
        print(json.dumps(found, indent=1))
    else:
        summaries.print_inspection(found)
