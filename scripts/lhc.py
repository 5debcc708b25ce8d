"""Does an f(z) from LEP hold in jets? Monash, with and without a model's jet weights, against ATLAS's tables."""

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from jet_samples import atlas_sample
from samples import markdown

import homer_hep
from homer_hep.measurements.lhc import JET_ANALYSES

GROUPS = {
    ("ATLAS_2016", "⟨n_ch⟩ above 0.5 GeV"): [10],
    ("ATLAS_2016", "⟨n_ch⟩ above 2 and 5 GeV"): [11, 12],
    ("ATLAS_2019", "⟨n_ch⟩"): [9],
    ("ATLAS_2019", "n_ch"): list(range(13, 27)),
    ("ATLAS_2019", "ζ"): list(range(41, 55)),
    ("ATLAS_2021", "z of B mesons"): [1, 3, 5],
    ("ATLAS_2021", "their p_T across the jet"): [2, 4, 6],
    ("ATLAS_2021", "⟨z⟩"): [7],
}


def row(tables: list[dict[str, Any]], is_mean: bool) -> list[Any]:
    bins = [len(table["data"]) for table in tables]
    chi2 = np.average([table["chi2PerBin"] for table in tables], axis=0, weights=bins)
    data, *both = (np.concatenate([table[key] for table in tables]) for key in ("data", "simulation", "homer"))
    excess = " → ".join(f"{np.mean(one / data - 1):+.1%}" for one in both) if is_mean else ""
    return [sum(bins), *map(float, chi2), excess]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rivet", type=Path, help="the folder with Rivet's files of the three analyses")
    parser.add_argument("--model", default="lep")
    parser.add_argument("--scale", type=int, default=1, help="a factor on the number of events")
    parser.add_argument("--no-figures", action="store_true")
    parser.add_argument("-o", "--output", type=Path, default=Path("runs"))
    options = parser.parse_args()
    root, found = options.output.absolute() / "jets", {}
    warnings.filterwarnings("ignore", ".*too few jets")
    with homer_hep.connect(workers=1 if options.scale == 1 else None) as client:
        for name in JET_ANALYSES:
            sim = atlas_sample(root, short := name[:10], client, options.scale)
            data, more = (
                next(options.rivet.glob(f"{name}.yoda*")),
                {"overwrite": True, "figures": not options.no_figures},
            )
            found[short] = homer_hep.report_jets(
                options.model, sim, data, root / "reports" / short, client=client, **more
            )
    rows = []
    for (name, title), numbers in GROUPS.items():
        tables = [table for key, table in found[name].items() if int(key[1:3]) in numbers]
        rows.append([f"{name.replace('_', ' ')}, {title}", *row(tables, title.startswith("⟨"))])
    print(markdown(["tables", "bins", "χ²/N, Monash", options.model, "mean excess over the data"], rows))


if __name__ == "__main__":
    main()
