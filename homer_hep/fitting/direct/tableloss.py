"""The loss for published tables, with its options and its tolerance, which cross-validation chooses."""

import itertools
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import chdtrc

from homer_hep.errors import HomerError, listing
from homer_hep.fitting.direct.band import eigenvariations
from homer_hep.fitting.direct.denoising import denoised
from homer_hep.fitting.direct.engine import Loss
from homer_hep.fitting.direct.parameters import Parameters
from homer_hep.fitting.direct.steps import Linear, Minimum, band_at, minimum_of, reach_for
from homer_hep.measurements.measurement import FITTED, Measurements
from homer_hep.numerics.arrays import Array
from homer_hep.prediction.chi2 import whitened
from homer_hep.prediction.sums import Prediction

_FLOORS, _TAILS = (0.0, 0.01, 0.03), (4.0, 30.0)
_FOLDS = 5
# With fewer tables, cross-validation says too little, and the defaults hold.
_FEWEST_TABLES = 10
_FREE_NORMALISATION = 1.0
# Distance from the last sample costs this part of what the noise of unsmoothed slopes would charge. Without that, the
# large residuals of real tables pull the fit along the directions that the data hardly fix, until the weights run out.
_DISTANCE_COST = 0.3
_TOLERANCES, _COVERED = np.geomspace(1, 32, 21), 0.6827


@dataclass(frozen=True)
class Options:
    """`floor` is the least relative error of a bin, in tables that state none. `tails` are the degrees of freedom of
    Student's t. If `balanced`, every family of tables counts alike, however many bins it has.
    """

    floor: float = 0.0
    tails: float = 4.0
    balanced: bool = False


@dataclass(frozen=True)
class Smoothed:
    """The fitted bins at x. Weights follow the `noise` of the slopes, so it is taken out of the values too."""

    x: Array
    values: Array
    variances: Array
    slopes: Array
    noise: Array
    metric: Array


@dataclass
class TableLoss(Loss):
    """Held-out tables are predicted too, and never seen. The fit is to `keep` that share of the effective events."""

    every: Measurements
    parameters: Parameters
    options: Options | None = None
    keep: float | None = None
    _smoothed: Smoothed = field(init=False)
    _linear: Linear = field(init=False)
    _empty: list[str] = field(default_factory=list)
    follows_weights = False

    def __post_init__(self) -> None:
        self.fitted = self.every.with_role(FITTED)
        if not self.fitted.tables:
            raise HomerError(f'Every table in {self.every.source} is held out. Give one role = "fit".')
        self._rows = np.concatenate([np.full(len(one.value), one.role == FITTED) for one in self.every.tables])

    def check(self, unweighted: Prediction) -> None:
        """Refuse tables that do not suit the simulation."""
        values, errors = unweighted.values[self._rows], self.fitted.errors
        for table, part in zip(self.fitted.tables, self.fitted.slices, strict=True):
            if not values[part].any():
                raise HomerError(
                    f"The simulation has no event in any bin of {table.name}. Check what the table measures."
                )
            if count := int(np.sum((values[part] == 0) & (table.value > 2 * errors[part]))):
                self._empty.append(f"{count} of {table.name}")
        self.fitted.check_normalisation(values)

    def record(self) -> dict[str, Any]:
        notes = [f"{table.name}: {note}" for table in self.fitted.tables for note in table.notes]
        # Earlier fits could choose a normalisation error, and programs may read that key.
        loss = asdict(self.options or Options()) | {"normalisation": 0.0}
        return {"loss": loss, "measurements": self.fitted.record(), "notes": notes}

    def _each_bin(self, values: list[Any]) -> Array:
        return np.repeat(values, [len(table.value) for table in self.fitted.tables])

    def _smooth(self, x: Array, prediction: Prediction, *, settled: bool) -> Smoothed:
        values, variances, slopes = (
            one[self._rows] for one in (prediction.values, prediction.variances, prediction.slopes)
        )
        if settled:
            return replace(self._smoothed, x=x, values=values, noise=slopes - self._smoothed.slopes)
        smooth = denoised(slopes, values, variances, self.fitted.slices, prediction.metric)
        return Smoothed(x, values, variances, smooth, slopes - smooth, prediction.metric)

    def _whitened(self, at: Smoothed, options: Options) -> Linear:
        free = self._each_bin([table.free_normalisation for table in self.fitted.tables])
        # From the prediction: a shift in proportion to the data would favour low values.
        errors = options.floor, free * _FREE_NORMALISATION * at.values

        def found(x: Array, there: Prediction) -> Array:
            values = there.values[self._rows] - at.noise @ (x - at.x)
            return whitened(self.fitted, at.variances, values - self.fitted.values, *errors)[:, 0]

        white = whitened(self.fitted, at.variances, np.c_[at.values - self.fitted.values, at.slopes], *errors)
        return Linear(at.x, white[:, 0], white[:, 1:], at.metric, found, tails=options.tails)

    def _only(self, linear: Linear, chosen: Array, *, balanced: bool) -> Linear:
        """The loss of the `chosen` bins, with errors scaled to Huber's variance of a robust estimate."""
        families = self._each_bin([table.family for table in self.fitted.tables])[chosen]
        _, family, bins = np.unique(families, return_inverse=True, return_counts=True)
        residuals, tails = linear.residuals[chosen], linear.tails
        weights = (tails + 1) / (tails + residuals**2)
        influence = np.mean(weights * (tails - residuals**2) / (tails + residuals**2))
        spread = float(np.mean((weights * residuals) ** 2) / max(influence, 0.2) ** 2)
        return replace(
            linear,
            residuals=residuals,
            response=linear.response[chosen],
            shares=(bins.mean() / bins)[family] if balanced else 1.0,
            inflation=max(1.0, spread) if len(residuals) >= _FEWEST_TABLES else 1.0,
        )

    def _left_out(self) -> Iterator[Array]:
        """The bins of each experiment in turn, which share their systematic errors, or of a fifth of the tables."""
        groups = [table.experiment for table in self.fitted.tables]
        if len(set(groups)) < 3:
            groups = list(np.argsort(np.argsort([one.family for one in self.fitted.tables], kind="stable")) % _FOLDS)
        return (self._each_bin(groups) == group for group in sorted(set(groups)))

    def _minimum(self, linear: Linear) -> Minimum:
        return minimum_of(linear, self.parameters.prior, self.parameters.limits, reach_for(self.keep))

    def _cross_validated(self, at: Smoothed) -> Options:
        """The options with which the other tables best predict those left out, by the plain χ² over the start's."""
        if len(self.fitted.tables) < _FEWEST_TABLES:
            return Options()
        plain, scores = self._whitened(at, Options()), {}
        floors = _FLOORS if any(table.error_floor is None for table in self.fitted.tables) else _FLOORS[:1]
        balances = (False, True)[: len({table.family for table in self.fitted.tables})]
        for floor in floors:
            white = self._whitened(at, Options(floor))
            for tails, balanced in itertools.product(_TAILS, balances):
                score = 0.0
                for out in self._left_out():
                    step = self._minimum(self._only(replace(white, tails=tails), ~out, balanced=balanced)).x - at.x
                    before = plain.residuals[out]
                    score += np.sum((before + plain.response[out] @ step) ** 2) / (before @ before)
                scores[Options(floor, tails, balanced)] = score
        return min(scores, key=scores.__getitem__)

    def near(self, x: Array, prediction: Prediction, *, settled: bool) -> Linear:
        self._smoothed = self._smooth(x, prediction, settled=settled)
        self.options = self.options or self._cross_validated(self._smoothed)
        every = np.ones(len(self._smoothed.values), bool)
        linear = self._only(self._whitened(self._smoothed, self.options), every, balanced=self.options.balanced)
        simulated = self._smoothed.variances
        noisy = simulated / (simulated + self.fitted.errors**2 + (self.options.floor * self.fitted.values) ** 2)
        self._linear = replace(linear, distance_cost=_DISTANCE_COST * float(linear.weights(linear.residuals) @ noisy))
        return self._linear

    def tolerance(self, linear: Linear, variations: int | None) -> float:
        """The least with which band and errors together hold 68% of the bins left out, within that count's noise."""
        if len(self.fitted.tables) < _FEWEST_TABLES:
            return 1.0
        assert self.options is not None
        at, folds = self._smoothed, []
        plain, white = self._whitened(at, Options()), self._whitened(at, self.options)
        for out in self._left_out():
            others = self._only(white, ~out, balanced=self.options.balanced)
            folds.append((others, plain.response[out], plain.residuals[out], self._minimum(others).x - at.x))
        bins = len(at.values)
        for tolerance in _TOLERANCES:
            inside = 0
            for others, response, residuals, step in folds:
                band = band_at(others, tolerance, self.parameters.prior, self.parameters.limits, self.keep)
                shifts = eigenvariations(self.parameters, band, at.metric, variations)
                inside += np.sum((residuals + response @ step) ** 2 < 1 + np.sum((response @ shifts.T) ** 2, axis=1))
            if inside >= _COVERED * bins - 2 * np.sqrt(_COVERED * (1 - _COVERED) * bins):
                break
        return float(tolerance)

    def quality(self, fitted: float) -> dict[str, Any]:
        chi2, dof = float(np.sum(self._linear.residuals**2)), len(self._linear.residuals) - round(fitted)
        return {"chi2": chi2, "dof": dof, "pValue": float(chdtrc(dof, chi2)) if dof > 0 else 1.0}

    def warnings(self) -> list[str]:
        found = []
        if self._empty:
            told = listing(self._empty)
            found.append(f"Some measured bins lie outside the simulation's reach, with no event in them: {told}.")
        if 1 < len(self.fitted.tables) < _FEWEST_TABLES:
            found.append(
                "Tables of one experiment share events, and the correlations between them are not published. "
                "The fit takes them as independent, so the band is probably too narrow."
            )
        return found
