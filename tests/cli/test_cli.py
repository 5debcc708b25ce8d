import json
import re
import subprocess
import sys

import pytest
import typer

import homer_hep
from homer_hep import HomerError
from homer_hep.cli.main import app

STUDY = """
[sim]
card = "qq"
events = 20000
seed = 1

[data]
card = "qq"
events = 20000
seed = 2
settings = ["StringZ:aLund = 0.30"]

[fit]
model = "lund"
"""


def loaded_by(*arguments):
    code = "import sys, homer_hep.cli.main as m; m.app(standalone_mode=False); print(*sys.modules)"
    return set(subprocess.check_output([sys.executable, "-c", code, *arguments], text=True).splitlines()[-1].split())


def test_a_command_loads_only_what_it_uses(tmp_path):
    heavy = {"torch", "xgboost", "coffea", "pythia8mc", "distributed", "matplotlib", "pandas", "scipy.optimize"}
    loaded = loaded_by("--help")
    assert "typer" in loaded and not loaded & {*heavy, "numpy"}
    loaded = loaded_by("generate", "z-pole", "-n", "20", "--seed", "1", "-o", tmp_path / "sim")
    assert "uproot" in loaded and not loaded & {*heavy, "numba", "scipy"}
    loaded = loaded_by("attach", "lep", tmp_path / "sim", "-o", tmp_path / "weights")
    assert "numba" in loaded and not loaded & {*heavy, "vector"}


@pytest.mark.usefixtures("unpainted")
def test_a_study_runs_every_stage_once(command, on_cluster, client, tmp_path):
    (tmp_path / "study.toml").write_bytes(STUDY.replace("\n", "\r\n").encode("utf-16"))
    printed = command("run", tmp_path / "study.toml", *on_cluster).stdout
    before, after = map(float, re.search(r"particles on held-out events: (\S+) before, (\S+) after", printed).groups())
    assert before > 10 * after
    assert float(re.search(r"StringZ:aLund = (\S+)", printed)[1]) == pytest.approx(0.30, abs=0.08)

    results = [path for path in (tmp_path / "study").rglob("*") if path.suffix in (".root", ".npz", ".html")]
    made = [path.stat().st_mtime_ns for path in results]
    homer_hep.run_study(tmp_path / "study.toml", client=client)
    (tmp_path / "study.toml").write_text(STUDY.replace('"lund"', '"free"'))
    with pytest.raises(HomerError, match="model was made from other inputs or options"):
        homer_hep.run_study(tmp_path / "study.toml", client=client)
    assert len(results) == 7 and made == [path.stat().st_mtime_ns for path in results]

    kinds = {
        name: homer_hep.inspect(tmp_path / "study" / name)["kind"] for name in ("sim", "model", "weights", "report")
    }
    assert list(kinds.values()) == ["sample", "model", "weights", "report"]
    assert json.loads(command("inspect", tmp_path / "study" / "data", "--json").stdout)["events"] == 20_000


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("seed = 2", "sede = 2", r"unknown key data\.sede\. Did you mean seed"),
        ("[fit]", "[fitt]", "Did you mean fit"),
        ("seed = 2", "", "data: give either card, events and seed"),
        ("20000", '"many"', r"sim\.events: Input should be a valid integer"),
        ("0.30", "0,30", "decimal comma"),
        ('model = "lund"', 'method = "smeared"\n[fit.smeared]\nsigm = 0.1', "Did you mean sigma"),
        ('model = "lund"', "scan = true", "Add --method smeared"),
    ],
)
def test_a_mistake_in_a_study_stops_it_before_any_work(old, new, message, tmp_path):
    (tmp_path / "study.toml").write_text(STUDY.replace(old, new))
    with pytest.raises(HomerError, match=message):
        homer_hep.run_study(tmp_path / "study.toml")
    assert not (tmp_path / "study").exists()


def test_mistakes_exit_with_a_message(command, small, tmp_path):
    cases = {
        ("generate", "showr", "-n", "5", "--seed", "1"): "Did you mean shower",
        ("generate", "qq", "-n", "0", "--seed", "1"): "at least 1",
        ("attach", "exact:a=0,3", small): "Write a=0.3",
        ("attach", "exact:b=0", small): "b > 0",
        ("attach", tmp_path, small): "is not a model",
        ("fit", "--sim", small, "--data", small, "--device", "gpu"): "one of auto, cpu",
    }
    for arguments, message in cases.items():
        assert message in command(*arguments, "-o", tmp_path / "out", fails=True).stderr
    assert not (tmp_path / "out").exists()


def leaves(group, prefix=()):
    for name, one in group.commands.items():
        yield from leaves(one, (*prefix, name)) if hasattr(one, "commands") else [((*prefix, name), one)]


LEAVES = dict(leaves(typer.main.get_command(app)))


@pytest.mark.parametrize("words", LEAVES, ids=" ".join)
def test_help_explains_every_option_and_ends_with_an_example(words, command):
    leaf = LEAVES[words]
    text = command(*words, "--help").stdout
    assert not re.search(r"<(bool|str|int|float|path|list)", text) and all(one.help for one in leaf.params)
    assert all(flag in text for one in leaf.params for flag in one.opts if flag.startswith("-"))
    assert re.search(rf"\nExamples?:\n(.*\n)*  homer-hep {' '.join(words)}", text)
