"""Any number that is made from a histogram, with its band and the band's noise."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import hist
import numpy as np

from homer_hep.errors import HomerError, listing, warn
from homer_hep.numerics.arrays import Array
from homer_hep.numerics.subsamples import ROUNDING, parts_of, replicas, scatter
from homer_hep.plotting.bands import NO_NOISE, NOMINAL, names_of, negative_bins, noise_advice, varied_values


def _text(numbers: Any, digits: str) -> str:
    return np.array2string(np.asarray(numbers), formatter={"float_kind": lambda one: format(one, digits)})


@dataclass(frozen=True, repr=False)
class Quote:
    """What `quote` returns. Each number has the shape of the function's result.

    `shifts` has half of each variation's up minus down, and `shift_noise` its standard deviation. `noise` is the band
    that this alone would give, and `band` has it taken out. `negative` names the bins that a variation makes negative.
    """

    value: Any
    band: Any
    noise: Any
    shifts: dict[str, Any]
    shift_noise: dict[str, Any]
    negative: list[str]

    def __repr__(self) -> str:
        lines = [f"{_text(self.value, '.6g')} ± {_text(self.band, '.3g')} (noise {_text(self.noise, '.2g')})"]
        for name, shift in self.shifts.items():
            lines.append(f"  {name}: {_text(shift, '+.3g')} ± {_text(self.shift_noise[name], '.2g')}")
        return "\n".join(lines + [f"  Negative bins: {listing(self.negative)}"] * bool(self.negative))


def _numbers(result: Any) -> Array:
    """Also of a histogram, and of its `sum()`."""
    plain = result.values() if isinstance(result, hist.Hist) else getattr(result, "value", result)
    try:
        if plain is not None:
            return np.array(plain, float)
    except (TypeError, ValueError):
        pass
    raise HomerError(f"The function must return a number or an array of numbers, not this {type(result).__name__}.")


def _advice(value: Array, band: Array, noise: Array) -> str:
    """An array is judged by its median element."""
    noisy = np.isfinite(noise) & (noise > ROUNDING * np.abs(value))
    return noise_advice(float(np.median(band[noisy] / noise[noisy]))) if noisy.any() else ""


def quote(histogram: hist.Hist, function: Callable[[hist.Hist], Any]) -> Quote:
    """A number or an array that `function` makes of a histogram, with its 68% band and the band's noise.

    `histogram` is from `fill_variations`, and may have been added to others, scaled, sliced or stored. `function` gets
    it for one variation, with your own axes alone, and is called 100 times for each. A warning says when most of
    the band is noise, and when the noise is not known: it is then NaN, and stays in the band.

    >>> axis = hist.axis.Regular(20, 0, 100, name="n")  # doctest: +SKIP
    >>> counts = fill_variations(axis, ak.num(events.Particle), homer_weights(events, "weights"))  # doctest: +SKIP
    >>> quote(counts, lambda h: h.values() @ h.axes[0].centers / h.values().sum())  # doctest: +SKIP
    """
    if not isinstance(histogram, hist.Hist):
        raise HomerError(f"quote needs one histogram from fill_variations, not a {type(histogram).__name__}.")
    axis, labels, _ = varied_values(histogram)
    if len(labels) == 1 or histogram.ndim == 1:
        raise HomerError("quote needs a histogram with HOMER's variations, and with an axis beside them.")
    value, parts = _numbers(function(histogram[{axis: NOMINAL}])), parts_of(histogram)

    def results(label: str) -> Array:
        """For the whole sample, and then for each replica."""
        whole = histogram[{axis: label}]
        found = [_numbers(function(whole.copy(deep=False)))]
        for values in () if parts is None else replicas(np.take(parts, histogram.axes[axis].index(label), axis)):
            replica = whole.copy(deep=False)
            replica.view(flow=True).value = values
            found.append(_numbers(function(replica)))
        if any(one.shape != value.shape for one in found):
            raise HomerError(f"The function must always return the same shape, and does not for {label}.")
        return np.array(found)

    halves = [(results(up) - results(down)) / 2 for up, down in zip(labels[1::2], labels[2::2], strict=True)]
    shifts, noises = np.array([one[0] for one in halves]), np.array([scatter(one[0], one[1:]) for one in halves])
    square, noise = np.sum(shifts**2, axis=0), np.sqrt(np.sum(noises**2, axis=0))
    band = np.sqrt(np.maximum(square - np.nan_to_num(noise) ** 2, 0))
    if np.any(np.isfinite(value) & ~np.isfinite(square)):
        warn("The function has no finite result for some variation, so its band is infinite there.")
    band = np.where(np.isfinite(square), band, np.inf)
    if advice := NO_NOISE if parts is None else _advice(value, band, np.asarray(noise)):
        warn(advice)
    names = names_of(labels)
    by_name = (dict(zip(names, one, strict=True)) for one in (shifts, noises))
    return Quote(value[()], band[()], noise, next(by_name), next(by_name), negative_bins(histogram))
