"""The inputs of the networks g1 and g2, from the paper's string break vector."""

import awkward as ak
import numpy as np

from homer_hep.numerics.arrays import Array, flat

VECTOR_FIELDS = ("z", "dpx", "dpy", "mass", "fromPos", "stringPx", "stringPy", "mT2")
# g2 sees only the string's transverse momentum.
STRING_INPUTS = slice(5, 7)


def network_inputs(breaks: ak.Array) -> Array:
    """One row a break: the break vector with logit z for z, and ln m_T². Raw inputs make training diverge."""
    columns = {name: flat(breaks[name]).astype(np.float32) for name in VECTOR_FIELDS}
    columns["z"] = np.log(columns["z"] / (1 - columns["z"]))
    columns["mT2"] = np.log(columns["mT2"])
    return np.stack(list(columns.values()), axis=1)
