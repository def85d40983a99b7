"""Making `Levels` on the host. Their shapes come in few sizes, so that tissues share code."""

import numpy as np

from jaxfilter.modes.sorted_eigenvalues import Levels, Table

USUAL_LEVELS = 2**16
_USUAL_ROWS = 2**10  # a search visits each of them


def tabulate(values: np.ndarray, k2: np.ndarray, counts: np.ndarray | None = None) -> Table:
    """The distinct eigenvalues, each with the longest wave that has it."""
    order = np.argsort(values, axis=None)
    values, k2 = values.ravel()[order], k2.ravel()[order]
    counts = np.ones(len(order)) if counts is None else counts.ravel()[order]
    firsts = np.flatnonzero(np.r_[True, np.diff(values) > 1e-14 * np.abs(values[1:])])
    longest, counts = np.minimum.reduceat(k2, firsts), np.add.reduceat(counts, firsts)
    return Table._make((values[firsts], longest, counts, np.int32(len(firsts))))


def trimmed(table: Table) -> list[np.ndarray]:
    """Its values, squared wavenumbers and counts, without the padding."""
    return [np.asarray(column)[: int(table.size)] for column in table[:3]]


def all_sums(first: Table, second: Table) -> Table:
    (values, k2, counts), others = trimmed(first), trimmed(second)
    sums = np.add.outer(values, others[0]), np.add.outer(k2, others[1])
    return tabulate(*sums, np.multiply.outer(counts, others[2]))


def as_levels(inner: Table, outer: Table | None = None) -> Levels:
    rows = tabulate(np.zeros(1), np.zeros(1)) if outer is None else _padded(outer, _USUAL_ROWS)
    return Levels(rows, _padded(inner, USUAL_LEVELS))


def _padded(table: Table, capacity: int) -> Table:
    while capacity < table.size:
        capacity *= 4
    # A column of one entry is one that nothing reads.
    columns = (
        np.pad(column, (0, (capacity - len(column)) * (len(column) == table.size)), "edge")
        for column in trimmed(table)
    )
    return Table._make((*columns, table.size))
