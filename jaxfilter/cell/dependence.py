"""What depends on what in a cell's equations, found by following their trace."""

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
    """The indices of what one quantity may depend on."""

    states: frozenset[int]
    signals: frozenset[int]
    parameters: frozenset[int]


class Dependence(NamedTuple):
    """In a tissue, a rate or readout also reads the states behind its signals."""

    rates: list[Reads]
    uniform_rates: list[Reads]  # when all cells are alike, so that diffusion drops out
    readouts: list[Reads]  # the states come first
    through_signals: list[Reads]  # what each rate reads of other cells


@functools.lru_cache(maxsize=64)
def dependence(cell: Cell, row_sums: tuple[float, ...]) -> Dependence:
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

    def reads(arriving: Callable[[int, Uses], Uses], with_own_cell: bool = True) -> list[Reads]:
        given = list(own)
        for _ in cell.rounds:
            sent = _follow(closed, given)[len(cell.readouts) :]
            given[states:signals] = map(arriving, range(sizes[1]), sent)
        if not with_own_cell:
            given = [uses if states <= i < signals else frozenset() for i, uses in enumerate(given)]
        return [
            Reads(
                *(
                    frozenset(i - low for i in uses or () if low <= i < high)
                    for low, high in ((0, states), (states, signals), (signals, len(own)))
                )
            )
            for uses in [*own[:states], *_follow(closed, given)[: len(cell.readouts)]]
        ]

    def with_signal(i: int, sent: Uses) -> Uses:
        return frozenset([states + i, *(sent or ())])

    coupled, distant = reads(with_signal), reads(with_signal, with_own_cell=False)
    uniform = reads(lambda i, sent: sent if row_sums[i] else None)
    rates = slice(states, 2 * states)
    readouts = coupled[:states] + coupled[rates.stop :]
    return Dependence(coupled[rates], uniform[rates], readouts, distant[rates])


def _constant(value: ArrayLike) -> Uses:
    return frozenset() if np.any(value) else None


def _follow(closed: ClosedJaxpr, given: Sequence[Uses]) -> list[Uses]:
    jaxpr = closed.jaxpr
    known = dict(zip(jaxpr.invars, given, strict=True))
    known |= {
        var: _constant(value) for var, value in zip(jaxpr.constvars, closed.consts, strict=True)
    }

    def read(var: Var | Literal) -> Uses:
        return _constant(var.val) if isinstance(var, Literal) else known[var]

    for equation in jaxpr.eqns:
        name, inputs = equation.primitive.name, [read(var) for var in equation.invars]
        results: list[Uses]
        if name in ("jit", "pjit"):
            results = _follow(equation.params["jaxpr"], inputs)
        elif name == "custom_jvp_call":
            results = _follow(equation.params["call_jaxpr"], inputs)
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
