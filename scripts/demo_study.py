"""How the demo's p-values scatter from one pair of samples to the next.

One pool of simulation and one of pseudo-data are shuffled and dealt into disjoint experiments. Each is fitted as the
demo does it, and judged on the events of the next. Further deals reuse the pools, so they are not quite independent.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from pools import deal, fitted, joined
from samples import LUND, markdown, sample
from scipy import stats

import homer_hep
from homer_hep.io.outputs import write_json
from homer_hep.models.direct import DirectModel
from homer_hep.numerics.agreement import shape_p_value, worst_of
from homer_hep.numerics.arrays import flat
from homer_hep.numerics.statistics import histogram_edges
from homer_hep.observables.summaries import Polynomials
from homer_hep.observables.thirteen import MULTIPLICITIES, OBSERVABLES
from homer_hep.report.verdict import P_VALUE
from homer_hep.samples.baseline import baseline_of
from homer_hep.samples.blocks import Block, load_blocks
from homer_hep.samples.opening import open_sample
from homer_hep.weights.basis import basis_for
from homer_hep.weights.fz import fz_error
from homer_hep.weights.lund import LUND_FIELDS, Lund

TRUTH = "a0.30"


def held_out_p_value(model: DirectModel, sim: Block, data: Block) -> float:
    """As in the report's verdict."""
    assert sim.design is not None
    coefficients = np.column_stack([model.basis.coefficients(point)[0] for point in model.points])
    weights, found = np.exp(sim.design @ coefficients[sim.columns]).T, []
    for name, ours, theirs in zip(OBSERVABLES, sim.stored.T, data.stored.T, strict=True):
        cuts = histogram_edges(np.append(ours[:25_000], theirs[:25_000]), 50, integer=name in MULTIPLICITIES)[1:-1]
        index, bins = np.searchsorted(cuts, ours, side="right"), len(cuts) + 1
        counts = np.bincount(np.searchsorted(cuts, theirs, side="right"), minlength=bins).astype(float)
        rows = np.array([np.bincount(index, column, bins) for column in weights])
        found.append(shape_p_value(counts, counts, rows, np.bincount(index, weights[0] ** 2, bins)))
    return worst_of(found)


def experiments(sims: list[Block], data_sets: list[Block], pilot: Any, baseline: Any) -> Iterator[dict[str, float]]:
    true = np.exp(homer_hep.Exact(*LUND[TRUTH]).model(baseline).break_log_weights(pilot)[:, 0])
    for index, (sim, data) in enumerate(zip(sims, data_sets, strict=True)):
        model = fitted([sim], data, baseline, Polynomials.suited_to(sim.stored))
        yield {key: model.summary[key] for key in ("chi2", "dof", "pValue", "effectiveEvents")} | {
            "heldOut": held_out_p_value(model, sims[index - 1], data_sets[index - 1]),
            "error": fz_error(flat(pilot["z"]), np.exp(model.nominal.break_log_weights(pilot)[:, 0]), true),
        }


def row(size: int, runs: list[dict[str, float]]) -> list[Any]:
    chi2, dof, p, held_out, error = (
        np.array([run[key] for run in runs]) for key in ("chi2", "dof", "pValue", "heldOut", "error")
    )
    fit = [f"{chi2.mean():.0f} ± {chi2.std(ddof=1):.0f}", f"{dof.mean():.0f} ± {np.sqrt(2 * dof.mean()):.0f}"]
    fit += [f"{np.median(p):.2f}", f"{(p < 0.05).sum()}", f"{stats.kstest(p, 'uniform').pvalue:.2f}"]
    errors = "{:.1%} ({:.1%} to {:.1%})".format(*np.quantile(error, [0.5, 0.16, 0.84]))
    return [size, len(runs), *fit, f"{(held_out >= P_VALUE).sum()}", errors]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("runs"))
    parser.add_argument("--pool", type=int, default=1_000_000, help="events in each pool")
    parser.add_argument("--events", type=int, nargs="+", default=[30_000, 150_000], help="fitted events a sample")
    parser.add_argument("--experiments", type=int, default=20)
    parser.add_argument("--sim", nargs="+", help="existing `shower` samples, in place of a new pool")
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    root = options.output.absolute()
    with homer_hep.connect(workers=options.workers) as client:
        ours = options.sim or sample(root, "shower", "baseline", "train", options.pool, client)
        theirs = sample(root, "shower", TRUTH, "train", options.pool, client)
        sim, data = (open_sample(one, "sample", (), None).first(options.pool) for one in (ours, theirs))
        baseline = baseline_of(sim.files, LUND_FIELDS)
        pools = (
            joined(load_blocks(sim, basis_for(Lund.from_settings(baseline.settings)), client)),
            joined(load_blocks(data, None, client)),
        )
    pilot, random, rows = sim.first(5000).breaks(LUND_FIELDS), np.random.default_rng(0), []
    for size in options.events:
        runs: list[dict[str, float]] = []
        while len(runs) < options.experiments:
            runs += experiments(deal(pools[0], size, random), deal(pools[1], size, random), pilot, baseline)
        write_json(root / f"demo-study-{size}.json", {"runs": runs})
        rows.append(row(size, runs))
    header = ["fitted events", "fits", "χ²", "expected", "median p", "p < 0.05", "p of uniformity"]
    print(markdown([*header, "verdict “yes”", "f(z) error"], rows))


if __name__ == "__main__":
    main()
