"""The weight of b and c jets as a correctionlib file."""

import gzip
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np
from correctionlib import schemav2 as schema

from homer_hep.attaching.jets.heavy import LIMITS, HeavySample, heavy_weights
from homer_hep.errors import HomerError
from homer_hep.io import branches
from homer_hep.io.outputs import atomic
from homer_hep.io.replacing import check_file, head_of
from homer_hep.models.store import ModelLike
from homer_hep.samples.baseline import weigher_for
from homer_hep.weights.heavyjets import WEAK, FractionWeight

NAME = branches.HOMER_WEIGHT

_FIRST_WORDS = "Weights for b and c jets, from homer-hep's model"
_X, _U = "min(max(x,[5]),[6])", "log(min(max(y,[7]),[8])/[9])"
_EXPRESSION = f"exp([0]+[1]*{_X}+([2]+[3]*{_X}+[4]*{_U})*{_U})"


def _of_flavour(function: FractionWeight, column: int) -> schema.Binning:
    """A bin of x for each pair of knots, with the straight lines of A and B there."""
    knots, values = function.knots, function.values[:, column]
    lines = []
    for heights in values[:-1].reshape(2, -1):
        slopes = np.diff(heights) / np.diff(knots)
        lines += [heights[:-1] - slopes * knots[:-1], slopes]
    common = [values[-1], knots[0], knots[-1], *function.pt_range, function.pt_scale]
    content = [
        schema.FormulaRef(nodetype="formularef", index=0, parameters=[float(one) for one in (*line, *common)])
        for line in zip(*lines, strict=True)
    ]
    return schema.Binning(nodetype="binning", input="x", edges=knots.tolist(), content=list(content), flow="clamp")


def _of_variation(functions: Mapping[int, FractionWeight], column: int) -> schema.Category:
    content = [schema.CategoryItem(key=quark, value=_of_flavour(one, column)) for quark, one in functions.items()]
    return schema.Category(nodetype="category", input="flavour", content=content, default=1.0)


def correction_set(
    functions: Mapping[int, FractionWeight], variations: list[str], radius: float, description: str
) -> schema.CorrectionSet:
    labels = ["nominal", *branches.weight_branches("", variations)[1:]]
    species = "; ".join(f"{quark}: |pdgId| in {', '.join(map(str, WEAK[quark]))}" for quark in sorted(WEAK)[::-1])
    inputs = {
        "systematic": ("string", "nominal, or a variation such as Eig1Up or Eig1Down: each a whole weight"),
        "flavour": (
            "int",
            f"5 if a weakly decaying b hadron has this as its nearest jet within dR < {radius:g}, else 4 for a c "
            f"hadron, else 0, which gives weight 1 ({species})",
        ),
        "x": ("real", "pT of the hardest such hadron over pT of the generator jet"),
        "pt": ("real", f"pT in GeV of the generator jet: anti-kT with R = {radius:g}, without neutrinos"),
    }
    content = [schema.CategoryItem(key=key, value=_of_variation(functions, at)) for at, key in enumerate(labels)]
    correction = schema.Correction(
        name=NAME,
        description=description,
        version=1,
        inputs=[
            schema.Variable.model_validate({"name": name, "type": kind, "description": text})
            for name, (kind, text) in inputs.items()
        ],
        output=schema.Variable(name="weight", type="real", description="the jet's weight"),
        generic_formulas=[
            schema.Formula(nodetype="formula", expression=_EXPRESSION, parser="TFormula", variables=["x", "pt"])
        ],
        data=schema.Category(nodetype="category", input="systematic", content=content),
    )
    return schema.CorrectionSet(schema_version=2, description=description, corrections=[correction])


def write_corrections(
    model: ModelLike,
    output: Path,
    sample: HeavySample,
    ignored: Sequence[str],
    cluster: AbstractContextManager[Any],
    *,
    overwrite: bool,
) -> list[str]:
    """Returns what the user should know of the file. `cluster` gives the client, if the sample needs one."""
    if not output.name.endswith((".json", ".json.gz")):
        raise HomerError(f"correctionlib opens only files that end in .json or .json.gz. Rename {output.name}.")
    check_file(output, lambda path: _FIRST_WORDS.encode() in head_of(path), overwrite=overwrite, inputs=[model])
    checked = sample.suited(weigher_for(model, sample.files, ignored))
    with nullcontext() if sample.shipped else cluster as client:
        functions = heavy_weights(checked, sample, client)
    notes = [f"{_FIRST_WORDS} {checked.fingerprint}.", LIMITS, sample.assumption]
    corrections = correction_set(functions, list(checked.names), sample.radius, " ".join(notes))
    text = corrections.model_dump_json(exclude_unset=True).encode()
    with atomic(output) as partial:
        partial.write_bytes(gzip.compress(text, mtime=0) if output.suffix == ".gz" else text)
    usage = f'["{NAME}"].evaluate(systematic, flavour, x, pt), with {checked.variations} variations.'
    return [*notes, usage]
