"""Reproduce the tables and figures of arXiv:2503.05667 with its own loss, and set the direct fit beside them.

Run it again after an interruption: whatever is finished is kept. The tables go to paper/tables.md.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import uproot
from samples import LUND, markdown, sample
from toy_figures import toy_study

import homer_hep
from homer_hep.fitting.smeared.scan import COARSE_GRID
from homer_hep.io.outputs import read_json, write_json
from homer_hep.numerics.statistics import binned_auc, effective_events
from homer_hep.plotting.diagnostics import save_scan_figure

STATISTIC, EXACT = "minus2LnWClass", "Exact weights"
IN_SITU_EVENTS = 50_000
LEARNING_RATE = 3e-3


@dataclass(frozen=True)
class Study:
    """`paper` holds the paper's AUCs (class, exact), n_eff / N (class, exact), χ² (none, best) and σ_s*."""

    scenario: str
    truth: str = "a0.30"
    paper: tuple[float | None, ...] = (None,) * 7
    # The accepted-chain form needs one acceptance for all events, and so fixed partons.
    fixed_partons: bool = False


STUDIES = {
    "qq": Study("qq", paper=(0.691, 0.762, 0.570, 0.261, 9.80, 1.58, 0.045), fixed_partons=True),
    "qgq-fixed": Study("qgq-fixed", paper=(0.717, 0.811, 0.472, 0.165, 183, 2.25, 0.065), fixed_partons=True),
    "qgq-variable": Study("qgq-variable", paper=(0.693, 0.795, 0.544, 0.183, 211, 3.22, 0.050)),
    "shower": Study("shower", paper=(0.610, 0.838, 0.789, 0.0572, 594, 13.2, 0.065)),
    "shower-ab": Study("shower", "a0.55-b0.78"),
}


def once(folder: Path, make: Callable[[], Any]) -> Path:
    if not folder.exists():
        homer_hep.save_model(make(), folder)
    return folder


def in_situ_figures(root: Path, study: Study, events: int, client: Any) -> dict[str, float]:
    change = {"true": dict(zip("ab", LUND[study.truth], strict=True))}
    files = sample(root, study.scenario, "baseline", f"in-situ-{study.truth}", events, client, in_situ=change).files
    weights = uproot.concatenate(dict.fromkeys(files, "Events"), ["inSituWeight_true"], library="np")[
        "inSituWeight_true"
    ]
    ordered = np.sort(weights)
    return {"auc": binned_auc(np.ones(len(ordered)), ordered), "effective": effective_events(weights) / len(weights)}


def run_study(root: Path, name: str, events: int, options: argparse.Namespace, client: Any) -> dict[str, Any]:
    study, folder = STUDIES[name], root / "paper" / f"{name}_{events}"
    if (folder / "result.json").exists():
        return read_json(folder / "result.json")
    train, test = (
        (
            sample(root, study.scenario, "baseline", role, events, client),
            sample(root, study.scenario, study.truth, role, events, client),
        )
        for role in ("train", "test")
    )
    settings = homer_hep.Smeared(batch_size=options.batch_size, learning_rate=LEARNING_RATE, loss="paper")
    settings = replace(settings, epochs=max(1, round(options.steps * settings.batch_size / (0.8 * events))))
    started, resumed = time.monotonic(), (folder / "scan").exists()
    sigmas = (*options.sigma, 0.0)
    scan = homer_hep.scan(
        *train, folder / "scan", sigmas=sigmas, refine=options.refine, settings=settings, client=client
    )
    seconds = None if resumed else time.monotonic() - started

    truth = homer_hep.Exact(*LUND[study.truth])
    others = {
        "No smearing": folder / "scan" / "sigma-0.0",
        "Best NN": once(folder / "best-nn", partial(homer_hep.best_network, scan.model, train[0], truth)),
        "Direct": once(folder / "direct", partial(homer_hep.fit, *train, client=client)),
        "Direct, histograms": once(folder / "direct-binned", partial(homer_hep.fit, *train, bins=20, client=client)),
    }
    if study.fixed_partons:
        chain, best = replace(settings, accepted_chain=True), scan.best_sigma
        homer_hep.scan(*train, folder / "accepted-chain", sigmas=(0.0, best), settings=chain, client=client)
        others["Accepted chain"] = folder / "accepted-chain" / f"sigma-{best}"
        others["Accepted chain, no smearing"] = folder / "accepted-chain" / "sigma-0.0"
    # A fit that diverged has no folder, and shows as a gap in the tables.
    compare = {label: path for label, path in others.items() if path.exists()}
    report = homer_hep.make_report(scan.model, *test, folder / "report", compare=compare, overwrite=True, client=client)
    result = {
        "events": events,
        "scanSeconds": seconds,
        "curve": list(scan.curve.items()),
        "bestSigma": scan.best_sigma,
        "inSitu": in_situ_figures(root, study, min(events, IN_SITU_EVENTS), client),
        "report": report.numbers,
    }
    write_json(folder / "result.json", result)
    return result


def tables(results: dict[str, dict[str, Any]]) -> str:
    auc, effective, chi2, errors, direct = ([] for _ in range(5))  # type: ignore[var-annotated]
    kinds = ("Simulation", "No smearing", "HOMER", "Accepted chain, no smearing", "Accepted chain", "Best NN", EXACT)
    for name, result in results.items():
        paper, numbers, in_situ = STUDIES[name].paper, result["report"], result["inSitu"]
        goodness, error = numbers["chi2PerBin"][STATISTIC], numbers["fz"]["error"]
        for rows, key, short, at in ((auc, "auc", "auc", 0), (effective, "effectiveFraction", "effective", 2)):
            rows.append(
                [name, numbers[key]["Classifier"], paper[at], numbers[key][EXACT], in_situ[short], paper[at + 1]]
            )
        minutes = result["scanSeconds"] and result["scanSeconds"] / 60
        ours = [goodness.get("No smearing"), paper[4], goodness["HOMER"], paper[5], result["bestSigma"], paper[6]]
        chi2.append([name, result["events"], *ours, minutes])
        cells = (f"{goodness[kind]:.3g} ({error.get(kind, 0):.1%})" if kind in goodness else None for kind in kinds)
        errors.append([name, *cells, numbers["pearson"]])
        fits = [(f"{error[kind]:.2%}", goodness[kind]) for kind in ("Direct", "Direct, histograms")]
        direct.append([name, result["events"], *fits[0], *fits[1], goodness[EXACT]])
    weights = ["", "w_class", "paper", "analytic", "in situ", "paper"]
    sections = {
        "AUC": (weights, auc),
        "n_eff / N": (weights, effective),
        "χ²/N_bins": (["", "events", "no smearing", "paper", "at σ_s*", "paper", "σ_s*", "paper", "scan, min"], chi2),
        "χ²/N_bins (f(z) error) of every form": (["", *kinds, "Pearson r"], errors),
        "The direct fit": (["", "events", "f(z) error", "χ²/N_bins", "from histograms", "χ²/N_bins", "exact"], direct),
    }
    return "\n".join(f"## {title}\n\n{markdown(*content)}" for title, content in sections.items())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("runs"))
    parser.add_argument("--events", type=int, default=250_000, help="for each training and each test sample")
    parser.add_argument("--shower-events", type=int, help="the same for the two shower studies (default: --events)")
    parser.add_argument("--steps", type=int, default=600, help="training steps at each σ_s")
    parser.add_argument("--batch-size", type=int, default=homer_hep.Smeared.batch_size)
    parser.add_argument("--sigma", type=float, nargs="+", default=COARSE_GRID, help="where each scan starts, beside 0")
    parser.add_argument("--refine", type=int, default=2, help="rounds of refinement in each scan")
    parser.add_argument("--study", action="append", choices=list(STUDIES), help="only these (default: all)")
    options = parser.parse_args()
    warnings.simplefilter("ignore", homer_hep.HomerWarning)

    root, results = options.output.absolute(), {}
    with homer_hep.connect() as client:
        for name in options.study or STUDIES:
            print(f"Study {name}", flush=True)
            events = (options.shower_events if name.startswith("shower") else None) or options.events
            results[name] = run_study(root, name, events, options, client)
    save_scan_figure({name: dict(result["curve"]) for name, result in results.items()}, root / "paper" / "scans")
    write_json(root / "paper" / "toy" / "toy.json", toy_study(root / "paper" / "toy"))
    (root / "paper" / "tables.md").write_text(tables(results), encoding="utf-8")
    print(tables(results))


if __name__ == "__main__":
    main()
