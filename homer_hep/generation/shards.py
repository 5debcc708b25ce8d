"""The `generate` stage: a sample as ROOT shards, one Dask task each."""

from __future__ import annotations

import hashlib
import json
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from homer_hep.cards.card import Command, is_typed, read_card, with_former_energy
from homer_hep.cards.variations import IN_SITU_LIST, in_situ_groups
from homer_hep.cluster.tasks import connect, run_tasks
from homer_hep.errors import HomerError, warn
from homer_hep.generation.fztable import NOMINAL, FzTable
from homer_hep.generation.job import Job
from homer_hep.generation.leshouches import LHE_FRAMES, check_supply
from homer_hep.generation.plugin.firstuse import provide_plugin
from homer_hep.generation.request import difference, request_of
from homer_hep.generation.running import run_job
from homer_hep.generation.shardfiles import write_shard
from homer_hep.generation.unusedlines import without_effect
from homer_hep.inputs.manifest import MANIFEST, earlier_sample, read_manifest, remove_shards
from homer_hep.io import branches
from homer_hep.io.outputs import PathLike, exclusive, user_path, write_json
from homer_hep.io.provenance import FORMAT, Generator, stamp
from homer_hep.notebook import sample_html

if TYPE_CHECKING:
    from homer_hep.cluster.tasks import Workers
    from homer_hep.io.eventfiles import EventFile
    from homer_hep.models.store import ModelLike

MAX_SEED = 2**32 - 1
MAX_EVENTS = 10**10
MAX_SHARDS = 100_000
MAX_TIMEOUT = 10**9

_LEPTON_SHARD = 25_000
_HADRON_SHARD = 1_000


@dataclass(frozen=True)
class GeneratedSample:
    """A generated sample. `reused` counts the shards that an earlier run had finished.

    `ways` has "plugin", "python" or both, as the other shards were made.
    """

    folder: Path
    files: tuple[Path, ...]
    events: int
    failed_events: int
    reused: int
    ways: frozenset[str] = frozenset()

    def __fspath__(self) -> str:
        return str(self.folder)

    def _repr_html_(self) -> str:
        return sample_html(self)


def _with_in_situ(commands: list[Command], in_situ: Mapping[str, Mapping[str, float]]) -> list[Command]:
    """The variations come on top of any that the card lists."""
    sign = "+=" if any(command.name.lower() == IN_SITU_LIST.lower() for command in commands) else "="
    groups = ", ".join(in_situ_groups(in_situ))
    return [*commands, Command(f"{IN_SITU_LIST} {sign} {{{groups}}}", "--in-situ")] if groups else commands


def _table(model: ModelLike | None, variation: str, baseline: Callable[[], Generator]) -> FzTable | None:
    if model is None:
        if variation != NOMINAL:
            raise HomerError(f"--variation {variation} needs a model. Give --model too.")
        return None
    from homer_hep.generation.tabulation import tabulate
    from homer_hep.models.store import resolve_model

    return tabulate(resolve_model(model, baseline), variation)


def _default_shard_size(generator: Generator) -> int:
    beams = (abs(generator.settings[f"Beams:id{side}"]) for side in "AB")
    hadronic = generator.settings["ProcessLevel:all"] and max(beams) > 100
    return _HADRON_SHARD if hadronic else _LEPTON_SHARD


def _check_shards(events: int, shard_size: int) -> None:
    if (shards := -(-events // shard_size)) > MAX_SHARDS:
        raise HomerError(
            f"{events:,} events in shards of {shard_size:,} make {shards:,} files, and the limit is {MAX_SHARDS:,}. "
            f"Give --shard-size {-(-events // MAX_SHARDS)} or more."
        )


class _Plan(NamedTuple):
    trial: Job
    shard_size: int
    from_file: bool
    request: dict[str, Any]
    warnings: list[str]


def _plan(trial: Job, title: str, events: int, shard_size: int | None) -> _Plan:
    first_event = dict(run_job(trial, title))
    generator = first_event["generator"]
    warnings = [*first_event["warnings"], *without_effect(trial, events, generator.settings)]
    from_file = generator.settings["Beams:frameType"] in LHE_FRAMES
    if from_file:
        check_supply(generator.settings, events, len(first_event["block"][branches.EVENT]))
        if shard_size is not None and shard_size < events:
            warnings.append("--shard-size has no effect: Les Houches events are read into a single shard.")
        # Every shard would read the same Les Houches events.
        shard_size = events
    shard_size = shard_size or _default_shard_size(generator)
    _check_shards(events, shard_size)
    request = request_of(replace(trial, events=events), shard_size, generator, first_event["block"])
    # Other people's code may hold files or threads, which a copy of the process would share or lack.
    is_plain = trial.prepare is None and not any(one.strip() for one in generator.settings.get("Init:plugins", ()))
    if is_plain and events > 2 * shard_size:
        trial = replace(trial, setup=uuid.uuid4().hex)
    return _Plan(trial, shard_size, from_file, request, warnings)


def _plan_for(folder: Path, trial: Job, plan: Callable[[Job], _Plan], overwrite: bool) -> _Plan:
    """A z-pole sample that was begun at the Z mass goes on at that energy, unless another is to replace it."""
    former = [one if is_typed(one) else one._replace(text=with_former_energy(one.text)) for one in trial.commands]
    earlier = (read_manifest(folder) or {}).get("request", {}) if former != trial.commands else {}
    if earlier.get("card") == [command.text for command in former]:
        resumed = plan(replace(trial, commands=former))
        if resumed.request == earlier or not overwrite:
            return resumed
    return plan(trial)


def _opened(path: Path) -> EventFile:
    from homer_hep.io.eventfiles import open_events

    return open_events(str(path))


def _claim(folder: Path, manifest: dict[str, Any], overwrite: bool) -> None:
    """Make `folder` the home of this sample, keeping the shards of an earlier run of the same one."""
    earlier = earlier_sample(folder, manifest["shards"])
    if earlier is not None and earlier["request"] != manifest["request"]:
        if not overwrite:
            raise HomerError(
                f"{folder} holds a sample {difference(earlier['request'], manifest['request'])}. "
                "Choose another folder, or pass --overwrite."
            )
        remove_shards(folder, earlier["shards"])
    elif overwrite:
        # Shards of an older format have the same events, and lack branches.
        present = (name for name in manifest["shards"] if (folder / name).exists())
        remove_shards(folder, [one for one in present if _opened(folder / one).provenance.get("format") != FORMAT])
    write_json(folder / MANIFEST, manifest)


def _finished_shard(path: Path, fingerprint: str) -> int:
    """The failed events of a shard that an earlier run left."""
    provenance = _opened(path).provenance
    if provenance.get("fingerprint") != fingerprint:
        raise HomerError(f"{path} belongs to another sample. Delete it, and run again.")
    return provenance["failedEvents"]


def generate(
    card: PathLike,
    output: PathLike,
    *,
    events: int,
    seed: int,
    settings: Sequence[str] = (),
    histories: bool = True,
    model: ModelLike | None = None,
    variation: str = NOMINAL,
    decayed: bool = False,
    plugin: bool | None = None,
    in_situ: Mapping[str, Mapping[str, float]] | None = None,
    shard_size: int | None = None,
    timeout: int = 300,
    prepare: Callable[[Any], Any] | None = None,
    overwrite: bool = False,
    client: Workers | str | None = None,
    workers: int | None = None,
) -> GeneratedSample:
    """Generate `events` events of a scenario or a PYTHIA card into the folder `output`.

    The events depend on the card, `seed` and `shard_size`, and not on the workers. Running the same
    request again, with files and `prepare` of the same content, makes only the missing shards.
    With a `model` (a folder, a shipped name or "exact:a=…,b=…"), every z is drawn from it, or from its `variation`.
    `decayed` stores the hadrons that decayed. `plugin` demands or forbids the C++ plugin, which changes no event.
    Unless it is forbidden, the first call builds it.
    `in_situ`, as in `{"soft": {"a": 0.3}}`, stores PYTHIA's own variation weights.
    `timeout` is the seconds that one PYTHIA call may take.
    `prepare` is a callable that gets the PYTHIA object before `init()`.

    >>> sample = generate("z-pole", "events", events=1000, seed=3, settings=["StringZ:aLund = 0.5"])  # doctest: +SKIP
    """
    sizes = (("-n", events, MAX_EVENTS), ("--shard-size", shard_size, MAX_EVENTS), ("--timeout", timeout, MAX_TIMEOUT))
    for name, value, limit in sizes:
        if value is not None and value < 1:
            raise HomerError(f"{name} must be at least 1, not {value}.")
        if value is not None and value > limit:
            raise HomerError(f"{name} is {value:,}, and the limit is {limit:,}.")
    _check_shards(events, shard_size or events)
    if not 0 <= seed <= MAX_SEED:
        raise HomerError(f"--seed must be between 0 and {MAX_SEED}, not {seed}.")
    commands = _with_in_situ(read_card(card, settings), in_situ or {})
    if plugin is not False:
        provide_plugin(needed=bool(plugin))
    trial = Job(commands, seed, 0, 1, histories, timeout, prepare, None, decayed, plugin)
    title = f"Trial event of {card} (seed {seed})"
    trial = replace(trial, table=_table(model, variation, lambda: dict(run_job(trial, title))["generator"]))
    folder = user_path(output).absolute()
    plan = partial(_plan, title=title, events=events, shard_size=shard_size)
    trial, shard_size, from_file, request, warnings = _plan_for(folder, trial, plan, overwrite)
    for warning in warnings:
        warn(warning)

    fingerprint = hashlib.sha256(json.dumps(request).encode()).hexdigest()[:16]
    jobs = {
        f"seed{seed}-{index:05d}.root": replace(trial, first_event=first, events=min(shard_size, events - first))
        for index, first in enumerate(range(0, events, shard_size))
    }
    with exclusive(folder):
        _claim(folder, stamp("sample", request=request, shards=list(jobs)), overwrite)
        missing = {
            name: (job, folder / name, fingerprint) for name, job in jobs.items() if not (folder / name).exists()
        }
        failed = sum(_finished_shard(folder / name, fingerprint) for name in jobs if name not in missing)
        ways = set()
        if missing:
            with connect(client, workers) as dask:
                for _, (count, way) in run_tasks(dask, write_shard, missing, "Generating shards", keep_going=False):
                    failed += count
                    ways.add(way)
    files = tuple(folder / name for name in jobs)
    made = _opened(files[0]).entries if from_file else events
    if made < events:
        warn(
            f"The Les Houches events ran out after {made:,} of the {events:,} asked for, since PYTHIA vetoed or "
            f"lost the others. The sample holds those {made:,}."
        )
    return GeneratedSample(folder, files, made, failed, len(jobs) - len(missing), frozenset(ways))
