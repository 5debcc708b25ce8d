"""The `scan` stage: Step 2 at several σ_s, as Dask tasks that share one Step 1."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

from homer_hep.cluster.tasks import Workers, connect, map_tasks
from homer_hep.errors import HomerError, warn
from homer_hep.fitting.methods import method_for
from homer_hep.fitting.options import FitOptions, Smeared
from homer_hep.fitting.smeared.trainingset import (
    STATISTIC_BINS,
    STEP2_FIELDS,
    TrainingSet,
    check_memory,
    prepare,
    request_of,
)
from homer_hep.inputs.finding import Inputs
from homer_hep.io.outputs import PathLike, exclusive, read_json, scratch, user_path, write_json, writing_to
from homer_hep.io.provenance import stamp
from homer_hep.io.replacing import FolderKind, Record, figure_files
from homer_hep.measurements.setup import as_measurements
from homer_hep.models.base import Model
from homer_hep.models.store import MODEL_FOLDER, load_model, save_model
from homer_hep.samples.baseline import baseline_of
from homer_hep.samples.opening import open_samples

SCAN_FILE = "scan.json"
COARSE_GRID = (0.04, 0.06, 0.09, 0.135)

_OUTWARD = 1.5
# The default scan ends when the best σ_s has neighbours this close, or after this many rounds.
_RESOLUTION, _MOST_ROUNDS = 1.03, 10
_DIVERGED, _CHECKPOINT = ".diverged.json", ".checkpoint.npz"
_POINT = re.compile(r"sigma-(\d+(\.\d+)?(e[-+]\d+)?)")
_FIGURES = figure_files(["scan"])


@dataclass(frozen=True)
class Scan:
    """`curve` maps each σ_s to its validation χ²/N_bins, or to None where training diverged."""

    curve: dict[float, float | None]
    best_sigma: float
    model: Model


def _best(curve: Mapping[float, float | None]) -> float:
    finite = {sigma: chi2 for sigma, chi2 in curve.items() if chi2 is not None}
    if not finite:
        raise HomerError("Step 2 diverged at every σ_s. No model was saved. Lower --learning-rate.")
    return min(finite, key=finite.__getitem__)


def refinements(curve: Mapping[float, float | None]) -> list[float]:
    """One new σ_s on each side of the best: halfway to its neighbour, or outward where it has none.

    >>> refinements({0.04: 9.0, 0.09: 2.0})
    [0.06, 0.135]
    """
    best = _best(curve)
    if best == 0:
        return []
    below = max((sigma for sigma in curve if 0 < sigma < best), default=best / _OUTWARD**2)
    above = min((sigma for sigma in curve if sigma > best), default=best * _OUTWARD**2)
    return [float(f"{math.sqrt(best * neighbour):.3g}") for neighbour in (below, above)]


def _is_flat(curve: Mapping[float, float | None]) -> bool:
    """Three values about the best agree within two standard errors. Two could have a valley between them."""
    best, sigmas = _best(curve), sorted(curve)
    lowest, first = curve[best] or 0.0, max(0, min(sigmas.index(best) - 1, len(sigmas) - 3))
    # That of a non-central χ²/N_bins.
    error = math.sqrt(2 * max(1.0, 2 * lowest - 1) / STATISTIC_BINS)
    nearest = [curve[sigma] for sigma in sigmas[first : first + 3]]
    return len(nearest) == 3 and all(chi2 is not None and chi2 < lowest + 2 * error for chi2 in nearest)


def unsettled(curve: Mapping[float, float | None]) -> list[float]:
    """Those `refinements` that are still needed: none once the minimum is enclosed, or the curve is flat.

    >>> unsettled({0.059: 14.0, 0.06: 12.0, 0.09: 300.0})
    [0.0735]
    """
    if _is_flat(curve):
        return []
    best = _best(curve)
    return [new for new in refinements(curve) if max(new / best, best / new) ** 2 > _RESOLUTION and new not in curve]


def _written(folder: Path, record: Record) -> list[str]:
    """The files of the scan that `record` describes."""
    names = list(_FIGURES) if "curve" in record else []
    for path in folder.iterdir():
        if path.name == "model" or _POINT.fullmatch(path.name.removesuffix(_DIVERGED).removesuffix(_CHECKPOINT)):
            own = [path] if path.name.endswith((_DIVERGED, _CHECKPOINT)) else MODEL_FOLDER.files(path)
            names += [str(one.relative_to(folder)) for one in own]
    return names


def _point(folder: Path, sigma: float) -> Path:
    return folder / f"sigma-{sigma!r}"


def _train_point(task: tuple[Path, Path, Smeared, str]) -> None:
    from homer_hep.fitting.smeared.step2 import Diverged, train

    shared, output, settings, request = task
    checkpoint = output.with_name(output.name + _CHECKPOINT)
    try:
        save_model(train(TrainingSet.load(shared), settings, (checkpoint, request)), output)
    except Diverged as error:
        write_json(output.with_name(output.name + _DIVERGED), {"reason": str(error)})
    checkpoint.unlink(missing_ok=True)


def _is_done(path: Path) -> bool:
    return path.exists() or path.with_name(path.name + _DIVERGED).exists()


def _score(folder: Path, sigma: float) -> float | None:
    path = _point(folder, sigma)
    return load_model(path).summary["validationChi2PerBin"] if path.exists() else None


def _whole_curve(folder: Path) -> dict[float, float | None]:
    """Every σ_s that this run or an earlier one finished."""
    names = (_POINT.fullmatch(path.name.removesuffix(_DIVERGED)) for path in folder.iterdir())
    sigmas = sorted({float(name[1]) for name in names if name})
    return {sigma: _score(folder, sigma) for sigma in sigmas}


def _conclude(folder: Path, curve: dict[float, float | None]) -> Scan:
    from homer_hep.plotting.diagnostics import save_scan_figure

    best = _best(curve)
    model = load_model(_point(folder, best))
    if best in (min(curve), max(curve)) and not _is_flat(curve):
        mend = "Scan beyond it with --sigma." if best else "That is no smearing: try small values with --sigma."
        model.warnings.append(f"The best σ_s, {best:g}, is at the edge of the scan. {mend}")
    points = [{"sigma": sigma, "chi2PerBin": chi2} for sigma, chi2 in curve.items()]
    model.summary["scan"] = points
    save_model(model, folder / "model", overwrite=True)
    write_json(folder / SCAN_FILE, read_json(folder / SCAN_FILE) | {"curve": points, "bestSigma": best})
    save_scan_figure({"validation events": curve}, folder / "scan")
    for message in model.warnings:
        warn(message)
    return Scan(curve, best, model)


def scan(
    sim: Inputs,
    data: Inputs,
    output: PathLike,
    *,
    sigmas: Sequence[float] = (),
    refine: int | None = None,
    settings: Smeared | None = None,
    holdout: float = 0.0,
    observables: Sequence[PathLike] = (),
    sqrt_s: float | None = None,
    tree: str | None = None,
    weight: str | None = None,
    overwrite: bool = False,
    client: Workers | str | None = None,
    workers: int | None = None,
) -> Scan:
    """Find σ_s* by the paper's χ²/N_bins on validation events, and save its model as `output`/model.

    The scan starts from `sigmas`, or from a coarse grid, then adds two points about the best `refine`
    times. By default it widens and refines the grid until it has the minimum to 3%, and adds nothing to given
    values. Running it again trains only what is missing, and the result covers every value in the folder.
    The other arguments are those of `fit`.
    """
    from homer_hep.fitting.devices import check_workers

    settings = replace(settings or Smeared(), sigma=0.0)
    wanted = [replace(settings, sigma=float(sigma)).sigma for sigma in sigmas or COARSE_GRID]
    rounds = (0 if sigmas else _MOST_ROUNDS) if refine is None else refine
    if rounds < 0:
        raise HomerError(f"--refine must be 0 or more, not {refine}.")
    method = method_for("smeared", FitOptions(smeared=settings))
    if as_measurements(data) is not None:
        method.check_measured()
    simulated, measured = open_samples(
        sim, data, observables=observables, sqrt_s=sqrt_s, tree=tree, weight=weight, holdout=holdout
    )
    assert measured is not None
    baseline = baseline_of(simulated.files, STEP2_FIELDS)
    check_memory(simulated, measured, settings)
    request, folder = request_of(simulated, measured, settings), user_path(output).absolute()

    curve: dict[float, float | None] = {}
    with exclusive(folder), ExitStack() as stack:
        names = (*_FIGURES, "model/*", "sigma-[0-9]*/*")
        FolderKind("scan", SCAN_FILE, _written).claim(
            folder, stamp("scan", request=request), names, overwrite=overwrite
        )
        shared = None
        for _ in range(rounds + 1):
            missing = [sigma for sigma in wanted if not _is_done(_point(folder, sigma))]
            if missing:
                if shared is None:
                    shared = stack.enter_context(scratch(folder))
                    dask = stack.enter_context(connect(client, workers))
                    check_workers(dask, settings.device)
                    with writing_to(folder):
                        prepare(simulated, measured, baseline, settings, dask).save(shared)
                tasks = {
                    f"σ_s = {sigma}": (shared, _point(folder, sigma), replace(settings, sigma=sigma), request)
                    for sigma in missing
                }
                map_tasks(dask, _train_point, tasks, f"Step 2 at σ_s = {', '.join(map(str, missing))}")
            # Refining only what was asked for lets the same command, run again, find nothing to add.
            curve |= {sigma: _score(folder, sigma) for sigma in wanted}
            propose = unsettled if refine is None else refinements
            wanted = propose(curve) if any(chi2 is not None for chi2 in curve.values()) else []
        return _conclude(folder, _whole_curve(folder))
