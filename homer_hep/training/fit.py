"""The `fit` stage: from a simulation and data to a model, by either method."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from homer_hep.cluster import connect
from homer_hep.errors import HomerError, warn
from homer_hep.measurements.measurement import Measurements
from homer_hep.measurements.setup import as_measurements
from homer_hep.models.base import Model
from homer_hep.models.store import MODEL_FILE, save_model
from homer_hep.outputs import PathLike, check_free
from homer_hep.physics.lund import LUND_FIELDS, Lund
from homer_hep.rootio.inputs import Inputs
from homer_hep.rootio.provenance import Generator
from homer_hep.training import diagnostics
from homer_hep.training.direct import fit_blocks
from homer_hep.training.events import Events, baseline_of, check_same_energy, load_blocks, open_sample
from homer_hep.training.measured import fit_measurements
from homer_hep.training.moments import Target, predict
from homer_hep.training.settings import FORMS, METHODS, Smeared, check_choice
from homer_hep.training.summaries import Histograms, Polynomials, Summaries, quantile_cuts
from homer_hep.training.trainingset import STEP2_FIELDS, check_memory, prepare, request_of

if TYPE_CHECKING:
    from distributed import Client

_PILOT_EVENTS = 5000


def _fit_events(sim: Events, data: Events, baseline: Generator, form: str, bins: int | None, client: Client) -> Model:
    measured = load_blocks(data, None, client)
    simulated = load_blocks(sim, Lund.from_settings(baseline.settings), client)
    pilot = simulated.head()
    summaries: Summaries = Histograms(quantile_cuts(pilot, bins)) if bins else Polynomials.suited_to(pilot)
    observed = predict(measured, summaries)
    cautions = diagnostics.shared_seeds(sim, data) + diagnostics.out_of_reach(simulated, measured)
    breaks = sim.first(_PILOT_EVENTS).breaks(LUND_FIELDS)
    try:
        model = fit_blocks(simulated, breaks, baseline, summaries, Target(observed.values, observed.covariance), form)
    except HomerError as error:
        raise HomerError(" ".join([str(error), *cautions])) from None
    model.warnings.extend(cautions)
    model.summary.update(data=data.record(), bins=bins)
    return model


def _fit_smeared(
    sim: Events, data: Events, baseline: Generator, settings: Smeared, output: Path | None, client: Client
) -> Model:
    from homer_hep.training.step2 import Diverged, train

    training = prepare(sim, data, baseline, settings, client)
    if output is None:
        return train(training, settings)
    checkpoint = output.with_name(f"{output.name}.checkpoint.npz")
    try:
        model = train(training, settings, (checkpoint, request_of(sim, data, settings)))
    except Diverged:
        checkpoint.unlink(missing_ok=True)
        raise
    checkpoint.unlink(missing_ok=True)
    return model


def check_options(method: str, form: str, bins: int | None, settings: Smeared | None) -> None:
    """Refuse options that do not go together, or a device that is absent."""
    check_choice("--method", method, METHODS)
    check_choice("--model", form, FORMS)
    if method == "smeared" and (form != "free" or bins is not None):
        raise HomerError("--model lund and --bins belong to the direct fit. Leave them out, or use --method direct.")
    if method == "direct" and settings is not None:
        raise HomerError("--sigma and the other training options belong to the paper's method. Add --method smeared.")
    if bins is not None and not 2 <= bins <= 100:
        raise HomerError(f"--bins must be between 2 and 100, not {bins}.")
    if settings is not None:
        from homer_hep.training.devices import choose_device

        choose_device(settings.device)


def fit(
    sim: Inputs,
    data: Inputs | Measurements,
    output: PathLike | None = None,
    *,
    method: str = "direct",
    model: str = "free",
    bins: int | None = None,
    settings: Smeared | None = None,
    holdout: float = 0.0,
    observables: Sequence[PathLike] = (),
    sqrt_s: float | None = None,
    overwrite: bool = False,
    client: Client | str | None = None,
    workers: int | None = None,
) -> Model:
    """Learn the break weight that turns `sim` into `data`, and save it in the folder `output` if one is given.

    `data` is a sample, a measurements file or `Measurements`. Of a sample, only the observables and
    `genWeight` are read. The direct method fits the `model` "free" or "lund", and with `bins` it
    sees only 13 histograms of that many bins. `settings` are for `method="smeared"`. `holdout` leaves
    out that fraction of every file, for `report`. `observables` are more folders with friend trees.
    Each warning is issued as a `HomerWarning`, and kept in `Model.warnings`.
    """
    check_options(method, model, bins, settings)
    folder = None if output is None else Path(output).resolve()
    if folder is not None:
        check_free(folder, overwrite=overwrite, marker=MODEL_FILE)
    if method == "smeared":
        settings = settings or Smeared()
    measurements = as_measurements(data)
    simulated = open_sample(sim, "simulation", observables, sqrt_s, holdout)
    baseline = baseline_of(simulated.files, STEP2_FIELDS if settings else LUND_FIELDS)

    if measurements is not None:
        if method != "direct" or bins is not None:
            raise HomerError("Measured histograms are fitted by --method direct, in their own bins.")
        breaks = simulated.first(_PILOT_EVENTS).breaks(LUND_FIELDS)
        result: Model = fit_measurements(simulated, breaks, baseline, measurements, model, client, workers)
    else:
        assert not isinstance(data, Measurements)
        measured = open_sample(data, "data", observables, sqrt_s, holdout)
        check_same_energy(simulated, measured)
        if settings:
            check_memory(simulated, measured, settings)
        with connect(client, workers) as dask:
            if settings:
                result = _fit_smeared(simulated, measured, baseline, settings, folder, dask)
            else:
                result = _fit_events(simulated, measured, baseline, model, bins, dask)

    result.summary["sim"] = simulated.record()
    if folder is not None:
        save_model(result, folder, overwrite=overwrite)
    for message in result.warnings:
        warn(message)
    return result
