"""The demo's first part: the commands that put an uncertainty on an ordinary PYTHIA file, and check its weights."""

import shlex
import subprocess
import sys
import textwrap
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, chdir, contextmanager
from pathlib import Path
from typing import Any

from homer_hep.errors import HomerError
from homer_hep.io.outputs import exclusive, read_json, write_json
from homer_hep.io.replacing import FolderKind, figure_files

MODEL = "lep"
CHANGES = {"StringZ:aLund": 0.55, "StringFlav:probStoUD": 0.3, "StringFlav:probQQtoQ": 0.11}
PROCESSOR = "hadron_counts"
_MARKER, _PICTURE, _PYTHIA = "demo.json", "overview", "homer_hep.plain_pythia"
_MEGABYTES_AN_EVENT = 0.016
_ON_WORKERS = ("attach", "process")

Run = Callable[[Sequence[str]], None]


def say(text: str) -> None:
    print(f"\n{textwrap.fill(text, 100)}", flush=True)


def show(*words: str | Path) -> None:
    print(f"\n$ {shlex.join(map(str, words))}", flush=True)


def _steps(events: int) -> dict[str, list[str]]:
    """What each step is for, and its commands."""
    changed = [f"{name}={value}" for name, value in CHANGES.items()]
    return {
        f"Plain PYTHIA writes two ordinary HepMC files of Z decays, about {events * _MEGABYTES_AN_EVENT:.0f} MB each. "
        "The first has the default tune, Monash, and stands for your sample. The second has three settings changed, "
        "and serves only as a check in step 4.": [
            f"python -m {_PYTHIA} events.hepmc3 -n {events} --seed 1",
            f"python -m {_PYTHIA} changed.hepmc3 -n {events} --seed 2 --set {' --set '.join(changed)}",
        ],
        f"One command puts on it the uncertainty of the model {MODEL}, which was fitted to LEP and SLD data. Each "
        "event gets a pair of weights for each variation, and the nominal sample stays as it is. The first run on a "
        "machine takes about a minute longer, to compile.": [
            f"homer-hep attach {MODEL} events.hepmc3 --generated-with monash --uncertainty-only -o weights"
        ],
        "A coffea processor fills histograms with these weights. The plots show the band, and what makes it.": [
            f"homer-hep process {PROCESSOR} events.hepmc3 --weights weights -o counts.root",
            "homer-hep plot counts.root --breakdown -o plots",
        ],
        "Are such weights right? If so, the first file, weighted to the settings of the second, must look like the "
        "second: χ² should fall to about the number of degrees of freedom.": [
            f"homer-hep attach exact:{','.join(changed)} events.hepmc3 --generated-with monash -o check-weights",
            f"homer-hep process {PROCESSOR} events.hepmc3 --weights check-weights -o weighted.root",
            f"homer-hep process {PROCESSOR} changed.hepmc3 -o second-run.root",
            "homer-hep plot weighted.root --data second-run.root -o check",
        ],
    }


def _output(words: Sequence[str]) -> str:
    return words[3] if words[0] == "python" else words[words.index("-o") + 1]


@contextmanager
def _started(words: Sequence[str]) -> Iterator[None]:
    """PYTHIA runs in a process of its own until the block is left."""
    with subprocess.Popen([sys.executable, *words[1:]]) as process:
        try:
            yield
            if process.wait():
                raise HomerError(f"This command failed, for the reason given above: {shlex.join(words)}")
        finally:
            process.kill()


def _run_step(commands: Sequence[str], run: Run, cluster: Sequence[str], *, at_once: bool) -> None:
    with ExitStack() as running:
        for words in map(str.split, commands):
            output = Path(_output(words))
            if words[0] == "python":
                # What an interrupted step left.
                output.unlink(missing_ok=True)
            words += [*cluster] * (words[1] in _ON_WORKERS) + ["--overwrite"] * output.exists()
            show(*words)
            if words[0] != "python":
                run(words[1:])
                continue
            running.enter_context(_started(words))
            if not at_once:
                running.close()


def _summary(folder: Path) -> list[str]:
    from homer_hep.plotting.breakdown import percent
    from homer_hep.report.demo_figure import save_demo_figure
    from homer_hep.report.plot import NUMBERS

    save_demo_figure(
        folder / _PICTURE, MODEL, *(folder / f"{one}.root" for one in ("counts", "weighted", "second-run"))
    )
    bands, chi2 = read_json(folder / "plots" / NUMBERS)["bands"], read_json(folder / "check" / NUMBERS)["chi2"]

    def check(one: dict[str, Any]) -> str:
        return f"{one['baseline']['chi2']:.1f} → {one['nominal']['chi2']:.1f} for {one['nominal']['dof']}"

    return [
        f"The uncertainty of {MODEL} on your sample: {folder / 'plots'}",
        *(f"  {name}.png: the band is typically ±{percent(one['typical'])}" for name, one in bands.items()),
        f"The check against a second PYTHIA run, without → with weights: {folder / 'check'}",
        *(f"  {name}.png: χ² = {check(one)} degrees of freedom" for name, one in chi2.items()),
        f"Both in one picture: {folder / _PICTURE}.png",
    ]


def walk_through(
    folder: Path, events: int, run: Run, cluster: Sequence[str], *, at_once: bool, overwrite: bool
) -> list[str]:
    """Do the steps that are not finished in `folder`, and return the lines that sum up their results.

    `run` runs a homer-hep command, and `cluster` has the options that say where. Both PYTHIAs may run `at_once`.
    """
    steps = _steps(events)
    request = [command for commands in steps.values() for command in commands]
    # The commands look after the folders that they write.
    files = [name for command in request if "." in (name := _output(command.split()))] + figure_files([_PICTURE])
    with exclusive(folder):
        FolderKind(None, _MARKER, lambda *_: files).claim(folder, {"request": request}, files, overwrite=overwrite)
        show("cd", folder)
        with chdir(folder):
            finished = read_json(Path(_MARKER)).get("finished", [])
            for number, (purpose, commands) in enumerate(steps.items(), start=1):
                say(f"Step {number} of {len(steps)}. {purpose}")
                if number in finished and all(Path(_output(one.split())).exists() for one in commands):
                    print("", *(f"Finished earlier: {command}" for command in commands), sep="\n")
                    continue
                finished = [one for one in finished if one != number]
                write_json(Path(_MARKER), {"request": request, "finished": finished})
                _run_step(commands, run, cluster, at_once=at_once)
                finished.append(number)
                write_json(Path(_MARKER), {"request": request, "finished": finished})
    show("cd", "-")
    return _summary(folder)
