"""Samples and cards of older PYTHIAs."""

from pathlib import Path

import numpy as np
import pytest
from programs import delphes_pythia
from records import DIJETS, TREE_ROLES, Z_POLE, pythia_records, write_tree

from homer_hep import GeneratedWith, HomerError
from homer_hep.histories.columns import Solved
from homer_hep.histories.strings.finding import find_strings
from homer_hep.histories.strings.recovering import KINDS
from homer_hep.histories.survey import plan_recovery
from homer_hep.histories.tunes import read_tune
from homer_hep.io.eventfiles import open_events, reading

# From PYTHIA 8.244 with SoftQCD:nonDiffractive at 13 TeV and no decays: events with a junction and few partons.
OLD_JUNCTIONS = Path(__file__).parents[1] / "fixtures" / "junctions-8.244.root"
NAMES = {role: f"gen_{role}" for role in TREE_ROLES}


def planned(path, *given, **options):
    return plan_recovery([open_events(str(path))], GeneratedWith(*given, **options), thorough=False)[0][0]


def card_of(folder, *lines):
    (path := folder / "run.cmnd").write_text("\n".join(lines))
    return path


@pytest.mark.parametrize(("version", "solves"), [(None, True), ("8.244", True), ("8.312", False)])
def test_old_junctions_are_solved_by_their_own_rules(version, solves):
    recovery = planned(OLD_JUNCTIONS, "monash", NAMES, version=version)
    with reading(recovery.file) as reader:
        records = recovery.read(reader, 0, recovery.file.entries)
    found = Solved.of(recovery.tune, records, find_strings(records))
    tried, solved = (one[found.histories.strings["kind"] == KINDS.index("junction")] for one in found.hadrons)
    assert len(tried) > 20 and (solved.sum() > 0.9 * tried.sum()) == solves


def test_new_junctions_are_not_taken_for_old_ones(tmp_path):
    lines = ["StringFragmentation:stopMass = 1.0", "HadronLevel:Decay = off"]
    write_tree(tmp_path / "new.root", pythia_records([*DIJETS, *lines], 20, 1))
    assert planned(tmp_path / "new.root", card_of(tmp_path, *lines), NAMES).tune.version >= "8.311"


def test_an_old_vincia_has_its_own_tune_under_the_lines_of_the_card(tmp_path):
    lines = ["PartonShowers:model = 2", "StringZ:aLund = 0.6"]
    card, events = card_of(tmp_path, *lines), delphes_pythia([*Z_POLE, *lines], 400, 1, tmp_path / "z.root")
    tunes = planned(events, card).tune, read_tune(card, "8.312"), read_tune(card, "8.313")
    found = [[one.generator.settings[name] for name in ("StringZ:aLund", "StringPT:sigma")] for one in tunes]
    assert found == [[0.6, 0.305], [0.6, 0.305], [0.6, 0.335]]


def test_former_settings_are_read_as_they_were_meant(tmp_path):
    lines = ["StringZ:deriveBLund = on", "StringZ:avgZLund = 0.53", "StringPT:widthPreDiquark = 1.2"]
    lines += ["StringFragmentation:eNormJunction = 3", "StringPT:thermalModel = off", "StringPT:closePacking = off"]
    tune = read_tune(card_of(tmp_path, *lines, "StringPT:expNSP = 0.2", "StringPT:mT2suppression = off"), "8.310")
    assert tune.rules[["wide_scalar", "wide_vector", "junction_time"]].tolist() == [(1.2, 1.2, 3.0)]
    # b is such that a ρ has this mean z.
    z, mt2 = np.linspace(1e-4, 1, 100_000), 0.77549**2 + 2 * 0.335**2
    density = (1 - z) ** 0.68 / z * np.exp(-tune.generator.settings["StringZ:bLund"] * mt2 / z)
    assert np.average(z, weights=density) == pytest.approx(0.53, abs=2e-4)


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("StringPT:thermalModel", "not the Lund model"),
        ("StringPT:closePacking", "from break to break"),
        ("StringFragmentation:strangeJunctions", "from break to break"),
        ("StringPT:mT2suppression", "line 1: 'StringPT:mT2suppression = on'.*cannot be recovered"),
    ],
)
def test_former_models_are_refused(setting, cause, tmp_path):
    with pytest.raises(HomerError, match=cause):
        read_tune(card_of(tmp_path, f"{setting} = on"))
