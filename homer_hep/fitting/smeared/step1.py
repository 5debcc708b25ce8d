"""Step 1: a classifier between simulation and data, whose odds are the event weights w_class."""

from typing import Any

import numpy as np
import xgboost
from scipy.special import expit

from homer_hep.errors import HomerError
from homer_hep.fitting.devices import claimed_device
from homer_hep.fitting.options import Smeared
from homer_hep.models.classifier import Classifier
from homer_hep.numerics.arrays import Array
from homer_hep.samples.blocks import Block


def balanced(sim: Array, data: Array) -> tuple[Array, Array]:
    """Labels and weights. Both samples get the same total, so the odds are a ratio of densities."""
    if not (sim.sum() > 0 and data.sum() > 0):
        raise HomerError("The event weights of a sample sum to zero or less, so it has no distribution to fit.")
    # The harmonic mean keeps `min_child_weight` a measure of a leaf's statistical power.
    total = 2 / (1 / len(sim) + 1 / len(data))
    weights = np.concatenate([own * total / own.sum() for own in (sim, data)])
    return np.repeat([0.0, 1.0], [len(sim), len(data)]), weights


def train_classifier(sim: Block, data: Block, settings: Smeared) -> Classifier:
    labels, weights = balanced(sim.weights, data.weights)

    def cross_entropy(margin: Array, _: Any) -> tuple[Array, Array]:
        # XGBoost's own objective refuses negative weights.
        probability = expit(margin)
        return weights * (probability - labels), np.abs(weights) * probability * (1 - probability)

    parameters = {
        "objective": "binary:logistic",
        "base_score": 0.5,
        "eta": settings.eta,
        "max_depth": settings.max_depth,
        "min_child_weight": settings.min_child_weight,
        "seed": settings.seed,
    }
    matrix = xgboost.DMatrix(np.concatenate([sim.stored, data.stored]), label=labels)
    with claimed_device(settings.device) as device:
        # XGBoost has no code for MPS.
        parameters["device"] = str(device) if device.type == "cuda" else "cpu"
        booster = xgboost.train(parameters, matrix, settings.rounds, obj=cross_entropy)
    return Classifier(bytes(booster.save_raw("json")))
