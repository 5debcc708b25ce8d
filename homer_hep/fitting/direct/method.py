"""The direct fit as a method of `fit`."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from homer_hep.errors import HomerError
from homer_hep.fitting.cautions import out_of_reach, shared_events
from homer_hep.fitting.direct.blockfit import fit_basis, fit_blocks
from homer_hep.fitting.direct.iteration import iterate
from homer_hep.fitting.direct.moments import Target, predict
from homer_hep.fitting.direct.nuisances import subtracted, systematic_covariance
from homer_hep.fitting.direct.settings import Settings
from homer_hep.fitting.direct.tables.tablefit import fit_tables
from homer_hep.fitting.methods import Method, Problem
from homer_hep.fitting.options import FitOptions, check_device
from homer_hep.fitting.workspace import clear_workspace, workspace
from homer_hep.measurements.measurement import Measurements
from homer_hep.models.base import Model
from homer_hep.physics.arrays import Array
from homer_hep.physics.lund import LUND_FIELDS, Lund
from homer_hep.physics.summaries import Histograms, Polynomials, Summaries, WithLearned, quantile_cuts
from homer_hep.samples.baseline import baseline_of
from homer_hep.samples.blocks import ReadStored, load_blocks
from homer_hep.samples.columns import owners_of
from homer_hep.samples.parts import require_history
from homer_hep.samples.sample import Sample
from homer_hep.samples.signatures import read_signatures, signatures_of
from homer_hep.samples.sources import ObservableSource

if TYPE_CHECKING:
    from distributed import Client


_PILOT_EVENTS = 5000
# A fit to a mismodelled column runs away. At this share of effective events it stops, and names the column.
_FEWEST_FOR_COLUMNS = 0.03


def _summaries(pilot: Array, options: FitOptions) -> Summaries:
    if options.bins:
        return Histograms(quantile_cuts(pilot, options.bins))
    return (WithLearned if options.summaries == "cloud" else Polynomials).suited_to(pilot)


def _fit_events(
    problem: Problem, sim: Sample, data: Sample, options: FitOptions, fewest: float, client: Client
) -> Model:
    baseline, form = baseline_of(sim.files, LUND_FIELDS), options.form
    if (settings := Settings.named(options.tune, baseline) if options.tune else None) is not None:
        for file in sim.files:
            require_history(file, settings.model)
    read: ReadStored = ObservableSource.read
    fitted, sim_marks = sim, []
    if options.summaries == "cloud":
        from homer_hep.fitting.direct.learned import learn, split_for_training

        trained, fitted = split_for_training(sim)
        # Both take seconds, and find a fault in the data before the minutes of training.
        read_signatures(data, client)
        sim_marks.append(read_signatures(trained, client))
        read = learn(trained, [fitted, data], *fit_basis(baseline), options.device, client)
    measured = load_blocks(data, None, client, read)
    simulated = load_blocks(
        fitted, Lund.from_settings(baseline.settings), client, read, settings.design if settings else None
    )
    pilot = simulated.head()
    summaries = Polynomials.suited_to(pilot, usual=False) if sim.columns else _summaries(pilot, options)
    observed = predict(subtracted(measured, problem.backgrounds, client), summaries)
    target = Target(observed.values, observed.covariance)
    if problem.systematics:
        widened = target.covariance + systematic_covariance(problem.systematics, sim, simulated, summaries, client)
        target = replace(target, covariance=widened)
    marks = np.concatenate([*sim_marks, signatures_of(fitted, simulated)]), signatures_of(data, measured)
    cautions = shared_events(sim, data, *marks) + ([] if sim.columns else out_of_reach(simulated, measured))
    fewest = _FEWEST_FOR_COLUMNS * len(sim) if sim.columns else fewest
    breaks = sim.first(_PILOT_EVENTS).breaks(LUND_FIELDS)
    try:
        model = fit_blocks(
            simulated, breaks, baseline, summaries, target, form, fewest, settings, owners_of(sim.columns)
        )
    except HomerError as error:
        raise HomerError(" ".join([str(error), *cautions])) from None
    model.warnings.extend(cautions)
    model.summary.update(data=data.record(), bins=options.bins, summaries=options.summaries)
    if sim.columns:
        names = [one if isinstance(one, str) else one.files[0].name for one in problem.systematics]
        model.summary.update(columns=[one.name for one in sim.columns], systematics=names)
    return replace(model, marks=np.concatenate(marks))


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

    def check_measured(self) -> None:
        if self.options.summaries == "cloud":
            raise HomerError("--summaries cloud needs the data's events, and these are histograms. Leave it out.")
        if self.options.bins is not None:
            raise HomerError("Measured histograms are fitted by fit --method direct, in their own bins.")

    def fit(self, problem: Problem, client: Client) -> Model:
        sim, data = problem.sim, problem.data
        if isinstance(data, Measurements):
            with workspace(problem.folder, "tables") as store:
                model = fit_tables(problem, self.options, store, client)
            return replace(model, marks=read_signatures(sim, client))
        if self.options.keep_effective:
            raise HomerError("--keep-effective needs measured tables as data. Leave it out.")
        if self.options.tune and self.options.summaries == "cloud":
            raise HomerError("--summaries cloud learns only what tells f(z) apart. With --tune, leave it out.")
        if self.options.tune and (self.options.iterations or 1) > 1:
            raise HomerError("With events as data, --tune needs no new events. Leave --iterations out.")

        def fit_once(events: Sample, fewest: float) -> Model:
            return _fit_events(problem, events, data, self.options, fewest, client)

        if (self.options.iterations or 1) > 1:
            return iterate(problem, self.options, fit_once, client)
        return fit_once(sim, 0)

    def saved(self, folder: Path) -> None:
        clear_workspace(folder)
