"""Run the Levenberg-Marquardt search on the device, many steps to a call, and rank its results."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfilter.fitting import levenberg_marquardt
from jaxfilter.fitting.levenberg_marquardt import LMState
from jaxfilter.fitting.objective import Evaluation, FitData, FitSpec, SpectralData, evaluate
from jaxfilter.fitting.packing import TreeLayout, layout_of, pack, pack_as_reals
from jaxfilter.runtime.caching.entries import cached_result
from jaxfilter.runtime.tracing import compiled, on_device, real_dtype, with_standard_numerics
from jaxfilter.runtime.xla import Work

_STEPS_A_CALL = 16  # so that a call's overhead is small, yet progress is shown


class BestPoint(NamedTuple):
    """The best point that a search found, with the objective there."""

    unit: Float[np.ndarray, " free"]
    at: Evaluation
    shortfall: float
    met: bool


class LocalOptima(NamedTuple):
    """Stable places where a start met the targets or came to rest, best first."""

    unit: Float[np.ndarray, "other free"]
    values: Float[np.ndarray, "other free"]
    loss: Float[np.ndarray, " other"]
    met: Bool[np.ndarray, " other"]


class SearchResult(NamedTuple):
    """The best point, the other optima, and the least loss after each step."""

    best: BestPoint
    others: LocalOptima
    history: Float[np.ndarray, " step"]
    lost_a_state: bool


def search(
    problem: FitSpec,
    tables: SpectralData,
    numbers: FitData,
    first: Float[np.ndarray, "start free"],
    steps: int,
    report: Callable[[int], None],
) -> SearchResult:
    """Descend from the `first` places. `report` is told of the steps taken."""
    given, constants = pack_as_reals((numbers, first))
    kept, state = _initial_packed_state(problem, layout_of(tables), given)
    # A step that visits every cell is slow enough to report by itself.
    at_once = 1 if problem.tissue_model.geometry else _STEPS_A_CALL
    history: list[float] = []
    while True:
        until = min(len(history) + at_once, steps + 1)
        state = _steps(problem, given, kept, (tables, constants), state, until)
        lm, losses = kept.unpack(np.asarray(state))
        taken = int(lm.evaluations) - len(history)
        report(taken if history else taken - 1)
        history += losses[:taken].tolist()
        if lm.done or len(history) > steps:
            return SearchResult(*_ranked(lm, first[0]), np.array(history), bool(lm.lost_a_state))


def initial_points(
    current: Float[np.ndarray, " free"], count: int, seed: int
) -> Float[np.ndarray, "start free"]:
    """Return the model's own parameters, and then a Latin hypercube, as points of the unit cube."""
    return np.concatenate([current[None], _latin_hypercube(seed, count - 1, len(current))])


@functools.lru_cache(maxsize=8)
def _latin_hypercube(seed: int, count: int, size: int) -> Float[np.ndarray, "count size"]:
    """Return `count` points of the unit cube, one in each of as many slices of every axis."""
    rng = np.random.default_rng(seed)
    cells = rng.permuted(np.tile(np.arange(count), (size, 1)), axis=1).T
    return (cells + rng.random((count, size))) / count


@with_standard_numerics
def _evaluation_layout(problem: FitSpec, tables: TreeLayout, given: TreeLayout) -> TreeLayout:
    evaluation = functools.partial(evaluate, problem)
    return layout_of(jax.eval_shape(evaluation, tables.outline(), *given.outline()))


@functools.lru_cache(maxsize=64)
@with_standard_numerics
def _initial_packed_state(
    problem: FitSpec, tables: TreeLayout, given: TreeLayout
) -> tuple[TreeLayout, Array]:
    """Return the layout of the search's state and its last losses, and the two packed."""
    first = given.outline()[1]
    at = Evaluation._make(cached_result(_evaluation_layout, problem, tables, given).outline())
    state = levenberg_marquardt.initial_state(first, at), np.zeros(_STEPS_A_CALL, real_dtype())
    return layout_of(state), on_device(pack(state, np))


@compiled(
    "problem",
    "given",
    "kept",
    work=lambda problem, *_: Work.HEAVY if problem.tissue_model.geometry else Work.LIGHT,
)
def _steps(
    problem: FitSpec,
    given: TreeLayout,
    kept: TreeLayout,
    constants: tuple[SpectralData, Float[Array | np.ndarray, " constant"]],
    state: Float[Array, " number"],
    until: int,
) -> Float[Array, " number"]:
    """Take steps until the search is done or has made `until` evaluations. The state is packed."""
    (numbers, first), (begun, losses) = given.unpack(constants[1]), kept.unpack(state)
    tolerances = jnp.stack([target.tolerance for target in numbers.targets])
    measure = functools.partial(evaluate, problem, constants[0], numbers)

    def step(loop: tuple[LMState, Array]) -> tuple[LMState, Array]:
        lm = levenberg_marquardt.advance(loop[0], measure, first, tolerances, numbers.margin)
        lm = lm._replace(done=lm.done | (lm.waited >= numbers.patience))
        return lm, loop[1].at[loop[0].evaluations - begun.evaluations].set(lm.best[1])

    def unfinished(loop: tuple[LMState, Array]) -> Bool[Array, ""]:
        return ~loop[0].done & (loop[0].evaluations < until)

    return pack(jax.lax.while_loop(unfinished, step, (begun, losses)), jnp)


def _ranked(lm: LMState, current: Float[np.ndarray, " free"]) -> tuple[BestPoint, LocalOptima]:
    """Rank the starts: by stability, then by whether they meet the targets, then by their loss."""
    (unit, at, shortfall, loss, worst), retired = lm.starts, lm.retired
    met = worst <= 1
    # Among results that are as good as exact, the one nearest the present parameters wins.
    nearness = -1 / (((unit - current) ** 2).sum(axis=1) + 1e-18)
    order = np.lexsort((np.where(lm.exact, nearness, loss), ~met, shortfall))
    row, rest = order[0], order[1:]
    rest = rest[((shortfall == 0) & (met | lm.resting))[rest]]
    gone = np.flatnonzero(retired.loss < 2 * loss[row])
    others = LocalOptima(
        np.concatenate([unit[rest], retired.unit[gone]]),
        np.concatenate([at.values[rest], retired.values[gone]]),
        np.concatenate([loss[rest], retired.loss[gone]]),
        np.concatenate([met[rest], np.zeros(len(gone), bool)]),
    )
    place, at_best = jax.tree.map(lambda leaf: leaf[row], (unit, at))
    return BestPoint(place, at_best, float(shortfall[row]), bool(met[row])), others
