"""The `plot` stage: figures of the histograms in a file that `process` wrote."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from homer_hep.errors import HomerError, listing, warn
from homer_hep.io.outputs import PathLike, user_path
from homer_hep.io.provenance import stamp
from homer_hep.io.replacing import FolderKind, figure_files
from homer_hep.io.results import Results, read_results
from homer_hep.plotting.bands import negative_bins
from homer_hep.plotting.figures import file_stem, new_figure
from homer_hep.plotting.panels import Panel, draw_panel, draw_shares, panels

NUMBERS = "plots.json"
_PLOTS = FolderKind("plots", NUMBERS, lambda _, record: figure_files(record.get("figures", ())))
_NAMED = 30


def _free_stem(name: str, taken: dict[str, str]) -> str:
    """Also on a file system that ignores case."""
    stems = (file_stem(name) + (f"-{count}" if count > 1 else "") for count in range(1, len(taken) + 2))
    used = {stem.lower() for stem in taken}
    return next(stem for stem in stems if stem.lower() not in used)


def _panels(results: Results) -> Iterator[tuple[str, str, Panel | None]]:
    """Each histogram's name, with the title and content of each of its figures. One without bins has None."""
    for name, histogram in results.histograms.items():
        if name not in results.others:
            parts = list(panels(histogram)) if all(map(len, histogram.axes)) else []
            yield from ((name, "/".join([name, *one.words]), one) for one in parts)
            if not parts:
                yield name, name, None


def _points(ours: Results, path: Path) -> tuple[dict[str, Any], dict[str, str]]:
    """By title, the histogram in `path` that goes with each figure; and why the other figures have none."""
    theirs = {title: panel for _, title, panel in _panels(read_results(path))}
    points, lacking = {}, {}
    for _, title, panel in _panels(ours):
        try:
            if panel is not None:
                if (other := theirs.pop(title, None)) is None:
                    raise HomerError("it has no such histogram")
                points[title] = panel.points_from(other)
        except HomerError as error:
            lacking[title] = str(error)
    return points, lacking | dict.fromkeys(theirs, "only it has this histogram")


def _reasons(left_out: dict[str, str]) -> str:
    return listing((f"{name} ({reason})" for name, reason in left_out.items()), _NAMED)


def plot_histograms(
    histograms: PathLike,
    output: PathLike,
    *,
    log: bool = False,
    data: PathLike | None = None,
    breakdown: bool = False,
    keep_bins: bool = False,
    overwrite: bool = False,
) -> list[Path]:
    """Draw every histogram, with its HOMER band if it has one, and return the PNG files.

    `data` is another such file, of independent events: its histograms are drawn as points, with the χ² before and
    after weighting. `breakdown` adds a figure of the variations that make each band. Bins with few effective entries
    are joined, unless `keep_bins`. The numbers go into plots.json, with each band's noise and the bins that a
    variation makes negative. A warning names whatever is not drawn.

    >>> process("event_shapes", "sim", "shapes.root", weights="weights")  # doctest: +SKIP
    >>> plot_histograms("shapes.root", "plots")  # doctest: +SKIP
    """
    paths, folder = [user_path(one) for one in (histograms, data) if one is not None], user_path(output).resolve()
    _PLOTS.check(folder, overwrite=overwrite, inputs=paths)
    results = read_results(paths[0])
    points, alone = ({}, {}) if data is None else _points(results, paths[1])
    if data is not None and not points:
        raise HomerError(f"Nothing in {data} can be compared: {_reasons(alone)}. Run the same processor for both.")
    drawn: dict[str, str] = {}
    left_out = dict(results.others)
    numbers: dict[str, Any] = {"bands": {}, "negative": {}, "chi2": {}, "variationNotes": results.notes}

    def draw(name: str, title: str, panel: Panel) -> None:
        stem, compared = _free_stem(title, drawn), (paths[1].stem, points[title]) if title in points else None
        banded = panel.banded(join=not keep_bins, data=compared) if panel.has_band else None
        with new_figure(partial / stem) as figure:
            draw_panel(figure, name, panel, banded, log=log)
        drawn[stem] = title
        if banded and banded.chi2:
            numbers["chi2"][stem] = {key: {"chi2": chi2, "dof": dof} for key, (chi2, dof) in banded.chi2.items()}
        if banded and (negative := negative_bins(panel.curves[""])):
            numbers["negative"][stem] = negative
        if banded and banded.breakdown.shares:
            numbers["bands"][stem] = banded.breakdown.numbers
            if breakdown:
                with new_figure(partial / (stem := _free_stem(f"{stem}_breakdown", drawn))) as figure:
                    draw_shares(figure, name, panel, banded, results.notes)
                drawn[stem] = f"{title}/breakdown"

    with _PLOTS.new(folder, overwrite=overwrite) as partial:
        for name, title, panel in _panels(results):
            if panel is None or panel.is_empty:
                left_out[title] = "empty" if panel is None else "empty within its range"
                continue
            try:
                draw(name, title, panel)
            except (HomerError, ValueError) as error:
                if isinstance(error.__cause__, OSError):
                    raise
                left_out[title] = str(error).rstrip(".")
        if not drawn:
            raise HomerError(f"{paths[0]} has no histogram to draw. It holds {_reasons(left_out) or 'nothing'}.")
        about = stamp("plots", inputs=[*map(str, paths)], figures=list(drawn), shows=drawn, leftOut=left_out)
        _PLOTS.mark(partial, about | numbers)
    if left_out:
        warn(f"Not drawn: {_reasons(left_out)}. {folder / NUMBERS} lists them.")
    if alone:
        warn(f"Not compared with {data}: {_reasons(alone)}.")
    if breakdown and not numbers["bands"]:
        warn(f"No histogram in {paths[0]} has a band, so there is none to break down.")
    return [folder / f"{stem}.png" for stem in drawn]
