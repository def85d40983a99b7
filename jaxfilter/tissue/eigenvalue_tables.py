"""Sorted tables of a tissue's distinct eigenvalues, which the search over modes uses.

Tables are padded to a few standard lengths, so that tissues of different sizes share compiled code.
"""

import numpy as np

from jaxfilter.modes.sorted_eigenvalues import EigenvalueTable, SortedEigenvalues

USUAL_LEVELS = 2**16  # the smallest padded length of the inner table
_USUAL_ROWS = 2**10  # the same for the outer table, all of whose entries a search visits


def tabulate(
    values: np.ndarray, k2: np.ndarray, counts: np.ndarray | None = None
) -> EigenvalueTable:
    """Return the distinct eigenvalues, each with its least squared wavenumber and multiplicity.

    Eigenvalues that agree to 14 digits differ only by rounding, and are merged.
    """
    order = np.argsort(values, axis=None)
    values, k2 = values.ravel()[order], k2.ravel()[order]
    counts = np.ones(len(order)) if counts is None else counts.ravel()[order]
    firsts = np.flatnonzero(np.r_[True, np.diff(values) > 1e-14 * np.abs(values[1:])])
    longest, counts = np.minimum.reduceat(k2, firsts), np.add.reduceat(counts, firsts)
    return EigenvalueTable._make((values[firsts], longest, counts, np.int32(len(firsts))))


def without_padding(table: EigenvalueTable) -> list[np.ndarray]:
    """Return a table's eigenvalues, squared wavenumbers and multiplicities, without padding."""
    return [np.asarray(column)[: int(table.size)] for column in table[:3]]


def all_sums(first: EigenvalueTable, second: EigenvalueTable) -> EigenvalueTable:
    """Return the table of a Kronecker sum: all sums of one eigenvalue from each table."""
    (values, k2, counts), others = without_padding(first), without_padding(second)
    sums = np.add.outer(values, others[0]), np.add.outer(k2, others[1])
    return tabulate(*sums, np.multiply.outer(counts, others[2]))


def as_levels(inner: EigenvalueTable, outer: EigenvalueTable | None = None) -> SortedEigenvalues:
    """Pad one table, or the two of a Kronecker sum, into a searchable spectrum."""
    rows = tabulate(np.zeros(1), np.zeros(1)) if outer is None else _padded(outer, _USUAL_ROWS)
    return SortedEigenvalues(rows, _padded(inner, USUAL_LEVELS))


def _padded(table: EigenvalueTable, capacity: int) -> EigenvalueTable:
    """Pad a table by repeating its last entry, to `capacity` times a power of four."""
    while capacity < table.size:
        capacity *= 4
    # A column of one entry is one that nothing reads.
    columns = (
        np.pad(column, (0, (capacity - len(column)) * (len(column) == table.size)), "edge")
        for column in without_padding(table)
    )
    return EigenvalueTable._make((*columns, table.size))
