"""Mends for published tables that take their numbers from other tables of the same file."""

from dataclasses import replace

from homer_hep.errors import HomerError
from homer_hep.measurements.keys import BorrowedEdges
from homer_hep.measurements.table import Table, TableFile


def with_edges(table: Table, file: TableFile, edges: BorrowedEdges) -> Table:
    """`table` in the bins of another, or in the last of them if it has fewer."""
    other, size = file.find(edges.id), len(table.value)
    if len(other.value) < size:
        raise HomerError(f"it has {size} bins, and {edges.id} has edges for only {len(other.value)}.")
    low, high = other.low[-size:] / edges.divided_by, other.high[-size:] / edges.divided_by
    if ((low > table.high) | (high < table.low)).any():
        raise HomerError(f"the edges of {edges.id} miss its own bins. Check `id` and `divided_by` in its `edges`.")
    return replace(table, low=low, high=high)
