"""The `observables` command."""

import homer_hep
from homer_hep.cli import options as o
from homer_hep.cli import printing
from homer_hep.cli.startup import without_numba_extensions


@without_numba_extensions()
def observables(
    inputs: o.Inputs,
    output: o.Folder,
    tree: o.Tree = None,
    sqrt_s: o.SqrtS = None,
    overwrite: o.Overwrite = False,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
) -> None:
    """Write the 13 observables as friend trees."""
    done = homer_hep.compute_observables(
        inputs, output, tree=tree, sqrt_s=sqrt_s, overwrite=overwrite, client=scheduler, workers=workers
    )
    friends = f"{len(done.files)} friend trees{printing.reused(done.reused)}"
    print(f"Observables of {done.events:,} events in {friends} in {output}")
