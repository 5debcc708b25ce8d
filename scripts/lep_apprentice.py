"""Race the fit of lep-shower against Apprentice: equal start, tables, rounds and events, and an experiment left out.

First: pip install --no-deps pyapprentice==1.1.0 (it asks for a package name that is gone).

Apprentice gets three rounds of anchors, and quadratic polynomials. Each round's box is centred on the last tune, and is
halved in the settings that ended inside it. To save events, the three tunes share their boxes and the smaller budgets
use the first events of the same anchors. Both favour Apprentice.

The last rows show what the free f(z) gains: lep, the same with only an a and a b for each class of break, and a
free f(z) without leading hadrons.
"""

import tempfile
import zlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from lepruns import BOX, LEFT_OUT, LEP, SHOWER, Runs, parser_for, renamed, runs_of
from samples import markdown
from scipy.stats import qmc

from homer_hep.cards.pythia import parameter_ranges
from homer_hep.io.outputs import read_json, write_json
from homer_hep.measurements.measurement import FITTED
from homer_hep.numerics.arrays import Array
from homer_hep.prediction.drawing import draw_sample
from homer_hep.prediction.tables import predict_tables

# A quadratic in 26 settings has 378 coefficients, and Apprentice's authors advise twice as many anchors.
_ROUNDS, _ANCHORS, _SEED = 3, 252, 4
# Apprentice's budgets and ours, in units of --events.
THEIRS, OURS = (1, 3), (1 / 3, 1, 2)


def lines(point: Array) -> list[str]:
    return [f"{name} = {value:.4g}" for name, value in zip(BOX, point, strict=True)]


def anchor(runs: Runs, point: Array, number: int) -> Array:
    """For each budget, the values and the variances of all bins."""
    name = f"{runs.events}-{number}-{zlib.crc32(repr(lines(point)).encode()):08x}.json"
    if not (path := runs.folder / "anchors" / name).exists():
        sizes = [runs.events * budget // (_ROUNDS * _ANCHORS) for budget in THEIRS]
        with tempfile.TemporaryDirectory(dir=runs.folder) as folder:
            about = [*runs.card, *lines(point)], max(sizes), 1000 + number, Path(folder), runs.client
            drawn = draw_sample(runs.monash, *about, decayed=True)
            found = [predict_tables(runs.bins, drawn.first(size), None, runs.client)[0] for size in sizes]
        write_json(path, {"found": [[one.values.tolist(), one.variances.tolist()] for one in found]})
    return np.array(read_json(path)["found"])


@dataclass(frozen=True)
class Surrogate:
    """One polynomial a bin, and the variance of its errors beyond the anchors' noise."""

    polynomials: list[Any]
    variances: Array

    @classmethod
    def of(cls, points: Array, values: Array, noise: Array) -> "Surrogate":
        """A bin stays linear if that predicts the last round's anchors better, each left out in turn."""
        import apprentice

        scaled, misses, coefficients = apprentice.Scaler(points).scaledPoints, [], []
        for order in (1, 2) if len(points) > _ANCHORS else (1,):
            design = apprentice.monomial.vandermonde(scaled, order)
            solve = np.linalg.pinv(design)
            coefficients.append(solve @ values)
            left_out = (values - design @ coefficients[-1]) / (1 - np.einsum("ij,ji->i", design, solve))[:, None]
            misses.append(np.mean(left_out[-_ANCHORS:] ** 2, axis=0))
        # Apprentice solves these least squares once for each bin, which takes far longer and gives the same.
        first = apprentice.PolynomialApproximation(points, values[:, 0], order=order)
        assert np.allclose(first._pcoeff, coefficients[-1][:, 0])
        polynomials = [
            apprentice.PolynomialApproximation(
                initDict=first.asDict | {"pcoeff": np.pad(own := coefficients[best][:, row], (0, first.M - len(own)))},
                set_structures=False,
            )
            for row, best in enumerate(np.argmin(misses, axis=0))
        ]
        print(f"{len(points)} anchors: {np.mean(np.argmin(misses, axis=0)):.0%} of the bins are quadratic", flush=True)
        return cls(polynomials, np.maximum(np.min(misses, axis=0) - noise[-_ANCHORS:].mean(axis=0), 0))

    def tune(self, runs: Runs, experiment: str) -> Array:
        """With lep's error floor. Apprentice has no free normalisation, so tables that need one are left out."""
        from apprentice.appset import AppSet, TuningObjective2

        tables, floor = runs.tables(experiment), runs.fit(LEP, experiment).model.summary["loss"]["floor"]
        used = [np.full(len(one.value), one.role == FITTED and not one.free_normalisation) for one in tables.tables]
        rows = np.flatnonzero(np.concatenate(used))
        errors = np.sqrt(np.maximum(tables.errors, floor * tables.values) ** 2 + self.variances)
        chosen = AppSet([self.polynomials[row] for row in rows], [f"bin#{row}" for row in rows])
        objective = TuningObjective2(chosen, None, tables.values[rows], errors[rows], np.ones(len(rows)))
        np.random.seed(_SEED)
        starts = [objective.startPoint(20, method="uniform") for _ in range(3)]
        return min((objective.minimizeLBFGSB(start) for start in starts), key=lambda result: result.fun).x


def their_tunes(runs: Runs) -> dict[int, list[Array]]:
    """For each budget, the tune without each experiment."""
    (low, high), allowed = np.transpose(list(BOX.values())), parameter_ranges() | {"TimeShower:pTmin": (0.4, 2)}
    least, most = np.transpose([allowed[name] for name in BOX])
    points: list[Array] = []
    found, tunes = [], {}
    for turn in range(_ROUNDS):
        new = qmc.scale(qmc.LatinHypercube(len(BOX), seed=_SEED + turn).random(_ANCHORS), low, high)
        found += [anchor(runs, point, len(points) + at) for at, point in enumerate(new)]
        points += list(new)
        for at, budget in list(enumerate(THEIRS))[0 if turn == _ROUNDS - 1 else -1 :]:
            surrogate = Surrogate.of(np.array(points), *np.array(found)[:, at].swapaxes(0, 1))
            tunes[budget] = [surrogate.tune(runs, experiment) for experiment in LEFT_OUT]
        centre = np.mean(tunes[THEIRS[-1]], axis=0)
        half = (high - low) / np.where(np.abs(centre - (low + high) / 2) < 0.4 * (high - low), 4, 2)
        low, high = np.maximum(centre - half, least), np.minimum(centre + half, most)
    return tunes


def main() -> None:
    parser = parser_for(__doc__)
    with runs_of(parser.parse_args()) as runs:
        rows = []

        def add(name: str, events: int, predictions: list[Any]) -> None:
            ratios = [runs.ratio(one, experiment) for one, experiment in zip(predictions, LEFT_OUT, strict=True)]
            rows.append([name, events, *ratios, np.mean(ratios)])
            print(rows[-1], flush=True)

        for budget, tunes in their_tunes(runs).items():
            print(*map(lines, tunes), sep="\n")
            add("Apprentice", budget * runs.events, [runs.drawn(lines=lines(one)) for one in tunes])
        races = [(SHOWER, round(budget * runs.events)) for budget in OURS]
        no_leading = renamed(LEP, "free", options=replace(LEP.options, form="free"))
        races += [(one, runs.events) for one in (LEP, renamed(LEP, "lund", free=False), no_leading)]
        for recipe, events in races:
            add(recipe.name, events, [runs.drawn(runs.fit(recipe, one, events).model) for one in LEFT_OUT])
        print(markdown(["χ² over Monash's", "events", *LEFT_OUT, "mean"], rows))


if __name__ == "__main__":
    main()
