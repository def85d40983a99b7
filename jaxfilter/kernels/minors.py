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

UNROLLED_ROWS = 4


def determinant(terms: Terms, degrees: tuple[int, int]) -> Coefficients:
    """The coefficient of s^i lambda^j in the determinant, by (i, j), up to `degrees`.

    Small matrices are expanded scalar by scalar, which a batch runs as vector instructions.
    That would compile too slowly for larger ones, where each row is a few array operations.
    """
    size = len(next(iter(terms.values())))
    return (_by_scalars if size <= UNROLLED_ROWS else _by_arrays)(terms, degrees, size)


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


@functools.cache
def _expansion(size: int, rows: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each set of `rows` columns: its columns, the set without each, and their signs."""
    smaller = {s: i for i, s in enumerate(itertools.combinations(range(size), rows - 1))}
    sets = list(itertools.combinations(range(size), rows))
    without = [[smaller[s[:i] + s[i + 1 :]] for i in range(rows)] for s in sets]
    return (
        np.array(sets, np.int32),
        np.array(without, np.int32),
        (-1.0) ** (np.arange(rows) + rows - 1),
    )


def _by_arrays(terms: Terms, degrees: tuple[int, int], size: int) -> Coefficients:
    matrices = [
        m
        if isinstance(m, jax.Array)
        else jnp.array([[0.0 if e is None else e for e in row] for row in m])
        for m in terms.values()
    ]
    stacked = jnp.stack(matrices, axis=-1)
    minors = jnp.ones((1, 1, 1), stacked.dtype)
    reach = [max(powers) for powers in zip(*terms, strict=True)]
    for row in range(size):
        columns, without, signs = _expansion(size, row + 1)
        shape = [min(minors.shape[1 + k] + reach[k], degrees[k] + 1) for k in range(2)]
        padded = jnp.pad(minors, [(0, 0), (reach[0],) * 2, (reach[1],) * 2])
        raised = [
            padded[:, reach[0] - i :, reach[1] - j :][:, : shape[0], : shape[1]] for i, j in terms
        ]
        entries = stacked[row][columns] * signs[:, None].astype(stacked.real.dtype)
        minors = (entries[..., None, None] * jnp.stack(raised, axis=1)[without]).sum(axis=(1, 2))
    return {powers: minors[0][powers] for powers in np.ndindex(minors.shape[1:])}  # type: ignore[misc]
