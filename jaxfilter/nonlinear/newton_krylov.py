"""Matrix-free Newton-Krylov with continuation, on a residual that is already preconditioned."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import bicgstab, gmres
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.nonlinear.residual import SteadyResidual
from jaxfilter.numerics.linalg import tree_where
from jaxfilter.runtime.tracing import with_standard_numerics
from jaxfilter.solvers.base import Fields

_KRYLOV_STEPS = 300
_RELAXATION_STEPS = 1500
_RELAXATION_KRYLOV_STEPS = 25  # a step that needs more is too long
_NEWTON_STEPS = 16
_GMRES_VALUES = 2**13
_ROUNDS, _WANTED_DIGITS, _LEAST_DIGITS = 8, 0.75, 0.5  # of a solve for derivatives
_STAGES = 400
_LEAST_FALL = 0.9  # of the residual, in each Newton step
_ROUGHEST_SOLVE = 0.02
# The more of its own residual a step in pseudo-time leaves, the shorter is the next.
_LEFT, _DAMPING_FACTORS = (0.03, 0.15, 0.5), (0.4, 0.7, 1.2, 4)
_SHORTEST_STRIDE = 2.0**-12
_SIGN_STRIDE = 2.0**-9  # a positive state may turn negative only in a stride this short


def krylov_solve(
    operator: Callable[[Fields], Fields], right: Fields, precision: float, steps: int
) -> Fields:
    """The solution to a share `precision` of the dtype's digits, or NaN."""
    tolerance = jnp.finfo(right.dtype).eps ** precision
    size = jnp.maximum(jnp.abs(right).max(), jnp.finfo(right.dtype).tiny)
    right = right / size
    x, _ = bicgstab(operator, right, tol=tolerance, maxiter=steps)
    reached = ((operator(x) - right) ** 2).sum() <= (100 * tolerance) ** 2 * (right**2).sum()
    return jnp.where(reached, x * size, jnp.nan)


class _RefinedSolve(NamedTuple):
    x: Fields
    left: Fields
    norm: Float[Array, ""]
    falling: Bool[Array, ""]
    rounds: Int[Array, ""]


def _rough_solve(operator: Callable[[Fields], Fields], right: Fields, share: Array) -> Fields:
    """GMRES cannot break down, but keeps many fields. `right` has the norm 1."""
    if right.size <= _GMRES_VALUES:
        kept = min(right.size, _KRYLOV_STEPS)
        return gmres(
            operator, right, tol=share, restart=kept, maxiter=4, solve_method="incremental"
        )[0]
    # A gradient's right side is often zero for most states, which makes BiCGSTAB break down.
    scatter = jnp.cos(2.4 * jnp.arange(right.size, dtype=right.dtype)).reshape(right.shape)
    guess = right + 0.1 * scatter / right.size**0.5
    return bicgstab(operator, right, guess, tol=share, maxiter=10 * _KRYLOV_STEPS)[0]


@with_standard_numerics
def _refined_solve(operator: Callable[[Fields], Fields], right: Fields) -> Fields:
    """A Krylov method's own residual drifts from the true one, so it begins again from that."""
    info = jnp.finfo(right.dtype)
    size = jnp.maximum(jnp.sqrt((right**2).sum()), info.tiny)
    right = right / size

    def refine(state: _RefinedSolve) -> _RefinedSolve:
        share = jnp.maximum(info.eps**_WANTED_DIGITS / state.norm / 4, info.eps**_LEAST_DIGITS)
        x = state.x + state.norm * _rough_solve(operator, state.left / state.norm, share)
        norm = jnp.sqrt(((left := right - operator(x)) ** 2).sum())
        falling = norm < state.norm / 2
        kept = (jnp.where(falling, *pair) for pair in zip((x, left, norm), state[:3], strict=True))
        return _RefinedSolve._make((*kept, falling, state.rounds + 1))

    def unfinished(state: _RefinedSolve) -> Bool[Array, ""]:
        return state.falling & (state.norm > info.eps**_WANTED_DIGITS) & (state.rounds < _ROUNDS)

    norm = jnp.sqrt((right**2).sum())
    first = _RefinedSolve(jnp.zeros_like(right), right, norm, jnp.array(True), jnp.int32(0))
    last = jax.lax.while_loop(unfinished, refine, first)
    return jnp.where(last.norm <= 10 * info.eps**_LEAST_DIGITS, last.x * size, jnp.nan)


def tangent_solve(operator: Callable[[Fields], Fields], right: Fields) -> Fields:
    """For derivatives: as precise as rounding allows, or NaN. It can be transposed."""
    return jax.lax.custom_linear_solve(operator, right, _refined_solve, _refined_solve)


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
    """It gives up as soon as the residual stops falling, rather than wander to another branch."""

    def step(state: _NewtonKrylovState) -> _NewtonKrylovState:
        value, jacobian = jax.linearize(residual, state.z)
        size, norm = jnp.abs(value).max(), jnp.sqrt((value**2).sum())
        converged, falling = (
            (size <= tolerance) & jnp.isfinite(norm),
            norm < _LEAST_FALL * state.norm,
        )
        # Solve no more finely than the next Newton step, or the tolerance, can use.
        forcing = jnp.clip(jnp.maximum(size, 0.1 * tolerance / size), max=_ROUGHEST_SOLVE)
        limit = jnp.where(converged | ~falling, 0, _KRYLOV_STEPS)
        move, _ = bicgstab(jacobian, value, tol=forcing, maxiter=limit)
        return _NewtonKrylovState(state.taken + 1, state.z - move, norm, converged, falling)

    far = jnp.array(jnp.inf, guess.dtype)
    first = _NewtonKrylovState(jnp.int32(0), guess, far, jnp.array(False), jnp.array(True))
    return jax.lax.while_loop(_NewtonKrylovState.unfinished, step, first)


class ContinuationState(NamedTuple):
    """The root `z` at `amplitude`, and the direction in which it was last moving."""

    z: Fields
    slope: Fields
    amplitude: Float[Array, ""]
    stride: Float[Array, ""]
    stages: Int[Array, ""]


def continue_branch(
    steady: SteadyResidual, tolerance: Array, wanted: Bool[Array, ""]
) -> ContinuationState:
    """Follow the root from z = 0 at amplitude 0 to amplitude 1, in one stride if it can.

    A long stride that turns a positive state negative has usually jumped to another branch, so it
    is shortened.
    """
    positive, slope = steady.positive_states, steady.prediction

    def stage(path: ContinuationState) -> ContinuationState:
        target = jnp.minimum(path.amplitude + path.stride, 1)
        stride = target - path.amplitude
        guess = path.z + stride * path.slope
        _, z, _, converged, _ = _newton_krylov(
            lambda z: steady.correction(z, target), guess, tolerance
        )
        good = converged & ((stride <= _SIGN_STRIDE) | ~(positive(path.z) & ~positive(z)).any())
        moved = ContinuationState(z, (z - path.z) / stride, target, 2 * stride, path.stages + 1)
        stayed = path._replace(stride=stride / 4, stages=path.stages + 1)
        return tree_where(good, moved, stayed)

    def unfinished(path: ContinuationState) -> Array:
        return (
            wanted
            & (path.amplitude < 1)
            & (path.stride >= _SHORTEST_STRIDE)
            & (path.stages < _STAGES)
        )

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
    """Implicit Euler steps that lengthen into Newton steps, for a root beyond the branch's end."""

    def step(state: _PseudoTransientState) -> _PseudoTransientState:
        z, residual = state.z, steady.stepping(state.damping)
        value, jacobian = jax.linearize(lambda new: residual(new, z), z)
        converged = (jnp.abs(steady.correction(z)) <= tolerance).all()
        new = z - bicgstab(jacobian, value, tol=1e-2, maxiter=_RELAXATION_KRYLOV_STEPS)[0]
        left = jnp.sqrt((residual(new, z) ** 2).sum() / (value**2).sum())
        factor = jnp.select(
            [left < most for most in _LEFT], _DAMPING_FACTORS[:-1], _DAMPING_FACTORS[-1]
        )
        z = jnp.where((left < _LEFT[-1]) & ~converged, new, z)
        return _PseudoTransientState(
            state.taken + 1, z, state.damping * factor.astype(z.dtype), converged
        )

    def unfinished(state: _PseudoTransientState) -> Bool[Array, ""]:
        return wanted & ~state.converged & (state.taken < _RELAXATION_STEPS)

    first = _PseudoTransientState(jnp.int32(0), start, steady.fastest_rate, jnp.array(False))
    last = jax.lax.while_loop(unfinished, step, first)
    return last.z, last.converged
