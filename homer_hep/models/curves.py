"""The f(z) of each class of break, as curves."""

import numpy as np
from scipy.special import softmax

from homer_hep.models.direct import DirectModel
from homer_hep.numerics.arrays import Array
from homer_hep.weights.basis import PARAMETERS, features
from homer_hep.weights.lund import BREAK_CLASSES, TYPICAL_MT2, WITH_LEADING

Z = (np.arange(400) + 0.5) / 400


def class_densities(model: DirectModel) -> dict[str, Array]:
    """At `Z` and a typical m_T²: a column for the baseline, then those of the model's weights."""
    found, ln_1mz = {}, np.log1p(-Z)
    classes = WITH_LEADING if model.basis.has_leading else BREAK_CLASSES
    for index, (name, flavours) in enumerate(classes.items()):
        if shape := model.basis.baseline.shape_of(*flavours):
            points = model.points.reshape(len(model.points), -1, PARAMETERS)[:, index % model.basis.classes]
            tilts = np.pad(features(shape, Z, ln_1mz, TYPICAL_MT2[name]) @ points.T, ((0, 0), (1, 0)))
            baseline = shape.log_density(Z, np.log(Z), ln_1mz, np.array(TYPICAL_MT2[name]))
            found[name] = softmax(baseline[:, None] + tilts, axis=0) * len(Z)
    return found
