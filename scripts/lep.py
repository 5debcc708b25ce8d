"""Make the shipped models lep and lep-shower from the public tables, and judge them beside Monash.

Run it again to go on after a kill.
"""

from dataclasses import replace

import numpy as np
from lepruns import LEP, SHOWER, Runs, parser_for, runs_of
from samples import markdown

import homer_hep
from homer_hep.models.curves import Z, class_densities
from homer_hep.models.direct import DirectModel
from homer_hep.models.store import SHIPPED
from homer_hep.plotting.overviews import save_class_figure

FIGURES = ("converged", "steps", "stepOverBand", "tolerance", "errorScale", "effectiveEvents", "newEvents", "loss")


def ship(name: str, model: DirectModel) -> None:
    """Without the covariance of θ, which is large: the variations hold the band."""
    if not model.summary["converged"]:
        raise SystemExit(f"{name} has not converged, and is not shipped.")
    summary = model.summary | ({"attachable": LEP.name} if name != LEP.name else {})
    homer_hep.save_model(replace(model, covariance=np.zeros((0, 0)), summary=summary), SHIPPED / name, overwrite=True)


def print_chi2(runs: Runs, models: dict[str, DirectModel]) -> None:
    found = [runs.chi2(runs.drawn(model)) for model in (None, *models.values())]
    rows = [[name, bins, *(one[name][0] / bins for one in found)] for name, (_, bins) in found[0].items()]
    print(markdown(["χ² per bin of the fitted tables", "bins", "Monash", *models], rows))


def print_settings(runs: Runs, models: dict[str, DirectModel]) -> None:
    tuned, monash = [model.summary["tuned"] for model in models.values()], runs.monash.baseline.settings
    rows = [
        [
            name,
            monash[name],
            *(f"{one[name]['value']:.4g} ± {one[name]['error']:.2g}" if name in one else None for one in tuned),
        ]
        for name in dict.fromkeys(name for one in tuned for name in one)
    ]
    print(markdown(["setting", "Monash", *models], rows))


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--ship", action="store_true", help="replace the package's models")
    arguments = parser.parse_args()
    with runs_of(arguments) as runs:
        models = {recipe.name: runs.fit(recipe).model for recipe in (LEP, SHOWER)}
        for name, model in models.items():
            print(name, {key: model.summary[key] for key in FIGURES}, *model.variation_notes, sep="\n  ")
        print_settings(runs, models)
        print_chi2(runs, models)
        save_class_figure(runs.folder / "lep-fz", Z, class_densities(models[LEP.name]), ("Monash", LEP.name))
    if arguments.ship:
        for name, model in models.items():
            ship(name, model)


if __name__ == "__main__":
    main()
