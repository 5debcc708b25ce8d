"""Coordinates in which every combination of an event's observables has the same spread."""

from collections.abc import Mapping

import numpy as np

from homer_hep.numerics.arrays import Array
from homer_hep.observables.summaries import Polynomials
from homer_hep.observables.thirteen import OBSERVABLES

# With this spread, the useful σ_s are about those of the paper, which scales each observable to [0, 1].
_SPREAD = 0.04
# Combinations with less variance than this, of the 1 of an observable, are stretched no further.
_LEAST_VARIANCE = 1e-3
_PILOT_EVENTS = 100_000


def _squashed(arrays: Mapping[str, Array], stored: Array) -> Array:
    observables, more = np.split(stored, [len(OBSERVABLES)], axis=1)
    return np.hstack(
        [Polynomials(arrays["observables.centre"], arrays["observables.scale"]).squashed(observables), more]
    )


def whitening_arrays(stored: Array) -> dict[str, Array]:
    """`stored` has the 13 observables of each event, and may have more columns."""
    pilot = stored[:: max(1, len(stored) // _PILOT_EVENTS)]
    polynomials = Polynomials.suited_to(pilot[:, : len(OBSERVABLES)])
    arrays = {"observables.centre": polynomials.centre, "observables.scale": polynomials.scale}
    variances, axes = np.linalg.eigh(np.cov(_squashed(arrays, pilot), rowvar=False, bias=True))
    return arrays | {"observables.mixing": _SPREAD * axes / np.sqrt(np.maximum(variances, _LEAST_VARIANCE))}


def smearing_points(arrays: Mapping[str, Array], stored: Array) -> Array:
    """Where events lie for the smearing: whitened if `arrays` say how, and else as in the paper."""
    if "observables.mixing" in arrays:
        return (_squashed(arrays, stored) @ arrays["observables.mixing"]).astype(np.float32)
    return (stored[:, : len(OBSERVABLES)] - arrays["observables.low"]) / arrays["observables.span"]
