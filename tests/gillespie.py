"""Exact stochastic simulation on a ring, many copies at once. It shares no code with ours."""

import numpy as np


def final_counts(rates, changes, hopping, start, cells, time, copies, seed=0):
    """`rates(counts)` gives each reaction's propensity; `changes` has a row for each."""
    rng, changes = np.random.default_rng(seed), np.array(changes)
    counts = np.tile(np.array(start, float)[:, None, None], (1, copies, cells))
    hops = np.repeat(-np.eye(len(start)), 2, axis=0)
    local, clock = np.r_[changes, hops], np.zeros(copies)
    while True:
        propensities = np.array(
            [*rates(counts), *np.repeat(counts * np.reshape(hopping, (-1, 1, 1)), 2, axis=0)]
        )
        sums = propensities.swapaxes(0, 1).reshape(copies, -1).cumsum(axis=1)
        clock += rng.exponential(1 / sums[:, -1])
        if not (running := np.flatnonzero(clock < time)).size:
            return counts
        chosen = (sums < rng.random((copies, 1)) * sums[:, -1:]).sum(axis=1)[running]
        event, cell = np.divmod(chosen, cells)
        counts[:, running, cell] += local[event].T
        moves = event >= len(changes)
        species, side = np.divmod(event[moves] - len(changes), 2)
        counts[species, running[moves], (cell[moves] + 2 * side - 1) % cells] += 1
