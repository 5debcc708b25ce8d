"""The samples that the studies share. Each is generated once, with a seed of its own."""

import zlib
from pathlib import Path
from typing import Any

from truths import BUMP, DIP

from homer_hep.generation.shards import Sample, generate

# What each truth changes: (a, b) of the Lund function, or a factor on the baseline's f(z).
LUND = {
    "baseline": (0.68, 0.98),
    "a0.30": (0.30, 0.98),
    "a0.55-b0.78": (0.55, 0.78),
    "a0.45": (0.45, 0.98),
    "a0.90": (0.90, 0.98),
}
FACTORS = {"bump": BUMP, "dip": DIP}


def sample(root: Path, scenario: str, truth: str, role: str, events: int, client: Any, **more: Any) -> Sample:
    """Generate or find a sample. Only baselines and test samples get histories, unless `more` says so."""
    name = f"{scenario}_{truth}_{role}"
    a, b = LUND.get(truth, LUND["baseline"])
    options = {"histories": truth == "baseline" or (role == "test" and truth in LUND)} | more
    return generate(
        scenario,
        root / "samples" / f"{name}_{events}",
        events=events,
        seed=zlib.crc32(name.encode()),
        settings=[f"StringZ:aLund = {a}", f"StringZ:bLund = {b}"],
        prepare=FACTORS.get(truth),
        client=client,
        **options,
    )
