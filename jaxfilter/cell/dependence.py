"""What depends on what in a cell's equations, found by following their trace."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxfilter.cell.cell import Cell
from jaxfilter.cell.totals import Totals
from jaxfilter.tracing import real_dtype, with_own_rules

Uses = frozenset[int] | None  # the arguments that a value depends on; None if it is always zero

_ZERO_IF_FIRST_IS = {"div", "neg", "convert_element_type", "broadcast_in_dim", "reshape", "copy"}


@functools.lru_cache(maxsize=256)
def moving_parameters(totals: Totals) -> frozenset[int]:
    """The indices of those that can move the homogeneous steady state. A diffusion rate cannot."""
    cell, scalar = totals.cell, jax.ShapeDtypeStruct((), real_dtype())

    @with_own_rules
    def rates(p: list, x: list) -> jax.Array:
        return cell.uniform_rates(x, p, totals.row_sums)

    closed = jax.make_jaxpr(rates)([scalar] * len(cell.parameters), [scalar] * len(cell.states))
    given: list[Uses] = [frozenset([i]) for i in range(len(cell.parameters))]
    (uses,) = _follow(closed, given + [frozenset()] * len(cell.states))
    return (uses or frozenset()) | frozenset(totals.shaped_by)


@functools.lru_cache(maxsize=256)
def receiving_states(cell: Cell) -> frozenset[int]:
    """The indices of those whose equations may use a signal."""

    @with_own_rules
    def rates(v: list, x: list, p: list) -> list[jax.Array]:
        named = cell.f(*cell.named(x, v, p))
        return [named[name] for name in cell.states]

    scalar = jax.ShapeDtypeStruct((), real_dtype())
    v, x, p = ([scalar] * len(names) for names in (cell.signals, cell.states, cell.parameters))
    given: list[Uses] = [frozenset([0])] * len(v)
    uses = _follow(jax.make_jaxpr(rates)(v, x, p), given + [frozenset()] * len(x + p))
    return frozenset(state for state, used in enumerate(uses) if used)


def _constant(value: Any) -> Uses:
    return frozenset() if np.any(value) else None


def _follow(closed: Any, given: Sequence[Uses]) -> list[Uses]:
    jaxpr = closed.jaxpr
    known = dict(zip(jaxpr.invars, given, strict=True))
    known |= {
        var: _constant(value) for var, value in zip(jaxpr.constvars, closed.consts, strict=True)
    }

    def read(var: Any) -> Uses:
        return _constant(var.val) if isinstance(var, Literal) else known[var]

    for equation in jaxpr.eqns:
        name, inputs = equation.primitive.name, [read(var) for var in equation.invars]
        results: list[Uses]
        if name in ("jit", "pjit"):
            results = _follow(equation.params["jaxpr"], inputs)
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
