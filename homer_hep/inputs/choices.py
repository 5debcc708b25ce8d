"""Which tree of a file holds its events, and which branch their weight, where a command reads several samples."""

import re
from collections.abc import Sequence
from dataclasses import replace

from homer_hep.errors import HomerError, listing, warn
from homer_hep.inputs.finding import Inputs, find_files
from homer_hep.io.eventfiles import EventFile

UNWEIGHTED = "none"

_LIKELY_WEIGHT = re.compile(r"(mc|gen|generator)?[_.]?(event|evt|ev)?[_.]?(weight|wgt)(_?mc)?", re.IGNORECASE)
_ANY_WEIGHT = re.compile(r"^(?!homer|inSitu).*(weight|wgt)", re.IGNORECASE)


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


def _guess_weight(file: EventFile) -> tuple[str | None, str]:
    """The branch, and what the user should know of that choice."""
    likely = sorted(name for name in file.branches if _LIKELY_WEIGHT.fullmatch(name))
    choose = f"Name the event weight with --weight BRANCH, or pass --weight {UNWEIGHTED}."
    if file.weight is not None:
        # NanoAOD repeats genWeight under this name.
        others = [name for name in likely if name not in (file.weight, "Generator_weight", "Weight")]
        told = f"is weighted by {file.weight}, and not by {listing(others)}. Choose with --weight BRANCH."
        return file.weight, told if others else ""
    if len(likely) > 1:
        raise HomerError(f"{file.path} has no genWeight, and could be weighted by {listing(likely)}. {choose}")
    if likely:
        return likely[0], f"has no genWeight, so {likely[0]} is taken as the event weight. {choose}"
    others = sorted(name for name in file.branches if _ANY_WEIGHT.match(name))
    return (
        None,
        f"has no genWeight, so it is taken as unweighted, despite {listing(others)}. {choose}" if others else "",
    )


def with_weights(files: Sequence[EventFile], wanted: str | None) -> list[EventFile]:
    """The files of one sample, each with its weight branch: `wanted` if the sample has that."""
    if wanted == UNWEIGHTED:
        return list(files)
    if wanted is not None and any(wanted in file.branches for file in files):
        for file in files:
            file.require([wanted], "Other files of the sample have it: give all of them the same weight branch.")
        return [replace(file, weight=wanted) for file in files]
    chosen, cautions = [], dict[str, str]()
    for file in files:
        weight, caution = _guess_weight(file)
        chosen.append(replace(file, weight=weight))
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
        known = sorted({name for file in files for name in file.branches if _ANY_WEIGHT.match(name)})
        raise HomerError(f"--weight {weight}: no input has that branch. Their weights are: {listing(known) or 'none'}.")
