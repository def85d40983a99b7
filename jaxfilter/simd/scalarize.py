"""Scalarization: an interpreter that turns a jaxpr into an `SsaGraph`, with a node per entry."""

import functools
import inspect
import math
from collections.abc import Callable, Sequence

import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

from jaxfilter.runtime import xla
from jaxfilter.simd import arithmetic, arrays
from jaxfilter.simd.arithmetic import Complex
from jaxfilter.simd.arrays import Entries, SharedArray
from jaxfilter.simd.ssa import INDEX, SsaGraph, SsaNode, UnsupportedError

Value = Entries | SharedArray

_MAX_ENTRIES = 2**18  # in one array
_UNROLLED_ITERATIONS, _UNROLLED_NODES = 12, 4000  # the largest scan that is unrolled by choice
_IDENTITIES = ("stop_gradient", "copy", "optimization_barrier")
# Call primitives, and the parameter that holds each one's jaxpr. Custom derivatives are ignored,
# since differentiation is over by this stage.
_CALLS = dict.fromkeys(("jit", "pjit"), "jaxpr")
_CALLS |= dict.fromkeys(("closed_call", "custom_jvp_call", "custom_vjp_call"), "call_jaxpr")


def evaluate(g: SsaGraph, closed: ClosedJaxpr, arguments: Sequence[Value]) -> list[Value]:
    """Add the operations of a jaxpr to `g`, and return its outputs."""
    jaxpr = closed.jaxpr
    known: dict[Var, Value] = dict(zip(jaxpr.invars, arguments, strict=True))
    for var, value in zip(jaxpr.constvars, closed.consts, strict=True):
        known[var] = _constants(g, var, value)

    def read(var: Var | Literal) -> Value:
        return _constants(g, var, var.val) if isinstance(var, Literal) else known[var]

    if closed.effects:
        raise UnsupportedError("a side effect")
    for equation in _live_equations(closed):
        results = _apply(g, equation, [read(var) for var in equation.invars])
        known.update(zip(equation.outvars, results, strict=True))
    return [read(var) for var in jaxpr.outvars]


def _live_equations(closed: ClosedJaxpr) -> list[JaxprEqn]:
    """Return the equations that the outputs depend on (dead code elimination)."""
    used, equations = {var for var in closed.jaxpr.outvars if isinstance(var, Var)}, []
    for equation in reversed(closed.jaxpr.eqns):
        if not used.isdisjoint(equation.outvars):
            equations.append(equation)
            used.update(var for var in equation.invars if isinstance(var, Var))
    return equations[::-1]


def require_small(shape: Sequence[int], dtype: object) -> None:
    """Raise `UnsupportedError` for an array that is too large, or of an unsupported dtype."""
    if math.prod(shape) > _MAX_ENTRIES:
        raise UnsupportedError(f"an array of shape {shape}")
    if not isinstance(dtype, np.dtype) or dtype.kind not in "biufc" or dtype == np.float16:
        raise UnsupportedError(f"an array of {dtype}")


def require_real(dtype: np.dtype) -> None:
    if dtype.kind == "c":
        raise UnsupportedError("a complex argument")


def _constants(g: SsaGraph, var: Var | Literal, value: object) -> Entries:
    require_small(var.aval.shape, var.aval.dtype)  # type: ignore[attr-defined]
    return arrays.constants(g, np.asarray(value, var.aval.dtype))  # type: ignore[attr-defined]


def load_entries(g: SsaGraph, value: Value) -> Entries:
    """Return the nodes of an array, loading all of a shared array from memory."""
    if not isinstance(value, SharedArray):
        return value
    require_small(value.shape, value.dtype)
    return value.at(g, [g.constant(0, INDEX)] * len(value.shape), value.shape)


@functools.cache
def _parameters(rule: Callable) -> frozenset[str]:
    return frozenset(inspect.signature(rule).parameters)


def _apply(g: SsaGraph, equation: JaxprEqn, operands: list) -> Sequence[Value]:
    """Translate one equation by its primitive's rule."""
    name, params = equation.primitive.name, equation.params
    if name in _IDENTITIES:
        return operands
    if name in _CALLS:
        return evaluate(g, params[_CALLS[name]], operands)
    if name in _CONTROL:
        return _CONTROL[name](g, operands, params)
    avals: list = [var.aval for var in equation.outvars]
    for aval in avals:
        require_small(aval.shape, aval.dtype)
    if not any(aval.size for aval in avals):
        return [np.empty(aval.shape, object) for aval in avals]
    first = name in arrays.READ_MEMORY
    operands[first:] = [load_entries(g, operand) for operand in operands[first:]]
    rule = arrays.RULES.get(name) or arithmetic.REAL.get(name) or arithmetic.COMPLEX.get(name)
    if rule is None:
        raise UnsupportedError(name)
    wanted = _parameters(rule)
    params = {key: value for key, value in (params | {"out": avals[0]}).items() if key in wanted}
    if name not in arrays.RULES:
        return [arrays.elementwise(name, g, *operands, **params)]
    result = rule(g, *operands, **params)
    return result if equation.primitive.multiple_results else [result]


def flatten_nodes(g: SsaGraph, values: Sequence[Value]) -> list[SsaNode]:
    """List the real nodes of all `values`, with two for each complex entry."""
    every = (entry for value in values for entry in load_entries(g, value).flat)
    return [n for e in every for n in ((e.real, e.imag) if isinstance(e, Complex) else (e,))]


def _unflatten(nodes: Sequence[SsaNode], avals: Sequence) -> list[Entries]:
    """Rebuild arrays of the types `avals` from a list made by `flatten_nodes`."""
    rest = iter(nodes)

    def entry(dtype: np.dtype) -> SsaNode | Complex:
        return Complex(next(rest), next(rest)) if dtype.kind == "c" else next(rest)

    return [arrays.entries([entry(a.dtype) for _ in range(a.size)], a.shape) for a in avals]


def _while(g: SsaGraph, operands: list, params: dict) -> list[Entries]:
    test, body = params["cond_jaxpr"], params["body_jaxpr"]
    middle, end = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def run(closed: ClosedJaxpr, fixed: list, nodes: list[SsaNode]) -> list[SsaNode]:
        return flatten_nodes(g, evaluate(g, closed, [*fixed, *_unflatten(nodes, body.out_avals)]))

    last = g.loop(
        flatten_nodes(g, operands[end:]),
        lambda nodes: run(test, operands[:middle], nodes)[0],
        lambda nodes: run(body, operands[middle:end], nodes),
    )
    return _unflatten(last, body.out_avals)


def _scan(g: SsaGraph, operands: list, params: dict) -> list[Value]:
    """Translate `lax.scan`. It is unrolled if short, or if it stacks outputs; else it is a loop."""
    body, length = params["jaxpr"], params["length"]
    middle, count = xla.scan_layout(params)
    carry, inputs = operands[middle : middle + count], operands[middle + count :]
    zero, outputs = arrays.constants(g, np.zeros((), INDEX)), body.out_avals[count:]

    def iterate(index: SsaNode, carry: Sequence[Value]) -> list[Value]:
        place = arrays.entries([g("sub", length - 1, index) if params["reverse"] else index], ())
        rows = [
            arrays.RULES["dynamic_slice"](
                g, a, place, *[zero] * (len(a.shape) - 1), slice_sizes=(1, *a.shape[1:])
            )[0, ...]
            for a in inputs
        ]
        return evaluate(g, body, [*operands[:middle], *carry, *rows])

    done, before, rows = 0, g.size, []
    while done < length and (outputs or length <= _UNROLLED_ITERATIONS):
        results = iterate(g.constant(done, INDEX), carry)
        if not (done or outputs) and (g.size - before) * length > _UNROLLED_NODES:
            break
        done, carry = done + 1, results[:count]
        rows.append([load_entries(g, result) for result in results[count:]])
    if done == length:
        rows = rows[::-1] if params["reverse"] else rows
        empty = [np.empty((0, *aval.shape), object) for aval in outputs]
        return [*carry, *(map(np.stack, zip(*rows, strict=True)) if rows else empty)]

    def advance(nodes: list[SsaNode]) -> list[SsaNode]:
        results = iterate(nodes[0], _unflatten(nodes[1:], body.out_avals))
        return [g("add", nodes[0], 1), *flatten_nodes(g, results)]

    first = [zero.item(), *flatten_nodes(g, carry)]
    last = g.loop(first, lambda nodes: g("lt", nodes[0], length), advance)
    return [*_unflatten(last[1:], body.out_avals)]


def _cond(g: SsaGraph, operands: list, params: dict) -> list[Entries]:
    """Translate `lax.cond` or `lax.switch`: run each branch that some lane takes, and select."""
    index, results = load_entries(g, operands[0]).item(), None
    for case, closed in enumerate(params["branches"]):

        def compute(closed: ClosedJaxpr = closed) -> list[SsaNode]:
            return flatten_nodes(g, evaluate(g, closed, operands[1:]))

        flag = g("eq", index, case)
        if flag.is_constant:
            results = compute() if flag.detail else results
        else:
            nodes = g.branch(flag, compute) if closed.jaxpr.eqns else compute()
            pairs = zip(nodes, results or nodes, strict=True)
            results = [g.select(flag, new, old) for new, old in pairs]
    assert results is not None
    return _unflatten(results, params["branches"][0].out_avals)


_CONTROL: dict[str, Callable[[SsaGraph, list, dict], Sequence[Value]]] = {
    "while": _while,
    "scan": _scan,
    "cond": _cond,
}
