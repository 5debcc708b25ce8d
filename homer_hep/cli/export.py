"""The `export` command."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import homer_hep
from homer_hep.cli import options as o


def export(
    model: Annotated[str, Argument(help="A model's folder, lep-shower, or exact:a=0.3,b=0.9.")],
    output: Annotated[Path, Option("--output", "-o", help="The file to write.")],
    format: Annotated[
        str,
        Option(
            help="What to write: a card that loads the plugin into PYTHIA, or a correctionlib file for b and c jets."
        ),
    ] = "card",
    variation: Annotated[str, Option(help="The variation that a card draws from, as Eig1Up.")] = "nominal",
    sim: Annotated[
        list[str] | None,
        Option(
            help="For correctionlib, derive the weights from this sample, made by generate --decayed.",
            show_default="the tt̄ jets that come with homer-hep",
        ),
    ] = None,
    jet_radius: Annotated[float | None, Option(help="The jets' radius, with --sim.", show_default="0.4")] = None,
    ignore_settings: o.IgnoreSetting = None,
    overwrite: o.Overwrite = False,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
) -> None:
    """Write a model in a form that other programs read."""
    exported = homer_hep.export(**o.arguments(locals()))
    print(*exported.notes, f"Wrote {', '.join(map(str, exported.files))}", sep="\n")
