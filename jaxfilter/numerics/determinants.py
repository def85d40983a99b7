"""Determinants of matrices of polynomials, by expansion in minors.

It needs no division, and so keeps its accuracy when rates span many decades.
"""

import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# The matrix that multiplies s^i lambda^j, by (i, j). An entry is a scalar, or None for zero.
Terms = Mapping[tuple[int, int], Sequence[Sequence[Any]]]
Coefficients = dict[tuple[int, int], Any]

Pattern = tuple[tuple[int, ...], ...]  # for each row, the columns that may be other than zero

UNROLLED_ROWS = 4


def full_pattern(size: int) -> Pattern:
    return (tuple(range(size)),) * size


def determinant(
    terms: Terms, degrees: tuple[int, int], pattern: Pattern | None = None
) -> Coefficients:
    """The coefficient of s^i lambda^j in the determinant, by (i, j), up to `degrees`.

    Small matrices are expanded scalar by scalar, which a batch runs as vector instructions.
    That would compile too slowly for larger ones, where each row is a few array operations.
    """
    size = len(next(iter(terms.values())))
    if size <= UNROLLED_ROWS:
        return _by_scalars(terms, degrees, size)
    return _by_arrays(terms, degrees, pattern or full_pattern(size))


def _by_scalars(terms: Terms, degrees: tuple[int, int], size: int) -> Coefficients:
    minors: dict[tuple[int, ...], Coefficients] = {(): {(0, 0): None}}
    for row in range(size):
        for columns in itertools.combinations(range(size), row + 1):
            total: Coefficients = {}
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
def _column_sets(pattern: Pattern) -> list[list[frozenset[int]]]:
    """For each number of leading rows, the columns of those minors that add to the determinant."""
    sets = [{frozenset[int]()}]
    for row in pattern:
        sets.append({taken | {j} for taken in sets[-1] for j in row if j not in taken})
    for count in reversed(range(len(pattern))):
        sets[count] &= {taken - {j} for taken in sets[count + 1] for j in pattern[count]}
    return [sorted(each, key=sorted) for each in sets]


def products(pattern: Pattern) -> int:
    """The work of an expansion: how often it multiplies an entry by a minor."""
    pairs = zip(pattern, _column_sets(pattern)[1:], strict=True)
    return sum(len(taken.intersection(row)) for row, sets in pairs for taken in sets)


@functools.lru_cache(maxsize=1024)
def _expansion(pattern: Pattern, row: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each minor that ends with this row: the columns of its terms, the minor that each
    multiplies, and their signs. A sign of 0 is padding.
    """
    smaller = {taken: i for i, taken in enumerate(_column_sets(pattern)[row])}
    minors = [
        [
            (j, smaller[taken - {j}], (-1) ** (place + row))
            for place, j in enumerate(sorted(taken))
            if j in pattern[row] and taken - {j} in smaller
        ]
        for taken in _column_sets(pattern)[row + 1]
    ]
    width = max(map(len, minors))
    padded = [terms + [(*terms[0][:2], 0)] * (width - len(terms)) for terms in minors]
    columns, without, signs = np.moveaxis(np.array(padded, np.int32), -1, 0)
    return columns, without, signs


def _by_arrays(terms: Terms, degrees: tuple[int, int], pattern: Pattern) -> Coefficients:
    matrices = [
        m
        if isinstance(m, jax.Array)
        else jnp.array([[0.0 if e is None else e for e in row] for row in m])
        for m in terms.values()
    ]
    stacked = jnp.stack(matrices, axis=-1)
    minors = jnp.ones((1, 1, 1), stacked.dtype)
    reach = [max(powers) for powers in zip(*terms, strict=True)]
    for row in range(len(pattern)):
        columns, without, signs = _expansion(pattern, row)
        shape = [min(minors.shape[1 + k] + reach[k], degrees[k] + 1) for k in range(2)]
        padded = jnp.pad(minors, [(0, 0), (reach[0],) * 2, (reach[1],) * 2])
        raised = [
            padded[:, reach[0] - i :, reach[1] - j :][:, : shape[0], : shape[1]] for i, j in terms
        ]
        entries = stacked[row][columns] * signs[..., None].astype(stacked.real.dtype)
        minors = (entries[..., None, None] * jnp.stack(raised, axis=1)[without]).sum(axis=(1, 2))
    return {powers: minors[0][powers] for powers in np.ndindex(minors.shape[1:])}  # type: ignore[misc]
