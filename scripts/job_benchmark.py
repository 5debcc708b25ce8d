"""The rows of benchmark.py for the main job: `attach lep` on tt̄ records, from command to exit, beside bare PYTHIA.

A further event and a further file are differences between two such commands. Delphes runs its CMS card.
"""

import contextlib
import itertools
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from homer_hep.cards.card import Command
from homer_hep.generation.eventloop import EventSource
from homer_hep.plain_pythia import write_events

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from programs import delphes_pythia, run

TTBAR = ("Beams:eCM = 13600", "Top:gg2ttbar = on", "Top:qqbar2ttbar = on")
# The events of the small file, and how many files they are also split into.
_SMALL, _FILES = 300, 20


class Run(NamedTuple):
    """On the wall clock, and the peak in GB of the command and its workers together."""

    seconds: float
    memory: float


def _memory(process: psutil.Process) -> int:
    try:
        return sum(one.memory_info().rss for one in (process, *process.children(recursive=True)))
    except psutil.Error:
        return 0


def attach(inputs: Sequence[Path], options: Sequence[str], workers: int = 1) -> Run:
    with tempfile.TemporaryDirectory() as folder:
        words = ["attach", "lep", *inputs, "--generated-with", "monash", "--uncertainty-only", *options]
        command = [sys.executable, "-m", "homer_hep", *map(str, words), "--workers", str(workers), "-o", folder]
        # With a cache of its own, so that no index of a HepMC file is known.
        quiet: dict[str, Any] = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        start, peak, code = time.perf_counter(), 0, None
        process = psutil.Popen(command, env=os.environ | {"XDG_CACHE_HOME": f"{folder}/.cache"}, **quiet)
        while code is None:
            peak = max(peak, _memory(process))
            # Looking more often would take a fifth of a core from the workers.
            with contextlib.suppress(psutil.TimeoutExpired):
                code = process.wait(0.25)
        if code:
            raise SystemExit(f"This failed: {' '.join(command)}")
        return Run(time.perf_counter() - start, peak / 2**30)


def pythia_seconds(events: int = 300) -> float:
    """For one event, in a loop that has started."""
    source = EventSource([Command(line, "tt̄") for line in TTBAR], histories=False)
    start = time.perf_counter()
    for _ in range(events):
        source.next()
    return (time.perf_counter() - start) / events


def sample(folder: Path, kind: str, events: int, seed: int) -> Path:
    path = folder / f"ttbar-{events}-{seed}.{'root' if kind == 'Delphes' else 'hepmc3'}"
    if not path.exists():
        partial = path.with_name(f"partial-{path.name}")
        if kind == "Delphes":
            delphes_pythia(TTBAR, events, seed, partial, detector="CMS", timeout=3600)
        else:
            write_events(partial, events, seed, TTBAR)
        shutil.move(partial, path)
    return path


def rows(folder: Path, kind: str, options: Sequence[str], repeats: int = 3) -> Iterator[list[Any]]:
    small, large = (sample(folder, kind, events, 1) for events in (_SMALL, 10 * _SMALL))
    pieces = [sample(folder, kind, _SMALL // _FILES, seed) for seed in range(_FILES)]
    # The first run compiles the kernels.
    attach(pieces[:1], options)
    runs = [[attach(one, options) for one in ([small], [large], pieces)] for _ in range(repeats)]
    few, many, split = (Run(*map(statistics.median, zip(*one, strict=True))) for one in zip(*runs, strict=True))
    pythia = statistics.median(pythia_seconds() for _ in range(3))
    event = (many.seconds - few.seconds) / (9 * _SMALL)
    file, name = (split.seconds - few.seconds) / (_FILES - 1), f"{kind}, `{' '.join(options) or 'events'}`"
    bare = f"bare PYTHIA, {10 * _SMALL * pythia:.0f} s"
    yield [
        f"{name}: {10 * _SMALL:,} events",
        f"{many.seconds:.1f} s",
        bare,
        f"{many.seconds / (10 * _SMALL * pythia):.2f}×",
    ]
    yield ["a further event", f"{1e3 * event:.2f} ms", f"bare PYTHIA, {1e3 * pythia:.2f} ms", f"{event / pythia:.2f}×"]
    yield [
        "a further file",
        f"{1e3 * file:.0f} ms",
        f"{file / pythia:.0f} of PYTHIA's events",
        f"{file / event:.0f} of ours",
    ]
    yield [
        "memory, ten times the events",
        f"{many.memory:.2f} GB",
        f"{few.memory:.2f} GB",
        f"{many.memory / few.memory:.2f}×",
    ]


def two_workers(folder: Path, copies: int, options: Sequence[str]) -> Iterator[list[Any]]:
    """On one file, which repeats the large sample. The test of the tune would take that for more evidence."""
    if not (path := folder / f"ttbar-{copies}-copies.root").exists():
        run("hadd", "-fk", path, *[sample(folder, "Delphes", 10 * _SMALL, 1)] * copies, timeout=3600)
    one, two = (attach([path], [*options, "--trust-tune"], workers).seconds for workers in (1, 2))
    name = f"two workers, one file of {10 * _SMALL * copies:,} events"
    yield [name, f"{two:.1f} s", f"one worker, {one:.1f} s", f"{one / two:.2f}× faster"]


def main_job(folder: Path, copies: int) -> Iterator[list[Any]]:
    yield from rows(folder, "Delphes", ["--jets", "Jet"])
    yield from two_workers(folder, copies, ["--jets", "Jet"])
    yield from (
        row for options in ([], ["--linear"]) for row in itertools.islice(rows(folder, "Delphes", options, 1), 2)
    )
    yield from rows(folder, "HepMC", ["--jets", "AntiKt"], repeats=1)
