"""Polynomials: Horner's rule, the Routh-Hurwitz criterion, H2 norms and real roots.

A polynomial is a list of coefficients, lowest power first. Each may be an array, for a batch.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfilter.numerics.bisection import bisect

Polynomial = Sequence[Any]  # arrays, or numbers where a coefficient is constant


def horner(polynomial: Polynomial, x: Array) -> Array:
    """Evaluate the polynomial at `x`."""
    value = polynomial[-1]
    for coefficient in reversed(polynomial[:-1]):
        value = value * x + coefficient
    return value


def derivative(polynomial: Polynomial) -> list[Array]:
    return [power * coefficient for power, coefficient in enumerate(polynomial)][1:]


def taylor_shift(polynomial: Polynomial, shift: Array) -> list[Array]:
    """The coefficients of p(s + shift)."""
    result = list(polynomial)
    for lowest in range(len(result) - 1):
        for power in reversed(range(lowest, len(result) - 1)):
            result[power] = result[power] + shift * result[power + 1]
    return result


def routh(
    denominator: Polynomial, numerators: Sequence[Polynomial] = ()
) -> tuple[list[Array], Array | float]:
    """The first column of Routh's table, and the summed squared H2 norms of the fractions.

    All roots lie left of the imaginary axis if the column is positive. The norm is Astrom's
    recursion on the same table; each numerator has one coefficient fewer than the denominator.
    """
    a = list(reversed(denominator))
    tops = [list(reversed(numerator)) for numerator in numerators]
    total = 0.0
    for k in range(len(a) - 1):
        for b in tops:
            ratio = b[k] / a[k + 1]
            total = total + ratio * b[k] / (2 * a[k])
            for i in range(k + 2, len(a) - 1, 2):
                b[i] = b[i] - ratio * a[i + 1]
        for i in range(k + 2, len(a) - 1, 2):
            a[i] = a[i] - a[k] / a[k + 1] * a[i + 1]
    return a, total


def squared_h2_norm(denominator: Polynomial, numerators: Sequence[Polynomial]) -> Array:
    """The summed squared H2 norms of fractions with a monic denominator; inf if it is unstable."""
    if len(denominator) > 4:
        column, total = routh(denominator, numerators)
        return jnp.where(all_positive(column), total, jnp.inf)
    # Up to degree three the recursion has a closed form with one division (Newton, Gould, Kaiser).
    if len(denominator) == 2:
        above, below = sum(b0 * b0 for (b0,) in numerators), denominator[0]
    elif len(denominator) == 3:
        a0, a1, _ = denominator
        above, below = sum(b0 * b0 + a0 * b1 * b1 for b0, b1 in numerators), a0 * a1
    else:
        a0, a1, a2, _ = denominator
        # The leading coefficient is usually the same in every mode, so its products come first.
        above = sum(
            a0 * (a1 * (b2 * b2) - b0 * (2 * b2) + b1 * b1) + a2 * (b0 * b0)
            for b0, b1, b2 in numerators
        )
        below = a0 * (a2 * a1 - a0)
    return jnp.where(is_stable(denominator), above / (below + below), jnp.inf)


def all_positive(column: Polynomial) -> Bool[Array, "..."]:
    """Return whether the first column of a Routh table is positive after its leading entry."""
    return functools.reduce(jnp.logical_and, [entry > 0 for entry in column[1:]])


def is_stable(polynomial: Polynomial) -> Bool[Array, "..."]:
    """Return whether a monic polynomial is Hurwitz: every root left of the imaginary axis."""
    if len(polynomial) > 5:
        return all_positive(routh(polynomial)[0])
    # Up to degree four, the criterion of Lienard and Chipart needs no division.
    *lower, _ = polynomial
    if len(lower) == 3:
        lower[1] = lower[2] * lower[1] - lower[0]
    elif len(lower) == 4:
        lower[2] = (lower[3] * lower[2] - lower[1]) * lower[1] - lower[3] ** 2 * lower[0]
    return all_positive([1, *lower])


def real_roots(polynomial: Polynomial, low: Array, high: Array) -> list[Float[Array, ""]]:
    """Return as many points of [low, high] as the degree, among them every change of sign."""
    degree = len(polynomial) - 1
    if degree < 1:
        return []
    if degree > 2:
        return list(_roots_by_bisection(jnp.stack(list(polynomial)), low, high))
    if degree == 1:
        roots = [-polynomial[0] / polynomial[1]]
    else:
        size = functools.reduce(jnp.maximum, map(jnp.abs, polynomial))
        c, b, a = (coefficient / size for coefficient in polynomial)
        half = -0.5 * (b + jnp.copysign(jnp.sqrt(jnp.maximum(b * b - 4 * a * c, 0)), b))
        roots = [half / a, c / half]
    return [jnp.where(root > low, jnp.minimum(root, high), low) for root in roots]


def _roots_by_bisection(coefficients: Array, low: Array, high: Array) -> Array:
    """Find the real roots of each derivative in turn, from the highest down to the polynomial.

    Each is monotone between the roots of the one before, so bisection misses none.
    """
    degree = len(coefficients) - 1
    binomials = [[math.comb(k, order) for k in range(degree + 1)] for order in range(degree)]
    scaled = [coefficients * np.array(row, coefficients.dtype) for row in binomials]
    table = jnp.stack([jnp.roll(scaled[order], -order) for order in reversed(range(degree))])

    def level(turns: Array, row: Array) -> tuple[Array, None]:
        polynomial = list(row)
        left = jnp.concatenate([low[None], turns[:-1]])
        width = turns.at[-1].set(high) - left
        sign = horner(polynomial, left) > 0

        steps = jnp.finfo(row.dtype).nmant + 2
        return bisect(lambda x: (horner(polynomial, x) > 0) == sign, left, width, steps), None

    return jax.lax.scan(level, jnp.full(degree, high), table)[0]
