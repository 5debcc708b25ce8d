"""Write Z decays or tt̄ events as HepMC with PYTHIA and pyhepmc alone, for those who have no file of their own at hand.

python -m homer_hep.plain_pythia events.hepmc3 [--ttbar] [-n 5000] [--seed 1] [--set "StringZ:aLund = 0.5"]
"""

import argparse
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from unittest.mock import patch

import pyhepmc
import pythia8mc

_Z_POLE = ("Beams:idA = 11", "Beams:idB = -11", "Beams:eCM = 91.2", "PDF:lepton = off")
_Z_DECAYS = (*_Z_POLE, "WeakSingleBoson:ffbar2gmZ = on", "23:onMode = off", "23:onIfAny = 1 2 3 4 5")
_TTBAR = ("Beams:eCM = 13600", "Top:gg2ttbar = on", "Top:qqbar2ttbar = on")


def as_hepmc(record: Any, number: int) -> Any:
    event, particles, ends = pyhepmc.GenEvent(), {}, dict[int, Any]()
    event.event_number, event.weights = number, [1.0]
    entries = {index: record.at(index) for index in range(1, record.size())}
    for index, entry in entries.items():
        particles[index] = pyhepmc.GenParticle(
            (entry.px(), entry.py(), entry.pz(), entry.e()), entry.id(), entry.statusHepMC()
        )
        particles[index].generated_mass = entry.m()
    for index, entry in entries.items():
        if mothers := [mother for mother in entry.motherList() if mother]:
            if (vertex := next((ends[mother] for mother in mothers if mother in ends), None)) is None:
                vertex = pyhepmc.GenVertex()
            for mother in (mother for mother in mothers if mother not in ends):
                ends[mother] = vertex
                vertex.add_particle_in(particles[mother])
            vertex.add_particle_out(particles[index])
    # This puts every mother before its daughters, as HepMC needs. PYTHIA's initial-state showers run backwards.
    event.add_tree([particles[1], particles[2]])
    for index, entry in entries.items():
        if entry.col() or entry.acol():
            particles[index].attributes["flow1"], particles[index].attributes["flow2"] = entry.col(), entry.acol()
    return event


def write_events(path: Path, events: int, seed: int, card: Sequence[str]) -> None:
    seeded = ("Random:setSeed = on", f"Random:seed = {seed}")
    # The shell may name the data files and tunes of another PYTHIA.
    with patch.dict(os.environ, PYTHIA8DATA="", PYTHIA8CMND=""):
        pythia, made = pythia8mc.Pythia("", False), 0
        for line in ("Print:quiet = on", *seeded, *card):
            if not pythia.readString(line):
                raise SystemExit(f"PYTHIA does not accept {line!r}.")
    if not pythia.init():
        raise SystemExit("PYTHIA cannot be initialised with these settings.")
    with pyhepmc.open(path, "w") as file:
        while made < events:
            if pythia.next():
                file.write(as_hepmc(pythia.event, made))
                made += 1


def write_z_decays(path: Path, events: int, seed: int, settings: Sequence[str] = ()) -> None:
    write_events(path, events, seed, [*_Z_DECAYS, *settings])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("output", type=Path)
    parser.add_argument("--ttbar", action="store_true", help="top pairs at 13.6 TeV, in the place of Z decays")
    parser.add_argument("-n", "--events", type=int, default=5000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--set", action="append", default=[], help="a further PYTHIA setting")
    options = parser.parse_args()
    if os.path.lexists(options.output):
        parser.error(f"{options.output} exists. Choose another name.")
    write_events(
        options.output, options.events, options.seed, [*(_TTBAR if options.ttbar else _Z_DECAYS), *options.set]
    )


if __name__ == "__main__":
    main()
