"""The direct fit as a method of `fit`."""

from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from homer_hep.cluster.tasks import Workers
from homer_hep.errors import HomerError
from homer_hep.fitting.direct.engine import minimise
from homer_hep.fitting.direct.eventloss import EventLoss
from homer_hep.fitting.direct.nuisances import subtracted, systematic_covariance
from homer_hep.fitting.direct.outcome import model_of, unconstrained
from homer_hep.fitting.direct.parameters import Parameters
from homer_hep.fitting.direct.prior import SIZES, SMALL_SIZES
from homer_hep.fitting.direct.settings import nudged, settings_named
from homer_hep.fitting.direct.simulation import Simulation
from homer_hep.fitting.direct.tableloss import TableLoss
from homer_hep.fitting.fitwarnings import out_of_reach, shared_events
from homer_hep.fitting.methods import Method, Problem
from homer_hep.fitting.options import FitOptions, check_device
from homer_hep.fitting.workspace import clear_workspace, workspace
from homer_hep.generation.moreevents import card_of, seed_for
from homer_hep.histories.stored import require_histories
from homer_hep.io.provenance import Generator
from homer_hep.measurements.measurement import Measurements
from homer_hep.models.base import Model
from homer_hep.models.direct import DirectModel
from homer_hep.numerics.arrays import Array
from homer_hep.observables.summaries import Histograms, Polynomials, Summaries, WithLearned, quantile_cuts
from homer_hep.prediction.sums import predict
from homer_hep.prediction.tables import TableBins
from homer_hep.samples.blocks import Block, Blocks, ReadStored, load_blocks
from homer_hep.samples.columns import owners_of
from homer_hep.samples.sample import Sample
from homer_hep.samples.signatures import read_signatures, signatures_of
from homer_hep.samples.sources import ObservableSource
from homer_hep.weights.lund import BREAK_CLASSES, LUND_FIELDS, WITH_LEADING

_PILOT_EVENTS = 5000
# The rounds of samples, by default, if a setting needs them.
_TUNING_ROUNDS = 3


def parameters_for(problem: Problem, options: FitOptions) -> Parameters:
    without_samples = "a fit to columns cannot make any" if problem.sim.columns else None
    without_samples = (
        "--keep-effective is for a model that weights reach" if options.keep_effective else without_samples
    )
    settings = settings_named(options.tune, problem.baseline, problem.sim.files, without_samples)
    classes = len(WITH_LEADING if options.form == "leading" else BREAK_CLASSES)
    if not isinstance(problem.data, Measurements):
        if options.form == "leading":
            raise HomerError("--model leading is for published tables, and these data are events. Leave it out.")
        classes = 1
    sizes = SMALL_SIZES if options.form == "leading" and not options.keep_effective else SIZES
    parameters = Parameters.of(problem.baseline, options.form, classes, settings, sizes)
    for file in problem.sim.files:
        require_histories(file, parameters.basis.fields)
    return parameters


def load_simulation(events: Sample, parameters: Parameters, read: ReadStored, client: Workers) -> Blocks:
    history = nudged(parameters.by_weights, parameters.baseline) if parameters.by_weights else None
    return load_blocks(events, parameters.basis, client, read, history)


def allow_drawing(
    simulation: Simulation, sim: Sample, options: FitOptions, read: ReadStored, folder: Path, client: Workers
) -> None:
    """New samples go into `folder`, where a fit that was killed finds them again."""
    from homer_hep.prediction.drawing import draw_sample

    parameters, bins = simulation.parameters, simulation.summaries
    card = card_of(sim.files, f"--tune {parameters.by_samples[0].name}" if parameters.by_samples else "--iterations")
    decayed = isinstance(bins, TableBins) and bins.filler.needs_decayed

    def draw(model: DirectModel, events: int, purpose: object) -> tuple[Iterable[Block], Generator]:
        drawn = draw_sample(model, card, events, seed_for(sim.files, "fit", purpose), folder, client, decayed=decayed)
        return load_simulation(drawn, parameters, read, client), drawn.files[0].generators[0]

    simulation.draw = draw
    simulation.rounds_left = 0 if options.keep_effective else (options.iterations or _TUNING_ROUNDS) - 1
    if parameters.by_samples:
        simulation.draw_at(np.zeros(len(parameters)))


def _summaries(pilot: Array, sim: Sample, options: FitOptions) -> Summaries:
    if options.bins:
        return Histograms(quantile_cuts(pilot, options.bins))
    return (
        WithLearned.suited_to(pilot) if options.summaries == "cloud" else Polynomials.suited_to(pilot, not sim.columns)
    )


class DirectMethod(Method):
    break_fields = LUND_FIELDS

    def __init__(self, options: FitOptions) -> None:
        super().__init__(options)
        if options.smeared is not None:
            raise HomerError(
                "--sigma, --seed and the other training options belong to the paper's method. Add --method smeared."
            )
        if options.summaries != "cloud":
            check_device("direct", options.device)
        elif options.bins is not None:
            raise HomerError("--bins fits only 13 histograms, and --summaries cloud whole events. Leave one out.")
        elif options.tune:
            raise HomerError("--summaries cloud learns only what tells f(z) apart. With --tune, leave it out.")

    def check_measured(self) -> None:
        if self.options.summaries == "cloud":
            raise HomerError("--summaries cloud needs the data's events, and these are histograms. Leave it out.")
        if self.options.bins is not None:
            raise HomerError("Measured histograms are fitted by fit --method direct, in their own bins.")

    def _solve(
        self, problem: Problem, simulation: Simulation, loss: EventLoss | TableLoss, read: ReadStored, client: Workers
    ) -> DirectModel:
        options, parameters = self.options, simulation.parameters
        with ExitStack() as stack:
            if parameters.by_samples or (options.iterations or 1) > 1:
                folder = stack.enter_context(workspace(problem.folder, "samples"))
                allow_drawing(simulation, problem.sim, options, read, folder, client)
            result = minimise(simulation, loss, options.keep_effective)
        model = model_of(result, parameters, loss, options.form, options.variations)
        model.summary.update(newEvents=simulation.new_events, keepEffective=options.keep_effective)
        return model

    def _fit_tables(self, problem: Problem, data: Measurements, parameters: Parameters, client: Workers) -> Model:
        sim, loss = problem.sim, TableLoss(data, parameters, keep=self.options.keep_effective)
        bins = TableBins.of(data, sim)
        simulation = Simulation.of(
            parameters, bins, load_simulation(sim, parameters, bins.read, client), problem.baseline
        )
        loss.check(predict(simulation.parts[0].blocks, bins))
        model = self._solve(problem, simulation, loss, bins.read, client)
        model.summary.update(loss.record())
        return replace(model, marks=read_signatures(sim, client))

    def _fit_events(self, problem: Problem, data: Sample, parameters: Parameters, client: Workers) -> Model:
        read: ReadStored = ObservableSource.read
        sim, fitted, options, sim_marks = problem.sim, problem.sim, self.options, []
        if options.summaries == "cloud":
            from homer_hep.fitting.direct.learned import learn, split_for_training

            trained, fitted = split_for_training(sim)
            # Both take seconds, and find a fault in the data before the minutes of training.
            read_signatures(data, client)
            sim_marks.append(read_signatures(trained, client))
            read = learn(trained, [fitted, data], parameters.basis, parameters.centre, options.device, client)
        measured, simulated = load_blocks(data, None, client, read), load_simulation(fitted, parameters, read, client)
        summaries = _summaries(simulated.head(), sim, options)
        observed = predict(subtracted(measured, problem.backgrounds, client), summaries)
        covariance = observed.covariance + systematic_covariance(problem.systematics, sim, simulated, summaries, client)
        marks = np.concatenate([*sim_marks, signatures_of(fitted, simulated), signatures_of(data, measured)])
        warnings = shared_events(sim, data, *np.split(marks, [len(sim)]))
        warnings += [] if sim.columns else out_of_reach(simulated, measured)
        loss = EventLoss(observed.values, covariance, summaries, parameters.prior, owners_of(sim.columns))
        try:
            simulation = Simulation.of(parameters, summaries, simulated, problem.baseline)
            model = self._solve(problem, simulation, loss, read, client)
        except HomerError as error:
            raise HomerError(" ".join([str(error), *warnings])) from None
        breaks = sim.first(_PILOT_EVENTS).breaks(parameters.basis.fields)
        model.warnings.extend(unconstrained(replace(model, sample=problem.baseline), breaks) + warnings)
        model.summary.update(data=data.record(), bins=options.bins, summaries=options.summaries)
        if sim.columns:
            names = [one if isinstance(one, str) else one.files[0].name for one in problem.systematics]
            model.summary.update(columns=[one.name for one in sim.columns], systematics=names)
        return replace(model, marks=marks)

    def fit(self, problem: Problem, client: Workers) -> Model:
        parameters = parameters_for(problem, self.options)
        if parameters.by_samples or (self.options.iterations or 1) > 1:
            card_of(problem.sim.files, "--tune" if parameters.by_samples else "--iterations")
        if isinstance(problem.data, Measurements):
            return self._fit_tables(problem, problem.data, parameters, client)
        return self._fit_events(problem, problem.data, parameters, client)

    def saved(self, folder: Path) -> None:
        clear_workspace(folder)
