"""The `recover` command."""

from typing import Annotated

from typer import Option

import homer_hep
from homer_hep.cli import options as o
from homer_hep.cli import printing
from homer_hep.cli.startup import without_numba_extensions


@without_numba_extensions()
def recover(
    inputs: o.Inputs,
    generated_with: Annotated[str, Option(help=o.TUNE_HELP, metavar="TUNE")],
    output: o.Folder,
    tree: o.Tree = None,
    particle_branch: Annotated[
        list[str] | None,
        Option(help="For a tree of your own, the branch with one of the particles' quantities, as pdgId=mc_id."),
    ] = None,
    unit: Annotated[str | None, Option(help="The unit of that tree's momenta: GeV (the default) or MeV.")] = None,
    trust_tune: Annotated[bool, Option("--trust-tune", help=o.TRUST_HELP)] = False,
    pythia_version: Annotated[str | None, Option(help=o.VERSION_HELP)] = None,
    decayed: Annotated[bool, Option("--decayed", help="Also store the hadrons that decayed.")] = False,
    shard_size: Annotated[
        int | None, Option(help="The number of events in each file.", show_default="chosen from their size")
    ] = None,
    overwrite: o.Overwrite = False,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
) -> None:
    """Recover the string breaks of PYTHIA 8 events from their record.

    HepMC, Delphes and EDM4hep files are recognised. For any other tree, name the branches of px, py and pz, or of pt,
    eta and phi; of mass or energy; of pdgId; and of mother1 and mother2, or of daughter1 and daughter2. You may also
    name status, colour, anticolour, run, event and weight. Indices may count from 0 or 1.
    """
    names = o.pairs("--particle-branch", particle_branch, "pdgId=mc_id")
    sample = homer_hep.recover(
        inputs,
        output,
        generated_with=homer_hep.GeneratedWith(generated_with, names, unit, trust_tune, pythia_version),
        tree=tree,
        decayed=decayed,
        shard_size=shard_size,
        overwrite=overwrite,
        client=scheduler,
        workers=workers,
    )
    print(f"{sample.events:,} events in {len(sample.files)} shards{printing.reused(sample.reused)} in {output}")
    print(f"Event weight: {', '.join(sample.event_weights)}")
    printing.print_recovery(sample.solved, sample.tune_check)
