"""The `plot` command."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import homer_hep
from homer_hep.cli import options as o


def plot(
    histograms: Annotated[Path, Argument(help="A ROOT file that process wrote.")],
    output: o.Folder,
    log: Annotated[bool, Option("--log", help="Use a logarithmic vertical axis.")] = False,
    data: Annotated[
        Path | None,
        Option(help="The same processor's file for independent events, to draw as points, with a χ².", metavar="FILE"),
    ] = None,
    breakdown: Annotated[
        bool, Option("--breakdown", help="Also print and draw which variations make each band.")
    ] = False,
    keep_bins: Annotated[
        bool, Option("--keep-bins", help="Do not join bins that hold fewer than 100 effective entries.")
    ] = False,
    overwrite: o.Overwrite = False,
) -> None:
    """Draw a processor's histograms with their uncertainty bands.

    A histogram with variations is drawn with unit area, so the band is that of its shape. Its noise is hatched. Each
    figure is written as PNG and PDF, and its numbers go into plots.json. The χ² of --data has the statistical errors,
    but not the band.
    """
    from homer_hep.errors import listing
    from homer_hep.io.outputs import read_json
    from homer_hep.plotting.bands import NO_NOISE
    from homer_hep.plotting.breakdown import Breakdown, percent
    from homer_hep.report.plot import NUMBERS

    paths = homer_hep.plot_histograms(
        histograms, output, log=log, data=data, breakdown=breakdown, keep_bins=keep_bins, overwrite=overwrite
    )
    numbers = read_json(paths[0].with_name(NUMBERS))
    for path in paths:
        print(path)
        if chi2 := numbers["chi2"].get(path.stem):
            before = f"{chi2['baseline']['chi2']:.1f} without weights, " if "baseline" in chi2 else ""
            after, dof = chi2["nominal"].values()
            print(f"  χ² = {before}{after:.1f} with weights, for {dof} degrees of freedom")
        if negative := numbers["negative"].get(path.stem):
            print(f"  A variation makes these bins negative: {listing(negative, 3)}. Use wider bins or more events.")
        if path.stem not in numbers["bands"]:
            continue
        band = Breakdown({}, **numbers["bands"][path.stem])
        noise = "" if band.noise is None else f", and noise alone would give ±{percent(band.noise)}"
        size = f"  The band is typically ±{percent(band.typical)}{noise}."
        if band.advice:
            print(size, band.advice, sep="\n  ")
        if breakdown:
            lead = " " if band.advice else size
            print(f"{lead} These variations make its square:", *band.lines(numbers["variationNotes"]), sep="\n    ")
    if unknown := [stem for stem, one in numbers["bands"].items() if one["noise"] is None]:
        print(f"{listing(unknown)}: {NO_NOISE}")
