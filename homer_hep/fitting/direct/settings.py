"""Fitting flavour and p_T settings to events along with f(z), from the histories alone.

A setting's parameter is u = ln(value / the simulation's). A history's ln w is taken to second order in these, so its
slopes and curvatures are further columns of the design.
"""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.linalg import block_diag

from homer_hep.errors import HomerError, listing
from homer_hep.io.eventfiles import Reader
from homer_hep.io.provenance import Generator
from homer_hep.models.direct import DirectModel
from homer_hep.models.exact import Exact, ExactModel
from homer_hep.physics.arrays import Array
from homer_hep.physics.basis import PARAMETERS, Basis
from homer_hep.physics.reach import FLAGS, REACHED, Z, reached_name
from homer_hep.samples.parts import read_history

# The prior's width of u, the step of the differences, and how far the second order is good to about 5%.
WIDTH, _STEP, _TRUSTED = 0.5, 0.05, 0.3


@dataclass(frozen=True)
class Settings:
    names: tuple[str, ...]
    baseline: Generator

    @classmethod
    def named(cls, typed: Sequence[str], baseline: Generator) -> Self:
        try:
            names = tuple(reached_name(name, baseline.settings) for name in typed)
        except HomerError as error:
            raise HomerError(f"--tune needs measured tables as data for what weights do not reach. {error}") from None
        for name in names:
            if name.startswith(Z) or name in FLAGS or not baseline.settings.get(name) or names.count(name) > 1:
                raise HomerError(
                    f"--tune {name}: with events as data, name once each StringFlav: or StringPT: number that is not "
                    "0 in the simulation. f(z) is always fitted."
                )
        # Refuses a sample whose flavours and kicks follow other rules.
        Exact(settings={name: np.clip(0.99 * baseline.settings[name], *REACHED[name]) for name in names}).model(
            baseline
        )
        return cls(names, baseline.undrawn)

    @property
    def _pairs(self) -> list[tuple[int, int]]:
        return list(itertools.combinations_with_replacement(range(len(self.names)), 2))

    def _terms(self, u: Array) -> tuple[Array, Array]:
        """What multiplies each column of the design, and its derivatives."""
        unit = np.eye(len(u))
        slopes = [unit[i] * u[j] + unit[j] * u[i] for i, j in self._pairs]
        return np.append(u, [u[i] * u[j] for i, j in self._pairs]), np.vstack([unit, *slopes])

    @functools.cached_property
    def _points(self) -> Array:
        unit = np.eye(len(self.names))
        return _STEP * np.array(
            [0 * unit[0], *unit, *(-unit[i] if i == j else unit[i] + unit[j] for i, j in self._pairs)]
        )

    @functools.cached_property
    def model(self) -> ExactModel:
        """Its columns are the `_points`. The last is repeated where that makes their number odd."""
        points = self._points[np.minimum(np.arange(len(self._points) | 1), len(self._points) - 1)]
        varied = {name: self.baseline.settings[name] * np.exp(u) for name, u in zip(self.names, points.T, strict=True)}
        return ExactModel(baseline=self.baseline, varied=varied, names=("",) * (len(points) // 2))

    def design(self, reader: Reader, start: int, stop: int) -> Array:
        logs = self.model.log_weights(*read_history(reader, self.model, start, stop))[:, 1 : len(self._points)]
        return logs @ np.linalg.inv([self._terms(u)[0] for u in self._points[1:]]).T

    def coefficients(self, basis: Basis, parameters: Array) -> tuple[Array, Array]:
        """As `Basis.coefficients`, for θ followed by the u."""
        values, slopes = zip(
            basis.coefficients(parameters[:PARAMETERS]), self._terms(parameters[PARAMETERS:]), strict=True
        )
        return np.concatenate(values), block_diag(*slopes)

    def into(self, model: DirectModel) -> DirectModel:
        """`model` has the u at the end of its θ."""
        u, errors = model.theta[PARAMETERS:], np.sqrt(np.diag(model.covariance))[PARAMETERS:]
        names, starts = np.array(self.names), np.array([self.baseline.settings[name] for name in self.names])
        values = np.clip(starts * np.exp(u), *np.array([REACHED[name] for name in self.names]).T)
        rows = zip(self.names, starts.tolist(), values.tolist(), (np.abs(values) * errors).tolist(), strict=True)
        tuned: dict[str, Any] = {name: dict(zip(("start", "value", "error"), row, strict=True)) for name, *row in rows}
        for chosen, told in (
            (errors > 0.9 * WIDTH, "These observables say almost nothing about {}."),
            (np.abs(u) > _TRUSTED, "{} moved so far that the result is rough. Fit again with a simulation near it."),
            (values != starts * np.exp(u), "{} would leave PYTHIA's range, and was put at its end after the fit."),
        ):
            model.warnings.extend([told.format(listing(names[chosen]))] * bool(chosen.any()))
        fitted = {name: one["value"] for name, one in tuned.items()}
        return replace(
            model,
            baseline=replace(model.baseline, settings=model.baseline.settings | fitted),
            summary=model.summary | {"tuned": tuned},
            theta=model.theta[:PARAMETERS],
            covariance=model.covariance[:PARAMETERS, :PARAMETERS],
            shifts=model.shifts[:, :PARAMETERS],
            tuned_shifts=dict(zip(self.names, (values * model.shifts[:, PARAMETERS:]).T, strict=True)),
            tuned_ranges={name: np.array(REACHED[name], float) for name in self.names},
        )
