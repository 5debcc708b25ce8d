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
    model: Annotated[
        str,
        Option(
            help="The form of f(z): free, lund (only aLund and bLund) or leading (free, with leading hadrons apart)."
        ),
    ] = "free",
    bins: Annotated[
        int | None, Option(help="Fit histograms of the 13 observables, with this many bins, in place of the events.")
    ] = None,
    iterations: Annotated[
        int | None,
        Option(
            help="The largest number of simulated samples to use. The fit generates a new one when its weights keep "
            "too few effective events.",
            show_default="1; 3 if no weight reaches a tuned setting",
        ),
    ] = None,
    tune: Annotated[list[str] | None, Option(help="A PYTHIA setting to fit too, as StringPT:sigma.")] = None,
    keep_effective: Annotated[
        float | None, Option(help="Stay so near the simulation that weights keep this share of its events.")
    ] = None,
    variations: Annotated[int | None, Option(help="Compress the band to at most this many pairs of weights.")] = None,
    summaries: Annotated[
        str, Option(help="What the fit sees of an event: the 13 observables, or with cloud also all its particles.")
    ] = "observables",
    holdout: o.Holdout = 0.0,
    observables: o.Observables = None,
    sqrt_s: o.SqrtS = None,
    tree: o.Tree = None,
    weight: o.Weight = None,
    columns: o.Columns = None,
    histories: o.Histories = None,
    ids: o.Ids = None,
    systematics: o.Systematics = None,
    backgrounds: o.Backgrounds = None,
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
    """Fit the fragmentation function f(z), and other PYTHIA settings, to data.

    The result is a model, which attach, generate and report take. A fit takes up to 40 numbers of each event from
    --column, where a list counts as four.

    --iterations, and --tune for a setting that no weight reaches, need a simulation from generate, without Les Houches
    events. They keep finished steps beside the output, so the same command goes on after an interruption.

    --summaries cloud needs at least 3000 simulated events, and works neither with --bins nor with published tables.
    """
    options = dict(locals())
    training = o.take_training(options)
    settings = Smeared(device=device, **training) if training or method == "smeared" else None
    fitted = homer_hep.fit(**o.arguments(options, settings=settings, ids=o.id_pairs(ids)))
    printing.print_model(fitted)
    print(f"Model in {output}")
