"""Programs and files from earlier releases keep working."""

import dataclasses
import inspect
import json
import shutil
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import typer
import uproot
from helpers import weight_matrix

import homer_hep
from homer_hep import HomerError
from homer_hep.cli.main import app

HERE = Path(__file__).parent


def arguments(function):
    """Positional arguments with their places, and each default."""
    return [
        f"{'*' if one.kind is one.KEYWORD_ONLY else place}:{one.name}"
        + ("" if one.default is one.empty else f"={one.default!r}")
        for place, one in enumerate(inspect.signature(function).parameters.values())
    ]


def current_api():
    api = {}
    for name in homer_hep.__all__:
        value = getattr(homer_hep, name)
        is_plain = not callable(value) or name in ("HomerError", "HomerWarning", "HomerSchema", "Model")
        api[name] = list(value) if isinstance(value, dict) else [] if is_plain else arguments(value)
        if inspect.isclass(value):
            api[name] += [f".{member}" for member in vars(value) if not member.startswith("_")]
        result = None if is_plain else inspect.get_annotations(value).get("return")
        result = getattr(inspect.getmodule(value), result, None) if isinstance(result, str) else result
        if dataclasses.is_dataclass(result):
            api[name] += [f"->{field.name}" for field in dataclasses.fields(result)]
    for name, command in typer.main.get_command(app).commands.items():
        api[f"homer-hep {name}"] = [flag for option in command.params for flag in option.opts + option.secondary_opts]
    return api


def test_the_public_api_is_the_listed_one():
    """If this fails because something was added, add it to api.json. Nothing may be taken out."""
    assert current_api() == json.loads((HERE / "api.json").read_text())


@pytest.fixture(params=sorted((HERE / "fixtures").glob("format-*")), ids=lambda path: path.name)
def stored(request):
    return request.param


@pytest.mark.parametrize("method", ["direct", "smeared"])
def test_a_stored_model_gives_its_stored_weights(stored, method, client, tmp_path):
    (shard,) = (stored / "sample").glob("*.root")
    (friend,) = homer_hep.attach(stored / method, stored / "sample", tmp_path, client=client).files.values()
    expected = homer_hep.read_weights(shard, stored / f"{method}-weights")
    assert expected[:, 0].std() > 0.05
    np.testing.assert_allclose(weight_matrix(friend), expected, rtol=1e-4)


def test_stored_observables_and_trees_are_read(stored, client, tmp_path):
    (friend,) = homer_hep.compute_observables(stored / "sample", tmp_path, client=client).files.values()
    old, new = (uproot.open(path)["Observables"].arrays() for path in (stored / "observables" / friend.name, friend))
    assert ak.almost_equal(old, new, atol=1e-6)
    matrix = np.column_stack([old[name].to_numpy() for name in homer_hep.OBSERVABLES])
    assert homer_hep.load_model(stored / "smeared").classifier.log_weights(matrix).std() > 0.05


def test_a_damaged_or_newer_model_is_refused(stored, tmp_path):
    folder = shutil.copytree(stored / "direct", tmp_path / "model")
    (folder / "arrays.npz").write_bytes((folder / "arrays.npz").read_bytes()[:-10])
    with pytest.raises(HomerError, match=r"damaged \(arrays\.npz has changed"):
        homer_hep.load_model(folder)
    (folder / "model.json").write_text(json.dumps({"format": 99}))
    with pytest.raises(HomerError, match=r"format 99.*Upgrade"):
        homer_hep.load_model(folder)
