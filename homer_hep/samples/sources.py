"""Reading the observables of a file: the 13 from a friend or from the particles, or the user's columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from homer_hep.errors import HomerError
from homer_hep.inputs.finding import collision_energy
from homer_hep.io.eventfiles import EventFile, Reader, is_url
from homer_hep.io.friends import (
    OBSERVABLE_FRIENDS,
    find_friend,
    read_friend,
)
from homer_hep.io.outputs import PathLike, user_path
from homer_hep.io.provenance import ENERGY_TOLERANCE
from homer_hep.numerics.arrays import Array
from homer_hep.observables.thirteen import OBSERVABLES, observable_matrix
from homer_hep.records.frames import boost_of
from homer_hep.records.particles import Boost, ParticleLayout, particle_layout, read_particles
from homer_hep.samples.columns import Column


@dataclass(frozen=True)
class ObservableSource:
    """Where a file's observables come from: its friend if it has one, else its particles."""

    file: EventFile
    layout: ParticleLayout
    sqrt_s: float
    friend: EventFile | None = None
    # Whether events must carry the whole collision energy.
    whole: bool = False
    # How the centre-of-mass frame moves, if it does.
    boost: Boost | None = None
    # In place of the 13.
    columns: tuple[Column, ...] = ()

    @property
    def request(self) -> dict[str, Any]:
        """What decides the observables, besides the file."""
        return {"sqrtS": self.sqrt_s} | ({"boost": list(self.boost)} if self.boost else {})

    def only(self, entries: Array) -> ObservableSource:
        friend = self.friend and replace(self.friend, kept=entries)
        return replace(self, file=replace(self.file, kept=entries), friend=friend)

    def read(self, reader: Reader, start: int, stop: int) -> Array:
        """One row an event, in single precision either way, so that a friend changes no result."""
        if self.columns:
            numbers = [one for column in self.columns for one in column.numbers(reader, start, stop)]
            return np.column_stack(numbers).astype(np.float32)
        if self.friend is not None:
            return read_friend(reader, self.friend, list(OBSERVABLES), start, stop).astype(np.float32)
        particles = read_particles(reader, self.layout, start, stop, self.sqrt_s if self.whole else None, self.boost)
        try:
            return observable_matrix(particles, self.sqrt_s, start).astype(np.float32)
        except HomerError as error:
            raise HomerError(f"{self.file.path}: {error}") from None


def from_particles(file: EventFile, sqrt_s: float | None) -> ObservableSource:
    layout, energy = particle_layout(file), collision_energy(file, sqrt_s)
    return ObservableSource(
        file, layout, energy, whole=layout.is_generator_record, boost=boost_of(file, layout, energy)
    )


def from_columns(file: EventFile, columns: tuple[Column, ...]) -> ObservableSource:
    """These need neither particles nor an energy."""
    return ObservableSource(file, ParticleLayout({}), np.nan, columns=columns)


def check_energy_used(files: Sequence[EventFile], sqrt_s: float | None) -> None:
    """Refuse an energy that no file needs, unless it is the recorded one."""
    if sqrt_s is None or not all(file.generators for file in files):
        return
    for file in files:
        if not abs(sqrt_s / (recorded := collision_energy(file, None)) - 1) <= ENERGY_TOLERANCE:
            raise HomerError(f"--sqrt-s is {sqrt_s:g}, and {file.path} records √s = {recorded:g} GeV. Leave it out.")


def observable_sources(
    files: Sequence[EventFile], folders: Sequence[PathLike] = (), sqrt_s: float | None = None
) -> list[ObservableSource]:
    """Friends are looked for in `folders`, beside each file, and in the folder `observables` beside it."""
    for folder in folders:
        if not user_path(folder).is_dir():
            raise HomerError(f"The folder of observables {folder} does not exist. Check the path.")
    sources = []
    for file in files:
        home = Path(file.path).parent
        places = [*map(user_path, folders), *([] if is_url(file.path) else [home, home / "observables"])]
        friend = find_friend(file, places, OBSERVABLE_FRIENDS)
        stored = friend.provenance["request"] if friend else {}
        source = from_particles(file, stored.get("sqrtS") if sqrt_s is None else sqrt_s)
        suits = {key: value for key, value in stored.items() if key != "ids"} == source.request
        sources.append(replace(source, friend=friend) if suits else source)
    return sources
