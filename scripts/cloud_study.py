"""Measure what each set of summaries knows about f(z), and fit truths outside the Lund family with two of them.

The network is trained once, as `fit --summaries cloud` trains it. Pseudo-data are disjoint parts of an independent
baseline pool, weighted to each truth. Run it again after an interruption: whatever is finished is kept.
"""

import argparse
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pools
from samples import markdown, sample
from scipy.interpolate import BSpline
from truths import BUMP, DIP, Bump, Factor, Step, Wave

import homer_hep
from homer_hep.cluster.tasks import map_tasks
from homer_hep.fitting.cloud.graph import NEIGHBOURS, NODE_NAMES, build_graph
from homer_hep.fitting.cloud.particles import Cloud, read_cloud
from homer_hep.fitting.cloud.reader import CloudReader
from homer_hep.fitting.direct.learned import split_for_training, train_reader
from homer_hep.fitting.direct.parameters import Parameters
from homer_hep.histories.stored import read_breaks
from homer_hep.io.eventfiles import reading
from homer_hep.io.outputs import atomic, read_json, write_json
from homer_hep.numerics.arrays import Array, counts_of, flat, sum_by_event
from homer_hep.numerics.statistics import eigen_band
from homer_hep.observables.summaries import Polynomials, WithLearned
from homer_hep.observables.thirteen import OBSERVABLES
from homer_hep.samples.baseline import baseline_of
from homer_hep.samples.blocks import Block, read_block
from homer_hep.samples.opening import open_sample
from homer_hep.samples.sample import Chunk, Sample
from homer_hep.weights.basis import MT2_SPLINES, Z_SPLINES, Basis, z_coordinate
from homer_hep.weights.fz import fz_error, z_fractions
from homer_hep.weights.lund import LUND_FIELDS

TRUTHS: dict[str, Factor] = {
    "bump": BUMP,
    "dip": DIP,
    "low bump": Bump(0.25, 0.15, 0.07),
    "step": Step(0.12, 0.4, 0.1),
    "wave": Wave(0.12, 0.2, 0.6),
}
BUMPS_AT = (0.12, 0.3, 0.55, 0.8)
DATA_EVENTS = 100_000
EDGES = np.linspace(0.05, 0.9, 18)
SPECTRA = {
    "ln x": ["energy"],
    "z, from the order in rapidity": ["z from its end", "z from the far end"],
    "masses with the two nearest particles": ["nearest", "next"],
    "softer energy in four cones": [name for name in NODE_NAMES if name.startswith("softer")],
}
KNOTS = 11


def save(path: Path, arrays: dict[str, Any]) -> None:
    with atomic(path) as partial_path, partial_path.open("wb") as file:
        np.savez(file, **arrays)


def cloud_of(chunk: Chunk) -> Cloud:
    with reading(chunk[0].file) as reader:
        return read_cloud(chunk[0], reader, *chunk[1:], species=True)


def features(cloud: Cloud) -> dict[str, Array]:
    graph = build_graph(*cloud)
    masses = {"nearest": graph.edges[::NEIGHBOURS, 0], "next": graph.edges[1::NEIGHBOURS, 0]}
    return dict(zip(NODE_NAMES, graph.nodes.T, strict=True)) | masses


def spectra(cloud: Cloud, pilot: Cloud) -> dict[str, Array]:
    """For each event, histograms of its particles' features, with triangular bins."""
    values, usual, found = features(cloud), features(pilot), {}
    first, size = np.repeat(np.arange(len(cloud.sizes)), cloud.sizes) * KNOTS, len(cloud.sizes) * KNOTS
    for name in (name for names in SPECTRA.values() for name in names):
        place = np.interp(values[name], np.quantile(usual[name], [0.002, 0.998]), [0, KNOTS - 1.001])
        knot = first + place.astype(int)
        sums = np.bincount(knot, 1 - place % 1, size) + np.bincount(knot + 1, place % 1, size)
        found[name] = sums.reshape(-1, KNOTS).astype(np.float32)
    return found


def summarise(basis: Basis, network: CloudReader, pilot: Cloud, task: tuple[str, Chunk, Path]) -> None:
    role, chunk, path = task
    if role == "trained":
        save(path, read_block(basis, chunk).arrays())
        return
    started = time.process_time()
    block = read_block(basis if role == "fitted" else None, chunk, network)
    arrays = {"weights": block.weights, "stored": block.stored, "seconds": time.process_time() - started}
    if role == "fitted":
        save(path, block.arrays() | arrays | spectra(cloud_of(chunk), pilot))
        return
    with reading(chunk[0].file) as reader:
        breaks = read_breaks(reader, ["z", "mT2"], *chunk[1:])
    true = {name: np.exp(sum_by_event(one.log_weights(breaks), counts_of(breaks))) for name, one in TRUTHS.items()}
    save(path, arrays | true)


def stored(folder: Path, role: str) -> list[Any]:
    return [np.load(path) for path in sorted(folder.glob(f"{role}-*.npz"))]


def joined(folder: Path, role: str, name: str) -> Array:
    return np.concatenate([part[name] for part in stored(folder, role)])


def fit_truth(sim: Sample, judge: Sample, sets: int, task: tuple[str, int, Path]) -> None:
    name, index, path = task
    folder, started, results = path.parent, time.process_time(), {}
    weights, values = (np.array_split(joined(folder, "pool", key), sets)[index] for key in (name, "stored"))
    effective = np.cumsum(weights) ** 2 / np.cumsum(weights**2)
    size = int(np.argmax(effective >= DATA_EVENTS)) or len(weights)
    baseline = baseline_of(sim.files, LUND_FIELDS)
    breaks = judge.breaks(LUND_FIELDS)
    z, true = flat(breaks["z"]), np.exp(TRUTHS[name].log_weights(breaks))
    for kind, roles, width in (("observables", ["trained", "fitted"], len(OBSERVABLES)), ("cloud", ["fitted"], None)):
        parts = [part for role in roles for part in stored(folder, role)]
        blocks = [Block(part["weights"], part["stored"][:, :width], part["design"], part["columns"]) for part in parts]
        head = np.concatenate([block.stored for block in blocks])[:100_000]
        summaries = Polynomials.suited_to(head) if width else WithLearned.suited_to(head)
        model = pools.fitted(blocks, Block(weights[:size], values[:size, :width]), baseline, summaries)
        fitted = np.exp(model.break_log_weights(breaks))
        fractions, expected = z_fractions(z, fitted, EDGES), z_fractions(z, true, EDGES)
        results[kind] = {
            "error": fz_error(z, fitted[:, 0], true),
            "deviation": (fractions[:, 0] / expected - 1).tolist(),
            "band": (eigen_band(fractions) / expected).tolist(),
        } | {key: model.summary[key] for key in ("converged", "pValue")}
    before = fz_error(z, np.ones(len(z)), true)
    write_json(path, results | {"before": before, "data": effective[size - 1], "s": time.process_time() - started})


def information_table(folder: Path, basis: Basis) -> str:
    """The Fisher errors from 10⁵ data events: of a and b, and of the height of a bump 0.1 wide with a and b free."""
    z = np.linspace(0.002, 0.998, 400)
    splines = BSpline.design_matrix(z_coordinate(z) * (Z_SPLINES - 3), np.arange(-3.0, Z_SPLINES + 1), 3).toarray()
    bumps = np.linalg.lstsq(splines, np.exp(-0.5 * ((z[:, None] - BUMPS_AT) / 0.1) ** 2))[0]
    directions = np.zeros((basis.parameters, 2 + len(BUMPS_AT)))
    directions[:2, :2], directions[2:, 2:] = np.eye(2), np.repeat(bumps, MT2_SPLINES, axis=0)
    slopes = basis.coefficients(np.zeros(basis.parameters))[1] @ directions
    scores = np.concatenate([part["design"] @ slopes[part["columns"]] for part in stored(folder, "fitted")])
    values, fisher = joined(folder, "fitted", "stored"), np.cov(scores, rowvar=False)
    both = WithLearned.suited_to(values)(values)
    network, observables = np.split(both[:, :-1], [values.shape[1] - len(OBSERVABLES)], axis=1)
    made = {f"+ {label}": [joined(folder, "fitted", name) for name in names] for label, names in SPECTRA.items()}
    every = [columns for group in made.values() for columns in group]
    sets = {"the 13 observables": [], **made, "+ all four": every, "+ the network": [network]}

    def errors(information: Array) -> list[str]:
        def inverse(*kept: int) -> Array:
            return np.linalg.inv(DATA_EVENTS * information[np.ix_(kept, kept)])

        variances = [*np.diag(inverse(0, 1)), *(inverse(0, 1, bump)[2, 2] for bump in range(2, len(fisher)))]
        return [f"{np.sqrt(variance):.4f}" for variance in variances]

    rows = []
    for label, columns in (sets | {"+ the network and all four": [network, *every]}).items():
        psi = np.column_stack([observables, *columns])
        psi -= psi.mean(axis=0)
        variances, axes = np.linalg.eigh(psi.T @ psi / len(psi))
        kept = variances > 1e-9 * variances[-1]
        slope = (axes[:, kept] / np.sqrt(variances[kept])).T @ (psi.T @ scores) / len(psi)
        # Each summary's noise would pass for this much information.
        rows.append([label, *errors(slope.T @ slope - kept.sum() / len(psi) * fisher)])
    header = ["summaries", "a", "b", *(f"bump at {centre}" for centre in BUMPS_AT)]
    return markdown(header, [*rows, ["the histories themselves", *errors(fisher)]])


def fit_table(results: dict[str, list[dict[str, Any]]]) -> str:
    rows = []
    for name, runs in results.items():
        kinds = [[run[kind] for run in runs] for kind in ("observables", "cloud")]
        errors = [np.array([fit["error"] for fit in fits]) for fits in kinds]
        covered = [np.mean([np.abs(fit["deviation"]) <= fit["band"] for fit in fits]) for fits in kinds]
        row = [name, round(min(run["data"] for run in runs)), f"{runs[0]['before']:.1%}"]
        row += [", ".join(f"{error:.1%}" for error in each) for each in errors]
        row += [errors[1].mean() / errors[0].mean(), *(f"{share:.0%}" for share in covered)]
        rows.append([*row, all(fit["converged"] for fits in kinds for fit in fits)])
    header = ["truth", "effective data", "unweighted", "observables", "cloud", "ratio"]
    return markdown([*header, "in the band: observables", "cloud", "converged"], [[*r[:-1], str(r[-1])] for r in rows])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("runs"))
    parser.add_argument("--sim", nargs="+", help="`shower` events (default: generate 300,000)")
    parser.add_argument("--pool", nargs="+", help="other `shower` events (default: generate 150,000 for each set)")
    parser.add_argument("--sets", type=int, default=2, help="pseudo-data sets for each truth")
    options = parser.parse_args()
    root = options.output.absolute()
    (folder := root / "cloud").mkdir(parents=True, exist_ok=True)
    sim, pool = (
        open_sample(given or sample(root, "shower", "baseline", f"cloud-{role}", size, None), role, (), None)
        for role, given, size in (("sim", options.sim, 300_000), ("pool", options.pool, 150_000 * options.sets))
    )
    (trained, fitted), parameters = split_for_training(sim), Parameters.of(baseline_of(sim.files, LUND_FIELDS))
    basis, origin = parameters.basis, parameters.centre
    request = [sim.record(), pool.record(), options.sets]
    if not (folder / "network.json").exists():
        started = time.process_time()
        save(folder / "network.npz", train_reader(trained, basis, origin, True, "auto").parameters)
        write_json(folder / "network.json", {"request": request, "seconds": time.process_time() - started})
    if read_json(folder / "network.json")["request"] != request:
        parser.error(f"{folder} holds a study of other samples. Choose another output.")
    network = CloudReader(dict(np.load(folder / "network.npz")), True, "auto")
    pilot = cloud_of(next(iter(sim.first(1000).chunks().values())))

    chunks = [
        (role, chunk, folder / f"{role}-{index:04}.npz")
        for role, events in (("trained", trained), ("fitted", fitted), ("pool", pool))
        for index, chunk in enumerate(events.chunks().values())
    ]
    fits = [(name, index, folder / f"{name}-{index}.json") for index in range(options.sets) for name in TRUTHS]
    with homer_hep.connect() as client:
        missing: dict[str, Any] = {str(task[2]): task for task in chunks if not task[2].exists()}
        map_tasks(client, partial(summarise, basis, network, pilot), missing, "Summaries")
        print(text := information_table(folder, basis), flush=True)
        missing = {str(task[2]): task for task in fits if not task[2].exists()}
        map_tasks(client, partial(fit_truth, sim, pool.first(10_000), options.sets), missing, "Fits")
    table = fit_table({name: [read_json(task[2]) for task in fits if task[0] == name] for name in TRUTHS})
    applying = sum(float(part["seconds"]) for part in stored(folder, "pool")) / len(pool)
    training = read_json(folder / "network.json")["seconds"]
    table += f"\nCPU time: {training:.0f} s to train, and {1e6 * applying:.0f} µs to summarise an event.\n"
    (folder / "tables.md").write_text(f"{text}\n{table}", encoding="utf-8")
    print(table)


if __name__ == "__main__":
    main()
