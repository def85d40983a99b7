"""The steady states of many parameter sets, for sweeps and screens.

It runs the stages of a `RootSearch` in turn, each on the sets that the one before left pending.
"""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfilter.cell.model import Definition
from jaxfilter.runtime.precision import float64_scope, is_float32, to_default_precision
from jaxfilter.runtime.tracing import as_real, real_dtype
from jaxfilter.runtime.xla import Work
from jaxfilter.steady import coarse_integration, integration, newton
from jaxfilter.steady.root import Root, RootOutcome
from jaxfilter.steady.search import RootSearch, SearchMethod, SelectionRule, search_kernel
from jaxfilter.sweeping.blocks import (
    BLOCKS_IN_A_CHUNK,
    CPU_BLOCK,
    BlockShape,
    Devices,
    block_runner,
)

Columns = dict[str, np.ndarray]

_FLOW_BLOCK = 128  # sets at a time in the costlier stages, which run as long as their slowest set
_SAMPLED = 1024  # values of a parameter, which tell its quantiles well enough
_ORDER_BITS = 16  # NumPy sorts such keys in linear time
# A block takes as many steps as its slowest point, so slow points are left for a later round.
_ROUNDS = {
    SearchMethod.UNDAMPED_NEWTON: (7, newton.UNDAMPED_STEPS),
    SearchMethod.DAMPED_NEWTON: (newton.UNDAMPED_STEPS,),
    SearchMethod.COARSE_FLOW: (48, 256, coarse_integration.MAX_STEPS),
    SearchMethod.FULL: (300, 2100, integration.MAX_STEPS),
}


def _quantiles(values: np.ndarray, count: int) -> np.ndarray:
    """Return the values that divide a sample into `count` equal groups."""
    some = np.sort(values[:: len(values) // _SAMPLED + 1])
    return some[np.arange(1, count) * len(some) // count]


def z_order(columns: Sequence[np.ndarray]) -> Int[np.ndarray, " point"]:
    """Return the Morton order of sets.

    Neighbours in it take about as many steps, so suit a batch.
    """
    columns = columns[:_ORDER_BITS]
    bits, key = min(_ORDER_BITS // len(columns), 7), np.zeros(len(columns[0]), np.uint16)
    spread = sum((np.arange(2**bits) >> i & 1) << i * len(columns) for i in range(bits))
    for i, column in enumerate(columns):
        key |= np.asarray(spread << i, np.uint16)[_quantiles(column, 2**bits).searchsorted(column)]
    return key.argsort(kind="stable")


def _with_columns(definition: Definition, columns: Columns) -> Definition:
    """Return a batch of models. A column named for a state gives its start in each."""
    start = tuple(map(columns.get, definition.cell.states, definition.given_start))
    return dataclasses.replace(definition.with_columns(columns), given_start=start)


class RootFinder:
    """Finds a steady state for each of many parameter sets.

    `swept` has all the sweep's values of each parameter that moves the steady state.
    """

    def __init__(
        self,
        search: RootSearch,
        definition: Definition,
        swept: Columns,
        devices: Devices,
        on_cpu: bool,
        block: int,
        work: Work,
    ) -> None:
        self._search, self._definition, self._swept = search, definition, swept
        self._devices, self._block, self._work = devices, block, work
        self._on_cpu = on_cpu
        self._start = np.array(definition.start, float)

    def find(self, columns: Columns, count: int) -> Root:
        """Return a root in each row, for the sets whose values are in `columns`.

        In float32 only a regular root from the cheapest method is trusted. The rest are found in
        float64.
        """
        stages = self._search.stages()
        if not is_float32():
            return self._by_stages(stages, columns, count, self._guess)
        x, outcome = self._by_stages(stages[:-1][:1], columns, count, self._guess)
        if len(rest := np.flatnonzero(outcome != RootOutcome.FOUND)):
            some = {name: column[rest] for name, column in columns.items()}
            with float64_scope():
                found = self._by_stages(stages, some, len(rest), self._guess)
            x[rest], outcome[rest] = to_default_precision(found, check=False)
        return Root._make((x, outcome))

    @functools.cached_property
    def _guess(self) -> Float[np.ndarray, " state"]:
        """The root of the median set.

        Every chunk has the same guess, so none can change a result.
        """
        stages = [s for s in self._search.stages() if s.effort < SearchMethod.COARSE_FLOW]
        if not (stages and self._swept) or self._search.rule == SelectionRule.NEAREST:
            return self._start
        medians = {name: _quantiles(values, 2) for name, values in self._swept.items()}
        (x,), (outcome,) = self._by_stages(stages, medians, 1, self._start)
        return np.where((outcome == RootOutcome.FOUND) & np.isfinite(x) & (x != 0), x, self._start)

    def _by_stages(
        self, stages: Sequence[RootSearch], columns: Columns, count: int, guess: np.ndarray
    ) -> Root:
        """Run each stage on the sets that are still pending."""
        x = np.empty((count, len(self._start)), real_dtype())
        outcome, pending = np.full(count, RootOutcome.PENDING, np.int32), np.arange(count)
        for search in stages:
            kernel = search_kernel(search) if self._on_cpu and len(pending) else None
            for steps in (integration.MAX_STEPS,) if kernel else _ROUNDS[search.effort]:
                if not len(pending):
                    break
                some: slice | np.ndarray = slice(None) if len(pending) == count else pending
                if columns and search.effort >= SearchMethod.COARSE_FLOW:
                    some = pending = pending[z_order([c[some] for c in columns.values()])]
                values = {name: column[some] for name, column in columns.items()}
                if kernel:
                    sets = _with_columns(self._definition, values)
                    start = np.stack(np.broadcast_arrays(*sets.start), axis=-1)
                    found = kernel((), (sets.values, start, guess), len(pending))
                else:
                    found = self._round(search, steps, values, len(pending), guess)
                x[some], outcome[some] = found
                pending = pending[found.outcome == RootOutcome.PENDING]
        return Root._make((x, outcome))

    def _round(
        self, search: RootSearch, steps: int, columns: Columns, count: int, guess: np.ndarray
    ) -> Root:
        """Run one stage for at most `steps` steps in XLA's blocks, for lack of a SIMD kernel."""
        size = max(CPU_BLOCK * 9 // max(len(self._start) ** 2, 9), 1)
        size = min(size, _FLOW_BLOCK) if search.effort > SearchMethod.UNDAMPED_NEWTON else size
        blocks = BlockShape(BLOCKS_IN_A_CHUNK, size if columns else 1)
        if not self._on_cpu:
            blocks = BlockShape.rounded(count, self._block, len(self._devices))
        is_heavy = columns and search.effort >= SearchMethod.COARSE_FLOW
        work = Work.MODERATE if is_heavy else self._work
        runner = block_runner(_solve_block, (search,), self._devices, work)
        shared = jax.tree.map(as_real, self._definition), np.int32(steps), as_real(guess)
        return runner.in_parts(shared, (columns, np.zeros(count, bool)), blocks)


def _solve_block(
    search: RootSearch, shared: tuple[Definition, Array, Array], points: tuple[Columns, Array]
) -> Root:
    (definition, steps, guess), (columns, rows) = shared, points
    sets = _with_columns(definition, columns)
    start = sets.start_columns(len(rows))
    x, outcome = search.run(sets.values, start, steps, guess[:, None])
    return Root(x.T, outcome)
