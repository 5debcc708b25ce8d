"""Make the shipped models lep-sld and lep-sld-fz from the public tables, and judge them beside Monash.

Run it again to go on after a kill.
"""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
from homer_hep.fitting.direct.tables.judging import Judge
from homer_hep.fitting.direct.tables.sums import Predicted
from lepruns import FOR_WEIGHTS, Runs, parser_for, runs_of
from samples import markdown

import homer_hep
from homer_hep.models.curves import Z, class_densities
from homer_hep.models.direct import DirectModel
from homer_hep.models.store import SHIPPED
from homer_hep.physics.statistics import eigen_band
from homer_hep.plotting.figures import DATA, Curve, save_ratio_figure
from homer_hep.plotting.overviews import save_class_figure

DOCS = Path(__file__).parent.parent / "docs"
SHOWN = "SLD_2002/d01-x01-y01"


def ship(name: str, model: DirectModel) -> None:
    """Without the covariance of θ, which is large: the eigenvariations hold the band."""
    summary = model.summary | ({"attachable": "lep-sld-fz"} if model.tuned else {})
    homer_hep.save_model(replace(model, covariance=np.zeros((0, 0)), summary=summary), SHIPPED / name, overwrite=True)


def draw(runs: Runs, model: DirectModel, predictions: dict[str, Predicted]) -> list[Path]:
    save_class_figure(runs.folder / "lep-fz", Z, class_densities(model), ("Monash", "lep-sld"))
    tables = runs.tables()
    index = [table.name for table in tables.tables].index(SHOWN)
    table, part = tables.tables[index], tables.slices[index]
    curves = [
        Curve(label, one.values[part], chi2=Judge(tables).chi2(one, [index]) / len(table.value))
        for label, one in predictions.items()
    ]
    data = Curve(DATA, table.value, np.sqrt(np.diag(table.own_covariance)))
    labels = table.label, "density per b hadron"
    save_ratio_figure(runs.folder / "lep-xb", table.low, table.high, data, curves, labels, "SLD 2002 (fitted)")
    return [runs.folder / f"{stem}.png" for stem in ("lep-fz", "lep-xb")]


def class_rows(model: DirectModel) -> list[list[object]]:
    rows: list[list[object]] = []
    for name, density in class_densities(model).items():
        means, nominal = Z @ density / len(Z), density[:, 1]
        tight = Z[(eigen_band(density[:, 1:]) < 0.05 * nominal) & (nominal > 0.01 * nominal.max())]
        reach = f"{tight[0]:.2f} to {tight[-1]:.2f}" if len(tight) else "nowhere"
        rows.append([name, f"{means[0]:.3f}", f"{means[1]:.3f} ± {eigen_band(means[1:]):.3f}", reach])
    return rows


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--ship", action="store_true", help="replace the package's models and the docs' pictures")
    arguments = parser.parse_args()
    with runs_of(arguments) as runs:
        models = {
            "lep-sld": runs.fit("lep-sld", runs.tables),
            "lep-sld-fz": runs.fit("lep-sld-fz", runs.tables, FOR_WEIGHTS),
        }
        predictions = {"Monash": runs.ordinary()} | {name: runs.drawn(model) for name, model in models.items()}
        found = [runs.chi2(one) for one in predictions.values()]
        rows = [[name, bins, *(one[name][0] / bins for one in found)] for name, (_, bins) in found[0].items()]
        print(markdown(["fitted tables", "bins", *predictions], rows))
        tuned = models["lep-sld"].summary["tuned"].items()
        rows = [[f"`{name}`", f"{one['start']:g}", f"{one['value']:.4g} ± {one['error']:.2g}"] for name, one in tuned]
        print(markdown(["setting", "Monash", "lep-sld"], rows))
        print(markdown(["class", "⟨z⟩, Monash", "⟨z⟩, lep-sld", "band under 5% for z"], class_rows(models["lep-sld"])))
        for name, model in models.items():
            print(
                name,
                model.variations,
                json.dumps({key: model.summary[key] for key in ("loss", "iterations", "effectiveEvents")}),
            )
        pictures = draw(runs, models["lep-sld"], {name: predictions[name] for name in ("Monash", "lep-sld")})
    if arguments.ship:
        for name, model in models.items():
            ship(name, model)
        for picture in pictures:
            shutil.copy(picture, DOCS)


if __name__ == "__main__":
    main()
