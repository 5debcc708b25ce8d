"""Recovering the histories on the way to their weights."""

from __future__ import annotations

import hashlib
import json
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from homer_hep.histories.planning import Recovery, with_histories, write_shards
from homer_hep.histories.shards import Shard
from homer_hep.io.eventfiles import EventFile
from homer_hep.io.friends import FriendTask

if TYPE_CHECKING:
    from distributed import Client

_FOLDER = ".homer-recovered"


@dataclass(frozen=True)
class Recovering:
    """The shards of each record wait in a hidden folder of the output, for a run that is killed, until all is done."""

    recovery: Recovery
    folder: Path
    shards: list[list[Shard]]

    @classmethod
    def into(cls, output: Path, recovery: Recovery) -> Recovering:
        return cls(recovery, output / _FOLDER, recovery.shards(output / _FOLDER))

    @property
    def files(self) -> list[EventFile]:
        return [with_histories(own) for own in self.shards]

    @property
    def details(self) -> dict[str, Any]:
        """What decides the histories, besides the files."""
        layouts = {json.dumps(source.layout.request, sort_keys=True) for source in self.recovery.sources}
        about = repr((sorted(self.recovery.tune.generator.fragmentation.items()), sorted(layouts)))
        return {"recovered": hashlib.sha256(about.encode()).hexdigest()[:16]}

    def recover(self, tasks: Sequence[FriendTask] | None, client: Client) -> float:
        """For the friends that are missing, or with None for all records. Returns the share that was solved."""
        wanted = self.shards
        if tasks is not None:
            wanted = [own for own, task in zip(wanted, tasks, strict=True) if not task.finished]
        return write_shards([shard for own in wanted for shard in own], client)[0]

    def clear(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)
