"""The smeared fit with its defaults and several seeds, on two pairs of `shower` samples. Finished fits are kept."""

import argparse
import time
import warnings
from pathlib import Path
from typing import Any

import awkward as ak
import numpy as np
from samples import LUND, markdown, sample

import homer_hep
from homer_hep.fitting.smeared.step2 import Diverged
from homer_hep.io.outputs import read_json, write_json
from homer_hep.numerics.arrays import flat
from homer_hep.samples.opening import open_sample
from homer_hep.weights.breakvector import VECTOR_FIELDS
from homer_hep.weights.fz import fz_error
from homer_hep.weights.lund import LUND_FIELDS

# Each truth, and the role that gives its pair a simulation of its own.
PAIRS = {"a0.50-b1.20": "train", "a0.55-b0.78": "train-2"}
JUDGE_EVENTS = 50_000


def outcome(sim: Any, data: Any, truth: str, seed: int, judge: ak.Array, folder: Path, client: Any) -> dict[str, Any]:
    started, settings = time.process_time(), homer_hep.Smeared(seed=seed)
    try:
        model = homer_hep.fit(sim, data, folder, method="smeared", settings=settings, overwrite=True, client=client)
    except Diverged as error:
        return {"failure": str(error)}
    seconds, exact = time.process_time() - started, homer_hep.Exact(*LUND[truth]).model(model.baseline)
    z, (fitted, true) = flat(judge["z"]), (np.exp(one.break_log_weights(judge)[:, 0]) for one in (model, exact))
    errors = {"error": fz_error(z, fitted, true), "unweighted": fz_error(z, np.ones(len(z)), true)}
    kept = ("validationLosses", "bestEpoch", "undoneEpochs", "warnings")
    return errors | {"seconds": seconds} | {name: model.summary[name] for name in kept}


def result_path(folder: Path, truth: str, seed: int) -> Path:
    return folder / f"{truth}_seed{seed}.json"


def run(root: Path, folder: Path, seeds: int, events: int, client: Any) -> None:
    test = open_sample(sample(root, "shower", "baseline", "test", JUDGE_EVENTS, client), "sample", (), None)
    judge = test.breaks(sorted({*VECTOR_FIELDS, *LUND_FIELDS}))
    for seed in range(seeds):
        for truth, role in PAIRS.items():
            if not (path := result_path(folder, truth, seed)).exists():
                sim = sample(root, "shower", "baseline", role, events, client)
                data = sample(root, "shower", truth, "train", events, client)
                write_json(path, outcome(sim, data, truth, seed, judge, folder / path.stem, client))


def table(folder: Path, seeds: int) -> str:
    rows = []
    for truth in PAIRS:
        paths = (result_path(folder, truth, seed) for seed in range(seeds))
        results = [read_json(path) for path in paths if path.exists()]
        models = [result for result in results if "error" in result]
        row: list[Any] = [*(f"{value:.2f}" for value in LUND[truth]), f"{len(models)} of {len(results)}"]
        if models:
            errors = [model["error"] for model in models]
            row += [sum(len(model["undoneEpochs"]) for model in models), f"{models[0]['unweighted']:.1%}"]
            row += [f"{value:.2%}" for value in np.quantile(errors, [0, 0.5, 1])]
            row.append(round(np.median([model["seconds"] for model in models])))
        rows.append(row)
    header = ["a", "b", "seeds with a model", "epochs undone", "f(z) error unweighted", "lowest", "median", "highest"]
    return markdown([*header, "CPU seconds of training"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("runs"))
    parser.add_argument("--events", type=int, default=300_000, help="for each simulation and each data set")
    parser.add_argument("--seeds", type=int, default=10, help="counted from 0")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--table", action="store_true", help="only print the table of the fits that are finished")
    options = parser.parse_args()
    root = options.output.absolute()
    folder = root / "seeds" / str(options.events)
    if not options.table:
        warnings.simplefilter("ignore", homer_hep.HomerWarning)
        with homer_hep.connect(workers=options.workers) as client:
            run(root, folder, options.seeds, options.events, client)
    print(table(folder, options.seeds))


if __name__ == "__main__":
    main()
