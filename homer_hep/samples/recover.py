"""The `recover` stage: a sample with histories, from files with an ordinary event record."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from homer_hep.cluster.tasks import connect
from homer_hep.errors import HomerError, listing
from homer_hep.histories.planning import GeneratedWith, plan_recovery, write_shards
from homer_hep.histories.shards import Shard
from homer_hep.histories.tunecheck import TuneCheck
from homer_hep.inputs.finding import Inputs
from homer_hep.inputs.manifest import MANIFEST, earlier_sample, remove_shards
from homer_hep.io.outputs import PathLike, exclusive, user_path, write_json
from homer_hep.io.provenance import stamp

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True)
class RecoveredSample:
    """`solved` is the share of the primary hadrons whose strings were solved; the other strings get weight 1.

    `reused` counts the shards that an earlier run had finished. `tune_check` compares the breaks with the tune.
    """

    folder: Path
    files: tuple[Path, ...]
    events: int
    solved: float
    reused: int
    tune_check: TuneCheck

    def __fspath__(self) -> str:
        return str(self.folder)


def _claim(folder: Path, shards: list[Shard], damaged: list[str], overwrite: bool) -> None:
    """Keep the shards of an earlier run that this one would write again. The sample is not whole while `damaged`."""
    wanted = {shard.path.name: shard for shard in shards}
    earlier = earlier_sample(folder, wanted)
    present = [Path(name).name for name in (earlier or {}).get("shards", ()) if (folder / Path(name).name).exists()]
    stale = [name for name in present if name not in wanted or wanted[name].finished() is None]
    if stale and not overwrite:
        raise HomerError(
            f"{folder} holds a sample from other inputs, another tune or other options ({listing(stale, 3)}). "
            "Choose another folder, or pass --overwrite."
        )
    remove_shards(folder, stale, [*damaged, *(shard.source.name for shard in shards)])
    request = {
        "recovered from": list(dict.fromkeys(shard.source.name for shard in shards)),
        "tune": shards[0].tune.name,
    }
    names = [*wanted, *(f"those of {Path(path).name}" for path in damaged)]
    write_json(folder / MANIFEST, stamp("sample", request=request, shards=names, command="recover"))


def recover(
    inputs: Inputs,
    output: PathLike,
    *,
    generated_with: GeneratedWith | PathLike,
    tree: str | None = None,
    decayed: bool = False,
    shard_size: int | None = None,
    overwrite: bool = False,
    client: Client | str | None = None,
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
    folder = user_path(output).absolute()
    with connect(client, workers) as dask:
        recovery = plan_recovery(inputs, tree, generated_with, dask)
        shards = [shard for own in recovery.shards(folder, shard_size, decayed=decayed) for shard in own]
        with exclusive(folder):
            _claim(folder, shards, list(recovery.failures), overwrite)
            solved, reused = write_shards(shards, dask)
    recovery.raise_failures()
    events = sum(source.file.entries for source in recovery.sources)
    return RecoveredSample(folder, tuple(shard.path for shard in shards), events, solved, reused, recovery.check)
