"""The rows of benchmark.py for `attach --jets`. Run by itself, it gives the peak memory at two sizes."""

import argparse
import subprocess
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import awkward as ak
import numpy as np
import uproot
from jet_samples import DIJETS, LHC, pp_sample

import homer_hep
from homer_hep.inputs.finding import find_files
from homer_hep.io.eventfiles import reading
from homer_hep.io.writing import new_tree
from homer_hep.observables.jets import ROLES, JetSource
from homer_hep.weights.jetbreaks import CHAIN_FIELDS
from homer_hep.weights.lund import LUND_FIELDS

EVENTS = 2000
BREAK_FIELDS = (*LUND_FIELDS, *CHAIN_FIELDS)
_PEAK = "import resource; print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)"


def dijets(folder: Path, client: Any) -> Any:
    return pp_sample(folder / "dijets", (*LHC, *DIJETS), EVENTS, client, shard_size=EVENTS)


def ntuples(sample: Any, folder: Path, copies: int) -> dict[str, list[Path]]:
    """The sample's first events, `copies` times under new ids: with histories and jets, and as shuffled jets alone."""
    file, both, jets_only = find_files(sample)[0], folder / f"both{copies}.root", folder / f"jets{copies}.root"
    with reading(file) as reader:
        breaks, axes = reader.collection("Break", BREAK_FIELDS, 0, EVENTS), JetSource(None, 0.4).read(reader, 0, EVENTS)
    jets = ak.unflatten(ak.zip({role: getattr(axes, role).astype(np.float32) for role in ROLES}), axes.counts)
    with new_tree(both, "Events") as tree:
        for copy in range(copies):
            ids = {"run": np.ones(EVENTS, np.uint32), "event": np.arange(copy * EVENTS, (copy + 1) * EVENTS)}
            tree.extend(ids | {"Jet": jets, "Break": breaks})
        tree.describe(file.provenance, file.generators[0])
    rows = np.random.default_rng(0).permutation(copies * EVENTS)
    with new_tree(jets_only, "Events") as tree:
        tree.extend({"run": np.ones(len(rows), np.uint32), "event": rows, "Jet": ak.to_packed(jets[rows % EVENTS])})
    return {"--jets": [both], "--jets --histories": [jets_only, both]}


def contenders(model: Any, paths: list[Path], client: Any) -> tuple[Callable[[], object], Callable[[], object]]:
    """`attach` from start to end, and uproot reading the same branches."""
    route = homer_hep.Join(paths[1]) if paths[1:] else None

    def ours() -> None:
        homer_hep.attach(model, paths[0], paths[0].with_name(uuid.uuid4().hex), route=route, jets="Jet", client=client)

    def read() -> None:
        for path in paths:
            with uproot.open(path) as file:
                file["Events"].arrays(filter_name=["run", "event", "Break_*", *["Jet_*"] * (path == paths[0])])

    return ours, read


def peak_memory(paths: list[Path]) -> float:
    """In GB, of a process that is its own worker."""
    more = "route=homer_hep.Join(sys.argv[3])," if paths[1:] else ""
    call = f"homer_hep.attach('exact:a=0.45', sys.argv[2], sys.argv[1], {more} jets='Jet', workers=1)"
    command = [sys.executable, "-c", f"import sys, homer_hep; {call}; {_PEAK}", paths[0].with_name(uuid.uuid4().hex)]
    return int(subprocess.run([*map(str, command + paths)], capture_output=True, check=True).stdout) / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("runs"))
    folder = parser.parse_args().output.absolute() / "jet-memory"
    with homer_hep.connect(workers=1) as client:
        sample = dijets(folder, client)
    for copies in (10, 100):
        for name, paths in ntuples(sample, folder, copies).items():
            print(f"attach {name}, {copies * EVENTS:,} events: {peak_memory(paths):.2f} GB")


if __name__ == "__main__":
    main()
