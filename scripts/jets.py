"""Compare jet weights with samples that PYTHIA hadronized with other parameters."""

import argparse
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import awkward as ak
import numpy as np
import uproot
from jet_samples import JUDGED, PROCESSES, closure_record, closure_sample
from record_samples import RECORD
from samples import markdown

import homer_hep
from homer_hep.attaching.jets.heavy import hadrons_of
from homer_hep.inputs.finding import find_files
from homer_hep.io.eventfiles import reading
from homer_hep.io.writing import new_tree
from homer_hep.numerics.arrays import Array, flat
from homer_hep.numerics.statistics import effective_events
from homer_hep.observables.antikt import PARTICLE_FIELDS, anti_kt
from homer_hep.observables.cones import Axes, owners
from homer_hep.weights.heavyjets import heavy_fractions

# The process, the change, whether only b jets count, and their least p_T.
CASES = [
    ("dijets", "a", False, 100),
    ("dijets", "a", True, 100),
    ("dijets", "bLund", False, 100),
    ("b-dijets", "b", True, 100),
    ("tops", "a", False, 30),
    ("tops", "a", True, 30),
    ("tops", "b", True, 30),
    ("tops", "bLund", False, 30),
]
OBSERVABLES = {"nCharged": "n_ch", "leading": "leading fraction", "ptD": "p_T^D", "x": "x_B"}
BLOCKS = 50


def nano_columns(particles: ak.Array, decayed: ak.Array) -> dict[str, ak.Array]:
    jets, members = anti_kt(particles, 0.4, 20.0)
    hadrons, species = hadrons_of(particles, decayed)
    flavour, x = heavy_fractions(Axes.of(jets), hadrons, species, 0.4)
    pt = np.hypot(members.px, members.py)
    fields = {name: flat(jets[name]) for name in ("pt", "eta", "phi")} | {"flavour": flavour, "x": x}
    fields["nCharged"] = flat(ak.count_nonzero(members.charge, axis=2))
    fields["leading"] = flat(ak.max(pt, axis=2, mask_identity=False) / jets.pt)
    fields["ptD"] = flat(np.sqrt(ak.sum(pt**2, axis=2)) / ak.sum(pt, axis=2))
    pruned = {"pt": hadrons.pt, "eta": hadrons.eta, "phi": hadrons.phi, "pdgId": species}
    return {
        "GenJet": ak.unflatten(ak.zip(fields), ak.num(jets)),
        "GenPart": ak.unflatten(ak.zip(pruned), hadrons.counts),
    }


def ntuple_of(sample: Any) -> Path:
    """The sample's jets and heavy hadrons, laid out as in NanoAOD."""
    (file,), path = find_files(sample), sample.folder.with_name(f"{sample.folder.name}.root")
    if not path.exists():
        with reading(file) as reader, new_tree(path, "Events") as tree:
            for chunk in file.chunks():
                particles = reader.collection("Particle", (*PARTICLE_FIELDS, "charge"), *chunk)
                ids = {name: reader.column(name, *chunk) for name in ("run", "event")}
                tree.extend(ids | nano_columns(particles, reader.collection("Decayed", PARTICLE_FIELDS, *chunk)))
    return path


def _chosen(values: dict[str, Array], bottom: bool, least_pt: float) -> Array:
    return (values["pt"] > least_pt) & (np.abs(values["eta"]) < 2.5) & ((values["flavour"] == 5) | (not bottom))


@dataclass(frozen=True)
class Selected:
    """Jets' observables and weights. A block holds the same parton-level events in every sample of a process."""

    values: dict[str, Array]
    blocks: Array
    weights: Array

    @classmethod
    def read(cls, path: Path, bottom: bool, least_pt: float, weights: Path | None = None) -> "Selected":
        with uproot.open(path) as file:
            jets = file["Events"].arrays(filter_name="GenJet_*")
        values = {name.removeprefix("GenJet_"): flat(jets[name]) for name in jets.fields}
        blocks = np.repeat(np.arange(len(jets)) * BLOCKS // len(jets), ak.num(jets.GenJet_pt))
        chosen = _chosen(values, bottom, least_pt)
        found = np.ones(len(blocks)) if weights is None else flat(homer_hep.read_weights(path, weights)[:, :, 0])
        return cls({name: one[chosen] for name, one in values.items()}, blocks[chosen], found[chosen])

    def sums(self, values: Array | float) -> Array:
        """Of all blocks, then without each."""
        each = np.bincount(self.blocks, self.weights * values, BLOCKS)
        return each.sum() - np.append(0, each)

    def mean(self, name: str) -> Array:
        return self.sums(self.values[name]) / self.sums(1)


def with_error(replicas: Array, scale: float = 100, digits: int = 2) -> str:
    return f"{scale * replicas[0]:.{digits}f} ± {scale * np.sqrt(BLOCKS - 1) * replicas[1:].std():.{digits}f}"


def closure(plain: Selected, weighted: Selected, again: Selected, bottom: bool) -> Iterator[str]:
    """For each observable, the share of the regenerated shift that the weights reach, and that shift."""
    for name in OBSERVABLES:
        shift, wanted = (one.mean(name) / plain.mean(name) - 1 for one in (weighted, again))
        yield f"{with_error(shift / wanted, digits=0)} of {100 * wanted[0]:+.1f}" if bottom or name != "x" else ""


def spectrum(plain: Selected, other: Selected) -> Iterator[str]:
    """The change in the number of jets, in each third of the p_T spectrum."""
    cuts = np.quantile(plain.values["pt"], [1 / 3, 2 / 3])
    for third in range(3):
        new, old = (one.sums(np.digitize(one.values["pt"], cuts) == third) for one in (other, plain))
        yield with_error(new / old - 1, digits=1)


def spurious(ntuple: Path, weights: Path, repeats: int, bottom: bool, least_pt: float) -> str:
    """The shift in n_ch, in %, that a jet's weight gives to another hadronization of its partons. It should be 0."""
    with uproot.open(ntuple) as file:
        found = file["Events"].arrays(filter_name="GenJet_*")
    jets, events = ak.zip({name.removeprefix("GenJet_"): found[name] for name in found.fields}), np.arange(len(found))
    twins = jets[events // repeats * repeats + (events + 1) % repeats]
    owner = owners(Axes.of(twins), Axes.of(jets), 0.2)
    values = {name: flat(twins[name]) for name in twins.fields}
    chosen = _chosen(values, bottom, least_pt) & (owner >= 0)
    blocks = np.repeat(events * BLOCKS // len(events), ak.num(twins))[chosen]
    plain = Selected({"n": values["nCharged"][chosen]}, blocks, np.ones(len(blocks)))
    weighted = replace(plain, weights=flat(homer_hep.read_weights(ntuple, weights)[:, :, 0])[owner[chosen]])
    return with_error(weighted.mean("n") / plain.mean("n") - 1, digits=1)


def recovered_sample(root: Path, process: str, series: str, client: Any) -> Any:
    record, output = closure_record(root, process, series), root / f"{series}-{process}_recovered"
    return homer_hep.recover(record, output, generated_with=RECORD, client=client)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("runs"))
    parser.add_argument("--only", action="append", choices=list(PROCESSES))
    parser.add_argument("--radius", type=float, action="append", help="as --jet-radius; by default 0.4")
    parser.add_argument("--series", default=JUDGED, help="another name gives other partons")
    options = parser.parse_args()
    root = options.output.absolute() / "jets"
    warnings.simplefilter("ignore", homer_hep.HomerWarning)
    tables: dict[str, list[list[Any]]] = {}
    spectra = []
    with homer_hep.connect(workers=1) as client:
        for process, change, bottom, least_pt in (one for one in CASES if one[0] in (options.only or PROCESSES)):
            base, varied = (
                closure_sample(root, process, name, client, options.series) for name in ("baseline", change)
            )
            ntuple = ntuple_of(base)
            # No change from the other sample's own f(z): attach bridges the two tunes.
            model = homer_hep.Exact().model(find_files(varied)[0].generators[0])
            plain, again = (Selected.read(path, bottom, least_pt) for path in (ntuple, ntuple_of(varied)))
            jets, sources = homer_hep.Jets("GenJet"), {"recorded": base}
            if change == "a":
                sources["recovered"] = recovered_sample(root, process, options.series, client)
            ways: dict[str, Any] = {
                f"{name}, R = {radius}": (homer_hep.Join(histories), replace(jets, radius=radius))
                for name, histories in sources.items()
                for radius in options.radius or [0.4]
            }
            ways |= {"hadrons": (None, jets)} if bottom else {}
            title = [f"{process}, {'b' if bottom else 'all'} jets", change]
            spectra.append([*title, "regenerated", *spectrum(plain, again)])
            for way, (route, chosen) in ways.items():
                folder = root / "weights" / f"{varied.folder.name}_{way}"
                homer_hep.attach(model, ntuple, folder, route=route, jets=chosen, overwrite=True, client=client)
                weighted = Selected.read(ntuple, bottom, least_pt, folder)
                share = effective_events(weighted.weights) / len(weighted.weights)
                row = [*title, len(plain.weights), f"{share:.2f}", *closure(plain, weighted, again, bottom)]
                tables.setdefault(way, []).append(
                    [*row, spurious(ntuple, folder, PROCESSES[process][2][1], bottom, least_pt)]
                )
                spectra.append([*title, way, *spectrum(plain, weighted)])
    for way, rows in tables.items():
        print(way, markdown(["jets", "change", "N", "n_eff/N", *OBSERVABLES.values(), "spurious"], rows), sep="\n\n")
    print(markdown(["jets", "change", "change in number, %", "soft third", "middle", "hard third"], spectra))


if __name__ == "__main__":
    main()
