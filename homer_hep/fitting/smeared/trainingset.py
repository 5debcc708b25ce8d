"""What Step 2 trains on: the simulation's histories with Step 1's weights, as plain arrays."""

import hashlib
import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import psutil

from homer_hep.cluster.tasks import Workers, map_tasks
from homer_hep.errors import HomerError
from homer_hep.fitting.options import Smeared
from homer_hep.histories.stored import read_breaks
from homer_hep.io import branches
from homer_hep.io.eventfiles import reading
from homer_hep.io.provenance import Generator
from homer_hep.models.classifier import Classifier, CloudClassifier, load_classifier
from homer_hep.numerics.arrays import Array, counts_of, flat, offsets_from
from homer_hep.observables.thirteen import OBSERVABLES
from homer_hep.observables.whitening import smearing_points, whitening_arrays
from homer_hep.samples.sample import Chunk, Sample
from homer_hep.weights.breakvector import VECTOR_FIELDS, network_inputs

STEP2_FIELDS = (*VECTOR_FIELDS, "chain", "accepted")
# Of the histogram of −2 ln w_class that judges a model.
STATISTIC_BINS = 50

# Peak bytes: a break's inputs, twice while they are joined; an event of either sample, with Step 1.
_BREAK_BYTES, _EVENT_BYTES = 2 * 4 * len(VECTOR_FIELDS), 400
# What a break of the current batch holds for the backward pass.
_BATCH_BREAK_BYTES = 700
_PILOT_EVENTS = 2000
_SETUP = "setup.json"
_AS_IN_FORMAT_1 = (("loss", "paper"), ("classifier", "trees"))


@dataclass(frozen=True)
class TrainingSet:
    """`arrays` are flat: by break, by chain or by event. The first `validation` events are not trained on."""

    arrays: dict[str, Array]
    validation: int
    classifier: Classifier | CloudClassifier
    baseline: Generator
    # The inputs and Step 1's warnings, which every model trained from this set carries.
    summary: dict[str, Any]

    def __len__(self) -> int:
        return len(self.arrays["points"])

    def save(self, folder: Path) -> None:
        for name, values in self.arrays.items():
            np.save(folder / f"{name}.npy", values)
        self.classifier.save(folder)
        setup = [self.validation, self.baseline.to_json(), self.summary]
        (folder / _SETUP).write_text(json.dumps(setup), encoding="utf-8")

    @classmethod
    def load(cls, folder: Path) -> Self:
        """The arrays are mapped, so the workers of one machine share them."""
        validation, baseline, summary = json.loads((folder / _SETUP).read_bytes())
        arrays = {path.name.removesuffix(".npy"): np.load(path, mmap_mode="r") for path in folder.glob("*.npy")}
        return cls(arrays, validation, load_classifier(folder), Generator.from_json(baseline), summary)


def _reading(chunk: Chunk) -> list[Any]:
    """What is read of a file. The usual choices are left out, as they are in format 1."""
    source, _, stop = chunk
    weight = None if source.file.weight == branches.GEN_WEIGHT else source.file.weight
    return [source.file.identity, stop, *filter(None, [weight, source.boost])]


def request_of(sim: Sample, data: Sample, settings: Smeared) -> str:
    """Changes with anything that changes the result, apart from the device."""
    inputs = [[_reading(chunk) for chunk in events.ranges] for events in (sim, data)]
    chosen = {name: value for name, value in asdict(settings).items() if (name, value) not in _AS_IN_FORMAT_1}
    return hashlib.sha256(json.dumps([inputs, data.sqrt_s, chosen | {"device": ""}]).encode()).hexdigest()


def check_memory(sim: Sample, data: Sample, settings: Smeared, available: int | None = None) -> None:
    breaks = float(counts_of(sim.first(_PILOT_EVENTS).breaks(["z"])).mean())
    per_event = _BREAK_BYTES * breaks + _EVENT_BYTES
    batch = min(settings.batch_size, len(sim)) * breaks * _BATCH_BREAK_BYTES
    needed = len(sim) * per_event + len(data) * _EVENT_BYTES + batch
    available = psutil.virtual_memory().available if available is None else available
    if needed > available:
        raise HomerError(
            f"The smeared fit needs about {needed / 2**30:.1f} GB ({per_event:.0f} bytes a simulated event), and "
            f"{available / 2**30:.1f} GB are free. Use fewer events or a smaller batch, or fit --method direct."
        )


def _read_histories(chunk: Chunk) -> dict[str, Array]:
    source, start, stop = chunk
    with reading(source.file) as reader:
        breaks = read_breaks(reader, STEP2_FIELDS, start, stop)
    event, chain = np.repeat(np.arange(len(breaks)), counts_of(breaks)), flat(breaks["chain"])
    first = np.flatnonzero((np.diff(event, prepend=-1) != 0) | (np.diff(chain, prepend=-1) != 0))
    return {
        "inputs": network_inputs(breaks),
        "chain_lengths": np.diff(first, append=len(chain)),
        "chain_accepted": flat(breaks["accepted"])[first],
        "chain_counts": np.bincount(event[first], minlength=len(breaks)),
    }


def _history_arrays(sim: Sample, settings: Smeared, client: Workers) -> dict[str, Array]:
    parts = map_tasks(client, _read_histories, sim.chunks(), "Reading histories")
    arrays = {name: np.concatenate([part.pop(name) for part in parts]) for name in list(parts[0])}
    inputs, chains = arrays["inputs"], offsets_from(arrays.pop("chain_counts"))
    if not len(inputs):
        raise HomerError("The simulation has no string break, so there is nothing to weigh.")
    if settings.accepted_chain and np.diff(offsets_from(arrays["chain_accepted"])[chains]).max() > 1:
        raise HomerError("--accepted-chain needs events of one string each, and these have several. Leave it out.")
    pilot = inputs[:1_000_000].astype(np.float64)
    # The floor leaves alone what is as good as constant, such as the mass of pions.
    mean, scale = (
        pilot.mean(axis=0).astype(np.float32),
        np.maximum(pilot.std(axis=0), 0.05).astype(np.float32),
    )
    inputs -= mean
    inputs /= scale
    offsets = {"chain_offsets": chains, "break_offsets": offsets_from(arrays.pop("chain_lengths"))}
    return arrays | offsets | {"inputs.mean": mean, "inputs.scale": scale}


def prepare(sim: Sample, data: Sample, baseline: Generator, settings: Smeared, client: Workers) -> TrainingSet:
    """Read both samples and run Step 1. The data's histories are never read."""
    from homer_hep.fitting.smeared.classified import classify

    first = classify(sim, data, settings, client)
    simulated, measured = first.sim.events, first.data.events
    observables = simulated.stored[:, : len(OBSERVABLES)]
    low, span = observables.min(axis=0), np.maximum(np.ptp(observables, axis=0), np.float32(1e-12))
    scaling = {"observables.low": low, "observables.span": span}
    scaling |= whitening_arrays(simulated.stored) if settings.loss == "pairs" else {}
    arrays = _history_arrays(sim, settings, client) | {
        "order": first.sim.order,
        "marks": first.marks,
        "points": smearing_points(scaling, simulated.stored),
        "log_class": first.log_class,
        "gen_weights": (simulated.weights / simulated.weights.mean()).astype(np.float32),
        "data_log_class": first.classifier.log_weights(measured.stored[first.data.checked]),
        "data_weights": measured.weights[first.data.checked],
        **scaling,
    }
    summary = {"sim": sim.record(), "data": data.record(), **first.summary}
    return TrainingSet(arrays, first.sim.validation, first.classifier, baseline, summary)
