"""An event's own weight is the same number in every format and command."""

import awkward as ak
import numpy as np
import pytest
import uproot
from coffea.nanoevents import BaseSchema, NanoEventsFactory
from helpers import events_of, read, write
from records import Z_POLE, pythia_records, write_hepmc

import homer_hep
from homer_hep import HomerWarning, homer_weights
from homer_hep.analysis.schema import HomerSchema
from homer_hep.io.eventweights import nominal_places

MODEL, OWN = "exact:a=0.6", np.array([2.0, 0.0, 0.0, -1.5, 3.0, 0.5])
CENTRAL = "MUF=1.0_MUR=1.0_PDF=247000"


@pytest.mark.parametrize(
    ("names", "places"),
    [
        (["DYN_SCALE=1_" + CENTRAL, CENTRAL, "Weight_MERGING=0.000"], [2]),
        (["DYN_SCALE=1_" + CENTRAL, "MUF=1.5_MUR=1.0", "MUF=1_MUR=10", CENTRAL], [3]),
        (["Weight_MERGING=20", "Weight_MERGING=30"], [0, 1]),
        (["MEWeight", " nominal ", "Weight"], [1]),
        (["isr:muRfac=2", "Baseline"], [1]),
        ([], [0]),
    ],
)
def test_the_nominal_one_among_named_weights(names, places):
    assert nominal_places(names) == places


def test_a_hepmc_file_says_which_weight_is_taken(command, tmp_path):
    events, weights = pythia_records(Z_POLE, 6, 1), np.column_stack([np.full(6, 7.0), OWN])
    path = write_hepmc(tmp_path / "a.hepmc", events, version=2, weights=weights, names=["MUR=2", "Weight_MERGING=0.0"])
    assert events_of(path).genWeight.tolist() == OWN.tolist()
    options = "--generated-with", "monash", "--pythia-version", "8.317", "--workers", 1, "-o"
    assert "weight: Weight_MERGING=0.0" in command("recover", path, *options, tmp_path / "a").stdout
    path = write_hepmc(tmp_path / "b.hepmc", events, weights=weights, names=["one", "two"])
    assert (
        '"one" is taken, and not two'
        in command("attach", MODEL, path, "--write-hepmc", *options, tmp_path / "b").stderr
    )
    path = write_hepmc(tmp_path / "c.hepmc", events, weights=np.zeros((6, 1)))
    assert "= 0 in every event" in command("recover", path, *options, tmp_path / "c").stderr
    assert uproot.open(tmp_path / "c" / "c-00000.root")["Events"]["genWeight"].array().tolist() == [1] * 6


@pytest.mark.parametrize(
    ("name", "stored", "expected", "warning"),
    [
        ("Event.Weight", ak.unflatten(OWN, 1), OWN, None),
        ("Generator_weight", OWN, OWN, None),
        ("EventHeader.weight", ak.unflatten(0 * OWN, 1), 1, "EventHeader.weight = 0 in every event"),
        ("mcWeight", OWN, OWN, "mcWeight is taken"),
        ("weight", ak.unflatten(np.tile(OWN, 2), 2), 1, "unweighted, despite weight"),
    ],
)
def test_homer_weights_holds_it_under_any_schema(z_pole, client, name, stored, expected, warning, recwarn, tmp_path):
    events = read(z_pole)[:6]
    columns = {one: events[one] for one in events.fields if one.startswith(("Break_", "run", "event"))}
    path, folder = write(tmp_path / "x.root", columns | {name: stored}), tmp_path / "w"
    homer_hep.attach(MODEL, path, folder, route=homer_hep.Join(z_pole), client=client)
    expected = expected * homer_hep.read_weights(path, folder)[:, 0]

    def process(events):
        return {"weights": {events.metadata["entrystart"]: homer_weights(events).weight().tolist()}}

    for process.schema in (BaseSchema, HomerSchema):
        found = homer_hep.process(process, path, weights=folder, chunk_size=1, client=client)["weights"]
        np.testing.assert_allclose([found[entry][0] for entry in range(6)], expected)
    opened = NanoEventsFactory.from_root({str(path): "Events"}, schemaclass=BaseSchema, mode="virtual").events()
    for source in (opened, uproot.open(path)["Events"].arrays()):
        for chosen in ([4, 0, 3], [1, 2]) if source is opened else ([4, 0, 3],):
            result = homer_hep.weigh(MODEL, source[chosen], generated_with="monash")
            np.testing.assert_allclose(homer_weights(source[chosen], result).weight(), expected[chosen], rtol=1e-6)
    told = [str(one.message) for one in recwarn if one.category is HomerWarning]
    assert all(warning in message for message in told) and bool(told) == bool(warning)
