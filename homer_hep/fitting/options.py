"""The options of the fits. They load nothing heavy, and a study file has the same names."""

import math
from dataclasses import dataclass

from homer_hep.errors import HomerError

DEVICES = ("auto", "cpu", "cuda", "mps")
FORMS = ("free", "lund", "leading")
SUMMARIES = ("observables", "cloud")
LOSSES, CLASSIFIERS = ("pairs", "paper"), ("trees", "cloud")

_STEPS, _MOST_EPOCHS = 1000, 30


def check_choice(option: str, value: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise HomerError(f"{option} must be one of {', '.join(choices)}, not {value}.")


def check_device(method: str, device: str) -> None:
    check_choice("--device", device, DEVICES)
    if method == "direct" and device not in ("auto", "cpu"):
        raise HomerError(
            f"--device {device}: the direct fit runs on the CPU. Leave it out, or add --method smeared "
            "or --summaries cloud."
        )


@dataclass(frozen=True)
class Smeared:
    """The paper's method. `sigma` is σ_s, and 0 means no smearing.

    `accepted_chain` uses the accepted chain with the acceptance ratio in place of the whole history.
    `epochs` defaults to about 1000 steps. Training stops early after `patience` epochs with a
    clearly worse loss on the fraction `validation` of the events. `loss` is "pairs", or "paper"
    for the paper's own, which is biased. `classifier` is "trees", which the four fields from `rounds` set, or "cloud".
    """

    sigma: float = 0.065
    accepted_chain: bool = False
    epochs: int | None = None
    batch_size: int = 4000
    learning_rate: float = 2e-3
    patience: int = 5
    validation: float = 0.2
    seed: int = 0
    device: str = "auto"
    rounds: int = 10
    max_depth: int = 12
    min_child_weight: float = 1000
    eta: float = 1.0
    loss: str = "pairs"
    classifier: str = "trees"

    def __post_init__(self) -> None:
        check_choice("--device", self.device, DEVICES)
        check_choice("--loss", self.loss, LOSSES)
        check_choice("--classifier", self.classifier, CLASSIFIERS)
        for name in ("rounds", "max_depth", "min_child_weight", "eta") if self.classifier == "cloud" else ():
            if getattr(self, name) != getattr(Smeared, name):
                raise HomerError(f"{name} is a setting of the trees, and the classifier is the cloud. Leave it out.")
        for name in ("sigma", "seed", "min_child_weight"):
            if not 0 <= getattr(self, name) < math.inf:
                raise HomerError(f"{name} must be 0 or more, not {getattr(self, name)}.")
        for name in ("epochs", "batch_size", "learning_rate", "patience", "rounds", "max_depth", "eta"):
            if getattr(self, name) is not None and not 0 < getattr(self, name) < math.inf:
                raise HomerError(f"{name} must be positive, not {getattr(self, name)}.")
        if not 0.01 <= self.validation <= 0.9:
            raise HomerError(f"validation must be between 0.01 and 0.9, not {self.validation}.")

    @property
    def paired(self) -> bool:
        """Without smearing an event has no neighbours, and the loss is the paper's."""
        return self.loss == "pairs" and self.sigma > 0

    def epochs_for(self, events: int) -> int:
        return self.epochs or min(_MOST_EPOCHS, max(2, round(_STEPS * self.batch_size / events)))


@dataclass(frozen=True)
class FitOptions:
    """What `fit` was asked for, besides its inputs."""

    form: str = "free"
    bins: int | None = None
    smeared: Smeared | None = None
    iterations: int | None = None
    tune: tuple[str, ...] = ()
    keep_effective: float | None = None
    summaries: str = "observables"
    device: str = "auto"
    variations: int | None = None

    def __post_init__(self) -> None:
        check_choice("--summaries", self.summaries, SUMMARIES)
        check_choice("--device", self.device, DEVICES)
        check_choice("--model", self.form, FORMS)
        if self.iterations is not None and self.iterations < 1:
            raise HomerError(f"--iterations must be at least 1, not {self.iterations}.")
        if self.keep_effective is not None and not 0 < self.keep_effective < 1:
            raise HomerError(f"--keep-effective must be between 0 and 1, not {self.keep_effective}.")
        if self.variations is not None and self.variations < 1:
            raise HomerError(f"--variations must be at least 1, not {self.variations}.")
        if self.bins is not None and not 2 <= self.bins <= 100:
            raise HomerError(f"--bins must be between 2 and 100, not {self.bins}.")
