"""The `process` stage: a user's coffea processor over event files, into ROOT histograms."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from homer_hep.analysis.friendweights import WEIGHTS_KEY, OwnWeightRead, WeightsRead, no_weights
from homer_hep.analysis.runner import SQRT_S_KEY, run_datasets
from homer_hep.analysis.schema import HomerSchema
from homer_hep.analysis.usercode import Imports, failure, find_processor, load_processor
from homer_hep.cluster.tasks import Workers, connect
from homer_hep.errors import HomerError, listing, warn
from homer_hep.inputs.finding import Inputs, Member, collision_energy, common_sqrt_s, find_datasets
from homer_hep.inputs.realdata import is_simulated
from homer_hep.io.friends import WEIGHT_FRIENDS, find_friend
from homer_hep.io.outputs import PathLike, user_path
from homer_hep.io.provenance import stamp
from homer_hep.io.replacing import check_file, root_file
from homer_hep.io.results import write_results

# Where `events.metadata` has the collection that attach --jets named.
JETS_KEY = "homerJets"


def _check_weights(datasets: Mapping[str, Sequence[Member]], folder: Path) -> None:
    """A dataset has weights of one model for all its simulated files, or for none."""
    bare = []
    for name, members in datasets.items():
        filled = [member for member in members if member.entries]
        friends = [find_friend(member.file, [folder], WEIGHT_FRIENDS) for member in filled]
        models = {friend.provenance["request"]["model"] for friend in friends if friend}
        if len(models) > 1:
            raise HomerError(f"In {folder}, the friends of {name} are from several models. Attach one to all.")
        alike = not any(is_simulated(member.file) for member in filled)
        for member, friend in zip(filled, friends, strict=True):
            if models and friend is None and (alike or is_simulated(member.file)):
                raise no_weights(member.file, folder)
        bare.append(not models)
    if all(bare):
        raise no_weights(next(iter(datasets.values()))[0].file, folder)


def _described(member: Member, sqrt_s: float | None, weights: Path | None) -> Member:
    """With our own metadata beneath the fileset's."""
    ours: dict[str, Any] = {} if weights is None else {WEIGHTS_KEY: str(weights)}
    friend = find_friend(member.file, [weights], WEIGHT_FRIENDS) if weights and member.entries else None
    if friend and "jets" in friend.provenance["request"]:
        ours[JETS_KEY] = friend.provenance["request"]["jets"]["collection"]
    if sqrt_s is not None or common_sqrt_s([member.file]):
        ours[SQRT_S_KEY] = collision_energy(member.file, sqrt_s)
    return replace(member, dataset=replace(member.dataset, metadata={**ours, **member.dataset.metadata}))


def _postprocessed(instance: Any, result: Any, source: str | None) -> Any:
    try:
        processed = instance.postprocess(result) if hasattr(instance, "postprocess") else None
    except Exception as error:
        raise failure("postprocess", error, source) from error
    return result if processed is None else processed


def _record(member: Member) -> dict[str, Any]:
    about = {"path": member.file.path, "identity": member.file.identity, "dataset": member.dataset.name}
    return about if member.steps is None else about | {"steps": member.steps}


def _notes(read: set[WeightsRead]) -> dict[str, str]:
    """Two models may each have an Eig1, and then nothing says which of them a histogram holds."""
    if len({one.model for one in read}) > 1:
        return {}
    return {name: note for one in sorted(read) for name, note in one.notes if note}


def process(
    processor: Any,
    inputs: Inputs | Mapping[str, Any],
    output: PathLike | None = None,
    *,
    weights: PathLike | None = None,
    tree: str | None = None,
    chunk_size: int | None = None,
    sqrt_s: float | None = None,
    overwrite: bool = False,
    client: Workers | str | None = None,
    workers: int | None = None,
) -> Any:
    """Run a coffea processor, the Python file that defines one, or a named example, and return its result.

    With `output`, the result is also written to that ROOT file. `weights` is the folder that
    `homer_weights(events)` then reads. The schema is the processor's attribute `schema`, else
    `HomerSchema`. `events.metadata` has the dataset's metadata, and "sqrtS" where it is known.

    >>> histograms = process("charged_spectra", "sim", "spectra.root", weights="weights")  # doctest: +SKIP
    """
    source, imports, instance = None, None, processor
    if isinstance(processor, str | os.PathLike):
        path = find_processor(processor)
        source, imports = str(path), Imports.beside(path)
        imports.enter()
        instance = load_processor(path)
    if isinstance(instance, type) or not (hasattr(instance, "process") or callable(instance)):
        raise HomerError(f"{instance!r} is not a processor. Pass an instance of one, or a function of the events.")
    if chunk_size is not None and chunk_size < 1:
        raise HomerError(f"--chunk-size must be at least 1, not {chunk_size}.")
    datasets = find_datasets(inputs, tree)
    members = [member for dataset in datasets.values() for member in dataset]
    if output is not None:
        output = user_path(output)
        given = [source, inputs, *(member.file.name for member in members)]
        check_file(output, root_file("histograms"), overwrite=overwrite, inputs=given)
    folder = None if weights is None else user_path(weights).resolve()
    if folder is not None:
        _check_weights(datasets, folder)
    described = [[_described(member, sqrt_s, folder) for member in dataset] for dataset in datasets.values()]

    with connect(client, workers) as dask:
        schema = getattr(instance, "schema", HomerSchema)
        outcome = run_datasets(
            instance, described, dask, schema=schema, chunk_size=chunk_size, source=source, imports=imports
        )
    result = _postprocessed(instance, outcome.result, source)
    friends = {one for one in outcome.weights if isinstance(one, WeightsRead)}
    own = sorted(one for one in outcome.weights if isinstance(one, OwnWeightRead))
    for doubt in dict.fromkeys(one.doubt for one in own if one.doubt):
        warn(f"{listing((one.path for one in own if one.doubt == doubt), 3)} {doubt}")
    if output is not None:
        about: dict[str, Any] = {"models": sorted({one.model for one in friends}), "variationNotes": _notes(friends)}
        about["eventWeights"] = sorted({one.name for one in own if one.name})
        write_results(output, result, stamp("histograms", processor=source, inputs=[*map(_record, members)], **about))
    read = sorted({one.folder for one in friends})
    if folder is not None and str(folder) not in read:
        cause = f"it read those in {listing(read)}" if read else "its results are without HOMER weights"
        warn(f"The processor never read --weights {weights}: {cause}. Call homer_weights(events) in it.")
    return result
