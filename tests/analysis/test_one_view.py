"""A processor sees the same events in every format."""

import awkward as ak
import numpy as np
import pytest
import uproot
from coffea.nanoevents import BaseSchema, DelphesSchema
from programs import delphes_pythia
from records import DIJETS, Z_POLE, pythia_records, write_hepmc

import homer_hep


def seen(inputs, client, function, schema=None):
    def process(events):
        return {events.metadata["entrystart"]: [ak.to_list(one) for one in function(events)]}

    if schema:
        process.schema = schema
    found = homer_hep.process(process, inputs, chunk_size=2, client=client)
    return [np.concatenate(parts) for parts in zip(*(found[start] for start in sorted(found)), strict=True)]


def totals(events):
    particles = events.Particle
    energies = ak.sum(particles.energy, axis=1) / events.metadata["sqrtS"]
    return energies, ak.sum(particles.charge, axis=1), ak.num(particles.pdgId), events.genWeight, events.event


def test_hepmc(client, tmp_path):
    events, weights = pythia_records(Z_POLE, 5, 1), np.arange(2.0, 7.0)
    path = write_hepmc(tmp_path / "z.hepmc3.gz", events, weights=weights[:, None], first_number=4)
    energies, *rest = seen(path, client, lambda events: (*totals(events), ak.num(events.Record)))
    np.testing.assert_allclose(energies, 1, rtol=1e-5)
    finals = [np.sum(event.columns["status"] == 1) for event in events]
    sizes = [len(event.mothers) - 1 for event in events]
    np.testing.assert_array_equal(rest, [[0] * 5, finals, weights, range(4, 9), sizes])
    assert seen(path, client, lambda events: [events.nRecord], BaseSchema)[0].tolist() == sizes


def test_delphes(client, tmp_path):
    def more(events):
        jets, raw = events.GenJet, events[::-1]["Particle.Status"][::-1]
        return *totals(events), ak.sum(raw == 1, axis=1), ak.flatten(jets.energy), ak.num(events["GenJet/GenJet.PT"])

    path = delphes_pythia(DIJETS, 5, 1, tmp_path / "x.root", jets=True)
    energies, charges, counts, weights, numbers, finals, jets, sizes = seen(path, client, more)
    tree = uproot.open(path)["Delphes"]
    np.testing.assert_allclose(energies, 1, rtol=1e-4)
    assert set(charges) == {2} and counts.tolist() == finals.tolist()
    names = ("Event.Weight", "Event.Number", "GenJet.PT", "GenJet.Eta", "GenJet.Mass")
    weight, number, pt, eta, mass = (ak.flatten(tree[name].array()).to_numpy() for name in names)
    assert np.array_equal(weights, weight) and np.array_equal(numbers, number) and sizes.sum() == len(pt) > 5
    np.testing.assert_allclose(jets, np.hypot(pt * np.cosh(eta), mass), rtol=1e-5)
    [whole] = seen(path, client, lambda events: [ak.num(events.Particle)], DelphesSchema)
    assert whole.tolist() == tree["Particle_size"].array().tolist()


def test_edm4hep(public_data, client):
    path = public_data / "records" / "ee_WW_240.edm4hep.root"
    *found, finals = seen(path, client, lambda e: (*totals(e), ak.sum(e["Particle.generatorStatus"] == 1, axis=1)))
    assert found[0] == pytest.approx(1, rel=0.01) and not found[1].any() and found[2].tolist() == finals.tolist()
