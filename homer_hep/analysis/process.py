"""The `process` stage: a user's coffea processor over event files, into ROOT histograms."""

from __future__ import annotations

import inspect
import itertools
import json
import numbers
import os
import runpy
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import hist
from coffea import processor as coffea_processor

from homer_hep.analysis.runner import USER_MODULE, run_processor, user_line
from homer_hep.analysis.schema import HomerSchema
from homer_hep.analysis.weights import WEIGHTS_KEY, weight_friend
from homer_hep.cluster import connect
from homer_hep.errors import HomerError, listing
from homer_hep.outputs import PathLike, check_free
from homer_hep.rootio.inputs import Inputs, common_sqrt_s, find_datasets
from homer_hep.rootio.provenance import PROVENANCE_KEY, stamp
from homer_hep.rootio.writing import new_root_file

if TYPE_CHECKING:
    from distributed import Client

# Where `events.metadata` has the collision energy in GeV.
SQRT_S_KEY = "sqrtS"


def load_processor(path: PathLike) -> Any:
    """The variable `processor` of a Python file if it is a processor, else its one processor class."""
    if not Path(path).is_file():
        raise HomerError(f"The processor file {path} does not exist. Check the path.")
    try:
        names = runpy.run_path(os.fspath(path), run_name=USER_MODULE)
        if isinstance(names.get("processor"), coffea_processor.ProcessorABC):
            return names["processor"]
        classes = [
            value
            for value in names.values()
            if inspect.isclass(value) and value.__module__ == USER_MODULE and hasattr(value, "process")
        ]
        if len(classes) == 1:
            return classes[0]()
    except Exception as error:
        place = f", line {line}" if (line := user_line(error)) else ""
        raise HomerError(f"{path}{place}: {type(error).__name__}: {error}") from error
    raise HomerError(
        f"{path} must define one coffea processor class, and it has {listing(c.__name__ for c in classes) or 'none'}. "
        "To choose or configure one, add a line: processor = MyProcessor(...)"
    )


def _histograms(result: Any, name: str) -> Iterator[tuple[str, hist.Hist]]:
    """Nested dictionaries become folders, and a number becomes a histogram of one bin."""
    if isinstance(result, Mapping):
        for key, value in result.items():
            yield from _histograms(value, f"{name}/{key}" if name else str(key))
    elif isinstance(result, numbers.Real):
        yield name or "value", hist.Hist.new.Regular(1, 0, 1).Double().fill(0.5, weight=float(result))
    elif isinstance(result, hist.Hist) and result.ndim <= 3:
        yield name or "histogram", result
    elif isinstance(result, hist.Hist) and (axes := [a for a in result.axes if isinstance(a, hist.axis.StrCategory)]):
        for label in axes[0]:
            yield from _histograms(result[{axes[0].name: label}], f"{name}/{label}")
    else:
        raise HomerError(
            f"The processor's output {name or 'as a whole'} is a {type(result).__name__}, which a ROOT file cannot "
            "hold. Return dictionaries of numbers and of hist.Hist with up to three numeric axes."
        )


def process(
    processor: Any,
    inputs: Inputs,
    output: PathLike | None = None,
    *,
    weights: PathLike | None = None,
    tree: str | None = None,
    chunk_size: int | None = None,
    sqrt_s: float | None = None,
    overwrite: bool = False,
    client: Client | str | None = None,
    workers: int | None = None,
) -> Any:
    """Run a coffea processor, or the Python file that defines one, and return its result.

    With `output`, the result's histograms are also written to that ROOT file. `weights` is the folder
    that `homer_weights(events)` then reads. The schema is the processor's attribute `schema`, else
    `HomerSchema`. `events.metadata["sqrtS"]` is the collision energy where it is known.
    """
    source = os.fspath(processor) if isinstance(processor, str | os.PathLike) else None
    instance = load_processor(source) if source else processor
    if output is not None:
        check_free(Path(output), overwrite=overwrite)
    if chunk_size is not None and chunk_size < 1:
        raise HomerError(f"--chunk-size must be at least 1, not {chunk_size}.")
    datasets = find_datasets(inputs, tree)
    files = list(itertools.chain(*datasets.values()))
    if output is not None and any(Path(file.path) == Path(output).absolute() for file in files):
        raise HomerError(f"{output} is one of the inputs. Choose another name.")
    metadata: dict[str, Any] = {}
    if energy := common_sqrt_s(files) or sqrt_s:
        metadata[SQRT_S_KEY] = energy
    models = set()
    if weights is not None:
        metadata[WEIGHTS_KEY] = str(Path(weights).absolute())
        for name, members in datasets.items():
            used = {weight_friend(file, weights).provenance["request"]["model"] for file in members}
            if len(used) > 1:
                raise HomerError(f"In {weights}, the friends of {name} are from several models. Attach one to all.")
            models |= used

    with connect(client, workers) as dask:
        schema = getattr(instance, "schema", HomerSchema)
        result = run_processor(
            instance, datasets, dask, schema=schema, metadata=metadata, chunk_size=chunk_size, source=source
        )
    processed = instance.postprocess(result) if hasattr(instance, "postprocess") else None
    result = result if processed is None else processed
    if output is not None:
        with new_root_file(Path(output)) as file:
            for name, histogram in _histograms(result, ""):
                file[name] = histogram
            inputs_used = [{"path": one.path, "identity": one.identity} for one in files]
            file[PROVENANCE_KEY] = json.dumps(
                stamp("histograms", processor=source, inputs=inputs_used, models=sorted(models))
            )
    return result
