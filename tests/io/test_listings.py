"""HepMC files as they are met: packed, with odd headers, and damaged."""

import bz2
import lzma
import os

import awkward as ak
import numpy as np
import pyhepmc
import pytest
from helpers import events_of, write
from records import Z_POLE, pythia_records, write_hepmc

from homer_hep.errors import HomerError
from homer_hep.inputs.finding import find_files
from homer_hep.io.eventfiles import reading
from homer_hep.records.layouts import read_records, record_layout


@pytest.fixture(scope="module")
def texts(tmp_path_factory):
    folder, events = tmp_path_factory.mktemp("listings"), pythia_records(Z_POLE, 3, 1)
    options = {"weights": np.array([[3.0, 2.0]] * 3), "names": ["other", "Weight"]}
    return {n: write_hepmc(folder / f"{n}.hepmc", events, version=n, **options).read_bytes() for n in (2, 3)}


def read(text, folder):
    (path := folder / f"{len(list(folder.iterdir()))}.hepmc").write_bytes(text)
    return events_of(path)


@pytest.mark.parametrize("pack", [lzma.compress, bz2.compress])
def test_xz_and_bzip2(texts, pack, tmp_path):
    packed = pack(texts[3])
    assert ak.array_equal(read(packed, tmp_path), read(texts[3], tmp_path))
    for broken, message in ((packed[:-20], "truncated"), (packed[:90] + b"x" * 9 + packed[99:], "damaged")):
        with pytest.raises(HomerError, match=message):
            read(broken, tmp_path)


@pytest.mark.parametrize("version", [2, 3])
def test_a_banner_and_odd_spaces_change_nothing(texts, version, tmp_path):
    text, banner = texts[version], b"W elcome\nE = mc2\n" + b" *------- PYTHIA -------*\n" * 1000
    for other in (banner + text, text.replace(b"\n", b" \r\n"), text.replace(b" 1.", b" +1.")):
        assert ak.array_equal(read(other, tmp_path), read(text, tmp_path))


@pytest.mark.parametrize(("version", "name"), [(2, b"a=2.5\nSET b"), (3, b"a=2.5 SET b")])
def test_odd_names_of_weights(texts, version, name, tmp_path):
    events = read(texts[version].replace(b"other", name), tmp_path)
    assert events.genWeight.tolist() == [2] * 3 and events.extraWeight_a_2p5_SET_b.tolist() == [1.5] * 3


def test_what_cannot_be_read_is_refused_at_once(texts, tmp_path):
    with pytest.raises(HomerError, match="a line is too long"):
        read(texts[3].replace(b"\nW 3", b"\nW" + b" 1" * 2**22 + b" 3"), tmp_path)
    os.mkfifo(tmp_path / "pipe.hepmc")
    (latin := tmp_path / os.fsdecode(b"caf\xe9.hepmc")).write_bytes(texts[3])
    for path, message in ((tmp_path / "pipe.hepmc", "is a pipe"), (latin, r"caf\\xe9\.hepmc is not UTF-8")):
        with pytest.raises(HomerError, match=message):
            find_files(path)


@pytest.mark.filterwarnings("ignore::homer_hep.HomerWarning")
@pytest.mark.parametrize("version", [2, 3])
def test_random_damage_is_refused_or_read(texts, version, tmp_path):
    """A word or a line is replaced, lost or repeated. Only a HomerError may come of it."""
    random, refused, trials = np.random.default_rng(version), 0, 150
    words = [
        b"",
        b"0",
        b"-1",
        b"999999999",
        b"-2000000000",
        b"9" * 30,
        b"1e308",
        b"nan",
        b"\xff\0",
        b"@",
        b"\nE ",
        b"P",
    ]
    for trial in range(trials):
        lines = texts[version].split(b"\n")
        kind = bytes([random.choice(sorted({line[0] for line in lines if line}))])
        at = random.choice([place for place, line in enumerate(lines) if line.startswith(kind)])
        fields = lines[at].split(b" ")
        fields[random.integers(len(fields))] = words[random.integers(len(words))]
        lines[at : at + 1] = [b" ".join(fields)] if trial % 5 else [lines[at]] * (trial % 2 * 2)
        (path := tmp_path / f"{trial}.hepmc").write_bytes(b"\n".join(lines))
        try:
            [file] = find_files(path)
            with reading(file) as reader:
                assert len(reader.array("Particle_px", 0, file.entries)) == file.entries
        except HomerError as error:
            assert path.name in str(error)
            refused += 1
    assert trials / 3 < refused < trials


def test_the_root_tree_gives_the_records_of_the_text(tmp_path):
    path, rows = write_hepmc(tmp_path / "x.hepmc", pythia_records(Z_POLE, 3, 1), unit="MeV"), []
    with pyhepmc.open(path) as file:
        for event in file:
            event.write_data(data := pyhepmc.GenEventData())
            momenta = ak.zip({f"m_v{place}": data.particles[f"p{axis}"].copy() for place, axis in enumerate("xyz", 1)})
            members = {name: data.particles[name].copy() for name in ("pid", "status", "mass")}
            row = {"particles": ak.zip(members | {"momentum": momenta}).tolist()}
            row |= {name: np.asarray(getattr(data, name)).tolist() for name in ("links1", "links2", "attribute_id")}
            row |= {name: list(getattr(data, name)) for name in ("attribute_name", "attribute_string")}
            rows.append(row | {"momentum_unit": 0, "weights": [2.0]})
    found = []
    tree = write(tmp_path / "x.root", {name: ak.Array(rows)[name] for name in rows[0]}, "hepmc3_tree", rntuple=True)
    for file in find_files([path, tree]):
        with reading(file) as reader:
            found.append(read_records(reader, record_layout(file), 1, 3))
    assert record_layout(file).weight == "weights" and found[1].colours.any()
    for text, root in zip(*found, strict=True):
        np.testing.assert_array_equal(text, root)
