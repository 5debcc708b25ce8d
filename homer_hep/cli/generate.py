"""The `generate` command."""

from typing import Annotated

from typer import Argument, Option

import homer_hep
from homer_hep.cli import options as o
from homer_hep.cli import printing
from homer_hep.errors import HomerError


def _in_situ(texts: list[str]) -> dict[str, dict[str, float]]:
    variations = {}
    for text in texts:
        name, _, values = text.rpartition(":")
        if (name := name or "varied") in variations:
            raise HomerError("Give each --in-situ its own name, as in soft:a=0.3.")
        change = homer_hep.Exact.parse(values)
        if change.settings or change.tune:
            raise HomerError(f"--in-situ {text} does not give a and b alone. Write soft:a=0.3 or soft:a=0.55,b=0.78.")
        variations[name] = o.given(a=change.a, b=change.b)
    return variations


def generate(
    card: Annotated[
        str, Argument(help="A PYTHIA card, or a ready-made one: z-pole, qq, qgq-fixed, qgq-variable or shower.")
    ],
    events: Annotated[int, Option("--events", "-n", help="The number of events.")],
    seed: Annotated[int, Option(help="The random seed, which is also the run number. Give every sample its own.")],
    output: o.Folder,
    settings: Annotated[list[str] | None, Option("--set", help='A PYTHIA setting, as "StringZ:aLund=0.3".')] = None,
    histories: Annotated[
        bool, Option(help="Record the string breaks, which weights need. Pseudo-data need none.")
    ] = True,
    model: Annotated[
        str | None, Option(help="The model to generate with: lep-shower, a folder, or exact:a=0.3,b=0.9.")
    ] = None,
    variation: Annotated[str, Option(help="The model's variation to draw from, as Eig1Up.")] = "nominal",
    decayed: Annotated[bool, Option("--decayed", help="Also store the hadrons that decayed.")] = False,
    plugin: Annotated[
        bool | None,
        Option(help="Use the C++ plugin, which makes the same events faster.", show_default="if it can be built"),
    ] = None,
    in_situ: Annotated[
        list[str] | None, Option(help="Also store PYTHIA's own weight for other Lund parameters, as soft:a=0.3,b=0.9.")
    ] = None,
    shard_size: Annotated[
        int | None, Option(help="The number of events in each file.", show_default="25000, or 1000 for pp")
    ] = None,
    timeout: Annotated[
        int, Option(help="Stop with an error if one call to PYTHIA takes more seconds than this.")
    ] = 300,
    overwrite: o.Overwrite = False,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
) -> None:
    """Generate PYTHIA events, and record their string breaks.

    A sample may have up to 10¹⁰ events in up to 100,000 files. If the command is interrupted, run it again: it makes
    only the missing files.

    --in-situ sets VariationFrag:zHead = 10, because with PYTHIA's default its weights barely move a distribution. The
    same seed then gives other events. A sample that was generated with a model of the paper's method cannot be
    reweighted.
    """
    sample = homer_hep.generate(**o.arguments(locals(), in_situ=_in_situ(in_situ or [])))
    print(f"{sample.events:,} events in {len(sample.files)} shards{printing.reused(sample.reused)} in {output}")
    if "plugin" in sample.ways:
        print("Made with the C++ plugin")
    if "python" in sample.ways:
        unseen = scheduler and plugin is None
        advice = " Workers use the plugin if they share this machine's cache, or after: homer-hep plugin build"
        print("Made with Python hooks." + advice * bool(unseen))
    if sample.failed_events:
        print(f"PYTHIA failed on {sample.failed_events} events, which were replaced")
