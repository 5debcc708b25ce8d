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
    columns: o.Columns = None,
    histories: o.Histories = None,
    ids: o.Ids = None,
    ignore_settings: o.IgnoreSetting = None,
    overwrite: o.Overwrite = False,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
) -> None:
    """Judge a model against data, in an HTML page with figures.

    The events that the model was fitted to are left out. They are recognised by their particles even in a skim, but
    after a fit to columns only by their file. Give the same --column again for a column that is a function.

    For events, the p-value is that of the worst observable, multiplied by the number of observables because each could
    have been the worst. It includes the model's band, and χ² per bin does not. The f(z) error, where the truth is
    known, is the mean of |fitted / true − 1| over 20 equally filled bins of z.

    Published tables are compared with new events that are generated with the model, using the published errors.
    """
    options = o.arguments(locals(), compare=o.pairs("--compare", compare, "Lund=models/lund"), ids=o.id_pairs(ids))
    printing.print_report(homer_hep.make_report(**options))
