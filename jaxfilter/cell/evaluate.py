"""Expression trees to values, with JAX or NumPy as the array library."""

import functools
import operator
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from jaxfilter.cell.parser import COMPARISONS, FLUX, SIGNALS, Node
from jaxfilter.runtime.tracing import Scalar

T = TypeVar("T", bound=Scalar)

_COMPARE: dict[str, Callable] = dict(
    zip(
        COMPARISONS,
        (operator.le, operator.ge, operator.eq, operator.ne, operator.lt, operator.gt),
        strict=True,
    )
)


def signal_name(node: Node) -> str:
    return node.text if node.op == FLUX else f"{node.op}({node.text})"


def evaluate(node: Node, values: Mapping[str, T], xp: ModuleType) -> T | float:
    """The value of `node`. `values` holds every name, and every signal that arrives."""
    op = node.op
    if op == "number":
        return float(node.text)
    if op == "name":
        return values[node.text]
    if op in SIGNALS:
        return values[signal_name(node)]
    args = [evaluate(arg, values, xp) for arg in node.args]
    if all(isinstance(arg, float) for arg in args):
        # Constants fold in double precision, and 1/0 gives inf instead of an exception.
        with np.errstate(all="ignore"):
            return float(_operate(node, [np.float64(arg) for arg in args], np))
    return cast(T, _operate(node, args, xp))


def _operate(node: Node, args: list, xp: ModuleType) -> Scalar:
    op = node.op
    if op == "sum":
        return functools.reduce(operator.add, args)
    if op == "product":
        result = args[0]
        for factor, value in zip(node.args[1:], args[1:], strict=True):
            result = _divided(result, value, xp) if factor.op == "over" else result * value
        return result
    if op == "over":
        return args[0]
    if op == "neg":
        return -args[0]
    if op == "pow":
        return _power(args[0], args[1], xp)
    if op in ("hill", "hill_repression"):
        ratio = _power(_divided(args[0], args[1], xp), args[2], xp)
        return _divided(ratio if op == "hill" else 1.0, 1 + ratio, xp)
    if op in ("min", "max"):
        return functools.reduce(xp.minimum if op == "min" else xp.maximum, args)
    if op == "where":
        return xp.where(args[0] != 0, args[1], args[2])
    if op in _COMPARE:
        return xp.where(_COMPARE[op](*args), 1.0, 0.0)
    return getattr(xp, "log" if op == "ln" else op)(*args)


def _divided(above: Scalar, below: Scalar, xp: ModuleType) -> Scalar:
    return (
        xp.divide(above, below) if xp is np or isinstance(below, float) else _quotient(above, below)
    )


@jax.custom_jvp
def _quotient(above: Array, below: Array) -> Array:
    return jnp.divide(above, below)


@functools.partial(_quotient.defjvp, symbolic_zeros=True)
def _quotient_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # JAX's own rule squares the denominator, and so drops a term where that leaves the range.
    value, (d_above, d_below) = _quotient(*primals), tangents
    change = 0 if isinstance(d_above, SymbolicZero) else d_above
    change = change if isinstance(d_below, SymbolicZero) else change - value * d_below
    return value, change * _quotient(1.0, primals[1])


def _power(base: Scalar, exponent: Scalar, xp: ModuleType) -> Scalar:
    if xp is np:
        return np.power(base, exponent)
    if isinstance(exponent, float) and exponent.is_integer() and abs(exponent) <= 64:
        return jnp.asarray(base) ** int(exponent)
    return _real_power(base, exponent, 0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _real_power(base: Array, exponent: Array, order: int) -> Array:
    """`order` counts the derivatives that have led to this power."""
    value = jnp.power(base, exponent)
    # An infinite slope is reported. Beyond that, inf would make NaN of a change that is zero.
    return jnp.where((base == 0) & (exponent < 0), _vast(value), value) if order > 1 else value


@_real_power.defjvp
def _real_power_jvp(order: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # JAX's own rule takes log(base), whose NaN at base < 0 spoils derivatives by anything else.
    (base, exponent), (d_base, d_exponent) = primals, tangents
    value, is_zero = _real_power(base, exponent, order), base == 0
    jumps = is_zero & (exponent == 0)  # 0^e is 1 there, and 0 just above
    slope = exponent * _real_power(base, jnp.where(jumps, 1, exponent - 1), order + 1)
    logarithm = jnp.where(jumps, -_vast(value), jnp.log(jnp.where(is_zero, 1, jnp.abs(base))))
    return value, slope * d_base + value * logarithm * d_exponent


def _vast(like: Array) -> float:
    """Stands for an infinite derivative, and leaves room to be multiplied."""
    return float(jnp.finfo(like.dtype).max) ** 0.5
