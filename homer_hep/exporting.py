"""The `export` stage: a model in a form that other programs read."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from homer_hep.cluster.tasks import Workers, connect
from homer_hep.errors import HomerError
from homer_hep.inputs.finding import Inputs
from homer_hep.io.outputs import PathLike, user_path
from homer_hep.models.store import ModelLike

FORMATS = ("card", "correctionlib")


@dataclass(frozen=True)
class Exported:
    """`notes` say what the files hold and what they miss."""

    files: list[Path]
    notes: list[str]


def export(
    model: ModelLike,
    output: PathLike,
    *,
    format: str = "card",
    variation: str = "nominal",
    sim: Inputs | None = None,
    jet_radius: float | None = None,
    ignore_settings: Sequence[str] = (),
    overwrite: bool = False,
    client: Workers | str | None = None,
    workers: int | None = None,
) -> Exported:
    """Write `model` to the file `output`.

    A "card" holds the PYTHIA lines with which the plugin draws from the model or from its `variation`, and as
    comments the nearest ordinary Lund parameters. The model's numbers go beside it, into `output`.fz.

    "correctionlib" is the weight of b and c jets, with all variations, that `attach` gives NanoAOD. It is derived
    from `sim`, a sample with histories and decayed hadrons, or by default from the tt̄ jets that ship with homer-hep.

    >>> export("lep-shower", "lep-shower.cmnd").notes  # doctest: +SKIP
    """
    if format not in FORMATS:
        raise HomerError(f"--format must be one of {', '.join(FORMATS)}, not {format}.")
    path = user_path(output).absolute()
    if format == "card":
        if sim is not None or jet_radius is not None or ignore_settings or client is not None or workers is not None:
            raise HomerError(
                "--sim, --jet-radius, --ignore-setting, --workers and --scheduler belong to --format correctionlib."
            )
        from homer_hep.generation.modelcard import write_card

        return Exported(*write_card(model, path, variation, overwrite=overwrite))
    if variation != "nominal":
        raise HomerError("A correctionlib file holds every variation. Leave --variation out.")
    from homer_hep.attaching.jets.corrections import write_corrections
    from homer_hep.attaching.jets.heavy import HeavySample
    from homer_hep.attaching.jets.options import Jets

    sample, cluster = HeavySample.open(sim, Jets(radius=jet_radius).cone, "--sim"), connect(client, workers)
    return Exported([path], write_corrections(model, path, sample, ignore_settings, cluster, overwrite=overwrite))
