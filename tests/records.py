"""Events of plain PYTHIA, and files of them as other programs write them, without the code under test."""

from collections import deque
from typing import NamedTuple

import awkward as ak
import numpy as np
from helpers import write

Z_POLE = ["Beams:idA = 11", "Beams:idB = -11", "Beams:eCM = 91.1876", "PDF:lepton = off"]
Z_POLE += ["WeakSingleBoson:ffbar2gmZ = on", "23:onMode = off", "23:onIfAny = 1 2 3 4 5"]
DIJETS = ["Beams:eCM = 13600", "HardQCD:all = on", "PhaseSpace:pTHatMin = 100"]

_REAL = {"px": "px", "py": "py", "pz": "pz", "energy": "e", "mass": "m"}
_WHOLE = {"pdgId": "id", "status": "statusHepMC", "pythiaStatus": "status", "colour": "col", "anticolour": "acol"}
_WHOLE |= {role: role for role in ("mother1", "mother2", "daughter1", "daughter2")}
TREE_ROLES = (*_REAL.keys() - {"energy"}, *_WHOLE.keys() - {"pythiaStatus"})


class Event(NamedTuple):
    """PYTHIA's record, with its entry 0: a column for each role, and the list of each entry's mothers."""

    columns: dict
    mothers: list
    weight: float


def recorded_records(card_lines, events, seed, path):
    """As `pythia_records`, with the true histories in the file `path`."""
    import pythia8mc

    from homer_hep import HistoryRecorder

    pythia = pythia8mc.Pythia("", False)
    with HistoryRecorder(pythia, path, particles=False) as recorder:
        return pythia_records(card_lines, events, seed, pythia, lambda number: recorder.record(0, number))


def pythia_records(card_lines, events, seed, pythia=None, after=None):
    import pythia8mc

    pythia = pythia or pythia8mc.Pythia("", False)
    for line in ["Print:quiet = on", *card_lines, "Random:setSeed = on", f"Random:seed = {seed}"]:
        assert pythia.readString(line), line
    assert pythia.init()
    found = []
    for _ in range(2 * events + 10):
        if len(found) < events and pythia.next():
            if after:
                after(len(found))
            entries = [pythia.event[index] for index in range(pythia.event.size())]
            columns = {role: np.array([getattr(p, get)() for p in entries]) for role, get in (_REAL | _WHOLE).items()}
            found.append(Event(columns, [list(p.motherList()) for p in entries], pythia.infoPython().weight()))
    assert len(found) == events
    return found


def _vertices(event):
    """The entries into and out of each vertex, as PYTHIA's interface joins them, with every mother before its use."""
    vertices, ends = [], {}
    for index, mothers in enumerate(event.mothers):
        if mothers := [mother for mother in mothers if mother]:
            vertex = next((ends[mother] for mother in mothers if mother in ends), None)
            if vertex is None:
                vertices.append(vertex := ([], []))
            for mother in mothers:
                if ends.setdefault(mother, vertex) is vertex and mother not in vertex[0]:
                    vertex[0].append(mother)
            vertex[1].append(index)
    unborn = {index for _, outgoing in vertices for index in outgoing}
    waiting = deque(vertex for vertex in vertices if unborn.isdisjoint(vertex[0]))
    while waiting:
        yield (vertex := waiting.popleft())
        for index in vertex[1]:
            unborn.remove(index)
            if index in ends and unborn.isdisjoint(ends[index][0]):
                waiting.append(ends[index])


def write_hepmc(path, events, *, version=3, unit="GeV", weights=None, names=("Weight",), first_number=0):
    """The ending of `path` chooses the compression. `weights` has a row for each event, and a column for each name."""
    import pyhepmc

    scale, about = {"GeV": 1, "MeV": 1000}[unit], pyhepmc.GenRunInfo()
    about.weight_names = list(names)
    path.parent.mkdir(parents=True, exist_ok=True)
    with pyhepmc.open(path, "w", format=f"hepmc{version}") as file:
        for number, event in enumerate(events):
            column = {role: values.tolist() for role, values in event.columns.items()}
            out = pyhepmc.GenEvent(about, getattr(pyhepmc.Units, unit.upper()), pyhepmc.Units.MM)
            out.event_number = first_number + number
            out.weights = [event.weight] if weights is None else list(weights[number])
            particles = []
            for index, mass in enumerate(column["mass"]):
                momentum = [scale * column[role][index] for role in ("px", "py", "pz", "energy")]
                particles.append(pyhepmc.GenParticle(momentum, column["pdgId"][index], column["status"][index]))
                particles[-1].generated_mass = scale * mass
            for incoming, outgoing in _vertices(event):
                vertex = pyhepmc.GenVertex()
                for index in incoming:
                    vertex.add_particle_in(particles[index])
                for index in outgoing:
                    vertex.add_particle_out(particles[index])
                out.add_vertex(vertex)
            for particle, colour, anticolour in zip(particles, column["colour"], column["anticolour"], strict=True):
                if colour or anticolour:
                    particle.attributes["flow1"], particle.attributes["flow2"] = colour, anticolour
            file.write(out)
    return path


def write_tree(path, events, *, roles=TREE_ROLES, base=0, system=False, dtype="float32", unit="GeV", rntuple=False):
    """A tree with `event`, `genWeight` and a branch `gen_ROLE` for each role. Returns which branch has which role.

    With `system` it keeps PYTHIA's entry 0 and indices. Otherwise they count from `base`, and one less means none.
    """
    first, scale, fields = int(not system), {"GeV": 1, "MeV": 1000}[unit], {}
    for role in roles:
        values = np.concatenate([event.columns[role][first:] for event in events])
        if role.startswith(("mother", "daughter")) and not system:
            values = values - 1 + base
        fields[role] = (scale * values).astype(dtype) if role in _REAL else values.astype(np.int32)
    entries = ak.unflatten(ak.zip(fields), [len(event.mothers) - first for event in events])
    columns = {"event": np.arange(len(events)), "genWeight": np.array([event.weight for event in events])}
    write(path, columns | {f"gen_{role}": entries[role] for role in roles}, rntuple=rntuple)
    return {role: f"gen_{role}" for role in roles}
