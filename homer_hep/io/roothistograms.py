"""A histogram as ROOT's TH1 to TH3 or TProfile, with a description of what those cannot hold, and back.

The bins are only in the ROOT objects, so that files added with hadd read correctly too.
"""

import inspect
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import boost_histogram as bh
import hist
import numpy as np
import uproot
from boost_histogram.serialization import from_uhi, to_uhi
from uproot.writing import identify

from homer_hep.numerics.arrays import Array

_MOST_AXES = 3
_AXES = ("fXaxis", "fYaxis", "fZaxis")
_COUNTS = (identify.to_TH1x, identify.to_TH2x, identify.to_TH3x)
_PROFILES = (identify.to_TProfile, identify.to_TProfile2D, identify.to_TProfile3D)
_STORAGES = ("Double", "Int64", "AtomicInt64", "Unlimited", "Weight", "Mean", "WeightedMean")


def _labels(axis: Any) -> list[str] | None:
    """ROOT has no axis without a bin."""
    is_category = isinstance(axis, bh.axis.StrCategory | bh.axis.IntCategory)
    return ([str(label) for label in axis] or [""]) if is_category else None


def _root_axis(axis: Any) -> Any:
    if labels := _labels(axis):
        plain: Any = bh.axis.StrCategory(labels)
    elif isinstance(axis, bh.axis.Variable) or getattr(axis, "transform", None) or axis.edges[0] > axis.edges[-1]:
        plain = bh.axis.Variable(np.sort(axis.edges))
    else:
        plain = bh.axis.Regular(len(axis), axis.edges[0], axis.edges[-1])
    plain.label = str(getattr(axis, "label", ""))
    return plain


def _cells(axes: Sequence[Any]) -> tuple[Any, ...]:
    """Where the bins of these axes lie among ROOT's, which always ascend, and have both flow bins."""
    places = []
    for axis in axes:
        cells = np.arange(axis.extent) + (not axis.traits.underflow)
        places.append(len(axis) + 1 - cells if len(axis) and axis.edges[0] > axis.edges[-1] else cells)
    return np.ix_(*places)


def _sums(view: Any) -> dict[str, Array]:
    """A storage's fields as ROOT's sums."""
    fields = view.dtype.names or ()
    if not fields:
        return {"data": view}
    if "variance" in fields:
        return {"data": view["value"], "fSumw2": view["variance"]}
    weights, mean, spread = view[fields[0]], view["value"], view[fields[-1]]
    return {
        "data": weights * mean,
        "fSumw2": spread + weights * mean**2,
        "fBinEntries": weights,
        "fBinSumw2": weights if "count" in fields else view["sum_of_weights_squared"],
    }


def _to_root(axes: Sequence[Any], view: Any, title: str) -> Any:
    plain = [_root_axis(axis) for axis in axes]
    with np.errstate(invalid="ignore"):
        template = uproot.to_writable(bh.Histogram(*plain))
    members: dict[str, Any] = {"fSumw2": None} | {name: template.member(name) for name in _AXES[: len(axes)]}
    for name, sums in _sums(view).items():
        cells = np.zeros([len(axis) + 2 for axis in plain], ">f8")
        cells[_cells(axes)] = sums
        members[name] = cells.T.reshape(-1)
    make = (_PROFILES if "fBinEntries" in members else _COUNTS)[len(axes) - 1]
    # Where these totals are 0, ROOT computes them from the bins.
    members |= {name: 0.0 for name in inspect.signature(make).parameters if name.startswith("fTsum")}
    entries = float(np.abs(members.get("fBinEntries", members["data"])).sum())
    return make(fName=None, fTitle=title, fEntries=entries, **members)


def _from_root(stored: Any, axes: Sequence[Any], view: Any) -> None:
    shape = [max(len(axis), 1) + 2 for axis in axes]
    for axis, name in zip(axes, _AXES, strict=False):
        found = stored.member(name)
        labels = [str(label) for label in found.member("fLabels") or ()] or None
        if found.member("fNbins") != max(len(axis), 1) or labels != _labels(axis):
            raise ValueError("other bins than described")

    def cells(values: Any) -> Array:
        return np.asarray(values, float).reshape(shape[::-1]).T[_cells(axes)]

    fields, data = view.dtype.names or (), cells(stored.base(uproot.models.TArray.Model_TArray)[0])
    if not fields:
        view[...] = data
    elif "variance" in fields:
        view["value"], view["variance"] = data, cells(stored.member("fSumw2"))
    else:
        weights = cells(stored.member("fBinEntries"))
        mean = np.divide(data, weights, out=np.zeros_like(data), where=weights != 0)
        view[fields[0]], view["value"] = weights, mean
        view[fields[-1]] = cells(stored.member("fSumw2")) - data * mean
        if "count" not in fields:
            view["sum_of_weights_squared"] = cells(stored.member("fBinSumw2"))


def _bin_names(axis: Any) -> list[str]:
    names = [str(label) for label in axis] if _labels(axis) else [f"bin{index}" for index in range(len(axis))]
    return ["underflow"] * axis.traits.underflow + names + ["overflow"] * axis.traits.overflow


def _parts(histogram: Any) -> Iterator[tuple[list[str], list[Any], Any]]:
    """Views of at most three axes, named by their bins of the others. Categories are split first."""
    axes = list(histogram.axes)
    order = sorted(range(len(axes)), key=lambda i: (not isinstance(axes[i], bh.axis.StrCategory), not _labels(axes[i])))
    split = order[: max(0, len(axes) - _MOST_AXES)]
    kept = [axis for index, axis in enumerate(axes) if index not in split]
    view = np.moveaxis(np.asarray(histogram.view(flow=True)), split, range(len(split)))
    for bins in itertools.product(*(enumerate(_bin_names(axes[index])) for index in split)):
        yield [name for _, name in bins], kept, view[tuple(index for index, _ in bins)]


def _with_usual_storage(histogram: Any) -> Any:
    """The cells of a MultiCell storage become a first axis."""
    if histogram.storage_type.__name__ in _STORAGES:
        return histogram
    view = np.asarray(histogram.view(flow=True))
    usual = hist.Hist(hist.axis.IntCategory(range(len(view)), label="cell", overflow=False), *histogram.axes)
    usual.view(flow=True)[...] = view
    return usual


def to_root(histogram: Any) -> tuple[dict[str, Any], list[tuple[list[str], Any]]]:
    """The description, and the ROOT objects with the folders that they go in."""
    histogram = _with_usual_storage(histogram)
    title, name = (str(getattr(histogram, key, None) or "") for key in ("label", "name"))
    description = {
        "axes": to_uhi(bh.Histogram(*histogram.axes), keep_storage=False)["axes"],
        "storage": histogram.storage_type.__name__,
        "label": title,
        "name": name,
        "varianceKnown": histogram.kind == "MEAN" or histogram.variances() is not None,
    }
    return description, [(names, _to_root(axes, view, title or name)) for names, axes, view in _parts(histogram)]


def from_root(description: dict[str, Any], objects: Sequence[Any]) -> hist.Hist:
    """The histogram that `to_root` was given. Raises ValueError if the objects are not those described."""
    axes = hist.Hist(from_uhi({"axes": description["axes"], "storage": {"type": "double"}})).axes
    storage = getattr(hist.storage, _STORAGES[_STORAGES.index(description["storage"])])()
    histogram = hist.Hist(*axes, storage=storage, name=description["name"] or None, label=description["label"] or None)
    for stored, (_, kept, view) in zip(objects, _parts(histogram), strict=True):
        _from_root(stored, kept, view)
    histogram._variance_known = description["varianceKnown"]
    return histogram
