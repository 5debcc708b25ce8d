"""Mappings on Rivet's own output, and on the reference files of Rivet 4."""

from fnmatch import fnmatchcase

import numpy as np
import pytest
from programs import program

from homer_hep import HomerError, read_measurements
from homer_hep.measurements.lep import lep_measurements, lep_sld_measurements
from homer_hep.measurements.mapped import ready_mappings
from homer_hep.measurements.readers import read_tables
from homer_hep.measurements.species import species_of

ALEPH, SLD = "/ALEPH_1995_I382179/d01-x01-y01", "/SLD_2004_I630327/d05-x01-y01"


def estimate(path, value):
    rows = f"nan - -\n{value} -0.5 0.5\nnan - -\n{2 * value} -1 1\nnan - -\n"
    head = 'Edges(A1): [0.1, 0.2, 0.3, 0.5]\nMaskedBins: [2]\nErrorLabels: ["stats"]'
    return f"BEGIN YODA_ESTIMATE1D_V3 {path}\n---\n{head}\n{rows}END YODA_ESTIMATE1D_V3\n"


def mapped(folder, path, tables):
    sections = (f"[[mapping]]\nname = '{name}'\npath = '{path}'\ntables = {ids}\n" for name, ids in tables.items())
    (folder / "m.toml").write_text("".join(sections))
    return read_measurements(folder / "m.toml")


def output(folder, paths):
    (folder / "Rivet.yoda").write_text("".join(estimate(path, value) for value, path in enumerate(paths, start=1)))
    return mapped(folder, "Rivet.yoda", {"ALEPH_1995": ["d01-x01-y01"], "SLD_2004": ["d05-x01-y01"]})


def test_each_mapping_takes_its_own_nominal_prediction(tmp_path):
    others = [f"/RAW{ALEPH}", f"{ALEPH}[MUR=2]", f"{ALEPH}[PDF=set/d01-x01-y01]", "/SLD_2004_I630327/d01-x01-y01"]
    found = output(tmp_path, [*others, ALEPH, SLD.replace("/d05", ":MODE=A/d05"), f"/RAW{SLD}"])
    assert found.values.tolist() == [5, 10, 6, 12]
    np.testing.assert_array_equal(found.covariance, np.diag([0.25, 1, 0.25, 1]))
    assert [(table.low.tolist(), table.notes) for table in found.tables] == [([0.1, 0.3], ())] * 2


@pytest.mark.parametrize(
    ("paths", "message"),
    [
        (["/DELPHI_2011_I890503/d01-x01-y01"], "holds DELPHI_2011_I890503, and not ALEPH_1995"),
        ([ALEPH, f"/REF{ALEPH}", SLD], "could be /ALEPH.*, /REF/ALEPH"),
        ([f"{ALEPH}[MUR=2]", ALEPH.replace("d01", "d02"), "/SLD_2004_I630327/d01-x01-y01"], "no table d01-x01-y01 of"),
    ],
)
def test_no_other_table_stands_in(tmp_path, paths, message):
    with pytest.raises(HomerError, match=message):
        output(tmp_path, paths)


@pytest.fixture(scope="module")
def rivet_data():
    return program("rivet").parent.parent / "share" / "Rivet"


def test_rivet_4_gives_the_recommended_set(rivet_data):
    tables = {table.name: table for table in lep_sld_measurements(rivet_data).tables}
    assert (len(tables), sum(len(table.value) for table in tables.values())) == (101, 2148)
    counts = tables["ALEPH_1996/d18-x01-y01"]
    assert (counts.low[0], counts.high[0]) == (3, 5) and counts.value.sum() == pytest.approx(1, abs=0.01)


@pytest.fixture(scope="module")
def lep(rivet_data):
    return {table.name: table for table in lep_measurements(rivet_data, ["L3"]).tables}


def test_the_larger_set(lep):
    assert (len(lep), sum(len(table.value) for table in lep.values())) == (157, 2330)
    assert all((table.role == "held-out") == name.startswith("L3_") for name, table in lep.items())
    assert "ALEPH_2002/d03-x01-y02" in lep and "ALEPH_1996/d38-x01-y01" not in lep
    # Mesons with L = 1, which PYTHIA's default strings never make.
    ids = [
        (table.particles, one) for table in lep.values() if (kind := species_of(table.particles)) for one in kind.ids
    ]
    excited = sorted(name for name, one in ids if one % 10_000 < 1000 and (one % 10 == 5 or one > 10_000))
    assert excited == ["K2*0", "f2", "f2", "f2'"]


@pytest.mark.parametrize(
    ("name", "value", "errors"),
    [
        ("ALEPH_1995_I398426/d01-x01-y01", 0.771, (0.026, 0.07)),
        ("DELPHI_1995_I395026/d01-x01-y02", 0.72, (0.03, 0.06)),
        ("DELPHI_2000/d02-x01-y01", 0.081, (0.002, 0.006, 0.008)),
        ("L3_1994/d01-x01-y01", 9.18, (0.03, 0.73)),
        ("SLD_1999/d24-x07-y01", 0.395, (0.022,)),
    ],
)
def test_a_number_comes_from_its_own_row_with_its_whole_error(lep, name, value, errors):
    assert lep[name].value.tolist() == [value]
    assert lep[name].own_covariance.diagonal()[0] == pytest.approx(np.square(errors).sum())


def test_a_mean_adds_to_its_spectrum(lep):
    """At least 5% of the yield lies outside the spectrum, or the spectrum has no normalisation."""
    pairs = [
        (mean, spectrum)
        for mean in lep.values()
        for spectrum in lep.values()
        if mean.observable.mean and mean.name.split("/")[0] == spectrum.name.split("/")[0]
        if (mean.particles, mean.flavours) == (spectrum.particles, spectrum.flavours) and mean.particles != "charged"
        if not spectrum.observable.mean and not spectrum.free_normalisation
    ]
    assert len(pairs) > 20
    for mean, spectrum in pairs:
        assert 0.5 < spectrum.value @ spectrum.widths / mean.value[0] < 0.95, mean.name


def test_rivet_4_gives_the_numbers_of_rivet_3(rivet_data, public_data, tmp_path, monkeypatch):
    monkeypatch.setattr("homer_hep.measurements.setup.check_repeats", lambda _: None)
    there = {path.stem for path in (public_data / "lep").iterdir()}
    ids = {name: list(ready.by_id) for name, ready in ready_mappings().items() if there & set(ready.files)}
    assert len(ids) == 13
    new, old = (mapped(tmp_path, folder, ids).tables for folder in (rivet_data, public_data / "lep"))
    for one, other in zip(new, old, strict=True):
        for column in ("value", "own_covariance", *(() if one.observable.mean else ("low", "high"))):
            np.testing.assert_allclose(getattr(one, column), getattr(other, column), 1e-5, 1e-12, err_msg=one.name)
        assert one.notes == other.notes


def test_the_set_from_part_of_the_files_has_the_same_numbers_and_names_the_rest(lep, public_data):
    with pytest.warns(UserWarning, match="The set LEP is not complete") as caught:
        part = {table.name: table for table in lep_measurements(public_data / "lep").tables}
    absent = {name.partition("/")[0] for name in lep.keys() - part.keys()}
    assert len(absent) == 17 and len(caught) == 1
    assert all(ready_mappings()[analysis].files[0] in str(caught[0].message) for analysis in absent)
    replaced = [one for name in absent for table in ready_mappings()[name].by_id.values() for one in table.replaces]
    for name, table in part.items():
        if not any(fnmatchcase(name, pattern) for pattern in replaced):
            np.testing.assert_allclose(table.value, lep[name].value, 1e-5, err_msg=name)
            np.testing.assert_allclose(table.own_covariance, lep[name].own_covariance, 1e-5, 1e-12, err_msg=name)


def test_bins_that_are_named(tmp_path):
    body = '---\nEdges(A1): ["PI+ + PI-", "PHI"]\nErrorLabels: [""]\nnan --- ---\n16.8 -0.4 0.4\n0.1 -0.01 0.01\n'
    (tmp_path / "x.yoda").write_text(f"BEGIN YODA_BINNEDESTIMATE<S>_V3 /A/d1\n{body}END YODA_BINNEDESTIMATE<S>_V3\n")
    table = read_tables(tmp_path / "x.yoda").find("d1")
    assert (table.low.tolist(), table.value.tolist()) == ([1, 2], [16.8, 0.1]) and '"PHI"' in table.notes[0]
