"""Matrix-free Newton-Krylov with continuation, on a residual that is already preconditioned."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import bicgstab
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.nonlinear.field import Fields
from jaxfilter.tracing import with_own_rules

_KRYLOV_STEPS = 300
_RELAXATION_STEPS = 1500
_RELAXATION_KRYLOV_STEPS = 25  # a step that needs more is too long
_NEWTON_STEPS = 16
_STAGES = 400
_SHORTEST_STRIDE = 2.0**-12
_SIGN_STRIDE = 2.0**-9  # a positive state may turn negative only in a stride this short


def krylov_solve(
    operator: Callable[[Fields], Fields],
    right: Fields,
    precision: float = 0.75,
    steps: int = 10 * _KRYLOV_STEPS,
) -> Fields:
    """The solution to a share `precision` of the dtype's digits, or NaN. It can be transposed."""
    tolerance = jnp.finfo(right.dtype).eps ** precision

    @with_own_rules
    def run(operator: Callable[[Fields], Fields], right: Fields) -> Fields:
        size = jnp.maximum(jnp.abs(right).max(), jnp.finfo(right.dtype).tiny)
        right = right / size
        x, _ = bicgstab(operator, right, tol=tolerance, maxiter=steps)
        reached = ((operator(x) - right) ** 2).sum() <= (100 * tolerance) ** 2 * (right**2).sum()
        return jnp.where(reached, x * size, jnp.nan)

    return jax.lax.custom_linear_solve(operator, right, run, run)


def _newton(
    residual: Callable[[Fields], Fields], guess: Fields, tolerance: Array
) -> tuple[Fields, Bool[Array, ""]]:
    """It gives up as soon as the residual stops falling, rather than wander to another branch."""

    def step(loop: tuple) -> tuple:
        count, z, last, _, _ = loop
        value, jacobian = jax.linearize(residual, z)
        size, norm = jnp.abs(value).max(), jnp.sqrt((value**2).sum())
        # XLA's max may skip NaN; a sum never does.
        converged, falling = (size <= tolerance) & jnp.isfinite(norm), norm < 0.9 * last
        # Solve no more finely than the next Newton step, or the tolerance, can use.
        forcing = jnp.clip(jnp.maximum(size, 0.1 * tolerance / size), max=0.02)
        limit = jnp.where(converged | ~falling, 0, _KRYLOV_STEPS)
        move, _ = bicgstab(jacobian, value, tol=forcing, maxiter=limit)
        return count + 1, z - move, norm, converged, falling

    loop = (0, guess, jnp.array(jnp.inf, guess.dtype), jnp.array(False), jnp.array(True))
    _, z, _, converged, _ = jax.lax.while_loop(
        lambda s: ~s[3] & s[4] & (s[0] < _NEWTON_STEPS), step, loop
    )
    return z, converged


class Path(NamedTuple):
    """The root `z` at `amplitude`, and the direction in which it was last moving."""

    z: Fields
    slope: Fields
    amplitude: Float[Array, ""]
    stride: Float[Array, ""]
    stages: Int[Array, ""]


def follow(
    residual: Callable[[Fields, Array], Fields],
    positive: Callable[[Fields], Array],
    slope: Fields,
    tolerance: Array,
    wanted: Bool[Array, ""],
) -> Path:
    """Follow the root from z = 0 at amplitude 0 to amplitude 1, in one stride if it can.

    `positive(z)` says which states are positive everywhere. A long stride that loses one has
    usually jumped to a branch with negative concentrations, so it is shortened.
    """

    def stage(path: Path) -> Path:
        target = jnp.minimum(path.amplitude + path.stride, 1)
        stride = target - path.amplitude
        z, converged = _newton(
            lambda z: residual(z, target), path.z + stride * path.slope, tolerance
        )
        good = converged & ((stride <= _SIGN_STRIDE) | ~(positive(path.z) & ~positive(z)).any())
        moved = Path(z, (z - path.z) / stride, target, 2 * stride, path.stages + 1)
        stayed = path._replace(stride=stride / 4, stages=path.stages + 1)
        return jax.tree.map(lambda a, b: jnp.where(good, a, b), moved, stayed)

    def unfinished(path: Path) -> Array:
        return (
            wanted
            & (path.amplitude < 1)
            & (path.stride >= _SHORTEST_STRIDE)
            & (path.stages < _STAGES)
        )

    zero = jnp.zeros((), slope.dtype)
    return jax.lax.while_loop(
        unfinished, stage, Path(jnp.zeros_like(slope), slope, zero, zero + 1, jnp.int32(0))
    )


def relax(
    steady: Callable[[Fields], Fields],
    stepping: Callable[[Array], Callable[[Fields, Fields], Fields]],
    start: Fields,
    rate: Array,
    tolerance: Array,
    wanted: Bool[Array, ""],
) -> tuple[Fields, Bool[Array, ""]]:
    """Implicit Euler steps that lengthen into Newton steps, for a root beyond the branch's end.

    `stepping(rate)(z, before)` is the residual of a step of length 1 / rate from `before`.
    """

    def step(loop: tuple) -> tuple:
        count, z, damping, _ = loop
        residual = stepping(damping)
        value, jacobian = jax.linearize(lambda new: residual(new, z), z)
        converged = (jnp.abs(steady(z)) <= tolerance).all()
        new = z - bicgstab(jacobian, value, tol=1e-2, maxiter=_RELAXATION_KRYLOV_STEPS)[0]
        # How much of the step's own residual is left says whether it was too long.
        left = jnp.sqrt((residual(new, z) ** 2).sum() / (value**2).sum())
        factor = jnp.where(
            left < 0.03, 0.4, jnp.where(left < 0.15, 0.7, jnp.where(left < 0.5, 1.2, 4))
        )
        return count + 1, jnp.where((left < 0.5) & ~converged, new, z), damping * factor, converged

    loop = (0, start, rate, jnp.array(False))
    _, z, _, converged = jax.lax.while_loop(
        lambda s: wanted & ~s[3] & (s[0] < _RELAXATION_STEPS), step, loop
    )
    return z, converged
