"""The recommended tables of ALEPH, DELPHI, L3 and SLD at the Z pole."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from homer_hep.errors import HomerError
from homer_hep.io.outputs import PathLike, user_path
from homer_hep.measurements.keys import MeasurementsFile
from homer_hep.measurements.mapped import LEP, LEP_SLD
from homer_hep.measurements.measurement import FITTED, HELD_OUT, Measurements
from homer_hep.measurements.quantities import BUILT_IN
from homer_hep.measurements.setup import assemble

EXPERIMENTS = ("ALEPH", "DELPHI", "L3", "SLD")


def lep_measurements(folder: PathLike, held_out: Sequence[str] = ()) -> Measurements:
    """Every recommended table, with no data twice, from a folder of Rivet's reference files.

    Tables are named like ALEPH_1996/d01-x01-y01. Those of the experiments in `held_out` are not fitted.
    A warning names the analyses that the folder lacks.
    """
    return _of_set(LEP, folder, held_out)


def lep_sld_measurements(folder: PathLike, held_out: Sequence[str] = ()) -> Measurements:
    """As `lep_measurements`, but the 101 tables that the model lep-sld was fitted to. The folder must have them all."""
    return _of_set(LEP_SLD, folder, held_out)


def _of_set(mapping: str, folder: PathLike, held_out: Sequence[str]) -> Measurements:
    left_out = {name.upper() for name in ([held_out] if isinstance(held_out, str) else held_out)}
    for name in sorted(left_out - set(EXPERIMENTS)):
        raise HomerError(f"There is no experiment {name} to hold out. There are {', '.join(EXPERIMENTS)}.")
    if not user_path(folder).is_dir():
        raise HomerError(f"{folder} is not a folder. Name the one that holds Rivet's reference files (.yoda).")
    content = MeasurementsFile.model_validate({"mapping": [{"name": mapping, "path": str(folder)}]})
    found = assemble(content, Path.cwd(), BUILT_IN, str(folder))
    tables = [
        replace(table, name=table.published, role=HELD_OUT if table.experiment in left_out else FITTED)
        for table in found.tables
    ]
    return replace(found, tables=tables)
