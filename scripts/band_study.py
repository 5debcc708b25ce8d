"""Test the direct fit's band with pseudo-experiments of `shower` events, each with a truth of its own.

An experiment draws its simulation and its data, with no event in both, from one pool, and weights the data to a random
truth. The fitted f(z) is compared with the true one in bins of z from 0.05 to 0.9. Finished experiments are kept.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import awkward as ak
import numpy as np
from pools import fitted, hand, joined
from samples import markdown, sample
from truths import Bump, Factor, Step, Wave

import homer_hep
from homer_hep.io.outputs import read_json, write_json
from homer_hep.io.provenance import Generator
from homer_hep.numerics.arrays import Array, counts_of, flat, sum_by_event
from homer_hep.numerics.statistics import eigen_band
from homer_hep.observables.summaries import Polynomials
from homer_hep.plotting.figures import new_figure
from homer_hep.samples.baseline import baseline_of
from homer_hep.samples.blocks import Block, load_blocks
from homer_hep.samples.opening import open_sample
from homer_hep.weights.basis import basis_for
from homer_hep.weights.fz import fz_error, z_fractions
from homer_hep.weights.lund import LUND_FIELDS, Lund

FAMILIES = ("Lund", "bump", "dip", "step", "wave")
ASSUMED = "Lund, with `--model lund`"
EDGES = np.linspace(0.05, 0.9, 18)
PILOT_EVENTS = 5000


def truth_of(family: str, random: np.random.Generator) -> Factor | homer_hep.Exact:
    between, sign = random.uniform, random.choice([-1, 1])
    if family in ("bump", "dip"):
        return Bump(between(0.15, 0.35) * (1 if family == "bump" else -1), between(0.15, 0.65), between(0.07, 0.15))
    if family == "step":
        return Step(sign * between(0.05, 0.15), between(0.2, 0.6), between(0.07, 0.15))
    if family == "wave":
        return Wave(between(0.05, 0.15), between(0, 1), between(0.5, 1))
    # Along a + b, since a change of a − b alone would leave few effective events.
    a = between(0.45, 0.9)
    return homer_hep.Exact(a, 0.98 + 0.7 * (a - 0.68) + between(-0.12, 0.12))


@dataclass(frozen=True)
class Pool:
    events: Block
    breaks: ak.Array
    baseline: Generator

    def log_weights(self, truth: Factor | homer_hep.Exact, breaks: ak.Array) -> Array:
        if isinstance(truth, Factor):
            return truth.log_weights(breaks)
        return truth.model(self.baseline).break_log_weights(breaks)[:, 0]

    def experiment(self, row: str, size: int, random: np.random.Generator) -> dict[str, Any]:
        truth = truth_of(row, random)
        ours, theirs = np.sort(random.permutation(len(self.breaks))[: 2 * size].reshape(2, size))
        sim, breaks, pilot = hand(self.events, ours), self.breaks[theirs], self.breaks[:PILOT_EVENTS]
        data = Block(
            np.exp(sum_by_event(self.log_weights(truth, breaks), counts_of(breaks))), self.events.stored[theirs]
        )
        form = "lund" if row == ASSUMED else "free"
        model = fitted([sim], data, self.baseline, Polynomials.suited_to(sim.stored), form)
        z, true = flat(pilot["z"]), np.exp(self.log_weights(truth, pilot))
        weights = np.exp(model.break_log_weights(pilot))
        found, expected = z_fractions(z, weights, EDGES), z_fractions(z, true, EDGES)
        return {
            "deviation": (found[:, 0] / expected - 1).tolist(),
            "band": (eigen_band(found) / expected).tolist(),
            "error": fz_error(z, weights[:, 0], true),
            "converged": model.summary["converged"],
        }


def pulls(runs: list[dict[str, Any]]) -> Array:
    return np.array([np.divide(run["deviation"], run["band"]) for run in runs])


def summarise(results: dict[str, list[dict[str, Any]]], folder: Path) -> str:
    free = {family: results[family] for family in FAMILIES}
    rows = []
    for name, runs in (free | {"all five": [run for own in free.values() for run in own]} | results).items():
        inside = np.abs(pulls(runs)) <= 1
        coverage = f"{100 * inside.mean():.0f} ± {100 * inside.mean(axis=1).std() / np.sqrt(len(runs)):.0f}%"
        error = f"{np.median([run['error'] for run in runs]):.1%}"
        rows.append([name, len(runs), sum(run["converged"] for run in runs), coverage])
        rows[-1] += [f"{(np.abs(pulls(runs)) <= 2).mean():.0%}", error]
    with new_figure(folder / "coverage", (14, 8)) as figure:
        figure.subplots_adjust(left=0.08, hspace=0.35, wspace=0.25)
        for (name, runs), ax in zip(results.items(), figure.subplots(2, 3).flat, strict=True):
            ax.axhspan(-1, 1, alpha=0.3)
            ax.plot((EDGES[1:] + EDGES[:-1]) / 2, pulls(runs).T, color="black", alpha=0.3, linewidth=0.8)
            ax.set(title=name, xlabel="$z$", ylabel="error / band" if ax.get_subplotspec().is_first_col() else "")
    return markdown(["truths", "fits", "converged", "inside the band", "inside twice it", "median f(z) error"], rows)


def open_pool(root: Path, role: str, size: int) -> Pool:
    with homer_hep.connect() as client:
        events = open_sample(sample(root, "shower", "baseline", role, size, client), "sample", (), None)
        baseline = baseline_of(events.files, LUND_FIELDS)
        blocks = load_blocks(events, basis_for(Lund.from_settings(baseline.settings)), client)
    return Pool(joined(blocks), events.breaks(LUND_FIELDS), baseline)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("runs"))
    parser.add_argument(
        "--experiments", type=int, default=20, help="for each family, and five times that with Lund assumed"
    )
    parser.add_argument("--events", type=int, default=100_000, help="for each simulation and each data set")
    parser.add_argument("--pool", type=int, default=1_000_000)
    parser.add_argument("--seed", type=int, default=1, help="the prior was developed with 0, on another pool")
    options = parser.parse_args()
    if 2 * options.events > options.pool:
        parser.error("--pool must be at least twice --events.")
    root = options.output.absolute()
    folder = root / "coverage" / f"{options.events}-of-{options.pool}-seed{options.seed}"
    pool, results = open_pool(root, "test", options.pool), {}
    for number, row in enumerate((*FAMILIES, ASSUMED)):
        paths = [
            folder / f"{number}-{index}.json" for index in range(options.experiments * (5 if row == ASSUMED else 1))
        ]
        for index, path in enumerate(paths):
            if not path.exists():
                write_json(
                    path, pool.experiment(row, options.events, np.random.default_rng([options.seed, number, index]))
                )
        results[row] = [read_json(path) for path in paths]
    print(summarise(results, folder))


if __name__ == "__main__":
    main()
