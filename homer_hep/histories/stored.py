"""Reading the histories that a file stores, with the checks that keep a weight from being wrong."""

from collections.abc import Sequence

import awkward as ak
import numpy as np

from homer_hep.errors import HomerError
from homer_hep.io import branches
from homer_hep.io.eventfiles import EventFile, Reader
from homer_hep.numerics.arrays import flat

GENERATED_WITH = "--generated-with TUNE (monash, 4c, cp5, a14 or its card)"


def require_histories(file: EventFile, fields: Sequence[str]) -> None:
    if not file.has_collection(branches.BREAK):
        raise HomerError(
            f"{file.name} has no fragmentation histories ({branches.BREAK}_* branches). If it has a whole PYTHIA 8 "
            f"record, name its tune with {GENERATED_WITH}, in attach or in recover. Or use a sample that "
            "homer-hep generate made with its histories."
        )
    mend = "Keep it when you skim."
    if file.provenance.get("format", 3) < 3 and not branches.STAGE.keys().isdisjoint(fields):
        mend = "An earlier homer-hep did not store it. Generate the sample again with the same seed."
    file.require([branches.member(branches.BREAK, field) for field in fields], mend)


def read_breaks(
    reader: Reader, fields: Sequence[str], start: int, stop: int, unchecked: Sequence[str] = ()
) -> ak.Array:
    """`unchecked` are further fields, which may be NaN."""
    breaks = reader.collection(branches.BREAK, [*fields, *unchecked], start, stop)
    limits = {"z": (0, 1), "mT2": (0, np.inf)}
    for field in fields:
        values, (low, high) = flat(breaks[field]), limits.get(field, (-np.inf, np.inf))
        if values.dtype.kind == "f" and len(values) and not (low < values.min() and values.max() < high):
            good = (breaks[field] > low) & (breaks[field] < high)
            raise HomerError(
                f"{reader.file.path}: entry {start + int(ak.argmin(ak.all(good, axis=1)))} has a "
                f"{branches.member(branches.BREAK, field)} that is NaN or outside ({low}, {high}). "
                "Make the file again."
            )
    return breaks
