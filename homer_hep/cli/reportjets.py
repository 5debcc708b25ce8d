"""The `report-jets` command."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import homer_hep
from homer_hep.cli import options as o


def report_jets(
    model: Annotated[str, Argument(help="A model's folder, lep, or exact:a=0.3,b=0.9.")],
    sim: o.Sim,
    data: Annotated[Path, Option(help="Rivet's reference file for one of the three analyses.")],
    output: o.Folder,
    overwrite: o.Overwrite = False,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
) -> None:
    """Compare a pp sample with ATLAS's jets, without and with a model's weights.

    The analyses are ATLAS_2016_I1419070 at 8 TeV, and ATLAS_2019_I1740909 and ATLAS_2021_I1913061 at 13 TeV. The
    sample needs ParticleDecays:limitTau0 = on, and for the last also 511:mayDecay = off and 521:mayDecay = off.

    Bins with fewer than 50 effective jets are left out, and χ² ignores correlations. These tables cannot be fitted.
    """
    tables = homer_hep.report_jets(**o.arguments(locals()))
    for name, numbers in tables.items():
        print(
            f"{name}: χ²/N = {' → '.join(f'{one:.2f}' for one in numbers['chi2PerBin'])}, {len(numbers['data'])} bins"
        )
    print(f"{len(tables)} figures and their numbers in {output}")
