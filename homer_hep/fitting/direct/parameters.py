"""What a fit varies, as one vector x: the coordinates of f(z), and then the settings. x = 0 is the simulation."""

import functools
import threading
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from homer_hep.fitting.direct.prior import SIZES, Prior
from homer_hep.fitting.direct.settings import Setting
from homer_hep.io.provenance import Generator, drawn_theta
from homer_hep.models.direct import DirectModel
from homer_hep.numerics.arrays import Array
from homer_hep.prediction.sums import Weigh
from homer_hep.samples.blocks import Block
from homer_hep.weights.basis import LUND_TERMS, PARAMETERS, Basis, basis_for
from homer_hep.weights.hadronization import Hadronization, Ratio
from homer_hep.weights.lund import Lund

# The step of the differences that give a setting's scores.
_NUDGE = 1e-5
_LARGEST_LOG = 40.0
# The tables behind the weights for flavours are filled as they are needed.
_FILLING = threading.Lock()


@dataclass(frozen=True)
class Parameters:
    """The prior of θ is centred on `centre`."""

    baseline: Generator
    basis: Basis
    centre: Array
    prior: Prior
    settings: tuple[Setting, ...] = ()

    @classmethod
    def of(
        cls,
        simulated: Generator,
        form: str = "free",
        classes: int = 1,
        settings: tuple[Setting, ...] = (),
        sizes: dict[float, float] = SIZES,
    ) -> Self:
        """The `form` "lund" has one a and one b, and the others an f(z) for each of the `classes` of break."""
        drawn = np.zeros(PARAMETERS) if (theta := drawn_theta(simulated)) is None else theta
        classes = max(1 if form == "lund" else classes, len(drawn) // PARAMETERS)
        widths = [one.width for one in settings]
        prior = Prior.of({0.0: 1}, 1, widths) if form == "lund" else Prior.of(sizes, classes, widths)
        if form == "lund":
            drawn = np.pad(drawn[:LUND_TERMS], (0, PARAMETERS - LUND_TERMS))
            prior = replace(prior, directions=np.tile(prior.directions, (classes, 1)))
        basis = basis_for(Lund.from_settings(simulated.settings), classes)
        return cls(simulated.undrawn, basis, np.resize(drawn, basis.parameters), prior, settings)

    @property
    def of_fz(self) -> int:
        return self.prior.directions.shape[1]

    def __len__(self) -> int:
        return self.of_fz + len(self.settings)

    @property
    def by_weights(self) -> list[Setting]:
        return [one for one in self.settings if one.by_weights]

    @property
    def by_samples(self) -> list[Setting]:
        return [one for one in self.settings if not one.by_weights]

    @functools.cached_property
    def limits(self) -> tuple[Array, Array]:
        ends = [(one.position(one.low), one.position(one.high)) for one in self.settings]
        low, high = np.array([*[(-np.inf, np.inf)] * self.of_fz, *ends]).T
        return low, high

    def theta(self, x: Array) -> Array:
        return self.centre + self.prior.directions @ x[: self.of_fz]

    def is_physical(self, x: Array) -> bool:
        return self.basis.is_normalisable(self.theta(x))

    def model(self, x: Array) -> DirectModel:
        """With no band."""
        values = {
            one.name: float(np.clip(float(f"{one.value(u):.5g}"), one.low, one.high))
            for one, u in zip(self.settings, x[self.of_fz :], strict=True)
        }
        model = DirectModel.at(replace(self.baseline, settings=self.baseline.settings | values), self.theta(x))
        return replace(model, tuned_shifts={name: np.zeros(0) for name in values})

    def weigh(self, x: Array, source: Generator) -> Weigh:
        """The weights that turn events of `source` into those of x, and their scores, as far as weights reach."""
        coefficients, derivative = self.basis.coefficients(self.theta(x))
        if (drawn := drawn_theta(source)) is not None:
            coefficients = coefficients - self.basis.coefficients(np.resize(drawn, len(self.centre)))[0]
        factors = np.column_stack([coefficients, derivative @ self.prior.directions]).astype(np.float32)
        count, own = len(self.by_weights), slice(self.of_fz, self.of_fz + len(self.by_weights))
        nudges = np.where(x[own] + _NUDGE > self.limits[1][own], -_NUDGE, _NUDGE)
        points = x[own, None] + np.column_stack([np.zeros(count), np.diag(nudges)])
        varied = {one.name: one.value(u) for one, u in zip(self.by_weights, points, strict=True)}
        ratio = Ratio(Hadronization(source.settings, 1 + count, varied), Hadronization(source.settings))

        def of_block(block: Block) -> tuple[Array, Array]:
            assert block.design is not None
            of_z = block.design @ factors[block.columns]
            logs, scores = of_z[:, 0].astype(float), of_z[:, 1:]
            if count:
                with _FILLING:
                    more = ratio.log_weights(*block.history_parts())
                logs += more[:, 0]
                scores = np.hstack([scores, (more[:, 1:] - more[:, :1]) / nudges], dtype=np.float32)
            return np.exp(np.minimum(logs, _LARGEST_LOG)), scores

        return of_block
