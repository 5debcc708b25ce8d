"""The fit to detector-level columns of a toy tracker, and to flavour and p_T settings, on pseudo-data."""

import argparse
import warnings
from collections.abc import Iterator
from functools import partial, reduce
from operator import add
from pathlib import Path
from typing import Any

import awkward as ak
import numpy as np
import uproot
from factors import z_sample
from samples import LUND, markdown, sample

import homer_hep
from homer_hep.io.writing import new_tree
from homer_hep.numerics.arrays import flat
from homer_hep.samples.opening import open_sample
from homer_hep.weights.fz import fz_error
from homer_hep.weights.lund import LUND_FIELDS

COLUMNS = {
    "with angles": ["nTracks", "sumP", "trackP", "nearestMass", "nearestAngle"],
    "momenta only": ["nTracks", "sumP", "leadingP", "meanLogP", "spreadLogP"],
}
TRUTHS = ("a0.50-b1.20", "a0.55-b0.78", "a0.90")
TUNED = {"StringPT:sigma": 0.32, "StringFlav:probStoUD": 0.24, "StringFlav:probQQtoQ": 0.09, "StringFlav:etaSup": 0.5}
EFFICIENCY, WORSE = 0.9, 0.88


def _columns(p: ak.Array, directions: list[ak.Array]) -> dict[str, ak.Array]:
    """The last two compare each track with its nearest neighbour, and take tracks as massless."""
    apart = 2 - 2 * reduce(add, (one[:, :, None] * one[:, None] for one in directions))
    others = ak.local_index(p)[:, :, None] != ak.local_index(p)[:, None]
    return {
        "nTracks": ak.num(p),
        "sumP": ak.sum(p, axis=1),
        "leadingP": ak.max(p, axis=1, mask_identity=False),
        "meanLogP": ak.mean(np.log(p), axis=1),
        "spreadLogP": ak.std(np.log(p), axis=1),
        "trackP": p,
        "nearestMass": np.sqrt(ak.min(abs(apart * p[:, :, None] * p[:, None])[others], axis=2, mask_identity=False)),
        "nearestAngle": np.sqrt(ak.min(abs(apart)[others], axis=2, mask_identity=False)),
    }


def tracked(events: Any, root: Path, efficiency: float = EFFICIENCY) -> Path:
    """Tracks above 0.2 GeV, with a resolution of 3%."""
    if (path := root / f"{events.folder.name}_tracks{efficiency}.root").exists():
        return path
    random = np.random.default_rng(list(events.folder.name.encode()))
    wanted = ["run", "event", *(f"Particle_{name}" for name in ("px", "py", "pz", "charge"))]
    with new_tree(path, "Events") as tree:
        for chunk in uproot.iterate(dict.fromkeys(events.files, "Events"), wanted):
            parts = [chunk[name][chunk.Particle_charge != 0] for name in wanted[2:5]]
            true = np.sqrt(sum(one**2 for one in parts))
            size = len(flat(true))
            p = ak.unflatten(
                flat(true) * random.normal(1, 0.03, size) * (random.random(size) < efficiency), ak.num(true)
            )
            kept = ak.sum(seen := p > 0.2, axis=1) > 1
            columns = _columns(p[seen][kept], [(one / true)[seen][kept] for one in parts])
            tree.extend({"run": chunk.run[kept], "event": chunk.event[kept]} | columns)
    return path


def tracker(root: Path, events: int, client: Any) -> Iterator[list[Any]]:
    sim = sample(root, "shower", "baseline", "train", events, client)
    breaks = open_sample(sample(root, "shower", "baseline", "test", 50_000, client), "sample", (), None).breaks(
        LUND_FIELDS
    )
    z, ntuple, (first, second) = flat(breaks.z), tracked(sim, root), COLUMNS
    cases: list[tuple[str, str, float, list[Path]]] = [(first, truth, EFFICIENCY, []) for truth in TRUTHS]
    cases += [(first, TRUTHS[0], WORSE, one) for one in ([], [tracked(sim, root, WORSE)])]
    for kind, truth, efficiency, systematics in cases + [(second, truth, EFFICIENCY, []) for truth in TRUTHS]:
        data = tracked(sample(root, "shower", truth, "train", events, client), root, efficiency)
        model = homer_hep.fit(
            ntuple, data, columns=COLUMNS[kind], histories=sim, systematics=systematics, client=client
        )
        true = np.exp(homer_hep.Exact(*LUND[truth]).model(model.baseline).break_log_weights(breaks)[:, 0])
        own = np.exp(model.break_log_weights(breaks)).T
        band = np.linalg.norm([fz_error(z, own[0] + shift / 2, own[0]) for shift in own[1::2] - own[2::2]])
        errors = fz_error(z, np.ones(len(z)), true), fz_error(z, own[0], true), band
        about = f"{efficiency:.0%}", "yes" if systematics else "no", f"{model.summary['pValue']:.2g}"
        yield [kind, str(LUND[truth]), *about, *(f"{one:.1%}" for one in errors)]


def _count(species: int, events: Any) -> ak.Array:
    return ak.sum(abs(events.Particle_pdgId) == species, axis=1)


def _momenta(events: Any) -> ak.Array:
    return np.sqrt(events.Particle_px**2 + events.Particle_py**2 + events.Particle_pz**2)[events.Particle_charge != 0]


def _out_of_plane(events: Any) -> Any:
    """The least eigenvalue of the momentum tensor for each particle, which the kicks dominate in two jets."""
    parts = [events[f"Particle_p{axis}"] for axis in "xyz"]
    tensor = np.array([[ak.to_numpy(ak.sum(one * other, axis=1)) for one in parts] for other in parts], float)
    return np.linalg.eigvalsh(tensor.T)[:, 0] / ak.to_numpy(events.nParticle)


def settings(root: Path, events: int, client: Any) -> Iterator[list[Any]]:
    sim = z_sample(root / "factors", "baseline", events, client)
    lines = ["StringZ:aLund = 0.55", *(f"{name} = {value}" for name, value in TUNED.items())]
    data = homer_hep.generate(
        "z-pole", root / f"tuned_{events}", events=events // 3, seed=1, settings=lines, histories=False, client=client
    )
    columns: dict[str, Any] = {
        name: partial(_count, one) for name, one in (("kaons", 321), ("protons", 2212), ("photons", 22))
    }
    columns |= {"p": _momenta, "outOfPlane": _out_of_plane}
    model = homer_hep.fit(sim, data, columns=columns, tune=list(TUNED), model="lund", client=client)
    lund = model.summary["lund"]
    for at, (name, start, truth) in enumerate((("a", 0.68, 0.55), ("b", 0.98, 0.98))):
        yield [name, start, truth, f"{lund[name]:.3f} ± {np.sqrt(lund['covariance'][at][at]):.3f}"]
    for name, one in model.summary["tuned"].items():
        yield [name, one["start"], TUNED[name], f"{one['value']:.4f} ± {one['error']:.4f}"]
    yield ["p of the fit", None, None, model.summary["pValue"]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("runs"))
    parser.add_argument("--events", type=int, default=300_000)
    parser.add_argument("--only", choices=["tracker", "settings"])
    options = parser.parse_args()
    warnings.simplefilter("ignore", homer_hep.HomerWarning)
    with homer_hep.connect() as client:
        for study, header in (
            (
                tracker,
                ["columns", "true a, b", "efficiency", "nuisance", "p", "f(z) error unweighted", "fitted", "band"],
            ),
            (settings, ["", "simulation", "truth", "fitted"]),
        ):
            if options.only in (None, study.__name__):
                print(markdown(header, list(study(options.output.absolute(), options.events, client))), flush=True)


if __name__ == "__main__":
    main()
