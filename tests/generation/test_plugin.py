"""The plugin in a C++ program that has only a card, and building it."""

import re
import shlex
import shutil
import subprocess
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from importlib.resources import files
from pathlib import Path
from unittest.mock import patch

import awkward as ak
import numpy as np
import programs
import pytest
from helpers import collection, events_of, read, weight_matrix, write

import homer_hep
from homer_hep import HomerError
from homer_hep.cards.pythia import configured
from homer_hep.generation.plugin.build import compiler, wheel_flags
from homer_hep.generation.plugin.location import cache_folder
from homer_hep.generation.tabulation import tabulate
from homer_hep.inputs.finding import find_files
from homer_hep.models.direct import DirectModel
from homer_hep.weights.basis import PARAMETERS

Z_POLE = (files("homer_hep.cards") / "scenarios" / "z-pole.cmnd").read_text() + "Print:quiet = on\n"
NAMES = ["homerWeight", *(f"homerWeightEig{index}{side}" for index in (1, 2) for side in ("Up", "Down"))]


@pytest.fixture(scope="module")
def host(plugin, once):
    def build(folder):
        # Only because the wheel's PYTHIA is a Python module.
        place, version = sysconfig.get_config_vars("LIBDIR", "LDVERSION")
        python = [f"-L{place}", f"-Wl,-rpath,{place}", "-Wl,--no-as-needed", f"-lpython{version}"]
        source = Path(__file__).with_name("host.cc")
        flags = ["-std=c++11", "-pthread", source, *wheel_flags(), *python]
        subprocess.run([*compiler(), *flags, "-o", folder / "host"], check=True)
        return folder / "host"

    program, data = once("host", build), configured([]).word("xmlPath")

    def run(folder, *lines, events=150, habits=""):
        (folder / "run.cmnd").write_text(Z_POLE + "\n".join(lines) + "\n")
        done = subprocess.run(
            [program, data, "run.cmnd", str(events), *habits.split()],
            cwd=folder,
            capture_output=True,
            text=True,
            timeout=120,
        )
        rows = [dict(word.rsplit("=", 1) for word in line.split()[2:]) for line in re.findall("ROW .*", done.stdout)]
        return done, rows

    return run


@pytest.fixture(scope="module")
def exported(z_pole, plugin, once):
    def make(folder):
        random = np.random.default_rng(1)
        model = DirectModel.at(find_files(z_pole)[0].generators[0], 0.1 * random.normal(size=6 * PARAMETERS))
        homer_hep.save_model(replace(model, shifts=0.05 * random.normal(size=(2, 6 * PARAMETERS))), folder / "model")
        homer_hep.export(folder / "model", folder / "model.cmnd", format="card")
        return folder

    folder = once("exported", make)
    return folder / "model", (folder / "model.cmnd").read_text()


@pytest.mark.parametrize("draw", ["on", "off"])
def test_a_program_with_only_a_card_draws_weighs_and_records(draw, host, exported, client, tmp_path):
    model, card = exported
    lines = [f"Homer:draw = {draw}", "Homer:weights = on", "Homer:histories = job.homer", "Homer:run = 7"]
    done, rows = host(tmp_path, card, *lines)
    assert done.returncode == 0 and len(rows) == 150 and "Error" not in done.stdout + done.stderr
    order = np.random.default_rng(0).permutation(150)[:100]
    ntuple = write(tmp_path / "ntuple.root", {"run": np.full(100, 7), "event": order})
    route = homer_hep.Join(tmp_path / "job.homer")
    (friend,) = homer_hep.attach(model, ntuple, tmp_path / "w", route=route, client=client).files.values()
    in_pythia = np.array([[float(row[name]) for name in NAMES] for row in rows])
    np.testing.assert_allclose(weight_matrix(friend), in_pythia[order], rtol=1e-4)
    assert (in_pythia[:, 0].std() < 1e-6) == (draw == "on") and in_pythia[:, 1].std() > 0.02

    whole = (tmp_path / "job.homer").read_bytes()
    assert "exists" in host(tmp_path, card, *lines)[0].stderr and (tmp_path / "job.homer").read_bytes() == whole
    for content, message in ((whole[:-16], "unfinished"), (whole[:-900], "unfinished"), (whole * 2, "damaged")):
        (tmp_path / "bad.homer").write_bytes(content)
        with pytest.raises(HomerError, match=message):
            find_files(tmp_path / "bad.homer")
    (tmp_path / "job.homer").write_text("mine")
    assert "no recording" in host(tmp_path, card, *lines, "Homer:overwrite = on")[0].stderr
    assert (tmp_path / "job.homer").read_text() == "mine"


def test_recording_changes_no_event_of_the_program(host, plugin, tmp_path):
    rows = host(tmp_path, *plugin.lines, "Homer:histories = job.homer", "Homer:particles = on")[1]
    assert rows == host(tmp_path)[1] and homer_hep.inspect(tmp_path / "job.homer")["events"] == 150


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("Homer:model = damaged.fz", "is damaged"),
        ("Homer:model = cut.fz", "is damaged"),
        ("Homer:model = run.cmnd", "not a model file"),
        ("Homer:model = absent.fz", "Cannot read"),
        ("StringZ:aLund = 0.5", "StringZ:aLund = 0.68"),
        ("Homer:variation = Eig3Up", "no variation Eig3Up"),
        ("RHadrons:allow = on", "RHadrons:allow"),
        ("Homer:event = 3", "for the host to set"),
        ("Homer:histories = job.homer\nMerging:doPTLundMerging = on", "Homer:zeroWeights = keep or skip"),
    ],
)
def test_the_plugin_refuses_before_the_first_event(line, message, host, exported, tmp_path):
    text = exported[0].with_name("model.cmnd.fz").read_text()
    (tmp_path / "damaged.fz").write_text(text.replace("0.68", "0.86", 1))
    (tmp_path / "cut.fz").write_text(text[: len(text) // 2])
    done, rows = host(tmp_path, exported[1], line)
    assert done.returncode == 1 and not rows and message in done.stderr


RECORD = ("Homer:histories = job.homer", "Homer:particles = on", "Homer:blockEvents = 4", "Homer:weights = on")


def recorded(folder):
    (file,) = find_files(folder / "job.homer")
    return file, events_of(file.path)


@pytest.mark.parametrize(
    ("habits", "line", "count"),
    [
        ("blocks twice groups", "", 30),
        ("blocks fresh", "Homer:overwrite = on", 30),
        ("blocks threads", "Weights:suppressAUX = on", 90),
        ("threads numbers groups", "UncertaintyBands:doVariations = on", 30),
        ("zeros decayer", "Homer:zeroWeights = skip", 10),
    ],
)
def test_in_a_framework_each_kept_event_has_its_id_history_and_weights(habits, line, count, host, exported, tmp_path):
    done, rows = host(tmp_path, exported[1], *RECORD, line, events=10, habits=habits)
    assert done.returncode == 0 and len(rows) == count, done.stderr
    file, events = recorded(tmp_path)
    events = events[np.argsort(events.event)]
    ids = sorted(int(row["event"]) for row in rows) if "numbers" in habits else list(range(count))
    assert events.event.tolist() == ids and file.generators[0].drawn
    weights = np.exp(homer_hep.load_model(exported[0]).log_weights(collection(events, "Break")))
    ours = np.column_stack([events.nParticle, weights / weights[:, :1]])
    rows.sort(key=lambda row: int(row.get("event", 0)))
    theirs = np.array([[float(row[name]) for name in ("final", *NAMES)] for row in rows])
    if habits == "blocks threads":
        ours, theirs = (one[np.lexsort((one[:, 2], one[:, 0]))] for one in (ours, theirs))
    np.testing.assert_allclose(ours, theirs, rtol=1e-4)


def test_a_further_init_draws_as_a_new_pythia_does(host, exported, tmp_path):
    (tmp_path / "block2.cmnd").write_text("Homer:variation = Eig1Up\n")
    again, fresh = (
        host(tmp_path, exported[1], "Homer:weights = on", "PartonLevel:FSR = off", events=5, habits=habits)[1]
        for habits in ("blocks", "blocks fresh")
    )
    assert len(again) == 15 and again == fresh
    assert [float(row["homerWeightEig1Up"]) == 1 for row in again] == [False] * 10 + [True] * 5


@pytest.mark.parametrize(
    ("habits", "line", "message"),
    [
        ("blocks", "StringPT:sigma = 0.3", "holds events with another StringPT:sigma"),
        ("blocks", "Homer:draw = off", "cannot go back"),
        ("blocks rehook", "", "removed the plugin's hook"),
    ],
)
def test_a_further_init_that_cannot_work_fails_with_the_cause(habits, line, message, host, exported, tmp_path):
    (tmp_path / "block1.cmnd").write_text(line + "\n")
    done, rows = host(tmp_path, exported[1], *RECORD, events=2, habits=habits)
    assert done.returncode and len(rows) == 2 and message in done.stderr


@pytest.fixture(scope="module")
def tuned_card(exported, once):
    """With a shower coupling that was fitted at first order."""

    def make(folder):
        model = homer_hep.load_model(exported[0]).nominal
        model = replace(model, tuned_shifts={"TimeShower:alphaSvalue": np.zeros(0)})
        with patch("homer_hep.generation.modelcard._EVENTS", 200):
            homer_hep.export(model, folder / "tuned.cmnd")
        return folder / "tuned.cmnd"

    return once("tuned", make).read_text()


def test_a_fitted_coupling_keeps_its_order_and_its_shower(host, tuned_card, tmp_path):
    done, rows = host(tmp_path, "TimeShower:alphaSorder = 2", "TimeShower:alphaSuseCMW = on", tuned_card, events=3)
    assert done.returncode == 0 and rows == host(tmp_path, tuned_card, events=3)[1]
    assert "TimeShower:alphaSuseCMW = 0" in host(tmp_path, tuned_card, "TimeShower:alphaSuseCMW = on")[0].stderr
    done, rows = host(tmp_path, "PartonShowers:model = 2", tuned_card)
    assert not rows and "fitted with PartonShowers:model = 1" in done.stderr


def test_a_real_older_pythia_is_named_and_takes_the_rest_of_a_card(tuned_card, tmp_path):
    with pytest.raises(HomerError, match=r"is PYTHIA 8\.312, and the plugin is written for 8\.317"):
        homer_hep.build_plugin(tmp_path / "x.so", pythia_config=programs.program("pythia8-config"))
    lines = [line for line in re.sub("(?m)^!   ", "", tuned_card).splitlines() if not re.match("Init:|Homer:", line)]
    assert sum(line.startswith("StringZ:aLund") for line in lines) == 2
    events = programs.delphes_pythia([Z_POLE, *lines], 3, 1, tmp_path / "old.root")
    assert find_files(events, "Delphes")[0].entries == 3


def test_too_many_variations_are_refused(host, exported, tmp_path):
    model = homer_hep.load_model(exported[0])
    with pytest.raises(HomerError, match="5,002 variations, and the plugin's limit is 5,000"):
        homer_hep.export(replace(model, shifts=np.zeros((2501, len(model.theta)))), tmp_path / "x.cmnd")
    table = tabulate(model.nominal)
    (tmp_path / "many.fz").write_text(replace(table, variations=[table.variations[0]._replace(tilts=[])] * 5002).text())
    assert "5001 variations, and the limit is 5000" in host(tmp_path, exported[1], "Homer:model = many.fz")[0].stderr


def test_generate_takes_an_exported_card(exported, make_sample, tmp_path):
    (tmp_path / "x.cmnd").write_text(Z_POLE + exported[1])
    samples = make_sample(tmp_path / "x.cmnd", 20, 1), make_sample("z-pole", 20, 1, model=exported[0])
    one, other = (read(sample).Particle_px for sample in samples)
    assert one.tolist() == other.tolist()


def test_the_nearest_parameters_of_a_lund_model_are_its_own(command, tmp_path):
    printed = command("export", "exact:a=0.4,b=0.8", "--format", "card", "-o", tmp_path / "x.cmnd").stdout
    found = {name: float(value) for name, value in re.findall(r"StringZ:(\w+) = ([\d.]+)", printed)}
    assert found == pytest.approx({"aLund": 0.4, "bLund": 0.8, "rFactC": 1.32, "rFactB": 0.855}, abs=0.005)
    assert "miss the model's f(z) by 0.0%" in printed


def config(folder, headers, flags):
    script = folder / "pythia8-config"
    answers = {"--includedir": str(headers), "--cxxflags": shlex.join(flags[:-1]), "--libs": shlex.join(flags[-1:])}
    cases = "".join(f"{option}) echo {shlex.quote(answer)};; " for option, answer in answers.items())
    script.write_text(f'#!/bin/sh\ncase "$1" in {cases}esac\n')
    script.chmod(0o755)
    return script


def test_a_full_install_is_built_for_through_pythia8_config(host, tmp_path):
    """The script stands for an install: it gives the wheel's flags, and compiles without optimising, to be quick."""
    flags = ["-O0", *wheel_flags()]
    built = homer_hep.build_plugin(tmp_path / "x.so", pythia_config=config(tmp_path, flags[-2], flags))
    assert not built.for_python and host(tmp_path, *built.lines, "Homer:histories = job.homer", events=3)[1]
    assert find_files(tmp_path / "job.homer")[0].entries == 3


def test_what_a_build_lacks_is_named(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    with pytest.raises(HomerError, match=r"headers are missing.*--headers"):
        homer_hep.build_plugin(headers=tmp_path)
    (tmp_path / "Pythia8").mkdir()
    (tmp_path / "Pythia8" / "Pythia.h").write_text("#define PYTHIA_VERSION 8.312\n")
    with pytest.raises(HomerError, match=r"is PYTHIA 8\.312, and the plugin is written for 8\.317"):
        homer_hep.build_plugin(tmp_path / "x.so", pythia_config=config(tmp_path, tmp_path, ["-lpythia8"]))
    monkeypatch.delenv("CXX", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(HomerError, match=r"No C\+\+ compiler"):
        homer_hep.build_plugin()
    with pytest.raises(HomerError, match=r"not built for this PYTHIA.*No C\+\+ compiler"):
        homer_hep.generate("qq", tmp_path / "out", events=1, seed=1, plugin=True)


GENERATE = ("generate", "qq", "-n", "5", "--seed", "1", "-o")


@pytest.fixture
def new_cache(plugin, tmp_path, monkeypatch):
    """One that has only the headers. Returns a function that sets the compiler to a script, which counts its calls."""
    headers = Path(wheel_flags()[-2])
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    shutil.copytree(headers, cache_folder() / headers.name)

    def compile_with(line):
        (tmp_path / "cxx").write_text(f"echo >> {shlex.quote(str(tmp_path / 'calls'))}\n{line}\n")
        monkeypatch.setenv("CXX", shlex.join(["sh", str(tmp_path / "cxx")]))

    return compile_with


def test_first_runs_that_start_together_build_it_once(new_cache, plugin, cli, tmp_path):
    new_cache(f'sleep 2; for output; do :; done; cp {shlex.quote(str(plugin.library))} "$output"')
    with ThreadPoolExecutor(3) as pool:
        runs = list(pool.map(lambda name: cli(*GENERATE, tmp_path / name), "abc"))
    assert all("Made with the C++ plugin" in one.stdout for one in runs)
    assert sum("Building" in one.stderr for one in runs) == 1 and (tmp_path / "calls").read_text() == "\n"


def test_a_build_that_fails_is_told_in_a_line_and_not_tried_again(new_cache, cli, tmp_path, monkeypatch):
    new_cache("echo 'error: one' >&2; exit 1")
    assert not cli(*GENERATE, tmp_path / "forbidden", "--no-plugin").stderr
    first, second = (cli(*GENERATE, tmp_path / name) for name in "ab")
    (line,) = second.stderr.splitlines()
    assert re.search("five times as long.*did not compile.*homer-hep plugin build", line) and line in first.stderr
    assert "Python hooks" in second.stdout and (tmp_path / "calls").read_text() == "\n"
    with pytest.raises(HomerError, match="error: one"):
        homer_hep.generate("qq", tmp_path / "out", events=1, seed=1, plugin=True)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "calls"))
    assert "Cannot write" in cli(*GENERATE, tmp_path / "c").stderr
    monkeypatch.setenv("CXX", "absent++")
    assert "Install g++" in cli(*GENERATE, tmp_path / "d").stderr


def other_hook(kind, pythia):
    import pythia8mc

    class Other(pythia8mc.UserHooks):
        def canChangeFragPar(self):
            return kind == "changes"

        def canVetoFragmentation(self):
            return kind == "vetoes"

        def doVetoFragmentation(self, hadron, *_):
            return abs(hadron.id()) == 2212

    pythia.addUserHooksPtr(hook := Other())
    return hook


@pytest.mark.parametrize("kind", ["idle", "vetoes"])
def test_beside_another_hook_it_records_what_python_does(kind, plugin, make_sample):
    ours, theirs = (
        read(make_sample("z-pole", 30, 1, prepare=partial(other_hook, kind), plugin=way, shard_size=30))
        for way in (True, False)
    )
    assert ak.sum(ours.nBreak) > 300 and ak.array_equal(ours, theirs, equal_nan=True)


def test_a_hook_that_changes_the_fragmentation_is_refused(plugin, make_sample):
    with pytest.raises(HomerError, match="canChangeFragPar"):
        make_sample("z-pole", 2, 1, prepare=partial(other_hook, "changes"), plugin=True, shard_size=2)
