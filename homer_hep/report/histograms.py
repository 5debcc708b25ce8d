"""The `plot` stage: a figure for each histogram with variations in a file that `process` wrote."""

import os
from pathlib import Path

from homer_hep.analysis.bands import BASELINE, variation_axis
from homer_hep.errors import HomerError
from homer_hep.outputs import PathLike, atomic, check_free, write_json
from homer_hep.report.figures import file_stem, new_figure, ratio_axes
from homer_hep.report.plots import plot_band, plot_comparison
from homer_hep.rootio.files import open_root, readable
from homer_hep.rootio.provenance import stamp

_MARKER = "plots.json"


def plot_histograms(
    histograms: PathLike, output: PathLike, *, log: bool = False, overwrite: bool = False
) -> list[Path]:
    """Draw each one-dimensional histogram's shape with its HOMER band, and return the PNG files."""
    path, folder = os.fspath(histograms), Path(output).resolve()
    check_free(folder, overwrite=overwrite, marker=_MARKER)
    with open_root(path) as directory, readable(path):
        found = {name: directory[name].to_hist() for name in directory.keys(cycle=False, filter_classname="TH2*")}
    drawn = {
        file_stem(name): one for name, one in found.items() if variation_axis(one) is not None and one.values().any()
    }
    if not drawn:
        raise HomerError(f"{path} has no filled histogram with HOMER variations. Fill one with fill_variations.")
    with atomic(folder) as partial:
        for stem, histogram in drawn.items():
            with new_figure(partial / stem) as figure:
                if BASELINE in histogram.axes[variation_axis(histogram)]:
                    plot_comparison(histogram, *ratio_axes(figure), density=True)
                else:
                    plot_band(histogram, figure.subplots(), density=True)
                if log:
                    figure.axes[0].set_yscale("log")
        write_json(partial / _MARKER, stamp("plots", inputs=[path], figures=list(drawn)))
    return [folder / f"{stem}.png" for stem in drawn]
