"""The options that several commands share."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from homer_hep.errors import HomerError
from homer_hep.fitting.options import Smeared

_INPUT = "Events: files, folders, globs, URLs or coffea filesets in JSON."
_CLUSTER, _TRAINING = "Where it runs", "The paper's method"

Inputs = Annotated[list[str], Argument(help=_INPUT, metavar="INPUT...", show_default=False)]
Sim = Annotated[list[str], Option("--sim", help="The simulation, with histories. May be repeated.")]
Data = Annotated[list[str], Option("--data", help="Events, or a measurements file (.toml). May be repeated.")]
Folder = Annotated[Path, Option("--output", "-o", help="The folder to write.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace an earlier output that differs.")]
Tree = Annotated[str | None, Option(help="The tree to read, where a file has several.")]
Weight = Annotated[
    str | None, Option(help="The branch of the event weight, or none.", show_default="genWeight or Event.Weight")
]
IgnoreSetting = Annotated[list[str] | None, Option(help="A setting that may differ from the baseline's.")]
SqrtS = Annotated[float | None, Option(help="The collision energy in GeV, for files that do not record it.")]
Observables = Annotated[list[Path] | None, Option(help="A folder with friend trees of the observables.")]
Holdout = Annotated[float, Option(help="The fraction of each file to leave for the report.")]
Method = Annotated[str, Option(help="direct, or smeared for the paper's method.")]

TUNE_HELP = "The tune of PYTHIA 8 events with a whole record: monash, 4c, cp5, a14, or their card."
TRUST_HELP = "Only warn if the breaks contradict that tune."
Workers = Annotated[
    int | None,
    Option(help="The number of workers.", show_default="all cores; 10 in a batch system", rich_help_panel=_CLUSTER),
]
Scheduler = Annotated[
    str | None,
    Option(
        help="Run elsewhere: slurm, htcondor, a YAML file of dask-jobqueue's settings, or a Dask scheduler's address.",
        rich_help_panel=_CLUSTER,
    ),
]
Device = Annotated[str, Option(help="auto, cpu, cuda or mps, where a network trains.", rich_help_panel=_CLUSTER)]


def _training(text: str, default: object) -> Any:
    return Option(help=text, show_default=str(default), rich_help_panel=_TRAINING)


Sigma = Annotated[float | None, _training("The smearing width σ_s; 0 for none.", Smeared.sigma)]
Epochs = Annotated[int | None, _training("The most epochs.", "about 1000 steps")]
BatchSize = Annotated[int | None, _training("Events a step.", Smeared.batch_size)]
LearningRate = Annotated[float | None, _training("Adam's highest rate.", Smeared.learning_rate)]
Patience = Annotated[int | None, _training("Stop after this many epochs with no gain.", Smeared.patience)]
TrainingSeed = Annotated[int | None, _training("Seeds the networks, the split and the batches.", Smeared.seed)]
Loss = Annotated[str | None, _training("pairs, or paper for the paper's own loss.", Smeared.loss)]
Classifier = Annotated[str | None, _training("trees, or cloud for a network over all particles.", Smeared.classifier)]
AcceptedChain = Annotated[
    bool,
    Option("--accepted-chain", help="Use the accepted chain and the acceptance ratio.", rich_help_panel=_TRAINING),
]

_COLUMNS = "Your own ntuples"
Columns = Annotated[
    list[str] | None,
    Option("--column", help="A branch of both ntuples, or FILE.py:FUNCTION. Repeat it.", rich_help_panel=_COLUMNS),
]
Histories = Annotated[
    list[str] | None, Option(help="The sample with the simulated ntuple's histories.", rich_help_panel=_COLUMNS)
]
Ids = Annotated[
    list[str] | None,
    Option("--id", help="A key of the join, as in attach: event=eventNumber.", rich_help_panel=_COLUMNS),
]
Systematics = Annotated[
    list[str] | None,
    Option(help="A factor on the weight, or a varied copy of the simulation, at 1σ.", rich_help_panel=_COLUMNS),
]
Backgrounds = Annotated[
    list[str] | None, Option(help="An ntuple to subtract, weighted to its yield in the data.", rich_help_panel=_COLUMNS)
]


def given(**options: Any) -> dict[str, Any]:
    """The options that the user set."""
    return {name: value for name, value in options.items() if value is not None and value is not False}


def pairs(option: str, texts: Sequence[str] | None, example: str) -> dict[str, str]:
    """NAME=VALUE options as a dictionary."""
    found = {}
    for text in texts or ():
        name, _, value = (part.strip() for part in text.partition("="))
        if not (name and value) or name in found:
            raise HomerError(f"{option} {text}: give each name once, as in {option} {example}.")
        found[name] = value
    return found


def id_pairs(texts: Sequence[str] | None) -> dict[str, str]:
    return pairs("--id", [text if "=" in text else f"{text}={text}" for text in texts or ()], "event=eventNumber")
