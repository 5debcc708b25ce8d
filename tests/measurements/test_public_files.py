"""Extra checks on published files, which are not part of the project."""

import gzip
import re
import shutil

import numpy as np
import pytest

import homer_hep
from homer_hep import read_measurements, read_tables
from homer_hep.inputs.finding import find_files


def measurements(folder, *sections, top="sqrt_s = 91.2\n"):
    (folder / "m.toml").write_text(top + "".join(sections))
    return folder / "m.toml"


def test_every_public_scatter_matches_a_plain_reading(public_data):
    checked = 0
    for path in [*public_data.glob("lep*/*.yoda"), *public_data.glob("formats/*.yoda.gz")]:
        text = gzip.decompress(path.read_bytes()).decode() if path.suffix == ".gz" else path.read_text()
        found = read_tables(path)
        for name, body in re.findall(r"BEGIN YODA_SCATTER2D\S* \S+/(\S+)\n(.*?)END YODA", text, re.DOTALL):
            lines = [line.split() for line in body.split("# xval")[1].split("\n")[1:-1] if line.strip()]
            rows = np.array([[number, *cells][-6:] for number, cells in enumerate(lines, start=1)], float)
            if not len(rows):
                assert name in found.skipped
                continue
            x, left, right, *rest = rows.T
            table = found.tables[name]
            ours = [table.low, table.high, table.value, table.error_down, table.error_up]
            np.testing.assert_allclose(ours, [x - left, x + right, rest[0], *np.abs(rest[1:])], atol=1e-12)
            checked += 1
    assert checked > 590


def test_public_estimates_and_hepdata_tables(public_data):
    formats = public_data / "formats"
    full = read_tables(formats / "yoda" / "full.yoda")
    assert len(full.tables) + len(full.skipped) == 10 and "d02-x01-y01" in full.skipped
    discrete, binned = full.tables["d01-x01-y01"], full.tables["d03-x01-y01"]
    assert (discrete.low.tolist(), discrete.value.tolist()) == ([7000, 8000, 9000], [25.4, 29.8, 12.7])
    assert discrete.error_up[0] == pytest.approx(np.sqrt(3.3**2 + 1 + 1))
    assert (binned.low.tolist(), binned.value.tolist()) == ([0, 60, 100, 200], [7000, 9800, 1600, 80])
    assert binned.sqrt_s == (7000,)
    flows = read_tables(formats / "yoda" / "with_overflows.yoda")
    assert flows.find(None).value[[0, -1]].tolist() == [0.064024, 0.036114] and list(flows.skipped) == ["d01-x01-y02"]

    from_yaml, from_csv = (
        read_tables(formats / "yaml_full" / "data9.yaml"),
        read_tables(formats / "csv" / "table_9.csv"),
    )
    assert list(from_yaml.tables) == list(from_csv.tables) == [f"d09-x01-y0{column}" for column in "1234"]
    for name, table in from_yaml.tables.items():
        for field in ("low", "high", "value", "error_down", "error_up", "sqrt_s"):
            np.testing.assert_array_equal(getattr(table, field), getattr(from_csv.tables[name], field))
    background = from_csv.find("Expected Background")
    assert (background.value[1], background.error_down[1], background.error_up[1]) == (0.95, 0.51, 0.41)
    points = read_tables(formats / "yaml" / "ins1283183").tables.values()
    assert [table.value[0] for table in points] == [0.34, 0.04, 0.28, 0.28]


def test_public_covariances(public_data):
    found = read_tables(public_data / "lep" / "ALEPH_2001_S4656318.yoda")
    assert list(found.matrices) == [f"d0{n}-x01-y01" for n in "3456"]
    matrix, spectrum = found.matrix("d03-x01-y01"), found.find("d01-x01-y01")
    assert matrix.value[0, :4].tolist() == [53, 28, -3, -31]
    np.testing.assert_allclose(matrix.rows, np.transpose([spectrum.low, spectrum.high]))


def mapping(name, path, more=""):
    return f"[[mapping]]\nname = '{name}'\npath = '{path}'\n{more}\n"


def test_old_and_new_rivet_names_and_formats(public_data, tmp_path):
    with (
        (public_data / "lep" / "ALEPH_1996_S3486095.yoda").open("rb") as old,
        gzip.open(tmp_path / "ALEPH_1996_I428072.yoda.gz", "wb") as new,
    ):
        shutil.copyfileobj(old, new)
    values = [
        read_measurements(measurements(tmp_path, mapping("ALEPH_1996", path))).values
        for path in (public_data / "lep", ".")
    ]
    np.testing.assert_array_equal(*values)
    l3 = [
        read_measurements(measurements(tmp_path, mapping("L3_2004", public_data / name)))
        for name in ("lep", "lep-old-format")
    ]
    np.testing.assert_allclose(l3[0].values, l3[1].values)
    assert sum("zero error" in note for one in l3[0].tables for note in one.notes) >= 3


@pytest.mark.usefixtures("unpainted")
def test_the_default_tune_describes_lep_within_5_percent(public_data, z_pole, client, tmp_path):
    names = ("ALEPH_1996", "DELPHI_1996", "L3_2004")
    path = measurements(tmp_path, *(mapping(name, public_data / "lep") for name in names), top="error_floor = 0.05\n")
    baseline = find_files(z_pole)[0].generators[0]
    tables = homer_hep.make_report(
        homer_hep.Exact().model(baseline), z_pole, path, tmp_path / "r", client=client
    ).numbers["tables"]
    for name in names:
        # This sample has too few b events to fill the tails of L3's other columns.
        ours = [one for key, one in tables.items() if key.startswith(name) and key.endswith("y01")]
        assert 0.2 < sum(one["chi2"]["Simulation"] for one in ours) / sum(one["bins"] for one in ours) < 1
