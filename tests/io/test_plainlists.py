import awkward as ak
import numpy as np
import pytest
import uproot
from hypothesis import given, settings
from hypothesis import strategies as st
from programs import delphes_pythia
from records import DIJETS

from homer_hep.io.plainlists import PlainTree


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path, rng = tmp_path_factory.mktemp("lists") / "x.root", np.random.default_rng(0)
    with uproot.recreate(path) as file:
        for basket, size in enumerate((7, 1, 12, 5)):
            counts = rng.integers(0, 4, size) * (basket != 1)
            x = rng.normal(size=counts.sum())
            records = ak.zip({"x": x.astype(np.float32), "n": (99 * x).astype(np.int16), "on": x > 0})
            columns = {"A": ak.unflatten(records, counts), "b": ak.unflatten(x, counts[::-1]), "one": np.ones(size)}
            if not basket:
                file.mktree("T", {name: ak.Array(values).type.content for name, values in columns.items()})
            file["T"].extend(columns)
    with uproot.open(path) as file:
        yield file


def agrees(file, tree, name, start, stop):
    """Whether the branch is read as a plain one."""
    found = PlainTree(file, tree).read(name, start, stop)
    if found is not None:
        values = ak.Array(found[0]) if found[1] is None else ak.unflatten(*found)
        assert ak.array_equal(values, file[tree][name].array(entry_start=start, entry_stop=stop), equal_nan=True), name
    return found is not None


@settings(max_examples=40, deadline=None)
@given(st.lists(st.integers(0, 25), min_size=2, max_size=2).map(sorted))
def test_any_range_is_what_uproot_reads(file, bounds):
    assert all(agrees(file, "T", name, *bounds) for name in ("nA", "A_x", "A_n", "A_on", "b", "one"))


def test_anything_else_is_left_to_uproot(file):
    assert not agrees(file, "T", "A_n", 0, 26) and not agrees(file, "T", "absent", 0, 25)


def test_every_branch_of_a_file_that_root_wrote(tmp_path):
    with uproot.open(delphes_pythia(DIJETS, 3, 1, tmp_path / "x.root")) as file:
        names, plain = file["Delphes"].keys(full_paths=False), PlainTree(file, "Delphes")
        assert list(plain.places) == names and plain.entries == 3
        read = {name for name in names if agrees(file, "Delphes", name, 1, 3)}
    assert {"Particle.Px", "Event.Number", "Particle_size"} <= read and "Particle.fBits" not in read
