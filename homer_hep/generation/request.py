"""Everything that decides a sample's events. A shard is reused only for the very same request."""

import hashlib
import json
import os
import secrets
from collections.abc import Iterator, Mapping
from typing import Any

from homer_hep.cards.card import FILE_SETTING, GRID
from homer_hep.generation.job import Job
from homer_hep.generation.leshouches import FILE_FRAME
from homer_hep.io import branches
from homer_hep.io.digests import callable_digest, file_digest
from homer_hep.io.provenance import Generator

_PREPARE = "prepare function"
_UNKNOWN = "unknown-"
_FILE = "file in "
# These name a file by default, which is read only on request.
_READ_IF = {
    "MultipartonInteractions:initFile": "MultipartonInteractions:reuseInit",
    "HeavyIon:SigFitInitFile": "HeavyIon:SigFitReuseInit",
    "HeavyIon:SasdMpiInitFile": "HeavyIon:SasdMpiReuseInit",
}


def _files(settings: Mapping[str, Any]) -> Iterator[tuple[str, list[str]]]:
    for name, value in settings.items():
        if name == "Init:plugins":
            words = [word.strip() for entry in value for word in entry.split("::")]
        elif isinstance(value, str) and FILE_SETTING.fullmatch(name) and not value.isdigit():
            words = [value.removeprefix(GRID)]
        else:
            continue
        read = (
            settings["Beams:frameType"] == FILE_FRAME
            if name == "Beams:LHEF"
            else settings.get(_READ_IF.get(name, ""), 1)
        )
        if read and (paths := list(filter(os.path.isfile, words))):
            yield name, paths


def _prepared(job: Job, generator: Generator, event: Mapping[str, Any]) -> str:
    """The callable, and what it did to the settings and an event: that tells of files and variables which it read."""
    digest = callable_digest(job.prepare)
    if digest is None:
        return _UNKNOWN + secrets.token_hex(8)
    momenta = event[branches.member(branches.PARTICLE, "px")].tolist()
    return hashlib.sha256(json.dumps([digest, generator.settings, momenta]).encode()).hexdigest()[:32]


def request_of(job: Job, shard_size: int, generator: Generator, event: Mapping[str, Any]) -> dict[str, Any]:
    """`event` is the trial's block. Entries that do not apply are left out, so a plain request is that of format 1."""
    request = {
        "card": generator.card,
        "seed": job.seed,
        "number of events": job.events,
        "shard size": shard_size,
        "choice of histories": job.histories,
        "PYTHIA version": generator.pythia_version,
        _PREPARE: None if job.prepare is None else _prepared(job, generator, event),
    }
    request |= {_FILE + name: list(map(file_digest, paths)) for name, paths in _files(generator.settings)}
    request |= {"model": hashlib.sha256(generator.drawn.encode()).hexdigest()[:32]} if generator.drawn else {}
    request |= {"choice of decayed hadrons": True} if job.decayed else {}
    prefixes = (branches.SHOWER_PREFIX, branches.LHE_PREFIX, branches.EXTRA_PREFIX)
    if weights := [name for name in event if name.startswith(prefixes)]:
        request["set of stored weights"] = weights
    return request


def difference(earlier: Mapping[str, Any], request: Mapping[str, Any]) -> str:
    """
    >>> difference({"seed": 1, "card": []}, {"seed": 2, "card": []})
    'with another seed'
    """
    changed = [key for key in {**request, **earlier} if earlier.get(key) != request.get(key)]
    unsure = [key for key in changed if key.startswith(_FILE) and key not in earlier]
    unsure += [_PREPARE] if str(request.get(_PREPARE)).startswith(_UNKNOWN) else []
    sure = [key for key in changed if key not in unsure]
    return f"with another {', '.join(sure)}" if sure else f"whose {', '.join(unsure)} may have been another"
