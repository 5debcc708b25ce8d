"""The options that several commands share."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from homer_hep.errors import HomerError
from homer_hep.fitting.options import Smeared

_INPUT = "The events, as files, folders, globs, URLs or coffea filesets in JSON."
_CLUSTER, _TRAINING = "Where it runs", "The paper's method"

Inputs = Annotated[list[str], Argument(help=_INPUT, metavar="INPUT...", show_default=False)]
Sim = Annotated[
    list[str], Option("--sim", help="The simulated events. They need histories, the lists of their string breaks.")
]
Data = Annotated[
    list[str], Option("--data", help="The measured events, or a TOML file that describes published tables.")
]
Folder = Annotated[Path, Option("--output", "-o", help="The folder to write.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace an earlier output that differs.")]
Tree = Annotated[str | None, Option(help="The tree to read, where a file has several.")]
Weight = Annotated[
    str | None, Option(help="The branch of the event weight, or none.", show_default="genWeight or Event.Weight")
]
IgnoreSetting = Annotated[
    list[str] | None,
    Option(
        "--ignore-setting",
        help="A PYTHIA setting in which the sample may differ from the model. No weight corrects for it.",
    ),
]
SqrtS = Annotated[float | None, Option(help="The collision energy in GeV, for files that do not record it.")]
Observables = Annotated[
    list[Path] | None, Option(help="A folder that the command observables wrote. Without it, they are computed again.")
]
Holdout = Annotated[
    float, Option(help="The fraction of each file to keep out of the fit, so that the report can test it.")
]
Method = Annotated[
    str, Option(help="The fitting method: direct, or smeared for the paper's, which gives no uncertainty.")
]

TUNE_HELP = "The tune that the events were generated with: monash, 4c, cp5, a14, or their PYTHIA card."
TRUST_HELP = "Go on with a warning if the string breaks contradict that tune."
VERSION_HELP = "The PYTHIA that generated them, such as 8.312. By default their first events show what they can of it."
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
Device = Annotated[str, Option(help="Where a neural network trains: auto, cpu, cuda or mps.", rich_help_panel=_CLUSTER)]


def _training(text: str, default: object) -> Any:
    return Option(help=text, show_default=str(default), rich_help_panel=_TRAINING)


Sigma = Annotated[
    float | None,
    _training("The smearing width σ_s, within which similar events are averaged; 0 for none.", Smeared.sigma),
]
Epochs = Annotated[int | None, _training("The largest number of epochs to train for.", "about 1000 steps")]
BatchSize = Annotated[int | None, _training("The number of events in each training step.", Smeared.batch_size)]
LearningRate = Annotated[
    float | None, _training("The highest learning rate of the Adam optimiser.", Smeared.learning_rate)
]
Patience = Annotated[
    int | None, _training("Stop after this many epochs with a clearly worse validation loss.", Smeared.patience)
]
TrainingSeed = Annotated[
    int | None, _training("The seed of the networks, the validation split and the batches.", Smeared.seed)
]
Loss = Annotated[
    str | None, _training("The loss: pairs, which is unbiased, or paper for the paper's own.", Smeared.loss)
]
Classifier = Annotated[
    str | None,
    _training(
        "The classifier: trees on the 13 observables, or cloud for a network that sees all particles.",
        Smeared.classifier,
    ),
]
AcceptedChain = Annotated[
    bool,
    Option(
        "--accepted-chain",
        help="Leave out the attempts that PYTHIA rejected. This is right only for one string with fixed partons.",
        rich_help_panel=_TRAINING,
    ),
]

_of_ntuples = partial(Option, rich_help_panel="Your own ntuples")
Columns = Annotated[
    list[str] | None,
    _of_ntuples(
        "--column", help="A branch of both ntuples to compare, or FILE.py:FUNCTION for a function of the events."
    ),
]
Histories = Annotated[
    list[str] | None,
    _of_ntuples(help="The sample that the simulated ntuple was made from, if the ntuple has no histories."),
]
Ids = Annotated[
    list[str] | None,
    _of_ntuples("--id", help="Your name for an id that joins the ntuple to --histories, as event=eventNumber."),
]
Systematics = Annotated[
    list[str] | None,
    _of_ntuples(
        "--systematic",
        help="A branch that multiplies the event weight, or a varied copy of the simulation, for a change of 1σ.",
    ),
]
Backgrounds = Annotated[
    list[str] | None, _of_ntuples("--background", help="An ntuple to subtract, weighted to its yield in the data.")
]


def arguments(options: Mapping[str, Any], **converted: Any) -> dict[str, Any]:
    """A command's `locals()` as its function's arguments, which have the same names. What is not given is left out."""
    named = {"client" if name == "scheduler" else name: value for name, value in {**options, **converted}.items()}
    return {name: value for name, value in named.items() if value is not None and value != []}


def take_training(options: dict[str, Any]) -> dict[str, Any]:
    """Take the paper's method's own options out of a command's, and return those that the user set."""
    names = (one.name for one in fields(Smeared) if one.name in options and one.name != "device")
    return given(**{name: options.pop(name) for name in names})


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
