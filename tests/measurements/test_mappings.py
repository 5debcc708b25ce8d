from collections import defaultdict

import numpy as np
import pytest

from homer_hep import HomerError, HomerWarning, read_measurements, read_tables
from homer_hep.measurements.lep import lep_measurements, lep_sld_measurements
from homer_hep.measurements.mapped import ready_mappings
from homer_hep.measurements.measurement import FAMILIES
from homer_hep.measurements.rounding import clear_of_rounding


@pytest.fixture(scope="module")
def lep(public_data):
    return {table.name: table for table in lep_sld_measurements(public_data / "lep", ["SLD"]).tables}


@pytest.fixture
def read(public_data, tmp_path):
    def read(*mappings, more=""):
        sections = (f"[[mapping]]\nname = '{name}'\npath = '{public_data}/lep'\n{keys}\n" for name, keys in mappings)
        (tmp_path / "m.toml").write_text("".join(sections) + more)
        return read_measurements(tmp_path / "m.toml")

    return read


def test_the_recommended_set(lep):
    families = defaultdict(set)
    for table in lep.values():
        families[table.experiment].add(table.family)
        assert (table.role == "held-out") == table.name.startswith("SLD_")
        assert np.linalg.eigvalsh(table.own_covariance)[0] > 0
    every = set(FAMILIES) - {"yields"}
    assert families == {"ALEPH": every, "DELPHI": every, "SLD": every - {"shapes"}, "L3": {"shapes", "inclusive"}}
    assert [name for name in lep if lep[name].free_normalisation] == ["ALEPH_1999/d01-x01-y01"]
    assert len({table.value.tobytes() for table in lep.values()}) == len(lep)
    pions = lep["ALEPH_1995/d01-x01-y01"]
    assert pions.own_covariance[0, 9] / pions.value[0] / pions.value[9] == pytest.approx(0.03**2)


def test_the_larger_set_takes_what_is_there(lep, public_data):
    with pytest.warns(HomerWarning, match="lacks ALEPH_1995_I398426, ALEPH_2000_I507531, .*L3_1997_I427107") as said:
        found = {table.name for table in lep_measurements(public_data / "lep").tables}
    assert len(said) == 1
    assert set(lep) - found == {"ALEPH_1996/d18-x01-y01"}
    assert {"ALEPH_1996/d19-x01-y01", "SLD_1999/d24-x03-y01", "DELPHI_1998/d03-x01-y01"} < found


def test_sld_spectra_add_up_to_the_published_totals(lep, public_data):
    file = read_tables(public_data / "lep" / "SLD_2004_S5693039.yoda")
    for name in (f"d0{species}-x01-y0{flavour}" for species in "567" for flavour in "123"):
        table, total = lep[f"SLD_2004/{name}"], file.find(name.replace("x01", "x02"))
        assert table.value @ table.widths == pytest.approx(total.value[0], abs=0.002)


def test_aleph_covariance_gives_the_published_error_of_the_mean(lep):
    table = lep["ALEPH_2001/d01-x01-y01"]
    moment = ((table.low + table.high) / 2 - 0.716) * table.widths
    assert np.sqrt(moment @ table.own_covariance @ moment) == pytest.approx(0.0085, rel=0.1)


def test_a_rounded_covariance_claims_no_false_precision():
    random = np.random.default_rng(0)
    for _ in range(20):
        modes = random.normal(size=(19, 4)) * [4, 3, 2, 1.5]
        true = modes @ modes.T
        mended = clear_of_rounding(true.round(), 1, np.diag(true))
        assert np.linalg.eigvalsh(true.round())[0] < 0 < np.linalg.eigvalsh(mended)[0]
        assert np.linalg.eigvals(np.linalg.solve(mended, true)).real.max() < 1.2
        assert np.abs(mended - true)[~np.eye(19, dtype=bool)].max() < 1


def test_released_mappings_keep_their_tables(read):
    for name, default, full in (("ALEPH_1996", 4, 29), ("DELPHI_1996", 7, 23), ("L3_2004", 12, 16)):
        assert [len(read((name, keys)).tables) for keys in ("", "full = true")] == [default, full]


def test_the_same_data_twice(read, public_data):
    for mappings in (
        [("ALEPH_1991", ""), ("ALEPH_1996", "role = 'held-out'")],
        [("ALEPH_2001", "tables = ['d01-x01-y01', 'd01-x01-y02']")],
        [("SLD_2004", "tables = ['d05-x01-y03', 'd02-x01-y02']")],
    ):
        with pytest.raises(HomerError, match="same data"):
            read(*mappings)
    for file, table, message in (("ALEPH_1996_S3486095", 25, "same data"), ("DELPHI_1996_S3430090", 41, "other exp")):
        keys = f"file = '{public_data}/lep/{file}.yoda'\nid = 'd{table}-x01-y01'\nobservable = 'xp'\nparticles = 'pi+-'"
        with pytest.warns(HomerWarning, match=message):
            read(("ALEPH_1995", ""), more=f"[[table]]\n{keys}")


def test_every_other_table_can_be_read(read, monkeypatch):
    monkeypatch.setattr("homer_hep.measurements.setup.check_repeats", lambda _: None)
    ids = {name: [table.id for table in (*ready.more, *ready.other)] for name, ready in ready_mappings().items()}
    ids = {name: own for name, own in ids.items() if own}
    assert len(read(*((name, f"tables = {ids[name]}") for name in ids)).tables) == sum(map(len, ids.values()))


def test_a_missing_file_or_experiment_is_named(tmp_path):
    with pytest.raises(HomerError, match=r"ALEPH_1995_I382179\.yoda"):
        lep_sld_measurements(tmp_path)
    with pytest.raises(HomerError, match="no table of the set LEP"):
        lep_measurements(tmp_path)
    with pytest.raises(HomerError, match="no experiment OPAL"):
        lep_sld_measurements(tmp_path, ["OPAL"])
