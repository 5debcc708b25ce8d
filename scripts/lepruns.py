"""What the scripts on LEP data share: the simulation, the fits, and judging a model, each done once in one folder."""

import argparse
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import psutil
from homer_hep.fitting.direct.tables.judging import Judge, drawn_prediction
from homer_hep.fitting.direct.tables.steps import definition, filler_for
from homer_hep.fitting.direct.tables.summing import Draw, Summer
from homer_hep.fitting.direct.tables.sums import Predicted, predicted
from homer_hep.fitting.direct.tables.tablefit import fit_tables

import homer_hep
from homer_hep.fitting.methods import Problem
from homer_hep.fitting.options import FitOptions
from homer_hep.generation.moreevents import card_of
from homer_hep.io.outputs import read_json, write_json
from homer_hep.measurements.lep import lep_sld_measurements
from homer_hep.measurements.measurement import FAMILIES, Measurements
from homer_hep.models.base import Model
from homer_hep.models.direct import DirectModel
from homer_hep.physics.lund import LUND_FIELDS
from homer_hep.samples.baseline import baseline_of
from homer_hep.samples.opening import open_sample
from homer_hep.samples.sample import Sample

_GROUPS = {
    "TimeShower": "alphaSvalue pTmin",
    "StringPT": "sigma enhancedFraction widthPreStrange",
    "StringFragmentation": "stopMass",
    "StringFlav": "probStoUD probQQtoQ probSQtoQQ probQQ1toQQ0 popcornRate decupletSup etaSup etaPrimeSup "
    "mesonUDvector mesonSvector mesonCvector mesonUDL1S1J2 mesonSL1S1J2",
}
SETTINGS = tuple(f"{group}:{name}" for group, names in _GROUPS.items() for name in names.split())
LEFT_OUT = ("ALEPH", "DELPHI", "SLD")
TUNING, FOR_WEIGHTS = FitOptions(tune=SETTINGS), FitOptions(keep_effective=0.4)

_SIM_SEED, _JUDGING_SEED = 1, 2


def _cpu_seconds() -> float:
    total = 0.0
    for process in (psutil.Process(), *psutil.Process().children(recursive=True)):
        with suppress(psutil.Error):
            total += sum(process.cpu_times()[:4])
    return total


@dataclass(frozen=True)
class Runs:
    rivet: Path
    folder: Path
    events: int
    client: Any

    def tables(self, *held_out: str) -> Measurements:
        return lep_sld_measurements(self.rivet, held_out)

    @contextmanager
    def timed(self, name: str) -> Iterator[None]:
        """Adds the CPU time of all processes to an entry of cpu.json."""
        start, path = _cpu_seconds(), self.folder / "cpu.json"
        try:
            yield
        finally:
            spent = read_json(path) if path.exists() else {}
            write_json(path, spent | {name: round(spent.get(name, 0) + _cpu_seconds() - start)})

    @cached_property
    def sim(self) -> Sample:
        with self.timed("simulation"):
            made = homer_hep.generate(
                "z-pole", self.folder / "sim", events=self.events, seed=_SIM_SEED, decayed=True, client=self.client
            )
        return open_sample(made, "simulation", (), None)

    @cached_property
    def card(self) -> list[str]:
        return card_of(self.sim.files, "This script")

    @cached_property
    def summer(self) -> Summer:
        filler = filler_for(self.tables(), self.sim)
        return Summer(filler, self.sim.first(1), store=self.folder / "sums", key=definition(self.tables()))

    def fit(self, name: str, tables: Callable[[], Measurements], options: FitOptions = TUNING) -> DirectModel:
        """As `homer-hep fit`, but sharing the samples at the baseline with the other fits."""
        if not (path := self.folder / name).exists():
            problem = Problem(self.sim, tables(), baseline_of(self.sim.files, LUND_FIELDS), None)
            with self.timed(name):
                homer_hep.save_model(fit_tables(problem, options, self.folder / "sums", self.client), path)
        model = homer_hep.load_model(path)
        assert isinstance(model, DirectModel)
        return model

    def ordinary(self, lines: Sequence[str] = (), seed: int = _JUDGING_SEED) -> Predicted:
        """New events of Monash, with these changes."""
        (sums,) = self.summer.draws([Draw([*self.card, *lines], seed, self.events)], "Judging", self.client)
        return predicted(self.summer.filler, sums)

    def drawn(self, model: Model, seed: int = _JUDGING_SEED) -> Predicted:
        return drawn_prediction(self.summer, model.nominal, self.card, seed, self.events, self.client)[0]

    def chi2(self, prediction: Predicted, experiment: str = "") -> dict[str, tuple[float, int]]:
        """χ² and the number of bins of an experiment's tables, or of all: by family, and as "all"."""
        judge, found = Judge(tables := self.tables()), {}
        for family in ("all", *FAMILIES):
            chosen = [
                index
                for index, table in enumerate(tables.tables)
                if experiment in ("", table.experiment) and family in ("all", table.family)
            ]
            if chosen:
                bins = sum(len(tables.tables[index].value) for index in chosen)
                found[family] = judge.chi2(judge.scaled(prediction), chosen), bins
        return found


def parser_for(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("rivet", type=Path, help="the folder of Rivet's reference files")
    parser.add_argument("-o", "--output", type=Path, default=Path("runs/lep"))
    parser.add_argument("-n", "--events", type=int, default=600_000, help="events a sample")
    return parser


@contextmanager
def runs_of(arguments: argparse.Namespace) -> Iterator[Runs]:
    lep_sld_measurements(arguments.rivet)
    with homer_hep.connect() as client:
        runs = Runs(arguments.rivet, arguments.output.absolute(), arguments.events, client)
        # Refuses a folder that was begun with another number of events.
        _ = runs.sim
        yield runs
