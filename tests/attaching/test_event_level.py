"""Attaching by particles."""

import awkward as ak
import numpy as np
import pytest
from helpers import collection, read, weight_matrix, write

import homer_hep
from homer_hep import FromParticles, HomerError, HomerWarning
from homer_hep.numerics.statistics import histogram_edges

CHANGE = homer_hep.Exact(a=0.5)


def gen_part(particles, unit=1.0):
    """With a decayed copy of every particle, which must be ignored."""
    px, py, pz = (ak.values_astype(particles[name], float) for name in ("px", "py", "pz"))
    pt = np.hypot(px, py)
    final = ak.zip(
        {"pt": pt * unit, "eta": np.arcsinh(pz / pt), "phi": np.arctan2(py, px), "mass": particles.mass * unit}
        | {"pdgId": particles.pdgId, "status": ak.ones_like(particles.pdgId)}
    )
    return ak.concatenate([ak.with_field(final, 2 * final.status, "status"), final], axis=1)


@pytest.fixture(scope="module")
def particles(z_pole):
    return collection(read(z_pole), "Particle")[15_000:]


def test_every_layout_gives_the_same_weights(z_pole, particles, client, tmp_path):
    few = particles[:500]
    names = {"Px": "px", "Py": "py", "Pz": "pz", "Mass": "mass", "PID": "pdgId", "Charge": "charge"}
    delphes = ak.zip({name: few[field] for name, field in names.items()} | {"Status": ak.ones_like(few.pdgId)})
    known = [
        write(tmp_path / "ours.root", {"Particle": few}),
        write(tmp_path / "nano.root", {"GenPart": gen_part(few)}),
        write(
            tmp_path / "delphes.root",
            {"Particle": delphes},
            "Delphes",
            field_name=lambda outer, inner: f"{outer}.{inner}",
        ),
    ]
    done = homer_hep.attach(CHANGE, known, tmp_path / "w", route=FromParticles(z_pole.files[0]), client=client)
    custom = write(
        tmp_path / "mine.root", {f"mc_{f}": gen_part(few, 1000)[f] for f in gen_part(few).fields}, rntuple=True
    )
    route = FromParticles(z_pole.files[0], {field: f"mc_{field}" for field in gen_part(few).fields}, "MeV")
    homer_hep.attach(CHANGE, custom, tmp_path / "w", route=route, client=client)
    first, *others = (homer_hep.read_weights(path, tmp_path / "w") for path in [*known, custom])
    assert (done.route, done.branch) == (3, "homerEventWeight") and first.std() > 0.1
    for other in others:
        np.testing.assert_allclose(other, first, rtol=1e-4)


def test_it_reproduces_the_histograms_of_history_weights(sim, model, client, tmp_path):
    done = homer_hep.attach(model, sim.files[1], tmp_path, route=FromParticles(sim.files[0]), client=client)
    events = read(sim)[30_000:]
    stand_in = weight_matrix(*done.files.values(), "homerEventWeight")
    history = model.weights(collection(events, "Break"))
    assert stand_in.shape == history.shape
    totals = {"weighted": [], "unweighted": []}
    for name, values in homer_hep.event_observables(collection(events, "Particle"), 90).items():
        edges = histogram_edges(values, 15, integer=values.dtype.kind == "i")
        for key, weights in (("weighted", stand_in[:, 0]), ("unweighted", 1)):
            difference = weights - history[:, 0]
            # The same events are on both sides; the sample that the weight was learned on adds as much noise again.
            variance = 2 * np.histogram(values, edges, weights=(stand_in[:, 0] - history[:, 0]) ** 2)[0]
            totals[key].append(np.mean(np.histogram(values, edges, weights=difference)[0] ** 2 / variance))
        assert totals["weighted"][-1] < 2.5, name
    assert np.mean(totals["weighted"]) < 1.4 and max(totals["unweighted"]) > 10


def test_a_pruned_record_is_refused(z_pole, particles, client, tmp_path):
    few, route = particles[:300], FromParticles(z_pole.files[0])
    leptons = write(tmp_path / "nano.root", {"GenPart": gen_part(few[abs(few.pdgId) < 23])})
    with pytest.raises(HomerError, match=r"pruned.*NanoAOD.*--histories"):
        homer_hep.attach(CHANGE, leptons, tmp_path / "w", route=route, client=client)
    in_mev = write(tmp_path / "mev.root", {"GenPart": gen_part(few, 1000)})
    with pytest.raises(HomerError, match="--unit"):
        homer_hep.attach(CHANGE, in_mev, tmp_path / "w", route=route, client=client)
    hard = write(tmp_path / "hard.root", {"GenPart": gen_part(few[few.px**2 + few.py**2 + few.pz**2 > 0.3**2])})
    with pytest.raises(HomerError, match=r"pruned.*--histories"):
        homer_hep.attach(CHANGE, hard, tmp_path / "w", route=route, client=client)
    assert not list((tmp_path / "w").glob("*.root"))


def test_a_skim_of_whole_events_gets_weights_and_a_warning(z_pole, particles, client, tmp_path):
    path = write(tmp_path / "skim.root", {"GenPart": gen_part(particles[ak.num(particles) < 35][:300])})
    with pytest.warns(HomerWarning, match="A skim may explain"):
        assert (
            homer_hep.attach(CHANGE, path, tmp_path / "w", route=FromParticles(z_pole.files[0]), client=client).events
            == 300
        )
