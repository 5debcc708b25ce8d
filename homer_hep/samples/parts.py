"""The parts of a history that a model's weights read."""

from collections.abc import Mapping, Sequence

import awkward as ak

from homer_hep.errors import HomerError
from homer_hep.histories.stored import GENERATED_WITH, read_breaks, require_histories
from homer_hep.io import branches
from homer_hep.io.eventfiles import EventFile, Reader
from homer_hep.models.base import Model

_BESIDES = (branches.FINAL_TWO, branches.PRODUCT)


def require_history(file: EventFile, model: Model) -> None:
    if model.ratio.needs_final_two:
        if file.provenance.get("format", 3) < 3:
            raise HomerError(
                f"{file.path} is from an earlier homer-hep, and lacks {branches.FINAL_TWO}_*, the hadrons that end "
                "each chain, which weights for StringFlav: and StringPT: need. It can have weights for f(z) alone. "
                f"For the rest, generate it again with the same seed, or attach to its event record with "
                f"{GENERATED_WITH}."
            )
        for name, fields in zip(_BESIDES, model.ratio.fields[1:], strict=True):
            mend = "Keep them when you skim. If the sample never had them, generate it again."
            file.require([branches.member(name, field) for field in fields], mend)
    require_histories(file, model.break_fields)


def read_besides(
    reader: Reader, model: Model, chunk: tuple[int, int], more: Mapping[str, Sequence[str]] | None = None
) -> list[ak.Array | None]:
    """The final two hadrons and the products. A sample without the former has weights for z, but not their order."""
    return [
        reader.collection(name, [*fields, *(more or {}).get(name, ())], *chunk)
        if fields and reader.file.has_collection(name)
        else None
        for name, fields in zip(_BESIDES, model.ratio.fields[1:], strict=True)
    ]


def early_field(file: EventFile) -> list[str]:
    """The field that marks early breaks, if the file has it."""
    return [name for name in branches.EARLY if branches.member(branches.BREAK, name) in file.branches]


def read_history(reader: Reader, model: Model, start: int, stop: int) -> list[ak.Array | None]:
    """The arguments of `Model.log_weights`."""
    fields = [*model.break_fields, *early_field(reader.file) * model.ratio.skips_early]
    return [read_breaks(reader, fields, start, stop), *read_besides(reader, model, (start, stop))]
