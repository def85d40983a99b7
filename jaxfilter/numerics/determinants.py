"""Determinants of matrices whose entries are polynomials, by Laplace expansion in minors.

The expansion needs no division, and so keeps its accuracy when rates span many decades.
"""

import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# The matrix that multiplies s^i lambda^j, by (i, j). An entry is a scalar, or None for zero.
MatrixPolynomial = Mapping[tuple[int, int], Sequence[Sequence[Any]]]
Bivariate = dict[tuple[int, int], Any]

Sparsity = tuple[tuple[int, ...], ...]  # for each row, the columns that may be other than zero

UNROLLED_ROWS = 4  # larger matrices would compile too slowly scalar by scalar


def dense_sparsity(size: int) -> Sparsity:
    return (tuple(range(size)),) * size


def determinant(
    terms: MatrixPolynomial, degrees: tuple[int, int], sparsity: Sparsity | None = None
) -> Bivariate:
    """The coefficient of s^i lambda^j in the determinant, by (i, j), up to `degrees`.

    Small matrices are expanded scalar by scalar, which a batch runs as vector instructions.
    That would compile too slowly for larger ones, where each row is a few array operations.
    """
    size = len(next(iter(terms.values())))
    if size <= UNROLLED_ROWS:
        return _expand_by_scalars(terms, degrees, size)
    return _expand_by_arrays(terms, degrees, sparsity or dense_sparsity(size))


def _expand_by_scalars(terms: MatrixPolynomial, degrees: tuple[int, int], size: int) -> Bivariate:
    """Expand row by row, keeping the minor of the leading rows for each set of columns."""
    minors: dict[tuple[int, ...], Bivariate] = {(): {(0, 0): None}}
    for row in range(size):
        for columns in itertools.combinations(range(size), row + 1):
            total: Bivariate = {}
            for place, column in enumerate(columns):
                smaller = minors[columns[:place] + columns[place + 1 :]]
                for ((i, j), matrix), ((k, m), value) in itertools.product(
                    terms.items(), smaller.items()
                ):
                    entry, powers = matrix[row][column], (i + k, j + m)
                    if entry is not None and powers[0] <= degrees[0] and powers[1] <= degrees[1]:
                        term = entry if value is None else entry * value
                        term = -term if (row + place) % 2 else term
                        total[powers] = total[powers] + term if powers in total else term
            minors[columns] = total
    return minors[tuple(range(size))]


@functools.lru_cache(maxsize=256)
def _column_sets(sparsity: Sparsity) -> list[list[frozenset[int]]]:
    """For each number of leading rows, the columns of those minors that add to the determinant."""
    sets = [{frozenset[int]()}]
    for row in sparsity:
        sets.append({taken | {j} for taken in sets[-1] for j in row if j not in taken})
    for count in reversed(range(len(sparsity))):
        sets[count] &= {taken - {j} for taken in sets[count + 1] for j in sparsity[count]}
    return [sorted(each, key=sorted) for each in sets]


def count_products(sparsity: Sparsity) -> int:
    """Return the cost of an expansion: how often it multiplies an entry by a minor."""
    pairs = zip(sparsity, _column_sets(sparsity)[1:], strict=True)
    return sum(len(taken.intersection(row)) for row, sets in pairs for taken in sets)


@functools.lru_cache(maxsize=1024)
def _expansion(sparsity: Sparsity, row: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return index tables for the minors that end with this row.

    For each: the columns of its terms, the smaller minor that each multiplies, and their signs. A
    sign of 0 is padding.
    """
    smaller = {taken: i for i, taken in enumerate(_column_sets(sparsity)[row])}
    minors = [
        [
            (j, smaller[taken - {j}], (-1) ** (place + row))
            for place, j in enumerate(sorted(taken))
            if j in sparsity[row] and taken - {j} in smaller
        ]
        for taken in _column_sets(sparsity)[row + 1]
    ]
    width = max(map(len, minors))
    padded = [terms + [(*terms[0][:2], 0)] * (width - len(terms)) for terms in minors]
    columns, without, signs = np.moveaxis(np.array(padded, np.int32), -1, 0)
    return columns, without, signs


def _expand_by_arrays(
    terms: MatrixPolynomial, degrees: tuple[int, int], sparsity: Sparsity
) -> Bivariate:
    """Expand as `_expand_by_scalars` does, with all the minors of a row in one array."""
    matrices = [
        m
        if isinstance(m, jax.Array)
        else jnp.array([[0.0 if e is None else e for e in row] for row in m])
        for m in terms.values()
    ]
    stacked = jnp.stack(matrices, axis=-1)
    minors = jnp.ones((1, 1, 1), stacked.dtype)
    reach = [max(powers) for powers in zip(*terms, strict=True)]
    for row in range(len(sparsity)):
        columns, without, signs = _expansion(sparsity, row)
        shape = [min(minors.shape[1 + k] + reach[k], degrees[k] + 1) for k in range(2)]
        padded = jnp.pad(minors, [(0, 0), (reach[0],) * 2, (reach[1],) * 2])
        cut = np.s_[:, : shape[0], : shape[1]]
        raised = [padded[:, reach[0] - i :, reach[1] - j :][cut] for i, j in terms]
        entries = stacked[row][columns] * signs[..., None].astype(stacked.real.dtype)
        minors = (entries[..., None, None] * jnp.stack(raised, axis=1)[without]).sum(axis=(1, 2))
    return {powers: minors[0][powers] for powers in np.ndindex(minors.shape[1:])}  # type: ignore[misc]
