"""The pp samples of the jet studies, and the PYTHIA hooks that make them cheap."""

import zlib
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from record_samples import write_record

import homer_hep
from homer_hep.cards.pythia import pythia8
from homer_hep.generation.shards import GeneratedSample

# As at the LHC, K⁰_S and Λ are stable.
LHC = ("Beams:eCM = 13000", "ParticleDecays:limitTau0 = on")
DIJETS = ("HardQCD:all = on", "PhaseSpace:pTHatMin = 150")
TOPS = ("Top:gg2ttbar = on", "Top:qqbar2ttbar = on")
_BARE = ("PartonLevel:MPI = off", "PartonLevel:ISR = off", "PartonLevel:FSR = off")
# No gluon splits into b quarks below this p_T, in GeV.
_BOTTOM_SCALE = 4.0


class OnlyBottom(pythia8.UserHooks):
    """Drops an event with no b quark before most of its time is spent. Gluon splitting stays in."""

    def canVetoPT(self) -> bool:
        return True

    def scaleVetoPT(self) -> float:
        return _BOTTOM_SCALE

    def doVetoPT(self, _where: int, event: Any) -> bool:
        quarks = (one for one in map(event.at, range(event.size())) if one.idAbs() == 5)
        return not any(one.isFinal() and one.pT() > 15 and abs(one.eta()) < 3 for one in quarks)


def only_bottom(pythia: Any) -> OnlyBottom:
    pythia.addUserHooksPtr(hook := OnlyBottom())
    return hook


class SharedPartons(pythia8.UserHooks):
    """Hands each parton-level event of another PYTHIA to this one `repeats` times, to hadronize.

    Samples with one `seed` then differ by hadronization alone, so their difference is far more precise.
    """

    def __init__(self, process: Sequence[str], bottom: bool, repeats: int, seed: int, pythia: Any) -> None:
        super().__init__()
        self._pythia, self._source, self._repeats, self._made = pythia, pythia8.Pythia("", False), repeats, 0
        self._begun = False
        own = ("HadronLevel:all = off", "Print:quiet = on", "Random:setSeed = on", f"Random:seed = {seed}")
        self._filter = only_bottom(self._source) if bottom else None
        if not (all(map(self._source.readString, (*LHC, *process, *own))) and self._source.init()):
            raise RuntimeError(f"PYTHIA refuses {process}.")
        pythia.addUserHooksPtr(self)

    def onBeginEvent(self) -> None:
        self._begun = True

    def canVetoPartonLevel(self) -> bool:
        return True

    def doVetoPartonLevel(self, _event: Any) -> bool:
        while self._begun and self._made % self._repeats == 0 and not self._source.next():
            continue
        self._made, self._begun = self._made + self._begun, False
        self._pythia.event = self._source.event
        # The copy points to the source's particle data, whose decays would use up the source's random numbers.
        self._pythia.event.init("", self._pythia.particleData)
        self._pythia.event.restorePtrs()
        return False


def pp_sample(folder: Path, card: Sequence[str], events: int, client: Any, **options: Any) -> GeneratedSample:
    """Generate or find a sample, with a seed from its folder's name."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    (path := folder.with_name(f"{folder.name}.cmnd")).write_text("\n".join(card), encoding="utf-8")
    seed = zlib.crc32(folder.name.encode())
    return homer_hep.generate(path, folder, events=events, seed=seed, client=client, **options)


def rehadronized(
    folder: Path,
    process: Sequence[str],
    size: tuple[int, int],
    partons: str,
    client: Any,
    settings: Sequence[str] = (),
    bottom: bool = False,
) -> GeneratedSample:
    """`size` is the parton-level events, and how often each is hadronized. `partons` names, and so seeds, them."""
    events, seed = size[0] * size[1], zlib.crc32(partons.encode()) % 900_000_000
    prepare = partial(SharedPartons, tuple(process), bottom, size[1], seed)
    options = {"prepare": prepare, "shard_size": events, "decayed": True, "histories": not settings}
    return pp_sample(folder, (*LHC, *process, *_BARE, *settings), events, client, **options)


# For each process: its card, whether every event has a b quark, and its size.
PROCESSES = {
    "dijets": (DIJETS, False, (4000, 12)),
    "b-dijets": (DIJETS, True, (400, 16)),
    "tops": (TOPS, False, (2500, 12)),
}
CHANGES = {
    "baseline": (),
    "a": ("StringZ:aLund = 0.45",),
    "b": ("StringZ:rFactB = 1.15",),
    "bLund": ("StringZ:bLund = 1.3",),
}
# The name seeds the partons. The choice of a jet's breaks was not made on these: try a new one on another series.
JUDGED = "judged"


def closure_sample(root: Path, process: str, change: str, client: Any, series: str = JUDGED) -> GeneratedSample:
    (card, bottom, size), name = PROCESSES[process], f"{series}-{process}"
    return rehadronized(root / f"{name}_{change}", card, size, name, client, CHANGES[change], bottom)


def closure_record(root: Path, process: str, series: str = JUDGED) -> Path:
    """The baseline's events again, as an ordinary record."""
    (card, bottom, (partons, repeats)), name = PROCESSES[process], f"{series}-{process}"
    prepare = partial(SharedPartons, card, bottom, repeats, zlib.crc32(name.encode()) % 900_000_000)
    seed = zlib.crc32(f"{name}_baseline".encode())
    return write_record(root / f"{name}_record.root", root / f"{name}_baseline.cmnd", partons * repeats, seed, prepare)


def reference_sample(root: Path, client: Any) -> GeneratedSample:
    """Hadronic W decays give the c jets, and the bias gives more hard jets."""
    bias = ("PhaseSpace:bias2Selection = on", "PhaseSpace:bias2SelectionPow = 1", "PhaseSpace:bias2SelectionRef = 100")
    card = (*TOPS, "24:onMode = off", "24:onIfAny = 1 2 3 4", *bias)
    return rehadronized(root / "reference", card, (4000, 4), "reference", client)


def _biased(least_pt: int, power: float) -> tuple[str, ...]:
    bias = ("PhaseSpace:bias2Selection = on", f"PhaseSpace:bias2SelectionPow = {power}")
    return (*LHC, "HardQCD:all = on", f"PhaseSpace:pTHatMin = {least_pt}", *bias)


# For each ATLAS analysis: its card, what prepares PYTHIA, and the events.
ATLAS: dict[str, tuple[tuple[str, ...], Any, int]] = {
    "ATLAS_2019": (_biased(70, 4.5), None, 6000),
    "ATLAS_2021": ((*_biased(35, 3), "511:mayDecay = off", "521:mayDecay = off"), only_bottom, 1000),
    "ATLAS_2016": (("Beams:eCM = 8000", *_biased(35, 4.5)[1:]), None, 3000),
}


def atlas_sample(root: Path, analysis: str, client: Any, scale: int = 1) -> GeneratedSample:
    card, prepare, events = ATLAS[analysis]
    return pp_sample(root / f"{analysis}_{scale}", card, scale * events, client, prepare=prepare, shard_size=events)
