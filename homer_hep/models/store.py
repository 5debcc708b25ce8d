"""A model as a folder of JSON and plain arrays."""

import hashlib
import os
import zipfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from homer_hep.errors import HomerError
from homer_hep.io.outputs import PathLike, read_json, user_path, write_json
from homer_hep.io.provenance import Generator, check_format, stamp
from homer_hep.io.replacing import FolderKind
from homer_hep.models.base import Model
from homer_hep.models.direct import DirectModel
from homer_hep.models.exact import Exact
from homer_hep.models.named import read_variations
from homer_hep.models.smeared import SmearedModel

MODEL_FILE = "model.json"
MODEL_FOLDER = FolderKind("model", MODEL_FILE)
SHIPPED = Path(__file__).parent / "shipped"

ModelLike = Model | Exact | PathLike

_ARRAYS, _BASELINE, _MARKS = "arrays.npz", "baseline.json", "marks.npy"
_KINDS: dict[str, type[DirectModel | SmearedModel]] = {"direct": DirectModel, "smeared": SmearedModel}


def _checksum(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def save_model(model: Model, output: PathLike, *, overwrite: bool = False) -> None:
    """Write a fitted model into the folder `output`."""
    if model.method not in _KINDS:
        raise HomerError("Only fitted models are stored. Exact weights need no file: attach them directly.")
    if not all(np.isfinite(values).all() for values in model.arrays().values()):
        raise HomerError("The fit diverged: its parameters are not finite, so no model was saved.")
    MODEL_FOLDER.check(user_path(output), overwrite=overwrite)
    with MODEL_FOLDER.new(user_path(output), overwrite=overwrite) as folder:
        np.savez(folder / _ARRAYS, allow_pickle=False, **model.arrays())
        (folder / _BASELINE).write_text(model.baseline.to_json(), encoding="utf-8")
        model.save_extras(folder)
        if model.marks is not None:
            np.save(folder / _MARKS, model.marks, allow_pickle=False)
        files = {path.name: _checksum(path) for path in sorted(folder.iterdir())}
        write_json(folder / MODEL_FILE, stamp("model", method=model.method, files=files, summary=model.summary))


def shipped_models() -> list[str]:
    return sorted(path.parent.name for path in SHIPPED.glob(f"*/{MODEL_FILE}"))


def load_model(path: PathLike) -> Model:
    """Read a model's folder, the best model of a scan's folder, or a shipped model such as "lep".

    >>> load_model("model").variations  # doctest: +SKIP
    """
    folder = user_path(path)
    if os.fspath(path) in shipped_models() and not (folder / MODEL_FILE).exists():
        folder = SHIPPED / path
    if not (folder / MODEL_FILE).is_file() and (folder / "model" / MODEL_FILE).is_file():
        folder = folder / "model"
    if not (folder / MODEL_FILE).is_file():
        shipped = f", or one of {', '.join(shipped_models())}" if shipped_models() else ""
        raise HomerError(f"{folder} is not a model: it has no {MODEL_FILE}. Give the folder that fit wrote{shipped}.")
    record = read_json(folder / MODEL_FILE)
    check_format(record, folder)
    try:
        for name, checksum in record["files"].items():
            if _checksum(folder / name) != checksum:
                raise ValueError(f"{name} has changed")
        with np.load(folder / _ARRAYS, allow_pickle=False) as stored:
            arrays = dict(stored)
        baseline = Generator.from_json((folder / _BASELINE).read_text(encoding="utf-8"))
        common = {"baseline": baseline, "summary": record["summary"], "format": record["format"]}
        model = _KINDS[record["method"]].restore(arrays, folder, **common)
        return (
            replace(model, marks=np.load(folder / _MARKS, allow_pickle=False)) if _MARKS in record["files"] else model
        )
    except (OSError, KeyError, ValueError, zipfile.BadZipFile) as error:
        raise HomerError(f"The model in {folder} is damaged ({error}). Copy it again, or fit again.") from error


def as_model(model: Model | PathLike) -> Model:
    return model if isinstance(model, Model) else load_model(model)


def as_exact(model: ModelLike) -> ModelLike:
    """An `Exact` for exact:… and for a file of variations, and anything else as it is."""
    name = "" if isinstance(model, Model | Exact) else os.fspath(model)
    is_exact = name.lower().startswith("exact:") and not os.path.exists(name)  # noqa: PTH110
    name = name.partition(":")[2] if is_exact else name
    if name.lower().endswith(".toml") and not user_path(name).is_dir():
        return read_variations(user_path(name))
    return Exact.parse(name) if is_exact else model


def resolve_model(model: ModelLike, baseline: Generator | Callable[[], Generator]) -> Model:
    """Whatever a MODEL may be. An exact one starts from `baseline`, which is called only then."""
    model = as_exact(model)
    if isinstance(model, Exact):
        return model.model((baseline() if callable(baseline) else baseline).undrawn)
    return as_model(model)
