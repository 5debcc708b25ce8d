"""What a history is, and reading those that a file stores, with the checks that keep a weight from being wrong."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import awkward as ak
import numpy as np

from homer_hep.errors import HomerError
from homer_hep.histories.decays import without_forced
from homer_hep.io import branches
from homer_hep.io.eventfiles import EventFile, Reader
from homer_hep.numerics.arrays import flat
from homer_hep.weights.jetbreaks import CHAIN_FIELDS

GENERATED_WITH = "--generated-with TUNE (monash, 4c, cp5, a14 or its card)"
# What is wanted of each of the `branches.HISTORY_FIELDS`.
Fields = Mapping[str, Sequence[str]]
_LIMITS = {"z": (0, 1), "mT2": (0, np.inf)}


class History(NamedTuple):
    """A list for each event: of its breaks, of each chain's final two hadrons, and of the products of other draws."""

    breaks: ak.Array
    final_two: ak.Array | None = None
    products: ak.Array | None = None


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
    file.require([branches.member(branches.BREAK, field) for field in fields if field not in branches.MARKS], mend)


def require_directions(file: EventFile) -> None:
    mend = (
        "Generate the sample again: it is from an earlier homer-hep, which did not store where each break's "
        "hadron went. --jets needs that."
        if file.provenance.get("format") == 1
        else "--jets needs them. Keep them when you skim; if the sample never had them, generate it again."
    )
    file.require([branches.member(branches.BREAK, field) for field in CHAIN_FIELDS], mend)


def require_fields(file: EventFile, fields: Fields) -> None:
    """A sample without the final two hadrons still has weights for z, though not for their order."""
    if set(fields[branches.FINAL_TWO]) - {"order"}:
        if file.provenance.get("format", 3) < 3:
            raise HomerError(
                f"{file.path} is from an earlier homer-hep, and lacks {branches.FINAL_TWO}_*, the hadrons that end "
                "each chain, which weights for StringFlav: and StringPT: need. It can have weights for f(z) alone. "
                f"For the rest, generate it again with the same seed, or attach to its event record with "
                f"{GENERATED_WITH}."
            )
        for name in (branches.FINAL_TWO, branches.PRODUCT):
            mend = "Keep them when you skim. If the sample never had them, generate it again."
            file.require([branches.member(name, field) for field in fields[name]], mend)
    if "eta" in fields[branches.BREAK]:
        require_directions(file)
    require_histories(file, fields[branches.BREAK])


def read_breaks(reader: Reader, fields: Sequence[str], start: int, stop: int) -> ak.Array:
    """A mark is left out where the file lacks it. A direction may be NaN."""
    stored = reader.file.branches
    fields = [one for one in fields if one not in branches.MARKS or branches.member(branches.BREAK, one) in stored]
    breaks = reader.collection(branches.BREAK, fields, start, stop)
    for field in (field for field in fields if field not in CHAIN_FIELDS):
        values, (low, high) = flat(breaks[field]), _LIMITS.get(field, (-np.inf, np.inf))
        if values.dtype.kind == "f" and len(values) and not (low < values.min() and values.max() < high):
            good = (breaks[field] > low) & (breaks[field] < high)
            raise HomerError(
                f"{reader.file.path}: entry {start + int(ak.argmin(ak.all(good, axis=1)))} has a "
                f"{branches.member(branches.BREAK, field)} that is NaN or outside ({low}, {high}). "
                "Make the file again."
            )
    return breaks


def read_history(reader: Reader, fields: Fields, start: int, stop: int) -> History:
    final_two, products = (
        reader.collection(name, fields[name], start, stop)
        if fields[name] and reader.file.has_collection(name)
        else None
        for name in (branches.FINAL_TWO, branches.PRODUCT)
    )
    if products is not None:
        products = without_forced(products, (line for one in reader.file.generators for line in one.card))
    return History(read_breaks(reader, fields[branches.BREAK], start, stop), final_two, products)
