"""Listing signed networks. `signs[target, source]` is 1 to activate, -1 to inhibit, or 0."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Bool, Int8

from jaxfilter.errors import JaxfilterError
from jaxfilter.runtime.xla import blas_threads
from jaxfilter.validation import limits

Signs = Int8[np.ndarray, "network target source"]
Allowed = Bool[np.ndarray, "target source sign"]  # for the signs -1, 0 and 1

_HALF = 3**18  # a code of 36 base-3 digits is split here, so that each half is exact in a float
_CODES_AT_ONCE = 2**16  # networks times relabellings, which bounds the memory


def enumerate_networks(allowed: Allowed, roles: Sequence[str], edges: tuple[int, int]) -> Signs:
    """List the strongly connected networks with a number of edges in this range, sparsest first.

    Of those that differ only by swapping nodes with the same role, one is kept.
    """
    options = [np.flatnonzero(entry).astype(np.int8) - 1 for entry in allowed.reshape(-1, 3)]
    nodes, (fewest, most) = len(roles), edges
    # By the number of edges, how many ways there are to fill the entries from each one on.
    ways = [np.eye(1, nodes**2 + 1, dtype=object)[0]]
    for signs in reversed(options):
        absent, present = (signs == 0).sum().item(), np.count_nonzero(signs)
        ways.insert(0, absent * ways[0] + present * np.r_[0, ways[0][:-1]])
    if (count := ways[0][fewest : most + 1].sum()) > limits.CANDIDATE_NETWORKS:
        raise JaxfilterError(
            f"There are {count:,} signed networks to look through, and the limit is "
            f"{limits.CANDIDATE_NETWORKS:,}. Allow fewer with edges=, require= or forbid=, or "
            "give your own with signs=."
        )
    limits.require_memory(
        (3 * nodes**2 + 48) * count,
        f"Looking through {count:,} signed networks",
        "Allow fewer with edges=, require= or forbid=.",
    )
    rows, used = np.zeros((1, 0), np.int8), np.zeros(1, int)
    for signs, rest in zip(options, ways[1:], strict=True):
        needed = (slice(max(fewest - n, 0), max(most - n + 1, 0)) for n in range(nodes**2 + 1))
        fits = np.array([rest[counts].any() for counts in needed])
        grown = used[:, None] + (signs != 0)
        row, sign = np.nonzero(fits[grown])
        rows, used = np.column_stack([rows[row], signs[sign]]), grown[row, sign]
    found = rows[np.argsort(used, stable=True)].reshape(-1, nodes, nodes)
    found = found[is_strongly_connected(found)]
    smallest = _canonical_codes(found, np.array(list(_relabellings(roles))))
    return found[np.sort(np.unique(smallest, return_index=True)[1])]


def is_strongly_connected(signs: Signs) -> Bool[np.ndarray, " network"]:
    """Return whether every node reaches every other, by Warshall's algorithm."""
    nodes = signs.shape[1]
    reach = (signs != 0) | np.eye(nodes, dtype=bool)
    for through in range(nodes):
        reach |= reach[:, :, through, None] & reach[:, None, through]
    return reach.all(axis=(1, 2))


def _relabellings(roles: Sequence[str]) -> Iterator[list[int]]:
    for order in itertools.permutations(range(len(roles))):
        if [roles[i] for i in order] == list(roles):
            yield list(order)


def _canonical_codes(signs: Signs, orders: np.ndarray) -> np.ndarray:
    """Return a canonical form of each network: its least base-3 code over these orders of nodes."""
    entries, places = signs.shape[1] ** 2, np.argsort(orders)
    powers = 3 ** (places[:, :, None] * signs.shape[1] + places[:, None]).reshape(-1, entries).T
    # In two halves, so that the products are exact in floats, for which BLAS is quick.
    halves = np.array(np.divmod(powers, _HALF), float)
    codes, step = np.empty(len(signs), np.int64), _CODES_AT_ONCE // len(orders)
    with blas_threads():
        for first in range(0, len(signs), step):
            rows = signs[first : first + step].reshape(-1, entries).astype(float)
            high, low = (rows @ halves).astype(np.int64)
            codes[first : first + step] = (high * _HALF + low).min(axis=1)
    return codes
