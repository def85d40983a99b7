"""Vectorizable exp, log and pow, by range reduction and polynomials.

The C library's versions would process one lane at a time. These are computed in float64, and are
accurate to a few units in the last place.
"""

import math

import numpy as np

from jaxfilter.simd.ssa import SsaGraph, SsaNode

_REAL, _BITS = np.dtype(np.float64), np.dtype(np.int64)
_LN2_HIGH = float.fromhex("0x1.62e42feep-1")  # its product with any exponent is exact
_LN2_LOW = float.fromhex("0x1.a39ef35793c76p-33")
_ROUNDING_SHIFT = 1.5 * 2.0**52  # an integer added to this appears in the low bits of the sum
_EXP_SERIES = [1 / math.factorial(k) for k in range(2, 14)]
_ATANH_SERIES = [2 / k for k in range(3, 23, 2)]


def _polynomial(g: SsaGraph, coefficients: list[float], x: SsaNode) -> SsaNode:
    """Evaluate a polynomial by Estrin's scheme, which is more parallel than Horner's."""
    terms = [g.constant(c, _REAL) for c in coefficients]
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        terms = [g("add", a, g("mul", b, x)) for a, b in pairs] + terms[len(terms) // 2 * 2 :]
        x = g("mul", x, x)
    return terms[0]


def _scaled_exp(g: SsaGraph, small: SsaNode, exponent: SsaNode) -> SsaNode:
    """Return exp(small) 2^exponent. The power is applied in two halves, to reach inf and zero."""
    rest = g("mul", g("mul", small, small), _polynomial(g, _EXP_SERIES, small))
    value, half = g("add", g("add", small, rest), 1), g("rint", g("mul", exponent, 0.5))
    for part in (half, g("sub", exponent, half)):
        bits = g("shl", g.bitcast(g("add", part, _ROUNDING_SHIFT + 1023), _BITS), 52)
        value = g("mul", value, g.bitcast(bits, _REAL))
    return value


def exp(g: SsaGraph, given: SsaNode) -> SsaNode:
    """Return exp(x) as 2^k exp(r), with x = k log(2) + r (Cody-Waite range reduction)."""
    x = g.clip(g.convert(given, _REAL), -1000, 1000)
    exponent = g("rint", g("mul", x, 1 / math.log(2)))
    small = g("sub", g("sub", x, g("mul", exponent, _LN2_HIGH)), g("mul", exponent, _LN2_LOW))
    return g.convert(_scaled_exp(g, small, exponent), given.dtype)


def _split_log(g: SsaGraph, x: SsaNode) -> tuple[SsaNode, SsaNode]:
    """Return k and log(m), where x = m 2^k and m is within a factor of sqrt(2) of 1."""
    is_subnormal = g("lt", x, np.finfo(_REAL).tiny)
    bits = g.bitcast(g.select(is_subnormal, g("mul", x, 2.0**64), x), _BITS)
    one, lowest, zero = (int(np.float64(v).view(_BITS)) for v in (1, 0.5**0.5, _ROUNDING_SHIFT))
    biased = g("lshr", g("add", bits, one - lowest), 52)
    f = g("sub", g.bitcast(g("sub", g("add", bits, one), g("shl", biased, 52)), _REAL), 1)
    k = g("sub", g.bitcast(g("add", biased, zero), _REAL), _ROUNDING_SHIFT + 1023)
    # log(1 + f) = 2 atanh(s) = f - s f + s^3 (2/3 + 2/5 s^2 + ...)
    s = g("div", f, g("add", f, 2))
    square = g("mul", s, s)
    series = g("mul", square, _polynomial(g, _ATANH_SERIES, square))
    return g.select(is_subnormal, g("sub", k, 64), k), g("sub", f, g("mul", s, g("sub", f, series)))


def log(g: SsaGraph, given: SsaNode) -> SsaNode:
    """Return the natural logarithm: -inf at zero, and NaN below."""
    x = g.convert(given, _REAL)
    k, rest = _split_log(g, x)
    value = g("add", g("mul", k, _LN2_HIGH), g("add", rest, g("mul", k, _LN2_LOW)))
    value = g.select(g("eq", x, 0), -np.inf, g.select(g("lt", x, np.inf), value, x))
    return g.convert(g.select(g("lt", x, 0), np.nan, value), given.dtype)


def power(g: SsaGraph, base: SsaNode, exponent: SsaNode) -> SsaNode:
    """Return base^exponent, with the special cases of zero, infinity, NaN and a negative base."""
    x, y = g.convert(base, _REAL), g.clip(g.convert(exponent, _REAL), -(2.0**64), 2.0**64)
    size = g("abs", x)
    k, rest = _split_log(g, size)
    # In |x|^y = 2^(y k) m^y, the leading bits of y times k are exact.
    high = g.bitcast(g("and", g.bitcast(y, _BITS), -(1 << 20)), _REAL)
    exact = g("mul", high, k)
    small = g("add", g("mul", g("mul", g("sub", y, high), k), math.log(2)), g("mul", y, rest))
    whole = g("rint", g("add", exact, g("mul", small, 1 / math.log(2))))
    small = g("add", small, g("mul", g("sub", exact, whole), math.log(2)))
    value = _scaled_exp(g, g.clip(small, -1, 1), g.clip(whole, -1400, 1400))

    is_zero = g("eq", size, 0)
    limit = g.select(g("xor", is_zero, g("lt", y, 0)), g.constant(0, _REAL), np.inf)
    value = g.select(g("or", is_zero, g("eq", size, np.inf)), limit, value)
    half = g("mul", y, 0.5)
    signed = g.select(g("eq", half, g("rint", half)), value, g("neg", value))
    unreal = g.select(g("eq", size, np.inf), value, np.nan)
    value = g.select(g("lt", x, 0), g.select(g("eq", y, g("rint", y)), signed, unreal), value)
    value = g.select(g("or", g("ne", x, x), g("ne", y, y)), np.nan, value)
    return g.convert(g.select(g("or", g("eq", y, 0), g("eq", x, 1)), 1, value), base.dtype)
