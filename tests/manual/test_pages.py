"""Every code block of the manual, of `--help` and of the docstrings runs, on small samples."""

import doctest
import functools
import gzip
import os
import re
import shutil
import sys
import tomllib
from pathlib import Path

import numpy as np
import programs
import pytest
import typer
import uproot
from blocks import Block, Session, blocks_of
from conftest import ROOT
from helpers import yoda

import homer_hep
from homer_hep.cli.examples import EXAMPLES
from homer_hep.cli.main import app
from homer_hep.plain_pythia import _Z_DECAYS, write_events

pytestmark = pytest.mark.filterwarnings("ignore::homer_hep.errors.HomerWarning")

# Events a sample, for a scenario and for tt̄.
MOST_EVENTS, MOST_TOPS = 2000, 60
RIVET = "/opt/rivet/share/Rivet"
MANUAL = {str(path.relative_to(ROOT)): path.read_text() for path in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]}
GENERATED = ("docs/cli.md", "docs/api.md")
# These have tests of their own.
ELSEWHERE = ("README.md", "docs/recipes.md", "docs/uncertainty.md", "docs/inputs.md")
PAGES = sorted(name for name, text in MANUAL.items() if name not in ELSEWHERE and "```" in text)
# What a page takes for granted, of the folders that `given` makes.
GIVEN = {"docs/weights.md": "sim"}


@pytest.fixture(scope="session")
def given(once, client, make_sample, quiet_fit):
    def make(folder):
        write_events(folder / "events.hepmc3", 300, 1, _Z_DECAYS)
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
        return generate(card, output, events=min(events, MOST_EVENTS), **options)

    for module in [
        module for module in list(sys.modules.values()) if getattr(module, "__dict__", {}).get("generate") is generate
    ]:
        monkeypatch.setattr(module, "generate", fewer)
    monkeypatch.setattr(
        "homer_hep.plain_pythia.write_events", lambda path, events, *rest: write_events(path, MOST_TOPS, *rest)
    )
    monkeypatch.setattr("homer_hep.cluster.clients.cores", lambda: 1)
    monkeypatch.setattr("homer_hep.report.jets._FEWEST_JETS", 5)
    monkeypatch.setattr("homer_hep.cli.demo._FIT_EVENTS_FOR_ONE", 10**9)
    monkeypatch.setattr(homer_hep.Smeared, "epochs_for", lambda *_: 1)
    monkeypatch.setenv("PATH", os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]))
    monkeypatch.chdir(tmp_path)
    before = set(sys.modules)

    def run(blocks, names=""):
        for name in names.split():
            source = request.getfixturevalue("given") / name
            (shutil.copytree if source.is_dir() else shutil.copy)(source, name)
        session = Session(command, monkeypatch)
        for block in blocks:
            if RIVET in block.code and block.title:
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
    return blocks_of(MANUAL[name])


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


def split_at_delphes():
    blocks = page("docs/uncertainty.md")
    first = [block.title for block in blocks].index("analysis.py")
    return blocks[:first], blocks[first:]


def test_top_pairs_end_in_a_jet_plot_and_a_likelihood_with_our_variations(run):
    names = run(split_at_delphes()[0])
    jets = uproot.open("jets.root")["multiplicity"].to_hist()
    assert 3 < jets["baseline", :].sum().value / MOST_TOPS < 7 and homer_hep.band(jets)[1].max() > 0
    np.testing.assert_allclose(jets["nominal", :].values(), jets["baseline", :].values())
    assert Path("plots/multiplicity.png").stat().st_size > 10_000
    assert 0 < np.linalg.norm([*names["efficiency"].shifts.values()]) < names["efficiency"].value < 1
    likelihood, expected = names["likelihood"], names["expected"]
    assert len(names["names"]) == homer_hep.load_model("lep").variations + 1 and "homer_Tune" in names["names"]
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


def test_delphes_gives_the_same_fit_and_a_top_mass_with_its_noise(run):
    card = programs.program("DelphesPythia8").parent.parent / "cards" / "delphes_card_CMS.tcl"
    lines = ["Beams:eCM = 13600", "Top:gg2ttbar = on", f"Main:numberOfEvents = {MOST_TOPS}", "Print:quiet = on"]
    Path("ttbar.cmnd").write_text("\n".join(lines) + "\n")
    programs.run("DelphesPythia8", card, "ttbar.cmnd", "delphes.root")
    before, own = split_at_delphes()
    scripts = [one.code.replace("jets.root", "delphes-jets.root") for one in before if one.language == "python"]
    names = run([*own, Block("python", "", "".join(scripts))])
    assert 0.2 < names["efficiency"].value < 0.8 and names["error"] > sum(names["observed"]) ** -0.5
    mass, response = (
        homer_hep.quote(one, lambda h: np.average(h.axes[0].centers, weights=h.values()))
        for one in map(homer_hep.read_histograms("top.root").get, ("mass", "response"))
    )
    assert 150 < mass.value < 195 and 0.9 < response.value < 1.1 and mass.noise > 0 and response.noise > 0


def test_recorded_histories_join_an_ntuple_with_other_names(run, client):
    run(page("docs/inputs.md"), "events.hepmc3")
    with uproot.recreate("ntuple.root") as ntuple:
        ntuple["Events"] = {"runNumber": np.ones(100, int), "eventNumber": np.arange(200)[::-2]}
    route = homer_hep.Join("histories.root", ids={"run": "runNumber", "event": "eventNumber"})
    homer_hep.attach("lep", "ntuple.root", "weights", route=route, client=client)
    assert homer_hep.read_weights("ntuple.root", "weights")[:, 0].std() > 0.05


def test_the_manual_has_at_most_14000_words():
    assert sum(len(text.split()) for name, text in MANUAL.items() if name not in GENERATED) <= 14_000


def test_the_readmes_links_lead_somewhere():
    """The site's build checks those of the other pages."""
    targets = re.findall(r'(?:\]\(|src=")(?!https:)([^)"#]+)', MANUAL["README.md"])
    assert len(targets) > 5 and [target for target in targets if not (ROOT / target).exists()] == []


def test_the_options_that_the_text_names_exist():
    commands = typer.main.get_command(app).commands
    commands = [*commands.values(), *commands["plugin"].commands.values()]
    known = {flag for one in commands for option in one.params for flag in (*option.opts, *option.secondary_opts)}
    scripts = "".join(path.read_text() for path in ROOT.glob("scripts/*.py"))
    known |= {"--help", *re.findall(r'"(--[a-z-]+)"', scripts)}
    quoted = [code for text in MANUAL.values() for code in re.findall(r"(?<!`)`([^`\n]+)`(?!`)", text)]
    named = {flag for code in quoted for flag in re.findall(r"(?<!\S)--[a-z-]+", code)}
    assert len(named) > 30 and named - known == set()


def test_the_studies_that_the_text_names_accept_their_options(monkeypatch):
    for statement in {one for text in MANUAL.values() for one in re.findall(r"`(python scripts/[^`]+)`", text)}:
        Session(None, monkeypatch).check_options(statement)


def test_the_study_of_the_demo_runs(run, command, monkeypatch, capsys):
    options = "--pool", "2000", "--events", "1000", "--experiments", "2"
    Session(command, monkeypatch).script("scripts/demo_study.py", *options, to_the_end=True)
    assert re.search(r"\| 1,?000 \| 2 \|", capsys.readouterr().out)


def test_the_diagram_of_layers_is_the_checked_contract():
    layers = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]["contracts"][0]["layers"]
    drawn = [line[:37].split() for line in page("docs/development.md")[0].code.splitlines()]
    assert drawn == [layer.split(" | ") for layer in layers[1:]]


def test_a_broken_block_fails(run):
    for block in (Block("sh", "", "homer-hep fit --simm x"), Block("sh", "", "false"), Block("cpp", "", "int x;")):
        with pytest.raises(AssertionError):
            run([block])
    with pytest.raises(Exception, match="No such option"):
        run([Block("sh", "", "# Needs hours.\nhomer-hep fit --simm x")])
