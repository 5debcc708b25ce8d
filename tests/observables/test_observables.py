import itertools

import awkward as ak
import numpy as np
import pytest
import uproot
from helpers import collection, read, write
from hypothesis import given, settings
from hypothesis import strategies as st

import homer_hep
from homer_hep import HomerError, event_observables
from homer_hep.cards.pythia import pythia8


def of(momenta, charges=None):
    momenta = np.array(momenta, float).reshape(-1, 3)
    charges = np.ones(len(momenta), int) if charges is None else charges
    particles = ak.zip({"px": momenta[:, 0], "py": momenta[:, 1], "pz": momenta[:, 2], "charge": charges})
    return {name: values[0] for name, values in event_observables(ak.unflatten(particles, [len(momenta)]), 90).items()}


def brute_force(p, charges):
    size = np.linalg.norm(p, axis=1)
    sums = np.array(list(itertools.product((1, -1), repeat=len(p)))) @ p
    best = sums[np.argmax(np.linalg.norm(sums, axis=1))]
    axis = best / np.linalg.norm(best)
    across = np.linalg.norm(np.cross(p, axis), axis=1) / (2 * size.sum())
    sides = across[p @ axis > 0].sum(), across[p @ axis <= 0].sum()
    a, b, c = np.linalg.eigvalsh((p.T / size) @ p / size.sum())
    expected = [
        1 - np.linalg.norm(best) / size.sum(),
        3 * (a * b + b * c + a * c),
        27 * a * b * c,
        max(sides),
        sum(sides),
    ]
    expected += [len(p), np.count_nonzero(charges)]
    for ln_x in (np.abs(np.log(size / 45)), np.abs(np.log(size / 45))[charges != 0]):
        expected += [ln_x.mean(), ln_x.var(), ((ln_x - ln_x.mean()) ** 3).mean()] if len(ln_x) else [0, 0, 0]
    return dict(zip(homer_hep.OBSERVABLES, expected, strict=True))


@settings(max_examples=150)
@given(
    st.integers(1, 14),
    st.sampled_from([(1, 1, 1), (1, 1, 8), (1, 1, 0), (0, 0, 1), (1, 1, 1e-9)]),
    st.integers(0, 10**6),
)
def test_all_13_match_brute_force_for_round_jetty_planar_and_collinear_events(count, stretch, seed):
    random = np.random.default_rng(seed)
    rotation = np.linalg.qr(random.normal(size=(3, 3)))[0] if seed % 2 else np.eye(3)
    p, charges = random.normal(size=(count, 3)) * stretch @ rotation, random.integers(-1, 2, count)
    assert of(p, charges) == pytest.approx(brute_force(p, charges), abs=1e-9)


@settings(max_examples=200)
@given(st.lists(st.tuples(*[st.integers(-2, 2)] * 3).filter(any), min_size=10, max_size=14))
def test_thrust_is_exact_when_many_particles_tie(momenta):
    expected = brute_force(np.array(momenta, float), np.ones(len(momenta)))
    assert of(momenta)["oneMinusThrust"] == pytest.approx(expected["oneMinusThrust"], abs=1e-12)


def test_empty_and_two_particle_events():
    assert set(of([]).values()) == {0}
    pair = of([[0, 0, 45], [0, 0, -45], [0, 0, 0]], np.array([0, 0, 1]))
    assert pair == pytest.approx(dict.fromkeys(pair, 0) | {"nFinal": 3, "nCharged": 1})


def pythia_shapes(momenta):
    event = pythia8.Event()
    for px, py, pz in momenta:
        event.append(211, 1, 0, 0, px, py, pz, np.sqrt(px**2 + py**2 + pz**2), 0.0)
    thrust, sphericity = pythia8.Thrust(1), pythia8.Sphericity(1.0, 1)
    assert thrust.analyze(event) and sphericity.analyze(event)
    a, b, c = (sphericity.eigenValue(index) for index in (1, 2, 3))
    return 1 - thrust.thrust(), 3 * (a * b + b * c + a * c), 27 * a * b * c


def test_shapes_match_pythia(small):
    particles = collection(read(small), "Particle")
    events = [np.array([event.px.tolist(), event.py.tolist(), event.pz.tolist()]).T for event in particles[:300]]
    random = np.random.default_rng(0)
    events += [random.normal(size=(150, 3)) * stretch for stretch in ((1, 1, 1), (1, 1, 0.01), (1, 1, 4))]
    for momenta in events:
        ours = of(momenta)
        assert list(ours.values())[:3] == pytest.approx(pythia_shapes(momenta.tolist()), abs=1e-7)


def test_friends_follow_their_parents_and_are_reused(small, client, tmp_path):
    friends = homer_hep.compute_observables(small, tmp_path, client=client)
    stored, events = read(friends, "Observables"), read(small)
    assert ak.all(stored.event == events.event) and ak.all(stored.run == 3)
    for name, values in event_observables(collection(events, "Particle"), 90).items():
        np.testing.assert_allclose(stored[name], values, rtol=1e-6, atol=1e-7)
    assert homer_hep.compute_observables(small, tmp_path, client=client).reused == 2


def test_a_file_of_only_particles_needs_its_energy(small, client, tmp_path):
    path = write(tmp_path / "bare.root", {"Particle": collection(read(small), "Particle")})
    with pytest.raises(HomerError, match="--sqrt-s"):
        homer_hep.compute_observables(path, tmp_path / "out", client=client)
    homer_hep.compute_observables(path, tmp_path / "out", sqrt_s=90, client=client)
    assert uproot.open(tmp_path / "out" / "bare.observables.root")["Observables"].num_entries == 600
    with pytest.raises(HomerError, match="other options"):
        homer_hep.compute_observables(path, tmp_path / "out", sqrt_s=91, client=client)


def test_a_nan_momentum_is_named_and_nothing_is_written(small, client, tmp_path):
    events = read(small)
    particles = collection(events, "Particle")
    particles["px"] = particles.px * np.where(np.arange(600) == 17, np.nan, 1)
    path = write(tmp_path / "nan.root", {"Particle": particles})
    with pytest.raises(HomerError, match=r"nan\.root: Entry 17 has a NaN"):
        homer_hep.compute_observables(path, tmp_path / "out", sqrt_s=90, client=client)
    assert not list((tmp_path / "out").glob("*.root*"))


def test_the_processor_fills_histograms_under_coffea(small, client):
    edges = np.arange(-0.5, 100)
    result = homer_hep.process(
        homer_hep.ObservablesProcessor(90, {"nFinal": edges}), small, chunk_size=170, client=client
    )
    np.testing.assert_array_equal(result["nFinal"].values(), np.histogram(read(small).nParticle.to_numpy(), edges)[0])
