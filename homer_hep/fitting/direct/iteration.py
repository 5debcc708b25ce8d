"""The iterated fit to events: fit, generate from the result, and fit again."""

from __future__ import annotations

import shutil
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from homer_hep.errors import HomerWarning
from homer_hep.fitting.methods import Problem
from homer_hep.fitting.options import FitOptions
from homer_hep.fitting.workspace import workspace
from homer_hep.generation.moreevents import card_of, seed_for
from homer_hep.generation.shards import generate
from homer_hep.models.base import Model
from homer_hep.models.store import MODEL_FILE, load_model, save_model
from homer_hep.progress import console
from homer_hep.samples.opening import open_sample
from homer_hep.samples.sample import Sample

if TYPE_CHECKING:
    from distributed import Client

# A fit that is not the last one hands over to a new sample below this share of effective events.
_FEWEST = 0.1
_RECORDED = ("chi2", "dof", "effectiveEvents", "stepOverBand")


def _drawn(model: Model, card: list[str], events: int, seed: int, folder: Path, client: Client) -> Sample:
    path = folder.with_suffix(".cmnd")
    path.write_text("\n".join(card), encoding="utf-8")
    with warnings.catch_warnings():
        # They were given when the simulation was made.
        warnings.simplefilter("ignore", HomerWarning)
        made = generate(path, folder, events=events, seed=seed, model=model.nominal, overwrite=True, client=client)
    return open_sample(made, "sample drawn from the fit", (), None)


def iterate(problem: Problem, options: FitOptions, fit_once: Callable[[Sample, float], Model], client: Client) -> Model:
    """`fit_once(sim, fewest)` may stop at `fewest` effective events. Every model is relative to the first baseline."""
    sim, data = problem.sim, problem.data
    assert isinstance(data, Sample)
    card = card_of(sim.files, "--iterations")
    request = [sim.record(), data.record(), data.sqrt_s, repr(replace(options, iterations=None, device="auto"))]
    models: list[Model] = []
    with workspace(problem.folder, request) as work:
        for number in range(1, options.rounds + 1):
            last = number == options.rounds
            stored, drawn = work / f"model-{number}{'-last' * last}", work / f"sample-{number}"
            if not (stored / MODEL_FILE).exists():
                console.print(f"Iteration {number} of at most {options.rounds}")
                seed = seed_for(sim.files, "iteration", number)
                events = _drawn(models[-1], card, len(sim), seed, drawn, client) if models else sim
                save_model(fit_once(events, 0 if last else _FEWEST * len(events)), stored)
            shutil.rmtree(drawn, ignore_errors=True)
            models.append(model := load_model(stored))
            if settled := model.summary["converged"] and model.summary["stepOverBand"] <= 1:
                break
    model.summary["iterations"] = [{key: one.summary[key] for key in _RECORDED} for one in models]
    if not settled:
        model.warnings.append(
            f"The last of {len(models)} iterations still moved f(z) by {model.summary['stepOverBand']:.1f} times "
            "its band. To check this model on a sample drawn from it, raise --iterations."
        )
    marks = [one.marks for one in (models[0], model) if one.marks is not None]
    return replace(model, marks=np.unique(np.concatenate(marks), axis=0))
