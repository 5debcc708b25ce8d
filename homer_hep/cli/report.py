"""The `report` command."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import homer_hep
from homer_hep.cli import options as o
from homer_hep.cli import printing


def report(
    model: Annotated[Path, Argument(help="A model's folder, lep, or exact:a=0.3,b=0.9.")],
    sim: o.Sim,
    data: o.Data,
    output: o.Folder,
    compare: Annotated[list[str] | None, Option(help="Another model to draw, as LABEL=FOLDER.")] = None,
    observables: o.Observables = None,
    sqrt_s: o.SqrtS = None,
    tree: o.Tree = None,
    weight: o.Weight = None,
    column: o.Columns = None,
    histories: o.Histories = None,
    ids: o.Ids = None,
    ignore_setting: o.IgnoreSetting = None,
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
        tree=tree,
        weight=weight,
        columns=column or (),
        histories=histories or None,
        ids=o.id_pairs(ids),
        ignore_settings=ignore_setting or (),
        overwrite=overwrite,
        client=scheduler,
        workers=workers,
    )
    printing.print_report(done)
