"""The radius of jets for which none is given."""

import awkward as ak
import numpy as np
import pytest
import uproot
from coffea.nanoevents import BaseSchema, NanoEventsFactory
from helpers import collection, read, write

import homer_hep
from homer_hep import HomerError, HomerWarning, Jets
from homer_hep.attaching.jets.radius import with_radius
from homer_hep.inputs.finding import find_files
from homer_hep.observables.antikt import anti_kt


def clustered(events, radius, extent=False):
    import fastjet

    px, py, pz, mass = (ak.values_astype(events[f"Particle_{one}"], float) for one in ("px", "py", "pz", "mass"))
    particles = ak.zip({"px": px, "py": py, "pz": pz, "E": np.sqrt(px**2 + py**2 + pz**2 + mass**2)})
    sequence = fastjet.ClusterSequence(particles, fastjet.JetDefinition(fastjet.antikt_algorithm, radius))
    jets, parts = sequence.inclusive_jets(30.0), sequence.constituents(30.0)
    pt, phi = np.hypot(jets.px, jets.py), np.arctan2(jets.py, jets.px)
    reach = ak.fill_none(ak.max(abs((np.arctan2(parts.py, parts.px) - phi + np.pi) % (2 * np.pi) - np.pi), axis=2), 0)
    fields = {"PT": pt, "Eta": np.arcsinh(jets.pz / pt), "Phi": phi}
    return ak.zip(fields | ({"DeltaEta": reach, "DeltaPhi": reach} if extent else {}))


def radius_of(folder, *samples, name="Jet"):
    paths = [write(folder / f"{number}.root", {name: jets}) for number, jets in enumerate(samples)]
    return with_radius(Jets(name), find_files(paths))[0].cone


@pytest.mark.parametrize("radius", [0.2, 0.5, 0.6, 1.0, 1.5])
def test_the_radius_from_the_jets(tops, radius, tmp_path):
    events = read(tops)
    assert radius_of(tmp_path, clustered(events[:30], radius, extent=True), name="FatJet") == radius
    with pytest.warns(HomerWarning, match="no closer than"):
        assert radius_of(tmp_path, jets := clustered(events, radius)) == radius
    assert radius_of(tmp_path, ak.with_field(jets, 0 * jets.PT + np.pi * radius**2, "area")) == radius


def test_what_the_jets_do_not_settle(tops, tmp_path):
    narrow, wide = (clustered(read(tops)[:30], radius, extent=True) for radius in (0.4, 0.6))
    with pytest.raises(HomerError, match=r"R = 0.4 in .*0.root and R = 0.6"):
        radius_of(tmp_path, narrow, wide)
    alone = wide[["PT", "Eta", "Phi"]][:, :1]
    with pytest.warns(HomerWarning, match="R = 0.4 is assumed"):
        radius_of(tmp_path, alone)
    assert radius_of(tmp_path, alone, name="GenJet15") == 1.5


@pytest.mark.parametrize("name", ["Jet", "JetDurhamN2", "VLCjetR05N2"])
def test_exclusive_jets_are_refused(z_pole, name, tmp_path):
    hardest = anti_kt(collection(read(z_pole)[:50], "Particle"), 1.0, 0.1)[0][:, :1]
    other = {"pt": hardest.pt, "eta": -hardest.eta, "phi": hardest.phi - np.pi * np.sign(hardest.phi)}
    jets = ak.zip({field: ak.concatenate([hardest[field], other[field]], axis=1) for field in other})
    with pytest.raises(HomerError, match="exclusive"):
        radius_of(tmp_path, jets, name=name)


@pytest.mark.filterwarnings("ignore:.*do not record their PYTHIA settings")
def test_attach_and_weigh_take_the_same_radius(tops, command, tmp_path):
    events = read(tops)[:12]
    columns = {name: events[name] for name in events.fields if name.startswith(("Break_", "event"))}
    path = write(tmp_path / "x.root", columns | {"Jet": clustered(events, 0.6, extent=True)})
    done = command(
        "attach",
        "exact:a=0.6",
        path,
        "--histories",
        tops,
        "--id",
        "run=none",
        "--jets",
        "Jet",
        "--linear",
        "--workers",
        1,
        "-o",
        tmp_path / "w",
    )
    assert "R = 0.6, from their extent" in done.stdout
    expected = homer_hep.read_weights(path, tmp_path / "w")[5:6, :, 0]
    opened = NanoEventsFactory.from_root({str(path): "Events"}, schemaclass=BaseSchema, mode="virtual").events()
    bare, options = uproot.open(path)["Events"].arrays(), {"generated_with": "monash", "linear": True}
    for source, jets in ((opened, "Jet"), (bare, Jets("Jet", 0.6))):
        found = homer_hep.weigh("exact:a=0.6", source[[5]], jets=jets, **options)
        assert ak.almost_equal(found.Jet_homerWeight, expected, dtype_exact=False)
    with pytest.raises(HomerError, match="Give it"):
        homer_hep.weigh("exact:a=0.6", bare, jets="Jet", **options)
