"""The limits on bins and tables, and the memory of a large table below them."""

import tracemalloc

import numpy as np
import pytest
from helpers import linear_fit

from homer_hep import HomerError, read_measurements
from homer_hep.fitting.direct.denoising import denoised
from homer_hep.fitting.direct.tableloss import Options
from homer_hep.prediction.chi2 import plain_chi2
from homer_hep.prediction.sums import Prediction


def measurements(folder, bins, keys="", tables=1):
    rows = "".join(f"{at / bins},{(at + 1) / bins},2,0.5\n" for at in range(bins))
    (folder / "t.csv").write_text(f"low,high,value,error\n{rows}")
    section = f"[[table]]\nfile = 't.csv'\nobservable = 'xp'\nparticles = 'charged'\n{keys}\n"
    (folder / "m.toml").write_text("sqrt_s = 91.2\n" + section * tables)
    return read_measurements(folder / "m.toml")


@pytest.mark.parametrize(
    ("bins", "keys", "tables", "message"),
    [
        (10_001, "", 1, "10,001 rows, and the limit is 10,000"),
        (60_000, "", 1, "60,000 rows, and the limit is 10,000"),
        (2001, "correlated = ['error']", 1, "limit is 2,000"),
        (2001, "normalisation = 'counts'", 1, "limit is 2,000"),
        (2001, "covariance = 'never-opened.csv'", 1, "limit is 2,000"),
        (1, "", 1001, "limit is 1,000"),
        (1000, "", 51, "limit of 50,000 bins"),
    ],
)
def test_too_many_bins_or_tables_are_refused(tmp_path, bins, keys, tables, message):
    with pytest.raises(HomerError, match=message):
        measurements(tmp_path, bins, keys, tables)


def test_independent_bins_need_no_square_matrix(tmp_path, monkeypatch):
    # Reading a file reserves this much.
    monkeypatch.setattr("homer_hep.io.textfiles.MAX_BYTES", 2**20)
    bins = 3000
    ones = np.ones(bins)
    tracemalloc.start()
    try:
        found = measurements(tmp_path, bins, "systematics = { lumi = 0.1 }")
        found.check_normalisation(2 * ones)
        errors = found.errors
        slopes = denoised(ones[:, None], ones, 1e-6 * ones, found.slices, np.eye(1))
        prediction = Prediction(ones, 1e-12 * ones, slopes, np.eye(1), bins)
        solution, chi2 = linear_fit(found, prediction, Options(tails=1e9))[0], plain_chi2(found, prediction, [0])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * bins**2 / 4
    np.testing.assert_allclose(errors, np.hypot(0.5, 0.2))
    variance_of_mean = 0.5**2 / bins + 0.2**2
    assert chi2 == pytest.approx(1 / variance_of_mean)
    assert solution.x[0] == pytest.approx(1 / (1 + variance_of_mean), rel=1e-3)
