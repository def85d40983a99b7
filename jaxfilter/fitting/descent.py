"""Levenberg-Marquardt steps for a batch of starts in the unit cube, with stability as a constraint.

An unstable start first moves to stability. A stable one takes no step that would lose it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxfilter.fitting.objective import Evaluation

_LONGEST_STEP = 0.3
_FIRST_DAMPING = 1e-3
_PATIENCE = 40  # steps without a better result, after which a search that has not succeeded ends
_POLISH = 0.05  # a result this share of the tolerance from its targets ends the search


class Candidate(NamedTuple):
    unit: np.ndarray
    shortfall: float
    met: bool
    batch: Evaluation
    row: int

    @property
    def loss(self) -> float:
        return float(self.batch.loss[self.row])

    @property
    def at(self) -> Evaluation:
        return jax.tree.map(lambda leaf: leaf[self.row], self.batch)


class Descent(NamedTuple):
    candidates: list[Candidate]  # best first
    history: np.ndarray


def _spread(rng: np.random.Generator, count: int, size: int) -> np.ndarray:
    """A Latin hypercube."""
    return (
        rng.permuted(np.tile(np.arange(count), (size, 1)), axis=1).T + rng.random((count, size))
    ) / count


def _shortfall(at: Evaluation, margin: float) -> np.ndarray:
    """0 where the margin is kept, else by how much it is missed; inf with no usable state."""
    excess = np.where(np.isfinite(at.growth), at.growth + margin, np.inf)
    usable = np.isfinite(at.loss) & np.isfinite(at.curvature).all(axis=(1, 2))
    return np.where(
        at.stable & (excess < 0), np.where(usable, 0, np.inf), np.maximum(excess, 1e-300)
    )


def descend(
    evaluate: Callable[[np.ndarray], Evaluation],
    current: np.ndarray,
    tolerances: np.ndarray,
    margin: float,
    starts: int,
    steps: int,
    seed: int,
    advance: Callable[[int], None],
) -> Descent:
    rng = np.random.default_rng(seed)
    unit = np.vstack([current, _spread(rng, starts - 1, len(current))])
    at = evaluate(unit)
    damping, slow = np.full(starts, _FIRST_DAMPING), np.zeros(starts, int)
    retired: list[Candidate] = []
    history, best, waited = [], (np.inf, np.inf), 0

    def candidates(rows: np.ndarray) -> list[Candidate]:
        return [Candidate(unit[i], shortfall[i], bool(met[i]), at, i) for i in rows]

    for step in range(steps + 1):
        shortfall = _shortfall(at, margin)
        loss = np.where(shortfall == 0, at.loss, np.inf)
        worst = np.where(shortfall == 0, (at.errors / tolerances).max(axis=1), np.inf)
        met, leader = worst <= 1, np.lexsort((loss, shortfall))[0]
        waited = 0 if (shortfall[leader] * 1.01, loss[leader] * 1.01) < best else waited + 1
        best = min(best, (shortfall[leader], loss[leader]))
        history.append(best[1])
        resting = (slow >= 4) | (damping > 1e4) | np.isinf(shortfall)
        settled = waited >= _PATIENCE or (
            met[leader] and resting[leader] and waited >= _PATIENCE // 4
        )
        if (worst <= _POLISH).any() or settled or step == steps:
            break
        # A start that has stopped short of the targets is noted, and begins again elsewhere.
        again = resting & ~met & (np.arange(starts) != leader)
        retired += candidates(np.flatnonzero(again & (loss < 2 * best[1])))
        trial = np.clip(unit + _step(unit, at, shortfall, damping, margin), 0, 1)
        trial[again] = _spread(rng, int(again.sum()), len(current))
        new = evaluate(trial)
        new_shortfall = _shortfall(new, margin)
        better = np.where(
            shortfall == 0, (new_shortfall == 0) & (new.loss < loss), new_shortfall < shortfall
        )
        gained = np.where(
            shortfall == 0, new.loss < loss * (1 - 1e-3), new_shortfall < shortfall * 0.97
        )
        slow = np.where(again | (better & gained), 0, slow + better)
        fresh = again | ((shortfall > 0) & (new_shortfall == 0))
        damping = np.where(
            fresh,
            _FIRST_DAMPING,
            np.where(better, np.maximum(damping / 8, 1e-9), np.maximum(damping * 10, 0.03)),
        )
        taken = better | again
        unit, at = jax.tree.map(
            lambda a, b, rows=taken: np.where(rows.reshape(-1, *[1] * (a.ndim - 1)), a, b),
            (trial, new),
            (unit, at),
        )
        advance(1)

    # Among results that are as good as exact, the one nearest the present parameters wins.
    distance = np.linalg.norm(unit - current, axis=1)
    order = np.lexsort(
        (np.where(worst <= 2 * _POLISH, -1 / (distance + 1e-9), loss), ~met, shortfall)
    )
    others = [i for i in order[1:] if shortfall[i] == 0 and (met[i] or resting[i])]
    return Descent(candidates(np.array([order[0], *others[:16]])) + retired, np.array(history))


def _step(
    unit: np.ndarray, at: Evaluation, shortfall: np.ndarray, damping: np.ndarray, margin: float
) -> np.ndarray:
    feasible = shortfall == 0
    size = unit.shape[1]
    gradient = np.where(feasible[:, None], at.gradient, 0).astype(float)
    curvature = np.where(feasible[:, None, None], at.curvature, 0).astype(float)
    push = np.where(np.isfinite(at.growth_gradient), at.growth_gradient, 0).astype(float)
    # A stable start may use up most of its slack. An unstable one aims past the margin.
    slack = np.where(np.isfinite(shortfall), -margin - at.growth, 0)
    allowed = np.where(
        feasible, 0.8 * slack, (1.5 * slack - 1e-3 * np.abs(push).max(axis=1)) / (1 + damping)
    )
    typical = np.trace(curvature, axis1=1, axis2=2) / size
    ridge = damping * np.where(typical > 0, typical, 1) + 1e-150
    free = np.ones(unit.shape, bool)
    for _ in range(2):  # the second pass holds still what the first would push past a bound
        matrix = curvature * (free[:, :, None] & free[:, None]) + ridge[:, None, None] * np.eye(
            size
        )
        solved = np.linalg.solve(matrix, np.stack([-gradient * free, push * free], axis=2))
        step, away = solved[..., 0], solved[..., 1]
        step = step / np.maximum(np.abs(step).max(axis=1, keepdims=True) / _LONGEST_STEP, 1)
        reach = (push * away).sum(axis=1)
        over = np.maximum((push * step).sum(axis=1) - allowed, 0)
        step = step - away * (over / np.where(reach > 1e-200, reach, np.inf))[:, None]
        blocked = ((unit <= 0) & (step < 0)) | ((unit >= 1) & (step > 0))
        if not blocked.any():
            break
        free &= ~blocked
    longest = _LONGEST_STEP / (1 + damping[:, None]) ** 0.5
    return step / np.maximum(np.abs(step).max(axis=1, keepdims=True) / longest, 1)
