"""Files with an ordinary event record for the studies of recovery, from the real Delphes or from plain PYTHIA."""

import sys
import zlib
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any

import awkward as ak
import numpy as np

import homer_hep
from homer_hep.cards.card import read_card
from homer_hep.generation.eventloop import EventSource, set_random_state
from homer_hep.generation.running import random_state
from homer_hep.io.writing import new_tree

# The tests know where the real programs are, and how to run them.
sys.path.append(str(Path(__file__).parent.parent / "tests"))

LHC = ("Beams:eCM = 13600",)
PROCESSES = {
    "z": tuple(command.text for command in read_card("z-pole")),
    "dijets": (*LHC, "HardQCD:all = on", "PhaseSpace:pTHatMin = 100"),
    "tops": (*LHC, "Top:gg2ttbar = on", "Top:qqbar2ttbar = on"),
}
_ROLES = dict.fromkeys(("px", "py", "pz", "mass"), "f4") | dict.fromkeys(
    ("pdgId", "status", "mother1", "mother2"), "i4"
)
# How to read the files of `write_record`.
RECORD = homer_hep.GeneratedWith("monash", {role: f"gen_{role}" for role in _ROLES})
_BLOCK = 500


def _entries(event: Any) -> list[tuple[float, ...]]:
    """The partons of each string and all that comes of them, as values of `_ROLES`."""
    rows: list[tuple[float, ...]] = []
    places: dict[int, int] = {}

    def add(index: int, mothers: tuple[int, int]) -> None:
        one, places[index] = event.at(index), len(rows)
        rows.append((one.px(), one.py(), one.pz(), one.m(), one.id(), 1 if one.isFinal() else 2, *mothers))

    for index, one in enumerate(map(event.at, range(event.size()))):
        first = one.mother1()
        if 80 < one.statusAbs() < 90:
            for parton in range(first, (last := max(first, one.mother2())) + 1):
                if parton not in places:
                    add(parton, (-1, -1))
            add(index, (places[first], places[last]))
        elif one.isFinal() or first in places:
            add(index, (places.get(first, -1), -1))
    return rows


def write_record(path: Path, card: Any, events: int, seed: int, prepare: Any = None) -> Path:
    """The events that `generate` makes in one shard with this seed, as a tree in single precision with no history."""
    if path.exists():
        return path
    source = EventSource(read_card(card, ["Print:quiet = on"]), histories=False, prepare=prepare)
    set_random_state(source.pythia, random_state(seed, 0))
    with new_tree(path, "Events") as tree:
        for start in range(0, events, _BLOCK):
            block: list[list[tuple[float, ...]]] = []
            while len(block) < min(_BLOCK, events - start):
                if source.next():
                    block.append(_entries(source.pythia.event))
            columns = zip(_ROLES.items(), np.concatenate(block).T, strict=True)
            entries = ak.zip({role: values.astype(kind) for (role, kind), values in columns})
            tree.extend({"event": start + np.arange(len(block)), "gen": ak.unflatten(entries, list(map(len, block)))})
    return path


def recorded_and_record(root: Path, events: int, client: Any) -> tuple[Any, Path]:
    """The same Z decays twice."""
    options: dict[str, Any] = {"seed": 1, "shard_size": events, "decayed": True, "client": client}
    sample = homer_hep.generate("z-pole", root / f"recorded_{events}", events=events, **options)
    return sample, write_record(root / "records" / f"recorded_{events}.root", "z-pole", events, 1)


def tune_lines(tune: str) -> list[str]:
    return [command.text for command in read_card(str(files("homer_hep.cards") / "tunes" / f"{tune}.cmnd"))]


def delphes_sample(root: Path, process: str, events: int, name: str = "baseline", lines: Sequence[str] = ()) -> Path:
    """Make or find a file of `DelphesPythia8`, with a seed from its name. `lines` come before the process's."""
    from programs import delphes_pythia

    path = root / "records" / f"{process}_{name}_{events}.root"
    if not path.exists():
        seed, partial = zlib.crc32(path.name.encode()) % 900_000_000, path.with_suffix(".partial.root")
        delphes_pythia([*lines, *PROCESSES[process]], events, seed, partial, jets=process != "z", timeout=3000)
        partial.rename(path)
    return path
