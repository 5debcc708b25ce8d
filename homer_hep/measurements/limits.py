"""The largest measurements that are taken. All of LEP and SLD is 101 tables and 2148 bins."""

MAX_TABLES = 1000
MAX_BINS = 50_000
MAX_TABLE_BINS = 10_000
# Such a table needs a square matrix, and each step of a fit its eigenvectors.
MAX_CORRELATED_BINS = 2000


def too_long(rows: int) -> str:
    """Why a table of this many rows is not read, or nothing."""
    if rows <= MAX_TABLE_BINS:
        return ""
    return (
        f"it has {rows:,} rows, and the limit is {MAX_TABLE_BINS:,} bins a table. "
        "Merge its bins, or make a histogram of it if the rows are events"
    )
