"""Test the fit behind lep-sld: on experiments that it has not seen, and on pseudo-data with a known truth."""

from dataclasses import replace

import numpy as np
from homer_hep.fitting.direct.tables.judging import Judge
from lepruns import LEFT_OUT, Runs, parser_for, runs_of
from samples import markdown

from homer_hep.measurements.measurement import FAMILIES, Measurements
from homer_hep.models.curves import Z, class_densities
from homer_hep.models.direct import DirectModel
from homer_hep.physics.basis import LUND_TERMS, MT2_SPLINES, PARAMETERS, spline_centres
from homer_hep.physics.lund import BREAK_CLASSES
from homer_hep.physics.statistics import eigen_band
from homer_hep.plotting.overviews import save_class_figure

STRANGE, TRUE_STRANGE = "StringFlav:probStoUD", 0.19
_TRUTH_SEED = 3


def losers(runs: Runs, model: DirectModel, experiment: str) -> list[str]:
    judge = Judge(runs.tables())
    both = [judge.scaled(one) for one in (runs.ordinary(), runs.drawn(model))]
    own = [(index, one) for index, one in enumerate(judge.measurements.tables) if one.experiment == experiment]
    found = [(judge.chi2(both[0], [index]), judge.chi2(both[1], [index]), one) for index, one in own]
    worst = sorted(found, key=lambda row: row[0] - row[1])[:4]
    return [f"{one.name} ({one.label}): {before:.0f} → {after:.0f}" for before, after, one in worst]


def held_out(runs: Runs) -> None:
    rows, ratios = [], []
    for experiment in LEFT_OUT:
        model = runs.fit(f"without-{experiment}", lambda: runs.tables(experiment))  # noqa: B023
        before, after = (runs.chi2(one, experiment) for one in (runs.ordinary(), runs.drawn(model)))
        cells = {name: f"{chi2 / bins:.2f} → {after[name][0] / bins:.2f}" for name, (chi2, bins) in before.items()}
        ratios.append(after["all"][0] / before["all"][0])
        rows.append([experiment, before["all"][1], cells["all"], f"{ratios[-1]:.2f}", *map(cells.get, FAMILIES)])
        print(experiment, model.summary["loss"], "loses most χ² in:", losers(runs, model, experiment), flush=True)
    print(markdown(["left out", "bins", "all", "ratio", *FAMILIES], rows), f"Mean ratio: {np.mean(ratios):.3f}\n")


def truth(runs: Runs) -> DirectModel:
    """A bump for u, d and s, which no a and b give; a softer b with a shoulder; and fewer strange quarks."""
    theta, centres = np.zeros((len(BREAK_CLASSES), PARAMETERS)), spline_centres()[0]
    theta[:2, LUND_TERMS:] = np.repeat(0.2 * np.exp(-0.5 * ((centres - 0.5) / 0.12) ** 2), MT2_SPLINES)
    theta[3, LUND_TERMS:] = np.repeat(0.4 * np.exp(-0.5 * ((centres - 0.65) / 0.1) ** 2), MT2_SPLINES)
    monash = runs.sim.files[0].generators[0]
    model = DirectModel.at(replace(monash, settings=monash.settings | {STRANGE: TRUE_STRANGE}), theta.ravel())
    return replace(model, tuned_shifts={STRANGE: np.zeros(0)})


def pseudo_data(runs: Runs) -> Measurements:
    """The real tables' bins and covariances, with the truth's values scattered by those."""
    real, true, random = runs.tables(), runs.drawn(truth(runs), _TRUTH_SEED), np.random.default_rng(_TRUTH_SEED)
    tables = [
        replace(
            table,
            value=random.multivariate_normal(true.values[part], table.own_covariance),
            own_covariance=table.own_covariance + np.diag(true.variances[part]),
        )
        for table, part in zip(real.tables, real.slices, strict=True)
    ]
    return replace(real, tables=tables)


def closure(runs: Runs) -> None:
    model = runs.fit("closure", lambda: pseudo_data(runs))
    fitted, true, rows = class_densities(model), class_densities(truth(runs)), []
    for name, density in fitted.items():
        wanted, band = true[name][:, 1], eigen_band(density[:, 1:])
        miss, share = np.abs(density[:, 1] - wanted), wanted / wanted.sum()
        off = [np.abs(one - wanted).mean() for one in (density[:, 0], density[:, 1])]
        rows.append(
            [
                name,
                *(f"{one:.1%}" for one in (*off, band.mean())),
                *(f"{share @ (miss < n * band):.0%}" for n in (1, 2)),
            ]
        )
    print(markdown(["class", "Monash's error", "the fit's", "its band", "truth within 1 band", "within 2"], rows))
    for name, one in model.summary["tuned"].items():
        true_value = TRUE_STRANGE if name == STRANGE else one["start"]
        print(f"{name} = {one['value']:.4f} ± {one['error']:.4f}, and truly {true_value}")
    print({key: model.summary[key] for key in ("loss", "iterations")})
    beside = {name: np.column_stack([true[name][:, 1], density[:, 1:]]) for name, density in fitted.items()}
    save_class_figure(runs.folder / "closure-fz", Z, beside, ("truth", "fit"))


def main() -> None:
    checks = {"held-out": held_out, "closure": closure}
    parser = parser_for(__doc__)
    parser.add_argument("--only", choices=checks)
    arguments = parser.parse_args()
    with runs_of(arguments) as runs:
        for name, check in checks.items():
            if arguments.only in (None, name):
                check(runs)


if __name__ == "__main__":
    main()
