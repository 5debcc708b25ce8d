"""What every model can do, whichever fit made it."""

import functools
import hashlib
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

import awkward as ak
import numpy as np

from homer_hep.errors import HomerError
from homer_hep.io.branches import variation_names
from homer_hep.io.provenance import FORMAT, Generator, drawn_theta
from homer_hep.notebook import model_html
from homer_hep.numerics.arrays import Array
from homer_hep.weights.hadronization import Hadronization, Ratio
from homer_hep.weights.leading import with_leading


def _digest(method: str, generator: Generator, arrays: dict[str, Array]) -> str:
    digest = hashlib.sha256(f"{method}{sorted(generator.fragmentation.items())}".encode())
    for name, values in sorted(arrays.items()):
        digest.update(name.encode() + np.ascontiguousarray(values).tobytes())
    return digest.hexdigest()[:16]


@dataclass(frozen=True, kw_only=True, eq=False)
class Model(ABC):
    """A weight for every history of samples generated like `baseline`.

    `summary` holds the figures of the fit, its warnings and its inputs. `marks` has a row for each
    fitted event, by which a report knows it again. With a `sample`, the weights start from that set-up instead.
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

    @functools.cached_property
    def ratio(self) -> Ratio:
        theta = drawn_theta(self.sample) if self.sample else None
        return Ratio(self.target, Hadronization(self.start.settings, theta=None if theta is None else theta[None]))

    @property
    def break_fields(self) -> tuple[str, ...]:
        """The `Break_*` branches that the weights read."""
        return tuple(dict.fromkeys([*self.own_fields, *self.ratio.fields[0]]))

    def log_weights(
        self, breaks: ak.Array, final_two: ak.Array | None = None, products: ak.Array | None = None
    ) -> Array:
        """ln of `weights`."""
        if (final_two is None and self.ratio.needs_final_two) or (products is None and self.ratio.changes_flavours):
            raise HomerError(
                "Weights for flavours and kicks need more than the breaks. Use attach, or pass events.FinalTwo and "
                "events.Product too."
            )
        return self.ratio.log_weights(breaks, final_two, products)

    def weights(self, breaks: ak.Array, final_two: ak.Array | None = None, products: ak.Array | None = None) -> Array:
        """w_HOMER of each history: the product over all its breaks, rejected chains included.

        `breaks` is jagged, as `events.Break` is. There is one row an event: the nominal weight, then
        up and down of each variation. A change of flavours or kicks also needs `events.FinalTwo` and `events.Product`.
        """
        return np.exp(Model.log_weights(self, breaks, final_two, products))

    def break_log_weights(self, breaks: ak.Array) -> Array:
        """ln w of each single break, flattened over events, with the columns of `weights`."""
        return self.ratio.log_weights(ak.flatten(with_leading(breaks[list(self.break_fields)]))[:, None])

    @abstractmethod
    def arrays(self) -> dict[str, Array]:
        """Every number that the weights depend on."""

    def save_extras(self, folder: Path) -> None:  # noqa: B027
        """Write what is not an array."""

    @functools.cached_property
    def fingerprint(self) -> str:
        """The same for two models only if they give the same weights."""
        own = _digest(self.method, self.baseline, self.arrays())
        return _digest(self.method, self.sample, {"target": np.array(own, "S")}) if self.sample else own


@dataclass(frozen=True, kw_only=True, eq=False)
class NamedModel(Model):
    """A model whose variations have `names` of their own."""

    names: tuple[str, ...] = ()

    @property
    def variations(self) -> int:
        return len(self.names)

    @property
    def variation_names(self) -> list[str]:
        return list(self.names)
