"""Weights for the flavours that small strings and decays to partons draw."""

from collections.abc import Mapping
from typing import Any

import awkward as ak
import numpy as np

from homer_hep.physics.arrays import Array

PRODUCT_INPUTS: tuple[str, ...] = ("pdgId", "mother", "first", "idPos", "idNeg")


def product_log_weights(
    source: Mapping[str, Any], target: Mapping[str, Any], columns: int, products: ak.Array
) -> Array:
    """ln of the weight of each list of whole groups, with a column for each tune of `target`."""
    return np.zeros((len(products), columns))
