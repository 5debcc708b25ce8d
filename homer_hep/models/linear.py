"""Linear weights, w = 1 + s. The score s is the slope of a history's log density along a change, times its size.

The slope is taken at the sample's own tune, from the exact weights of a very short step. Half of ln w_up − ln w_down
would have a mean of third order, which hundreds of breaks add up.
"""

import functools
from collections.abc import Callable
from dataclasses import replace

import awkward as ak
import numpy as np

from homer_hep.errors import HomerError, listing, warn
from homer_hep.models.centred import DISTANCE
from homer_hep.models.weigher import Weigher, fingerprint_of
from homer_hep.numerics.arrays import Array, counts_of, sum_of_rows
from homer_hep.weights.hadronization import Hadronization, Ratio
from homer_hep.weights.reach import FLAGS, IMPLIED, RANGES, Z

_STEP = 1e-5
# Above this size of a step, first order can miss half of up minus down by a tenth, as docs/validation.md shows.
# One side alone, or a nominal change, can be that far off from a third of this size.
SAFE_SIZE = 0.3
_MASSES = ("4:m0", "5:m0")


def _columns(ratio: Ratio) -> tuple[list[str], Array, Array]:
    """The settings that may change; their values in the sample, and then its θ; and the same of each column."""
    target, source = ratio.target, ratio.source
    own, theirs = IMPLIED | dict(source.settings), IMPLIED | dict(target.settings)
    values = {
        name: np.full(target.columns, float(theirs[name]))
        for name in (*RANGES, *_MASSES)
        if name.startswith((Z, *_MASSES))
    }
    values = {name: one for name, one in (values | dict(target.varied)).items() if np.any(one != own[name])}
    if switched := [name for name in FLAGS if name in values]:
        raise HomerError(f"Linear weights cannot switch {listing(switched)} on or off. Leave that or --linear out.")
    size = max((one.theta.shape[1] for one in (target, source) if one.theta is not None), default=0)
    # Repeating the θ of fewer classes of break changes nothing.
    here, there = (
        np.zeros((one.columns, size)) if one.theta is None else np.array([np.resize(row, size) for row in one.theta])
        for one in (source, target)
    )
    return (
        list(values),
        np.append([float(own[name]) for name in values], here[0]),
        np.column_stack([*values.values(), there]),
    )


def _directions(weigher: Weigher, changes: Array) -> tuple[Array, Array]:
    """The directions that need a slope, and how much of each one's score every column takes.

    A fitted variation is symmetric, even where one side stops at the end of a setting's range. A user's need not be.
    """
    columns, is_fitted = np.eye(len(changes)), weigher.ratio.target.theta is not None
    found = [(changes[0], np.ones(len(changes)))]
    for at, name in enumerate(weigher.names):
        (up, down), (to_up, to_down) = changes[1 + 2 * at : 3 + 2 * at] - changes[0], columns[1 + 2 * at : 3 + 2 * at]
        if is_fitted or np.allclose(up, -down, rtol=1e-9, atol=0):
            found.append((up if is_fitted and name == DISTANCE else (up - down) / 2, to_up - to_down))
        else:
            found += [(up, to_up), (down, to_down)]
    directions, shares = zip(*([one for one in found if one[0].any()] or found[:1]), strict=True)
    return np.array(directions), np.array(shares)


def _mixed_in(network: Callable[[ak.Array], Array], breaks: ak.Array) -> Array:
    """A network gives no path of densities, so a little of its own is mixed into each break's."""
    scores = np.expm1(network(ak.flatten(breaks)[:, None]))
    return _STEP * sum_of_rows(scores, counts_of(breaks), np.arange(len(scores)))


def linearised(weigher: Weigher, *, all_breaks: bool) -> Weigher:
    """Unless `all_breaks`, those that follow a hadron beyond the detector's reach are left out."""
    source, network = weigher.ratio.source, weigher.ratio.target.network
    names, here, there = _columns(weigher.ratio)
    if network is None:
        directions, shares = _directions(weigher, there - here)
    else:
        directions, shares = there - here, np.eye(len(there))
    low, high = np.array([RANGES.get(name, (0, np.inf)) for name in names]).reshape(-1, 2).T
    # At the end of a setting's range, the slope is the one from inside.
    ahead = (here + _STEP * directions)[:, : len(names)]
    steps = np.where(((ahead < low) | (ahead > high)).any(axis=1) & (network is None), -_STEP, _STEP)
    points = here + steps[:, None] * directions
    varied, theta = dict(zip(names, points.T.copy(), strict=False)), np.ascontiguousarray(points[:, len(names) :])
    mixed = None if network is None else functools.partial(_mixed_in, network)
    target = Hadronization(source.settings, len(points), varied, theta if theta.size else None, mixed)
    about = {"linear": np.array([weigher.fingerprint, str(all_breaks)], "S")}
    return replace(
        weigher,
        ratio=Ratio(target, source),
        scores=shares / steps[:, None],
        all_breaks=all_breaks,
        fingerprint=fingerprint_of(weigher.model.method, weigher.start, about),
    )


def step_sizes(weigher: Weigher, breaks: ak.Array) -> Array:
    """Of the nominal change and of each variation: ⟨s²⟩ / ⟨|s|⟩ of single breaks, a typical score where it counts."""
    weights = weigher.weights(weigher.of_breaks(breaks))
    scores = np.abs(np.column_stack([weights[:, 0] - 1, weights[:, 1:] - weights[:, :1]]))
    sizes = np.square(scores).sum(axis=0) / np.maximum(scores.sum(axis=0), 1e-12)
    return np.append(sizes[0], sizes[1:].reshape(-1, 2).max(axis=1))


def tell_of_long_steps(weigher: Weigher, sizes: Array) -> None:
    named = zip(("the nominal change", *weigher.names), sizes, strict=True)
    if long := [f"{name} ({size:.2f})" for name, size in named if size > SAFE_SIZE]:
        warn(
            f"First order is not enough for {listing(long, 12)}: above a step of size {SAFE_SIZE}, linear weights may "
            "miss a shift by over a tenth. Take a shorter step, use exact weights, or generate a sample."
        )
