"""The rightmost eigenvalue of each mode. Its real part is the growth rate."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from jaxfilter.kernels import general, reduced
from jaxfilter.kernels.linalg import Matrices, identity_like, inverse
from jaxfilter.kernels.polynomials import (
    Polynomial,
    derivative,
    horner,
    is_stable,
    routh,
    shifted,
)
from jaxfilter.kernels.system import Eigenvalues, System, in_chunks, is_uniform
from jaxfilter.tracing import with_own_rules

Roots = Complex[Array, " mode"]

_CHUNK = 2**15


def rightmost(system: System, eigenvalues: Eigenvalues) -> Complex[Array, "*mode"]:
    """The eigenvalue of A with the largest real part, leaving out those of held totals."""
    fixed = jax.lax.stop_gradient(system)
    if system.reducible and not jnp.iscomplexobj(eigenvalues):
        unit = reduced.units(fixed, jnp.abs(eigenvalues).max())
        table, size = reduced.characteristic(fixed, unit), _CHUNK

        def find(values: Eigenvalues) -> Roots:
            root, blur = _polynomial_root(reduced.in_s(table, unit, values[0]))
            return _sharpen(fixed, values, root * unit.rate, blur * unit.rate)

    else:
        size = general.chunk_size(system)

        def find(values: Eigenvalues) -> Roots:
            a = jnp.moveaxis(fixed.matrices(values), -1, 0)
            roots = jnp.linalg.eigvals(jnp.where(jnp.isfinite(a), a, 0))
            return jnp.take_along_axis(roots, roots.real.argmax(axis=1)[:, None], axis=1)[:, 0]

    def some(values: Eigenvalues) -> Roots:
        root = _as_function_of(system.matrices(values), find(jax.lax.stop_gradient(values)))
        return jnp.where(is_uniform(values), 0, root) if system.held == system.states else root

    return in_chunks(some, eigenvalues, size)


def _polynomial_root(polynomial: Polynomial) -> tuple[Roots, Float[Array, " mode"]]:
    """The rightmost root, and how far rounding in the coefficients can have moved it.

    Its real part is the least shift that passes Routh's test. That is found one bit of the
    floating-point number at a time, which cannot fail and is exact for small roots too.
    """
    dtype = polynomial[0].dtype
    info = jnp.finfo(dtype)
    integer = jnp.dtype(f"int{info.bits}")
    decays = is_stable(polynomial)
    sign = jnp.where(decays, -1, 1).astype(dtype)
    # No root is larger than this (Fujiwara), so no trial need overflow.
    degree, magnitudes = len(polynomial) - 1, [jnp.abs(coefficient) for coefficient in polynomial]
    largest = 2 * functools.reduce(
        jnp.maximum, [m ** (1 / (degree - k)) for k, m in enumerate(magnitudes[:-1])]
    )

    def shift(bits: Array) -> Array:
        return sign * jax.lax.bitcast_convert_type(bits, dtype)

    def set_bit(index: Array, bits: Array) -> Array:
        trial = bits | (jnp.ones((), integer) << (info.bits - 2 - index).astype(integer))
        passes = is_stable(shifted(polynomial, shift(trial)))
        return jnp.where((passes == decays) & (jnp.abs(shift(trial)) < largest), trial, bits)

    bits = jax.lax.fori_loop(0, info.bits - 1, set_bit, jnp.zeros(decays.shape, integer))
    real = shift(bits)
    root = jax.lax.complex(real, jnp.zeros_like(real))

    def rounding(s: Roots) -> Array:
        return info.eps * horner(magnitudes, jnp.abs(s)) + info.tiny

    if len(polynomial) > 2:
        # A pair on the axis is the root of the table's quadratic row.
        column, _ = routh(
            shifted(polynomial, shift(bits + jnp.where(decays, 0, 1).astype(integer)))
        )
        pair = jax.lax.complex(real, jnp.sqrt(jnp.abs(column[-1] / column[-3])))
        misfits = [jnp.abs(horner(polynomial, s)) / rounding(s) for s in (root, pair)]
        root = jnp.where((misfits[1] < misfits[0]) & (misfits[0] > 100), pair, root)
    # The root moves by the least of (rounding / k-th Taylor coefficient)^(1/k).
    blur, taylor = jnp.full_like(real, jnp.inf), polynomial
    error = rounding(root) + jnp.abs(horner(polynomial, root))
    for order in range(1, len(polynomial)):
        taylor = [coefficient / order for coefficient in derivative(taylor)]
        blur = jnp.fmin(blur, (error / jnp.abs(horner(taylor, root))) ** (1 / order))
    return root, blur


def _resolvent(a: Matrices, s: Roots) -> Matrices:
    return inverse(s * identity_like(a) - a)


def _sharpen(system: System, values: Eigenvalues, root: Roots, blur: Array) -> Roots:
    """Refine roots that repeat or crowd, which a polynomial blurs but the matrix does not.

    Laguerre's iteration closes in from the right, with its sums taken from the resolvent.
    """
    n, eps = system.states, jnp.finfo(blur.dtype).eps
    blurred = blur > eps**0.72 * jnp.abs(root)

    def step(loop: tuple) -> tuple:
        count, s, moving = loop
        resolvent = _resolvent(system.matrices(values), s)
        first = jnp.trace(resolvent)
        second = (resolvent * resolvent.swapaxes(0, 1)).sum(axis=(0, 1)) / first**2
        move = n / (first * (1 + jnp.sqrt((n - 1) * (n * second - 1))))
        moving &= jnp.isfinite(move) & (jnp.abs(move) < 64 * blur)
        return (
            count + 1,
            jnp.where(moving, s - move, s),
            moving & (jnp.abs(move) > eps**0.85 * jnp.abs(s)),
        )

    def unfinished(loop: tuple) -> Bool[Array, ""]:
        return (loop[0] < 80) & loop[2].any()

    return jax.lax.while_loop(
        unfinished, step, (0, jnp.where(blurred, root + 8 * blur, root), blurred)
    )[1]


@jax.custom_jvp
def _as_function_of(a: Matrices, root: Roots) -> Roots:
    return root


@_as_function_of.defjvp
@with_own_rules
def _root_jvp(primals: tuple, tangents: tuple) -> tuple[Roots, Roots]:
    # Next to an eigenvalue the resolvent is its projector, scaled. Equal ones give their mean.
    import equinox.internal as eqxi

    a, root = eqxi.nondifferentiable(primals, msg="Growth rates have first derivatives only.")
    info = jnp.finfo(root.dtype)
    size = jnp.abs(root) + (jnp.abs(a) * identity_like(a).real).max(axis=(0, 1))
    resolvent = _resolvent(a, root + 4 * info.eps * size + info.tiny**0.25)
    projector = resolvent / jnp.trace(resolvent)
    projector = jnp.where(jnp.isfinite(projector), projector, 0)
    return root, (projector.swapaxes(0, 1) * tangents[0]).sum(axis=(0, 1))


def highest(system: System, samples: Float[Array, " sample"]) -> Float[Array, ""]:
    """The largest growth rate over the range of the falling eigenvalues `samples`.

    A finer grid around the best sample narrows it down. One loop serves both grids,
    so that the search for roots is compiled once.
    """
    fixed = jax.lax.stop_gradient(system)
    shares = jnp.linspace(0, 1, len(samples), dtype=samples.dtype)

    def narrow(_: int, loop: tuple) -> tuple:
        points = loop[0]
        roots = rightmost(fixed, points[None])
        best = roots.real.argmax()
        first, last = (points[jnp.clip(best + step, 0, len(points) - 1)] for step in (-1, 1))
        return first + (last - first) * shares, points[best], roots[best]

    start = (samples, samples[0], jnp.zeros((), jnp.result_type(samples.dtype, 1j)))
    _, place, root = jax.lax.fori_loop(0, 2, narrow, start)
    return _as_function_of(system.matrices(place[None, None]), root[None])[0].real
