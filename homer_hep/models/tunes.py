"""From a sample's tune to a model: what the weights bridge, what they leave as it is, and what is refused."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from homer_hep.errors import HomerError, listing, near_matches, warn
from homer_hep.inputs.finding import describe_differences
from homer_hep.io.provenance import DRAWN_FROM, Generator, drawn_theta
from homer_hep.models.weigher import Weigher, fingerprint_of
from homer_hep.weights.hadronization import Hadronization, Ratio
from homer_hep.weights.lund import Lund
from homer_hep.weights.reach import IMPLIED, REACHED, Z, check_reach

if TYPE_CHECKING:
    from homer_hep.models.base import Model

# What the experiments' tunes change besides fragmentation. The final-state shower comes first: f(z) depends on it most.
SHOWER_SETTINGS = re.compile(
    r"PartonShowers:model|TimeShower:(alphaS(value|order|useCMW)|pTmin)|ColourReconnection:(mode|range)"
    r"|SpaceShower:(alphaS(value|order)|pT0Ref|rapidityOrder)|PDF:pSet"
    r"|MultipartonInteractions:(alphaS(value|order)|pT0Ref|ecmPow|bProfile)"
)
# A default then and now. It belongs to a version and not to a tune, and the weights are right with either.
_OF_OLDER_PYTHIA = {"StringFragmentation:stopMass": (1.0, 0.8)}


def plain_weigher(model: Model, sample: Generator | None = None, carried: Sequence[str] = ()) -> Weigher:
    """With no check. It changes f(z) and the `carried` settings, from those of `sample` or else of the baseline."""
    # The marks would travel with every task.
    model = model if model.marks is None else replace(model, marks=None)
    target, start, arrays = model.target, sample or model.baseline, model.arrays()
    if carried:
        values = {name: np.full(target.columns, float(target.settings[name])) for name in carried} | model.tuned_points
        target = replace(target, varied={name: values[name] for name in carried})
        arrays = arrays | {"weighed": np.array(carried)}
    theta = drawn_theta(sample) if sample else None
    ratio = Ratio(target, Hadronization(start.settings, theta=None if theta is None else theta[None]))
    fingerprint = fingerprint_of(model.method, model.baseline, arrays, sample)
    return Weigher(model, start, ratio, model.variation_names, model.variation_notes, fingerprint)


def unignored(own: Generator, other: Generator, ignored: Sequence[str]) -> dict[str, tuple[object, object]]:
    """The differences in fragmentation. Those in f(z) are in the normalisation of every weight, and always count."""
    skipped = {name.lower() for name in ignored}
    if Lund.from_settings(own.settings) != Lund.from_settings(other.settings):
        skipped = set()
    return {name: pair for name, pair in own.differences(other).items() if name.lower() not in skipped}


def _carried(model: Model, own: Generator | None, skipped: set[str], *, whole: bool) -> list[str]:
    """The settings that the weights take to the model's values: with `whole`, the fitted ones that they reach."""
    found = {
        name: (own.settings[name], f"{value:.4g}")
        for name, value in model.tuned.items()
        if own and not math.isclose(own.settings.get(name, value), value, rel_tol=1e-9)
    }
    reached = [name for name in model.tuned if whole and own and name in REACHED and name.lower() not in skipped]
    if refused := {name: pair for name, pair in found.items() if name.lower() not in skipped and name not in reached}:
        instead = model.summary.get("attachable", "a model that was fitted without them")
        raise HomerError(
            f"The model was fitted together with PYTHIA settings that no weight can change, and the sample has "
            f"{describe_differences(refused)}. Make events with generate --model, or attach {instead}. "
            "--ignore-setting leaves one of them out of the weights."
        )
    # A model of an earlier format keeps the weights that it gave to samples with its settings.
    if reached and (model.format > 2 or found.keys() & reached):
        if left := [name for name in model.tuned if name not in reached]:
            warn(f"These weights and their variations do not include the model's {listing(left, 12)}.")
        shared = [name for name in REACHED if name in model.baseline.settings and not name.startswith(Z)]
        return sorted({*reached, *(one for one in shared if one.lower() not in skipped)})
    if found or (model.tuned and not own):
        warn(f"These weights change f(z) alone. They do not include the model's {listing(model.tuned, 12)}.")
    elif model.tuned and model.variations:
        warn(f"The variations of these weights change f(z) alone, and not {listing(model.tuned, 12)} with it.")
    return []


def _tell_of_strings(model: Model, own: Generator, carried: Sequence[str], skipped: set[str], name: str) -> None:
    """Say what sets the tunes apart besides f(z), if weights can bridge that."""
    theirs, ours = (Lund.from_settings(one.settings) for one in (own, model.baseline))
    if theirs.own_function != ours.own_function or own.settings.get("Fragmentation:model"):
        raise HomerError(
            f"{name} and the model do not both use the Lund–Bowler function for every quark "
            f"({describe_differences(own.differences(model.baseline))}), so no weight turns one into the other. "
            "Make events with generate --model."
        )
    bridged, differences = (Z, "4:", "5:", *carried, *model.target.varied), own.undrawn.differences(model.baseline)
    others = {key: pair for key, pair in differences.items() if not (key.startswith(bridged) or key.lower() in skipped)}
    others = {key: pair for key, pair in others.items() if pair != _OF_OLDER_PYTHIA.get(key)}
    told = "The weights go from the sample's own f(z) to the model's." if theirs != ours else ""
    if others:
        subject = "They" if told else "The weights"
        told += f" {subject} leave the sample's other settings as they are: {describe_differences(others)}."
    if told:
        warn(f"{name} has another tune than the model's baseline. {told.strip()}")


def _tell_of_partons(model: Model, own: Generator, name: str) -> None:
    ours, theirs = own.settings, model.baseline.settings
    keys = [key for key in theirs if SHOWER_SETTINGS.fullmatch(key) and key not in model.tuned]
    keys.sort(key=lambda key: not key.startswith(("TimeShower", "PartonShowers")))
    if found := {key: (ours[key], theirs[key]) for key in keys if ours.get(key, theirs[key]) != theirs[key]}:
        warn(
            f"{name} has another shower or underlying event than the model was fitted with: "
            f"{describe_differences(found)}. The weights give it the model's f(z), and leave these as they are. "
            "With another final-state shower, that f(z) need not describe the fitted data."
        )


def weigher_from(
    model: Model,
    own: Generator | None,
    ignored: Sequence[str] = (),
    name: str = "The sample",
    *,
    whole: bool = True,
    any_tune: bool = True,
) -> Weigher:
    """The model's weights for the sample `name`, whose set-up is `own`, or unknown.

    They start from the density that its z were drawn from. That may be another model, and with `any_tune` also
    another Lund function. With `whole`, they include the model's fitted flavour and p_T settings.
    """
    baseline, skipped = model.baseline, {one.lower() for one in ignored}
    known = {one.lower() for one in (*baseline.fragmentation, *model.tuned)}
    for unknown in (one for one in ignored if one.lower() not in known):
        hint = near_matches(unknown, baseline.fragmentation)
        raise HomerError(f"--ignore-setting {unknown}: that is not a fragmentation setting.{hint}")
    carried, sample = _carried(model, own, skipped, whole=whole), None
    if own and not baseline.drawn:
        drawn_theta(own)
        apart = (carried or any_tune) and unignored(own.undrawn, baseline, () if carried else ignored)
        if apart:
            _tell_of_strings(model, own, carried, skipped, name)
        if apart or own.drawn:
            drawn = {DRAWN_FROM: own.drawn} if own.drawn else {}
            sample = replace(baseline, settings=(own if apart else baseline).settings | drawn)
    weigher = plain_weigher(model, sample, carried)
    check_reach(IMPLIED | weigher.start.settings, weigher.ratio.target.varied)
    if own and any_tune and model.method != "exact":
        _tell_of_partons(model, own, name)
    return weigher
