"""The trust-region loop of every direct fit. The data only supply a loss."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from homer_hep.errors import HomerError
from homer_hep.fitting.direct.parameters import Parameters
from homer_hep.fitting.direct.simulation import Simulation
from homer_hep.fitting.direct.steps import Linear, Minimum, minimum_of, reach_for
from homer_hep.numerics.arrays import Array
from homer_hep.prediction.sums import FOLDS, Prediction
from homer_hep.progress import progress_bar
from homer_hep.samples.blocks import one_blas_thread

MAX_STEPS = 40
# The fit ends when a checked step was within the band, and what is left is below this part of it.
_TOLERANCE = 0.2
# The first and the largest radius, as the RMS change of an event's ln w.
_RADIUS, _LARGEST_RADIUS = 1.0, 1.5
# A new sample needs no weights, so it is drawn up to this much further on.
_LEAP = 2.5
# A step is kept if it gains this part of what was predicted, and the radius grows beyond the second.
_KEPT, _GOOD = 0.25, 0.75
# A miss of the loss that says nothing against a step.
_NEGLIGIBLE = 0.05
# After a whole step this short, or this many of them, the loss keeps its weighting and so has one minimum.
_SHORT, _WHOLE_STEPS = 0.3, 2
# Shares of effective events. A new sample is drawn below the first, and below the second after a failed step.
# Below the third, a fit that may draw none stops.
_RUN_OUT, _THIN, _FEWEST = 0.1, 0.5, 0.02
# A count of effective events is noisy, so this part of the share to keep is enough.
_NEARLY = 0.9


class Loss(ABC):
    # At the minimum, a new sample is worth drawing if the weights keep less than this share of the events.
    enough = _THIN
    # Whether weighted events give slopes that are good enough to replace those of an unweighted sample.
    follows_weights = True

    @abstractmethod
    def near(self, x: Array, prediction: Prediction, *, settled: bool) -> Linear:
        """If `settled`, whatever the last call estimated from the simulation's noise stays as it was."""

    @abstractmethod
    def quality(self, fitted: float) -> dict[str, Any]:
        """chi2, dof and pValue at the last point, where the data have fixed this many parameters."""

    def tolerance(self, linear: Linear, variations: int | None) -> float:
        """What the errors must be multiplied by, beyond the inflation, for a band that holds."""
        return 1.0

    @abstractmethod
    def warnings(self) -> list[str]: ...


@dataclass(frozen=True)
class Result:
    """`rounds` has the figures with which the fit left each round of samples. The last are its own."""

    linear: Linear
    rounds: list[dict[str, Any]]
    steps: int
    converged: bool
    ran_out: bool
    keep: float | None


def _figures(loss: Loss, linear: Linear, minimum: Minimum, prediction: Prediction) -> dict[str, Any]:
    fitted = min(float(np.sum(minimum.information * minimum.covariance)), len(linear.residuals))
    size = minimum.over_band(minimum.x - linear.x, linear.metric)
    return loss.quality(fitted) | {"effectiveEvents": prediction.effective_events, "stepOverBand": size}


def _step_within(radius: float, minimum: Minimum, linear: Linear, parameters: Parameters) -> tuple[Array, bool]:
    """Also whether the radius left it whole."""
    held = minimum.objective.within(radius, linear.x, linear.metric)
    step = held.best - linear.x
    while not parameters.is_physical(linear.x + 1.1 * step) and np.abs(step).max() > 1e-9:
        step = 0.8 * step
    return step, held is minimum.objective


def _next_sample(parameters: Parameters, linear: Linear, share: float, least: float) -> Array | None:
    """Where to draw, if weights that now keep this `share` would keep less than the `least` at the minimum."""
    leap = _step_within(_LEAP, minimum_of(linear, parameters.prior, parameters.limits), linear, parameters)[0]
    return linear.x + leap if share * np.exp(-leap @ linear.metric @ leap) < least else None


@one_blas_thread()
def minimise(simulation: Simulation, loss: Loss, keep: float | None = None, start: Array | None = None) -> Result:
    """With `keep`, x stays where the weights keep that share of the effective events."""
    parameters = simulation.parameters
    x = np.zeros(len(parameters)) if start is None else start
    radius, checked, whole_steps, rounds = _RADIUS, np.inf, 0, []
    reach = reach_for(keep)
    prediction, drawn_at, failed = simulation.predict(x), 0 * x, False
    linear = loss.near(x, prediction, settled=False)
    with progress_bar("Steps of the fit", None) as advance:
        for steps in range(MAX_STEPS + 1):
            share = prediction.effective_events / simulation.worth
            if not prediction.effective_events > FOLDS:
                raise HomerError(
                    "The fit diverged: a few events carry all the weight. The data are too far from the "
                    "simulation. Generate a baseline closer to the data, or more events."
                )
            minimum = minimum_of(linear, parameters.prior, parameters.limits, reach, drawn_at)
            figures = _figures(loss, linear, minimum, prediction)
            done = checked <= 1 and figures["stepOverBand"] < _TOLERANCE
            if keep and share < _NEARLY * keep and max(checked, figures["stepOverBand"]) <= 1:
                reach, checked = np.sqrt(x @ linear.metric @ x * np.log(keep) / np.log(share)), np.inf
                continue
            ran_out = not done and share < min(_FEWEST, (keep or 1) / 2)
            ready = done or not loss.follows_weights
            least = loss.enough if ready else _THIN if failed else _RUN_OUT
            due = simulation.rounds_left and (ready or share < least)
            if due and (far := _next_sample(parameters, linear, share, least)) is not None:
                rounds.append(figures)
                simulation.rounds_left -= 1
                x = drawn_at = far
                simulation.draw_at(x)
                # Slopes are best known where the weights are even, so the loss keeps these.
                checked, whole_steps, radius = np.inf, _WHOLE_STEPS + 1, max(radius, _RADIUS / 2)
                prediction = simulation.predict(x)
                linear = loss.near(x, prediction, settled=False)
                continue
            if done or ran_out or steps == MAX_STEPS:
                break
            advance()
            step, whole = _step_within(radius, minimum, linear, parameters)
            there, length = x + step, float(np.sqrt(step @ linear.metric @ step))
            gain = minimum.objective.height(x) - minimum.objective.height(there)
            found = linear.found(there, simulation.predict(there, as_before=True))
            miss = linear.loss(found) - linear.loss(linear.residuals + linear.response @ step) - _NEGLIGIBLE
            if failed := not miss <= (1 - _KEPT) * gain:
                radius = length / 2
                continue
            if whole:
                whole_steps += _WHOLE_STEPS if length < _SHORT else 1
            elif miss <= (1 - _GOOD) * gain:
                radius = min(1.5 * radius, _LARGEST_RADIUS)
            x, checked = there, minimum.over_band(step, linear.metric)
            prediction = simulation.predict(x)
            settled = length < _RADIUS and (whole_steps > _WHOLE_STEPS or radius < _SHORT)
            linear = loss.near(x, prediction, settled=settled or not loss.follows_weights)
    converged = not ran_out and max(checked, figures["stepOverBand"]) <= 1
    return Result(linear, [*rounds, figures], steps, bool(converged), ran_out, keep)
