"""Samples whose z follow another density than a model's baseline: drawn from a model, or of another tune."""

import base64

import numpy as np

from homer_hep.errors import HomerError, listing
from homer_hep.io.provenance import Generator, drawn_theta
from homer_hep.models.base import Model
from homer_hep.models.direct import DirectModel
from homer_hep.models.exact import ExactModel, exact_between
from homer_hep.numerics.arrays import Array
from homer_hep.weights.basis import PARAMETERS
from homer_hep.weights.lund import Lund


def as_direct(model: Model) -> DirectModel:
    """A change of a and b is a θ too."""
    if isinstance(model, DirectModel):
        return model
    if not isinstance(model, ExactModel):
        raise HomerError(f"z cannot be drawn from a model of the kind {type(model).__name__}.")
    if asked := [*model.others, *model.names]:
        raise HomerError(
            f"Events are drawn from an exact model only for a and b, not for {listing(asked)}. "
            "Give other settings to PYTHIA itself, as with --set, or attach them as weights."
        )
    lund, theta = Lund.from_settings(model.baseline.settings), np.zeros(PARAMETERS)
    theta[:2] = model.a - lund.a, model.b - lund.b
    return DirectModel.at(model.baseline, theta)


def record_of(model: Model, variation: str, theta: Array | None) -> str:
    """One word that names what a sample was drawn from, and that holds θ, so that the sample needs no other file."""
    numbers = "" if theta is None else base64.b64encode(theta.astype("<f8").tobytes()).decode()
    return f"{model.fingerprint}/{variation}|{numbers}"


def truth_between(baseline: Generator, other: Generator) -> Model | None:
    """The weights that turn `baseline` into `other`, if only a known f(z) sets them apart."""
    if other.drawn is None:
        return exact_between(baseline.undrawn, other)
    if other.drawn.endswith("|") or baseline.undrawn.differences(other.undrawn):
        return None
    theta = drawn_theta(other)
    return None if theta is None else DirectModel.at(baseline.undrawn, theta)
