"""The transfer function of every mode as one ratio of polynomials in s and the eigenvalue.

By Cramer's rule, G = det([[sI - A, -B], [C, D]]) / det(sI - A). Both determinants are expanded
once, as polynomials in s and in the Laplacian's eigenvalue lambda. A mode's gain, variance and
stability then cost a few multiplications, and no linear solve.
"""

import dataclasses
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Inexact

from jaxfilter.modes.state_space import CouplingSparsity, StateSpace
from jaxfilter.numerics.determinants import UNROLLED_ROWS, determinant
from jaxfilter.numerics.polynomials import horner, is_stable, squared_h2_norm, taylor_shift
from jaxfilter.runtime.xla import computed_once

Block = Array | list[list[Array | None]]  # a small one is held scalar by scalar

_EXPANDED_SOURCES = 3  # with more, one vmapped expansion compiles sooner than one for each


class Coefficient(NamedTuple):
    """The coefficient of one power of s, which is a polynomial in the eigenvalue."""

    powers: list[Array]
    uniform: Array | None  # its value at the eigenvalue 0, if totals are held there

    def at(self, x: Array) -> Array:
        value = horner(self.powers, x)
        return value if self.uniform is None else jnp.where(x == 0, self.uniform, value)


Expansion = list[Coefficient]  # lowest power of s first


class Scaling(NamedTuple):
    """Units for s and the eigenvalue that keep the coefficients in float32's range.

    They are powers of two near the typical rate and the largest eigenvalue, so scaling is exact.
    """

    rate: Float[Array, ""] | float
    eigenvalue: Float[Array, ""] | float


def _power_of_two(logarithm: Array) -> Array:
    """2 to the rounded `logarithm`, exactly; 1 if it is not finite."""
    info = jnp.finfo(logarithm.dtype)
    exponent = jnp.where(jnp.abs(logarithm) < -info.minexp, jnp.round(logarithm), 0)
    bits = (exponent.astype(f"int{info.bits}") + (1 - info.minexp)) << info.nmant
    return jax.lax.bitcast_convert_type(bits, logarithm.dtype)


def scaling(system: StateSpace, radius: Float[Array, ""]) -> Scaling:
    """Choose the `Scaling` for a system whose largest eigenvalue has the size `radius`."""
    a = jnp.abs(jax.lax.stop_gradient(system.a))
    if a.dtype == jnp.float64 and system.states <= 4 and not system.nested:
        return Scaling(1.0, 1.0)  # these powers cannot leave float64's range
    # Products around cycles do not depend on the units of the states.
    cycles = jnp.stack([(m * m.T).max(axis=1) for m in (a[0], horner(list(a), radius))])
    present = cycles > 0
    typical = jnp.log2(jnp.where(present, cycles, 1)).sum() / (2 * present.sum(dtype=a.dtype))
    return Scaling(_power_of_two(typical), _power_of_two(jnp.log2(radius)))


def _expand(
    parts: list[Block], system: StateSpace, in_s: bool, uniform: Expansion | None
) -> Expansion:
    """Expand det(s E + sum_j lambda^j parts[j]), where E has a 1 on the diagonal for each state."""
    size, n, order = len(parts[0]), system.states, len(parts) - 1
    terms: dict = {(0, power): part for power, part in enumerate(parts)}
    if in_s:
        terms[1, 0] = [[1.0 if i == j < n else None for j in range(size)] for i in range(size)]
    sparsity = system.sparsity
    if sparsity and size > n:  # bordered by B and C
        sparsity = (*((*row, n) for row in sparsity), tuple(range(size)))
    found = determinant(terms, (n * in_s, system.rank), sparsity)
    zero = jnp.zeros((), system.a.dtype)
    rows = n if system.coupled and not system.coupled.ends else size  # that eigenvalues reach
    degrees = [min(order * (rows - i), system.rank) for i in range(n * in_s + 1)]
    powers = [[found.get((i, j), zero) for j in range(top + 1)] for i, top in enumerate(degrees)]
    return [Coefficient(c, uniform[i].powers[0] if uniform else None) for i, c in enumerate(powers)]


def _part_scales(system: StateSpace, unit: Scaling) -> list[Array | float]:
    return [1.0, *(unit.eigenvalue**power for power in range(1, len(system.a)))]


def _blocks(
    rows: list[list[tuple[Array, Array | float]]], coupled: CouplingSparsity | None
) -> Block:
    """Assemble a block matrix from (block, factor) pairs.

    A small one is a nested list of scalars, with None where `coupled` says that an entry is zero.
    """
    if sum(len(row[0][0]) for row in rows) > UNROLLED_ROWS:
        return jnp.block([[block * factor for block, factor in row] for row in rows])

    def entry(block: Array, is_in_a: bool, i: int, j: int) -> Array | None:
        may_be_nonzero = coupled is None or ((i, j) in coupled.entries if is_in_a else coupled.ends)
        return block[i, j] if may_be_nonzero else None

    entries = []
    for r, row in enumerate(rows):
        scaled = [block * factor for block, factor in row]
        columns = [(c, j) for c, block in enumerate(scaled) for j in range(block.shape[1])]
        for i in range(len(scaled[0])):
            entries.append([entry(scaled[c], r == c == 0, i, j) for c, j in columns])
    return entries


def characteristic(system: StateSpace, unit: Scaling, in_s: bool = True) -> Expansion:
    """Return the characteristic polynomial det(sI - A), with s and lambda divided by `unit`.

    Without `in_s`, only its value at s = 0 is expanded.
    """
    parts = [
        _blocks([[(system.a[part], -scale / unit.rate)]], system.coupled if part else None)
        for part, scale in enumerate(_part_scales(system, unit))
    ]
    uniform = characteristic(system.uniform_mode(), unit, in_s) if system.conserved else None
    return _expand(parts, system, in_s, uniform)


def numerator(system: StateSpace, unit: Scaling, source: int, in_s: bool = True) -> Expansion:
    """Return the transfer function's numerator, det(sI - A) (D + C (sI - A)^-1 B).

    It is for the first readout and this source. Without `in_s`, only s = 0 is expanded.
    """
    column, parts = slice(source, source + 1), []
    for part, scale in enumerate(_part_scales(system, unit)):
        per_rate = -scale / unit.rate
        above = [(system.a[part], per_rate), (system.b[part, :, column], per_rate)]
        below = [(system.c[part, :1], scale), (system.d[part, :1, column], scale)]
        parts.append(_blocks([above, below], system.coupled if part else None))
    uniform = numerator(system.uniform_mode(), unit, source, in_s) if system.conserved else None
    return _expand(parts, system, in_s, uniform)


def polynomial_in_s(table: Expansion, unit: Scaling, eigenvalues: Array) -> list[Array]:
    """Evaluate an expansion at each eigenvalue, which leaves each mode's polynomial in s."""
    x = eigenvalues * (1 / unit.eigenvalue)
    return [jnp.broadcast_to(c.at(x), x.shape).astype(jnp.result_type(x, *c.powers)) for c in table]


def gain(system: StateSpace, unit: Scaling, eigenvalues: Array) -> Inexact[Array, "source *mode"]:
    """Return the DC gain from each source to the first readout."""
    (below,) = polynomial_in_s(characteristic(system, unit, in_s=False), unit, eigenvalues)
    tops = (numerator(system, unit, source, in_s=False) for source in range(system.b.shape[-1]))
    return jnp.stack([polynomial_in_s(top, unit, eigenvalues)[0] / below for top in tops])


def gain_curve(system: StateSpace, unit: Scaling) -> Partial:
    """`gain` from the first source, with its two polynomials worked out beforehand."""
    tables = numerator(system, unit, 0, in_s=False), characteristic(system, unit, in_s=False)
    top, bottom = (jax.tree.map(computed_once, table[0]) for table in tables)
    return Partial(_ratio, top, bottom, 1 / unit.eigenvalue)


def _ratio(
    top: Coefficient, bottom: Coefficient, scale: Array | float, eigenvalues: Array
) -> Array:
    x = eigenvalues * scale
    return jnp.broadcast_to(top.at(x) / bottom.at(x), x.shape)


def _numerators(system: StateSpace, unit: Scaling) -> list[Expansion]:
    """Return the `numerator` of each source."""
    sources = range(system.b.shape[-1])
    if len(sources) <= _EXPANDED_SOURCES:
        return [numerator(system, unit, source) for source in sources]

    def one(b: Array, d: Array) -> Expansion:
        return numerator(dataclasses.replace(system, b=b[..., None], d=d[..., None]), unit, 0)

    tables = jax.vmap(one, -1)(system.b, system.d)
    return [jax.tree.map(operator.itemgetter(source), tables) for source in sources]


def variance(system: StateSpace, unit: Scaling, eigenvalues: Array) -> Float[Array, "*mode"]:
    """Return the first readout's variance under unit white noise: the squared H2 norm."""
    tables = characteristic(system, unit), _numerators(system, unit)
    bottom, numerators = jax.tree.map(computed_once, tables)
    tops = [polynomial_in_s(table[:-1], unit, eigenvalues) for table in numerators]
    for top, strength in zip(tops, system.strengths(eigenvalues[None]), strict=True):
        top[:] = top if strength is None else [c * strength for c in top]
    return squared_h2_norm(polynomial_in_s(bottom, unit, eigenvalues), tops) * unit.rate


def is_hurwitz(table: Expansion, unit: Scaling, eigenvalues: Array) -> Bool[Array, "*mode"]:
    """Apply the Routh-Hurwitz criterion to each mode's characteristic polynomial."""
    return is_stable(polynomial_in_s(table, unit, eigenvalues))


def is_hurwitz_between(table: Expansion, unit: Scaling, low: Array, high: Array) -> Bool[Array, ""]:
    """Return true if all eigenvalues from `low` to `high` are proven stable (Kharitonov).

    Polynomials whose coefficients lie in intervals are all stable if four of their corners are. The
    test is sufficient, but not necessary.
    """
    middle, half = ((high + sign * low) * (0.5 / unit.eigenvalue) for sign in (1, -1))
    corners = []
    for power, coefficient in enumerate(table):
        centre, *slopes = taylor_shift(coefficient.powers, middle)
        radius = horner([0, *map(jnp.abs, slopes)], half)
        corners.append(centre + np.roll([1, 1, -1, -1], power).astype(half.dtype) * radius)
    stands_apart = table[0].uniform is not None and high == 0
    return jax.lax.map(is_stable, corners).all() & jnp.logical_not(stands_apart)
