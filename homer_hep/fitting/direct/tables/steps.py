"""The Gauss–Newton steps of a fit to tables, and the samples that each one needs."""

from __future__ import annotations

import secrets
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.linalg import block_diag

from homer_hep import __version__
from homer_hep.errors import HomerError, listing
from homer_hep.fitting.direct.tables.band import model_at
from homer_hep.fitting.direct.tables.coordinates import Scores, coordinates_for
from homer_hep.fitting.direct.tables.denoising import denoised
from homer_hep.fitting.direct.tables.loss import Linear
from homer_hep.fitting.direct.tables.summing import Draw, Summer
from homer_hep.fitting.direct.tables.sums import Predicted, Sums, predicted, slopes
from homer_hep.fitting.direct.tables.tunable import PRIOR_STEPS, REACH_STEPS, design, tunable
from homer_hep.fitting.methods import Problem
from homer_hep.fitting.options import FitOptions
from homer_hep.generation.moreevents import card_of, seed_for
from homer_hep.generation.tabulation import tabulate
from homer_hep.io import branches
from homer_hep.io.digests import callable_digest
from homer_hep.io.provenance import drawn_theta
from homer_hep.measurements.filling import BinFiller
from homer_hep.measurements.measurement import FITTED, Measurements
from homer_hep.models.direct import DirectModel
from homer_hep.physics.arrays import Array
from homer_hep.physics.basis import LUND_TERMS, PARAMETERS
from homer_hep.physics.lund import Lund
from homer_hep.samples.sample import Sample

if TYPE_CHECKING:
    from distributed import Client

# The extra samples for the settings' slopes hold this many times the simulation's events.
_DESIGN_SIZE = 1.6
# The RMS of a history's ln w between two points at which the slopes of one count half for the other.
_NEAR = 2.0
# A fit by weights alone keeps at least about this share of effective events.
_FEWEST_BY_WEIGHTS = 0.02


def filler_for(measurements: Measurements, sim: Sample) -> BinFiller:
    filler = BinFiller(measurements, sim.sqrt_s)
    filler.check(
        has_decayed=all(branches.counter(branches.DECAYED) in file.branches for file in sim.files),
        has_flavours=all(branches.PRIMARY_FLAVOUR in file.branches for file in sim.files),
    )
    return filler


def definition(measurements: Measurements) -> list[Any]:
    """All that decides the tables' sums, and none of their data. It never repeats if a function cannot be told."""
    known: dict[Any, str] = {}
    rows = []
    for table in measurements.tables:
        function = table.observable.function
        if function not in known:
            known[function] = callable_digest(function) or secrets.token_hex(8)
        about = (table.observable.key, table.observable.mean, table.particles, table.axes, table.flavours)
        rows.append([known[function], *about, table.normalisation, table.per_particle, *table.low, *table.high])
    return rows


class Steps:
    """Gives the linear prediction of the fitted tables at each point. Held-out ones are summed too, and never seen."""

    def __init__(self, problem: Problem, options: FitOptions, store: Path, client: Client) -> None:
        self.sim, self.baseline, self._client = problem.sim, problem.baseline, client
        every = problem.data
        assert isinstance(every, Measurements)
        self.fitted = every.with_role(FITTED)
        if not self.fitted.tables:
            raise HomerError(f'Every table in {every.source} is held out. Give one role = "fit".')
        self._rows = np.concatenate([np.full(len(table.value), table.role == FITTED) for table in every.tables])
        drawn = drawn_theta(self.baseline)
        if options.form == "lund" and drawn is not None and (len(drawn) > PARAMETERS or drawn[LUND_TERMS:].any()):
            raise HomerError("--model lund needs a simulation with a Lund f(z). Use one that was made without a model.")
        self.coordinates, self.settings = coordinates_for(options.form, drawn), tunable(options.tune, self.baseline)
        if options.tune or options.rounds > 1:
            self._card = card_of(self.sim.files, "--tune" if options.tune else "--iterations")
        self._summer = Summer(filler_for(every, self.sim), self.sim.first(1), store=store)
        self._key = [__version__, definition(every), options.form, self.sim.sqrt_s]
        self._scores: list[tuple[Array, Sums]] = []
        self._noisy = self._of_settings = np.zeros((self._rows.sum(), 0))
        self.start = np.zeros(len(self.coordinates.scaled) + len(self.settings))
        self.effective_events = 0.0
        self.new_events = 0
        # For weights whose logarithm is normal with variance v, the effective share of the events is exp(−v).
        share = options.keep_effective or (_FEWEST_BY_WEIGHTS if options.rounds == 1 and not options.tune else 0)
        self.reach = float(np.sqrt(-np.log(share))) if share else np.inf

    def model(self, x: Array) -> DirectModel:
        return model_at(x, self.baseline, self.coordinates, self.settings)

    def _scoring(self, x: Array) -> Summer:
        theta = self.coordinates.theta(x)
        scores = Scores(Lund.from_settings(self.baseline.settings), self.coordinates, theta)
        return replace(self._summer, extra=scores, key=[self._key, theta.tolist()])

    def _draw(self, x: Array, events: int, *purpose: object) -> Draw:
        model = self.model(x)
        card = [*self._card, *(f"{name} = {value!r}" for name, value in model.tuned.items())]
        self.new_events += events
        table = tabulate(model) if model.theta.any() else None
        return Draw(card, seed_for(self.sim.files, *purpose), events, table)

    def _denoised(self, noisy: Array, of: Predicted, noise: Array) -> Array:
        return denoised(noisy, of.values[self._rows], of.variances[self._rows], self.fitted.slices, noise)

    def _vary_settings(self) -> None:
        """The slopes of the settings, from extra samples that also serve the slopes of f(z)."""
        points, filler = design(self.settings), self._summer.filler
        events = max(200, round(_DESIGN_SIZE * len(self.sim) / len(points)))
        of_fz = self.start[: len(self.coordinates.scaled)]
        draws = [self._draw(np.append(of_fz, point), events, "slopes", row) for row, point in enumerate(points)]
        sums = self._scoring(self.start).draws(draws, "Samples for the settings' slopes", self._client)
        values = np.array([predicted(filler, one).values[self._rows] for one in sums])
        self._scores.append((self.start, together := sum(sums[1:], sums[0])))
        pooled = predicted(filler, together)
        noisy = values.T @ (points - points.mean(axis=0)) / len(points)
        self._of_settings = self._denoised(noisy, pooled, np.eye(len(self.settings)))

    def _linear(self, x: Array, sums: Sums) -> Linear:
        """Slopes change slowly and are noisy, so all samples so far count, and the nearer the more."""
        filler, size = self._summer.filler, len(self.coordinates.scaled)
        steps = [((x - at)[:size], one) for at, one in self._scores]
        near = [one.times(1 / (1 + step @ one.outer @ step / one.weights[1] / _NEAR**2)) for step, one in steps]
        pooled, now = sum(near[1:], near[0]), predicted(filler, sums)
        fisher = pooled.outer / pooled.weights[1]
        self._noisy = slopes(filler, pooled)[self._rows]
        self.effective_events = sums.effective_events
        ranges = [((one.low - one.start) / one.step, (one.high - one.start) / one.step) for one in self.settings]
        low, high = np.array([*[(-np.inf, np.inf)] * size, *np.clip(ranges, -REACH_STEPS, REACH_STEPS)]).T
        return Linear(
            x,
            now.values[self._rows],
            now.variances[self._rows],
            np.hstack([self._denoised(self._noisy, predicted(filler, pooled), fisher), self._of_settings]),
            block_diag(fisher, np.eye(len(self.settings))),
            np.append(np.ones(size), np.full(len(self.settings), PRIOR_STEPS)),
            np.append(self.coordinates.scaled, np.zeros(len(self.settings), bool)),
            low,
            high,
            self.reach,
        )

    def first(self) -> tuple[Linear, list[str]]:
        """On the simulation itself, once the tables are known to suit it. Also cautions about them."""
        sums = self._scoring(self.start).sample(self.sim, self._client)
        cautions = _check_filled(self.fitted, sums.totals[: len(self._rows)][self._rows] != 0)
        self.fitted.check_normalisation(predicted(self._summer.filler, sums).values[self._rows])
        self._scores.append((self.start, sums))
        if self.settings:
            self._vary_settings()
        return self._linear(self.start, sums), cautions

    def drawn(self, x: Array, number: int) -> Linear:
        draw = self._draw(x, len(self.sim), "iteration", number)
        (sums,) = self._scoring(x).draws([draw], f"Iteration {number}", self._client)
        self._scores.append((x, sums))
        return self._linear(x, sums)

    def weighted(self, x: Array, first: Linear) -> Linear:
        """The simulation with weights. Its values follow the noise of the first slopes, which is taken out."""
        model = replace(self.model(x), sample=self.baseline)
        sums = replace(self._summer, weigher=model.weights, store=None).sample(self.sim, self._client)
        now = predicted(self._summer.filler, sums)
        values = now.values[self._rows] - (self._noisy - first.slopes) @ (x - first.at)
        self.effective_events = sums.effective_events
        return replace(first, at=x, values=values, variances=now.variances[self._rows])

    def towards(self, x: Array, goal: Array) -> Array:
        """As far as f(z) can still be normalised. Rounded, so that another machine finds the same stored sums."""
        basis, step = self.model(x).basis, goal - x
        while not basis.is_normalisable(self.coordinates.theta(x + 1.1 * step)) and np.abs(step).max() > 1e-6:
            step = 0.8 * step
        return np.round(x + step, 4)


def _check_filled(measurements: Measurements, filled: Array) -> list[str]:
    """Refuse a table with no simulated event, and warn about a measured bin with none."""
    errors, empty = measurements.errors, []
    for table, part in zip(measurements.tables, measurements.slices, strict=True):
        if not filled[part].any():
            raise HomerError(f"The simulation has no event in any bin of {table.name}. Check what the table measures.")
        if count := int(np.sum(~filled[part] & (table.value > 2 * errors[part]))):
            empty.append(f"{count} of {table.name}")
    if not empty:
        return []
    return [f"Some measured bins lie outside the simulation's reach, with no event in them: {listing(empty)}."]
