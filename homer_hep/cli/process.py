"""The `process` command."""

import json
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import homer_hep
from homer_hep.cli import options as o

_PROCESSOR = (
    "A Python file with one coffea processor, or an example: charged_spectra, event_shapes, hadron_counts or "
    "jet_constituents."
)


def _event_weights(output: Path) -> list[str]:
    from homer_hep.io.eventfiles import open_root
    from homer_hep.io.provenance import PROVENANCE_KEY

    with open_root(str(output.expanduser())) as directory:
        return json.loads(directory[PROVENANCE_KEY])["eventWeights"]


def process(
    processor: Annotated[str, Argument(help=_PROCESSOR)],
    inputs: o.Inputs,
    output: Annotated[Path, Option("--output", "-o", help="The ROOT file of histograms to write.")],
    weights: Annotated[Path | None, Option(help="The folder that attach wrote.")] = None,
    tree: o.Tree = None,
    chunk_size: Annotated[
        int | None, Option(help="The number of events in each task.", show_default="chosen from the file's size")
    ] = None,
    sqrt_s: o.SqrtS = None,
    overwrite: o.Overwrite = False,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
) -> None:
    """Run a coffea processor, and write its histograms."""
    homer_hep.process(**o.arguments(locals()))
    if names := _event_weights(output):
        print(f"Event weight: {', '.join(names)}")
    print(f"Histograms in {output}")
