"""The `run` command."""

from pathlib import Path
from typing import Annotated

from typer import Argument

import homer_hep
from homer_hep.cli import options as o
from homer_hep.cli import printing


def run(
    study: Annotated[Path, Argument(help="A study file in TOML.")],
    overwrite: o.Overwrite = False,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
) -> None:
    """Generate, fit, attach and report from one study file, reusing what is finished."""
    printing.print_study(homer_hep.run_study(study, overwrite=overwrite, client=scheduler, workers=workers))
