"""The report's section on f(z)."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from homer_hep.io import branches
from homer_hep.models.weigher import Weigher
from homer_hep.numerics.arrays import Array, counts_of, flat
from homer_hep.plotting.curves import Sums, density_curve
from homer_hep.plotting.figures import EXACT, HOMER, SIMULATION, save_densities
from homer_hep.report.page import Content, Section
from homer_hep.samples.sample import Sample
from homer_hep.weights.fz import expected_fz_errors, fz_error, z_fractions

_BREAKS = 1_500_000
_EDGES = np.linspace(0, 1, 26)
# The paper's bin, in GeV².
_MT2_BIN = (0.066, 0.094)
_TEXT = (
    "At each break of a string, the new hadron takes a fraction z of the light-cone momentum that is left. f(z) is the "
    "density of z. “Simulation” is PYTHIA's baseline, and “HOMER” the model, shaded with its 68% band if it has one."
)
_PSEUDO_DATA = " These data are simulated, so their own breaks are known, and drawn as points. The fit never saw those."
_EXACT = " “Exact weights” is the truth."
_CAPTIONS = {
    "fz": "f(z) over all breaks, each weighted by its own break weight.",
    "fz_mT2": "f(z) for hadrons in one narrow range of transverse mass, on which f(z) depends.",
}


def _first_breaks(events: Sample, models: Mapping[str, Weigher]) -> tuple[Array, Array, Array, dict[str, Array]]:
    """z, m_T², genWeight and each model's weights for the first breaks of a sample."""
    fields = sorted({"z", "mT2"}.union(*(model.break_fields for model in models.values())))
    per_event = max(1.0, len(flat(events.first(200).breaks(["z"])["z"])) / min(200, len(events)))
    events = events.first(int(_BREAKS / per_event))
    breaks = events.breaks(fields)
    weights = {label: np.exp(model.of_breaks(breaks)).astype(np.float32) for label, model in models.items()}
    return flat(breaks["z"]), flat(breaks["mT2"]), np.repeat(events.gen_weights(), counts_of(breaks)), weights


def _sums(z: Array, weights: Array) -> Sums:
    """`weights` has the columns of a model."""
    sums = (z_fractions(z, part, _EDGES) * part.sum(axis=0, dtype=float) for part in (weights, np.square(weights)))
    return Sums(*sums)


def add_fragmentation(
    content: Content, models: Mapping[str, Weigher], sim: Sample, data: Sample | None, folder: Path
) -> None:
    """Data are drawn only if they are pseudo-data with histories."""
    z, mt2, prior, weights = _first_breaks(sim, models)
    weights = {SIMULATION: np.ones((len(z), 1), np.float32)} | weights
    known = data is not None and all(file.has_collection(branches.BREAK) for file in data.files)
    measured = _first_breaks(data, {}) if data is not None and known else None
    section = Section("Fragmentation function", _TEXT + _PSEUDO_DATA * known + _EXACT * (EXACT in weights))
    numbers = content.numbers["fz"] = {"edges": _EDGES.tolist(), "breaks": len(z)}
    views = {
        "fz": ((0, np.inf), r"all $m_T^2$"),
        "fz_mT2": (_MT2_BIN, rf"${_MT2_BIN[0]} \leq m_T^2 < {_MT2_BIN[1]}$ GeV$^2$"),
    }
    for name, ((low, high), title) in views.items():
        chosen, points = (mt2 >= low) & (mt2 < high), None
        if measured is not None and (inside := (measured[1] >= low) & (measured[1] < high)).any():
            points = _sums(measured[0][inside], measured[2][inside, None])
        if not chosen.any():
            continue
        scale = prior[chosen, None].astype(np.float32)
        sums = {label: _sums(z[chosen], w[chosen] * scale) for label, w in weights.items()}
        chi2 = {label: one.chi2_per_bin(points) if points else None for label, one in sums.items()}
        curves = {label: density_curve(label, _EDGES, one) for label, one in sums.items()}
        save_densities(folder / name, _EDGES, sums, points, chi2, ("light-cone fraction  $z$", "$f(z)$"), title)
        section.add_figure(name, _CAPTIONS[name])
        numbers["averaged" if name == "fz" else "mT2Bin"] = {
            "values": {label: curve.values.tolist() for label, curve in curves.items()},
            "band": (np.zeros(len(_EDGES) - 1) if (band := curves[HOMER].band) is None else band).tolist(),
            "chi2PerBin": chi2,
        }
    if EXACT in weights:
        true = prior * weights[EXACT][:, 0]
        numbers["error"] = {label: fz_error(z, prior * w[:, 0], true) for label, w in weights.items() if label != EXACT}
        if models[HOMER].variations:
            errors = expected_fz_errors(z, prior[:, None].astype(np.float32) * weights[HOMER])
            low, median, high = np.quantile(errors, [0.16, 0.5, 0.84]).tolist()
            larger = float(np.mean(errors > numbers["error"][HOMER]))
            numbers["expectedError"] = {"median": median, "low": low, "high": high, "larger": larger}
        section.text += " The error is the mean of |f / f_true − 1| over 20 equally filled bins of z."
        section.rows = [
            ["", "f(z) error"],
            *([label, f"{error:.2%}"] for label, error in numbers["error"].items()),
        ]
    content.sections.append(section)
