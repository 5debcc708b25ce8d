"""The histories of a range of events, from their record, with the evidence on whether the tune was the right one."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from homer_hep.errors import HomerError
from homer_hep.histories.columns import Changes, Solved
from homer_hep.histories.refusals import check_masses, check_record, check_strings, unsolved_message
from homer_hep.histories.strings.finding import Strings, find_strings
from homer_hep.histories.tunecheck import evidence_of
from homer_hep.histories.tunes import Tune
from homer_hep.io.eventfiles import EventFile, Reader
from homer_hep.io.provenance import ENERGY_TOLERANCE
from homer_hep.numerics.arrays import Array
from homer_hep.observables.cones import Axes, owners
from homer_hep.records.entries import Records, event_sums
from homer_hep.records.layouts import RecordLayout, read_records
from homer_hep.weights.jetbreaks import REACH

# So many bytes of a file hold about 400,000 entries of its record, which are in memory at once.
_BLOCK_BYTES = 24 * 2**20


class Collisions(NamedTuple):
    """`beams` are PYTHIA's settings for them."""

    sqrt_s: float
    beams: dict[str, int]

    @classmethod
    def of(cls, records: Records) -> "Collisions":
        parts = event_sums(records, np.flatnonzero(records.final)).T
        moving = np.linalg.norm(parts[:3], axis=0)
        sqrt_s = float(f"{np.median(np.sqrt(np.maximum(parts[3] ** 2 - moving**2, 0))):.6g}")
        size = records.offsets[1]
        first = np.setdiff1d(np.flatnonzero(records.pdg_id[:size] != 90), records.children[records.children < size])[:2]
        beams = {f"Beams:id{side}": int(records.pdg_id[at]) for side, at in zip("AB", first, strict=False)}
        # With this frame type, later stages measure how the collisions move.
        return cls(sqrt_s, beams | {"Beams:frameType": 1 if np.median(moving) < 1e-4 * sqrt_s else 4})


def block_entries(file: EventFile) -> int:
    return max(1, min(file.entries * _BLOCK_BYTES // max(file.size, 1), 10_000))


def _has_near(records: Records, events: Array, starts: Array, entries: Array, jets: Axes, radius: float) -> Array:
    """Whether each string has one of these entries within `radius` of a jet."""
    counts = np.bincount(events, np.diff(starts), len(jets.counts)).astype(int)
    near = owners(Axes.from_momenta(counts, *records.momenta[entries].T[:3]), jets, radius) >= 0
    return np.diff(np.append(0, np.cumsum(near))[starts]) > 0


def _near_jets(records: Records, strings: Strings, jets: Axes, radius: float) -> tuple[Array, Array]:
    """The strings that the jets' weights need; and those to test, which their own breaks must have no say in."""
    tested = _has_near(records, strings.events, strings.parton_starts, strings.partons, jets, radius)
    # A little further, since a break stores its direction in single precision.
    reach = REACH * radius + 1e-4
    return tested | _has_near(records, strings.events, strings.hadron_starts, strings.hadrons, jets, reach), tested


@dataclass(frozen=True)
class Recovery:
    """How the histories of one file are recovered. With `trusted`, hadrons that the tune cannot make are let pass."""

    file: EventFile
    layout: RecordLayout
    tune: Tune
    trusted: bool = False
    changes: Changes = Changes()  # noqa: RUF009

    @property
    def as_sample(self) -> EventFile:
        """The file with its tune, and with its ids under the names that a sample gives them."""
        ids, file = self.layout.ids, self.file
        aliases = file.aliases | {name: branch for name, branch in ids.items() if name != branch}
        return replace(file, branches=file.branches | set(ids), generators=(self.tune.generator,), aliases=aliases)

    def read(self, reader: Reader, start: int, stop: int) -> Records:
        layout = self.layout
        if self.changes.masses and layout.energy:
            layout = replace(layout, names=layout.names | {"energy": layout.energy})
        records = read_records(reader, layout, start, stop)
        if not np.isfinite(records.momenta).all():
            entry = np.searchsorted(records.offsets, np.argmin(np.isfinite(records.momenta).all(axis=1)), "right")
            raise HomerError(f"{self.file.name}: entry {start + entry - 1} has a NaN momentum. Make the file again.")
        return records

    def check(self, solved: Solved) -> None:
        """Refuse a record that is not whole, not PYTHIA's, or of hadrons that the tune cannot make."""
        name, unknown = self.file.name, solved.unknown(self.tune)
        check_record(solved.records, solved.strings, name)
        check_strings(solved.histories, name)
        check_masses(solved.records, solved.strings, name)
        if solved.is_suspect or (unknown and not self.trusted):
            raise HomerError(unsolved_message(name, self.tune.name, solved.share, unknown))
        own, expected = Collisions.of(solved.records).sqrt_s, self.tune.generator.sqrt_s
        if expected and abs(own / expected - 1) > ENERGY_TOLERANCE:
            raise HomerError(
                f"{name} is at √s = {own:g} GeV, and the first events at {expected:g} GeV. "
                "One sample needs one set-up: run the command for each."
            )

    def solve(
        self, records: Records, start: int, jets: Axes | None = None, radius: float = 0.0, draws: int = 1
    ) -> tuple[Solved, Array]:
        """`records` are those from entry `start` on. With `jets`, only the strings near them are solved.

        Also returns the evidence that `judge` takes.
        """
        strings = find_strings(records)
        wanted, tested = (None, None) if jets is None else _near_jets(records, strings, jets, radius)
        solved = Solved.of(self.tune, records, strings, self.changes, wanted, draws)
        # A file's first events show what it is. Later ones are looked into only if many of their strings fail.
        if len(records.pdg_id) and (start == 0 or solved.is_suspect):
            self.check(solved)
        return solved, evidence_of(solved, self.tune.generator.settings, start, tested)


def request_of(recoveries: Sequence[Recovery]) -> str:
    """A digest of what decides the histories, besides the files."""
    layouts, tune = {json.dumps(one.layout.request, sort_keys=True) for one in recoveries}, recoveries[0].tune
    about = repr((sorted(tune.generator.fragmentation.items()), sorted(layouts), tune.version, *tune.further_lines))
    return hashlib.sha256(about.encode()).hexdigest()[:16]
