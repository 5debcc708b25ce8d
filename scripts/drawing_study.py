"""Events drawn from a model beside reweighted ones, and the iterated fit from a far baseline."""

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from samples import markdown
from scipy import stats

import homer_hep
from homer_hep.models.direct import DirectModel
from homer_hep.models.drawn import as_direct
from homer_hep.numerics.arrays import Array, flat
from homer_hep.samples.blocks import load_blocks
from homer_hep.samples.opening import open_sample
from homer_hep.samples.sample import Sample
from homer_hep.weights.basis import LUND_TERMS, MT2_SPLINES, PARAMETERS, features, spline_centres
from homer_hep.weights.fz import fz_error
from homer_hep.weights.lund import LUND_FIELDS, flavour_codes

FAR = ["StringZ:aLund = 1.3", "StringZ:bLund = 0.6"]


def made(folder: Path, scenario: str, events: int, seed: int, client: Any, **more: Any) -> Sample:
    place = folder / f"{scenario}-{seed}-{events}"
    return open_sample(
        homer_hep.generate(scenario, place, events=events, seed=seed, client=client, **more), "", (), None
    )


def uniformity(model: DirectModel, sample: Sample) -> float:
    """The p-value that 20,000 z are uniform in their own cumulative distribution, which is integrated here."""
    breaks = sample.first(1500).breaks(LUND_FIELDS)
    z, mt2 = (flat(breaks[name])[:20_000].astype(float) for name in ("z", "mT2"))
    grid, places = (np.arange(500) + 0.5) / 500, []
    for one, mass, code in zip(z, mt2, flavour_codes(flat(breaks.idOld), flat(breaks.idNew)), strict=False):
        if shape := model.basis.baseline.shapes[code]:
            logs = shape.log_density(grid, np.log(grid), np.log1p(-grid), mass)
            logs += features(shape, grid, np.log1p(-grid), mass) @ model.theta
            cumulative = np.append(0, np.cumsum(np.exp(logs - logs.max())))
            places.append(np.interp(one, np.linspace(0, 1, 501), cumulative / cumulative[-1]))
    return float(stats.kstest(places, "uniform").pvalue)


def pulls(values: Array, weights: Array, others: Array) -> Array:
    mean = weights @ values / weights.sum()
    variance = (weights**2) @ (values - mean) ** 2 / weights.sum() ** 2 + others.var(axis=0) / len(others)
    return (mean - others.mean(axis=0)) / np.sqrt(variance)


def agreement(folder: Path, events: int, client: Any) -> None:
    def observables(sample: Sample) -> Array:
        return load_blocks(sample, None, client).head(events).astype(float)

    bump = np.zeros(PARAMETERS)
    bump[LUND_TERMS:] = np.repeat(0.35 * np.exp(-0.5 * ((spline_centres()[0] - 0.36) / 0.08) ** 2), MT2_SPLINES)
    rows = []
    for scenario in ("shower", "z-pole"):
        sim = made(folder, scenario, events, 1, client)
        baseline, plain, breaks = sim.files[0].generators[0], observables(sim), sim.breaks(LUND_FIELDS)
        truths = {"a = 0.45, b = 0.85": as_direct(homer_hep.Exact(0.45, 0.85).model(baseline))}
        for seed, (name, model) in enumerate((truths | {"bump": DirectModel.at(baseline, bump)}).items(), start=2):
            drawn = made(folder, scenario, events, seed, client, model=model)
            found = observables(drawn)
            largest = [np.abs(pulls(plain, w, found)).max() for w in (np.ones(events), model.weights(breaks)[:, 0])]
            rows.append([f"`{scenario}`", name, f"{uniformity(model, drawn):.2f}", *(f"{one:.1f}" for one in largest)])
    print(markdown(["scenario", "truth", "p of the z", "largest pull of the 13 means: unweighted", "reweighted"], rows))


def iterated(folder: Path, events: int, client: Any) -> None:
    sim, data = made(folder, "shower", events, 4, client, settings=FAR), made(folder, "shower", events, 1, client)
    baseline, rows = sim.files[0].generators[0], []
    truth = homer_hep.Exact(0.68, 0.98).model(baseline)
    breaks = sim.first(30_000).breaks(LUND_FIELDS)
    for iterations in (1, 8):
        paths = [[file.path for file in one.files] for one in (sim, data)]
        try:
            with warnings.catch_warnings(action="ignore", category=homer_hep.HomerWarning):
                model = homer_hep.fit(paths[0], paths[1], iterations=iterations, client=client)
        except homer_hep.HomerError as error:
            print(error)
            continue
        weights = (np.exp(one.break_log_weights(breaks)[:, 0]) for one in (model, truth))
        kept = model.summary["effectiveEvents"] / events
        rows.append(
            [len(model.summary.get("iterations", [0])), f"{kept:.2%}", f"{fz_error(flat(breaks.z), *weights):.2%}"]
        )
        print(model.summary.get("iterations"))
    print(markdown(["fits", "effective events in the last", "f(z) error"], rows))


def main() -> None:
    studies = {"agreement": agreement, "iterated": iterated}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("runs/drawing"))
    parser.add_argument("-n", "--events", type=int, default=200_000)
    parser.add_argument("--only", choices=studies)
    arguments = parser.parse_args()
    with homer_hep.connect() as client:
        for name, study in studies.items():
            if arguments.only in (None, name):
                study(arguments.output, arguments.events, client)


if __name__ == "__main__":
    main()
