"""Which tree of a file holds its events, and which branch their weight, where a command reads several samples."""

from collections.abc import Sequence
from dataclasses import replace

from homer_hep.errors import HomerError, listing, warn
from homer_hep.inputs.finding import Inputs, find_files
from homer_hep.io.eventfiles import EventFile
from homer_hep.io.eventweights import ANY_WEIGHT, WEIGHT_NAMES, own_weight

UNWEIGHTED = "none"
_CHOOSE = f"Name the event weight with --weight BRANCH, or pass --weight {UNWEIGHTED}."


def find_with_either(inputs: Inputs, tree: str | None, otherwise: str | None) -> list[EventFile]:
    """The files with `tree`, or failing that with the tree `otherwise`. None means the obvious one."""
    try:
        return find_files(inputs, tree)
    except HomerError as error:
        if otherwise == tree:
            raise
        try:
            return find_files(inputs, otherwise)
        except HomerError:
            raise error from None


def with_weights(files: Sequence[EventFile], wanted: str | None, choose: str = _CHOOSE) -> list[EventFile]:
    """The files of one sample, each with its weight branch: `wanted` if the sample has that. `choose` is the advice."""
    if wanted == UNWEIGHTED:
        return list(files)
    if wanted is not None and any(wanted in file.branches for file in files):
        for file in files:
            file.require([wanted], "Other files of the sample have it: give all of them the same weight branch.")
        return [replace(file, weight=wanted) for file in files]
    chosen, cautions = [], dict[str, str]()
    for file in files:
        own = own_weight(file)
        caution = own.doubt and (own.doubt if WEIGHT_NAMES in file.provenance else f"{own.doubt} {choose}")
        if own.rivals:
            raise HomerError(f"{file.path} {caution}")
        chosen.append(replace(file, weight=own.branch))
        cautions.setdefault(caution, file.path)
    if len({file.weight is None for file in chosen if file.entries}) > 1:
        bare = next(file for file in chosen if file.entries and file.weight is None)
        cautions["has no event weight, unlike other files of its sample. Each of its events counts as 1."] = bare.path
    for caution, path in cautions.items():
        if caution:
            warn(f"{path} {caution}")
    return chosen


def check_chosen(files: Sequence[EventFile], tree: str | None, weight: str | None) -> None:
    """Refuse a tree or a weight that none of the files has."""
    if tree is not None and all(file.tree != tree.strip("/") for file in files):
        raise HomerError(f"--tree {tree}: no sample has that tree in all its files. Correct it, or leave it out.")
    if weight == UNWEIGHTED and all(file.weight for file in files):
        raise HomerError(f"--weight {weight} is for files with no {files[0].weight}, and there is none. Leave it out.")
    if weight not in (None, UNWEIGHTED) and all(file.weight != weight for file in files):
        known = sorted({name for file in files for name in file.branches if ANY_WEIGHT.match(name)})
        raise HomerError(f"--weight {weight}: no input has that branch. Their weights are: {listing(known) or 'none'}.")
