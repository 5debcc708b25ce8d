"""From a table as published, and its section of the measurements file, to a measurement."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from homer_hep.errors import HomerError, listing, near_matches
from homer_hep.measurements.covariance import Covariance, Diagonal, at_least, of_bins
from homer_hep.measurements.givencovariance import given_covariance
from homer_hep.measurements.keys import BorrowedEdges, TableSection
from homer_hep.measurements.limits import MAX_CORRELATED_BINS
from homer_hep.measurements.measurement import QUARKS, Measurement
from homer_hep.measurements.quantities import VECTOR_RATIO, BuiltIn, Observable
from homer_hep.measurements.species import selection_name, species_of
from homer_hep.measurements.table import Table, TableFile
from homer_hep.measurements.totals import words
from homer_hep.numerics.arrays import Array

# Published edges are rounded: neighbours may overlap by this part of a bin.
_OVERLAP = 0.02


def _with_edges(table: Table, file: TableFile, edges: BorrowedEdges) -> Table:
    """`table` in the bins of another, or in the last of them if it has fewer."""
    other, size = file.find(edges.id), len(table.value)
    if len(other.value) < size:
        raise HomerError(f"it has {size} bins, and {edges.id} has edges for only {len(other.value)}.")
    low, high = other.low[-size:] / edges.divided_by, other.high[-size:] / edges.divided_by
    if ((low > table.high) | (high < table.low)).any():
        raise HomerError(f"the edges of {edges.id} miss its own bins. Check `id` and `divided_by` in its `edges`.")
    return replace(table, low=low, high=high)


def _correlated(table: Table, names: list[str]) -> list[Array]:
    """The shifts of the named sources. Letter case and separators matter only between two that are alike."""
    found = []
    for name in names:
        alike = [label for label in table.sources if "".join(words(label)) == "".join(words(name))]
        if name not in table.sources and len(alike) != 1:
            hint = near_matches(name, table.sources) or f" It has {listing(table.sources) or 'none'}."
            raise HomerError(f"it has no error source {name}.{hint}")
        found.append(name if name in table.sources else alike[0])
    for name in found:
        if within := [part for part in table.sums.get(name, ()) if part in found]:
            raise HomerError(f"its error {name} already includes {listing(within)}. List only one in `correlated`.")
    return [table.sources[name] for name in dict.fromkeys(found)]


def _covariance(
    name: str, table: Table, section: TableSection, floor: float, folder: Path, file: TableFile
) -> tuple[Covariance, list[str]]:
    """Over all the table's bins, with notes. An asymmetric error counts as the mean of its two sides."""
    if section.covariance is not None and section.correlated:
        raise HomerError("a covariance already holds every correlation. Remove `correlated`.")
    is_square = section.covariance is not None or section.correlated or section.normalisation == "counts"
    if is_square and len(table.value) > MAX_CORRELATED_BINS:
        raise HomerError(
            f"it has {len(table.value):,} bins, and the limit is {MAX_CORRELATED_BINS:,} for a table with a "
            '`covariance`, with `correlated` errors or of "counts". Merge its bins.'
        )
    covariance: Covariance = Diagonal(((table.error_down + table.error_up) / 2) ** 2)
    notes: list[str] = []
    if section.covariance is not None:
        covariance, notes = given_covariance(name, table, section.covariance, file, folder)
    correlated = _correlated(table, section.correlated)
    for shift in correlated:
        covariance = np.asarray(covariance) + (np.outer(shift, shift) - np.diag(shift**2))
    # The diagonal must hold at least its correlated part, whatever rounding did to the total.
    return at_least(covariance, np.maximum((floor * table.value) ** 2, sum(one**2 for one in correlated))), notes


def _shared(table: Table, section: TableSection) -> dict[str, Array]:
    for name, size in section.systematics.items():
        if isinstance(size, list) and len(size) != len(table.value):
            raise HomerError(f"the systematic {name} has {len(size)} values for {len(table.value)} bins.")
    return {name: np.array(size) * table.value for name, size in section.systematics.items()}


def _usable(table: Table, section: TableSection, observable: Observable, variance: Array) -> tuple[Array, list[str]]:
    reasons = {"with zero error": variance == 0, "with a blank or NaN variance": np.isnan(variance)}
    if not (observable.mean or observable.integer):
        reasons["of zero width"] = table.low == table.high
    if section.range is not None:
        margin = _OVERLAP * (table.high - table.low)
        reasons["outside the range"] = (table.low + margin < section.range[0]) | (
            table.high - margin > section.range[1]
        )
    notes = [
        f"bins {reason} left out, at {listing(f'{low:g}' for low in table.low[bad])}"
        for reason, bad in reasons.items()
        if bad.any()
    ]
    kept = np.flatnonzero(~np.any(list(reasons.values()), axis=0))
    if not len(kept):
        raise HomerError(f"no bin is left ({'; '.join(notes)}).")
    if observable.mean and len(kept) > 1:
        raise HomerError(f"a mean is one value, and the table has {len(kept)}. Choose one with `range`.")
    return kept[np.argsort(table.low[kept], kind="stable")], notes


def _normalisation(section: TableSection, observable: Observable) -> str:
    if observable.mean:
        if section.normalisation:
            raise HomerError("a mean has no normalisation. Remove that key.")
        return "mean"
    return section.normalisation or ("probability" if observable.integer else "density")


def _check_keys(section: TableSection, observable: Observable, particles: str, normalisation: str) -> None:
    built_in = observable.function if isinstance(observable.function, BuiltIn) else None
    if built_in and built_in.is_shape and species_of(particles):
        raise HomerError(f"{section.observable} is an event shape. Its particles must be all, visible or charged.")
    spins = {one % 10 for one in species.ids} if (species := species_of(particles)) else set()
    if built_in == VECTOR_RATIO and spins != {1, 3}:
        raise HomerError('vectorRatio needs mesons of spin 0 and of spin 1, and no others, as in particles = "B,B*".')
    if section.axes and not (built_in and built_in.has_axes):
        raise HomerError(f"{section.observable} takes no `axes`. Remove that key.")
    if built_in and built_in.has_axes and species_of(particles) and not section.axes:
        raise HomerError('one species does not define the axes of an event. Add axes = "charged", "visible" or "all".')
    if section.per == "particle" and (normalisation in ("mean", "counts") or (built_in and not built_in.is_spectrum)):
        raise HomerError('per = "particle" is for the density or probability of a spectrum. Remove that key.')
    if section.free_normalisation and normalisation in ("mean", "counts"):
        raise HomerError(f'as "{normalisation}" it has no normalisation to set free. Remove `free_normalisation`.')


def _family(observable: Observable, particles: str) -> str:
    if species := species_of(particles):
        return "heavy" if species.is_heavy else "identified"
    return "shapes" if isinstance(observable.function, BuiltIn) and observable.function.is_shape else "inclusive"


def measurement(
    name: str, file: TableFile, section: TableSection, observable: Observable, floor: float, folder: Path
) -> Measurement:
    table = file.find(section.id)
    try:
        particles = selection_name(section.particles)
        table = _with_edges(table, file, section.edges) if section.edges else table
        covariance, read_as = _covariance(name, table, section, floor, folder, file)
        kept, notes = _usable(table, section, observable, covariance.diagonal())
        shared = {source: shift[kept] for source, shift in _shared(table, section).items()}
        normalisation = _normalisation(section, observable)
        _check_keys(section, observable, particles, normalisation)
        low, high, value = table.low[kept], table.high[kept], table.value[kept]
        half = section.point_width / 2 * (low == high)
        low, high = low - half, high + half
        if (high[:-1] - low[1:] > _OVERLAP * (high - low)[1:]).any():
            raise HomerError("its bins overlap, so it is not a histogram.")
        if normalisation == "counts":
            if value.sum() <= 0 or len(kept) < 2:
                raise HomerError("counts need two or more bins with a positive sum.")
            # Scaling to a sum of 1 correlates the bins.
            response = (np.eye(len(kept)) - value[:, None] / value.sum()) / value.sum()
            value, covariance = value / value.sum(), response @ np.asarray(of_bins(covariance, kept, 1)) @ response.T
            shared = {source: response @ shift for source, shift in shared.items()}
        else:
            value, covariance = section.scale * value, of_bins(covariance, kept, section.scale)
            shared = {source: section.scale * shift for source, shift in shared.items()}
    except HomerError as error:
        raise HomerError(f"{name}: {error}") from error
    return Measurement(
        name,
        observable,
        particles,
        tuple(sorted({QUARKS[quark] for quark in section.flavours})),
        normalisation,
        section.role,
        low,
        high,
        value,
        covariance,
        shared,
        (*table.notes, *notes, *read_as),
        family=section.family or _family(observable, particles),
        experiment=section.experiment,
        free_normalisation=section.free_normalisation,
        per_particle=section.per == "particle",
        axes=section.axes or "",
    )
