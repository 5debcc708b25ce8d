"""What the studies share: samples, each generated once with a seed of its own, and the form of a table."""

import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from homer_hep.generation.shards import GeneratedSample, generate

# What each truth changes: (a, b) of the Lund function.
LUND = {
    "baseline": (0.68, 0.98),
    "a0.30": (0.30, 0.98),
    "a0.55-b0.78": (0.55, 0.78),
    "a0.50-b1.20": (0.50, 1.20),
    "a0.45": (0.45, 0.98),
    "a0.90": (0.90, 0.98),
}


def sample(root: Path, scenario: str, truth: str, role: str, events: int, client: Any, **more: Any) -> GeneratedSample:
    """Generate or find a sample. Only baselines and test samples get histories, unless `more` says so."""
    name = f"{scenario}_{truth}_{role}"
    a, b = LUND[truth]
    options: dict[str, Any] = {"histories": truth == "baseline" or role == "test"} | more
    return generate(
        scenario,
        root / "samples" / f"{name}_{events}",
        events=events,
        seed=zlib.crc32(name.encode()),
        settings=[f"StringZ:aLund = {a}", f"StringZ:bLund = {b}"],
        client=client,
        **options,
    )


def markdown(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    def cell(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:,.0f}" if abs(value) >= 100 else f"{value:#.3g}"
        return "" if value is None else f"{value:,}" if isinstance(value, int) else str(value)

    return "".join(f"| {' | '.join(map(cell, row))} |\n" for row in [header, ["---"] * len(header), *rows])
