"""From what a user names to the shards that are to be recovered, and the files that then have histories."""

from __future__ import annotations

import hashlib
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from homer_hep.cluster.tasks import map_tasks, run_tasks
from homer_hep.errors import HomerError, warn
from homer_hep.histories.refusals import check_record
from homer_hep.histories.shards import Shard, write_shard
from homer_hep.histories.strings.finding import find_strings
from homer_hep.histories.survey import Source, best_stop_mass, hadrons_a_file, judge, survey
from homer_hep.histories.tunecheck import TuneCheck
from homer_hep.histories.tunes import STOP_MASS, Tune, read_tune
from homer_hep.inputs.choices import with_weights
from homer_hep.inputs.finding import Inputs, find_files, input_paths, open_input
from homer_hep.inputs.recordings import is_recording
from homer_hep.io import branches
from homer_hep.io.eventfiles import EventFile, is_url, open_root, reading
from homer_hep.io.outputs import PathLike
from homer_hep.io.provenance import ENERGY_TOLERANCE
from homer_hep.records.layouts import read_records, record_layout
from homer_hep.records.listings import is_hepmc

if TYPE_CHECKING:
    from distributed import Client

# Entries of the record in a shard, and in a block that is in memory at once.
_SHARD_ENTRIES, _BLOCK_ENTRIES = 3_000_000, 300_000
_FIRST_EVENTS = 20
_MOST_SHARDS = 100_000
_WELL_SOLVED = 0.95


@dataclass(frozen=True)
class GeneratedWith:
    """How to recover the histories of a sample that has a whole event record.

    `tune` is "monash", "4c", "cp5", "a14", or the PYTHIA card. `branches` maps roles (px, py, pz or pt, eta, phi; mass
    or energy; pdgId; mother1, mother2, daughter1, daughter2; status; colour, anticolour; run, event, weight) to the
    branches of a tree whose layout is not a known one, and `unit` is then "GeV" or "MeV". With `trusted`, a tune that
    the breaks contradict gives a warning and not an error.

    >>> GeneratedWith("cp5").trusted
    False
    """

    tune: PathLike
    branches: Mapping[str, str] | None = None
    unit: str | None = None
    trusted: bool = False


@dataclass(frozen=True)
class Recovery:
    """Sources that have been checked. `entries` is the size of each one's events. `failures` are the damaged inputs."""

    sources: list[Source]
    entries: list[float]
    tune: Tune
    check: TuneCheck
    failures: dict[str, str] = field(default_factory=dict)

    def shards(self, folder: Path, size: int | None = None, *, decayed: bool = False) -> list[list[Shard]]:
        """Those of each source. They are named after it, with a tag of its path where another has that name."""
        paths = [next(iter(source.file.copies), source.file.path) for source in self.sources]
        stems = [Path(path).name.removesuffix(".root").lstrip(".") for path in paths]
        found, counts, total = [], Counter(stems), 0
        for source, entries, stem in zip(self.sources, self.entries, stems, strict=True):
            tag = f".{hashlib.sha256(source.name.encode()).hexdigest()[:8]}" if counts[stem] > 1 else ""
            # A power of two, so that a slightly different estimate gives the same shards.
            step = size or 2 ** round(math.log2(_SHARD_ENTRIES / entries))
            if (total := total + source.file.entries // step) > _MOST_SHARDS:
                raise HomerError(
                    f"That would be more than {_MOST_SHARDS:,} shards. Raise --shard-size, or give fewer files."
                )
            block, events = math.ceil(_BLOCK_ENTRIES / entries), source.file.entries
            found.append(
                [
                    Shard(
                        source,
                        self.tune,
                        start,
                        min(start + step, events),
                        block,
                        folder / f"{stem}{tag}-{index:05d}.root",
                        decayed,
                    )
                    for index, start in enumerate(range(0, max(events, 1), step))
                ]
            )
        return found

    def raise_failures(self) -> None:
        if self.failures:
            kept = f"The results of the other {len(self.sources)} file(s) are kept."
            raise HomerError("\n".join([*self.failures.values(), kept]))


def _damage(path: str) -> str | None:
    """What is wrong with a file."""
    try:
        with nullcontext(open_input(path)) if is_hepmc(path) or is_recording(path) else open_root(path):
            return None
    except HomerError as error:
        return str(error)


def _check_head(path: str) -> None:
    try:
        with reading(file := open_input(path)) as reader:
            records = read_records(reader, record_layout(file), 0, min(file.entries, _FIRST_EVENTS))
    except HomerError:
        # Opening it again names the damage.
        return
    if len(records.pdg_id):
        check_record(records, find_strings(records), path)


def source_of(file: EventFile, given: GeneratedWith) -> Source:
    if file.has_collection(branches.BREAK):
        raise HomerError(
            f"{file.path} has its histories already, so there is nothing to recover. Leave --generated-with out."
        )
    layout = record_layout(file, given.branches, given.unit)
    return Source(replace(file, weight=layout.weight) if layout.weight else with_weights([file], None)[0], layout)


def plan_recovery(
    inputs: Inputs, tree: str | None, given: GeneratedWith | PathLike, client: Client, *, whole: bool = False
) -> Recovery:
    """Refuses what cannot be recovered, and a tune that the breaks contradict. With `whole`, a damaged file too."""
    given = given if isinstance(given, GeneratedWith) else GeneratedWith(given)
    tune, paths = read_tune(given.tune), input_paths(inputs)
    for path in paths:
        if not is_url(path) and is_hepmc(path):
            _check_head(path)
    found = map_tasks(client, _damage, {path: path for path in paths}, "Opening records")
    failures = {path: damage for path, damage in zip(paths, found, strict=True) if damage}
    if len(failures) == len(paths) or (failures and whole):
        raise HomerError("\n".join(failures.values()))
    sources = [source_of(file, given) for file in find_files(inputs, tree, without=failures)]
    filled = [source for source in sources if source.file.entries]
    if not filled:
        raise HomerError(f"{sources[0].name} holds no event. Check the path.")
    tasks = {source.file.path: (source, tune, hadrons_a_file(len(filled))) for source in filled}
    surveys = map_tasks(client, survey, tasks, "Checking the tune")
    for source, one in zip(filled, surveys, strict=True):
        if abs(one.sqrt_s / surveys[0].sqrt_s - 1) > ENERGY_TOLERANCE:
            raise HomerError(
                f"{source.name} is at √s = {one.sqrt_s:g} GeV, and {filled[0].name} at {surveys[0].sqrt_s:g} GeV. "
                "One sample needs one set-up: run the command for each."
            )
    check, first = judge(tune, filled, surveys, trusted=given.trusted), surveys[0]
    tune = tune.with_settings(
        first.beams | {STOP_MASS: tune.stop_masses[best_stop_mass(surveys)], "Beams:eCM": first.sqrt_s}
    )
    tune = replace(tune, generator=replace(tune.generator, sqrt_s=first.sqrt_s))
    sizes = {path: one.entries for path, one in zip(tasks, surveys, strict=True)}
    return Recovery(sources, [sizes.get(source.file.path, 1.0) for source in sources], tune, check, failures)


def with_histories(shards: Sequence[Shard]) -> EventFile:
    """A source as a file that has histories, which it borrows from its shards once they are written."""
    file, layout = shards[0].source.file, shards[0].source.layout
    own = {branches.member(branches.PARTICLE, name) for name in branches.PARTICLE_FIELDS} <= file.branches
    particles = {} if own and layout.format == "HepMC" else {branches.PARTICLE: branches.PARTICLE_FIELDS}
    collections = branches.HISTORY_FIELDS | particles
    borrowed = frozenset(branches.member(name, one) for name, fields in collections.items() for one in fields)
    return replace(
        file,
        branches=file.branches | borrowed | set(layout.ids),
        generators=(shards[0].tune.generator,),
        aliases=file.aliases | {name: branch for name, branch in layout.ids.items() if name != branch},
        borrowed=borrowed,
        lenders=tuple((str(shard.path), shard.start, shard.stop) for shard in shards),
    )


def write_shards(shards: Sequence[Shard], client: Client) -> tuple[float, int]:
    """Returns the share of the primary hadrons whose strings are solved, and how many shards were there already."""
    done: dict[str, Any] = {shard.path.name: shard.finished() for shard in shards}
    missing = {shard.path.name: shard for shard in shards if done[shard.path.name] is None}
    done |= dict(run_tasks(client, write_shard, missing, "Recovering breaks"))
    sums = {key: Counter[str]() for key in ("hadrons", "solved")}
    for about in done.values():
        for key, by_source in sums.items():
            by_source[about["source"]] += sum(about[key].values())
    for name, hadrons in sums["hadrons"].items():
        if sums["solved"][name] < _WELL_SOLVED * hadrons:
            warn(
                f"Only {sums['solved'][name] / hadrons:.0%} of the primary hadrons of {name} are in strings that were "
                "solved. The other strings get weight 1, so every shift will be too small by about their share."
            )
    return sums["solved"].total() / max(sums["hadrons"].total(), 1), len(shards) - len(missing)
