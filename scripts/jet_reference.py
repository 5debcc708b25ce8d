"""Make the heavy quarks' breaks that ship with homer-hep, from which NanoAOD's weights are derived by default."""

import argparse
from dataclasses import replace
from pathlib import Path

import awkward as ak
import numpy as np
import uproot
from jet_samples import reference_sample

import homer_hep
from homer_hep.attaching.jets.heavy import REFERENCE, heavy_jets
from homer_hep.attaching.jets.options import RADIUS
from homer_hep.inputs.finding import find_files
from homer_hep.io import branches
from homer_hep.io.eventfiles import reading
from homer_hep.io.provenance import stamp
from homer_hep.io.writing import new_tree
from homer_hep.models.weigher import Weigher
from homer_hep.numerics.arrays import Array, counts_of, flat
from homer_hep.weights.heavyjets import fit_fraction_weight
from homer_hep.weights.lund import BREAK_CLASSES, CLASS_OF_CODE, LUND_FIELDS, flavour_codes


def rounded(values: Array, steps: int) -> Array:
    """To `steps` values for each factor of e, which compress well."""
    return np.exp(np.round(np.log(values.astype(float)) * steps) / steps).astype(np.float32)


def heavy_breaks(breaks: ak.Array) -> ak.Array:
    """Only the breaks of b and c quarks, which set x."""
    classes = np.array(list(BREAK_CLASSES))[CLASS_OF_CODE[flavour_codes(flat(breaks.idOld), flat(breaks.idNew))]]
    breaks = breaks[ak.unflatten(np.isin(classes, ("charm", "bottom")), counts_of(breaks))]
    z, old, new = flat(breaks.z).astype(float), np.abs(flat(breaks.idOld)), np.abs(flat(breaks.idNew))
    # f(z) tells neither u from d, nor one new diquark from another.
    new = np.select([new > 1000, new == 3], [2101, 3], 1)
    fields = {"z": 1 / (1 + 1 / rounded(z / (1 - z), 8)), "mT2": rounded(flat(breaks.mT2), 16)}
    fields |= {"idOld": old.astype(np.int16), "idNew": new.astype(np.int16)}
    return ak.unflatten(ak.zip(fields), counts_of(breaks))


def light_powers(weigher: Weigher, jets: dict[str, ak.Array], columns: dict[str, Array]) -> Array:
    """What the other breaks add to the weight at each jet's x and p_T, as a power of the change in density."""
    breaks, powers = jets[branches.BREAK], np.zeros(len(columns["x"]))
    logs = weigher.of_jet_breaks(breaks, ak.to_numpy(jets["entries"])), weigher.ratio.log_weights(heavy_breaks(breaks))
    for quark in np.unique(columns["flavour"]):
        own = columns["flavour"] == quark
        x, pt = columns["x"][own].astype(float), columns["pt"][own]
        whole, heavy = fit_fraction_weight(x, pt, np.exp(np.hstack(logs)[own])).log_weights(x, pt).T
        powers[own] = (whole - heavy) / weigher.density_change
    return (np.round(powers * 32) / 32).astype(np.float32)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("runs"), help="where the sample is kept")
    with homer_hep.connect(workers=1) as client:
        (file,) = find_files(reference_sample(parser.parse_args().output.absolute() / "jets", client))
    with reading(file) as reader:
        parts = [heavy_jets(reader, LUND_FIELDS, chunk, RADIUS) for chunk in file.chunks()]
    jets = {name: ak.concatenate([part[name] for part in parts]) for name in parts[0]}
    flavour, x, pt = (ak.to_numpy(jets[name]) for name in ("flavour", "x", "pt"))
    columns = {"flavour": flavour.astype(np.int8), "x": rounded(x, 128), "pt": rounded(pt, 8)}
    (generator,) = file.generators
    columns["light"] = light_powers(homer_hep.Exact(0.45).model(generator).for_tune(generator), jets, columns)
    # Sorted, these columns take almost no room.
    order = np.lexsort([columns[name] for name in ("x", "pt", "flavour")])
    breaks = heavy_breaks(jets[branches.BREAK][order])
    columns = {name: values[order] for name, values in columns.items()} | {"breaks": counts_of(breaks).astype(np.int8)}
    settings = {name: value for name, value in generator.settings.items() if not name.startswith("Homer:")}
    with new_tree(REFERENCE, "Jets", uproot.LZMA(9)) as tree:
        # As one entry, since the offsets of an entry for each jet would double the file.
        tree.extend(
            {
                "Jet": ak.unflatten(ak.zip(columns), [len(order)]),
                branches.BREAK: ak.unflatten(ak.flatten(breaks), [ak.sum(ak.num(breaks))]),
            }
        )
        tree.describe(stamp("heavy jets", radius=RADIUS), replace(generator, settings=settings))
    print(f"{np.bincount(columns['flavour'])[4:]} c and b jets, {REFERENCE.stat().st_size:,} bytes in {REFERENCE}")


if __name__ == "__main__":
    main()
