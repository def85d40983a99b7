"""Evaluation of expression trees with JAX or NumPy, with safe derivatives of / and ^."""

import functools
from collections.abc import Callable, Mapping
from operator import add, eq, ge, gt, le, lt, ne
from types import ModuleType
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from jaxfilter.cell.parser import FLUX, SIGNALS, Node
from jaxfilter.runtime.tracing import Scalar

T = TypeVar("T", bound=Scalar)

_COMPARE: dict[str, Callable] = {"<=": le, ">=": ge, "==": eq, "!=": ne, "<": lt, ">": gt}


def signal_name(node: Node) -> str:
    """Return the name of the signal that a spatial operator's node stands for: "laplacian(u)"."""
    return node.text if node.op == FLUX else f"{node.op}({node.text})"


def evaluate(node: Node, values: Mapping[str, T], xp: ModuleType) -> T | float:
    """Evaluate `node` with the array library `xp`, given the values of all names and signals."""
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
            return float(_apply_operator(node, [np.float64(arg) for arg in args], np))
    return cast(T, _apply_operator(node, args, xp))


def _apply_operator(node: Node, args: list, xp: ModuleType) -> Scalar:
    op = node.op
    if op == "sum":
        return functools.reduce(add, args)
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


def _divided(numerator: Scalar, denominator: Scalar, xp: ModuleType) -> Scalar:
    if xp is np or isinstance(denominator, float):
        return xp.divide(numerator, denominator)
    return _quotient(numerator, denominator)


@jax.custom_jvp
def _quotient(numerator: Array, denominator: Array) -> Array:
    return jnp.divide(numerator, denominator)


@functools.partial(_quotient.defjvp, symbolic_zeros=True)
def _quotient_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # JAX's own rule squares the denominator, and so drops a term where that leaves the range.
    value, (d_top, d_bottom) = _quotient(*primals), tangents
    change = 0 if isinstance(d_top, SymbolicZero) else d_top
    change = change if isinstance(d_bottom, SymbolicZero) else change - value * d_bottom
    return value, change * _quotient(1.0, primals[1])


def _power(base: Scalar, exponent: Scalar, xp: ModuleType) -> Scalar:
    if xp is np:
        return np.power(base, exponent)
    if isinstance(exponent, float) and exponent.is_integer() and abs(exponent) <= 64:
        return jnp.asarray(base) ** int(exponent)
    return _real_power(base, exponent, 0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _real_power(base: Array, exponent: Array, order: int) -> Array:
    """Return base^exponent. `order` counts the differentiations that have led to this power."""
    value = jnp.power(base, exponent)
    # An infinite first derivative is kept. In higher ones, inf times a zero tangent would be NaN.
    return jnp.where((base == 0) & (exponent < 0), _huge(value), value) if order > 1 else value


@_real_power.defjvp
def _real_power_jvp(order: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # JAX's own rule takes log(base), whose NaN at base < 0 spoils derivatives by anything else.
    (base, exponent), (d_base, d_exponent) = primals, tangents
    value, is_zero = _real_power(base, exponent, order), base == 0
    jumps = is_zero & (exponent == 0)  # 0^e is 1 there, and 0 just above
    derivative = exponent * _real_power(base, jnp.where(jumps, 1, exponent - 1), order + 1)
    logarithm = jnp.where(jumps, -_huge(value), jnp.log(jnp.where(is_zero, 1, jnp.abs(base))))
    return value, derivative * d_base + value * logarithm * d_exponent


def _huge(like: Array) -> float:
    """Return a finite stand-in for an infinite derivative, small enough to be multiplied."""
    return float(jnp.finfo(like.dtype).max) ** 0.5
