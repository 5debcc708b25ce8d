"""The commands that train."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import homer_hep
from homer_hep.cli import options as o
from homer_hep.cli import summaries
from homer_hep.training.settings import DEVICES, Smeared, check_choice


def _check_device(device: str) -> None:
    """Also for the direct fit, which runs on the CPU: asking for an absent device is a mistake."""
    check_choice("--device", device, DEVICES)
    if device not in ("auto", "cpu"):
        from homer_hep.training.devices import choose_device

        choose_device(device)


def fit(
    sim: o.Sim,
    data: o.Data,
    output: o.Folder,
    method: o.Method = "direct",
    model: Annotated[str, Option(help="free for a free-form f(z), or lund to fit a and b.")] = "free",
    bins: Annotated[int | None, Option(help="Fit only the data's 13 histograms, of this many bins.")] = None,
    holdout: o.Holdout = 0.0,
    observables: o.Observables = None,
    sqrt_s: o.SqrtS = None,
    sigma: o.Sigma = None,
    accepted_chain: o.AcceptedChain = False,
    epochs: o.Epochs = None,
    batch_size: o.BatchSize = None,
    learning_rate: o.LearningRate = None,
    patience: o.Patience = None,
    seed: o.TrainingSeed = None,
    overwrite: o.Overwrite = False,
    device: o.Device = "auto",
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
) -> None:
    """Learn the break weight that turns the simulation into the data."""
    _check_device(device)
    training = o.given(
        sigma=sigma,
        accepted_chain=accepted_chain,
        epochs=epochs,
        batch_size=batch_size,
        learning_rate=learning_rate,
        patience=patience,
    )
    fitted = homer_hep.fit(
        sim,
        data,
        output,
        method=method,
        model=model,
        bins=bins,
        settings=Smeared(device=device, **training, **o.given(seed=seed)) if training or method == "smeared" else None,
        holdout=holdout,
        observables=observables or (),
        sqrt_s=sqrt_s,
        overwrite=overwrite,
        client=scheduler,
        workers=workers,
    )
    summaries.print_model(fitted)
    print(f"Model in {output}")


def scan(
    sim: o.Sim,
    data: o.Data,
    output: o.Folder,
    sigma: Annotated[list[float] | None, Option(help="A σ_s to train. May be repeated.", show_default="a grid")] = None,
    refine: Annotated[int | None, Option(help="Rounds of refinement.", show_default="2; with --sigma: 0")] = None,
    holdout: o.Holdout = 0.0,
    observables: o.Observables = None,
    sqrt_s: o.SqrtS = None,
    accepted_chain: o.AcceptedChain = False,
    epochs: o.Epochs = None,
    batch_size: o.BatchSize = None,
    learning_rate: o.LearningRate = None,
    patience: o.Patience = None,
    seed: o.TrainingSeed = None,
    overwrite: o.Overwrite = False,
    device: o.Device = "auto",
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
) -> None:
    """Find the best smearing width σ_s for the paper's method."""
    training = o.given(epochs=epochs, batch_size=batch_size, learning_rate=learning_rate, patience=patience, seed=seed)
    result = homer_hep.scan(
        sim,
        data,
        output,
        sigmas=sigma or (),
        refine=refine,
        settings=Smeared(device=device, accepted_chain=accepted_chain, **training),
        holdout=holdout,
        observables=observables or (),
        sqrt_s=sqrt_s,
        overwrite=overwrite,
        client=scheduler,
        workers=workers,
    )
    for value, chi2 in result.curve.items():
        outcome = "diverged" if chi2 is None else f"χ²/N_bins = {chi2:.3g}"
        print(f"σ_s = {value:<7g} {outcome}{'  (best)' * (value == result.best_sigma)}")
    print(f"Best model in {output / 'model'}")


def run(
    study: Annotated[Path, Argument(help="A study file in TOML.")],
    overwrite: o.Overwrite = False,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
) -> None:
    """Run every stage from one study file. Finished stages are reused."""
    summaries.print_study(homer_hep.run_study(study, overwrite=overwrite, client=scheduler, workers=workers))


def demo(
    output: o.Folder = Path("homer-demo"),
    method: o.Method = "direct",
    events: Annotated[int, Option("--events", "-n", help="Events a sample. Half are held out.")] = 300_000,
    overwrite: o.Overwrite = False,
    device: o.Device = "auto",
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
) -> None:
    """Generate, fit, attach and report on pseudo-data with a = 0.30."""
    _check_device(device)
    summaries.print_study(
        homer_hep.run_demo(
            output,
            method=method,
            events=events,
            device=device,
            overwrite=overwrite,
            client=scheduler,
            workers=workers,
        )
    )
