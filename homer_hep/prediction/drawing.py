"""New events like those of a simulation, drawn from a model."""

import hashlib
import warnings
from collections.abc import Sequence
from pathlib import Path

from homer_hep.cluster.tasks import Workers
from homer_hep.errors import HomerWarning
from homer_hep.generation.shards import generate
from homer_hep.models.base import Model
from homer_hep.models.direct import DirectModel
from homer_hep.samples.opening import open_sample
from homer_hep.samples.sample import Sample

# A small sample is halved, so that two workers share it.
_SHARD_EVENTS, _LEAST_SHARD_EVENTS = 25_000, 5000


def draw_sample(
    model: Model, card: Sequence[str], events: int, seed: int, folder: Path, client: Workers, *, decayed: bool
) -> Sample:
    """The sample goes into a folder inside `folder` that is named by the request, where a later call finds it."""
    text = "\n".join([*card, *(f"{name} = {value!r}" for name, value in model.tuned.items())])
    place = folder / hashlib.sha256(repr((text, model.fingerprint, events, seed, decayed)).encode()).hexdigest()[:16]
    folder.mkdir(parents=True, exist_ok=True)
    (path := place.with_suffix(".cmnd")).write_text(text, encoding="utf-8")
    drawn = None if isinstance(model, DirectModel) and not model.theta.any() else model.nominal
    # They were given when the simulation was made.
    with warnings.catch_warnings(action="ignore", category=HomerWarning):
        made = generate(
            path,
            place,
            events=events,
            seed=seed,
            model=drawn,
            decayed=decayed,
            shard_size=min(_SHARD_EVENTS, max(_LEAST_SHARD_EVENTS, -(-events // 2))),
            overwrite=True,
            client=client,
        )
    return open_sample(made, "sample drawn from the model", (), None)
