"""The rightmost root of a monic polynomial of degree three at most, in real arithmetic.

Cubics follow Kahan ("To solve a real cubic equation", 1986): an iteration from a start that cannot
fail finds the most isolated root, and the other two are those of a quadratic. Halley's steps take
half as many divisions as Newton's.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxfilter.numerics.polynomials import Polynomial, derivative, horner

_HALLEY_STEPS = 3  # convergence is cubic, so these and one Newton step reach full precision
_PLASTIC = 1.324718  # the root of x^3 = x + 1


def rightmost_root(polynomial: Polynomial) -> tuple[Array, Array]:
    """Return the rightmost root's real part, and the size of its imaginary part."""
    if len(polynomial) == 2:
        return -polynomial[0], jnp.zeros_like(polynomial[0])
    if len(polynomial) == 3:
        return _quadratic_root(*polynomial[:2])
    d, c, b, _ = polynomial
    x = _isolated_root(polynomial)
    # Dividing it out loses no digits if that begins at the right end.
    is_large = jnp.abs(x * x * x) > jnp.abs(d)
    forward = (x + b) * x + c
    reciprocal = 1 / jnp.where(is_large, x, forward)
    constant = jnp.where(is_large, -d * reciprocal, forward)
    linear = jnp.where(is_large, (constant - c) * reciprocal, x + b)
    x = jnp.where(is_large | (forward == 0), x, -d * reciprocal)
    real, imaginary = _quadratic_root(constant, linear)
    return jnp.where(x >= real, x, real), jnp.where(x >= real, 0, imaginary)


def _quadratic_root(constant: Array, linear: Array) -> tuple[Array, Array]:
    """As `rightmost_root`, for s^2 + linear s + constant, in the form that avoids cancellation."""
    middle = -linear / 2
    gap = middle * middle - constant
    half = jnp.sqrt(jnp.abs(gap))
    larger = jnp.where(middle >= 0, middle + half, constant / (middle - half))
    return jnp.where(gap < 0, middle, larger), jnp.where(gap < 0, half, 0)


def _isolated_root(polynomial: Polynomial) -> Array:
    """Return the real root of a cubic that lies farthest from its point of inflection."""
    slopes, centre = derivative(polynomial), polynomial[2] * (-1 / 3)
    value, slope = horner(polynomial, centre), horner(slopes, centre)
    reach = _cube_root_bound(jnp.abs(value))
    reach = jnp.where(slope < 0, _PLASTIC * jnp.maximum(reach, jnp.sqrt(jnp.abs(slope))), reach)

    x = centre - jnp.sign(value) * reach
    for is_halley in [True] * _HALLEY_STEPS + [False]:
        value, slope = horner(polynomial, x), horner(slopes, x)
        if is_halley:
            value, slope = value * slope, slope * slope - 3 * value * (x - centre)
        x -= value / jnp.where(slope > 0, slope, jnp.inf)
    return x


def _cube_root_bound(value: Array) -> Array:
    """Return an upper bound on the cube root, within 8%, from a third of the exponent's bits.

    XLA's own cube root is not vectorized.
    """
    info = jnp.finfo(value.dtype)
    integer, dropped = jnp.dtype(f"int{info.bits}"), info.bits - 32
    leading = (jax.lax.bitcast_convert_type(value, integer) >> dropped).astype(jnp.int32)
    third = leading // 3 + (2 * ((1 - info.minexp) << (info.nmant - dropped))) // 3
    return jax.lax.bitcast_convert_type(third.astype(integer) << dropped, value.dtype) * 1.001


def is_ill_conditioned(
    polynomial: Polynomial, real: Array, imaginary: Array, digits: float
) -> Bool[Array, "..."]:
    """Return whether the root may have less than the share `digits` of the dtype's digits.

    The test is the first-order error bound: the residual and its rounding, over the derivative.
    """

    def size_at_root(coefficients: Polynomial) -> Array:
        x, y = coefficients[-1], 0.0
        for coefficient in reversed(coefficients[:-1]):
            x, y = x * real - y * imaginary + coefficient, x * imaginary + y * real
        return jnp.abs(x) + jnp.abs(y)

    eps, size = jnp.finfo(real.dtype).eps, jnp.abs(real) + imaginary
    error = eps * horner([jnp.abs(c) for c in polynomial], size) + size_at_root(polynomial)
    return ~(2 * error <= eps**digits * size * size_at_root(derivative(polynomial)))
