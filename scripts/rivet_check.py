"""Give the same Z decays to Rivet and to homer-hep, and compare every table that has a mapping.

It fails on any difference that `DIFFERENCES` does not state.
"""

import argparse
import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path

import awkward as ak
import numpy as np
import pyhepmc
import uproot
from samples import markdown

from homer_hep import HistoryRecorder, read_tables
from homer_hep.cards.card import read_card
from homer_hep.cards.pythia import configured
from homer_hep.io import branches
from homer_hep.measurements.filling import BinFiller
from homer_hep.measurements.keys import MeasurementsFile, ReadyMapping
from homer_hep.measurements.mapped import ready_mappings
from homer_hep.measurements.measurement import Measurement, Measurements
from homer_hep.measurements.quantities import BUILT_IN
from homer_hep.measurements.rivetpaths import AbsentError, within
from homer_hep.measurements.setup import named_in
from homer_hep.measurements.table import Table, TableFile
from homer_hep.numerics.arrays import Array
from homer_hep.plain_pythia import as_hepmc

# No tune: it makes the rarest hadron of any table common enough to be compared in a few hundred events.
PLENTIFUL = (
    *("StringFlav:probStoUD = 0.5", "StringFlav:probQQtoQ = 0.2", "StringFlav:probQQ1toQQ0 = 0.2"),
    *(f"StringFlav:meson{quarks}L1S1J2 = 0.2" for quarks in ("UD", "S", "C", "B")),
)
# Single precision moves the odd value across a bin's edge, and Rivet prints seven digits.
ROUNDING = 2e-4


@dataclass(frozen=True)
class Difference:
    """Why Rivet 4 predicts something else for these `tables`, and how. The check allows no more than that.

    Rivet leaves them `not_filled`; takes `all_flavours`; keeps the `file_edges`; or moves a `share` of their content.
    """

    reason: str
    tables: Sequence[str]
    not_filled: bool = False
    all_flavours: bool = False
    file_edges: bool = False
    share: float = 0.0


DIFFERENCES = (
    Difference(
        "Rivet finds the thrust axes by iteration, which can end in a local maximum. Ours are the exact ones.",
        (
            *("ALEPH_1996/d0[3468]-*", "ALEPH_1996/d10-*", "L3_2004/d4[789]-*", "L3_2004/d50-*"),
            *("DELPHI_1996/d0[125]-*", "DELPHI_1996/d1[1-4]-*", "DELPHI_1996/d2[0-6]-*"),
        ),
        share=0.012,
    ),
    Difference(
        "The events were b-tagged. Rivet also counts the soft b hadrons of g → bb̄ in events of other flavours.",
        ("ALEPH_2001/d01-*", "DELPHI_2011/d01-*", "SLD_2002/d01-*"),
        all_flavours=True,
    ),
    Difference(
        "Rivet keeps the file's edges, with which the spectra do not add up to the published totals.",
        ("SLD_2004/d0[2-8]-x01-*",),
        file_edges=True,
    ),
    Difference(
        "These spectra start at x_E = 0.1. Rivet also cuts at x_p = 0.1, and so loses part of the first bin.",
        ("ALEPH_1996/d3[01]-*",),
        share=0.012,
    ),
    Difference(
        "Rivet fills the spectra of these analyses, and not their means.",
        (
            *("ALEPH_1999/d02-*", "DELPHI_1995/d0[456]-*", "DELPHI_1996_I420528/d04-*", "DELPHI_1999/d02-*"),
            *("DELPHI_2000/d02-*", "L3_1994/d0[1-4]-*", "L3_1997/d01-*"),
        ),
        not_filled=True,
    ),
)


@dataclass(frozen=True)
class Comparison:
    """`share` is Σ|ours − Rivet's| over the table's content, after allowing for what is `stated`."""

    name: str
    stated: Sequence[Difference]
    share: float = 0.0
    fault: str = ""


def generate(folder: Path, events: int, seed: int, settings: Sequence[str]) -> tuple[Path, Path]:
    """The same events as HepMC, and as `generate --decayed` stores them."""
    hepmc, stored = folder / "events.hepmc3", folder / "events.root"
    ours = ["Print:quiet = on", "Random:setSeed = on", f"Random:seed = {seed}"]
    pythia = configured(read_card("z-pole", [*settings, *ours]))
    with HistoryRecorder(pythia, stored, decayed=True) as recorder, pyhepmc.open(hepmc, "w") as file:
        if not pythia.init():
            raise SystemExit("PYTHIA cannot be initialised with these settings.")
        for number in range(events):
            while not pythia.next():
                recorder.discard()
            recorder.record(1, number)
            file.write(as_hepmc(pythia.event, number))
    return hepmc, stored


def run_rivet(rivet: Path, analyses: Sequence[str], hepmc: Path) -> Path:
    output = hepmc.with_name("rivet.yoda")
    environment = {key: value for key, value in os.environ.items() if not key.startswith("PYTHON")}
    environment["PATH"] = f"{rivet.parent}{os.pathsep}{os.environ['PATH']}"
    command = [str(rivet), "-q", "-x", "1", "-a", ",".join(analyses), "-o", str(output), str(hepmc)]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace", env=environment)
    if done.returncode:
        raise SystemExit(f"Rivet failed:\n{done.stdout[-2000:]}{done.stderr[-2000:]}")
    return output


def predict(measurements: Measurements, stored: Path) -> tuple[list[Array], Array]:
    """Each table's values, and its denominator."""
    filler = BinFiller(measurements, measurements.sqrt_s)
    collections = {branches.PARTICLE: branches.PARTICLE_FIELDS, branches.DECAYED: branches.DECAYED_FIELDS}
    names = [branches.PRIMARY_FLAVOUR, *(f"{name}_*" for name in collections)]
    sums = np.zeros(len(filler.scale) + len(measurements.tables))
    for part in uproot.iterate({stored: branches.EVENTS_TREE}, filter_name=names):
        final, decayed = (ak.zip({one: part[f"{name}_{one}"] for one in own}) for name, own in collections.items())
        sums += filler(final, decayed, np.asarray(part[branches.PRIMARY_FLAVOUR])).astype(float).sum(axis=0)
    values = filler.scale * sums[: len(filler.scale)] / sums[filler.denominator_of]
    return [values[part] for part in measurements.slices], sums[len(values) :]


def _mapping(table: Measurement) -> tuple[ReadyMapping, str]:
    analysis, _, table_id = table.published.partition("/")
    return ready_mappings()[analysis], table_id


def _stated(table: Measurement) -> list[Difference]:
    return [one for one in DIFFERENCES if any(fnmatchcase(table.published, pattern) for pattern in one.tables)]


def _rivets(table: Measurement, output: TableFile) -> Table | None:
    """Rivet's prediction in the units of our table, or None if it makes none."""
    ready, table_id = _mapping(table)
    try:
        section = within(output, ready, ready.by_id[table_id])
    except AbsentError:
        return None
    found = output.find(section.id)
    return replace(found, value=section.scale * found.value)


def _as_rivet(table: Measurement, theirs: Table | None) -> Measurement:
    """The table with Rivet's choices in place of ours, so that all else about it is still compared."""
    for stated in _stated(table):
        if stated.all_flavours:
            table = replace(table, flavours=())
        if stated.file_edges and theirs:
            table = replace(table, low=theirs.low[: len(table.low)], high=theirs.high[: len(table.low)])
    return table


def _in_our_bins(table: Measurement, theirs: Table) -> Array | None:
    if table.observable.mean:
        return theirs.value if len(theirs.value) == 1 else None
    low, high = table.low, table.high
    if table.observable.integer:
        low = high = (low + high) / 2
    same = np.isclose(low[:, None], theirs.low) & np.isclose(high[:, None], theirs.high)
    return theirs.value[same.argmax(axis=1)] if same.any(axis=1).all() else None


def _compared(table: Measurement, ours: Array, events: float, theirs: Table | None) -> Comparison:
    stated = _stated(table)
    result, unfilled = Comparison(table.published, stated), any(one.not_filled for one in stated)
    if unfilled or theirs is None:
        fault = "Rivet does not fill it" if not unfilled else "Rivet does fill it" if theirs else ""
        return replace(result, fault=fault)
    values = _in_our_bins(table, theirs)
    if values is None:
        return replace(result, fault="Rivet has other bins")
    if not ours.any():
        return replace(result, fault="it is empty: use more events")
    share = float(np.abs(ours - values) @ table.widths / (ours @ table.widths))
    # An event that changes its bin counts twice. Their number may be three standard deviations above its mean.
    moved = sum(one.share for one in stated) * events / 2
    allowed = ROUNDING + 2 * (moved + 3 * np.sqrt(moved)) / events
    return replace(result, share=share, fault="" if share <= allowed else f"it differs by more than {allowed:.2%}")


def compare(measurements: Measurements, stored: Path, output: Path) -> Iterator[Comparison]:
    file = read_tables(output)
    theirs = [_rivets(table, file) for table in measurements.tables]
    tables = list(map(_as_rivet, measurements.tables, theirs))
    return map(_compared, tables, *predict(replace(measurements, tables=tables), stored), theirs)


def mapped_tables(folder: Path) -> Measurements:
    sections = [{"name": name, "path": ".", "tables": list(ready.by_id)} for name, ready in ready_mappings().items()]
    return named_in(MeasurementsFile.model_validate({"mapping": sections}), folder, BUILT_IN, str(folder))


def prepare(
    rivet: Path, folder: Path, events: int, seed: int, settings: Sequence[str] = PLENTIFUL
) -> tuple[Measurements, Path, Path]:
    """The tables, the stored events, and Rivet's output for them."""
    measurements = mapped_tables(rivet.parent.parent / "share" / "Rivet")
    hepmc, stored = generate(folder, events, seed, settings)
    return measurements, stored, run_rivet(rivet, [ready.files[0] for ready in ready_mappings().values()], hepmc)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rivet", default="rivet", help="the program, of Rivet 4; default: the one on the PATH")
    parser.add_argument("-n", "--events", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--set", action="append", default=[], help="a further PYTHIA setting")
    options = parser.parse_args()
    if not (rivet := shutil.which(options.rivet)):
        parser.error(f"there is no program {options.rivet}. Install Rivet, or name it with --rivet.")
    if options.events < 1:
        parser.error("--events must be at least 1.")
    with tempfile.TemporaryDirectory() as folder:
        settings = [*PLENTIFUL, *options.set]
        found = list(compare(*prepare(Path(rivet).resolve(), Path(folder), options.events, options.seed, settings)))

    reasons = list(dict.fromkeys(stated.reason for one in found for stated in one.stated))
    rows = [
        [one.name, f"{one.share:.3%}", ", ".join(str(reasons.index(own.reason) + 1) for own in one.stated), one.fault]
        for one in found
        if one.stated or one.fault
    ]
    print(markdown(["table", "differs by", "reason", "fault"], rows))
    print(*(f"{number}. {reason}" for number, reason in enumerate(reasons, start=1)), sep="\n")
    faults = sum(bool(one.fault) for one in found)
    print(f"\nOf {len(found)} tables, {len(found) - len(rows)} agree within {ROUNDING:.2%}, and {faults} have a fault.")
    raise SystemExit(bool(faults))


if __name__ == "__main__":
    main()
