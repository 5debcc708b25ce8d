"""Time each stage beside its yardstick, in one run. Run nothing else meanwhile.

Each ratio is the median over repeats, in which the two sides take turns.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
import uuid
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import awkward as ak
import jet_benchmark
import job_benchmark
import numpy as np
import uproot
from factors import ALONE
from record_samples import PROCESSES, delphes_sample
from samples import markdown

import homer_hep
from homer_hep.cards.card import Command, read_card
from homer_hep.cards.pythia import pythia8
from homer_hep.generation.eventloop import EventSource
from homer_hep.generation.job import Job
from homer_hep.generation.running import run_job
from homer_hep.generation.shardfiles import write_shard
from homer_hep.generation.tabulation import tabulate
from homer_hep.inputs.finding import find_files
from homer_hep.io.baskets import BlockWriter
from homer_hep.io.eventfiles import reading
from homer_hep.io.writing import new_tree
from homer_hep.models.direct import DirectModel
from homer_hep.models.drawn import as_direct
from homer_hep.models.store import shipped_models
from homer_hep.observables.thirteen import observable_matrix
from homer_hep.samples.opening import open_sample

SHARD = 25_000
Row = list[Any]


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def side_by_side(
    ours: Callable[[], object], theirs: Callable[[], object], repeats: int = 3
) -> tuple[float, float, float]:
    """Our time, theirs, and theirs over ours."""
    pairs = [(seconds(ours), seconds(theirs)) for _ in range(repeats)]
    mine, other, ratio = (statistics.median(column) for column in zip(*((a, b, b / a) for a, b in pairs), strict=True))
    return mine, other, ratio


@contextmanager
def one_core() -> Iterator[None]:
    """For this process and those that it starts."""
    from threadpoolctl import threadpool_limits

    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        with threadpool_limits(1):
            yield
    finally:
        os.sched_setaffinity(0, cores)


def bare_loop(source: EventSource, events: int = SHARD) -> None:
    for _ in range(events):
        source.next()


def generation(folder: Path) -> Iterator[Row]:
    homer_hep.build_plugin()
    for scenario in ("shower", "z-pole"):
        source = EventSource(read_card(scenario), histories=False)
        job = Job(read_card(scenario), 1, 0, SHARD, True, 300, plugin=True)
        # The shipped f(z), on this scenario's baseline.
        shipped = as_direct(homer_hep.load_model("lep-sld-fz"))
        drawing = replace(job, table=tabulate(DirectModel.at(source.generator, shipped.theta)))
        ways = {"": (job, 3), " from a model": (drawing, 3), " without the plugin": (replace(job, plugin=False), 1)}
        for name, (one, repeats) in ways.items():
            with one_core():
                write = partial(write_shard, (one, folder / "shard.root", ""))
                ours, loop, ratio = side_by_side(write, partial(bare_loop, source), repeats)
            yield [
                f"generate `{scenario}`{name}, one core",
                f"{SHARD / ours:,.0f} events/s",
                f"bare PYTHIA loop, {SHARD / loop:,.0f}",
                f"{ratio:.2f}× its rate",
            ]


def workers(folder: Path) -> Iterator[Row]:
    def generate(count: int) -> None:
        homer_hep.generate("shower", folder / uuid.uuid4().hex, events=16 * SHARD, seed=1, workers=count)

    two, one, ratio = side_by_side(partial(generate, 2), partial(generate, 1), repeats=1)
    yield ["generate 400,000 `shower`, two workers", f"{two:.1f} s", f"one worker, {one:.1f} s", f"{ratio:.2f}× faster"]


def particles_of(sample: Any, fields: tuple[str, ...]) -> ak.Array:
    file = find_files(sample)[0]
    with reading(file) as reader:
        return reader.collection("Particle", fields, 0, file.entries)


def observables(sim: Any) -> Iterator[Row]:
    particles, thrust, events = particles_of(sim, ("px", "py", "pz", "charge"))[:10_000], pythia8.Thrust(1), []
    for one in particles.tolist():
        events.append(event := pythia8.Event(len(one)))
        for p in one:
            event.append(
                211, 1, 0, 0, p["px"], p["py"], p["pz"], np.sqrt(p["px"] ** 2 + p["py"] ** 2 + p["pz"] ** 2), 0.0
            )
    particles = ak.to_packed(particles)
    ours, theirs, ratio = side_by_side(
        lambda: observable_matrix(particles, 90), lambda: [thrust.analyze(e) for e in events], 5
    )
    yield [
        "13 observables, `shower`",
        f"{ours * 100:.1f} µs an event",
        f"`Thrust.analyze`, {theirs * 100:.0f} µs",
        f"{ratio:.0f}× faster",
    ]

    def round_events(count: int, size: int) -> Callable[[], object]:
        """Isotropic, the worst case: no particle's side can be settled in advance."""
        momenta = np.random.default_rng(0).normal(size=(3, count * size))
        flat = ak.zip(dict(zip(("px", "py", "pz"), momenta, strict=True)) | {"charge": np.ones(count * size)})
        return partial(observable_matrix, ak.unflatten(flat, size), 90)

    few, many, ratio = side_by_side(round_events(5000, 50), round_events(50, 500), 5)
    allowed = 100 * np.log(500) / np.log(50)
    yield [
        "the same, 500 isotropic particles",
        f"{many * 20:.1f} ms",
        f"50 particles, {few * 200:.0f} µs",
        f"{ratio * 100:.0f}× (N² log N: {allowed:.0f}×)",
    ]


def attach(model: Any, sim: Any, folder: Path) -> Iterator[Row]:
    files = find_files(sim)
    fields = model.for_tune(files[0].generators[0]).fields()
    needed = ["run", "event", *(f"{name}_{field}" for name, own in fields.items() for field in own)]

    def ours() -> None:
        homer_hep.attach(model, sim, folder / uuid.uuid4().hex, workers=1)

    def read() -> None:
        for file in files:
            with uproot.open(file.path) as opened:
                opened["Events"].arrays(needed)

    with one_core():
        mine, theirs, ratio = side_by_side(ours, read, 7)
    scale = 1e6 / sim.events
    name = f"attach, {model.variations} {'named ' if model.method == 'exact' else 'eigen'}variations, one core"
    yield [
        name,
        f"{mine * scale:.1f} µs an event",
        f"uproot reading, {theirs * scale:.1f} µs",
        f"{1 / ratio:.2f}× its time",
    ]


def attach_factors(folder: Path) -> Iterator[Row]:
    """Ten variations of z, the kick and the flavours, about a nominal weight that changes all three."""
    sim = homer_hep.generate("z-pole", folder / "factors", events=100_000, seed=7)
    own = find_files(sim)[0].generators[0]
    names = ["StringZ:aLund", "StringZ:bLund", *ALONE]
    variations = {f"V{at}": {name: own.settings[name] * np.array([1, 0.9])} for at, name in enumerate(names)}
    yield from attach(homer_hep.Exact(0.6, settings=ALONE, variations=variations).model(own), sim, folder)


def attach_jets(model: Any, folder: Path, sample: Any = None) -> Iterator[Row]:
    """The model's θ and variations, on PYTHIA's default tune."""
    with homer_hep.connect(workers=1) as client:
        sample = sample or jet_benchmark.dijets(folder, client)
        model = replace(model, baseline=find_files(sample)[0].generators[0])
        for name, paths in jet_benchmark.ntuples(sample, folder, 10).items():
            with one_core():
                mine, theirs, ratio = side_by_side(*jet_benchmark.contenders(model, paths, client), 5)
            scale = 1e5 / jet_benchmark.EVENTS
            times = f"{mine * scale:.0f} µs an event", f"uproot reading, {theirs * scale:.0f} µs"
            yield [f"attach `{name}`, dijets, one core", *times, f"{1 / ratio:.2f}× its time"]


def recovery(folder: Path, kept: Path) -> Iterator[Row]:
    """On the files of the real Delphes. Each side has started and made a few events before it is timed."""
    for process, events in (("z", 60_000), ("dijets", 2_000)):
        paths = [delphes_sample(kept, process, count) for count in (events // 10, events)]
        source = EventSource([Command(line, process) for line in PROCESSES[process]], histories=False)
        with one_core(), homer_hep.connect(workers=1) as client:

            def recover(path: Path = paths[1]) -> None:
                homer_hep.recover(path, folder / uuid.uuid4().hex, generated_with="monash", client=client)

            recover(paths[0])
            ours, loop, ratio = side_by_side(recover, partial(bare_loop, source, events))
        times = f"{1e3 * ours / events:.2f} ms an event", f"bare PYTHIA loop, {1e3 * loop / events:.2f} ms"
        yield [f"recover {events:,} `{process}`, one core", *times, f"{1 / ratio:.2f}× its time"]
        if process == "z":
            large, small = (recovery_memory(path, folder) for path in (paths[1], paths[0]))
            yield ["its memory, ten times the events", f"{large:.2f} GB", f"{small:.2f} GB", f"{large / small:.2f}×"]


# A child starts with its parent's peak, so a small process stands between.
_PEAK = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def recovery_memory(path: Path, folder: Path) -> float:
    """The peak, in GB, of the largest process of the command, which has one worker."""
    options = ["--generated-with", "monash", "--workers", "1", "-o", str(folder / uuid.uuid4().hex)]
    command = [sys.executable, "-c", _PEAK, sys.executable, "-m", "homer_hep", "recover", str(path), *options]
    return int(subprocess.run(command, capture_output=True, check=True).stdout.split()[-1]) / 2**20


def step2(model: Any, sim: Any, data: Any) -> Iterator[Row]:
    import torch
    from plain_loss import plain_loss

    from homer_hep.fitting.smeared.loss import step2_loss
    from homer_hep.fitting.smeared.networks import BreakNetworks
    from homer_hep.fitting.smeared.step2 import make_batch, take_step
    from homer_hep.fitting.smeared.trainingset import prepare

    samples = (open_sample(one, "sample", (), None) for one in (sim, data))
    with homer_hep.connect() as client:
        training = prepare(next(samples), next(samples), model.baseline, homer_hep.Smeared(), client)
    networks, batch = BreakNetworks(0), make_batch(training, np.arange(10_000))
    optimiser = torch.optim.Adam(networks.parameters())

    def step(loss: Any, events: Any = batch, rate: float = 1e-3) -> None:
        take_step(networks, optimiser, loss(networks, events, 0.065), rate)

    for _ in range(10):
        step(step2_loss)
    losses = [loss(networks, batch, 0.065) for loss in (step2_loss, plain_loss)]
    tuned, plain = (
        torch.cat([g.ravel() for g in torch.autograd.grad(loss, list(networks.parameters()))]) for loss in losses
    )
    differences = abs(losses[0].item() / losses[1].item() - 1), (tuned - plain).norm() / plain.norm()
    agreement = f"loss within {differences[0]:.0e}, gradient {differences[1]:.0e}"
    ours, theirs, ratio = side_by_side(partial(step, step2_loss), partial(step, plain_loss), 5)
    yield [
        "Step 2, batch of 10⁴",
        f"{ours:.2f} s a step",
        f"plain PyTorch, {theirs:.2f} s",
        f"{ratio:.1f}× faster; {agreement}",
    ]
    large = partial(step, step2_loss, make_batch(training, np.arange(100_000)))
    yield ["Step 2, batch of 10⁵", f"{seconds(large):.1f} s a step", "", ""]


def run(*arguments: object) -> None:
    subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, check=True)


def clocks(ours: Callable[[], object], theirs: Callable[[], object], repeats: int) -> dict[str, list[float]]:
    """As `side_by_side`, on the wall clock and in the processor time of all processes."""

    def timed(work: Callable[[], object]) -> list[float]:
        used = sum(os.times()[:4])
        return [seconds(work), sum(os.times()[:4]) - used]

    mine, other = np.array([[timed(ours), timed(theirs)] for _ in range(repeats)]).swapaxes(0, 1)
    medians = np.median([mine, other, other / mine], axis=1).T.tolist()
    return dict(zip(("wall clock", "processor time"), medians, strict=True))


def command(folder: Path, *arguments: object) -> None:
    with tempfile.TemporaryDirectory(dir=folder) as output:
        run("-m", "homer_hep", *arguments, "-o", output)


def generate_command(folder: Path, events: int) -> Iterator[Row]:
    """From command to exit. The bare loop has started before it is timed."""
    for scenario in ("shower", "z-pole"):
        source = EventSource(read_card(scenario), histories=False)
        generate = partial(command, folder, "generate", scenario, "--seed", 1, "--workers", 1, "--plugin", "-n")
        generate(10)
        found = clocks(partial(generate, events), partial(bare_loop, source, events), 3)
        for clock, (ours, loop, ratio) in found.items():
            name = f"`homer-hep generate {scenario}`, {events:,} events, one worker, {clock}"
            yield [name, f"{ours:.1f} s", f"bare PYTHIA loop, {loop:.1f} s", f"{ratio:.2f}× its rate"]


def start_up(folder: Path) -> Iterator[Row]:
    times = [seconds(partial(run, "-m", "homer_hep", "--help")) for _ in range(7)]
    yield ["`homer-hep --help`", f"{statistics.median(times):.2f} s", "", ""]
    recorded, record = homer_hep.generate("z-pole", folder / "tiny", events=100, seed=1).folder, folder / "tiny.hepmc3"
    run("-m", "homer_hep.plain_pythia", record, "-n", 100)
    model = "lep" if "lep" in shipped_models() else "lep-sld-fz"
    for name, inputs in (("recorded", [recorded]), ("HepMC", [record, "--generated-with", "monash"])):
        attach = partial(command, folder, "attach", model, *inputs)
        # The first run compiles the kernels.
        attach()
        imports = partial(run, "-c", "import awkward, numba, scipy.special, uproot")
        ours, theirs, ratio = clocks(attach, imports, 3)["processor time"]
        beside = f"importing awkward, numba, scipy.special and uproot, {theirs:.1f} s"
        stage = f"`homer-hep attach {model}`, 100 {name} events, processor time"
        yield [stage, f"{ours:.1f} s", beside, f"{1 / ratio:.1f}× its time"]


def compression(folder: Path) -> Iterator[Row]:
    blocks = [
        block for kind, block in run_job(Job(read_card("shower"), 1, 0, SHARD, True, 300), "shower") if kind == "block"
    ]
    path = folder / "compressed.root"

    def write(codec: Any) -> None:
        with new_tree(path, "Events", codec) as tree:
            writer = BlockWriter(tree)
            for block in blocks:
                writer.add(block)
            writer.flush()

    for codec in (None, uproot.LZ4(1), uproot.ZSTD(1), uproot.ZSTD(5), uproot.ZLIB(1)):
        times = side_by_side(partial(write, codec), lambda: uproot.open(path)["Events"].arrays())[:2]
        yield [str(codec), path.stat().st_size // SHARD, *(1e6 * one / SHARD for one in times)]


def fitted(folder: Path) -> tuple[Any, Any, Any]:
    # Closed before any timing, because even an idle cluster takes some of the processor.
    with homer_hep.connect() as client:
        sim = homer_hep.generate("shower", folder / "sim", events=4 * SHARD, seed=1, client=client)
        soft: dict[str, Any] = {"settings": ["StringZ:aLund = 0.3"], "histories": False}
        data = homer_hep.generate("shower", folder / "data", events=2 * SHARD, seed=2, client=client, **soft)
        return sim, data, homer_hep.fit(sim, data, client=client)


def main() -> None:
    parts = (
        "generation",
        "main",
        "command",
        "workers",
        "observables",
        "attach",
        "factors",
        "jets",
        "recovery",
        "step2",
        "start",
        "compression",
    )
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=Path, help="a folder that keeps the Delphes files for the next run")
    parser.add_argument("--events", type=int, default=4 * SHARD, help="for the generate command")
    parser.add_argument("--copies", type=int, default=10, help="of 3,000 tt̄ events, in the file for two workers")
    parser.add_argument("--only", action="append", choices=parts)
    options = parser.parse_args()
    chosen = options.only or parts
    warnings.simplefilter("ignore", homer_hep.HomerWarning)
    # PYTHIA's listings would bury the tables.
    out = os.fdopen(os.dup(1), "w")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        sim = data = model = None
        if {"observables", "attach", "jets", "step2"} & set(chosen):
            sim, data, model = fitted(folder)
        stages = {
            "generation": generation(folder),
            "command": generate_command(folder, options.events),
            "main": job_benchmark.main_job(options.records or folder, options.copies),
            "workers": workers(folder),
            "observables": observables(sim),
            "attach": attach(model, sim, folder),
            "factors": attach_factors(folder),
            "jets": attach_jets(model, folder),
            "recovery": recovery(folder, options.records or folder),
            "step2": step2(model, sim, data),
            "start": start_up(folder),
        }
        rows = [row for part, stage in stages.items() if part in chosen for row in stage]
        print(markdown(["stage", "homer-hep", "beside", "ratio"], rows), file=out, flush=True)
        if "compression" in chosen:
            header = ["compression", "bytes a `shower` event", "write, µs", "read, µs"]
            print(markdown(header, list(compression(folder))), file=out, flush=True)


if __name__ == "__main__":
    main()
