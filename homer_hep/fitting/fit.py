"""The `fit` stage: from a simulation and data to a model, by either method."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

from homer_hep.analysis.columnfiles import with_functions
from homer_hep.cluster.tasks import Workers, connect
from homer_hep.errors import HomerError, warn
from homer_hep.fitting.inputs import problem_of_columns
from homer_hep.fitting.methods import Problem, method_for
from homer_hep.fitting.options import FitOptions, Smeared
from homer_hep.inputs.finding import Inputs
from homer_hep.io.outputs import PathLike, user_path
from homer_hep.io.replacing import Taken
from homer_hep.measurements.measurement import Measurements
from homer_hep.measurements.setup import as_measurements
from homer_hep.models.base import Model
from homer_hep.models.store import MODEL_FOLDER, save_model
from homer_hep.samples.baseline import baseline_of
from homer_hep.samples.columns import ColumnsLike
from homer_hep.samples.ntuples import Ntuples
from homer_hep.samples.opening import open_samples


def _save(model: Model, folder: Path, overwrite: bool) -> None:
    """A name that was taken during the fit does not cost the model. The checkpoint outlives any failure."""
    try:
        save_model(model, folder, overwrite=overwrite)
    except Taken as error:
        names = (folder.with_name(f"{folder.name}-{number}") for number in itertools.count(2))
        spare = next(name for name in names if not name.exists())
        save_model(model, spare)
        raise HomerError(
            f"{folder} was taken during the fit, so the model is in {spare}. Use it from there. The cause: {error}"
        ) from error


def fit(
    sim: Inputs,
    data: Inputs | Measurements,
    output: PathLike | None = None,
    *,
    method: str = "direct",
    model: str = "free",
    bins: int | None = None,
    settings: Smeared | None = None,
    iterations: int | None = None,
    tune: Sequence[str] = (),
    keep_effective: float | None = None,
    variations: int | None = None,
    summaries: str = "observables",
    device: str = "auto",
    holdout: float = 0.0,
    observables: Sequence[PathLike] = (),
    sqrt_s: float | None = None,
    tree: str | None = None,
    weight: str | None = None,
    columns: ColumnsLike = (),
    histories: Inputs | None = None,
    ids: Mapping[str, str] | None = None,
    systematics: Sequence[Inputs] = (),
    backgrounds: Sequence[Inputs] = (),
    overwrite: bool = False,
    client: Workers | str | None = None,
    workers: int | None = None,
) -> Model:
    """Learn the break weight that turns `sim` into `data`, and save it in the folder `output` if one is given.

    `data` is a sample, a measurements file or `Measurements`. Of a sample, only the observables and
    the event weight are read. The direct method fits the `model` "free", "lund" or "leading", and with `bins` it
    sees only 13 histograms of that many bins. `settings` are for `method="smeared"`. `holdout` leaves
    out that fraction of every file, for `report`. `observables` are more folders with friend trees.
    `tune` names PYTHIA settings to fit along with f(z). The fit may use up to `iterations` samples: it draws a new one
    when the weights have run out. That is 1 by default, and 3 if a tuned setting is one that no weight reaches.
    `keep_effective` holds the fit so near the simulation that its weights keep that share of the events.
    `variations` is the most pairs of variations that the band may have.
    With `summaries="cloud"` it also sees all the particles, through a network that it trains on `device`.
    `tree` and `weight` name the tree and the weight branch of whichever sample has them.

    `columns` take the place of the 13 observables: branches of both ntuples, or a dictionary of functions of their
    events. The simulation then may borrow its `histories` by `ids`, as in `Join`. Each of `systematics` is a branch
    that multiplies its weight, or a varied copy of it, one standard deviation away. `backgrounds` are subtracted.
    Each warning is issued as a `HomerWarning`, and kept in `Model.warnings`.

    >>> model = fit("sim", "data", "my-model", holdout=0.5)  # doctest: +SKIP
    >>> model.summary["pValue"], model.warnings  # doctest: +SKIP
    """
    tuned = (tune,) if isinstance(tune, str) else tuple(tune)
    options = FitOptions(model, bins, settings, iterations, tuned, keep_effective, summaries, device, variations)
    fitter = method_for(method, options)
    folder = None if output is None else user_path(output).resolve()
    if folder is not None:
        MODEL_FOLDER.check(folder, overwrite=overwrite, inputs=[sim, data])
    if (measurements := as_measurements(data)) is not None:
        fitter.check_measured()
    ntuples = Ntuples(with_functions(columns), histories, ids or {}, tree, weight)
    ntuples.check(has_events=measurements is None, observables=observables, sqrt_s=sqrt_s)
    if columns and (method != "direct" or bins or summaries != "observables" or (iterations or 1) > 1):
        raise HomerError("--column goes with none of --method smeared, --bins, --summaries and --iterations.")
    if (systematics or backgrounds) and not columns:
        raise HomerError("--systematic and --background belong to a fit to columns. Name those with --column.")

    with ExitStack() as stack:
        if columns and not isinstance(data, Measurements):
            client = stack.enter_context(connect(client, workers))
            problem = problem_of_columns(ntuples, sim, data, systematics, backgrounds, holdout, folder, stack, client)
        else:
            events = None if measurements is not None or isinstance(data, Measurements) else data
            ours, theirs = open_samples(
                sim, events, observables=observables, sqrt_s=sqrt_s, tree=tree, weight=weight, holdout=holdout
            )
            if measurements is not None:
                measurements.check_energy(ours.sqrt_s)
            target = measurements or theirs
            assert target is not None
            problem = Problem(ours, target, baseline_of(ours.files, fitter.break_fields), folder)
        result = fitter.fit(problem, stack.enter_context(connect(client, workers)))

    result.summary["sim"] = problem.sim.record()
    if folder is not None:
        _save(result, folder, overwrite)
        fitter.saved(folder)
    for message in result.warnings:
        warn(message)
    return result
