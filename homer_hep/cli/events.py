"""The commands that read and write events."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import homer_hep
from homer_hep.cli import options as o
from homer_hep.errors import HomerError

_EXACT = "exact:"
_JOIN, _PARTICLES = "Route 2: ntuples with event ids", "Route 3: ntuples with generator particles"


def _reused(count: int) -> str:
    return f" ({count} already finished)" if count else ""


def generate(
    card: Annotated[str, Argument(help="qq, qgq-fixed, qgq-variable, shower, z-pole, or a PYTHIA card file.")],
    events: Annotated[int, Option("--events", "-n", help="The number of events.")],
    seed: Annotated[int, Option(help="Also the sample's run number. Give every sample its own.")],
    output: o.Folder,
    settings: Annotated[list[str] | None, Option("--set", help='A PYTHIA setting, as "StringZ:aLund=0.3".')] = None,
    histories: Annotated[bool, Option(help="Record the string breaks. Data need none.")] = True,
    in_situ: Annotated[list[str] | None, Option(help="Store PYTHIA's own weight, as soft:a=0.3,b=0.9.")] = None,
    shard_size: Annotated[int | None, Option(help="Events a file.", show_default="25000; pp: 1000")] = None,
    timeout: Annotated[int, Option(help="Seconds that one PYTHIA call may take.")] = 300,
    overwrite: o.Overwrite = False,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
) -> None:
    """Generate a PYTHIA sample with its fragmentation histories."""
    variations = {}
    for text in in_situ or ():
        name, _, values = text.rpartition(":")
        name = name or "varied"
        if name in variations:
            raise HomerError("Give each --in-situ its own name, as in soft:a=0.3.")
        variations[name] = homer_hep.Exact.parse(values)
    sample = homer_hep.generate(
        card,
        output,
        events=events,
        seed=seed,
        settings=settings or (),
        histories=histories,
        in_situ={name: o.given(**vars(change)) for name, change in variations.items()},
        shard_size=shard_size,
        timeout=timeout,
        overwrite=overwrite,
        client=scheduler,
        workers=workers,
    )
    print(f"{sample.events:,} events in {len(sample.files)} shards{_reused(sample.reused)} in {output}")
    print(f"PYTHIA failed on {sample.failed_events} events, which were replaced")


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
    print(f"Observables of {done.events:,} events in {len(done.files)} friend trees{_reused(done.reused)} in {output}")


def attach(
    model: Annotated[str, Argument(help="A model's folder, or exact:a=0.3,b=0.9 for exact weights with no fit.")],
    inputs: o.Inputs,
    output: o.Folder,
    tree: o.Tree = None,
    per_break: Annotated[bool, Option("--per-break", help="Also store each break's ln w.")] = False,
    ignore_setting: Annotated[list[str] | None, Option(help="A setting that may differ from the baseline's.")] = None,
    histories: Annotated[list[str] | None, Option(help="The files with the histories.", rich_help_panel=_JOIN)] = None,
    ids: Annotated[
        list[str] | None,
        Option("--id", help="A further key, or another name: event=eventNumber.", rich_help_panel=_JOIN),
    ] = None,
    allow_unmatched: Annotated[
        bool,
        Option(
            "--allow-unmatched",
            help="Give events with no history weight 1 and a flag.",
            rich_help_panel=_JOIN,
        ),
    ] = False,
    from_particles: Annotated[
        list[str] | None,
        Option(help="A sample of the same process, with histories.", rich_help_panel=_PARTICLES),
    ] = None,
    particle_branch: Annotated[
        list[str] | None, Option(help="A branch's role, as pt=mc_pt.", rich_help_panel=_PARTICLES)
    ] = None,
    unit: Annotated[str | None, Option(help="GeV (the default) or MeV.", rich_help_panel=_PARTICLES)] = None,
    sqrt_s: o.SqrtS = None,
    overwrite: o.Overwrite = False,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
) -> None:
    """Write a model's weights as friend trees of your ntuples."""
    from homer_hep.analysis.attach import ROUTES

    if histories and from_particles:
        raise HomerError("Choose one route: --histories or --from-particles.")
    if (ids or allow_unmatched) and not histories:
        raise HomerError("--id and --allow-unmatched belong to a join. Add --histories DIR.")
    if (particle_branch or unit) and not from_particles:
        raise HomerError("--particle-branch and --unit belong to the event-level weight. Add --from-particles SIM.")
    route: Any = None
    if histories:
        keys = [text if "=" in text else f"{text}={text}" for text in ids or ()]
        route = homer_hep.Join(histories, o.pairs("--id", keys, "event=eventNumber"), allow_unmatched)
    elif from_particles:
        route = homer_hep.FromParticles(
            from_particles, o.pairs("--particle-branch", particle_branch, "pt=mc_pt"), unit or "GeV"
        )
    done = homer_hep.attach(
        homer_hep.Exact.parse(model.removeprefix(_EXACT)) if model.startswith(_EXACT) else model,
        inputs,
        output,
        route=route,
        tree=tree,
        per_break=per_break,
        ignore_settings=ignore_setting or (),
        sqrt_s=sqrt_s,
        overwrite=overwrite,
        client=scheduler,
        workers=workers,
    )
    print(f"Route {done.route}: {ROUTES[done.route]}")
    print(f"{done.branch} and {done.variations} eigenvariations for {done.events:,} events")
    print(f"{len(done.files)} friend trees{_reused(done.reused)} in {output}")


def process(
    processor: Annotated[Path, Argument(help="A Python file with one coffea processor.")],
    inputs: o.Inputs,
    output: Annotated[Path, Option("--output", "-o", help="The ROOT file of histograms to write.")],
    weights: Annotated[Path | None, Option(help="The folder that attach wrote.")] = None,
    tree: o.Tree = None,
    chunk_size: Annotated[int | None, Option(help="Events a task.", show_default="by file size")] = None,
    sqrt_s: o.SqrtS = None,
    overwrite: o.Overwrite = False,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
) -> None:
    """Run a coffea processor on Dask, and write its histograms."""
    homer_hep.process(
        processor,
        inputs,
        output,
        weights=weights,
        tree=tree,
        chunk_size=chunk_size,
        sqrt_s=sqrt_s,
        overwrite=overwrite,
        client=scheduler,
        workers=workers,
    )
    print(f"Histograms in {output}")
