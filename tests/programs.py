"""The real Delphes, Rivet and EvtGen, from conda-forge. A test that asks for one that is missing is skipped.

HOMER_HEP_PROGRAMS, by default `.venv-hep`, is a conda environment, or a folder of them: the two need different ROOTs.
"""

import os
import subprocess
from pathlib import Path

import pytest

_TREE = """
set ExecutionPath {{ {modules} TreeWriter }}
module PdgCodeFilter NoNeutrinos {{
  set InputArray Delphes/stableParticles
  set OutputArray visible
  foreach id {{12 14 16 -12 -14 -16}} {{ add PdgCode $id }}
}}
module FastJetFinder GenJetFinder {{
  set InputArray NoNeutrinos/visible
  set OutputArray jets
  set JetAlgorithm 6
  set ParameterR 0.4
  set JetPTMin 20.0
}}
module TreeWriter TreeWriter {{
  add Branch Delphes/allParticles Particle GenParticle
  {branches}
}}
"""


def program(name, place="bin"):
    folder = Path(os.environ.get("HOMER_HEP_PROGRAMS", Path(__file__).parent.parent / ".venv-hep")).absolute()
    found = [*folder.glob(f"{place}/{name}"), *sorted(folder.glob(f"*/{place}/{name}"))]
    if not found:
        pytest.skip(f"no {name} in {folder}: install it from conda-forge as .ci/run does, or set HOMER_HEP_PROGRAMS")
    return found[0]


def run(name, *arguments, timeout=300):
    """Run a program as in its activated environment."""
    prefix = program(name).parent.parent
    environment = {key: value for key, value in os.environ.items() if not key.startswith(("PYTHON", "PYTHIA"))}
    environment |= {"PATH": f"{prefix / 'bin'}{os.pathsep}{os.environ['PATH']}", "CONDA_PREFIX": str(prefix)}
    if (settings := prefix / "share" / "Pythia8" / "xmldoc").is_dir():
        environment["PYTHIA8DATA"] = str(settings)
    command = [program(name), *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=timeout, env=environment)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]
    return done.stdout


def _card(path, jets):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.unlink(missing_ok=True)
    card = path.with_name(f".{path.name}.tcl")
    modules, branches = ("NoNeutrinos GenJetFinder", "add Branch GenJetFinder/jets GenJet Jet") if jets else ("", "")
    card.write_text(_TREE.format(modules=modules, branches=branches))
    return card


def delphes_pythia(card_lines, events, seed, path, *, jets=False, detector=None, timeout=300):
    """`jets` adds GenJet: anti-kT with R = 0.4, above 20 GeV, without neutrinos. `detector` names a stock card."""
    card, settings = _card(path, jets), path.with_name(f".{path.name}.cmnd")
    card = program("DelphesPythia8").parents[1] / "cards" / f"delphes_card_{detector}.tcl" if detector else card
    ours = [f"Main:numberOfEvents = {events}", "Random:setSeed = on", f"Random:seed = {seed}", "Print:quiet = on"]
    settings.write_text("\n".join([*card_lines, *ours, ""]))
    run("DelphesPythia8", card, settings, path, timeout=timeout)
    return path


def afterburner(folder):
    """Compiles afterburner.cc. Returns a function that runs it."""
    prefix, binary = program("EvtGen", "share").parents[1], folder / "afterburner"
    libraries = "pythia8 EvtGen EvtGenExternal HepMC3 Photospp PhotosppHepMC3 TauolaCxxInterface TauolaHepMC3"
    places = [f"-I{prefix}/include", f"-L{prefix}/lib", f"-Wl,-rpath,{prefix}/lib"]
    source, linked = Path(__file__).with_name("afterburner.cc"), [f"-l{name}" for name in libraries.split()]
    subprocess.run(["g++", "-std=c++17", source, *places, *linked, "-o", binary], check=True, timeout=300)

    def write(path, programs, card_lines, events, seed):
        lines = [*card_lines, "Print:quiet = on", "Random:setSeed = on", f"Random:seed = {seed}"]
        command = [binary, path, str(events), programs, prefix / "share" / "EvtGen", *lines]
        environment = {"PYTHIA8DATA": str(prefix / "share" / "Pythia8" / "xmldoc")}
        subprocess.run(command, check=True, capture_output=True, timeout=300, env=environment, cwd=folder)
        return path

    return write


def delphes_hepmc(source, path, *, jets=False):
    """`source` is not compressed."""
    with Path(source).open("rb") as file:
        version = 3 if b"Asciiv3" in file.read(256) else 2
    run(f"DelphesHepMC{version}", _card(path, jets), path, source)
    return path
