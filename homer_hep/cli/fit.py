"""The `fit` command."""

from typing import Annotated

from typer import Option

import homer_hep
from homer_hep.cli import options as o
from homer_hep.cli import printing
from homer_hep.fitting.options import Smeared


def fit(
    sim: o.Sim,
    data: o.Data,
    output: o.Folder,
    method: o.Method = "direct",
    model: Annotated[str, Option(help="free for a free-form f(z), or lund to fit a and b.")] = "free",
    bins: Annotated[int | None, Option(help="Fit only the data's 13 histograms, of this many bins.")] = None,
    iterations: Annotated[
        int | None,
        Option(
            help="The most samples to use. The fit draws a new one when its weights have run out.",
            show_default="1; 3 if no weight reaches a tuned setting",
        ),
    ] = None,
    tune: Annotated[list[str] | None, Option(help="A PYTHIA setting to fit too, as StringPT:sigma.")] = None,
    keep_effective: Annotated[
        float | None, Option(help="Stay so near the simulation that weights keep this share of its events.")
    ] = None,
    variations: Annotated[int | None, Option(help="Compress the band to at most this many pairs of weights.")] = None,
    summaries: Annotated[
        str, Option(help="observables, or cloud to add what a network learns from all the particles.")
    ] = "observables",
    holdout: o.Holdout = 0.0,
    observables: o.Observables = None,
    sqrt_s: o.SqrtS = None,
    tree: o.Tree = None,
    weight: o.Weight = None,
    column: o.Columns = None,
    histories: o.Histories = None,
    ids: o.Ids = None,
    systematic: o.Systematics = None,
    background: o.Backgrounds = None,
    sigma: o.Sigma = None,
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
    """Learn the break weight that turns the simulation into the data."""
    training = o.given(
        sigma=sigma,
        accepted_chain=accepted_chain,
        epochs=epochs,
        batch_size=batch_size,
        learning_rate=learning_rate,
        patience=patience,
        seed=seed,
        loss=loss,
        classifier=classifier,
    )
    fitted = homer_hep.fit(
        sim,
        data,
        output,
        method=method,
        model=model,
        bins=bins,
        settings=Smeared(device=device, **training) if training or method == "smeared" else None,
        iterations=iterations,
        tune=tune or (),
        keep_effective=keep_effective,
        variations=variations,
        summaries=summaries,
        device=device,
        holdout=holdout,
        observables=observables or (),
        sqrt_s=sqrt_s,
        tree=tree,
        weight=weight,
        columns=column or (),
        histories=histories or None,
        ids=o.id_pairs(ids),
        systematics=systematic or (),
        backgrounds=background or (),
        overwrite=overwrite,
        client=scheduler,
        workers=workers,
    )
    printing.print_model(fitted)
    print(f"Model in {output}")
