"""What a fit to columns is given, resolved from what the user named."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from homer_hep.cluster.tasks import Workers
from homer_hep.fitting.methods import Problem
from homer_hep.inputs.finding import Inputs
from homer_hep.io.outputs import user_path
from homer_hep.samples.baseline import baseline_of
from homer_hep.samples.ntuples import Ntuples
from homer_hep.samples.sample import Sample
from homer_hep.weights.lund import LUND_FIELDS


def problem_of_columns(
    ntuples: Ntuples,
    sim: Inputs,
    data: Inputs,
    systematics: Sequence[Inputs],
    backgrounds: Sequence[Inputs],
    holdout: float,
    folder: Path | None,
    stack: ExitStack,
    client: Workers,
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
