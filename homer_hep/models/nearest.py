"""The ordinary Lund–Bowler parameters that come closest to a model."""

from collections.abc import Callable
from dataclasses import dataclass

import awkward as ak
import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize
from scipy.special import logsumexp

from homer_hep.models.base import Model
from homer_hep.numerics.arrays import Array, flat
from homer_hep.weights.fz import fz_error
from homer_hep.weights.lund import BREAK_CLASSES, CLASS_OF_CODE, Lund, flavour_codes

# Each with PYTHIA's limits.
_PARAMETERS = {
    "StringZ:aLund": (0.02, 2.0),
    "StringZ:bLund": (0.2, 2.0),
    "StringZ:rFactC": (0.0, 2.0),
    "StringZ:rFactB": (0.0, 2.0),
}
_FEWEST_BREAKS = 400
_MT2_NODES = 24
_FIRST_STEP, _TRIES = 0.05, 120


@dataclass(frozen=True)
class Nearest:
    """A miss is the f(z) error of `weights.fz`: of these `settings`, of the baseline `before`, and both by class."""

    settings: dict[str, float]
    miss: float
    before: float
    misses: dict[str, float]
    befores: dict[str, float]


class _Group:
    """The breaks of one combination of flavours. `spline` takes a function from the `nodes` in m_T² to each break."""

    def __init__(self, rows: Array, z: Array, mt2: Array) -> None:
        z, ln_mt2 = z[rows], np.log(mt2[rows])
        nodes = np.linspace(ln_mt2.min(), ln_mt2.max() + 0.1, _MT2_NODES)
        self.rows, self.nodes, self.spline = rows, np.exp(nodes), CubicSpline(nodes, np.eye(_MT2_NODES))(ln_mt2)
        self.arguments = z, np.log(z), np.log1p(-z), mt2[rows]


def _no_worse(likeliest: Array, start: Array, misses: Callable[[Array], Array]) -> Array:
    """The `likeliest` values, or if one of their `misses` is above that at the `start`, those that lower both most."""
    before = misses(start)
    if (misses(likeliest) <= before).all():
        return likeliest

    def loss(values: Array) -> float:
        found = misses(values)
        return float(found.sum() if (found <= before).all() else found.sum() + before.sum())

    low, high = np.array(list(_PARAMETERS.values())).T
    inside = np.clip(start, low, high)
    steps = np.diag(np.where(inside + _FIRST_STEP < high, _FIRST_STEP, -_FIRST_STEP))
    options = {"initial_simplex": [inside, *(inside + steps)], "maxfev": _TRIES, "xatol": 2e-3, "fatol": 1e-4}
    best = minimize(loss, inside, method="Nelder-Mead", bounds=list(_PARAMETERS.values()), options=options)
    return best.x if best.fun < before.sum() else start


def nearest_lund(model: Model, breaks: ak.Array, column: int = 0) -> Nearest:
    """On the baseline's `breaks` with the weights in that `column` of the model's, and never further than the baseline.

    Where no Lund function is close, maximum likelihood follows the dependence on m_T² at the cost of f(z) itself.
    """
    settings = model.baseline.settings
    z, mt2 = (flat(breaks[name]).astype(float) for name in ("z", "mT2"))
    codes = flavour_codes(flat(breaks["idOld"]), flat(breaks["idNew"]))
    true = np.exp(model.break_log_weights(breaks)[:, column])
    groups = {code: _Group(np.flatnonzero(codes == code), z, mt2) for code in np.unique(codes)}

    def log_density(values: Array) -> Array:
        shapes, out = (
            Lund.from_settings(settings | dict(zip(_PARAMETERS, values, strict=True))).shapes,
            np.zeros(len(z)),
        )
        for code, group in groups.items():
            if (shape := shapes[code]) is not None:
                log_norm = np.einsum("ij,j", group.spline, logsumexp(shape.log_measure(group.nodes), axis=1))
                out[group.rows] = shape.log_density(*group.arguments) - log_norm
        return out

    start = np.array([settings[name] for name in _PARAMETERS])
    baseline = log_density(start)

    def loss(values: Array) -> float:
        # The second term averages to a constant, and cancels the noise of the first near the best point.
        log_weights = log_density(values) - baseline
        return float(np.sum(np.exp(log_weights) - true * log_weights))

    classes = {
        name: rows
        for index, name in enumerate(BREAK_CLASSES)
        if len(rows := np.flatnonzero(CLASS_OF_CODE[codes] == index)) >= _FEWEST_BREAKS
    }
    shares = np.array([len(rows) / len(z) for rows in classes.values()])

    def misses_at(values: Array) -> tuple[float, dict[str, float]]:
        near = np.exp(log_density(values) - baseline)
        by_class = {name: fz_error(z[rows], near[rows], true[rows]) for name, rows in classes.items()}
        return fz_error(z, near, true), by_class

    def figures(values: Array) -> Array:
        # The second keeps the classes from making up for each other in the first.
        miss, by_class = misses_at(values)
        return np.array([miss, shares @ list(by_class.values())])

    likeliest = minimize(loss, start, method="L-BFGS-B", bounds=list(_PARAMETERS.values()), options={"eps": 1e-6}).x
    best = _no_worse(likeliest, start, figures)
    (miss, misses), (before, befores) = misses_at(best), misses_at(start)
    return Nearest(dict(zip(_PARAMETERS, best.tolist(), strict=True)), miss, before, misses, befores)
