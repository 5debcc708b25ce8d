"""The paper's 13 high-level observables (its section 4.1)."""

import math

import awkward as ak
import numpy as np

from homer_hep.errors import HomerError
from homer_hep.numerics.arrays import Array, counts_of, flat, offsets_from
from homer_hep.observables.thrust import Vector, cross, dot, kernel, longest_sum, row, unit

# Name → axis label, in the order of every observable matrix.
OBSERVABLES = {
    "oneMinusThrust": r"one minus thrust, $1-T$",
    "cParameter": r"$C$ parameter",
    "dParameter": r"$D$ parameter",
    "wideBroadening": r"wide jet broadening $B_W$",
    "totalBroadening": r"total jet broadening $B_T$",
    "nFinal": r"number of final particles $n_f$",
    "nCharged": r"number of charged particles $n_\mathrm{ch}$",
    "lnxMoment1": r"mean $\mu_1$ of $|\ln x|$, all particles",
    "lnxMoment2": r"variance $\mu_2$ of $|\ln x|$, all particles",
    "lnxMoment3": r"third moment $\mu_3$ of $|\ln x|$, all particles",
    "lnxChargedMoment1": r"mean $\mu_1$ of $|\ln x|$, charged particles",
    "lnxChargedMoment2": r"variance $\mu_2$ of $|\ln x|$, charged particles",
    "lnxChargedMoment3": r"third moment $\mu_3$ of $|\ln x|$, charged particles",
}
SHAPES = tuple(OBSERVABLES)[:5]
MULTIPLICITIES = ("nFinal", "nCharged")


@kernel
def linear_shapes(momenta: Array, sizes: Array, count: int, tensor: Array, scratch: Array, out: Array) -> Vector:
    """Put 1 − T, C, D, B_W and B_T in `out`, and return the thrust axis."""
    xx = yy = zz = xy = xz = yz = total = 0.0
    for index in range(count):
        x, y, z = row(momenta, index)
        inverse = 1 / sizes[index]
        total += sizes[index]
        xx, yy, zz = xx + x * x * inverse, yy + y * y * inverse, zz + z * z * inverse
        xy, xz, yz = xy + x * y * inverse, xz + x * z * inverse, yz + y * z * inverse
    xx, yy, zz, xy, xz, yz = xx / total, yy / total, zz / total, xy / total, xz / total, yz / total
    tensor[0, 0], tensor[0, 1], tensor[0, 2] = xx, xy, xz
    tensor[1, 0], tensor[1, 1], tensor[1, 2] = xy, yy, yz
    tensor[2, 0], tensor[2, 1], tensor[2, 2] = xz, yz, zz

    longest = longest_sum(momenta, sizes, count, tensor, scratch)
    axis = unit(longest)
    forward = backward = 0.0
    for index in range(count):
        across = cross(row(momenta, index), axis)
        size, is_forward = math.sqrt(dot(across, across)), dot(row(momenta, index), axis) > 0
        forward += size * is_forward
        backward += size * (not is_forward)

    out[0] = max(0.0, 1 - math.sqrt(dot(longest, longest)) / total)
    # The symmetric functions of the eigenvalues are the tensor's invariants.
    out[1] = max(0.0, 3 * (xx * yy + xx * zz + yy * zz - xy * xy - xz * xz - yz * yz))
    out[2] = max(0.0, 27 * dot(row(tensor, 0), cross(row(tensor, 1), row(tensor, 2))))
    out[3] = max(forward, backward) / (2 * total)
    out[4] = (forward + backward) / (2 * total)
    return axis


@kernel
def _moments(values: Array, chosen: Array, count: int, out: Array, first: int) -> None:
    """The mean, then the second and third central moments, where `chosen` is 1."""
    number = total = second = third = 0.0
    for index in range(count):
        number += chosen[index]
        total += chosen[index] * values[index]
    if number == 0:
        return
    for index in range(count):
        deviation = chosen[index] * (values[index] - total / number)
        second += deviation * deviation
        third += deviation * deviation * deviation
    out[first], out[first + 1], out[first + 2] = total / number, second / number, third / number


@kernel
def _fill(offsets: Array, px: Array, py: Array, pz: Array, charged: Array, sqrt_s: float, out: Array) -> int:
    """Return the first event with a momentum that is not finite, or −1."""
    room = np.diff(offsets).max() + 1
    momenta, scratch, tensor = np.empty((room, 3)), np.empty((room, 3)), np.empty((3, 3))
    sizes, ln_x, is_charged, every = np.empty(room), np.empty(room), np.empty(room), np.ones(room)
    for event in range(len(out)):
        values, count = out[event], 0
        for index in range(offsets[event], offsets[event + 1]):
            momenta[count, 0], momenta[count, 1], momenta[count, 2] = px[index], py[index], pz[index]
            size = math.sqrt(dot(row(momenta, count), row(momenta, count)))
            if not math.isfinite(size):
                return event
            values[5] += 1
            values[6] += charged[index]
            if size > 0:
                sizes[count], is_charged[count] = size, charged[index]
                ln_x[count] = abs(math.log(2 * size / sqrt_s))
                count += 1
        if count:
            linear_shapes(momenta, sizes, count, tensor, scratch, values)
            _moments(ln_x, every, count, values, 7)
            _moments(ln_x, is_charged, count, values, 10)
    return -1


def observable_matrix(particles: ak.Array, sqrt_s: float, first_entry: int = 0) -> Array:
    """One row an event, in the order of `OBSERVABLES`. `first_entry` only numbers the events in errors."""
    if not 0 < sqrt_s < math.inf:
        raise HomerError(f"The collision energy must be positive, not {sqrt_s} GeV.")
    out = np.zeros((len(particles), len(OBSERVABLES)))
    if len(out):
        momenta = (flat(particles[name]).astype(np.float64) for name in ("px", "py", "pz"))
        bad = _fill(offsets_from(counts_of(particles)), *momenta, flat(particles["charge"]) != 0, float(sqrt_s), out)
        if bad >= 0:
            raise HomerError(f"Entry {first_entry + bad} has a NaN or infinite momentum. Remove or repair it.")
    return out


def event_observables(particles: ak.Array, sqrt_s: float) -> dict[str, Array]:
    """The 13 observables of each event, from jagged particles with `px`, `py`, `pz` and `charge`.

    x = 2|p| / √s. Thrust is the exact maximum, and the broadenings use its axis. With no particle to
    average over, a value is 0. A particle at rest counts only in the multiplicities.

    >>> star = [{"px": math.cos(a), "py": math.sin(a), "pz": 0.0, "charge": 1} for a in np.radians([0, 120, 240])]
    >>> values = event_observables(ak.Array([star]), sqrt_s=3.0)
    >>> print(values["oneMinusThrust"].round(6), values["cParameter"].round(6))
    [0.333333] [0.75]
    """
    columns = dict(zip(OBSERVABLES, observable_matrix(particles, sqrt_s).T.copy(), strict=True))
    return columns | {name: columns[name].astype(np.int32) for name in MULTIPLICITIES}
