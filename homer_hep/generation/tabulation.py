"""From a model to the plain numbers that z is drawn with."""

from dataclasses import replace

from homer_hep.errors import HomerError, listing
from homer_hep.generation.fztable import MAX_VARIATIONS, NOMINAL, FzTable, Network, Tilt, Variation
from homer_hep.generation.showers import presupposed
from homer_hep.io import branches
from homer_hep.models.base import Model
from homer_hep.models.direct import DirectModel
from homer_hep.models.drawn import as_direct, record_of
from homer_hep.models.smeared import LAYERS, SmearedModel
from homer_hep.weights.basis import LUND_TERMS, MT2_SPLINES, PARAMETERS, basis_for
from homer_hep.weights.lund import Lund

_IN_FZ = ("aLund", "bLund", "aExtraSQuark", "aExtraDiquark", "useOldAExtra", "deriveLundPars")
_NEEDED = frozenset(
    [
        *(f"StringZ:{name}" for name in _IN_FZ),
        *(f"StringZ:{name}{quark}" for name in ("rFact", "usePeterson", "useNonstandard") for quark in "CBH"),
        *("4:m0", "5:m0"),
    ]
)


def _variation(model: DirectModel, name: str, index: int) -> Variation:
    theta, tuned = model.points[index], {name: float(values[index]) for name, values in model.tuned_points.items()}
    tilts = []
    for shape, owner in model.basis.kinds:
        own = theta.reshape(-1, PARAMETERS)[owner]
        splines = own[LUND_TERMS:].reshape(-1, MT2_SPLINES).tolist()
        tilts.append(Tilt(float(own[0]), float(own[1]), splines, model.basis.log_norm(shape, own)[0].tolist()))
    return Variation(name, record_of(model, name, theta), tuned, tilts)


def _network(model: SmearedModel, name: str) -> Network:
    parts = [[model.parameters[f"{name}.{layer}.{part}"] for part in ("bias", "weight")] for layer in range(LAYERS)]
    return [[bias.tolist(), *weight.T.tolist()] for bias, weight in parts]


def _named(name: str, names: list[str]) -> str:
    """A variation by its own name, or by that of its branch or of its weight in coffea."""
    wanted = name.lower().removeprefix(branches.HOMER_WEIGHT.lower()).removeprefix("homer_") or NOMINAL
    for known in names:
        if known.lower() == wanted:
            return known
    raise HomerError(f"The model has no variation {name}. It has: {listing(names)}.")


def tabulate(model: Model, only: str | None = None) -> FzTable:
    """With all its variations, or `only` with the one of that name."""
    if model.baseline.drawn:
        raise HomerError(
            "This model of the paper's method was fitted to a sample that was itself drawn from a model, "
            "so it can only weigh such samples. Fit it to a sample made without --model."
        )
    names = [NOMINAL, *branches.weight_branches("", model.variations)[1:]]
    if only is None and len(names) - 1 > MAX_VARIATIONS:
        raise HomerError(
            f"The model has {len(names) - 1:,} variations, and the plugin's limit is {MAX_VARIATIONS:,}. "
            "Fit it with fewer eigenvariations."
        )
    shower = presupposed(model.tuned, model.baseline.settings)
    settings = {name: value for name, value in model.baseline.fragmentation.items() if not isinstance(value, str)}
    model = model if isinstance(model, SmearedModel) else as_direct(model)
    basis = model.basis if isinstance(model, DirectModel) else basis_for(Lund.from_settings(model.baseline.settings))
    shapes = [tuple(shape) for shape, _ in basis.kinds]
    table = FzTable(settings | shower, _NEEDED.union(shower), shapes, basis.kind_of.tolist(), [])
    table = replace(table, model_format=model.format)
    chosen = names if only is None else [_named(only, names)]
    if isinstance(model, DirectModel):
        return replace(table, variations=[_variation(model, name, names.index(name)) for name in chosen])
    return replace(
        table,
        variations=[Variation(NOMINAL, record_of(model, NOMINAL, None), {}, [])],
        mean=model.parameters["inputs.mean"].tolist(),
        scale=model.parameters["inputs.scale"].tolist(),
        g1=_network(model, "g1"),
        g2=_network(model, "g2"),
    )
