"""The figure of one distribution in a report on events."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from homer_hep.numerics.arrays import Array
from homer_hep.plotting.curves import Sums, density_curve, join_sparse
from homer_hep.plotting.figures import DATA, HOMER, SIMULATION, save_ratio_figure


def save_densities(
    stem: Path,
    edges: Array,
    simulated: Mapping[str, Sums],
    data: Sums | None,
    chi2: Mapping[str, float | None],
    labels: tuple[str, str],
    title: str = "",
) -> None:
    """Without `data`, the ratio is to the unweighted simulation. Only HOMER gets a band and error bars."""
    edges, sums = join_sparse(edges, {**simulated, **({DATA: data} if data else {})})
    curves = {label: density_curve(label, edges, one, chi2.get(label)) for label, one in sums.items()}
    shown = {label: curves[label] for label in simulated}
    shown |= {label: replace(one, errors=None, band=None) for label, one in shown.items() if label != HOMER}
    reference = curves[DATA] if data else shown[SIMULATION]
    save_ratio_figure(stem, edges[:-1], edges[1:], reference, list(shown.values()), labels, title)
