"""The `inspect` command."""

import json
from typing import Annotated

from typer import Argument, Option

import homer_hep
from homer_hep.cli import options as o
from homer_hep.cli import printing


def inspect(
    path: Annotated[
        str, Argument(help="A file or folder of events, weights or tables, or a model, a scan or a report.")
    ],
    table: Annotated[str | None, Option(help="Print the table with this id.")] = None,
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
    tree: o.Tree = None,
    generated_with: Annotated[
        str | None, Option(help="Test an event record's string breaks against this tune.", metavar="TUNE")
    ] = None,
    particle_branch: Annotated[
        list[str] | None, Option(help="The branch with one of the particles' quantities, as pdgId=mc_id.")
    ] = None,
    unit: Annotated[str | None, Option(help="The unit of the particles' momenta: GeV or MeV.")] = None,
) -> None:
    """Say what a file or folder holds."""
    tune = None
    if generated_with or particle_branch or unit:
        roles = o.pairs("--particle-branch", particle_branch, "pdgId=mc_id")
        tune = homer_hep.GeneratedWith(generated_with or "monash", roles, unit)
    found = homer_hep.inspect(path, table=table, tree=tree, generated_with=tune)
    if as_json:
        print(json.dumps(found, indent=1))
    elif found["kind"] == "matrix":
        printing.print_inspection({key: found[key] for key in ("kind", "id", "title")})
        for (low, high), row in zip(found["rows"], found["value"], strict=True):
            print(f"{low:>9g} {high:<9g}", *("-".rjust(10) if cell is None else f"{cell:>10g}" for cell in row))
    else:
        printing.print_inspection(found)
