"""What the weights from heavy hadrons assume: whole jets of one radius, and a record that keeps those hadrons."""

import re

import awkward as ak
import numpy as np

from homer_hep.attaching.jets.options import Jets, radius_in_name
from homer_hep.attaching.jets.radius import distances
from homer_hep.errors import HomerError, warn
from homer_hep.numerics.arrays import Array
from homer_hep.observables.cones import Axes
from homer_hep.weights.heavyjets import BOTTOM, CHARM

_NO_WHOLE_JETS = re.compile(
    r"sub|soft_?drop|trim|prun|groom|track|charged|tau|lepton|photon|part(?!icle|on)|proton", re.IGNORECASE
)
_INSTEAD = "Join the histories with --histories, which serves any jets."
_FEWEST = 20


def check_name(jets: Jets, generator_jets: str) -> None:
    if _NO_WHOLE_JETS.search(jets.collection):
        raise HomerError(
            f"The weights from heavy hadrons are for whole jets, and by its name {jets.collection} holds subjets, "
            f"groomed or track jets, or other objects. Use --jets GenJet or Jet. Or: {_INSTEAD}"
        )
    if (named := radius_in_name(generator_jets) or radius_in_name(jets.collection)) and named != jets.cone:
        raise HomerError(
            f"By their name, the jets of {generator_jets} have the radius R = {named:g}, not {jets.cone:g}. Pass "
            f"--jet-radius {named:g}, and --from-hadrons a sample from homer-hep generate --decayed."
        )


def check_spacing(path: str, name: str, jets: Axes, radius: float) -> None:
    """Anti-kT jets come no closer than their radius, and where there are several, some come that close."""
    least = ak.to_numpy(ak.fill_none(ak.nanmin(distances(jets), axis=1), np.inf))
    mend = "Give their radius with --jet-radius, and --from-hadrons a sample from homer-hep generate --decayed."
    if (least < 0.7 * radius).sum() > 5 + 0.05 * np.isfinite(least).sum():
        raise HomerError(
            f"{path}: the jets of {name} lie too close together for R = {radius:g}. They are subjets, or "
            f"narrower. {mend}"
        )
    if (jets.counts >= 4).sum() > 200 and (least < 1.5 * radius).sum() < 0.005 * (jets.counts >= 4).sum():
        warn(
            f"{path}: the jets of {name} keep further apart than jets of R = {radius:g} do, so they seem wider. {mend}"
        )


def check_hadrons(path: str, name: str, flavour: Array, x: Array, labels: Array | None) -> None:
    """`flavour` and `x` come from the hadrons that were found, and `labels` are the file's own flavours, if any."""
    for quark, letter in ((BOTTOM, "b"), (CHARM, "c")):
        found = flavour[labels == quark] if labels is not None else flavour[:0]
        lost = int((found < quark).sum())
        if lost > 3 + 0.2 * len(found):
            message = (
                f"{path}: {lost} of the first {len(found)} {letter} jets, by {name}_hadronFlavour, have no weakly "
                f"decaying {letter} hadron in GenPart. The record was pruned further than NanoAOD's, and those jets "
                f"would get weight 1. Keep the heavy hadrons when you skim. Or: {_INSTEAD}"
            )
            if quark == BOTTOM and lost > 0.5 * len(found):
                raise HomerError(message)
            warn(message)
    if len(flavour) and not flavour.any():
        warn(
            f"{path}: none of the first {len(flavour)} jets has a weakly decaying b or c hadron in GenPart, so they "
            "all get weight 1. If the sample has heavy jets, keep their hadrons when you skim."
        )
    if (flavour == BOTTOM).sum() >= _FEWEST and not 0.3 < (typical := np.median(x[flavour == BOTTOM])) < 1.1:
        raise HomerError(
            f"{path}: the b hadrons have typically {typical:.2g} of the p_T of their jets in {name}, where whole "
            "generator jets give about 0.8. These are groomed or charged jets, or in another unit than GenPart. "
            f"{_INSTEAD}"
        )
