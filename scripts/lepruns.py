"""What the scripts on LEP data share: the simulations, the fits, and judging a model, each done once in one folder."""

import argparse
import hashlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np

import homer_hep
from homer_hep.fitting.direct.denoising import denoised
from homer_hep.fitting.direct.engine import minimise
from homer_hep.fitting.direct.method import allow_drawing, load_simulation, parameters_for
from homer_hep.fitting.direct.outcome import model_of
from homer_hep.fitting.direct.parameters import Parameters
from homer_hep.fitting.direct.prior import Prior
from homer_hep.fitting.direct.simulation import Simulation
from homer_hep.fitting.direct.tableloss import Options, TableLoss
from homer_hep.fitting.methods import Problem
from homer_hep.fitting.options import FitOptions
from homer_hep.generation.moreevents import card_of
from homer_hep.io.outputs import read_json, write_json
from homer_hep.measurements.lep import lep_measurements
from homer_hep.measurements.measurement import FAMILIES, Measurements
from homer_hep.models.base import Model
from homer_hep.models.direct import DirectModel
from homer_hep.numerics.arrays import Array
from homer_hep.prediction.chi2 import plain_chi2, scaled
from homer_hep.prediction.sums import Prediction
from homer_hep.prediction.tables import TableBins
from homer_hep.report.table_predictions import drawn_prediction
from homer_hep.samples.baseline import baseline_of
from homer_hep.samples.blocks import Blocks
from homer_hep.samples.opening import open_sample
from homer_hep.samples.sample import Sample
from homer_hep.weights.basis import PARAMETERS

LEFT_OUT = ("ALEPH", "DELPHI", "SLD")
_SIM_SEED, JUDGING_SEED = 1, 2
_tables = cache(lep_measurements)


def _names(**groups: str) -> tuple[str, ...]:
    return tuple(f"{group}:{name}" for group, names in groups.items() for name in names.split())


@dataclass(frozen=True)
class Recipe:
    """A fit's options, and what its simulation changes in Monash.

    The fit has `size` times the scripts' --events, and that simulation the share `first` of them. If f(z) is not
    `free`, each class of break has only its own a and b.
    """

    name: str
    options: FitOptions
    start: tuple[tuple[str, float], ...] = ()
    size: float = 1.0
    first: float = 1.0
    free: bool = True


_WEIGHED = _names(
    StringPT="sigma enhancedFraction",
    StringFlav="probStoUD probQQtoQ probSQtoQQ probQQ1toQQ0 popcornRate decupletSup etaSup etaPrimeSup "
    "mesonUDvector mesonSvector mesonCvector mesonBvector",
)
# Nine pairs, so that --uncertainty-only has ten.
LEP = Recipe("lep", FitOptions("leading", tune=_WEIGHED, keep_effective=0.3, variations=9))
_OTHERS = _names(
    StringFlav="mesonUDL1S1J2 mesonSL1S1J2",
    StringPT="widthPreStrange",
    TimeShower="alphaSvalue pTmin",
    StringFragmentation="stopMass",
)
# Plausible ranges, which are Apprentice's first box. Several have Monash at one end, such as the tensor mesons' rate
# of 0, which no weight can change. So lep-shower starts in the middle.
BOX = {
    "StringZ:aLund": (0.3, 1.1),
    "StringZ:bLund": (0.6, 1.4),
    "StringZ:aExtraSQuark": (0.0, 0.6),
    "StringZ:aExtraDiquark": (0.4, 1.6),
    "StringZ:rFactC": (0.8, 1.8),
    "StringZ:rFactB": (0.6, 1.15),
    "StringPT:sigma": (0.26, 0.38),
    "StringPT:enhancedFraction": (0.0, 0.12),
    "StringPT:widthPreStrange": (1.0, 1.7),
    "StringFlav:probStoUD": (0.18, 0.27),
    "StringFlav:probQQtoQ": (0.065, 0.11),
    "StringFlav:probSQtoQQ": (0.5, 1.0),
    "StringFlav:probQQ1toQQ0": (0.01, 0.07),
    "StringFlav:popcornRate": (0.1, 1.1),
    "StringFlav:decupletSup": (0.4, 1.0),
    "StringFlav:etaSup": (0.4, 1.0),
    "StringFlav:etaPrimeSup": (0.05, 0.25),
    "StringFlav:mesonUDvector": (0.3, 0.9),
    "StringFlav:mesonSvector": (0.35, 0.85),
    "StringFlav:mesonCvector": (0.5, 1.5),
    "StringFlav:mesonBvector": (1.5, 3.0),
    "StringFlav:mesonUDL1S1J2": (0.0, 0.3),
    "StringFlav:mesonSL1S1J2": (0.0, 0.3),
    "TimeShower:alphaSvalue": (0.130, 0.143),
    "TimeShower:pTmin": (0.4, 0.9),
    "StringFragmentation:stopMass": (0.4, 1.6),
}
_MIDDLE = {name: round(sum(BOX[name]) / 2, 4) for name in (*_WEIGHED, *_OTHERS)}
SHOWER = Recipe(
    "lep-shower", FitOptions("leading", tune=tuple(_MIDDLE), variations=10), tuple(_MIDDLE.items()), size=2, first=1 / 4
)


@dataclass(frozen=True)
class Fit:
    """`band` is the half-width in every bin, held out or not, from the fit's slopes."""

    model: DirectModel
    band: Array


def _band(model: DirectModel, parameters: Parameters, x: Array, slopes: Array) -> Array:
    values = zip(parameters.settings, x[parameters.of_fz :], strict=True)
    moves = [
        (model.tuned_points[one.name][1::2] - model.tuned_points[one.name][2::2]) / 2 / one.slope(u)
        for one, u in values
    ]
    shifts = np.vstack([np.linalg.pinv(parameters.prior.directions) @ model.shifts.T, *moves])
    return np.linalg.norm(slopes @ shifts, axis=1)


@dataclass(frozen=True)
class Runs:
    """A fit has `events` in all, and a model is judged on `judged` new ones."""

    rivet: Path
    folder: Path
    events: int
    judged: int
    client: Any
    _blocks: dict[object, Blocks] = field(default_factory=dict)

    def tables(self, *held_out: str) -> Measurements:
        return _tables(self.rivet, held_out)

    def sim(self, recipe: Recipe = LEP) -> Sample:
        made = homer_hep.generate(
            "z-pole",
            self.folder / ("sim-middle" if recipe.start else "sim"),
            events=int(self.events * recipe.size * recipe.first),
            seed=_SIM_SEED,
            settings=[f"{name} = {value}" for name, value in recipe.start],
            decayed=True,
            client=self.client,
        )
        return open_sample(made, "simulation", (), None)

    @cached_property
    def card(self) -> list[str]:
        return card_of(self.sim().files, "This script")

    @cached_property
    def monash(self) -> DirectModel:
        return DirectModel.at(baseline_of(self.sim().files, ()), np.zeros(PARAMETERS))

    @cached_property
    def bins(self) -> TableBins:
        return TableBins.of(self.tables(), self.sim())

    def _fit(
        self, recipe: Recipe, tables: Measurements, events: int, start: dict[str, float], fixed: Options | None
    ) -> Fit:
        sim, options = self.sim(recipe).first(int(events * recipe.first)), recipe.options
        baseline = baseline_of(sim.files, ())
        parameters = parameters_for(Problem(sim, tables, baseline, None), options)
        if not recipe.free:
            widths = [one.width for one in parameters.settings]
            parameters = replace(parameters, prior=Prior.of({0.0: 1}, parameters.basis.classes, widths))
        if (key := (recipe.start, options.form, events)) not in self._blocks:
            self._blocks[key] = load_simulation(sim, parameters, self.bins.read, self.client)
        simulation = Simulation.of(parameters, self.bins, self._blocks[key], baseline)
        allow_drawing(simulation, sim, options, self.bins.read, self.folder / "drawn", self.client)
        moved = [one.position(start.get(one.name, one.start)) for one in parameters.settings]
        x, loss = (
            np.append(np.zeros(parameters.of_fz), moved),
            TableLoss(tables, parameters, fixed, options.keep_effective),
        )
        result = minimise(simulation, loss, options.keep_effective, x)
        model = model_of(result, parameters, loss, options.form, options.variations)
        model.summary.update(loss.record(), newEvents=simulation.new_events, keepEffective=options.keep_effective)
        last = simulation.predict(result.linear.x)
        slopes = denoised(last.slopes, last.values, last.variances, tables.slices, last.metric)
        return Fit(model, _band(model, parameters, result.linear.x, slopes))

    def fit(
        self,
        recipe: Recipe,
        without: str = "",
        events: int | None = None,
        start: dict[str, float] | None = None,
        loss: Options | None = None,
    ) -> Fit:
        """As `homer-hep fit`, but the fits share their first samples. A `start` or a `loss` needs its own name."""
        events = events or int(self.events * recipe.size)
        path = self.folder / "fits" / f"{recipe.name}{f'-without-{without}' * bool(without)}-{events}"
        if not (band := path.with_name(f"{path.name}.json")).exists():
            tables = self.tables(*filter(None, [without]))
            found = self._fit(recipe, tables, events, start or {}, loss)
            homer_hep.save_model(found.model, path, overwrite=True)
            write_json(band, {"band": found.band.tolist()})
        model = homer_hep.load_model(path)
        assert isinstance(model, DirectModel)
        return Fit(model, np.array(read_json(band)["band"]))

    def drawn(
        self, model: Model | None = None, lines: Sequence[str] = (), seed: int = JUDGING_SEED, events: int | None = None
    ) -> Prediction:
        """From new, unweighted events of a model, or else of Monash with these `lines`."""
        model = model.nominal if model else self.monash
        request = model.fingerprint, lines, seed, events or self.judged, [one.name for one in self.tables().tables]
        path = self.folder / "predictions" / f"{hashlib.sha256(repr(request).encode()).hexdigest()[:16]}.json"
        if not path.exists():
            about = [*self.card, *lines], events or self.judged, seed, self.folder, self.client
            found = drawn_prediction(self.bins, model, *about)[0]
            write_json(path, {"values": found.values.tolist(), "variances": found.variances.tolist()})
        values, variances = map(np.array, map(read_json(path).get, ("values", "variances")))
        return Prediction(values, variances, np.zeros((len(values), 0)), np.zeros((0, 0)), events or self.judged)

    def chi2(self, prediction: Prediction, experiment: str = "") -> dict[str, tuple[float, int]]:
        """χ² and the number of bins of an experiment's tables, or of all: by family, and as "all"."""
        tables, found = self.tables(), {}
        for family in ("all", *FAMILIES):
            chosen = [
                index
                for index, table in enumerate(tables.tables)
                if experiment in ("", table.experiment) and family in ("all", table.family)
            ]
            if chosen:
                bins = sum(len(tables.tables[index].value) for index in chosen)
                found[family] = plain_chi2(tables, scaled(tables, prediction), chosen), bins
        return found

    def ratio(self, prediction: Prediction, experiment: str) -> float:
        """An experiment's χ² over that of Monash."""
        return self.chi2(prediction, experiment)["all"][0] / self.chi2(self.drawn(), experiment)["all"][0]


def renamed(recipe: Recipe, name: str, **changes: Any) -> Recipe:
    return replace(recipe, name=f"{recipe.name}-{name}", **changes)


def parser_for(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("rivet", type=Path, help="the folder of Rivet's reference files")
    parser.add_argument("-o", "--output", type=Path, default=Path("runs/lep"))
    parser.add_argument("-n", "--events", type=int, default=550_000, help="of a fit; lep-shower has twice as many")
    parser.add_argument("--judged", type=int, default=300_000, help="the new events on which a model is judged")
    return parser


@contextmanager
def runs_of(arguments: argparse.Namespace) -> Iterator[Runs]:
    lep_measurements(arguments.rivet)
    with homer_hep.connect() as client:
        yield Runs(arguments.rivet, arguments.output.absolute(), arguments.events, arguments.judged, client)
