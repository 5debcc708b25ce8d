"""The `recover` stage: a sample with histories, from files with an ordinary event record."""

from __future__ import annotations

import hashlib
import itertools
import json
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from homer_hep.cluster.tasks import Workers, connect, run_tasks
from homer_hep.errors import HomerError, listing
from homer_hep.histories.recovery import Recovery, block_entries
from homer_hep.histories.strings.recovering import KINDS
from homer_hep.histories.survey import GeneratedWith, judge, plan_recovery
from homer_hep.histories.tunecheck import EVIDENCE, TuneCheck
from homer_hep.inputs.choices import with_weights
from homer_hep.inputs.finding import Inputs, find_files
from homer_hep.inputs.manifest import MANIFEST, earlier_sample, remove_shards
from homer_hep.io import branches
from homer_hep.io.eventcolumns import read_gen_weights, read_id
from homer_hep.io.eventfiles import Reader, open_events, reading
from homer_hep.io.eventweights import weight_name
from homer_hep.io.friends import stem_of
from homer_hep.io.outputs import PathLike, exclusive, user_path, write_json
from homer_hep.io.provenance import FORMAT, stamp
from homer_hep.io.writing import new_tree
from homer_hep.numerics.arrays import Array
from homer_hep.progress import telling_of_compilation
from homer_hep.samples.parts import raise_faults

_BLOCKS_A_SHARD, _MOST_SHARDS = 8, 100_000
_EXTRA_WEIGHTS = (branches.EXTRA_PREFIX, branches.SHOWER_PREFIX, branches.LHE_PREFIX)


@dataclass(frozen=True)
class RecoveredSample:
    """`solved` is the share of the primary hadrons whose strings were solved; the other strings get weight 1.

    `reused` counts the shards that an earlier run had finished. `tune_check` compares the breaks with the tune.
    `event_weights` are the inputs' names for what became `genWeight`.
    """

    folder: Path
    files: tuple[Path, ...]
    events: int
    solved: float
    reused: int
    tune_check: TuneCheck
    event_weights: tuple[str, ...] = ()

    def __fspath__(self) -> str:
        return str(self.folder)


@dataclass(frozen=True)
class _Shard:
    source: Recovery
    start: int
    stop: int
    path: Path
    decayed: bool

    @property
    def fingerprint(self) -> str:
        about = [self.source.file.identity, self.source.layout.request, self.start, self.stop, self.decayed, FORMAT]
        return hashlib.sha256(json.dumps([*about, self.source.tune.generator.to_json()]).encode()).hexdigest()[:16]

    def evidence(self) -> Array | None:
        """What it records for the test of the tune, if it is written."""
        provenance = open_events(str(self.path)).provenance if self.path.exists() else {}
        if provenance.get("fingerprint") != self.fingerprint or "evidence" not in provenance:
            return None
        return np.array([tuple(row) for row in provenance["evidence"]], EVIDENCE)


def _shards(sources: Sequence[Recovery], folder: Path, size: int | None, decayed: bool) -> list[_Shard]:
    """They are named after their source, with a tag of its path where another has that name."""
    stems = [stem_of(source.file).lstrip(".") for source in sources]
    # A power of two, so that similar files get shards of one size.
    steps = [size or 2 ** round(math.log2(_BLOCKS_A_SHARD * block_entries(source.file))) for source in sources]
    if sum(source.file.entries // step for source, step in zip(sources, steps, strict=True)) > _MOST_SHARDS:
        raise HomerError(f"That would be more than {_MOST_SHARDS:,} shards. Raise --shard-size, or give fewer files.")
    found, counts = [], Counter(stems)
    for source, step, stem in zip(sources, steps, stems, strict=True):
        tag = f".{hashlib.sha256(source.file.name.encode()).hexdigest()[:8]}" if counts[stem] > 1 else ""
        for at, (start, stop) in enumerate(source.file.chunks(step)):
            found.append(_Shard(source, start, stop, folder / f"{stem}{tag}-{at:05d}.root", decayed))
    return found


def _event_columns(reader: Reader, source: Recovery, start: int, stop: int) -> dict[str, Array]:
    """With no ids of its own, a file's events are numbered from 0, in run 0."""
    columns = {branches.RUN: np.zeros(stop - start), branches.EVENT: np.arange(start, stop)}
    columns |= {name: read_id(reader, branch, start, stop) for name, branch in source.layout.ids.items()}
    run = columns[branches.RUN]
    if len(run) and run.itemsize > 4 and not -(2**31) <= run.min() <= run.max() < 2**32:
        raise HomerError(f"{source.file.name} has run numbers beyond 32 bits. Name others: --particle-branch run=.")
    columns = {name: ids.astype(np.uint32 if name == branches.RUN else np.uint64) for name, ids in columns.items()}
    columns[branches.GEN_WEIGHT] = read_gen_weights(reader, start, stop)
    extra = sorted(name for name in source.file.branches if name.startswith(_EXTRA_WEIGHTS))
    return columns | {name: reader.column(name, start, stop) for name in extra}


def _write(shard: _Shard) -> Array:
    source, block, parts = shard.source, block_entries(shard.source.file), []
    with reading(source.file) as reader, new_tree(shard.path, branches.EVENTS_TREE) as tree:
        for start in range(shard.start, max(shard.stop, shard.start + 1), block):
            stop = min(start + block, shard.stop)
            solved, evidence = source.solve(source.read(reader, start, stop), start)
            tree.extend(_event_columns(reader, source, start, stop) | solved.sample_columns(decayed=shard.decayed))
            parts.append(evidence)
        evidence = np.concatenate(parts)
        about: dict[str, Any] = {"source": source.file.name, "identity": source.file.identity}
        about |= {"format": source.layout.format, "firstEntry": shard.start}
        about |= {"generatedWith": source.tune.name, "ids": list(source.layout.ids)}
        for key in ("hadrons", "solved"):
            about[key] = dict(zip(KINDS, evidence[key].sum(axis=0).astype(int).tolist(), strict=True))
        rows = [[value.tolist() for value in row] for row in evidence]
        record = stamp("sample", seed=None, fingerprint=shard.fingerprint, recovered=about, evidence=rows)
        tree.describe(record, source.tune.generator)
    return evidence


def _claim(folder: Path, shards: list[_Shard], damaged: Sequence[str], overwrite: bool) -> dict[str, Array]:
    """Keep the shards of an earlier run that this one would write again, and return their evidence."""
    wanted = {shard.path.name: shard for shard in shards}
    earlier = earlier_sample(folder, wanted)
    present = [Path(name).name for name in (earlier or {}).get("shards", ()) if (folder / Path(name).name).exists()]
    kept = {name: found for name in present if name in wanted and (found := wanted[name].evidence()) is not None}
    if (stale := [name for name in present if name not in kept]) and not overwrite:
        raise HomerError(
            f"{folder} holds a sample from other inputs, another tune or other options ({listing(stale, 3)}). "
            "Choose another folder, or pass --overwrite."
        )
    remove_shards(folder, stale, [*damaged, *(shard.source.file.name for shard in shards)])
    return kept


def _list_shards(folder: Path, shards: list[_Shard], lacking: Sequence[str]) -> None:
    """The sample is not whole while anything is `lacking`."""
    sources = list(dict.fromkeys(shard.source.file.name for shard in shards))
    request, names = {"recovered from": sources, "tune": shards[0].source.tune.name}, [one.path.name for one in shards]
    write_json(folder / MANIFEST, stamp("sample", request=request, shards=[*names, *lacking], command="recover"))


@telling_of_compilation()
def recover(
    inputs: Inputs,
    output: PathLike,
    *,
    generated_with: GeneratedWith | PathLike,
    tree: str | None = None,
    decayed: bool = False,
    shard_size: int | None = None,
    overwrite: bool = False,
    client: Workers | str | None = None,
    workers: int | None = None,
) -> RecoveredSample:
    """Recover the string breaks of PYTHIA 8 events in HepMC, Delphes, EDM4hep or other files, as a sample in `output`.

    `generated_with` is their tune: "monash", "4c", "cp5", "a14", a PYTHIA card, or a `GeneratedWith`. `decayed` also
    stores the hadrons that decayed. The histories depend on the events alone, and not on the workers or the shards.
    Running it again writes only the missing shards.

    >>> recover("events.hepmc3", "recovered", generated_with="monash").solved  # doctest: +SKIP
    """
    if shard_size is not None and shard_size < 1:
        raise HomerError(f"--shard-size must be at least 1, not {shard_size}.")
    folder, damaged = user_path(output).absolute(), dict[str, str]()
    sources = plan_recovery(find_files(inputs, tree, damaged), generated_with)[0]
    if "weight" not in (GeneratedWith.of(generated_with).branches or {}):
        files = with_weights([one.file for one in sources], None, "Name another with --particle-branch weight=BRANCH.")
        sources = [replace(one, file=file) for one, file in zip(sources, files, strict=True)]
    shards, lacking = _shards(sources, folder, shard_size, decayed), [f"those of {Path(one).name}" for one in damaged]
    with exclusive(folder), connect(client, workers) as dask:
        evidence = _claim(folder, shards, list(damaged), overwrite)
        _list_shards(folder, shards, [*lacking, "the test of the tune"])
        missing = {shard.path.name: shard for shard in shards if shard.path.name not in evidence}
        evidence |= dict(run_tasks(dask, _write, missing, "Recovering breaks"))
        by_source = itertools.groupby(shards, lambda shard: shard.source)
        solved, check = judge(
            (one, np.concatenate([evidence[shard.path.name] for shard in own])) for one, own in by_source
        )
        _list_shards(folder, shards, lacking)
    raise_faults(damaged, len(sources) + len(damaged), kept=True)
    paths, events = tuple(shard.path for shard in shards), sum(source.file.entries for source in sources)
    weights = tuple(dict.fromkeys(weight_name(source.file) for source in sources))
    return RecoveredSample(folder, paths, events, solved, len(shards) - len(missing), check, weights)
