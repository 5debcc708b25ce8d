import itertools

import numpy as np
import pytest

from homer_hep.cards.pythia import pythia8
from homer_hep.numerics.arrays import offsets_from
from homer_hep.observables import shapes
from homer_hep.observables.clustering import jet_resolutions


def events(sizes, seed=0):
    random = np.random.default_rng(seed)
    return [random.normal(size=(n, 3)) * random.exponential(size=(n, 1)) * random.uniform(0.1, 3, 3) for n in sizes]


def packed(events):
    return offsets_from(np.array([len(p) for p in events])), np.concatenate(events)


def energies(p):
    return np.sqrt(np.sum(p**2, axis=1) + 0.14**2)


def record(p):
    event = pythia8.Event()
    for momentum, energy in zip(p.tolist(), energies(p), strict=True):
        event.append(211, 1, 0, 0, *momentum, energy, 0.14)
    return event


def test_values_and_axes_match_pythia():
    sample = events(range(5, 65))
    offsets, momenta = packed(sample)
    linear, axes = shapes.thrust_shapes(offsets, momenta)
    values, frames = shapes.thrust_frames(offsets, momenta, axes)
    eigenvalues, eigenvectors = shapes.sphericity_frames(offsets, momenta)
    for i, p in enumerate(sample):
        thrust, sphericity, event = pythia8.Thrust(1), pythia8.Sphericity(2.0, 1), record(p)
        assert thrust.analyze(event) and sphericity.analyze(event)
        assert [1 - linear[i, 0], *values[i]] == pytest.approx([thrust.thrust(), thrust.tMajor(), thrust.tMinor()])
        assert eigenvalues[i] == pytest.approx([sphericity.eigenValue(rank) for rank in (1, 2, 3)], abs=1e-9)
        for ours, theirs in ((frames[i], thrust), (eigenvectors[i], sphericity)):
            frame = [[axis.px(), axis.py(), axis.pz()] for axis in map(theirs.eventAxis, (1, 2, 3))]
            np.testing.assert_allclose(np.abs(ours @ np.transpose(frame)), np.eye(3), atol=1e-5)


def longest(p):
    sums = np.array(list(itertools.product((1, -1), repeat=len(p)))) @ p
    return sums[np.argmax(np.linalg.norm(sums, axis=1))]


def test_major_and_masses_match_brute_force_in_flat_events_too():
    sample = events([3, 4, 5, 6, 7, 8, 9] * 4)
    sample += [p * [1, 1, 0] @ np.linalg.qr(p[:3])[0] for p in sample]
    offsets, momenta = packed(sample)
    axes = shapes.thrust_shapes(offsets, momenta)[1]
    major = shapes.thrust_frames(offsets, momenta, axes)[0][:, 0]
    masses = shapes.hemisphere_masses(offsets, momenta, energies(momenta), axes)
    for i, p in enumerate(sample):
        axis = longest(p) / np.linalg.norm(longest(p))
        across = longest(p - np.outer(p @ axis, axis))
        assert major[i] == pytest.approx(np.linalg.norm(across) / np.linalg.norm(p, axis=1).sum())
        squares = [energies(side).sum() ** 2 - np.sum(side.sum(0) ** 2) for side in (p[p @ axis > 0], p[p @ axis < 0])]
        assert masses[i] == pytest.approx(np.sort(squares)[::-1] / energies(p).sum() ** 2)


def test_events_with_too_few_particles():
    offsets, momenta = packed([np.zeros((0, 3)), np.zeros((1, 3)), np.array([[1.0, 2, 3], [-1, -2, -3]])])
    linear, axes = shapes.thrust_shapes(offsets, momenta)
    values, frames = shapes.thrust_frames(offsets, momenta, axes)
    eigenvalues, eigenvectors = shapes.sphericity_frames(offsets, momenta)
    for zeros in (linear, values, eigenvalues[:, 1:], jet_resolutions(offsets, momenta, energies(momenta), False)):
        np.testing.assert_allclose(zeros, 0, atol=1e-12)
    for frame in (*frames, *eigenvectors):
        np.testing.assert_allclose(frame @ frame.T, np.eye(3), atol=1e-12)


@pytest.mark.parametrize("measure", ["Durham", "Jade"])
def test_jet_resolutions_are_where_pythia_loses_a_jet(measure):
    sample = events(range(5, 45), seed=1)
    offsets, momenta = packed(sample)
    for p, found in zip(sample, jet_resolutions(offsets, momenta, energies(momenta), measure == "Jade"), strict=True):
        # PYTHIA divides by the squared mass of the event, not its energy.
        scale = energies(p).sum() ** 2 / (energies(p).sum() ** 2 - np.sum(p.sum(0) ** 2))
        for jets, y in enumerate(found, start=2):
            for factor in (0.9999, 1.0001):
                finder = pythia8.ClusterJet(measure, 1, 2, False, False)
                assert finder.analyze(record(p), factor * y * scale, 0.0, 1, 0)
                assert (finder.size() > jets) == (factor < 1)
