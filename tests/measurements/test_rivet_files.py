"""Mappings on Rivet's own output, and on the reference files of Rivet 4."""

import numpy as np
import pytest
from programs import program

from homer_hep import HomerError, read_measurements
from homer_hep.measurements.lep import lep_sld_measurements
from homer_hep.measurements.mapped import ready_mappings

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


def test_rivet_4_gives_the_numbers_of_rivet_3(rivet_data, public_data, tmp_path, monkeypatch):
    monkeypatch.setattr("homer_hep.measurements.setup.check_repeats", lambda _: None)
    ids = {name: [table.id for table in (*ready.table, *ready.other)] for name, ready in ready_mappings().items()}
    new, old = (mapped(tmp_path, folder, ids).tables for folder in (rivet_data, public_data / "lep"))
    for one, other in zip(new, old, strict=True):
        for column in ("low", "high", "value", "own_covariance"):
            np.testing.assert_allclose(getattr(one, column), getattr(other, column), 1e-5, 1e-12, err_msg=one.name)
        assert one.notes == other.notes
