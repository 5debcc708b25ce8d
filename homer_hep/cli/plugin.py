"""The `plugin` commands."""

from pathlib import Path
from typing import Annotated

from typer import Option, Typer

import homer_hep
from homer_hep.cli import options as o
from homer_hep.cli.helptext import Command, Group

app = Typer(
    cls=Group,
    no_args_is_help=True,
    help="Build the C++ plugin, with which any PYTHIA program can use a model or record string breaks.",
)


@app.command(cls=Command)
def build(
    output: Annotated[
        Path | None, Option("--output", "-o", help="The file to write.", show_default="one in ~/.cache/homer-hep")
    ] = None,
    pythia_config: Annotated[
        Path | None, Option(help="Build for the installation of PYTHIA that has this pythia8-config.")
    ] = None,
    headers: Annotated[
        Path | None,
        Option(help="The folder that holds Pythia8/Pythia.h for pip's PYTHIA.", show_default="fetched by pip"),
    ] = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Compile the plugin, and print the card lines that load it."""
    plugin = homer_hep.build_plugin(output, pythia_config=pythia_config, headers=headers, overwrite=overwrite)
    print(f"! Built {plugin.library}." + " homer-hep generate will use it." * plugin.for_python)
    print(*plugin.lines, sep="\n")
    print("! To record histories:   Homer:histories = job1.homer")
    print("! To draw from a model:  add the lines of homer-hep export MODEL --format card")
