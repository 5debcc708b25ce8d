"""A model as the lines of a PYTHIA card, with the model file that they name."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from homer_hep.cards.card import read_card
from homer_hep.errors import listing
from homer_hep.generation.fztable import FIRST_WORD, FzTable
from homer_hep.generation.job import Job
from homer_hep.generation.plugin.location import built_plugin, card_word, entry
from homer_hep.generation.running import run_job
from homer_hep.generation.showers import SHOWER_MODEL
from homer_hep.generation.tabulation import tabulate
from homer_hep.io import branches
from homer_hep.io.baskets import collection_of, joined
from homer_hep.io.outputs import atomic
from homer_hep.io.provenance import Generator
from homer_hep.io.replacing import check_file, starting_with
from homer_hep.models.base import Model
from homer_hep.models.nearest import nearest_lund
from homer_hep.models.store import ModelLike, resolve_model
from homer_hep.weights.reach import FLAVOUR, KICK, REACHED

_EVENTS, _SECONDS = 3000, 300
# PYTHIA 8.312 lacks these, and no tune moves them from their defaults.
_RECENT = ("StringZ:useOldAExtra", "StringZ:deriveLundPars", "TimeShower:alphaSmax", "TimeShower:alphaSrenormShift")
# Its default is another in PYTHIA 8.312.
_STOP_MASS = "StringFragmentation:stopMass"
_FIRST_WORDS = "! The homer-hep model"
_OPTIONAL = "! With Homer:weights = on, PYTHIA may keep its own values of these. The weights then lead to the model's."


def _is_reached(line: str) -> bool:
    """Whether the plugin's weights can stand in for this setting."""
    return line.partition(" ")[0] in REACHED and line.startswith((FLAVOUR, KICK))


def _shown(value: Any) -> str:
    if isinstance(value, list):
        return "{" + ",".join(map(_shown, value)) + "}"
    return ("on" if value else "off") if isinstance(value, bool) else repr(value)


def _setting_lines(table: FzTable, default: Generator) -> list[str]:
    """What enters f(z) is always given, so that the lines hold after any tune."""
    tuned = table.variations[0].tuned
    # A user who chose another shower is to be told so by the plugin, and not overruled.
    always = {*table.needed, _STOP_MASS} - {*_RECENT, SHOWER_MODEL} | set(tuned)
    return [
        f"{name} = {_shown(value)}"
        for name, value in (table.settings | tuned).items()
        if name in always or value != default.settings.get(name, value)
    ]


def _nearest(model: Model, table: FzTable, job: Job, lines: list[str]) -> list[str]:
    """Judged on the breaks of Z decays, made with the model's baseline."""
    job = replace(job, commands=read_card("z-pole", lines), events=_EVENTS, histories=True)
    blocks = [content for kind, content in run_job(job, "Z decays for the nearest Lund function") if kind == "block"]
    breaks = collection_of(joined(blocks), branches.BREAK, branches.HISTORY_FIELDS[branches.BREAK])
    variations = ["nominal", *branches.weight_branches("", model.variations)[1:]]
    found = nearest_lund(model, breaks, variations.index(table.variations[0].name))
    misses = ", ".join(f"{name} {miss:.1%} ({found.befores[name]:.1%})" for name, miss in found.misses.items())
    return [
        "Without the plugin, the nearest ordinary parameters are:",
        *(f"  {name} = {value:.4f}" for name, value in found.settings.items()),
        f"They miss the model's f(z) by {found.miss:.1%}, where the baseline misses it by {found.before:.1%}.",
        f"By class of break, with the baseline's miss in brackets: {misses}.",
    ]


def write_card(named: ModelLike, path: Path, variation: str, *, overwrite: bool) -> tuple[list[Path], list[str]]:
    """Returns the files written, and what the comments say. An exact model starts from PYTHIA's defaults."""
    numbers = path.with_name(f"{path.name}.fz")
    named_file = card_word(numbers)
    for one, start in ((path, _FIRST_WORDS), (numbers, FIRST_WORD)):
        check_file(one, starting_with(start), overwrite=overwrite, inputs=[named])
    job = Job(read_card("z-pole"), 0, 0, 1, False, _SECONDS)
    default = dict(run_job(job, "Trial event of z-pole"))["generator"]
    model = resolve_model(named, default)
    whole, table = tabulate(model), tabulate(model, variation)
    settings, library = _setting_lines(table, default), built_plugin()
    notes = _nearest(model, table, job, settings)
    if SHOWER_MODEL in table.settings:
        notes.append(f"The shower's settings hold only with {SHOWER_MODEL} = {table.settings[SHOWER_MODEL]}.")
    if recent := [line for line in settings if line.startswith(_RECENT)]:
        notes.append(f"PYTHIA 8.312 cannot follow this model: it does not know {listing(recent)}.")
    if library is None:
        notes.append("The card names libhomer.so. Make it with: homer-hep plugin build -o libhomer.so")
    optional = [line for line in settings if _is_reached(line) and any(map(_is_reached, model.tuned))]
    lines = [
        f"{_FIRST_WORDS} {model.fingerprint}. Put these lines last in a card, after any tune.",
        "! For another install of PYTHIA, name the library that was built for it.",
        f"Init:plugins += {{{entry(card_word(library) if library else './libhomer.so')}}}",
        f"Homer:model = {named_file}",
        f"Homer:variation = {table.variations[0].name}",
        "",
        "! The model's baseline, and the settings that were fitted with it.",
        *(line for line in settings if line not in optional),
        "",
        *([_OPTIONAL, *optional, ""] if optional else []),
        *(f"! {note}" for note in notes),
    ]
    with atomic(path) as card, atomic(numbers) as partial:
        partial.write_text(whole.text(), encoding="ascii")
        card.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return [path, numbers], notes
