"""The `scan` command."""

from typing import Annotated

from typer import Option

import homer_hep
from homer_hep.cli import options as o
from homer_hep.fitting.options import Smeared


def scan(
    sim: o.Sim,
    data: o.Data,
    output: o.Folder,
    sigmas: Annotated[
        list[float] | None,
        Option("--sigma", help="A smearing width to try.", show_default="0.04, 0.06, 0.09 and 0.135"),
    ] = None,
    refine: Annotated[
        int | None,
        Option(help="How often to add widths beside the best one.", show_default="as needed, or 0 with --sigma"),
    ] = None,
    holdout: o.Holdout = 0.0,
    observables: o.Observables = None,
    sqrt_s: o.SqrtS = None,
    tree: o.Tree = None,
    weight: o.Weight = None,
    accepted_chain: o.AcceptedChain = False,
    epochs: o.Epochs = None,
    batch_size: o.BatchSize = None,
    learning_rate: o.LearningRate = None,
    patience: o.Patience = None,
    seed: o.TrainingSeed = None,
    loss: o.Loss = None,
    classifier: o.Classifier = None,
    overwrite: o.Overwrite = False,
    device: o.Device = "auto",
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
) -> None:
    """Find the best smearing width σ_s for the paper's method.

    The best width has the lowest χ² per bin on validation events, and its model is saved in the subfolder model.
    Running the command again trains only what is missing, and --sigma adds widths to the same folder.
    """
    options = dict(locals())
    settings = Smeared(device=options.pop("device"), **o.take_training(options))
    result = homer_hep.scan(**o.arguments(options, settings=settings))
    for value, chi2 in result.curve.items():
        outcome = "diverged" if chi2 is None else f"χ²/N_bins = {chi2:.3g}"
        print(f"σ_s = {value:<7g} {outcome}{'  (best)' * (value == result.best_sigma)}")
    print(f"Best model in {output / 'model'}")
