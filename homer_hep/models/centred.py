"""A model's uncertainty about a sample's own tune, for those who do not want their nominal sample moved."""

from dataclasses import replace

import numpy as np

from homer_hep.errors import HomerError
from homer_hep.models.weigher import Weigher, fingerprint_of
from homer_hep.numerics.arrays import Array
from homer_hep.weights.basis import PARAMETERS, basis_for
from homer_hep.weights.hadronization import Hadronization, Ratio
from homer_hep.weights.reach import FLAGS, IMPLIED, RANGES, REACHED, Z, check_reach

DISTANCE = "Tune"


def _values(name: str, own: float, points: Array) -> Array:
    """A setting in each column, given its values in the model's."""
    mirrored = own if name in FLAGS else own**2 / points[0] if own * points[0] > 0 else 2 * own - points[0]
    return np.clip([*(own + (points - points[0])), points[0], mirrored], *RANGES[name])


def centred(weigher: Weigher) -> Weigher:
    """The nominal weight is 1. The last variation's up is the fitted model, and its down is as far the other way."""
    target, start, model = weigher.ratio.target, weigher.start, weigher.model
    if (points := target.theta) is None or not weigher.names:
        raise HomerError("--uncertainty-only needs a fitted model with a band, such as lep. Leave it out.")
    if start.drawn:
        raise HomerError(
            "This sample was drawn from a model, and has no tune of its own. Leave --uncertainty-only out."
        )
    own, theirs = IMPLIED | start.settings, IMPLIED | model.baseline.settings
    apart = [name for name in REACHED if name.startswith(Z) and own[name] != theirs[name]]
    fitted = {name: np.full(len(points), float(theirs[name])) for name in apart} | dict(target.varied)
    varied = {name: _values(name, float(own[name]), values) for name, values in fitted.items()}
    check_reach(own, varied)
    thetas, classes = np.vstack([points - points[0], points[0], -points[0]]), points.shape[1] // PARAMETERS
    columns = Hadronization(start.settings, len(thetas), varied, thetas)
    for column, theta in enumerate(thetas):
        while not basis_for(columns.lund(column), classes).is_normalisable(theta) and theta.any():
            theta *= 0.9 * (np.abs(theta).max() > 1e-3)
    return replace(
        weigher,
        ratio=Ratio(columns, Hadronization(start.settings)),
        names=(*weigher.names, DISTANCE),
        notes=(*weigher.notes, "from the sample's tune to the fitted model"),
        fingerprint=fingerprint_of(model.method, start, {"centred": thetas, **varied}),
    )
