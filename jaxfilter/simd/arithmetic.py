"""Rules that translate JAX's elementwise primitives into scalar SSA operations.

`REAL` and `COMPLEX` map a primitive's name to its rule, which takes the graph, one entry of each
operand, and the primitive's parameters.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxfilter.simd import elementary
from jaxfilter.simd.ssa import BOOL, SsaGraph, SsaNode, UnsupportedError

# Rare in models, so they are left to the C library.
_LIBM_FUNCTIONS = (
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "expm1", "log1p", "cbrt"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "erf", "erfc"),
)


class Complex:
    """A complex number as a pair of real nodes."""

    __slots__ = ("imag", "real")

    def __init__(self, real: SsaNode, imag: SsaNode) -> None:
        self.real, self.imag = real, imag


Entry = SsaNode | Complex


def constant(g: SsaGraph, value: Any, dtype: np.dtype) -> Entry:  # noqa: ANN401
    if dtype.kind != "c":
        return g.constant(value, dtype)
    return Complex(*(g.constant(part, np.finfo(dtype).dtype) for part in (value.real, value.imag)))


def select(g: SsaGraph, flag: SsaNode, true: Any, false: Any) -> Entry:  # noqa: ANN401
    if isinstance(true, Complex):
        return Complex(g.select(flag, true.real, false.real), g.select(flag, true.imag, false.imag))
    return g.select(flag, true, false)


def convert(g: SsaGraph, a: Entry, dtype: np.dtype) -> Entry:
    if dtype.kind != "c":
        return g.convert(a.real if isinstance(a, Complex) else a, dtype)
    real = np.finfo(dtype).dtype
    parts = (a.real, a.imag) if isinstance(a, Complex) else (a, g.constant(0, real))
    return Complex(*(g.convert(part, real) for part in parts))


def _select_n(g: SsaGraph, which: SsaNode, *cases: Entry) -> Entry:
    if which.dtype == BOOL:
        return select(g, which, cases[-1], cases[0])
    result = cases[0]
    for index, case in enumerate(cases[1:], 1):
        result = select(g, g("eq", which, index), case, result)
    return result


def _integer_power(g: SsaGraph, x: Entry, y: int) -> Entry:
    """Return x^y by repeated squaring."""
    rules, one = rules_for(x), convert(g, g.constant(1, BOOL), _dtype(x))
    if y <= 0:
        return rules["div"](g, one, _integer_power(g, x, -y)) if y else one
    half = _integer_power(g, x, y // 2)
    square = rules["mul"](g, half, half)
    return rules["mul"](g, square, x) if y % 2 else square


def _dtype(a: Entry) -> np.dtype:
    return np.result_type(a.real.dtype, np.complex64) if isinstance(a, Complex) else a.dtype


def _round(g: SsaGraph, x: SsaNode, rounding_method: int) -> SsaNode:
    """Round to the nearest integer, with ties to even or away from zero as in `lax.round`."""
    nearest = g("rint", x)
    if rounding_method:  # ties go to the even neighbour
        return nearest
    is_tie = g("eq", g("abs", g("sub", x, nearest)), 0.5)
    return g.select(is_tie, g("add", x, g("mul", _sign(g, x), 0.5)), nearest)


def _sign(g: SsaGraph, x: SsaNode) -> SsaNode:
    return g.select(g("lt", 0, x), 1, g.select(g("lt", x, 0), -1, x))


def _libm_call(name: str, g: SsaGraph, *args: SsaNode) -> SsaNode:
    """Call the C math library's float64 function `name`, one lane at a time."""
    real = np.dtype(np.float64)
    value = g.node("call", tuple(g.convert(arg, real) for arg in args), real, name)
    return g.convert(value, args[0].dtype)


def _quotient(op: str, g: SsaGraph, a: SsaNode, b: SsaNode) -> SsaNode:
    """Return the quotient ("div") or remainder ("rem") of floats or integers."""
    if a.dtype.kind == "f":
        return g("div", a, b) if op == "div" else _libm_call("fmod", g, a, b)
    # Integer division by 0, or of the minimum by -1, would trap. These cases get XLA's results.
    is_zero = g("eq", b, 0)
    negates = g("eq", b, -1) if a.dtype.kind == "i" else g.constant(False, BOOL)
    value = g(op, a, g.select(g("or", is_zero, negates), 1, b))
    if op == "rem":
        return g.select(is_zero, a, value)
    return g.select(is_zero, ~a.dtype.type(0), g.select(negates, g("neg", a), value))


def _shift(op: str, g: SsaGraph, a: SsaNode, bits: SsaNode) -> SsaNode:
    """Shift bits as XLA does, also by the whole width or more, which LLVM leaves undefined."""
    width = 8 * a.dtype.itemsize
    value = g(op, a, g.clip(bits, 0, width - 1))
    fits = g("and", g("le", 0, bits), g("lt", bits, width))
    return value if op == "ashr" else g.select(fits, value, 0)


def _direct(op: str) -> Callable[..., SsaNode]:
    """Return the rule for a primitive that is a single SSA operation."""
    return lambda g, *args: g(op, *args)


def _compare(op: str, g: SsaGraph, a: SsaNode, b: SsaNode) -> SsaNode:
    """Compare by "lt" or "le", treating booleans as 0 and 1."""
    return g(op, *(g.convert(x, np.dtype(np.int32)) if x.dtype == BOOL else x for x in (a, b)))


def _power(g: SsaGraph, x: SsaNode, y: SsaNode) -> SsaNode:
    if x.dtype.kind != "f":
        raise UnsupportedError("a power of integers")
    return elementary.power(g, x, y)


REAL: dict[str, Callable[..., Any]] = {
    **{op: _direct(op) for op in ("add", "sub", "mul", "neg", "abs", "sqrt", "floor", "ceil")},
    **{op: _direct(op) for op in ("and", "or", "xor", "eq", "ne", "clz")},
    **{op: functools.partial(_compare, op) for op in ("lt", "le")},
    **{op: functools.partial(_quotient, op) for op in ("div", "rem")},
    **{name: functools.partial(_libm_call, name) for name in _LIBM_FUNCTIONS},
    "add_any": _direct("add"),
    "gt": lambda g, a, b: _compare("lt", g, b, a),
    "ge": lambda g, a, b: _compare("le", g, b, a),
    "not": lambda g, a: g("xor", a, ~a.dtype.type(0)),
    "max": lambda g, a, b: g("or", a, b) if a.dtype == BOOL else g.maximum(a, b),
    "min": lambda g, a, b: g("and", a, b) if a.dtype == BOOL else g.minimum(a, b),
    "clamp": lambda g, low, x, high: g.minimum(g.maximum(x, low), high),
    "is_finite": lambda g, a: g("lt", g("abs", a), np.inf),
    "sign": _sign,
    "round": _round,
    "square": lambda g, a: g("mul", a, a),
    "rsqrt": lambda g, a: g("div", 1, g("sqrt", a)),
    "integer_pow": _integer_power,
    "pow": _power,
    "exp": elementary.exp,
    "exp2": lambda g, a: elementary.power(g, g.constant(2, a.dtype), a),
    "log": elementary.log,
    "log2": lambda g, a: g("div", elementary.log(g, a), math.log(2)),
    "logistic": lambda g, a: g("div", 1, g("add", elementary.exp(g, g("neg", a)), 1)),
    "shift_left": functools.partial(_shift, "shl"),
    "shift_right_arithmetic": functools.partial(_shift, "ashr"),
    "shift_right_logical": functools.partial(_shift, "lshr"),
    "select_n": _select_n,
    "complex": lambda g, real, imag: Complex(real, imag),
    "convert_element_type": lambda g, a, new_dtype: convert(g, a, np.dtype(new_dtype)),
    "bitcast_convert_type": lambda g, a, new_dtype: g.bitcast(a, np.dtype(new_dtype)),
}


def _componentwise(op: str) -> Callable[..., Complex]:
    return lambda g, *z: Complex(g(op, *(a.real for a in z)), g(op, *(a.imag for a in z)))


def _complex_multiply(g: SsaGraph, a: Complex, b: Complex) -> Complex:
    real = g("sub", g("mul", a.real, b.real), g("mul", a.imag, b.imag))
    return Complex(real, g("add", g("mul", a.real, b.imag), g("mul", a.imag, b.real)))


def _complex_divide(g: SsaGraph, a: Complex, b: Complex) -> Complex:
    """Return a / b, scaling b first so that its squared modulus cannot overflow."""
    scale = g("div", 1, g("add", g("abs", b.real), g("abs", b.imag)))
    x, y = g("mul", b.real, scale), g("mul", b.imag, scale)
    scale = g("div", scale, g("add", g("mul", x, x), g("mul", y, y)))
    return _complex_multiply(g, a, Complex(g("mul", x, scale), g("neg", g("mul", y, scale))))


def _modulus(g: SsaGraph, a: Complex) -> SsaNode:
    """Return |a| without overflow, as `hypot` does."""
    x, y = g("abs", a.real), g("abs", a.imag)
    large = g.maximum(x, y)
    ratio = g.select(g("eq", x, y), 1, g("div", g.minimum(x, y), large))
    return x if y.equals(0) else g("mul", large, g("sqrt", g("add", g("mul", ratio, ratio), 1)))


def _complex_sqrt(g: SsaGraph, a: Complex) -> Complex:
    """Return the principal square root, without cancellation in either part."""
    large = g("sqrt", g("mul", g("add", _modulus(g, a), g("abs", a.real)), 0.5))
    small = g.select(g("eq", large, 0), 0, g("div", g("abs", a.imag), g("add", large, large)))
    is_left = g("lt", a.real, 0)
    imag, real = g.select(is_left, large, small), g.select(is_left, small, large)
    return Complex(real, g.select(g("lt", a.imag, 0), g("neg", imag), imag))


COMPLEX: dict[str, Callable[..., Any]] = {
    **{op: _componentwise(op) for op in ("add", "sub", "neg")},
    **{op: REAL[op] for op in ("select_n", "convert_element_type", "integer_pow")},
    "add_any": _componentwise("add"),
    "mul": _complex_multiply,
    "square": lambda g, a: _complex_multiply(g, a, a),
    "div": _complex_divide,
    "abs": _modulus,
    "sqrt": _complex_sqrt,
    "real": lambda g, a: a.real,
    "imag": lambda g, a: a.imag,
    "conj": lambda g, a: Complex(a.real, g("neg", a.imag)),
    "eq": lambda g, a, b: g("and", g("eq", a.real, b.real), g("eq", a.imag, b.imag)),
    "ne": lambda g, a, b: g("or", g("ne", a.real, b.real), g("ne", a.imag, b.imag)),
}


def rules_for(entry: Entry) -> dict[str, Callable[..., Any]]:
    return COMPLEX if isinstance(entry, Complex) else REAL
