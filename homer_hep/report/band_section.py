"""The report's sections on what makes a model's band."""

from collections.abc import Mapping

from homer_hep.models.base import Model
from homer_hep.plotting.breakdown import Breakdown, percent
from homer_hep.report.page import Content, Section

_BANDS_TEXT = (
    "The band is the sum in quadrature of independent variations of the model. For each distribution, this table gives "
    "the band's typical size, and the variations with the largest shares of its square."
)
_NOTES_TEXT = "What each variation mostly changes when it goes up. Its down goes the other way."


def add_bands(content: Content, model: Model, bands: Mapping[str, tuple[str, Breakdown]]) -> None:
    """`bands` has, by its key in report.json, each distribution's name in the page and the breakdown of its band."""
    bands = {key: one for key, one in bands.items() if one[1].shares}
    if not bands:
        return
    content.numbers["bands"] = {key: breakdown.numbers for key, (_, breakdown) in bands.items()}
    notes = dict(zip(model.variation_names, model.variation_notes, strict=True))
    rows = [["", "typical band", "largest shares", "the first of them changes"]]
    for name, breakdown in bands.values():
        shares = ", ".join(breakdown.lines({}))
        rows.append([name, f"±{percent(breakdown.typical)}", shares, notes[next(iter(breakdown.shares))]])
    columns = None if any(notes.values()) else -1
    content.sections.append(Section("What makes the band", _BANDS_TEXT, [row[:columns] for row in rows]))


def add_notes(content: Content, model: Model) -> None:
    if any(model.variation_notes):
        rows = [list(row) for row in zip(model.variation_names, model.variation_notes, strict=True)]
        content.sections.append(Section("Variations", _NOTES_TEXT, [["variation", "changes"], *rows]))
