"""Which PYTHIA made a sample: its first strings are solved by the rules of each, and their likelihoods compared."""

from collections.abc import Sequence

import numpy as np
from scipy.special import digamma

from homer_hep.histories.columns import Solved
from homer_hep.histories.strings.recovering import KINDS
from homer_hep.numerics.arrays import Array

# In the logarithm of the likelihood: the lead that settles it, and the most that one junction adds to a lead.
_DECISIVE, _ONE_JUNCTION = 12.0, 3.5
# If so many events show no difference, they have too few junctions to matter.
_ALIKE = 100


def log_likelihoods(found: Sequence[Solved]) -> Array:
    """Of the same strings, by each version's rules. Only a junction says anything by failing."""
    each = [one.histories.strings for one in found]
    # The harmonic number of the rejected chains averages to −ln of the acceptance, which normalises the likelihood.
    scores = np.array([one["logLikelihood"] + digamma(np.maximum(one["finals"], 1)) for one in each])
    least = np.where(each[0]["kind"] == KINDS.index("junction"), scores.max(axis=0) - _ONE_JUNCTION, -np.inf)
    scores = np.maximum(scores, least)
    return scores[:, np.isfinite(scores).all(axis=0)].sum(axis=1)


def still_possible(likelihoods: Array, events: int) -> list[int]:
    """The places of the versions that so many events leave open."""
    if events >= _ALIKE and likelihoods.any() and not np.ptp(likelihoods):
        return [0]
    return np.flatnonzero(likelihoods >= likelihoods.max() - _DECISIVE).tolist()
