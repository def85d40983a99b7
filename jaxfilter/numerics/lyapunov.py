"""The Lyapunov equation and the Hurwitz stability test, by the matrix sign function.

Newton's iteration for the sign (Roberts) needs only inverses, so unlike a Schur decomposition it
can be batched, and runs on any device. Here the batch axis comes first.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact

from jaxfilter.numerics import linalg
from jaxfilter.runtime.tracing import with_standard_numerics

MatrixStack = Inexact[Array, "mode state state"]

_MAX_STEPS = 100  # a safeguard: only a root on the imaginary axis fails to converge
_SMALL = 4  # up to here, our own elimination beats a LAPACK call for each matrix


def adjoint(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2).conj()


def _inverse(a: MatrixStack) -> MatrixStack:
    if a.shape[-1] > _SMALL:
        return jnp.linalg.inv(a)
    return jnp.moveaxis(linalg.inverse(jnp.moveaxis(a, 0, -1)), -1, 0)


def _scale_free_norm(a: MatrixStack) -> Array:
    """Return a measure of each matrix's size that does not depend on the units of the states."""
    magnitude = jnp.abs(a)
    return jnp.sqrt((magnitude * magnitude.swapaxes(-1, -2)).sum(axis=(-1, -2), keepdims=True))


def _sign_iteration(
    a: MatrixStack, q: MatrixStack | None
) -> tuple[MatrixStack, MatrixStack | None]:
    """Return sign(A), and twice the solution X of A X + X A* + Q = 0 if that sign is -I."""
    tolerance = jnp.finfo(a.dtype).eps ** 0.5  # convergence is quadratic

    def step(loop: tuple) -> tuple:
        count, a, q, change, _ = loop
        inverse = _inverse(a)
        # Scaling speeds up the first steps, but near the end it would spoil the convergence.
        scale = jnp.sqrt(_scale_free_norm(a) / _scale_free_norm(inverse))
        scale = jnp.where((change > 1e-2) & (scale > 0) & jnp.isfinite(scale), scale, 1)
        new = (a / scale + inverse * scale) / 2
        if q is not None:
            q = (q / scale + scale * (inverse @ q @ adjoint(inverse))) / 2
        # One step more is taken after the last change, which finishes the nilpotent part too.
        moving = (change > tolerance).any()
        change = jnp.abs(new - a).max(axis=(1, 2), keepdims=True)
        return count + 1, new, q, change / jnp.abs(new).max(axis=(1, 2), keepdims=True), moving

    change = jnp.ones((len(a), 1, 1), a.real.dtype)
    loop = (0, a, q, change, jnp.array(True))
    return jax.lax.while_loop(lambda s: s[4] & (s[0] < _MAX_STEPS), step, loop)[1:3]


def _is_minus_identity(sign: MatrixStack) -> Bool[Array, " mode"]:
    """Test a sign matrix. An unstable root would add 2 to its trace, so the tolerance is loose."""
    return jnp.abs(jnp.diagonal(sign, axis1=1, axis2=2) + 1).sum(axis=1) < 1e-2


def is_hurwitz(a: MatrixStack) -> Bool[Array, " mode"]:
    """Whether every eigenvalue has a negative real part."""
    return _is_minus_identity(_sign_iteration(jax.lax.stop_gradient(a), None)[0])


@with_standard_numerics
def lyapunov(a: MatrixStack, q: MatrixStack) -> tuple[MatrixStack, Bool[Array, " mode"]]:
    """Solve A X + X A* + Q = 0 for X, and say whether A is stable. If not, X means nothing."""
    q = q.astype(a.dtype)
    x, decays = _solve_by_sign(*jax.lax.stop_gradient((a, q)))
    return _with_implicit_derivative(a, q, x), decays


@with_standard_numerics
def _solve_by_sign(a: MatrixStack, q: MatrixStack) -> tuple[MatrixStack, Bool[Array, " mode"]]:
    sign, doubled = _sign_iteration(a, q)
    assert doubled is not None
    return doubled / 2, _is_minus_identity(sign)


# `custom_linear_solve` batches an auxiliary result under any `vmap`, which `jacfwd` then refuses.
@jax.custom_jvp
def _with_implicit_derivative(a: MatrixStack, q: MatrixStack, x: MatrixStack) -> MatrixStack:
    """Return the solution `x`, with the derivative that the Lyapunov equation implies."""
    return x


@_with_implicit_derivative.defjvp
@with_standard_numerics
def _solution_jvp(primals: tuple, tangents: tuple) -> tuple[MatrixStack, MatrixStack]:
    a, (da, dq, _), x = primals[0], tangents, _with_implicit_derivative(*primals)
    fixed = jax.lax.stop_gradient(a)
    return x, jax.lax.custom_linear_solve(
        lambda dx: -(a @ dx + dx @ adjoint(a)),
        dq + da @ x + x @ adjoint(da),
        lambda _, right: _solve_by_sign(fixed, right)[0],
        lambda _, right: _solve_by_sign(fixed.swapaxes(1, 2), right)[0],
    )
