"""Covariances as papers, spreadsheets and HEPData give them."""

from itertools import pairwise

import numpy as np
import pytest

from homer_hep import HomerError, HomerWarning, read_measurements

EDGES = np.array([0.0, 0.1, 0.25, 0.45, 0.7])
VALUE, ERRORS = np.array([5, 2, 0.75, 0.2]), np.array([0.3, 0.1, 0.05, 0.02])
CORRELATION = np.array([[1, 0.5, -0.2, 0], [0.5, 1, 0.3, 0.1], [-0.2, 0.3, 1, 0.4], [0, 0.1, 0.4, 1]])
TRUE = CORRELATION * np.outer(ERRORS, ERRORS)
CELLS = [[f"{cell:.6g}" for cell in row] for row in TRUE]
RANGES = [f"{low}-{high}" for low, high in pairwise(EDGES)]
LOWER, UPPER = [row[: at + 1] for at, row in enumerate(CELLS)], [row[at:] for at, row in enumerate(CELLS)]
PAIRS = [(one, other) for one in range(4) for other in range(4)]


def labelled(rows, labels, corner=("",)):
    return [[*corner, *labels], *([label, *row] for label, row in zip(labels, rows, strict=True))]


def changed(*cells):
    rows = [list(row) for row in CELLS]
    for row, column, cell in cells:
        rows[row][column] = cell
    return rows


@pytest.fixture
def read(tmp_path):
    def read(rows, covariance="'c.csv'", mark=",", value=VALUE, errors=ERRORS):
        table = np.column_stack([EDGES[:-1], EDGES[1:], value, errors])
        np.savetxt(tmp_path / "t.csv", table, delimiter=",", header="low,high,value,error", comments="")
        (tmp_path / "c.csv").write_text("".join(mark.join(map(str, row)) + "\n" for row in rows))
        keys = f"file = 't.csv'\nobservable = 'xp'\nparticles = 'charged'\ncovariance = {covariance}"
        (tmp_path / "m.toml").write_text(f"sqrt_s = 91.2\n[[table]]\n{keys}\n")
        return read_measurements(tmp_path / "m.toml").tables[0]

    return read


LAYOUTS = {
    "lower": LOWER,
    "upper": UPPER,
    "upper under its columns": [[""] * at + row for at, row in enumerate(UPPER)],
    "upper from a spreadsheet": [row + [""] * at for at, row in enumerate(UPPER)],
    "lower with dashes": [row + ["-"] * (3 - at) for at, row in enumerate(LOWER)],
    "upper with zeros": np.triu(TRUE),
    "NaN with a mirror image": changed((0, 2, "NaN")),
    "numbered": labelled(CELLS, range(1, 5)),
    "numbered lower": labelled(LOWER, range(4), ()),
    "ranges": labelled(UPPER, RANGES, ["x"]),
    "names": labelled(LOWER, [f"bin{at}" for at in range(4)]),
    "names with spaces": labelled(CELLS, [f"bin {at}" for at in range(4)])[1:],
    "header alone": [EDGES[:-1], *CELLS],
    "edges": [[low, high, *row] for low, high, row in zip(EDGES, EDGES[1:], CELLS, strict=False)],
    "falling": labelled(TRUE[::-1, ::-1], RANGES[::-1]),
    "titles": [["Table 3"], ["Covariance of the spectrum"], [], *CELLS, ["Source: the paper"]],
    "a cell a row": [["i", "j", "covariance"], *([i + 1, j + 1, TRUE[i, j]] for i, j in PAIRS if j <= i)],
    "as on HEPData": [
        ["#: name: Table 2"],
        ["x", "xLOW", "xHIGH", "y", "yLOW", "yHIGH", "covariance"],
        *([*(x for k in pair for x in (EDGES[k : k + 2].mean(), *EDGES[k : k + 2])), TRUE[pair]] for pair in PAIRS),
    ],
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_matrix(read, layout):
    for mark in ",;\t ":
        table = read(LAYOUTS[layout], mark=mark)
        np.testing.assert_allclose(table.own_covariance, TRUE)
        assert table.notes == ()


def test_a_stated_separator_and_a_list_of_rows(read):
    commas = [[cell.replace(".", ",") for cell in row] for row in LOWER]
    np.testing.assert_allclose(read([["sep=;"], *commas], mark=";").own_covariance, TRUE)
    np.testing.assert_allclose(read([], str(LOWER).replace("'", "")).own_covariance, TRUE)


def test_correlations_are_scaled_by_the_errors(read):
    per_cent = (100 * CORRELATION).round().astype(int)
    for rows in (CORRELATION, per_cent, np.tril(per_cent), [[f"{cell}%" for cell in row] for row in per_cent]):
        table = read(rows)
        np.testing.assert_allclose(table.own_covariance, TRUE)
        assert "read as correlations" in table.notes[0]
    hollow = np.where(np.eye(4), np.nan, per_cent)
    np.testing.assert_allclose(read(hollow, "{ file = 'c.csv', kind = 'correlation' }").own_covariance, TRUE)
    np.testing.assert_allclose(read(CORRELATION, "{ file = 'c.csv', kind = 'covariance' }").own_covariance, CORRELATION)
    with pytest.raises(HomerError, match="no errors to scale them"):
        read(CORRELATION, errors=0 * ERRORS)


def test_a_factor_in_the_title_is_noticed(read):
    rows = [["Covariance in units of 10^-4"], *(1e4 * TRUE)]
    with pytest.warns(HomerWarning, match="about 100 times its own"):
        read(rows)
    np.testing.assert_allclose(read(rows, "{ file = 'c.csv', scale = 1e-4 }").own_covariance, TRUE)


@pytest.mark.parametrize(("form", "step"), [(".2e", 0), (".3e", 0), (".5f", 1e-5), (".4f", 1e-4)])
def test_rounding_a_singular_matrix_gives_no_false_precision(read, form, step):
    widths, random = np.diff(EDGES), np.random.default_rng(1)
    response = np.eye(4) - np.outer(VALUE, widths) / (VALUE @ widths)
    for _ in range(10):
        true = response @ np.diag((ERRORS * random.uniform(0.8, 1.2, 4)) ** 2) @ response.T
        errors = np.sqrt(np.diag(true))
        found = read([[f"{cell:{form}}" for cell in row] for row in true], errors=errors).own_covariance
        assert np.linalg.eigvalsh(found)[0] > 0
        assert (np.abs(found - true) < 0.02 * np.outer(errors, errors) + 2 * step).all()
        assert np.linalg.eigvals(np.linalg.solve(found, true)).real.max() < 1.3


def test_a_bin_with_no_variance_or_no_value_is_left_out(read):
    kept = np.ix_([0, 2, 3], [0, 2, 3])
    for table in (read(changed((1, 1, "nan"))), read(CELLS, value=[5, np.nan, 0.75, 0.2])):
        np.testing.assert_allclose(table.own_covariance, TRUE[kept])
        assert table.value.tolist() == [5, 0.75, 0.2] and "left out" in table.notes[0]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (changed((0, 2, "nan"), (2, 0, "")), "row 1, column 3 is blank"),
        (changed((0, 1, "0.02")), "not symmetric: row 1, column 2"),
        (changed((0, 1, "0.05"), (1, 0, "0.05")), "negative eigenvalues"),
        (changed((2, 2, "-0.0025")), "negative variance in row 3"),
        (changed((1, 2, "#REF!")), "line 2"),
        (np.pad(TRUE, (1, 0), constant_values=1e-4), "4 × 4.* 5 rows of 5 cells"),
        (np.pad(TRUE, (1, 0)), "4 × 4"),
        ([*LOWER[:2], LOWER[2][1:], LOWER[3]], "4 rows of 1 to 4 cells"),
    ],
    ids=range(8),
)
def test_a_wrong_matrix_is_refused(read, rows, message):
    with pytest.raises(HomerError, match=message):
        read(rows)
