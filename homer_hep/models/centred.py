"""A model's uncertainty about a sample's own tune, for those who do not want their nominal sample moved."""

from dataclasses import dataclass, replace

import numpy as np

from homer_hep.errors import HomerError
from homer_hep.models.base import Model, NamedModel
from homer_hep.models.direct import DirectModel
from homer_hep.numerics.arrays import Array
from homer_hep.weights.basis import basis_for
from homer_hep.weights.hadronization import Hadronization
from homer_hep.weights.lund import LUND_FIELDS
from homer_hep.weights.reach import A_LUND, B_LUND, FLAGS, IMPLIED, REACHED, Z, check_reach

DISTANCE = "Tune"
_RANGES = REACHED | {A_LUND: (0, np.inf), B_LUND: (0.2, np.inf)}


@dataclass(frozen=True, kw_only=True, eq=False)
class Centred(NamedModel):
    """The nominal weight is 1. The last variation's up is the fitted model, and its down is as far the other way."""

    method = "direct"
    own_fields = LUND_FIELDS

    columns: Hadronization

    @property
    def target(self) -> Hadronization:
        return self.columns

    def arrays(self) -> dict[str, Array]:
        return {"centred": np.asarray(self.columns.theta), **self.columns.varied}


def _values(name: str, own: float, points: Array) -> Array:
    """A setting in each column, given its values in the model's."""
    mirrored = own if name in FLAGS else own**2 / points[0] if own * points[0] > 0 else 2 * own - points[0]
    return np.clip([*(own + (points - points[0])), points[0], mirrored], *_RANGES[name])


def centred(model: Model) -> Centred:
    """`model` is ready for the sample."""
    if not (isinstance(model, DirectModel) and model.variations):
        raise HomerError("--uncertainty-only needs a fitted model with a band, such as lep. Leave it out.")
    if model.start.drawn:
        raise HomerError(
            "This sample was drawn from a model, and has no tune of its own. Leave --uncertainty-only out."
        )
    own, theirs, points = IMPLIED | model.start.settings, IMPLIED | model.baseline.settings, model.points
    apart = [name for name in REACHED if name.startswith(Z) and own[name] != theirs[name]]
    fitted = {name: np.full(len(points), float(theirs[name])) for name in apart} | dict(model.target.varied)
    varied = {name: _values(name, float(own[name]), values) for name, values in fitted.items()}
    check_reach(own, varied)
    thetas = np.vstack([points - model.theta, model.theta, -model.theta])
    columns = Hadronization(model.start.settings, len(thetas), varied)
    for column, theta in enumerate(thetas):
        while not basis_for(columns.lund(column), model.basis.classes).is_normalisable(theta) and theta.any():
            theta *= 0.9 * (np.abs(theta).max() > 1e-3)
    names = (*model.variation_names, DISTANCE)
    summary = model.summary | {"variationNotes": [*model.variation_notes, "from the sample's tune to the fitted model"]}
    return Centred(baseline=model.start, summary=summary, columns=replace(columns, theta=thetas), names=names)
