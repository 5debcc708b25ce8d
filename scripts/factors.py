"""Compare the weights for flavours and kicks with samples that PYTHIA made with those settings."""

import argparse
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import awkward as ak
import numpy as np
import uproot
from jet_samples import DIJETS, TOPS, rehadronized
from jets import Selected, with_error
from record_samples import delphes_sample
from samples import markdown
from scipy.stats import chi2

import homer_hep
from homer_hep.inputs.finding import find_files
from homer_hep.io.eventfiles import reading
from homer_hep.io.writing import new_tree
from homer_hep.numerics.arrays import Array, flat
from homer_hep.numerics.statistics import effective_events
from homer_hep.observables.antikt import PARTICLE_FIELDS, anti_kt

ALONE = {
    "StringFlav:probStoUD": 0.24,
    "StringFlav:probQQtoQ": 0.09,
    "StringFlav:mesonUDvector": 0.58,
    "StringFlav:mesonSvector": 0.5,
    "StringFlav:etaSup": 0.5,
    "StringFlav:popcornRate": 0.7,
    "StringFlav:decupletSup": 0.8,
    "StringPT:sigma": 0.32,
}
CHANGES = {name.partition(":")[2]: {name: value} for name, value in ALONE.items()} | {"all": ALONE}
# One pass gives them all: each change is a variation's up.
VARIATIONS = {name: {key: (value, value) for key, value in change.items()} for name, change in CHANGES.items()}
SPECIES = {"π±": 211, "K±": 321, "p": 2212, "Λ": 3122, "ρ⁰": 113, "K*⁰": 313, "φ": 333, "η": 221}
IN_SITU = {"probStoUD": "frag:rho", "probQQtoQ": "frag:xi", "sigma": "frag:ptSigma"}
PARTS = ("recorded", "recovered", "in-situ", "jets")
JET_CHANGE = {"StringFlav:probStoUD": 0.28, "StringFlav:probQQtoQ": 0.11}
# For each process: its card, its size, and the jets' least p_T.
JET_CASES = {"dijets": (DIJETS, (1500, 10), 100), "tops": (TOPS, (1000, 10), 30)}
_EVENT_FIELDS = ("pdgId", "px", "py", "pz")


def _lines(change: dict[str, float]) -> list[str]:
    return [f"{name} = {value}" for name, value in change.items()]


def _observables(final: ak.Array, decayed: ak.Array) -> Array:
    """Each species' yield, and the charged particles' mean p_T about the axis of their linear momentum tensor."""
    ids = abs(ak.concatenate([final.pdgId, decayed], axis=1))
    yields = [ak.to_numpy(ak.sum(ids == one, axis=1)) for one in SPECIES.values()]
    counts, momenta = ak.to_numpy(ak.num(final)), np.column_stack([flat(final[name]) for name in _EVENT_FIELDS[1:]])
    size, starts = np.linalg.norm(momenta, axis=1), np.cumsum(counts) - counts
    tensors = np.add.reduceat(momenta[:, :, None] * momenta[:, None] / size[:, None, None], starts)
    axes = np.repeat(np.linalg.eigh(tensors)[1][:, :, -1], counts, axis=0)
    charged = np.isin(np.abs(flat(final.pdgId)), (211, 321, 2212))
    pt = np.linalg.norm(np.cross(momenta, axes), axis=1)
    return np.column_stack([*yields, np.add.reduceat(pt * charged, starts) / np.add.reduceat(charged, starts).clip(1)])


def observables_of(sample: Any) -> Array:
    if not (path := sample.folder.with_name(f"{sample.folder.name}.npy")).exists():
        parts = []
        for file in find_files(sample):
            with reading(file) as reader:
                for chunk in file.chunks():
                    decayed = reader.collection("Decayed", ["pdgId"], *chunk).pdgId
                    parts.append(_observables(reader.collection("Particle", _EVENT_FIELDS, *chunk), decayed))
        np.save(path, np.concatenate(parts))
    return np.load(path)


def z_sample(root: Path, name: str, events: int, client: Any, **options: Any) -> Any:
    options |= {"settings": _lines(CHANGES.get(name, {})), "histories": name == "baseline", "decayed": True}
    folder = root / f"z_{name}_{events}"
    return homer_hep.generate("z-pole", folder, events=events, seed=zlib.crc32(name.encode()), client=client, **options)


def weights_of(sample: Any, variations: dict[str, Any], client: Any) -> Array:
    folder = sample.folder.with_name(f"{sample.folder.name}_weights")
    homer_hep.attach(homer_hep.Exact(variations=variations), sample, folder, overwrite=True, client=client)
    return np.concatenate([homer_hep.read_weights(file, folder) for file in sample.files])[:, 1::2].astype(float)


def closure(sample: Any, plain: Array, again: dict[str, Array], client: Any) -> Iterator[list[Any]]:
    """A row for each change: the shifts that it regenerates, and then those that the weights give."""
    own = observables_of(sample)
    for (name, other), weights in zip(again.items(), weights_of(sample, VARIATIONS, client).T, strict=True):
        means = np.average(own, axis=0, weights=weights)
        # Each event's part in the weighted shift, less its part in the other where both start from this sample.
        pulls = weights[:, None] * (own - means) / weights.sum()
        is_plain = np.array_equal(own, plain)
        pulls -= 0 if is_plain else (own - own.mean(axis=0)) / len(own)
        covariance = pulls.T @ pulls + np.cov(other.T) / len(other) + np.cov(plain.T) / len(plain) * (not is_plain)
        shift, wanted = means - own.mean(axis=0), other.mean(axis=0) - plain.mean(axis=0)
        misses = [miss @ np.linalg.solve(covariance, miss) for miss in (wanted, shift - wanted)]
        cells = zip(shift, wanted, np.sqrt(np.diag(covariance)), strict=True)
        yield [
            *(name, f"{weights.mean():.3f}", f"{effective_events(weights) / len(own):.2f}"),
            f"{misses[0]:.0f} → {misses[1]:.1f} (p = {chi2.sf(misses[1], len(shift)):.2f})",
            *("{:+.4f} / {:+.4f} ± {:.4f}".format(*cell) for cell in cells),
        ]


def in_situ(root: Path, events: int, client: Any) -> Iterator[list[Any]]:
    """PYTHIA's own variations and ours, on the same events."""
    groups = ", ".join(f"{name} {key}={next(iter(CHANGES[name].values()))}" for name, key in IN_SITU.items())
    options: dict[str, Any] = {"settings": [f"VariationFrag:list = {{{groups}}}"], "decayed": True, "client": client}
    sample = homer_hep.generate("z-pole", root / f"z_in-situ_{events}", events=events, seed=1, **options)
    own, stored = (
        observables_of(sample),
        uproot.concatenate(dict.fromkeys(sample.files, "Events"), filter_name="inSitu*"),
    )
    for name, ours in zip(
        IN_SITU, weights_of(sample, {one: VARIATIONS[one] for one in IN_SITU}, client).T, strict=True
    ):
        both = ours, ak.to_numpy(stored[f"inSituWeight_{name}"]).astype(float)
        means = [np.average(own, axis=0, weights=one) for one in both]
        pulls = np.subtract(*(one[:, None] * (own - mean) / one.sum() for one, mean in zip(both, means, strict=True)))
        most = np.argmax(np.abs(means[0] - own.mean(axis=0)) / own.std(axis=0))
        shifts = " / ".join(f"{mean[most] - own[:, most].mean():+.4f}" for mean in means)
        error, shares = np.linalg.norm(pulls[:, most]), (f"{effective_events(one) / events:.3f}" for one in both)
        yield [name, " / ".join(shares), f"{[*SPECIES, '⟨p_T⟩'][most]}: {shifts} ± {error:.4f}"]


def jet_ntuple(sample: Any) -> Path:
    (file,), path = find_files(sample), sample.folder.with_name(f"{sample.folder.name}.root")
    if not path.exists():
        with reading(file) as reader, new_tree(path, "Events") as tree:
            for chunk in file.chunks():
                jets, members = anti_kt(reader.collection("Particle", PARTICLE_FIELDS, *chunk), 0.4, 20.0)
                size, fields = abs(members.pdgId), {name: jets[name] for name in ("pt", "eta", "phi")}
                kinds = {"kaons": (size == 321) | (size == 310) | (size == 130), "baryons": size > 1000}
                fields |= {name: ak.sum(one, axis=2) for name, one in (kinds | {"hadrons": size > 100}).items()}
                ids = {name: reader.column(name, *chunk) for name in ("run", "event")}
                tree.extend(ids | {"GenJet": ak.zip(fields | {"flavour": 0 * fields["hadrons"]})})
    return path


def jet_closure(root: Path, process: str, client: Any) -> list[Any]:
    (card, size, least_pt), name = JET_CASES[process], f"flavours-{process}"
    varied = jet_ntuple(rehadronized(root / f"{name}_varied", card, size, name, client, _lines(JET_CHANGE)))
    base = rehadronized(root / f"{name}_baseline", card, size, name, client)
    ntuple, folder, change = jet_ntuple(base), root / f"{name}_weights", homer_hep.Exact(settings=JET_CHANGE)
    homer_hep.attach(change, ntuple, folder, route=homer_hep.Join(base), jets="GenJet", overwrite=True, client=client)
    plain, weighted, again = (
        Selected.read(path, False, least_pt, weights)
        for path, weights in ((ntuple, None), (ntuple, folder), (varied, None))
    )
    row: list[Any] = [process, f"{effective_events(weighted.weights) / len(weighted.weights):.2f}"]
    for kind in ("kaons", "baryons"):
        before, *after = (one.mean(kind) / one.mean("hadrons") for one in (plain, weighted, again))
        shift, wanted = (one / before - 1 for one in after)
        row.append(f"{with_error(shift / wanted, digits=0)} of {100 * wanted[0]:+.1f}")
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("runs"))
    parser.add_argument("--events", type=int, default=300_000, help="of each Z sample; the recovered one has a fifth")
    parser.add_argument("--only", action="append", choices=PARTS)
    options = parser.parse_args()
    root, only = options.output.absolute() / "factors", options.only or PARTS
    warnings.simplefilter("ignore", homer_hep.HomerWarning)
    with homer_hep.connect() as client:
        for way in (one for one in only if one in PARTS[:2]):
            again = {name: observables_of(z_sample(root, name, options.events, client)) for name in CHANGES}
            sample = baseline = z_sample(root, "baseline", options.events, client)
            if way == "recovered":
                record, folder = delphes_sample(root.parent, "z", options.events // 5), root / "recovered"
                sample = homer_hep.recover(record, folder, generated_with="monash", decayed=True, client=client)
            header = [way, "mean weight", "n_eff/N", "χ²", *SPECIES, "⟨p_T⟩"]
            print(markdown(header, list(closure(sample, observables_of(baseline), again, client))), flush=True)
        if "in-situ" in only:
            header = ["change", "n_eff/N, ours / PYTHIA's", "the clearest shift"]
            print(markdown(header, list(in_situ(root, options.events // 5, client))), flush=True)
        if "jets" in only:
            header = ["process", "n_eff/N", "kaons, % of the shift in %", "baryons"]
            print(markdown(header, [jet_closure(root, process, client) for process in JET_CASES]))


if __name__ == "__main__":
    main()
