"""How a file's collisions move in the frame that its momenta are stored in."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from homer_hep.errors import HomerError, warn
from homer_hep.io.eventfiles import EventFile, reading
from homer_hep.io.provenance import Generator
from homer_hep.numerics.arrays import sum_by_event
from homer_hep.records.particles import Boost, ParticleLayout, energies, read_columns

_PILOT_EVENTS = 200
# Speeds that rounding explains: of a card's numbers, and of stored momenta.
_AT_REST, _SEEMS_AT_REST = 1e-6, 0.01
_LEPTONS = (11, 13, 15)


def _mass(pdg_id: int) -> float:
    from particle import InvalidParticle, Particle, ParticleNotFound

    try:
        return (Particle.from_pdgid(pdg_id).mass or 0.0) / 1000
    except (InvalidParticle, ParticleNotFound):
        return 0.0


def total_momentum(settings: Mapping[str, Any]) -> list[float] | None:
    """Of the beams or the listed partons; None where a file or a program supplied the beams."""
    if not settings.get("ProcessLevel:all", True):
        partons = settings.get("Homer:partonMomenta")
        return [sum(partons[axis::3]) for axis in range(3)] if partons else None
    frame = settings.get("Beams:frameType")
    if frame == 2:
        squares = (settings[f"Beams:e{beam}"] ** 2 - _mass(settings[f"Beams:id{beam}"]) ** 2 for beam in "AB")
        forward, backward = (math.sqrt(max(0, square)) for square in squares)
        return [0, 0, forward - backward]
    if frame == 3:
        return [settings[f"Beams:p{axis}A"] + settings[f"Beams:p{axis}B"] for axis in "xyz"]
    return [0, 0, 0] if frame == 1 else None


def _recorded(generator: Generator) -> Boost | None:
    momentum = total_momentum(generator.settings)
    if momentum is None:
        return None
    x, y, z = (part / generator.sqrt_s for part in momentum)
    return x, y, z


def _measured(file: EventFile, layout: ParticleLayout, sqrt_s: float) -> Boost | None:
    """From the first events: whole ones all have the momentum of the beams."""
    with reading(file) as reader:
        column, counts = read_columns(reader, layout, 0, min(file.entries, _PILOT_EVENTS), masses=True)
    parts = (column["px"], column["py"], column["pz"], energies(column))
    totals = np.column_stack([sum_by_event(part, counts) for part in parts])
    totals = totals[np.isfinite(totals).all(axis=1) & (totals[:, 3] > 0)]
    if not len(totals):
        return None
    velocities = totals[:, :3] / totals[:, 3:]
    velocity = np.median(velocities, axis=0)
    speed, spread = np.linalg.norm(velocity), np.median(np.linalg.norm(velocities - velocity, axis=1))
    if not max(_SEEMS_AT_REST, 6 * spread / math.sqrt(len(totals))) < speed < 1:
        return None
    gamma = 1 / math.sqrt(1 - speed**2)
    if spread < _SEEMS_AT_REST and abs(np.median(totals[:, 3]) / gamma / sqrt_s - 1) < 0.05:
        x, y, z = (float(part) for part in (gamma * velocity).round(6))
        return x, y, z
    if len(totals) > 20:
        warn(
            f"The events of {file.path} move at {speed:.2f} c on average, and are not whole collisions at √s = "
            f"{sqrt_s:g} GeV, so their centre-of-mass frame is unknown. Their observables are those of the stored "
            "frame. Check the energy, or boost the particles."
        )
    return None


def boost_of(file: EventFile, layout: ParticleLayout, sqrt_s: float) -> Boost | None:
    """γβ of the centre-of-mass frame, or None if it is at rest."""
    recorded = {_recorded(generator) for generator in file.generators}
    if len(recorded) > 1:
        raise HomerError(f"{file.path} merges samples whose beams differ. Keep them in separate files.")
    boost = next(iter(recorded), None) or _measured(file, layout, sqrt_s)
    if boost is None or math.hypot(*boost) < _AT_REST:
        return None
    if not {"mass", "energy"} & set(layout.names):
        raise HomerError(
            f"The events of {file.path} are not in their centre-of-mass frame, and boosting them needs each "
            "particle's mass or energy. Keep that branch."
        )
    return boost


def has_lepton_beams(file: EventFile) -> bool:
    beams = [one.settings.get(f"Beams:id{beam}", 0) for one in file.generators for beam in "AB"]
    return bool(beams) and all(abs(beam) in _LEPTONS for beam in beams)
