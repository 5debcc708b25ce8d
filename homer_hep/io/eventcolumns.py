"""An event's own weight and ids, with the checks that keep them from being wrong."""

from dataclasses import replace

import numpy as np

from homer_hep.errors import HomerError
from homer_hep.io.eventfiles import EventFile, Reader, reading
from homer_hep.numerics.arrays import Array


def read_gen_weights(reader: Reader, start: int, stop: int) -> Array:
    """The event weight, or 1 where the file has none."""
    name = reader.file.weight
    if name is None:
        return np.ones(reader.file.count(start, stop))
    weights = reader.column(name, start, stop).astype(np.float64)
    if not np.isfinite(weights).all():
        raise HomerError(
            f"{reader.file.path}: entry {start + int(np.argmin(np.isfinite(weights)))} has a NaN or infinite "
            f"{name}. Remove or repair it."
        )
    return weights


def read_weight(file: EventFile, branch: str | None, start: int, stop: int) -> Array:
    with reading(replace(file, weight=branch)) as reader:
        return read_gen_weights(reader, start, stop)


def read_id(reader: Reader, name: str, start: int, stop: int) -> Array:
    """An id branch as whole numbers, without loss."""
    values = reader.column(name, start, stop)
    if values.dtype.kind != "f":
        return values
    exact = (np.abs(values) < 2.0 ** (np.finfo(values.dtype).nmant + 1)) & (values == np.round(values))
    if not exact.all():
        raise HomerError(
            f"{reader.file.path}: {name} is stored as {values.dtype}, and {values[~exact][0]} is not an exact "
            "whole number in that type, so events could be confused. Store ids as 64-bit integers."
        )
    return values.astype(np.int64)
