"""The `plot` stage: figures of the histograms in a file that `process` wrote."""

from pathlib import Path

from homer_hep.errors import HomerError, listing, warn
from homer_hep.io.outputs import PathLike, atomic, check_free, user_path, write_json
from homer_hep.io.provenance import stamp
from homer_hep.io.results import read_results
from homer_hep.plotting.figures import file_stem, new_figure
from homer_hep.plotting.panels import draw_panel, panels

_MARKER = "plots.json"
_NAMED = 30


def _free_stem(name: str, taken: dict[str, str]) -> str:
    """Also on a file system that ignores case."""
    stems = (file_stem(name) + (f"-{count}" if count > 1 else "") for count in range(1, len(taken) + 2))
    used = {stem.lower() for stem in taken}
    return next(stem for stem in stems if stem.lower() not in used)


def plot_histograms(
    histograms: PathLike, output: PathLike, *, log: bool = False, overwrite: bool = False
) -> list[Path]:
    """Draw every histogram, with its HOMER band if it has one, and return the PNG files.

    A warning names whatever else the file holds.

    >>> process("event_shapes", "sim", "shapes.root", weights="weights")  # doctest: +SKIP
    >>> plot_histograms("shapes.root", "plots")  # doctest: +SKIP
    """
    path, folder = user_path(histograms), user_path(output).resolve()
    check_free(folder, overwrite=overwrite, marker=_MARKER)
    if folder in path.resolve().parents:
        raise HomerError(f"{path} is in {folder}, which would be replaced. Choose another folder.")
    found, left_out = read_results(path)
    drawn: dict[str, str] = {}
    with atomic(folder) as partial:
        for name in [name for name in found if name not in left_out]:
            parts = list(panels(found[name])) if all(map(len, found[name].axes)) else []
            if not parts:
                left_out[name] = "empty"
            for panel in parts:
                title = "/".join([name, *panel.words])
                if panel.is_empty:
                    left_out[title] = "empty within its range"
                    continue
                stem = _free_stem(title, drawn)
                try:
                    with new_figure(partial / stem) as figure:
                        draw_panel(figure, name, panel, log=log)
                    drawn[stem] = title
                except (HomerError, ValueError) as error:
                    if isinstance(error.__cause__, OSError):
                        raise
                    left_out[title] = str(error).rstrip(".")
        reasons = listing((f"{name} ({reason})" for name, reason in left_out.items()), _NAMED)
        if not drawn:
            raise HomerError(f"{path} has no histogram to draw. It holds {reasons or 'nothing'}.")
        write_json(
            partial / _MARKER, stamp("plots", inputs=[str(path)], figures=list(drawn), shows=drawn, leftOut=left_out)
        )
    if left_out:
        warn(f"Not drawn: {reasons}. {folder / _MARKER} lists them.")
    return [folder / f"{stem}.png" for stem in drawn]
