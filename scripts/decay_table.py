"""Write homer_hep/weights/decays.json: what the weights of decays need of PYTHIA's particle data.

python scripts/decay_table.py
"""

import argparse
import json
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from homer_hep.cards.card import Command
from homer_hep.cards.pythia import configured
from homer_hep.histories.strings.finding import is_parton
from homer_hep.weights.flavours import DIQUARKS, LAST_PAIRS, FlavourRules

# The c and b hadrons with channels to partons, but for the baryons with two heavy quarks.
MOTHERS = (511, 521, 531, 541, 4122, 4132, 4232, 4332, 5122, 5132, 5232, 5332)
MOTHERS += (441, 443, 445, 10441, 10443, 20443, 100441, 100443)  # type: ignore[assignment]
# All of their decays are named, and differ from those of other programs.
CHARM = (411, 421, 431)
QUANTILES, DRAWS, GLUON_PAIR = 32, 20_000, 83


def masses(data: Any, pdg_id: int) -> list[float]:
    """Equally likely masses, or the only one."""
    if data.mWidth(pdg_id) < 0.005:
        return [round(data.m0(pdg_id), 4)]
    drawn = [data.mSel(pdg_id) for _ in range(DRAWS)]
    return np.quantile(drawn, (np.arange(QUANTILES) + 0.5) / QUANTILES).round(3).tolist()


def channels(entry: Any) -> dict[str, list[Any]]:
    found: dict[str, list[Any]] = {"explicit": [], "partonic": []}
    for channel in map(entry.channel, range(entry.sizeChannels())):
        # The antiparticle's own channels are the conjugates of the particle's.
        if channel.onMode() not in (1, 2):
            continue
        ids, share = [channel.product(at) for at in range(channel.multiplicity())], float(f"{channel.bRatio():.5g}")
        if channel.meMode() <= 90 and (GLUON_PAIR in ids or is_parton(np.array(ids)).any()):
            found["partonic"].append([share, channel.meMode(), ids])
        else:
            found["explicit"].append([share, sorted(map(abs, ids))])
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path(__file__).parents[1] / "homer_hep/weights/decays.json")
    output = parser.parse_args().output
    pythia = configured([Command(line, "decay_table") for line in ("ProcessLevel:all = off", "Print:quiet = on")])
    pythia.init()
    data, rules = pythia.particleData, FlavourRules(defaultdict(lambda: 0.5))
    decays = {mother: channels(data.particleDataEntryPtr(mother)) for mother in MOTHERS}
    species = {abs(one) for pair in LAST_PAIRS for one in rules.hadrons(*pair)} | set(MOTHERS)
    species |= {
        abs(one) for own in decays.values() for _, _, ids in own["partonic"] for one in ids if 10 < abs(one) < 23
    }
    parts = {
        "constituents": {one: round(data.constituentMass(one), 4) for one in (*range(1, 6), *DIQUARKS)},
        "masses": {one: masses(data, one) for one in sorted(species)},
        "decays": decays,
        "charm": {one: channels(data.particleDataEntryPtr(one)) for one in CHARM},
    }
    blocks = (
        f'"{name}":{{\n' + ",\n".join(f'"{key}":{json.dumps(row, separators=(",", ":"))}' for key, row in part.items())
        for name, part in parts.items()
    )
    output.write_text("{" + "},\n".join(blocks) + "}}\n")


if __name__ == "__main__":
    main()
