"""The sparsity pattern of a cell's equations, found by dataflow analysis of their jaxpr."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal, Var
from jaxtyping import ArrayLike

from jaxfilter.cell.cell import Cell
from jaxfilter.runtime.caching.entries import cached_result
from jaxfilter.runtime.tracing import Scalar, real_dtype, with_standard_numerics

Uses = frozenset[int] | None  # the arguments that a value depends on; None if it is always zero

_ZERO_IF_FIRST_IS = {"div", "neg", "convert_element_type", "broadcast_in_dim", "reshape", "copy"}


class Reads(NamedTuple):
    """The indices of the states, signals and parameters that one quantity may depend on."""

    states: frozenset[int]
    signals: frozenset[int]
    parameters: frozenset[int]


class Dependence(NamedTuple):
    """What each rate and readout depends on, directly or through the signals that it receives."""

    rates: list[Reads]
    uniform_rates: list[Reads]  # of the well-mixed cell, where diffusion drops out
    readouts: list[Reads]  # the states come first
    through_signals: list[Reads]  # what each rate reads of other cells


@functools.lru_cache(maxsize=64)
def dependence(cell: Cell, row_sums: tuple[float, ...]) -> Dependence:
    """Return the cell's dependencies, for spatial operators with these row sums."""
    return cached_result(_dependence, cell, row_sums)


def _dependence(cell: Cell, row_sums: tuple[float, ...]) -> Dependence:
    def results(x: list, v: list, p: list) -> list[Scalar]:
        named = cell.named(x, v, p)
        rates, readouts = cell.f(*named), cell.h(*named)
        return [
            *(rates[name] for name in cell.states),
            *(readouts[name] for name in cell.readouts[len(x) :]),
            *(w if a is None else w + a for w, a in cell.sent(x, v, p)),
        ]

    scalar = jax.ShapeDtypeStruct((), real_dtype())
    sizes = [len(names) for names in (cell.states, cell.signals, cell.parameters)]
    closed = jax.make_jaxpr(with_standard_numerics(results))(*([scalar] * size for size in sizes))
    states, signals = sizes[0], sizes[0] + sizes[1]
    own: list[Uses] = [frozenset([i]) for i in range(sum(sizes))]

    def by_kind(uses: Uses) -> Reads:
        spans = (0, states), (states, signals), (signals, len(own))
        return Reads(*(frozenset(i - a for i in uses or () if a <= i < b) for a, b in spans))

    def reads(arriving: Callable[[int, Uses], Uses], with_own_cell: bool = True) -> list[Reads]:
        """Return the dependencies of the states, the rates and the further readouts, in order.

        `arriving` maps a signal's index and its dependencies as sent to its dependencies as
        received.
        """
        given = list(own)
        for _ in cell.rounds:
            sent = _propagate(closed, given)[len(cell.readouts) :]
            given[states:signals] = map(arriving, range(sizes[1]), sent)
        if not with_own_cell:
            given = [uses if states <= i < signals else frozenset() for i, uses in enumerate(given)]
        return list(map(by_kind, [*own[:states], *_propagate(closed, given)[: len(cell.readouts)]]))

    def with_signal(i: int, sent: Uses) -> Uses:
        return frozenset([states + i, *(sent or ())])

    coupled, distant = reads(with_signal), reads(with_signal, with_own_cell=False)
    uniform = reads(lambda i, sent: sent if row_sums[i] else None)
    rates = slice(states, 2 * states)
    readouts = coupled[:states] + coupled[rates.stop :]
    return Dependence(coupled[rates], uniform[rates], readouts, distant[rates])


def _constant(value: ArrayLike) -> Uses:
    return frozenset() if np.any(value) else None


def _propagate(closed: ClosedJaxpr, given: Sequence[Uses]) -> list[Uses]:
    """Propagate dependencies from a jaxpr's inputs to its outputs, tracking exact zeros."""
    jaxpr = closed.jaxpr
    known = dict(zip(jaxpr.invars, given, strict=True))
    known.update(zip(jaxpr.constvars, map(_constant, closed.consts), strict=True))

    def read(var: Var | Literal) -> Uses:
        return _constant(var.val) if isinstance(var, Literal) else known[var]

    for equation in jaxpr.eqns:
        name, inputs = equation.primitive.name, [read(var) for var in equation.invars]
        results: list[Uses]
        if name in ("jit", "pjit"):
            results = _propagate(equation.params["jaxpr"], inputs)
        elif name == "custom_jvp_call":
            results = _propagate(equation.params["call_jaxpr"], inputs)
        elif (
            (name == "mul" and None in inputs)
            or (name in _ZERO_IF_FIRST_IS and inputs[0] is None)
            or (name in ("add", "sub") and inputs == [None, None])
        ):
            results = [None]
        else:
            results = [frozenset().union(*filter(None, inputs))] * len(equation.outvars)
        known.update(zip(equation.outvars, results, strict=True))
    return [read(var) for var in jaxpr.outvars]
