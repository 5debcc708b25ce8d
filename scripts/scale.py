"""Run each command at several sizes, and measure its time and its peak memory. Run nothing else meanwhile."""

import argparse
import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import uproot
from samples import markdown

PROCESSOR = Path(__file__).parent.parent / "processors" / "event_shapes.py"
SEED = 1


def measure(*arguments: object) -> str:
    """Seconds, the peak memory of the largest process, and that of all processes together."""
    start, largest, total = time.monotonic(), 0, 0
    with psutil.Popen([sys.executable, "-m", "homer_hep", *map(str, arguments)], stdout=subprocess.DEVNULL) as command:
        while command.poll() is None:
            with suppress(psutil.Error):
                sizes = [process.memory_info().rss for process in (command, *command.children(recursive=True))]
                largest, total = max(largest, *sizes), max(total, sum(sizes))
            time.sleep(0.2)
    if command.returncode:
        sys.exit(f"homer-hep {arguments[0]} failed.")
    return f"{time.monotonic() - start:.0f} s, {largest / 2**30:.2f} GB ({total / 2**30:.1f})"


def shuffled_ids(path: Path, events: int) -> Path:
    with uproot.recreate(path) as file:
        tree = file.mktree("Events", {"run": "uint32", "event": "uint64"})
        for part in np.array_split(np.random.default_rng(0).permutation(events), max(1, events // 100_000)):
            tree.extend({"run": np.full(len(part), SEED, np.uint32), "event": part.astype(np.uint64)})
    return path


def stages(folder: Path, scenario: str, events: int, data: Path) -> dict[str, Callable[[], str]]:
    sim, model, weights = folder / "sim", folder / "model", folder / "weights"
    samples = ("--sim", sim, "--data", data)
    return {
        "generate": lambda: measure("generate", scenario, "-n", events, "--seed", SEED, "-o", sim),
        "observables": lambda: measure("observables", sim, "-o", sim / "observables"),
        "fit": lambda: measure("fit", *samples, "-o", model),
        "attach": lambda: measure("attach", model, sim, "-o", weights),
        "attach, joining shuffled rows": lambda: measure(
            "attach", model, shuffled_ids(folder / "ids.root", events), "--histories", sim, "-o", folder / "joined"
        ),
        "process": lambda: measure("process", PROCESSOR, sim, "--weights", weights, "-o", folder / "histograms.root"),
        "report": lambda: measure("report", model, *samples, "-o", folder / "report"),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("runs"))
    parser.add_argument("--scenario", default="qq")
    parser.add_argument("--events", type=int, nargs="+", default=[1_000_000, 10_000_000])
    parser.add_argument("--data-events", type=int, default=1_000_000)
    options = parser.parse_args()
    root = options.output / "scale" / options.scenario
    data = root / f"data_{options.data_events}"
    soft = ("--set", "StringZ:aLund = 0.3", "--no-histories")
    measure("generate", options.scenario, "-n", options.data_events, "--seed", SEED + 1, *soft, "-o", data)
    measure("observables", data, "-o", data / "observables")

    cells: dict[str, list[str]] = {}
    for events in options.events:
        shutil.rmtree(root / str(events), ignore_errors=True)
        for name, run in stages(root / str(events), options.scenario, events, data).items():
            cells.setdefault(name, []).append(run())
            print(events, name, cells[name][-1], file=sys.stderr, flush=True)
    print(
        markdown(
            ["command", *(f"{events:,} events" for events in options.events)],
            [[name, *row] for name, row in cells.items()],
        )
    )


if __name__ == "__main__":
    main()
