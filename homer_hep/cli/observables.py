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
    """Store the paper's 13 observables of each event.

    This is optional, and saves time if you fit the same events often. The commands fit, scan and report look for the
    result beside each input, in a folder named observables there, and in --observables.
    """
    done = homer_hep.compute_observables(**o.arguments(locals()))
    friends = f"{len(done.files)} friend trees{printing.reused(done.reused)}"
    print(f"Observables of {done.events:,} events in {friends} in {output}")
