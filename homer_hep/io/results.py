"""The ROOT file of a processor's result: writing all that it returned, and reading the histograms again."""

import json
import numbers
import os
import re
from collections.abc import Iterator, Mapping, Sequence, Set
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import awkward as ak
import boost_histogram as bh
import hist
import numpy as np
from coffea.processor import column_accumulator, value_accumulator

from homer_hep.errors import listing, warn
from homer_hep.io.eventfiles import open_root, readable
from homer_hep.io.outputs import PathLike, user_path
from homer_hep.io.provenance import PROVENANCE_KEY, check_format
from homer_hep.io.roothistograms import from_root, to_root
from homer_hep.io.writing import TreeWriter, new_root_file
from homer_hep.numerics.subsamples import parts_of, with_parts

# The folder with a TH2 for each histogram of variations: all its cells, against the subsamples.
_SUBSAMPLES = "homerSubsamples"
_HISTOGRAM_CLASSES = re.compile(r"TH[123][CSILFD]|TProfile([23]D)?")


def _plain(value: Any) -> Any:
    """What JSON can hold of arrays and sets."""
    if isinstance(value, Set):
        return sorted(value, key=repr)
    if isinstance(value, np.ndarray | np.generic | ak.Array):
        return value.tolist()
    raise TypeError(f"it holds a {type(value).__name__}")


def _leaves(result: Any, keys: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any]]:
    if isinstance(result, value_accumulator):
        yield from _leaves(result.value, keys)
    elif isinstance(result, Mapping):
        for key, value in result.items():
            yield from _leaves(value, (*keys, str(key)))
    elif isinstance(result, list | tuple) and any(isinstance(one, bh.Histogram) for one in result):
        yield from _leaves(dict(enumerate(result)), keys)
    elif result is not None:
        yield keys, result


class _Names:
    """Gives each output a path of its own that ROOT and uproot can ask for."""

    def __init__(self) -> None:
        self.objects, self.folders = {PROVENANCE_KEY}, set[str]()
        self.changed: list[str] = []

    def take(self, keys: Sequence[str]) -> str:
        wanted = "/".join(keys).strip("/")
        parts, path = [re.sub(r"[;:]", "_", part) or "_" for part in wanted.split("/")], ""
        for depth, part in enumerate(parts, 1):
            is_last = depth == len(parts)
            stem = path = f"{path}/{part}".lstrip("/")
            count = 1
            while path in self.objects or (is_last and path in self.folders):
                count += 1
                path = f"{stem}_{count}"
            (self.objects if is_last else self.folders).add(path)
        if path != wanted:
            self.changed.append(f"{wanted} as {path}")
        return path


def _as_histogram(value: Any) -> Any:
    """A number as one bin, and an array of numbers as a bin for each. None for anything else."""
    if isinstance(value, bh.Histogram):
        if value.ndim:
            return value
        value = value.values()
    if not isinstance(value, numbers.Real | np.ndarray | np.generic):
        return None
    values = np.atleast_1d(float(value) if isinstance(value, numbers.Real) else value)
    if values.dtype.kind not in "biuf" or not values.size:
        return None
    histogram = hist.Hist(*(hist.axis.Regular(size, 0, size, label="index") for size in values.shape))
    histogram.view()[...] = np.ma.filled(values, 0)
    histogram._variance_known = False
    return histogram


def _write_column(file: Any, path: str, values: Any) -> None:
    """A TTree with the branch `value`, or an RNTuple for what a TTree cannot hold."""
    array = ak.to_packed(ak.Array(values))
    columns = {name: array[name] for name in array.fields} or {"value": array}
    if all(
        re.fullmatch(r"(var \* |(\d+ \* )*)(bool|u?int\d+|float(32|64))", str(one.type.content))
        for one in columns.values()
    ):
        TreeWriter(file, path).extend(columns)
    else:
        file.mkrntuple(path, columns)


def write_results(path: Path, result: Any, provenance: dict[str, Any]) -> None:
    """Nested dictionaries become folders. What has no form in a ROOT file is named in a warning."""
    names, described, lost = _Names(), {}, []
    with new_root_file(path) as file:
        for keys, value in _leaves(result):
            keys = keys or ("histogram" if isinstance(value, bh.Histogram) else "value",)
            try:
                if (histogram := _as_histogram(value)) is not None:
                    description, parts = to_root(histogram)
                    paths = [names.take([*keys, *folders]) for folders, _ in parts]
                    for where, (_, part) in zip(paths, parts, strict=True):
                        file[where] = part
                    name = paths[0] if parts and not parts[0][0] else "/".join(keys)
                    is_number = not getattr(value, "ndim", 0)
                    described[name] = description | {"objects": paths, "number": is_number}
                    if (subsamples := parts_of(histogram)) is not None:
                        described[name]["subsamples"] = where = names.take([_SUBSAMPLES, *keys])
                        file[where] = to_root(_as_histogram(subsamples.reshape(-1, subsamples.shape[-1])))[1][0][1]
                elif isinstance(value, column_accumulator):
                    _write_column(file, names.take(keys), value.value)
                else:
                    text = value if isinstance(value, str) else json.dumps(value, default=_plain)
                    file[names.take(keys)] = text
            except (TypeError, ValueError, NotImplementedError) as error:
                lost.append(f"{'/'.join(keys)} ({error})")
        file[PROVENANCE_KEY] = json.dumps(
            provenance | {"histograms": described},
            default=lambda value: value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value),
        )
    if names.changed:
        warn(f"Some names clash or do not suit ROOT, so {path} has {listing(names.changed, 20)}.")
    if lost:
        warn(f"{path} lacks {listing(lost, 20)}. Return histograms, numbers, arrays, lists or coffea's accumulators.")
    elif not names.objects - {PROVENANCE_KEY}:
        warn(f"The processor returned nothing, so {path} holds no result.")


class Results(NamedTuple):
    """`others` has the kind of each thing that is no histogram, and of each number. `notes` explain the variations."""

    histograms: dict[str, hist.Hist]
    others: dict[str, str]
    notes: dict[str, str]


def read_results(path: PathLike) -> Results:
    name = os.fspath(path)
    histograms, others = {}, {}
    with open_root(name) as directory, readable(name):
        provenance = json.loads(directory[PROVENANCE_KEY]) if PROVENANCE_KEY in directory else {}
        if provenance:
            check_format(provenance, name)
        kinds = {key: kind for key, kind in directory.classnames(cycle=False).items() if "TDirectory" not in kind}
        kinds.pop(PROVENANCE_KEY, None)
        for key, description in provenance.get("histograms", {}).items():
            # What another program has changed or removed since is read below, as it now is.
            with suppress(ValueError, KeyError):
                histograms[key] = from_root(description, [directory[part] for part in description["objects"]])
                for part in description["objects"]:
                    del kinds[part]
                if description["number"]:
                    others[key] = "a number"
                if description.get("subsamples") in kinds:
                    parts = directory[description["subsamples"]].values().astype(float)
                    histograms[key] = with_parts(histograms[key], parts.reshape(*histograms[key].axes.extent, -1))
        for key, kind in kinds.items():
            if key.startswith(f"{_SUBSAMPLES}/"):
                continue
            others[key] = f"a {kind}"
            with suppress(NotImplementedError):
                if _HISTOGRAM_CLASSES.fullmatch(kind):
                    histograms[key] = directory[key].to_hist()
                    del others[key]
    return Results(histograms, others, provenance.get("variationNotes", {}))


def read_histograms(path: PathLike) -> dict[str, hist.Hist]:
    """The histograms that `process` wrote, by their paths in the file, with their axes and storage as filled."""
    return read_results(user_path(path)).histograms
