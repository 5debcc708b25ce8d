"""The simulation and the data of a fit or a report, resolved from what the user named."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from homer_hep.fitting.methods import Problem
from homer_hep.inputs.finding import Inputs
from homer_hep.io.outputs import PathLike, user_path
from homer_hep.measurements.measurement import Measurements
from homer_hep.samples.baseline import baseline_of
from homer_hep.samples.ntuples import Ntuples
from homer_hep.samples.opening import open_samples
from homer_hep.samples.sample import Sample
from homer_hep.weights.lund import LUND_FIELDS

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True)
class Choices:
    """How to read the files. `fit` describes each."""

    observables: Sequence[PathLike] = ()
    sqrt_s: float | None = None
    tree: str | None = None
    weight: str | None = None
    holdout: float = 0.0


def open_inputs(sim: Inputs, data: Inputs | Measurements, choices: Choices) -> tuple[Sample, Sample | Measurements]:
    if isinstance(data, Measurements):
        simulated = open_samples(sim, None, **vars(choices))[0]
        data.check_energy(simulated.sqrt_s)
        return simulated, data
    simulated, measured = open_samples(sim, data, **vars(choices))
    assert measured is not None
    return simulated, measured


def problem_of_columns(
    ntuples: Ntuples,
    sim: Inputs,
    data: Inputs,
    systematics: Sequence[Inputs],
    backgrounds: Sequence[Inputs],
    holdout: float,
    folder: Path | None,
    stack: ExitStack,
    client: Client,
) -> Problem:
    ours, theirs = ntuples.open(sim, data, holdout, folder, stack, client)

    def systematic(given: Inputs) -> str | Sample:
        if not isinstance(given, str) or given.endswith(".root") or "/" in given or user_path(given).exists():
            return ntuples.like(ours, given, holdout)
        for file in ours.files:
            file.require([given])
        return given

    varied, taken = ([given] if isinstance(given, str | Path) else given for given in (systematics, backgrounds))
    others = tuple(map(systematic, varied)), tuple(ntuples.like(ours, one, holdout) for one in taken)
    return Problem(ours, theirs, baseline_of(ours.files, LUND_FIELDS), folder, *others)
