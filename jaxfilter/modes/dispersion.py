"""The dispersion relation: each mode's rightmost root, whose real part is its growth rate.

Roots come from the characteristic polynomial where there is one, and otherwise from LAPACK. Their
derivatives come from first-order perturbation theory, not from the iterations.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxfilter.modes import dense, rational
from jaxfilter.modes.state_space import Eigenvalues, StateSpace, is_uniform, map_in_chunks
from jaxfilter.numerics import abscissa, cubic, linalg
from jaxfilter.numerics.abscissa import Roots
from jaxfilter.numerics.linalg import Matrices, identity_like, inverse, nearly_singular_inverse
from jaxfilter.numerics.maximization import bracket_maximum
from jaxfilter.runtime.tracing import with_standard_numerics
from jaxfilter.runtime.xla import computed_once
from jaxfilter.validation.limits import working_entries

_CHUNK = 2**15  # modes at a time, so that the iterations stay in a CPU's cache
_ROUGH_BITS = 17  # of a growth rate in `max_growth_rate`: five digits, enough to constrain a fit
_FINE_POINTS = 16  # between the neighbours of the best sample
_TRUSTED_DIGITS = 0.62  # of the dtype's; a root with fewer is refined from the matrix


def unrefined_rates(system: StateSpace, eigenvalues: Eigenvalues) -> Float[Array, "*mode"]:
    """Return growth rates by the closed form, in one pass. They are NaN where ill-conditioned."""
    unit = rational.scaling(system, jnp.abs(eigenvalues).max())
    table = jax.tree.map(computed_once, rational.characteristic(system, unit))
    polynomial = rational.polynomial_in_s(table, unit, eigenvalues[0])
    real, imaginary = cubic.rightmost_root(polynomial)
    doubtful = cubic.is_ill_conditioned(polynomial, real, imaginary, _TRUSTED_DIGITS)
    rates = jnp.where(doubtful, jnp.nan, real * unit.rate)
    return _zero_if_static(system, eigenvalues, rates)


def _zero_if_static(system: StateSpace, eigenvalues: Eigenvalues, roots: Array) -> Array:
    """If every state is a conserved total, nothing moves in the uniform mode, and its root is 0."""
    is_static = system.conserved == system.states
    return jnp.where(is_uniform(eigenvalues), 0, roots) if is_static else roots


@jax.custom_jvp
def growth_rates(system: StateSpace, eigenvalues: Eigenvalues) -> Float[Array, "*mode"]:
    """Return the real part of `rightmost_roots`, by the closed form alone where that is enough."""
    if not system.has_closed_form(eigenvalues):
        return rightmost_roots(system, eigenvalues).real
    quick = unrefined_rates(system, eigenvalues)
    is_doubtful = jnp.isnan(quick.sum())
    return _once_if(is_doubtful, lambda _: rightmost_roots(system, eigenvalues).real, quick)


@growth_rates.defjvp
@with_standard_numerics
def _growth_rates_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return jax.jvp(lambda *given: rightmost_roots(*given).real, primals, tangents)


def _once_if(flag: Bool[Array, ""], function: Callable[[Array], Array], value: Array) -> Array:
    """Return `function(value)` if `flag`. Unlike a branch, this loop is skipped under vmap too."""
    return jax.lax.while_loop(
        lambda loop: loop[0], lambda loop: (jnp.array(False), function(loop[1])), (flag, value)
    )[1]


def rightmost_roots(system: StateSpace, eigenvalues: Eigenvalues) -> Complex[Array, "*mode"]:
    """Return each mode's eigenvalue of A with the largest real part, conserved totals apart."""
    fixed = jax.lax.stop_gradient(system)
    if system.has_real_polynomials(eigenvalues):
        unit = rational.scaling(fixed, jnp.abs(eigenvalues).max())
        table, size = rational.characteristic(fixed, unit), working_entries(_CHUNK)

        def find(values: Eigenvalues) -> Roots:
            polynomial = rational.polynomial_in_s(table, unit, values[0])
            if system.has_closed_form(values):
                real, imaginary = cubic.rightmost_root(polynomial)
                root = jax.lax.complex(real, imaginary)
                doubtful = cubic.is_ill_conditioned(polynomial, real, imaginary, _TRUSTED_DIGITS)
            else:
                root, doubtful = abscissa.rightmost_root(polynomial, _TRUSTED_DIGITS)

            def refined(root: Roots) -> Roots:
                blur = abscissa.root_error_bound(polynomial, root / unit.rate) * unit.rate
                return _laguerre_refine(fixed, values, root, blur)

            return _once_if(doubtful.any(), refined, root * unit.rate)

    else:
        size = dense.chunk_size(system)

        def find(values: Eigenvalues) -> Roots:
            return linalg.rightmost(linalg.eigenvalues(fixed.matrices(values)))

    def some(values: Eigenvalues) -> Roots:
        return with_derivative(system, values, find(jax.lax.stop_gradient(values)))

    return map_in_chunks(some, eigenvalues, size)


def with_derivative(system: StateSpace, values: Eigenvalues, roots: Roots) -> Roots:
    """Attach derivatives to roots that were found under `stop_gradient`."""
    roots = _with_eigenvalue_derivative(system.matrices(values), roots)
    return _zero_if_static(system, values, roots)


def _laguerre_refine(system: StateSpace, values: Eigenvalues, root: Roots, blur: Array) -> Roots:
    """Refine multiple or clustered roots, which are ill-conditioned in a polynomial but not in A.

    Laguerre's iteration closes in from the right, with its sums taken from the resolvent. `blur`
    bounds each root's error. The start lies safely right of it, and a step far longer than it is
    lost to rounding, and is not taken.
    """
    n, eps = system.states, jnp.finfo(blur.dtype).eps
    blurred = blur > eps**_TRUSTED_DIGITS * jnp.abs(root)

    def step(loop: tuple) -> tuple:
        count, s, moving = loop
        a = system.matrices(values)
        resolvent = inverse(s * identity_like(a) - a)
        first = jnp.trace(resolvent)
        second = (resolvent * resolvent.swapaxes(0, 1)).sum(axis=(0, 1)) / first**2
        move = n / (first * (1 + jnp.sqrt((n - 1) * (n * second - 1))))
        moving &= jnp.isfinite(move) & (jnp.abs(move) < 64 * blur)
        is_unfinished = moving & (jnp.abs(move) > eps**0.85 * jnp.abs(s))
        return count + 1, jnp.where(moving, s - move, s), is_unfinished

    def unfinished(loop: tuple) -> Bool[Array, ""]:
        return (loop[0] < 80) & loop[2].any()

    start = jnp.where(blurred, root + 8 * blur, root)
    return jax.lax.while_loop(unfinished, step, (0, start, blurred))[1]


@jax.custom_jvp
def _with_eigenvalue_derivative(a: Matrices, root: Roots) -> Roots:
    """Return `root`, with the derivative that an eigenvalue of `a` has."""
    return root


@_with_eigenvalue_derivative.defjvp
@with_standard_numerics
def _root_jvp(primals: tuple, tangents: tuple) -> tuple[Roots, Roots]:
    # Next to an eigenvalue the resolvent is its projector, scaled. Equal ones give their mean.
    import equinox.internal as eqxi

    a, root = eqxi.nondifferentiable(primals, msg="Growth rates have first derivatives only.")
    info = jnp.finfo(root.dtype)
    size = jnp.abs(root) + (jnp.abs(a) * identity_like(a).real).max(axis=(0, 1))
    # The offset keeps the resolvent finite, and its square within the dtype's range.
    beside = root + 4 * info.eps * size + info.tiny**0.25
    resolvent = nearly_singular_inverse(beside * identity_like(a) - a)
    projector = resolvent / jnp.trace(resolvent)
    projector = jnp.where(jnp.isfinite(projector), projector, 0)
    return root, (projector.swapaxes(0, 1) * tangents[0]).sum(axis=(0, 1))


def max_growth_rate(system: StateSpace, samples: Float[Array, " sample"]) -> Float[Array, ""]:
    """Return the peak of the dispersion relation over the range of the eigenvalues `samples`.

    It is found on a finer grid around the best sample, and then by parabolic interpolation.
    """
    fixed = jax.lax.stop_gradient(system)

    def finer_grid(rates: Array) -> Float[Array, " point"]:
        first, _, last = bracket_maximum(rates, samples)
        return first + (last - first) * np.linspace(0, 1, _FINE_POINTS, dtype=samples.dtype)

    if system.is_rational:
        unit = rational.scaling(fixed, jnp.abs(samples).max())
        table = jax.tree.map(computed_once, rational.characteristic(fixed, unit))
        in_s = functools.partial(rational.polynomial_in_s, table, unit)
        rough = functools.partial(abscissa.bracket, bits=_ROUGH_BITS)
        points = finer_grid(rough(in_s(samples))[0])
        real, right = rough(in_s(points))
        best = real.argmax()[None]
        root = abscissa.root_at(in_s(points[best]), real[best], right[best])
        root, real = root * unit.rate, real * unit.rate
    else:
        points = finer_grid(rightmost_roots(fixed, samples[None]).real)
        roots = rightmost_roots(fixed, points[None])
        real, best = roots.real, roots.real.argmax()[None]
        root = roots[best]
    on_grid = _with_eigenvalue_derivative(system.matrices(points[None, best]), root)[0].real
    return on_grid + _parabolic_rise(real, best[0])


def _parabolic_rise(values: Float[Array, " point"], best: Int[Array, ""]) -> Float[Array, ""]:
    """Return how far the parabola through the best of evenly spaced values rises above it.

    It is 0 at an end.
    """
    left, middle, right = jax.lax.dynamic_slice(values, (jnp.maximum(best - 1, 0),), (3,))
    bend = 2 * middle - left - right
    inside = (best > 0) & (best < len(values) - 1) & (bend > 0)
    return jnp.where(inside, (left - right) ** 2 / (8 * bend), 0)
