"""Test the fits behind lep and lep-shower: on experiments that they have not seen, and from another start."""

from dataclasses import fields

import numpy as np
from lepruns import LEFT_OUT, LEP, SHOWER, Recipe, Runs, parser_for, renamed, runs_of
from samples import markdown

from homer_hep.fitting.direct.tableloss import Options
from homer_hep.prediction.chi2 import plain_chi2, scaled
from homer_hep.prediction.sums import Prediction

YIELDS = ("ALEPH_1996/d19-x01-y01", "DELPHI_1998/d03-x01-y03", "SLD_1999/d24-x03-y01")
ELSEWHERE = {
    "StringPT:sigma": 0.36,
    "StringFlav:probStoUD": 0.19,
    "StringFlav:probQQtoQ": 0.095,
    "StringFlav:etaSup": 0.45,
    "StringFlav:mesonUDvector": 0.4,
    "StringFlav:mesonSvector": 0.7,
}


def losers(runs: Runs, after: Prediction, experiment: str) -> list[str]:
    tables = runs.tables()
    both = [scaled(tables, one) for one in (runs.drawn(), after)]
    own = [(index, one) for index, one in enumerate(tables.tables) if one.experiment == experiment]
    found = [([plain_chi2(tables, one, [index]) for one in both], table) for index, table in own]
    worst = sorted(found, key=lambda row: row[0][0] - row[0][1])[:4]
    return [f"{one.name} ({one.label}): {before:.0f} → {after:.0f}" for (before, after), one in worst]


def held_out(runs: Runs, recipe: Recipe) -> None:
    """A bin is covered if it misses by less than the band and the errors of data and simulation in quadrature."""
    tables, rows, ratios, covered = runs.tables(), [], [], []
    for experiment in LEFT_OUT:
        fit = runs.fit(recipe, experiment)
        after = runs.drawn(fit.model)
        own = np.concatenate([np.full(len(one.value), one.experiment == experiment) for one in tables.tables])
        found = scaled(tables, after)
        covered.append(((found.values - tables.values) ** 2 < tables.errors**2 + found.variances + fit.band**2)[own])
        ratios.append(runs.ratio(after, experiment))
        chi2 = [np.divide(*runs.chi2(one, experiment)["all"]) for one in (runs.drawn(), after)]
        rows.append([experiment, int(own.sum()), *chi2, ratios[-1], f"{covered[-1].mean():.0%}"])
        rows[-1] += [fit.model.summary["tolerance"], fit.model.summary["converged"]]
        print(f"{experiment} loses most χ² in:", *losers(runs, after, experiment), sep="\n  ", flush=True)
    rows.append(["together", *[None] * 3, np.mean(ratios), f"{np.concatenate(covered).mean():.0%}", None, None])
    print(markdown(["left out", "bins", "Monash", recipe.name, "ratio", "covered", "tolerance", "converged"], rows))


def yields(runs: Runs, recipe: Recipe) -> None:
    tables, fit, rows = runs.tables(), runs.fit(recipe), []
    for table, part in zip(tables.tables, tables.slices, strict=True):
        if table.name in YIELDS:
            at, band, error = part.start, fit.band[part.start], tables.errors[part.start]
            rows.append([table.label, f"{table.value[0]:.2f} ± {error:.2f}", f"{runs.drawn().values[at]:.2f}"])
            rows[-1] += [f"{runs.drawn(fit.model).values[at]:.2f} ± {band:.2f}", band / error]
    print(markdown(["", "measured", "Monash", recipe.name, "band over error"], rows))


def other_start(runs: Runs, recipe: Recipe) -> None:
    """Both fits get the same options of the loss, and are judged on new events."""
    first = runs.fit(recipe).model
    loss = Options(**{one.name: first.summary["loss"][one.name] for one in fields(Options)})
    second = runs.fit(renamed(recipe, "elsewhere"), start=ELSEWHERE, loss=loss).model
    rows = [
        [runs.ratio(runs.drawn(one), ""), one.summary["steps"], one.summary["converged"]] for one in (first, second)
    ]
    print(markdown([f"{recipe.name}: χ² over Monash's", "steps", "converged"], rows))
    apart = {
        name: abs(second.tuned[name] - one["value"]) / one["error"] for name, one in first.summary["tuned"].items()
    }
    print(f"The settings differ by at most {max(apart.values()):.2f} of their errors.\n")


def main() -> None:
    checks = {"held-out": held_out, "yields": yields, "other-start": other_start}
    recipes = {one.name: one for one in (LEP, SHOWER)}
    parser = parser_for(__doc__)
    parser.add_argument("--only", choices=checks)
    parser.add_argument("--model", choices=recipes)
    arguments = parser.parse_args()
    with runs_of(arguments) as runs:
        for model in [arguments.model] if arguments.model else recipes:
            for name in [arguments.only] if arguments.only else checks:
                checks[name](runs, recipes[model])


if __name__ == "__main__":
    main()
