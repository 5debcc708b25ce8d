"""Compare linear weights with the same top pairs hadronized again, and with exact weights. It goes on if stopped."""

import argparse
import ctypes
import subprocess
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import awkward as ak
import numpy as np
import uproot
from samples import markdown

import homer_hep
from homer_hep.cards.ownfiles import own_files
from homer_hep.generation.plugin.build import compiler, wheel_flags
from homer_hep.generation.tabulation import tabulate
from homer_hep.histories.tunes import read_tune
from homer_hep.io.outputs import atomic
from homer_hep.io.writing import new_tree
from homer_hep.models.centred import centred
from homer_hep.models.direct import DirectModel
from homer_hep.models.linear import SAFE_SIZE, linearised, step_sizes
from homer_hep.models.tunes import weigher_from
from homer_hep.models.weigher import Weigher
from homer_hep.numerics.arrays import Array

MONASH = homer_hep.GeneratedWith("monash", version="8.317")
# Each setting, and its step up and down.
CHANGES = {
    "a": ("StringZ:aLund", 0.3),
    "b": ("StringZ:bLund", 0.2),
    "sigma": ("StringPT:sigma", 0.04),
    "rFactB": ("StringZ:rFactB", 0.2),
    "probStoUD": ("StringFlav:probStoUD", 0.05),
    "probQQtoQ": ("StringFlav:probQQtoQ", 0.02),
}
# The variation of lep that is most purely one of f(z), and by how much it is enlarged.
OF_LEP, SCALE = "Eig8", 2
# The sets of partons in a shard; how often each is hadronized with Monash, and with each side of a change.
SETS, REPEATS, AGAIN = 500, 10, 2
TOPS = [
    *("Beams:eCM = 13600", "Top:gg2ttbar = on", "Top:qqbar2ttbar = on", "HadronLevel:all = off"),
    *("24:onMode = off", "24:onPosIfAny = 11 13", "24:onNegIfAny = 1 2 3 4 5"),
]
OBSERVABLES = ["tracks", "above 0.5 GeV", "jets", "light response, %", "b response, %", "W, GeV", "top, GeV"]
OBSERVABLES += ["isolation, MeV"]
SEEN = np.dtype([("values", "f4", len(OBSERVABLES)), ("entries", "f4"), ("axes", "f4", (12, 3))])
ROLES = dict.fromkeys(("px", "py", "pz", "mass"), "f4") | {"pdgId": "i4"}
ROLES |= dict.fromkeys(("status", "mother1", "mother2", "daughter1", "daughter2"), "i2")
ENTRY = np.dtype([*ROLES.items(), ("unused", "i2")])
WAYS: dict[str, dict[str, Any]] = {
    "default": {},
    "all breaks": {"all_breaks": True},
    "jets": {"jets": homer_hep.Jets("Jet", radius=0.4)},
}
# The steps of each setting for which linear weights are compared with exact ones, in Z decays.
LENGTHS = {
    "a": (0.15, 0.3, 0.45, 0.6),
    "b": (0.1, 0.2, 0.3, 0.45, 0.6),
    "sigma": (0.02, 0.04, 0.06, 0.08),
    "rFactB": (0.1, 0.2, 0.3, 0.45, 0.6),
    "probStoUD": (0.05, 0.1, 0.15),
    "probQQtoQ": (0.02, 0.04, 0.06),
}
OF_DECAYS = ["n_ch", "x > 0.5", "kaons", "protons", "x_B", "n_ch > 35"]
BLOCKS = 50


def monash() -> Any:
    return read_tune(MONASH.tune, MONASH.version).generator


def of_lep() -> Weigher:
    return centred(weigher_from(homer_hep.load_model("lep"), monash()))


def both_ways(steps: dict[str, tuple[str, float]]) -> homer_hep.Exact:
    own = monash().settings
    return homer_hep.Exact(
        variations={label: {name: (own[name] + step, own[name] - step)} for label, (name, step) in steps.items()}
    )


def lep_cards(root: Path) -> list[list[str]]:
    """Monash with the variation's shifts of θ and of the settings, up and down."""
    own, weigher, plugin = monash(), of_lep(), homer_hep.build_plugin().lines
    target, up, cards = weigher.ratio.target, 1 + 2 * list(weigher.names).index(OF_LEP), []
    assert target.theta is not None
    for column in (up, up + 1):
        path = root / f"lep-{column}.fz"
        path.write_text(tabulate(DirectModel.at(own, SCALE * target.theta[column])).text())
        moved = {name: one[0] + SCALE * (one[column] - one[0]) for name, one in target.varied.items()}
        cards.append([*plugin, f"Homer:model = {path}", *(f"{name} = {value}" for name, value in moved.items())])
    return cards


def library(root: Path) -> ctypes.CDLL:
    if not (path := root / "linear_closure.so").exists():
        source = Path(__file__).with_suffix(".cc")
        subprocess.run([*compiler(), "-O2", "-shared", "-fPIC", source, *wheel_flags(), "-o", path], check=True)
    return ctypes.CDLL(str(path))


def simulate(root: Path, shard: int) -> None:
    """Write what is seen of every hadronization, and the records of those with Monash."""
    if (seen := root / f"seen-{shard}.bin").exists():
        return
    own, raw = monash().settings, root / "entries.bin"
    changed = [[f"{name} = {own[name] + side * step}"] for name, step in CHANGES.values() for side in (1, -1)]
    hadrons = ["ProcessLevel:all = off", "ParticleDecays:limitTau0 = on"]
    cards = [TOPS, *([*hadrons, *lines] for lines in ([], *changed, *lep_cards(root)))]
    common = ["Print:quiet = on", "Check:event = off", "Random:setSeed = on"]
    texts = ["\n".join([*common, f"Random:seed = {1 + 100 * shard + at}", *one, ""]) for at, one in enumerate(cards)]
    repeats = [1, REPEATS, *[AGAIN] * (len(cards) - 2)]
    with own_files() as data, atomic(seen) as partial:
        dropped = library(root).simulate(
            data.encode(),
            len(cards),
            (ctypes.c_char_p * len(cards))(*map(str.encode, texts)),
            (ctypes.c_int * len(cards))(*repeats),
            SETS,
            bytes(partial),
            bytes(raw),
        )
        if dropped < 0:
            raise SystemExit("PYTHIA refused a card.")
        print(f"Shard {shard}: {dropped} sets of partons failed to hadronize.", flush=True)
        counts = np.fromfile(partial, SEEN).reshape(SETS, -1)["entries"][:, :REPEATS].astype(int).ravel()
        with new_tree(root / f"records-{shard}.root", "Events", None) as tree, raw.open("rb") as stream:
            for events in np.arange(len(counts)).reshape(-1, 100):
                rows = np.fromfile(stream, ENTRY, counts[events].sum())
                record = ak.zip({name: np.ascontiguousarray(rows[name]) for name in ROLES})
                tree.extend({"event": events + shard * len(counts), "Entry": ak.unflatten(record, counts[events])})
        raw.unlink()


def variations(model: Any, events: ak.Array, given: homer_hep.GeneratedWith, **options: Any) -> Array:
    """The weight less 1, by event, variation and side. Jets' parts are added up."""
    found = homer_hep.weigh(model, events, generated_with=given, uncertainty_only=model == "lep", **options)
    columns = [found[name] - 1 for name in found.fields if name.endswith(("Up", "Down"))]
    columns = [ak.to_numpy(one if one.ndim == 1 else ak.sum(one, axis=1)) for one in columns]
    return np.column_stack(columns).reshape(len(events), -1, 2)


def seen_of(root: Path, shard: int) -> Array:
    return np.fromfile(root / f"seen-{shard}.bin", SEEN).reshape(SETS, -1)


def scores_of(events: ak.Array, axes: Array, way: str) -> Array:
    given = replace(MONASH, branches={name: f"Entry_{name}" for name in ROLES})
    for at, name in enumerate(("pt", "eta", "phi")):
        events[f"Jet_{name}"] = ak.unflatten(axes[axes[..., 0] > 0][:, at], (axes[..., 0] > 0).sum(axis=1))
    found = np.hstack([variations(one, events, given, linear=True, **WAYS[way]) for one in (both_ways(CHANGES), "lep")])
    return (found[..., 0] - found[..., 1]) / 2


def scores(root: Path, shard: int, way: str) -> Array:
    """By set of partons and repeat: the score of each change, and then of each variation of lep."""
    if not (path := root / f"scores-{shard}-{way}.npy").exists():
        axes = np.split(seen_of(root, shard)["axes"][:, :REPEATS].reshape(SETS * REPEATS, -1, 3), REPEATS)
        chunks = uproot.iterate({root / f"records-{shard}.root": "Events"}, step_size=SETS)
        found = np.vstack([scores_of(*chunk, way) for chunk in zip(chunks, axes, strict=True)])
        with atomic(path) as partial, partial.open("wb") as stream:
            np.save(stream, found.reshape(SETS, REPEATS, -1))
    return np.load(path)


def deviations(values: Array) -> Array:
    """What each event adds to the change of a mean, which is over the events that have a value."""
    own = values[:, :REPEATS].astype(float)
    return np.nan_to_num(values - np.nanmean(own, axis=(0, 1))) / np.isfinite(own).mean(axis=(0, 1))


def shifts(found: Array, score: Array) -> Array:
    """By set of partons, variation and observable. Taking out a set's own mean costs one of its repeats."""
    own = found[:, :REPEATS]
    return np.einsum("srv,sro->svo", score, own - own.mean(axis=1, keepdims=True)) / (REPEATS - 1)


def mean_and_error(of_sets: Array) -> tuple[Array, Array]:
    return of_sets.mean(axis=0), of_sets.std(axis=0, ddof=1) / np.sqrt(len(of_sets))


def shown(value: float, error: float) -> str:
    digits = max(0, 1 - int(np.floor(np.log10(error or 1))))
    return f"{value:+.{digits}f} ± {error:.{digits}f}"


def show(title: str, labels: list[str], header: list[str], values: Array, errors: Array | None = None) -> None:
    cells = np.char.mod("%+.1f", values) if errors is None else np.vectorize(shown)(values, errors)
    print(markdown([title, *header], [[label, *row] for label, row in zip(labels, cells, strict=True)]))


def band(found: Array, score: Array) -> Iterator[str]:
    """For each observable: the band without its noise, and the events at which plain means' noise is a third of it."""
    each = shifts(found, score)
    mean, error = mean_and_error(each)
    size = np.sqrt(np.maximum((mean**2 - error**2).sum(axis=0), 1e-12))
    errors = mean_and_error((each * mean).sum(axis=1))[1] / np.linalg.norm(mean, axis=0)
    noise = np.einsum("srv,sro->o", score**2, found[:, :REPEATS] ** 2) / (len(score) * REPEATS)
    for one, error, events in zip(size, errors, 9 * noise / size**2, strict=True):
        yield f"{shown(one, error)[1:]}, {events:.1e}" if one > error else ""


def all_scores(root: Path, shards: int, way: str) -> tuple[Array, Array]:
    """Those of the changes that were also hadronized, and those of lep."""
    every = np.concatenate([scores(root, shard, way) for shard in range(shards)]).astype(float)
    own, fitted = np.split(every, [len(CHANGES)], axis=2)
    return np.dstack([own, SCALE * fitted[..., list(of_lep().names).index(OF_LEP)]]), fitted


def closure(root: Path, shards: int, way: str) -> None:
    found = deviations(np.concatenate([seen_of(root, shard)["values"] for shard in range(shards)]))
    (score, fitted), labels = all_scores(root, shards, way), [*CHANGES, f"{SCALE} × {OF_LEP}"]
    sides = found[:, REPEATS:].reshape(len(found), len(labels), 2, AGAIN, -1).mean(axis=3)
    again, weighted = (sides[:, :, 0] - sides[:, :, 1]) / 2, shifts(found, score)
    # Only these see a mean score that depends on the partons.
    plain = np.einsum("srv,sro->svo", score, found[:, :REPEATS]) / REPEATS
    print(f"{len(found):,} sets of partons; weights: {way}\n")
    show("hadronized again", labels, OBSERVABLES, *mean_and_error(again))
    for title, one in (("weights", weighted), ("plain means", plain)):
        show(title, labels, OBSERVABLES, *mean_and_error(one))
        show(f"pulls of {title}", labels, OBSERVABLES, np.divide(*mean_and_error(one - again)))
    if way != "default":
        usual = shifts(found, all_scores(root, shards, "default")[0])
        ratio = weighted.mean(axis=0) / usual.mean(axis=0)
        errors = mean_and_error((weighted - ratio * usual) / usual.mean(axis=0))[1]
        show("over the default's", labels, OBSERVABLES, ratio, errors)
    moments = np.stack([score.mean(axis=1), np.square(score).mean(axis=1)], axis=-1)
    show("score", labels, ["mean", "mean square"], *mean_and_error(moments))
    rows = [["lep", *band(found, fitted)], ["without Tune", *band(found, fitted[..., :-1])]]
    print(markdown(["band, events", *OBSERVABLES], rows))


def of_decays(events: ak.Array) -> tuple[Array, Array]:
    """The numerator and the denominator of each of OF_DECAYS, by event."""
    species, charged = abs(events.Particle_pdgId), events.Particle_charge != 0
    momentum, heavy = (sum(events[f"{one}_p{axis}"] ** 2 for axis in "xyz") ** 0.5 for one in ("Particle", "Decayed"))
    heavy = heavy[sum(abs(events.Decayed_pdgId) == code for code in (511, 521, 531, 5122)) > 0]
    summed = [charged, charged & (momentum > 0.5 * 45.6), species == 321, species == 2212, heavy / 45.6]
    values = [ak.to_numpy(ak.sum(one, axis=1)) for one in summed]
    counts = np.ones((len(events), len(OF_DECAYS)))
    counts[:, OF_DECAYS.index("x_B")] = ak.num(heavy)
    return np.column_stack([*values, values[0] > 35]), counts


def sums_of_decays(sample: Any, model: Any) -> Array:
    """By block; linear or exact; numerator or denominator; variation, side and observable; and last the unweighted."""
    blocks = []
    for events in uproot.iterate(dict.fromkeys(sample.files, "Events"), step_size=sample.events // BLOCKS):
        weights = np.array([1 + variations(model, events, MONASH, linear=linear) for linear in (True, False)], float)
        weights = np.concatenate([weights, np.ones_like(weights[:, :, :1])], axis=2)
        blocks.append(np.einsum("kevs,neo->knvso", weights, np.array(of_decays(events)), optimize=True))
    return np.array(blocks)


def sizes_in(sample: Any, weigher: Weigher, events: int) -> Array:
    with uproot.open(sample.files[0]) as file:
        breaks = file["Events"].arrays(filter_name="Break_*", entry_stop=events)
    breaks = ak.zip({name.removeprefix("Break_"): breaks[name] for name in breaks.fields})
    return step_sizes(linearised(weigher, all_breaks=True), breaks)[1:]


def misses(linear: Array, exact: Array) -> list[list[str]]:
    """In per cent, from the jackknife's replicas of shifts. Those that are not known to a tenth are left out."""
    ratios = 100 * (linear / exact - 1)
    errors, spread = (np.sqrt(len(one) - 2) * one[1:].std(axis=0) for one in (ratios, exact))
    return np.where(spread < 0.1 * np.abs(exact[0]), np.vectorize(shown)(ratios[0], errors), "").tolist()


def first_order(root: Path, events: int, client: Any) -> None:
    sample = homer_hep.generate("z-pole", root / f"z-{events}", events=events, seed=1, decayed=True, client=client)
    steps = {f"{one} ± {step}": (CHANGES[one][0], step) for one, lengths in LENGTHS.items() for step in lengths}
    named = both_ways({f"Step{at}": step for at, step in enumerate(steps.values())})
    for kind, model, weigher, labels in (
        ("settings", named, weigher_from(named.model(monash()), monash()), list(steps)),
        ("lep", "lep", of_lep(), of_lep().names),
    ):
        if not (path := root / f"sums-{kind}-{events}.npy").exists():
            np.save(path, sums_of_decays(sample, model))
        blocks, sizes = np.load(path), sizes_in(sample, weigher, 3000)
        replicas = blocks.sum(axis=0) - np.concatenate([0 * blocks[:1], blocks])
        means = replicas[:, :, 0] / replicas[:, :, 1]
        up, down = np.moveaxis(means[:, :, :-1] - means[:, :, -1:], 3, 0)
        for title, shift in (("half of up − down", up - down), ("up", up), ("down", down)):
            rows = zip(labels, sizes, misses(shift[:, 0], shift[:, 1]), strict=True)
            header = [f"miss of {title}, %", f"size, safe to {SAFE_SIZE}", *OF_DECAYS]
            print(markdown(header, [[label, float(size), *row] for label, size, row in rows]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("runs"))
    parser.add_argument("--only", action="append", choices=["steps", *WAYS])
    parser.add_argument("--shards", type=int, default=16, help=f"each has {SETS} sets of partons")
    parser.add_argument("--events", type=int, default=100_000, help="the number of Z decays")
    options = parser.parse_args()
    root = options.output.absolute() / "linear"
    root.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", homer_hep.HomerWarning)
    with homer_hep.connect(workers=1) as client:
        for study in options.only or ["steps", *WAYS]:
            if study == "steps":
                first_order(root, options.events, client)
                continue
            for shard in range(options.shards):
                simulate(root, shard)
            closure(root, options.shards, study)


if __name__ == "__main__":
    main()
