"""More events like those of a finished sample."""

import hashlib
import re
from collections.abc import Sequence

from homer_hep.cards.card import FILE_SETTING, Command, with_former_energy
from homer_hep.errors import HomerError
from homer_hep.generation.leshouches import LHE_FRAMES
from homer_hep.generation.showers import presupposed
from homer_hep.io.eventfiles import EventFile

# Lines about seeds, stored weights and a model, all of which the new events get anew.
_LEFT_OUT = re.compile(r"(Random|VariationFrag|UncertaintyBands|Main):.*|Homer:(model|variation|draw|weights)", re.I)


def card_of(files: Sequence[EventFile], purpose: str) -> list[str]:
    """The lines that make such events with PYTHIA's own f(z). `purpose` is the option that needs them."""
    generator = files[0].generators[0]
    cause = None
    if any(file.provenance.get("seed") is None or file.provenance.get("prepared") for file in files):
        cause = "it was made by a script or with a prepare function, which its files do not hold"
    elif generator.settings["Beams:frameType"] in LHE_FRAMES:
        cause = "it was made from Les Houches events, which it has used up"
    elif len({tuple(map(with_former_energy, one.card)) for file in files for one in file.generators}) > 1:
        cause = "its files were made from different cards"
    if cause:
        raise HomerError(
            f"{purpose} must generate events like the simulation's, but {cause}. "
            "Use a simulation that homer-hep generate made from one card."
        )
    settings = {name.lower(): value for name, value in generator.settings.items()}
    lines = []
    for command in (Command(text, "") for text in generator.card):
        if not (_LEFT_OUT.fullmatch(command.name) or "::Homer" in command.text):
            # The settings have the whole path.
            named = FILE_SETTING.fullmatch(command.name) and settings.get(command.name.lower())
            lines.append(f"{command.name} = {named}" if isinstance(named, str) else command.text)
    if generator.drawn:
        # The settings that a model brought are in no line.
        tuned = files[0].provenance.get("tuned", [])
        lines += [
            f"{name} = {generator.settings[name]!r}" for name in [*tuned, *presupposed(tuned, generator.settings)]
        ]
    return lines


def seed_for(files: Sequence[EventFile], *purpose: object) -> int:
    """A seed that follows from the sample's own, and is unlikely to be one that a user typed."""
    seeds = sorted({file.provenance.get("seed") or 0 for file in files})
    return 2**31 + int.from_bytes(hashlib.sha256(repr((seeds, purpose)).encode()).digest()[:4]) // 2
