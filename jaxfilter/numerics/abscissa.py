"""The rightmost root of a monic polynomial of any degree. Its real part is the spectral abscissa.

The abscissa is the least shift of the polynomial that passes the Routh-Hurwitz test. It is bisected
on the bits of a floating-point number, which cannot fail, and is as precise for a small root as for
a large one.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxfilter.numerics import cubic
from jaxfilter.numerics.bisection import bisect
from jaxfilter.numerics.polynomials import (
    Polynomial,
    derivative,
    horner,
    is_stable,
    routh,
    taylor_shift,
)

Roots = Complex[Array, " mode"]

_OCTAVE_BITS = 7  # a root more than 2^128 times smaller than the largest counts as zero
_BITS_BEFORE_NEWTON = 9  # close enough for Newton's method, unless roots crowd
_NEWTON_STEPS = 3  # each doubles the bits, so three take 9 to all 53


class _BitBisection:
    """Bisection for the abscissa, on the integer `pattern` of bits that encodes its size.

    Positive floats are ordered as their bit patterns are. The first steps so find the exponent, and
    each later one a bit of the mantissa. A count of bits is negative within the exponent.
    """

    def __init__(self, polynomial: Polynomial) -> None:
        self._polynomial, self._decays = polynomial, is_stable(polynomial)
        self._info = jnp.finfo(polynomial[0].dtype)
        self._integer = jnp.dtype(f"int{self._info.bits}")
        span = 1 << (self._info.nmant + _OCTAVE_BITS)
        self.least = jnp.maximum(_fujiwara_bound(polynomial, self._integer) - span, 0)

    def _shift(self, pattern: Array) -> Array:
        size = jax.lax.bitcast_convert_type(pattern, self._info.dtype)
        return jnp.where(self._decays, -size, size)

    def step(self, bits: int | Array) -> Array:
        """Return the spacing of the patterns that have this many leading bits of the mantissa."""
        bits = jnp.minimum(bits, self._info.nmant).astype(self._integer)
        return jnp.ones((), self._integer) << (self._info.nmant - bits)

    def narrowed(self, pattern: Array, known: int | Array, bits: int | Array) -> Array:
        """Refine `pattern` from `known` leading bits of the mantissa to `bits`."""

        def is_unchanged(trial: Array) -> Array:
            return is_stable(taylor_shift(self._polynomial, self._shift(trial))) == self._decays

        return bisect(is_unchanged, pattern, self.step(known), bits - known)

    def ends(self, pattern: Array, bits: int | Array) -> tuple[Array, Array]:
        """Return the abscissa that a pattern stands for, and a point just right of the true one."""
        real = jnp.where(pattern > self.least, self._shift(pattern), 0)
        return real, self._shift(jnp.where(self._decays, pattern, pattern + self.step(bits)))


def bracket(polynomial: Polynomial, bits: int) -> tuple[Array, Array]:
    """The abscissa to `bits` leading bits, and a point just right of it."""
    bisection = _BitBisection(polynomial)
    return bisection.ends(bisection.narrowed(bisection.least, -_OCTAVE_BITS, bits), bits)


class _RefinementState(NamedTuple):
    bits: Int[Array, ""]
    pattern: Int[Array, " mode"]
    root: Roots
    is_certain: Bool[Array, " mode"]


def rightmost_root(polynomial: Polynomial, digits: float) -> tuple[Roots, Bool[Array, " mode"]]:
    """Return the rightmost root, and whether it may have less than the share `digits` of digits.

    Newton's method takes over from a few bits. If the Routh-Hurwitz test does not confirm its root,
    as where roots crowd, the bisection goes on to the last bit.
    """
    bisection, info = _BitBisection(polynomial), jnp.finfo(polynomial[0].dtype)
    slopes = derivative(polynomial)

    def newton(_: int, s: Roots) -> Roots:
        slope = horner(slopes, s)
        return s - horner(polynomial, s) * slope.conj() * (1 / (slope.real**2 + slope.imag**2))

    def attempt(last: _RefinementState) -> _RefinementState:
        is_first = last.bits < 0
        bits = jnp.where(is_first, jnp.int32(_BITS_BEFORE_NEWTON), info.nmant)
        pattern = bisection.narrowed(last.pattern, last.bits, bits)
        start = root_at(polynomial, *bisection.ends(pattern, bits))
        root = jax.lax.fori_loop(0, _NEWTON_STEPS, newton, start)
        beyond = root.real + info.eps**digits * (jnp.abs(root.real) + jnp.abs(root.imag))
        is_certain = is_first & is_stable(taylor_shift(polynomial, beyond))
        stricter = digits + 0.15  # so that the root is well inside what Routh's test confirmed
        is_certain &= ~cubic.is_ill_conditioned(polynomial, root.real, abs(root.imag), stricter)
        root = jnp.where(last.is_certain, last.root, jnp.where(is_certain, root, start))
        return _RefinementState(bits, pattern, root, last.is_certain | is_certain)

    def unfinished(last: _RefinementState) -> Bool[Array, ""]:
        return (last.bits < info.nmant) & ~last.is_certain.all()

    zero = jnp.zeros_like(polynomial[0])
    first = _RefinementState(jnp.int32(-_OCTAVE_BITS), bisection.least, zero + 0j, zero > 0)
    last = jax.lax.while_loop(unfinished, attempt, first)
    return last.root, ~last.is_certain


def _fujiwara_bound(polynomial: Polynomial, integer: np.dtype) -> Int[Array, "*mode"]:
    """Return the bits of a power of two above every root's size, so that no trial overflows."""
    info, degree = jnp.finfo(polynomial[0].dtype), len(polynomial) - 1
    octaves = []
    for power, c in enumerate(polynomial[:-1]):
        exponent = jax.lax.bitcast_convert_type(jnp.abs(c), integer) >> info.nmant
        octave = (exponent.astype(jnp.float32) + info.minexp) / (degree - power)
        octaves.append(jnp.where(c == 0, -jnp.inf, octave))
    biased = jnp.ceil(functools.reduce(jnp.maximum, octaves)) + (2 - info.minexp)
    return biased.clip(0, info.maxexp - info.minexp).astype(integer) << info.nmant


def root_at(polynomial: Polynomial, real: Array, right: Array) -> Roots:
    """Return the root with this real part, given the point `right` of it from `bracket`."""
    root = jax.lax.complex(real, jnp.zeros_like(real))
    if len(polynomial) < 3:
        return root
    # A pair on the axis is the root of the table's quadratic row.
    column, _ = routh(taylor_shift(polynomial, right))
    pair = jax.lax.complex(real, jnp.sqrt(jnp.abs(column[-1] / column[-3])))
    misfits = [jnp.abs(horner(polynomial, s)) / _horner_error(polynomial, s) for s in (root, pair)]
    # A real root is preferred unless its residual is far above rounding.
    return jnp.where((misfits[1] < misfits[0]) & (misfits[0] > 100), pair, root)


def _horner_error(polynomial: Polynomial, s: Roots) -> Float[Array, " mode"]:
    """Return a bound on the rounding error of the polynomial's value at `s`."""
    info = jnp.finfo(s.dtype)
    return info.eps * horner([jnp.abs(c) for c in polynomial], jnp.abs(s)) + info.tiny


def root_error_bound(polynomial: Polynomial, root: Roots) -> Float[Array, " mode"]:
    """Return how far the true root may be: the least (error / k-th Taylor coefficient)^(1/k).

    Unlike the first-order bound, this holds for a multiple root too.
    """
    least, taylor = jnp.full_like(root.real, jnp.inf), polynomial
    error = _horner_error(polynomial, root) + jnp.abs(horner(polynomial, root))
    for order in range(1, len(polynomial)):
        taylor = [coefficient / order for coefficient in derivative(taylor)]
        least = jnp.fmin(least, (error / jnp.abs(horner(taylor, root))) ** (1 / order))
    return least
