"""Molecular noise in every mode, beside Gillespie's simulation in threaded Numba."""

from collections.abc import Iterator

import numba
import numpy as np

import jaxfilter as jf
from benchmarks.measure import Row, once, timed

CELLS, VOLUME, ERROR = 16, 200.0, 0.05
A, B, D = 2.0, 2.0, 4.0
_SETTLING, _BETWEEN, _BATCH = 10.0, 0.5, 32  # times; and frames from each run at once


@numba.njit(fastmath=True, forceinline=True)
def _update(rates, totals, counts, cell):
    u, v = counts[0, cell], counts[1, cell]
    own = A * VOLUME, B * u, u * (u - 1) * v / VOLUME**2, u, 2 * u, 2 * D * v
    totals[cell] = 0.0
    for event in range(6):
        rates[cell, event] = own[event]
        totals[cell] += own[event]


@numba.njit(parallel=True, fastmath=True)
def _frames(states, wait, frames, seed):
    """The counts of u. `states` has one run for each thread, and is carried on."""
    found = np.empty((len(states), frames, CELLS))
    for run in numba.prange(len(states)):
        np.random.seed(seed * len(states) + run)
        counts, rates, totals = states[run], np.empty((CELLS, 6)), np.empty(CELLS)
        for cell in range(CELLS):
            _update(rates, totals, counts, cell)
        clock, frame = 0.0, 0
        while True:
            total = totals.sum()
            clock += np.random.exponential(1 / total)
            if clock > wait * (frame + 1):
                found[run, frame] = counts[0]
                if (frame := frame + 1) == frames:
                    break
            left, cell, event = np.random.random() * total, 0, 0
            while left >= totals[cell] and cell < CELLS - 1:
                left, cell = left - totals[cell], cell + 1
            while left >= rates[cell, event] and event < 5:
                left, event = left - rates[cell, event], event + 1
            if event < 4:
                counts[0, cell] += (1, -1, 1, -1)[event]
                counts[1, cell] += (0, 1, -1, 0)[event]
            else:
                other = (cell + (1 if left < rates[cell, event] / 2 else -1)) % CELLS
                counts[event - 4, cell] -= 1
                counts[event - 4, other] += 1
                _update(rates, totals, counts, other)
            _update(rates, totals, counts, cell)
    return found


def _simulated() -> np.ndarray:
    """Until the modes' standard errors, from the spread between batches, are 5% in the mean."""
    start = VOLUME * np.array([[A], [B / A]])
    states, batches = np.tile(start, (numba.get_num_threads(), 1, CELLS)), []
    _frames(states, _SETTLING, 1, 0)
    while True:
        waves = np.fft.fft(
            _frames(states, _BETWEEN, _BATCH, len(batches) + 1) / VOLUME - A, norm="ortho"
        )
        batches += list((np.abs(waves) ** 2).mean(axis=1))
        mean, spread = (
            np.mean(batches, axis=0),
            np.std(batches, axis=0, ddof=min(len(batches) - 1, 1)),
        )
        if len(batches) >= 8 and np.mean((spread / mean) ** 2) / len(batches) < ERROR**2:
            return mean


def molecules() -> Iterator[Row]:
    """Molecular noise"""
    model, ring = jf.load_model("brusselator").with_params(a=A, b=B, D=D), jf.ring(CELLS)
    ours = timed(lambda: jf.analyze(model, ring).variance("u", [jf.Molecular(VOLUME)]))
    _frames(np.ones((1, 2, CELLS)), 0.01, 1, 0)
    seconds, variances = once(_simulated)
    miss = np.sqrt(np.mean((variances / np.asarray(ours.result) - 1) ** 2))
    assert miss < 2 * ERROR, "The two disagree."
    case, note = "molecular noise, Brusselator, ring of 16", f"they differ by {miss:.1%}"
    yield Row(
        case, ours.seconds, "Gillespie in Numba, to 5%", seconds, ours.first_seconds, None, note
    )
