"""`scan` with no options on the paper's two `shower` studies, and the direct fit, judged on other events."""

import argparse
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from samples import LUND, markdown, sample

import homer_hep
from homer_hep.io.outputs import read_json
from homer_hep.numerics.arrays import flat
from homer_hep.samples.opening import open_sample
from homer_hep.weights.fz import fz_error, z_fractions

EDGES = np.linspace(0.05, 0.9, 18)
JUDGE_EVENTS = 50_000


def study(root: Path, truth: str, events: int, client: Any) -> list[Any]:
    folder = root / "scans" / f"{truth}_{events}"
    sim, data = (sample(root, "shower", name, "train", events, client) for name in ("baseline", truth))
    started, resumed = time.monotonic(), folder.exists()
    scan = homer_hep.scan(sim, data, folder / "scan", client=client)
    minutes = None if resumed else round((time.monotonic() - started) / 60)
    print(truth, scan.curve, flush=True)

    test = [sample(root, "shower", name, "test", events, client) for name in ("baseline", truth)]
    if not (folder / "report").exists():
        homer_hep.make_report(scan.model, test[0], test[1], folder / "report", client=client)
    chi2 = read_json(folder / "report" / "report.json")["chi2PerBin"]["minus2LnWClass"]
    exact = homer_hep.Exact(*LUND[truth]).model(scan.model.baseline)
    fields = sorted({*scan.model.break_fields, *exact.break_fields})
    breaks = open_sample(test[0], "sample", (), None).first(JUDGE_EVENTS).breaks(fields)
    z, (fitted, true) = flat(breaks["z"]), (np.exp(one.break_log_weights(breaks)[:, 0]) for one in (scan.model, exact))
    worst = np.abs(z_fractions(z, fitted, EDGES) / z_fractions(z, true, EDGES) - 1).max()
    errors = " → ".join(f"{fz_error(z, weights, true):.1%}" for weights in (np.ones(len(z)), fitted))
    goodness = f"{chi2['Simulation']:.3g} → {chi2['HOMER']:.3g}"
    row = [truth, len(scan.curve), minutes, scan.best_sigma, goodness, errors, f"{worst:.0%}"]
    for bins in (None, 20):
        direct = homer_hep.fit(sim, data, bins=bins, client=client).nominal
        row.append(f"{fz_error(z, np.exp(direct.break_log_weights(breaks)[:, 0]), true):.2%}")
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("runs"))
    parser.add_argument("--events", type=int, default=1_000_000, help="for each training and each test sample")
    options = parser.parse_args()
    warnings.simplefilter("ignore", homer_hep.HomerWarning)
    header = ["truth", "values of σ_s", "minutes", "σ_s*", "χ²/N_bins", "f(z) error", "worst bin up to z = 0.9"]
    header += ["direct, from events", "from 13 histograms"]
    with homer_hep.connect() as client:
        for truth in ("a0.30", "a0.55-b0.78"):
            print(markdown(header, [study(options.output.absolute(), truth, options.events, client)]), flush=True)


if __name__ == "__main__":
    main()
