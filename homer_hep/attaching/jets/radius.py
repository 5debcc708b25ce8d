"""The radius of jets for which the user gave none: from their name, an earlier attach, or a file's first events."""

import re
from collections.abc import Sequence
from dataclasses import replace

import awkward as ak
import numpy as np

from homer_hep.attaching.jets.options import Jets, earlier_friends, has_jets, mode_of, radius_in_name, source_of
from homer_hep.errors import HomerError, warn
from homer_hep.io.eventfiles import EventFile, reading
from homer_hep.numerics.arrays import Array, flat
from homer_hep.observables.cones import Axes
from homer_hep.observables.jets import members_of

_USUAL = np.array([0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0, 1.2, 1.5, 2.0])
_EXCLUSIVE = re.compile(r"(?i:durham|jade|excl|ee_?kt)|(?<![A-Z])N[2-9]$")
# Jet15 may name a cut on p_T, and each experiment has its own large jets.
_UNSURE = re.compile(r"Jets?_?1\d|Fat|Large", re.IGNORECASE)
_EVENTS, _FEWEST = 300, 8
_NAME, _SPACING = "from their name", "from their spacing"
_MEND = "Confirm or correct it with --jet-radius."


def distances(jets: Axes) -> ak.Array:
    """ΔR of each pair of an event's jets."""
    one, other = ak.unzip(ak.combinations(ak.unflatten(ak.zip({"eta": jets.eta, "phi": jets.phi}), jets.counts), 2))
    return np.hypot(one.eta - other.eta, (one.phi - other.phi + np.pi) % (2 * np.pi) - np.pi)


def _no_cones(name: str, sign: str) -> HomerError:
    return HomerError(
        f"By {sign}, the jets of {name} are exclusive or e⁺e⁻ jets, which are no cones in η and φ. Attach without "
        "--jets: an event's weight is right for all its jets. If they are cones, give --jet-radius."
    )


def _share_out_events(jets: Axes) -> bool:
    """Whether all events have the same number of jets, whose momenta balance along the beam too."""
    if len(jets.counts) < 2 * _FEWEST or (count := int(np.median(jets.counts))) < 2:
        return False
    whole = jets.of_events(np.flatnonzero(jets.counts == count))
    momenta = whole.pt * np.array([np.cos(whole.phi), np.sin(whole.phi), np.sinh(whole.eta)])
    momenta = np.nan_to_num(momenta).reshape(3, -1, count)
    balanced = np.linalg.norm(momenta.sum(axis=2), axis=0) < 0.15 * np.linalg.norm(momenta, axis=0).sum(axis=1)
    return bool(len(whole.counts) > 0.97 * len(jets.counts) and balanced.mean() > 0.6)


def _from_spacing(apart: Array) -> float | None:
    """Jets come no closer than their radius, and some come that close."""
    within, near = ((apart[:, None] < edge).sum(axis=0) for edge in (0.95 * _USUAL, 1.2 * _USUAL + 0.06))
    fitting = _USUAL[(near >= _FEWEST) & (within <= 0.03 * near)]
    return float(fitting[-1]) if len(fitting) else None


def _measured(jets: Jets, file: EventFile) -> tuple[float, str] | None:
    source, stop = source_of(jets, file), min(file.entries, _EVENTS)
    stored = {} if jets.branches or source.one_a_row else members_of(file, jets.collection)
    with reading(file) as reader:
        axes = source.read(reader, 0, stop)

        def filled(field: str) -> Array:
            values = flat(reader.array(stored[field], 0, stop)) if field in stored else np.zeros(0)
            return values[values > 0]

        # Delphes' DeltaPhi is the farthest that a constituent lies from the axis. Its Area is a four-vector.
        reach, areas = (filled("deltaphi"), filled("")) if "deltaeta" in stored else (filled(""), filled("area"))
        if len(filled("exclymerge23")) or _share_out_events(axes):
            raise _no_cones(jets.collection, "their number and momenta")
    if len(reach) >= _FEWEST:
        size, sign = np.quantile(reach, [0.9, 0.95]).mean() / 0.975, "from their extent"
    elif len(areas) >= _FEWEST:
        size, sign = np.sqrt(np.median(areas) / np.pi), "from their area"
    else:
        found = _from_spacing(flat(distances(axes)))
        return (found, _SPACING) if found else None
    if size > 1.1 * _USUAL[-1]:
        raise _no_cones(jets.collection, "their size")
    return float(_USUAL[np.argmin(np.abs(np.log(_USUAL / size)))]), sign


def with_radius(jets: Jets, files: Sequence[EventFile], *, ask: bool = False) -> tuple[Jets, str]:
    """The jets with their radius, and what that came from. With `ask`, a radius that nothing shows is not assumed.

    The first and the last file by name are looked at. Events in memory are not, since chunks could differ.
    """
    name, named = jets.collection, radius_in_name(jets.collection)
    if jets.radius is not None or not has_jets(jets, files[0]):
        return jets, ""
    if _EXCLUSIVE.search(name):
        raise _no_cones(name, "their name")
    if named and not _UNSURE.search(name):
        return jets, _NAME
    for _, _, about in () if mode_of(jets) else earlier_friends(jets):
        if about.get("collection") == name:
            return replace(jets, radius=about["radius"]), f"as in {jets.normalise}"
    whole = sorted((file for file in files if file.entries and file.uuid), key=lambda file: file.path)
    found = {file.path: one for file in whole[:: max(len(whole) - 1, 1)] if (one := _measured(jets, file))}
    if len({radius for radius, _ in found.values()}) > 1:
        sizes = " and ".join(f"R = {radius:g} in {path}" for path, (radius, _) in found.items())
        raise HomerError(f"The jets of {name} seem to have {sizes}. Attach each kind by itself, or give --jet-radius.")
    for radius, sign in found.values():
        if sign == _SPACING and radius != jets.cone:
            warn(f"The jets of {name} come no closer than R = {radius:g}, which is taken as their radius. {_MEND}")
        return replace(jets, radius=radius), sign
    if named or (members_of(files[0], "GenPart") and name in ("Jet", "GenJet")):
        return jets, _NAME
    if ask:
        raise HomerError(f'Nothing here shows the radius of {name}. Give it, as in jets=Jets("{name}", radius=0.4).')
    if whole:
        warn(f"Nothing shows the radius of {name}, so R = {jets.cone:g} is assumed. {_MEND}")
    return jets, "assumed"
