"""What every model can do, whichever fit made it."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

import awkward as ak
import numpy as np

from homer_hep.errors import HomerError, listing, warn
from homer_hep.histories.stored import History
from homer_hep.histories.tunes import read_tune
from homer_hep.io.branches import variation_names
from homer_hep.io.outputs import PathLike
from homer_hep.io.provenance import FORMAT, Generator
from homer_hep.models.centred import centred
from homer_hep.models.tunes import plain_weigher, weigher_from
from homer_hep.models.weigher import Weigher, fingerprint_of
from homer_hep.notebook import model_html
from homer_hep.numerics.arrays import Array
from homer_hep.weights.hadronization import Hadronization, Ratio


@dataclass(frozen=True, kw_only=True, eq=False)
class Model(ABC):
    """A hadronization as stored data: `baseline`, and the changes to it. `for_tune` turns it into weights.

    `summary` holds the figures of the fit, its warnings and its inputs. `marks` has a row for each
    fitted event, by which a report knows it again. `sample` is the default of `generated_with`.
    """

    method: ClassVar[str]
    # The `Break_*` branches that the model's own f(z) reads.
    own_fields: ClassVar[tuple[str, ...]]

    baseline: Generator
    summary: dict[str, Any] = field(default_factory=dict)
    marks: Array | None = field(default=None, repr=False)
    sample: Generator | None = field(default=None, repr=False)
    # The format that the model was stored in.
    format: int = field(default=FORMAT, repr=False)

    def __init_subclass__(cls) -> None:
        """A subclass may state its `break_fields`, and define `log_weights` in place of `target`."""
        if isinstance(stated := vars(cls).get("break_fields"), tuple | list):
            cls.own_fields = tuple(stated)
            del cls.break_fields

    @property
    def variations(self) -> int:
        """The number of eigenvariations, or of named ones; each has an up and a down weight."""
        return 0

    @property
    def variation_names(self) -> list[str]:
        return variation_names(self.variations)

    @property
    def variation_notes(self) -> list[str]:
        """For each variation, a line on what its up mostly changes. It is empty where none is known."""
        notes = self.summary.get("variationNotes", [])
        return [*notes, *[""] * self.variations][: self.variations]

    @property
    def nominal(self) -> "Model":
        """The same model without its variations, which is quicker to apply."""
        return self

    @property
    def tuned(self) -> dict[str, float]:
        """The PYTHIA settings that were fitted with f(z). `baseline` has them, and `attach` weighs a sample to them."""
        return {}

    @property
    def tuned_points(self) -> dict[str, Array]:
        """Each tuned setting's value in each column of `weights`."""
        return {}

    @property
    def warnings(self) -> list[str]:
        return self.summary.get("warnings", [])

    def _repr_html_(self) -> str:
        return model_html(self)

    @property
    def target(self) -> Hadronization:
        """What the weights lead to, with their columns."""
        return Hadronization(self.baseline.settings, 1 + 2 * self.variations, network=self.log_weights)

    @property
    def start(self) -> Generator:
        """The set-up that the weights start from."""
        return self.sample or self.baseline

    def for_tune(
        self, tune: Generator | PathLike, *, uncertainty_only: bool = False, ignore_settings: Sequence[str] = ()
    ) -> Weigher:
        """The weights for a sample that was generated with `tune`: "monash", "4c", "cp5", "a14" or a PYTHIA card.

        The other arguments are those of `attach`.
        """
        start = tune if isinstance(tune, Generator) else read_tune(tune).generator
        weigher = weigher_from(self, start, ignore_settings)
        return centred(weigher) if uncertainty_only else weigher

    @functools.cached_property
    def _plain(self) -> Weigher:
        return plain_weigher(self, self.sample)

    @property
    def ratio(self) -> Ratio:
        return self._plain.ratio

    @property
    def break_fields(self) -> tuple[str, ...]:
        """The `Break_*` branches that the model's f(z) reads."""
        return self._plain.break_fields

    def _weigher(self, tune: Generator | PathLike | None) -> Weigher:
        if tune is not None:
            return self.for_tune(tune)
        if self.tuned and self.format > 2:
            raise HomerError(
                f"This model also changes {listing(self.tuned, 3)}, so its weights depend on the sample's tune. Name "
                'that, as in generated_with="monash", or use homer_hep.weigh.'
            )
        if self.tuned:
            warn(f"Without generated_with, the sample is taken to have the model's {listing(self.tuned, 3)}.")
        return self.for_tune(self.sample) if self.sample else self._plain

    def log_weights(
        self,
        breaks: ak.Array,
        final_two: ak.Array | None = None,
        products: ak.Array | None = None,
        *,
        generated_with: Generator | PathLike | None = None,
    ) -> Array:
        """ln of `weights`."""
        return self._weigher(generated_with).of_events(History(breaks, final_two, products))

    def weights(
        self,
        breaks: ak.Array,
        final_two: ak.Array | None = None,
        products: ak.Array | None = None,
        *,
        generated_with: Generator | PathLike | None = None,
    ) -> Array:
        """w_HOMER of each history, as `attach` gives it: the product over all its breaks, rejected chains included.

        `breaks` is jagged, as `events.Break` is. There is one row an event: the nominal weight, then
        up and down of each variation. A change of flavours or kicks also needs `events.FinalTwo` and `events.Product`.
        `generated_with` is the sample's tune. By default it is the baseline, unless settings were fitted too.
        """
        return np.exp(Model.log_weights(self, breaks, final_two, products, generated_with=generated_with))

    def break_log_weights(self, breaks: ak.Array) -> Array:
        """ln of the model's f(z) over the baseline's for each break, flattened, with the columns of `weights`."""
        return self._plain.of_breaks(breaks)

    @abstractmethod
    def arrays(self) -> dict[str, Array]:
        """Every number that the weights depend on."""

    def save_extras(self, folder: Path) -> None:  # noqa: B027
        """Write what is not an array."""

    @functools.cached_property
    def fingerprint(self) -> str:
        """The same for two models only if they give the same weights."""
        return fingerprint_of(self.method, self.baseline, self.arrays(), self.sample)
