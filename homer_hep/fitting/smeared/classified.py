"""Reading both samples, setting validation events aside, and running Step 1 with either classifier."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from homer_hep.cluster.tasks import Workers
from homer_hep.errors import HomerError
from homer_hep.fitting.cloud.particles import have_species
from homer_hep.fitting.cloud.reader import check_size, training_part
from homer_hep.fitting.devices import run_training
from homer_hep.fitting.fitwarnings import out_of_reach, shared_events
from homer_hep.fitting.options import Smeared
from homer_hep.fitting.smeared import cloudstep
from homer_hep.fitting.smeared.step1 import train_classifier
from homer_hep.models.classifier import Classifier, CloudClassifier
from homer_hep.numerics.arrays import Array
from homer_hep.samples.blocks import Block, load_blocks
from homer_hep.samples.sample import Sample
from homer_hep.samples.signatures import signatures_of


@dataclass(frozen=True)
class Split:
    """Of the random `order`, the first `validation` are not trained on, and the last `learned` trained a network."""

    events: Block
    order: Array
    validation: int
    learned: int

    @classmethod
    def of(cls, blocks: list[Block], settings: Smeared, learned: int = 0) -> Self:
        whole = Block(np.concatenate([b.weights for b in blocks]), np.concatenate([b.stored for b in blocks]))
        order = np.random.default_rng(settings.seed).permutation(len(whole.weights))
        order = order[np.argsort(order < learned, kind="stable")]
        return cls(whole, order, round(settings.validation * (len(order) - learned)), learned)

    @property
    def checked(self) -> Array:
        return self.order[: self.validation]

    @property
    def fresh(self) -> Block:
        rows = self.order[self.validation : len(self.order) - self.learned]
        return Block(self.events.weights[rows], self.events.stored[rows])


@dataclass(frozen=True)
class Classified:
    sim: Split
    data: Split
    classifier: Classifier | CloudClassifier
    # ln w_class of every simulated event.
    log_class: Array
    marks: Array
    summary: dict[str, Any]


def classify(sim: Sample, data: Sample, settings: Smeared, client: Workers) -> Classified:
    samples = sim, data
    blocks = [list(load_blocks(events, None, client)) for events in samples]
    marks = signatures_of(sim, blocks[0]), signatures_of(data, blocks[1])
    warnings = shared_events(sim, data, *marks) + out_of_reach(blocks[0], blocks[1])
    if any((block.weights <= 0).any() for block in blocks[0]):
        raise HomerError(
            "The simulation has event weights of zero or less, and a smeared average over such events is not "
            "a weight. Use fit --method direct, which takes them."
        )
    if settings.classifier == "trees":
        ours, theirs = (Split.of(own, settings) for own in blocks)
        trees = run_training(client, partial(train_classifier, ours.fresh, theirs.fresh, settings), "Step 1")
        log_class = trees.log_weights(ours.events.stored)
        if not np.ptp(log_class) > 0:
            warnings.append(
                "Step 1 learned nothing: with so few events, min_child_weight allows no split. The weights stay at 1. "
                "Use more events, or fit --method direct."
            )
        return Classified(ours, theirs, trees, log_class, np.concatenate(marks), {"warnings": warnings})

    check_size(min(len(sim), len(data)), "--classifier", "events in each sample", "trees")
    parts = training_part(sim), training_part(data)
    train = partial(cloudstep.train_reader, *parts, have_species(samples), settings.device)
    reader = run_training(client, train, "Step 1")
    ours, theirs = (
        Split.of(list(load_blocks(events, None, client, reader)), settings, len(part))
        for events, part in zip(samples, parts, strict=True)
    )
    cloud = cloudstep.calibrated(reader, ours.fresh, theirs.fresh)
    sides = [
        (cloud.log_weights(one.events.stored[one.checked]), one.events.weights[one.checked]) for one in (ours, theirs)
    ]
    check = cloudstep.calibration(*sides[0], *sides[1])
    if check["pValue"] < cloudstep.MISCALIBRATED:
        warnings.append(
            f"The classifier is not calibrated (p = {check['pValue']:.1g}): its weights do not turn the simulation's "
            "scores into the data's, and Step 2 inherits that. Use more events, or --classifier trees."
        )
    summary = {"warnings": warnings, "calibration": check}
    return Classified(ours, theirs, cloud, cloud.log_weights(ours.events.stored), np.concatenate(marks), summary)
