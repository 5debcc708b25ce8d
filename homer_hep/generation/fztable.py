"""A model as plain numbers, which is all that drawing z needs; and as the text file that the plugin reads."""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from homer_hep.io.provenance import FORMAT

FIRST_WORD = "homer-fz"
NOMINAL = "nominal"
# Besides the nominal one. The plugin has the same limit.
MAX_VARIATIONS = 5000
# The flavour codes of weights/lund.py.
CODES = 37

# Layers, each of which is its biases and then one row of weights for each input.
Network = list[list[list[float]]]


class Tilt(NamedTuple):
    """What a direct model changes for one kind of break. `splines` has a row for each spline in z."""

    a: float
    b: float
    splines: list[list[float]]
    log_norm: list[float]


class Variation(NamedTuple):
    """`record` is the text by which a sample remembers it, and `tuned` the settings that were fitted with f(z)."""

    name: str
    record: str
    tuned: dict[str, float]
    tilts: list[Tilt]


@dataclass(frozen=True)
class FzTable:
    """`settings` are the baseline's, of which those that enter f(z) or give a fitted setting its meaning are `needed`.

    `kinds` gives each flavour code's place in `shapes` and in a variation's `tilts`, or −1 if it keeps the baseline.
    Those of leading breaks follow, and come last in the file.
    `model_format` is the format that the model was stored in, which decides what its weights include.
    """

    settings: dict[str, Any]
    needed: frozenset[str]
    shapes: list[tuple[float, ...]]
    kinds: list[int]
    variations: list[Variation]
    mean: list[float] = field(default_factory=list)
    scale: list[float] = field(default_factory=list)
    g1: Network = field(default_factory=list)
    g2: Network = field(default_factory=list)
    model_format: int = FORMAT

    def _lines(self) -> Iterator[Sequence[Any]]:
        yield [len(self.settings)]
        for name, value in self.settings.items():
            values = [float(one) for one in (value if isinstance(value, list) else [value])]
            yield [name, int(name in self.needed), len(values), *values]
        yield from [[len(self.shapes)], *self.shapes, self.kinds[:CODES], [len(self.variations)]]
        for name, record, tuned, tilts in self.variations:
            yield from [[name, record, len(tuned)], *tuned.items(), [len(tilts)]]
            for tilt in tilts:
                yield [tilt.a, tilt.b, *(value for row in tilt.splines for value in row), *tilt.log_norm]
        yield from ([len(values), *values] for values in (self.mean, self.scale))
        for network in (self.g1, self.g2):
            yield [len(network)]
            yield from ([len(row), *row] for layer in network for row in layer)
        yield from ([self.model_format], self.kinds[CODES:])

    def text(self) -> str:
        body = "".join(" ".join(map(str, line)) + "\n" for line in self._lines())
        return f"{FIRST_WORD} {FORMAT} {zlib.crc32(body.encode())}\n{body}"
