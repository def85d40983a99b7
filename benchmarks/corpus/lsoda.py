"""Where a cell goes from its start, by SciPy's LSODA. It shares no code with jaxfilter."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

from benchmarks.corpus.equations import Equations

_FIRST_SPAN, _SPANS = 50.0, 9  # each is twice as long as the last


class Fate(NamedTuple):
    """The range of each state in the last span of time."""

    states: list[str]
    low: np.ndarray
    high: np.ndarray

    @property
    def rests(self) -> bool:
        return np.allclose(self.low, self.high, rtol=1e-7, atol=1e-9)

    def fits(self, state: Mapping[str, float]) -> bool:
        """Whether the cell rests at this state, or moves around it."""
        x = np.array([state[name] for name in self.states])
        slack = 1e-6 * np.abs(x) + 1e-8 + (self.high - self.low) / 2
        return bool(((x >= self.low - slack) & (x <= self.high + slack)).all())


def fate(equations: Equations, params: Mapping[str, float]) -> Fate:
    rates, x = equations.rates(params), np.array([*equations.start.values()], float)
    last = Fate([*equations.texts], x, x)
    for turn in range(_SPANS):
        span = 0, _FIRST_SPAN * 2**turn
        path = solve_ivp(rates, span, x, "LSODA", rtol=1e-10, atol=1e-13).y
        now, x = last._replace(low=path.min(axis=1), high=path.max(axis=1)), path[:, -1]
        moved = np.abs(now.low - last.low) + np.abs(now.high - last.high)
        if now.rests or (moved <= 1e-2 * (now.high - now.low) + 1e-9).all():
            return now
        last = now
    return last
