"""The `run` stage: every stage from one study file, reusing what is finished. docs/commands.md has the keys."""

from __future__ import annotations

import dataclasses
import hashlib
import json
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self

from pydantic import Field, create_model, model_validator

from homer_hep.attaching.attach import Attached, attach
from homer_hep.cards.card import SCENARIOS, read_card
from homer_hep.cluster.tasks import connect
from homer_hep.errors import HomerError, warn
from homer_hep.fitting.fit import fit
from homer_hep.fitting.methods import method_for
from homer_hep.fitting.options import FitOptions, Smeared, check_device
from homer_hep.fitting.smeared.scan import scan
from homer_hep.generation.job import Job
from homer_hep.generation.running import run_job
from homer_hep.generation.shards import MAX_SEED, generate
from homer_hep.inputs.choices import check_chosen, find_with_either, with_weights
from homer_hep.io.eventfiles import is_url
from homer_hep.io.outputs import PathLike, atomic, exclusive, read_json, user_path, write_json
from homer_hep.io.replacing import check_not_inputs, check_ours, head_of, starting_with
from homer_hep.io.tomlfiles import Section, read_toml
from homer_hep.measurements.covariance import Diagonal
from homer_hep.measurements.setup import as_measurements
from homer_hep.models.base import Model
from homer_hep.models.store import MODEL_FILE, load_model
from homer_hep.progress import console
from homer_hep.samples.baseline import baseline_of
from homer_hep.samples.friends import compute_observables
from homer_hep.samples.sources import observable_sources
from homer_hep.weights.lund import LUND_FIELDS

if TYPE_CHECKING:
    from homer_hep.cluster.tasks import Workers
    from homer_hep.report.build import Report

_LEDGER = "stages.json"
_TRIAL_SECONDS = 300
# The keys of [fit] that format 1 did not have.
_LATER_KEYS = ("iterations", "tune", "summaries")
# The study file's key for each option that a stage's message may name.
_KEYS = {f"--{name.replace('_', '-')}": name for name in ("sqrt_s", "tree", "weight")}
_KEYS |= {f"--{name}": f"fit.{name}" for name in ("method", "model", "bins", "holdout")}
_KEYS |= {f"--{name}": f"fit.{name}" for name in _LATER_KEYS}
_KEYS |= {f"--{one.name.replace('_', '-')}": f"fit.smeared.{one.name}" for one in dataclasses.fields(Smeared)}
_KEYS |= {"--sigma": "fit.smeared.sigma or fit.scan"}
_DEMO = """\
# homer-hep demo writes this file anew on each run. Copy it to start a study of your own.
output = "."

[sim]
card = "shower"
events = {events}
seed = 1

[data]
card = "shower"
events = {events}
seed = 2
settings = ["StringZ:aLund = 0.30"]

[fit]
method = "{method}"
"""

_smeared_keys: dict[str, Any] = {field.name: (field.type, field.default) for field in dataclasses.fields(Smeared)}
SmearedSection = create_model("SmearedSection", __base__=Section, **_smeared_keys)


class SampleSection(Section):
    """Either a sample to generate, or the `path` of events or of a measurements file."""

    card: str | None = None
    events: int | None = Field(None, gt=0)
    seed: int | None = Field(None, ge=0, le=MAX_SEED)
    settings: list[str] = Field(default_factory=list)
    decayed: bool = False
    path: str | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        given = [value is not None for value in (self.card, self.events, self.seed)]
        if not (all(given) if self.path is None else not any([*given, self.settings, self.decayed])):
            raise ValueError("give either card, events and seed, or only a path")
        return self


class FitSection(Section):
    method: str = "direct"
    model: Literal["free", "lund", "leading"] = "free"
    bins: int | None = None
    iterations: int | None = None
    tune: list[str] = Field(default_factory=list)
    summaries: Literal["observables", "cloud"] | None = None
    holdout: float = Field(default=0.5, ge=0, lt=1)
    scan: bool | list[float] = False
    smeared: SmearedSection | None = None  # type: ignore[valid-type]


class Study(Section):
    output: str | None = None
    sqrt_s: float | None = Field(None, gt=0)
    tree: str | None = None
    weight: str | None = None
    sim: SampleSection
    data: SampleSection
    fit: FitSection = FitSection()


@dataclass(frozen=True)
class StudyResult:
    model: Model
    weights: Attached
    report: Report


def _located(section: SampleSection, home: Path) -> SampleSection:
    """With its paths taken from `home`, and checked as far as is quick."""
    if section.path is not None:
        path = section.path if is_url(section.path) else str(home / user_path(section.path))
        return section.model_copy(update={"path": path})
    card = str(section.card) if section.card in SCENARIOS else str(home / user_path(str(section.card)))
    job = Job(read_card(card, section.settings, "settings"), 0, 0, 1, False, _TRIAL_SECONDS)
    list(run_job(job, f"Trial event of {card}"))
    return section.model_copy(update={"card": card})


def _smeared(section: FitSection) -> Smeared | None:
    wanted = section.method == "smeared" or section.smeared is not None or section.scan is not False
    settings = Smeared(**dict(section.smeared or {})) if wanted else None
    options = FitOptions(section.model, section.bins, settings, section.iterations, tuple(section.tune))
    method_for(section.method, replace(options, summaries=section.summaries or "observables"))
    if section.scan is not False and section.smeared is not None and "sigma" in section.smeared.model_fields_set:
        raise HomerError("fit.scan chooses σ_s, so fit.smeared.sigma would not be used. Leave one of them out.")
    for sigma in section.scan if isinstance(section.scan, list) else ():
        Smeared(sigma=sigma)
    return settings


def _check_paths(study: Study, sim: str | None, data: str | None, generated: list[Path]) -> None:
    """Refuse what is wrong with the existing inputs before anything is `generated` into those folders."""
    if data is not None and as_measurements(data) is not None:
        options = FitOptions(bins=study.fit.bins, summaries=study.fit.summaries or "observables")
        method_for(study.fit.method, options).check_measured()
        data = None
    files = []
    for path in filter(None, (sim, data)):
        found = with_weights(find_with_either(path, study.tree, None), study.weight)
        observable_sources(found, (), study.sqrt_s)
        if path == sim:
            baseline_of(found, LUND_FIELDS)
        files += found
    check_not_inputs((path for folder in generated for path in folder.glob("*.root")), (file.name for file in files))
    if files:
        check_chosen(files, study.tree, study.weight)
    elif study.tree or study.weight:
        raise HomerError("tree and weight are for events that are given by a path. Leave them out.")


def _content(path: str, study: Study) -> Any:
    """Changes whenever the input does."""
    if (measurements := as_measurements(path)) is None:
        sources = observable_sources(find_with_either(path, study.tree, None), (), study.sqrt_s)
        return [[one.file.identity, one.boost] if one.boost else one.file.identity for one in sources]
    described = [repr(dataclasses.replace(table, observable=table.observable.label)) for table in measurements.tables]  # type: ignore[arg-type]
    own = [table.own_covariance for table in measurements.tables]
    errors = [(one.variances if isinstance(one, Diagonal) else one).tolist() for one in own]
    shared = [{name: shift.tolist() for name, shift in table.shared.items()} for table in measurements.tables]
    return [described, measurements.values.tolist(), errors, shared, measurements.sqrt_s]


def _is_ledger(path: Path) -> bool:
    return re.fullmatch(rb'{(\s*"[\w./]+": "[0-9a-f]{64}",?)*\s*}\s*', head_of(path)) is not None


def _stage(marker: Path, request: Any, overwrite: bool, work: Callable[[], object]) -> None:
    """Do `work`, unless the folder of `marker` was made for this request and has not been replaced since."""
    output = marker.parent
    ledger, key = output.with_name(_LEDGER), f"{output.name}/{marker.name}"
    done = read_json(ledger) if ledger.exists() else {}
    digest = hashlib.sha256(json.dumps(request).encode()).hexdigest()

    def content() -> str:
        return hashlib.sha256(marker.read_bytes()).hexdigest()

    if marker.is_file() and done.get(output.name) == digest and done.get(key, content()) == content():
        return
    if marker.is_file() and output.name in done and not overwrite:
        raise HomerError(f"{output} was made from other inputs or options. Choose another output, or pass --overwrite.")
    if done.pop(output.name, None):
        write_json(ledger, done)
    work()
    write_json(ledger, done | {output.name: digest, key: content()})


def _run_sections(
    study: Study, file: Path, overwrite: bool, client: Workers | str | None, workers: int | None
) -> StudyResult:
    """Run the study that `file` holds. Its paths start at that file's folder."""
    from homer_hep.report.build import NUMBERS, PAGE, Report, make_report

    settings, home = _smeared(study.fit), file.parent
    folder = home / user_path(study.output or file.stem)
    sections = {"sim": _located(study.sim, home), "data": _located(study.data, home)}
    generated = [folder / name for name, part in sections.items() if part.path is None]
    _check_paths(study, sections["sim"].path, sections["data"].path, generated)
    check_ours([folder / _LEDGER], _is_ledger)
    with exclusive(folder), connect(client, workers) as dask:
        if settings is not None:
            from homer_hep.fitting.devices import check_workers

            check_workers(dask, settings.device)
        common: dict[str, Any] = {"overwrite": overwrite, "client": dask}
        paths, friends = {}, []
        for name, part in sections.items():
            paths[name] = part.path or str(folder / name)
            if part.path is None:
                console.print(f"Generating {part.events:,} events into {paths[name]}")
                generate(output=paths[name], **part.model_dump(exclude={"path"}), **common)
        sim, data = paths.values()
        trees = {
            path: study.tree
            if study.tree and find_with_either(path, study.tree, None)[0].tree == study.tree.strip("/")
            else None
            for path in ((sim,) if as_measurements(data) else (sim, data))
        }
        if as_measurements(data) is None:
            console.print("Computing the observables")
            for name, path in paths.items():
                place = folder / "observables" / name
                friends.append(compute_observables(path, place, tree=trees[path], sqrt_s=study.sqrt_s, **common))
        common |= {"observables": friends, "sqrt_s": study.sqrt_s, "tree": study.tree, "weight": study.weight}
        inputs = [_content(sim, study), _content(data, study), study.sqrt_s, *filter(None, [study.weight])]

        console.print(f"Fitting by the {study.fit.method} method")
        options: dict[str, Any] = {"settings": settings, "holdout": study.fit.holdout, **common}
        if study.fit.scan is not False:
            model = scan(
                sim, data, folder / "scan", sigmas=() if study.fit.scan is True else study.fit.scan, **options
            ).model
        else:
            options |= {"method": study.fit.method, "model": study.fit.model, "bins": study.fit.bins}
            options["summaries"] = study.fit.summaries or "observables"
            options |= {"iterations": study.fit.iterations, "tune": study.fit.tune}
            # Left out where they are not given, as in format 1.
            unused: dict[str, Any] = {name: True for name in _LATER_KEYS if not getattr(study.fit, name)}
            request = [inputs, study.fit.model_dump(exclude={"smeared": {"device"}} | unused)]
            _stage(
                folder / "model" / MODEL_FILE, request, overwrite, lambda: fit(sim, data, folder / "model", **options)
            )
            model = load_model(folder / "model")

        console.print("Writing the weights and the report")
        # With tuned settings, the weights come with a warning that they hold f(z) alone.
        weights = attach(
            model,
            sim,
            folder / "weights",
            tree=trees[sim],
            ignore_settings=list(model.tuned),
            overwrite=overwrite,
            client=dask,
        )
        _stage(
            folder / "report" / NUMBERS,
            [inputs, model.fingerprint],
            overwrite,
            lambda: make_report(model, sim, data, folder / "report", **common),
        )
    numbers = read_json(folder / "report" / NUMBERS)
    for message in numbers["warnings"]:
        warn(message)
    return StudyResult(model, weights, Report(folder / "report" / PAGE, numbers))


def run_study(
    path: PathLike, *, overwrite: bool = False, client: Workers | str | None = None, workers: int | None = None
) -> StudyResult:
    """Generate, fit, attach and report as the study file says. Its paths start at its own folder."""
    file = user_path(path)
    study = read_toml(file, Study)
    try:
        return _run_sections(study, file.absolute(), overwrite, client, workers)
    except HomerError as error:
        named = [option for option in dict.fromkeys(re.findall(r"(?<!\S)--[a-z-]+", str(error))) if option in _KEYS]
        if not named:
            raise
        keys = ", ".join(f"{option} is the key {_KEYS[option]}" for option in named)
        raise HomerError(f"{error} In a study file, {keys}.") from error


def demo_study(method: str, events: int, device: str) -> str:
    """The text of the closure test's study file."""
    method_for(method, FitOptions())
    check_device(method, device)
    if events < 1000:
        raise HomerError(f"The demo needs at least 1000 events, not {events}.")
    smeared = f"smeared.device = {json.dumps(device)}\n" * (method == "smeared")
    return _DEMO.format(events=events, method=method) + smeared


def write_demo_study(text: str, output: PathLike) -> Path:
    path = user_path(output) / "demo.toml"
    check_ours([path], starting_with(_DEMO.partition("\n")[0]))
    with atomic(path) as partial:
        partial.write_text(text)
    return path


def run_demo(
    output: PathLike = "homer-demo",
    *,
    method: str = "direct",
    events: int = 300_000,
    device: str = "auto",
    overwrite: bool = False,
    client: Workers | str | None = None,
    workers: int | None = None,
) -> StudyResult:
    """Recover a = 0.30 from `shower` pseudo-data, starting at a = 0.68. Half of the `events` are held out."""
    path = write_demo_study(demo_study(method, events, device), output)
    return run_study(path, overwrite=overwrite, client=client, workers=workers)
