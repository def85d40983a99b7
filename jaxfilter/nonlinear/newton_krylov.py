"""The steady state of a whole tissue: Newton-Krylov, with continuation in the input's amplitude.

This stands beside `steady/newton.py` because that one factors a dense Jacobian, which a tissue's is
too large for. Here each Newton step is an inexact, matrix-free solve of a residual that is already
preconditioned.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import bicgstab
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.nonlinear.residual import SteadyResidual
from jaxfilter.numerics.krylov import KRYLOV_STEPS
from jaxfilter.numerics.linalg import tree_where
from jaxfilter.solvers.base import Fields

_RELAXATION_STEPS = 1500  # in pseudo-time, before the search is given up
_RELAXATION_KRYLOV_STEPS = 25  # a step that needs more is too long
_NEWTON_STEPS = 16  # in one stride of the continuation; if more are needed, it is shortened
_STAGES = 400  # strides of the continuation, those that failed included
_LEAST_FALL = 0.9  # each Newton step must cut the residual to this share
# the largest forcing term: the relative residual of a Newton step's linear solve
_ROUGHEST_SOLVE = 0.02
# The more of its own residual a step in pseudo-time leaves, the shorter is the next.
_LEFT, _DAMPING_FACTORS = (0.03, 0.15, 0.5), (0.4, 0.7, 1.2, 4)
# of the input's amplitude. If that fails too, the branch has ended in a fold.
_SHORTEST_STRIDE = 2.0**-12
_SIGN_STRIDE = 2.0**-9  # a positive state may turn negative only in a stride this short


class _NewtonKrylovState(NamedTuple):
    taken: Int[Array, ""]
    z: Fields
    norm: Float[Array, ""]
    converged: Bool[Array, ""]
    falling: Bool[Array, ""]

    def unfinished(self) -> Bool[Array, ""]:
        return ~self.converged & self.falling & (self.taken < _NEWTON_STEPS)


def _newton_krylov(
    residual: Callable[[Fields], Fields], guess: Fields, tolerance: Array
) -> _NewtonKrylovState:
    """Run Newton's method. It stops once the residual stops falling, rather than change branch."""

    def step(state: _NewtonKrylovState) -> _NewtonKrylovState:
        value, jacobian = jax.linearize(residual, state.z)
        size, norm = jnp.abs(value).max(), jnp.sqrt((value**2).sum())
        converged = (size <= tolerance) & jnp.isfinite(norm)
        falling = norm < _LEAST_FALL * state.norm
        # Solve no more finely than the next Newton step, or the tolerance, can use.
        forcing = jnp.clip(jnp.maximum(size, 0.1 * tolerance / size), max=_ROUGHEST_SOLVE)
        limit = jnp.where(converged | ~falling, 0, KRYLOV_STEPS)
        move, _ = bicgstab(jacobian, value, tol=forcing, maxiter=limit)
        return _NewtonKrylovState(state.taken + 1, state.z - move, norm, converged, falling)

    far = jnp.array(jnp.inf, guess.dtype)
    first = _NewtonKrylovState(jnp.int32(0), guess, far, jnp.array(False), jnp.array(True))
    return jax.lax.while_loop(_NewtonKrylovState.unfinished, step, first)


class ContinuationState(NamedTuple):
    """The root `z` at `amplitude`, and the secant `slope` that predicts the next."""

    z: Fields
    slope: Fields
    amplitude: Float[Array, ""]
    stride: Float[Array, ""]
    stages: Int[Array, ""]


def continue_branch(
    steady: SteadyResidual, tolerance: Array, wanted: Bool[Array, ""]
) -> ContinuationState:
    """Follow the root from z = 0 at amplitude 0 to amplitude 1, in one stride if it can.

    This is natural-parameter continuation. A long stride that turns a positive state negative has
    usually jumped to another branch, so it is shortened.
    """
    positive, slope = steady.positive_states, steady.prediction

    def stage(path: ContinuationState) -> ContinuationState:
        target = jnp.minimum(path.amplitude + path.stride, 1)
        stride = target - path.amplitude
        guess = path.z + stride * path.slope
        residual = functools.partial(steady.correction, share=target)
        _, z, _, converged, _ = _newton_krylov(residual, guess, tolerance)
        good = converged & ((stride <= _SIGN_STRIDE) | ~(positive(path.z) & ~positive(z)).any())
        moved = ContinuationState(z, (z - path.z) / stride, target, 2 * stride, path.stages + 1)
        stayed = path._replace(stride=stride / 4, stages=path.stages + 1)
        return tree_where(good, moved, stayed)

    def unfinished(path: ContinuationState) -> Array:
        may_go_on = (path.stride >= _SHORTEST_STRIDE) & (path.stages < _STAGES)
        return wanted & (path.amplitude < 1) & may_go_on

    zero = jnp.zeros((), slope.dtype)
    return jax.lax.while_loop(
        unfinished,
        stage,
        ContinuationState(jnp.zeros_like(slope), slope, zero, zero + 1, jnp.int32(0)),
    )


class _PseudoTransientState(NamedTuple):
    taken: Int[Array, ""]
    z: Fields
    damping: Float[Array, ""]  # 1 over the step
    converged: Bool[Array, ""]


def pseudo_transient(
    steady: SteadyResidual, start: Fields, tolerance: Array, wanted: Bool[Array, ""]
) -> tuple[Fields, Bool[Array, ""]]:
    """Find a root beyond the branch's end, by pseudo-transient continuation.

    Implicit Euler steps follow the tissue roughly, and lengthen into Newton steps as it settles.
    """

    def step(state: _PseudoTransientState) -> _PseudoTransientState:
        z, residual = state.z, steady.stepping(state.damping)
        value, jacobian = jax.linearize(lambda new: residual(new, z), z)
        converged = (jnp.abs(steady.correction(z)) <= tolerance).all()
        # A step in pseudo-time need not be accurate, so two digits of the solve will do.
        new = z - bicgstab(jacobian, value, tol=1e-2, maxiter=_RELAXATION_KRYLOV_STEPS)[0]
        left = jnp.sqrt((residual(new, z) ** 2).sum() / (value**2).sum())
        is_within = [left < most for most in _LEFT]
        factor = jnp.select(is_within, _DAMPING_FACTORS[:-1], _DAMPING_FACTORS[-1])
        z = jnp.where((left < _LEFT[-1]) & ~converged, new, z)
        damping = state.damping * factor.astype(z.dtype)
        return _PseudoTransientState(state.taken + 1, z, damping, converged)

    def unfinished(state: _PseudoTransientState) -> Bool[Array, ""]:
        return wanted & ~state.converged & (state.taken < _RELAXATION_STEPS)

    first = _PseudoTransientState(jnp.int32(0), start, steady.fastest_rate, jnp.array(False))
    last = jax.lax.while_loop(unfinished, step, first)
    return last.z, last.converged
