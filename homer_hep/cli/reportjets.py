"""The `report-jets` command."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import homer_hep
from homer_hep.cli import options as o


def report_jets(
    model: Annotated[str, Argument(help="A model's folder, lep, or exact:a=0.3,b=0.9.")],
    sim: o.Sim,
    data: Annotated[Path, Option(help="Rivet's file of ATLAS 2016, 2019 or 2021.")],
    output: o.Folder,
    overwrite: o.Overwrite = False,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
) -> None:
    """Compare a pp sample and a model with ATLAS's jets."""
    tables = homer_hep.report_jets(model, sim, data, output, overwrite=overwrite, client=scheduler, workers=workers)
    for name, numbers in tables.items():
        print(
            f"{name}: χ²/N = {' → '.join(f'{one:.2f}' for one in numbers['chi2PerBin'])}, {len(numbers['data'])} bins"
        )
    print(f"{len(tables)} figures and their numbers in {output}")
