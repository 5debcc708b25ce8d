"""Every code block of the manual, of `--help` and of the docstrings runs, on small samples."""

import doctest
import functools
import gzip
import os
import shutil
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from blocks import Block, Session, blocks_of
from conftest import ROOT
from helpers import yoda

import homer_hep
from homer_hep.cli.examples import EXAMPLES
from homer_hep.generation.card import SCENARIOS
from homer_hep.plain_pythia import write_z_decays

pytestmark = pytest.mark.filterwarnings("ignore::homer_hep.errors.HomerWarning")

# Events a sample, for a scenario and for a page's own card.
MOST_EVENTS, MOST_OF_A_CARD = 2000, 60
RIVET = "/opt/rivet/share/Rivet"
# These have tests of their own.
ELSEWHERE = ("tutorial.md", "recipes.md", "likelihood.md")
PAGES = [
    str(path.relative_to(ROOT))
    for path in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    if path.name not in ELSEWHERE and "```" in path.read_text()
]
# What a page takes for granted, of FILES and the folders that `given` makes.
GIVEN = {
    "docs/recovery.md": "events.hepmc3",
    "docs/cloud.md": "sim data",
    "docs/columns.md": "sim data",
    "docs/direct-fit.md": "sim data",
    "docs/measurements.md": "mine.toml pt.csv",
    "docs/tuning.md": "lep.toml",
    "docs/processors.md": "sim weights",
    "docs/smeared-fit.md": "sim data",
}
FILES = {
    "mine.toml": "sqrt_s = 91.2\n[[table]]\nfile = 'pt.csv'\nobservable = 'pt'\n"
    "particles = 'charged'\nnormalisation = 'counts'\n",
    "pt.csv": "low,high,value,error\n0,0.5,45,2\n0.5,2,35,2\n2,50,20,2\n",
    "lep.toml": f"[[mapping]]\nname = 'ALEPH_1996'\npath = '{RIVET}'\n",
}
SMALLER = {
    "scripts/demo_study.py": "--pool 2000 --events 1000 --experiments 2",
}


@pytest.fixture(scope="session")
def given(once, client, make_sample, quiet_fit):
    def make(folder):
        write_z_decays(folder / "events.hepmc3", 300, 1)
        sim = make_sample("z-pole", MOST_EVENTS, 1, folder / "sim")
        data = make_sample("z-pole", MOST_EVENTS, 2, folder / "data", settings=["StringZ:aLund = 0.5"])
        homer_hep.attach(quiet_fit(sim, data, folder / "model"), sim, folder / "weights", client=client)
        return folder

    return once("manual", make)


@pytest.fixture
def run(command, monkeypatch, request, tmp_path):
    """Run blocks in an empty folder, with one worker, and return their Python names."""
    generate = homer_hep.generate

    @functools.wraps(generate)
    def fewer(card, output, *, events, **options):
        return generate(
            card, output, events=min(events, MOST_EVENTS if card in SCENARIOS else MOST_OF_A_CARD), **options
        )

    for module in [
        module for module in list(sys.modules.values()) if getattr(module, "__dict__", {}).get("generate") is generate
    ]:
        monkeypatch.setattr(module, "generate", fewer)
    monkeypatch.setattr("homer_hep.io.clients.cores", lambda: 1)
    monkeypatch.setattr("homer_hep.report.jets._FEWEST_JETS", 5)
    monkeypatch.setattr("homer_hep.cli.demo._FIT_EVENTS_FOR_ONE", 10**9)
    monkeypatch.setattr("homer_hep.fitting.cloud.reader._FEWEST_EVENTS", MOST_EVENTS)
    monkeypatch.setattr(homer_hep.Smeared, "epochs_for", lambda *_: 1)
    monkeypatch.setenv("PATH", os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]))
    monkeypatch.chdir(tmp_path)
    before = set(sys.modules)

    def run(blocks, names=""):
        for name in names.split():
            if name in FILES:
                blocks = [Block("text", name, FILES[name]), *blocks]
            else:
                source = request.getfixturevalue("given") / name
                (shutil.copytree if source.is_dir() else shutil.copy)(source, name)
        session = Session(command, monkeypatch, SMALLER)
        for block in blocks:
            if RIVET in block.code:
                folder = request.getfixturevalue("public_data") / "lep"
                block = Block(block.language, block.title, block.code.replace(RIVET, str(folder)))
            session.run(block)
        return session.names

    yield run
    # A module that was first imported meanwhile must not keep the smaller samples.
    for module in [sys.modules[name] for name in {*sys.modules} - before | {"homer_hep"}]:
        if getattr(module, "__dict__", {}).get("generate") is fewer:
            module.generate = generate


def page(name):
    return blocks_of((ROOT / name).read_text())


@pytest.mark.parametrize("name", PAGES)
def test_a_page_runs(name, run, unpainted):
    run(page(name), GIVEN.get(name, ""))


def test_the_examples_of_help_run(run, unpainted, tops):
    shutil.copytree(tops.folder, "dijets")
    reference = yoda(Path(), "ATLAS_2019_I1740909", {9: [100, 200]})
    Path(f"{reference}.gz").write_bytes(gzip.compress(reference.read_bytes()))
    study = [block for block in page("docs/commands.md") if block.title == "study.toml"]
    run([*study, Block("sh", "", "\n".join(line for lines in EXAMPLES.values() for line in lines))], "events.hepmc3")
    assert Path("plots/multiplicity.png").is_file() and Path("homer-demo/report/report.html").is_file()


def examples_of(name):
    """Those that doctest skips, because they need files."""
    examples = doctest.DocTestParser().get_examples(getattr(homer_hep, name).__doc__ or "")
    return "".join(one.source for one in examples if one.options.get(doctest.SKIP))


DOCSTRING_NAMES = """
import awkward as ak, hist, pythia8mc
from coffea.nanoevents import NanoEventsFactory
from homer_hep import *
events = NanoEventsFactory.from_root({"sim/seed1-00000.root": "Events"}, schemaclass=HomerSchema).events()
"""


@pytest.mark.parametrize("name", [name for name in homer_hep.__all__ if examples_of(name)])
def test_a_docstrings_example_runs(name, run, unpainted):
    code = examples_of(name)
    pythia = 'pythia = pythia8mc.Pythia("", False)\n' * ("pythia" in code)
    run([Block("python", "", DOCSTRING_NAMES + pythia + code)], "sim data model weights events.hepmc3")


def test_the_likelihood_has_our_variations_and_their_error(run):
    names = run(page("docs/guides/likelihood.md"), "sim model weights")
    likelihood, expected = names["likelihood"], names["expected"]
    assert len(names["names"]) == homer_hep.load_model("model").variations > 1
    nominal, shifts = np.array(expected("nominal")), []
    for name in names["names"]:
        sides = []
        for side, value in (("Up", 1), ("Down", -1)):
            point = np.array(likelihood.config.suggested_init())
            point[likelihood.config.par_slice(name)] = value
            sides.append(likelihood.expected_actualdata(point))
            np.testing.assert_allclose(sides[-1], expected(name + side))
        shifts.append((sides[0] - sides[1]) / 2)
    # Generalised least squares, with the band as a covariance.
    covariance = np.diag(nominal) + np.transpose(shifts) @ shifts
    error = (nominal @ np.linalg.solve(covariance, nominal)) ** -0.5
    assert names["mu"] == pytest.approx(1, abs=0.1 * error) and names["error"] == pytest.approx(error, rel=0.05)
    assert error > 1.1 * nominal.sum() ** -0.5


def test_the_diagram_of_layers_is_the_checked_contract():
    layers = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]["contracts"][0]["layers"]
    drawn = [line[:37].split() for line in page("docs/development.md")[0].code.splitlines()]
    assert drawn == [layer.split(" | ") for layer in layers[1:]]


def test_a_broken_block_fails(run):
    for block in (Block("sh", "", "homer-hep fit --simm x"), Block("sh", "", "false"), Block("cpp", "", "int x;")):
        with pytest.raises(AssertionError):
            run([block])
