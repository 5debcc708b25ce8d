"""The `demo` command."""

import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

from typer import Context, Exit, Option

from homer_hep.cli import options as o
from homer_hep.errors import HomerError, near_matches

_PARTS = ("both", "uncertainty", "fit")
# The first part has one event for this many of the fit's.
_FIT_EVENTS_FOR_ONE, _FEWEST_EVENTS = 30, 200
_NEXT = ("sim", "weights", "spectra.root", "plots")
_CLOSURE = (
    "Where does a model come from? From a fit, which this closure test tries on a known truth. PYTHIA makes a "
    "simulation with a = 0.68 and pseudo-data with a = 0.30. The fit sees 13 observables of half of the pseudo-data, "
    "and has to find f(z). The other half judges it."
)


def demo(
    context: Context,
    output: o.Folder = Path("homer-demo"),
    part: Annotated[str, Option(help="Which part to run: uncertainty, fit or both.")] = "both",
    method: o.Method = "direct",
    events: Annotated[
        int,
        Option(
            "--events",
            "-n",
            help="The number of events in each sample of the fit, of which half are held out. The first part takes a "
            "thirtieth as many.",
        ),
    ] = 300_000,
    overwrite: o.Overwrite = False,
    device: o.Device = "auto",
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
) -> None:
    """Put an uncertainty on an ordinary PYTHIA file and check it, then fit pseudo-data.

    The first part weighs a HepMC file with a shipped model, plots the band, and compares weights with a second PYTHIA
    run. The second part recovers a known f(z) from pseudo-data. Each command is printed as it is run.
    """
    from homer_hep.cli.walkthrough import say, show, walk_through
    from homer_hep.study import demo_study, write_demo_study

    if part not in _PARTS:
        raise HomerError(f"--part is uncertainty, fit or both, not {part}.{near_matches(part, _PARTS)}")
    if part == "uncertainty" and (method, device) != ("direct", "auto"):
        raise HomerError("--method and --device belong to the fit, which --part uncertainty skips. Leave them out.")
    study = demo_study(method, events, device)
    given = {"--workers": workers, "--scheduler": scheduler}
    cluster = [word for name, value in given.items() if value is not None for word in (name, str(value))]

    def run(words: Sequence[str]) -> None:
        # After Ctrl-C, typer returns a status and raises nothing.
        if status := context.find_root().command.main(words, "homer-hep", standalone_mode=False):
            raise Exit(status)

    summary, output = [], output.expanduser()
    if part != "fit":
        count, at_once = max(_FEWEST_EVENTS, events // _FIT_EVENTS_FOR_ONE), workers != 1
        summary = walk_through(output / "uncertainty", count, run, cluster, at_once=at_once, overwrite=overwrite)
        print("", *summary, sep="\n")
    if part == "uncertainty":
        return
    say(_CLOSURE)
    words = ["run", str(write_demo_study(study, output)), *cluster, *["--overwrite"] * overwrite]
    show("homer-hep", *words)
    run(words)
    if summary:
        print("\nThe first part's results, once more.", *summary, sep="\n")
    sim, weights, spectra, plots = (shlex.quote(str(output / name)) for name in _NEXT)
    print(
        "\nOpen the report in a browser. Then make plots of your own with the fit's weights:",
        f"  homer-hep process charged_spectra {sim} --weights {weights} -o {spectra}",
        f"  homer-hep plot {spectra} -o {plots}",
        sep="\n",
    )
