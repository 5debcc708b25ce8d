"""The models that come with the package."""

import awkward as ak
import numpy as np
import pytest
from helpers import collection, read, weight_matrix

import homer_hep
from homer_hep import HomerError
from homer_hep.inputs.finding import find_files
from homer_hep.measurements.lep import lep_sld_measurements
from homer_hep.numerics.statistics import effective_events, eigen_band


@pytest.mark.parametrize(("model", "count", "instead"), [("lep-sld", 19, "lep-sld-fz"), ("lep-shower", 20, "lep")])
def test_a_model_with_a_shower_generates_and_cannot_be_attached(
    model, count, instead, make_sample, z_pole, client, tmp_path
):
    tuned = homer_hep.load_model(model).tuned
    settings = find_files(make_sample("z-pole", 10, 1, model=model, shard_size=10))[0].generators[0].settings
    assert len(tuned) == count and {name: settings[name] for name in tuned} == tuned
    with pytest.raises(HomerError, match=rf"no weight can change.*attach {instead}\."):
        homer_hep.attach(model, z_pole, tmp_path, client=client)


def test_lep_sld_fz_keeps_the_promised_share_of_events(z_pole):
    weights = homer_hep.load_model("lep-sld-fz").nominal.weights(collection(read(z_pole), "Break"))[:, 0]
    assert abs(weights.mean() - 1) < 4 * weights.std() / np.sqrt(len(weights))
    assert 0.3 < effective_events(weights) / len(weights) < 0.5


def test_lep_keeps_a_fifth_of_z_decays_and_has_an_honest_band(z_pole, client, tmp_path):
    model, events = homer_hep.load_model("lep"), read(z_pole)
    assert model.summary["converged"] and model.variations == len(model.variation_notes) == 9
    weights = np.vstack(
        [weight_matrix(one) for one in homer_hep.attach("lep", z_pole, tmp_path, client=client).files.values()]
    )
    assert effective_events(weights[:, 0]) > 0.2 * len(weights)
    kaons, charged = abs(events.Particle_pdgId) == 321, events.Particle_charge != 0
    # The errors of ALEPH's ⟨n_ch⟩ and of DELPHI's K± yield.
    for chosen, error in ((charged, 0.22), (kaons, 0.07)):
        means = ak.to_numpy(ak.sum(chosen, axis=1)) @ weights / weights.sum(axis=0)
        assert 0.5 < eigen_band(means) / error < 4


@pytest.mark.parametrize("name", ["lep-sld", "lep-sld-fz"])
def test_they_were_fitted_to_todays_tables(name, public_data):
    tables = lep_sld_measurements(public_data / "lep")
    assert homer_hep.load_model(name).summary["measurements"] == tables.record()
    assert homer_hep.inspect(name)["fittedTables"] == [table.name for table in tables.tables]
