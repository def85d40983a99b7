"""A linearly implicit diffrax solver, so that stiff diffusion does not shorten the step.

It takes `args.inverse(c, y, t)`, the function that applies (I - c J)^-1 with the Jacobian J at y.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

Time = float | int | jax.Array | np.ndarray
Flag = bool | jax.Array | np.ndarray

# ROS34PW2 (Rang and Angermann, 2005): L-stable, and of order 3 even if J is inexact.
_GAMMA = 0.435866521508459
_ALPHAS = ((), (0.87173304301691801,), (0.84457060015369423, -0.11299064236484185), (0.0, 0.0, 1.0))
_GAMMAS = (
    (),
    (-0.87173304301691801,),
    (-0.90338057013044082, 0.054180672388095326),
    (0.24212380706095346, -1.2232505839045147, 0.54526025533510214),
)
_WEIGHTS = (0.24212380706095346, -1.2232505839045147, 1.545260255335102, _GAMMA)
_EMBEDDED = (0.37810903145369372, -0.096042292212423178, 0.5, 0.2179332607542295)


class Helpers(NamedTuple):
    inverse: Callable
    allowed_error: Callable
    first_step: Time
    shortest_step: Time


class AdaptiveSteps(diffrax.PIDController):
    """Given `dt0`, diffrax checks it by a call to Python, and no cache can hold such a program."""

    def init(
        self,
        terms: diffrax.AbstractTerm,
        t0: Time,
        t1: Time,
        y0: jax.Array,
        dt0: Time | None,
        args: Helpers,
        func: Callable,
        error_order: Time | None,
    ) -> tuple:
        return super().init(terms, t0, t1, y0, args.first_step, args, func, error_order)


class Rosenbrock(diffrax.AbstractAdaptiveSolver):
    """A Rosenbrock W-method whose error estimate is a multiple of `args.allowed_error`."""

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., Any]] = diffrax.LocalLinearInterpolation

    def init(
        self, terms: diffrax.AbstractTerm, t0: Time, t1: Time, y0: jax.Array, args: Helpers
    ) -> None:
        return None

    def func(
        self, terms: diffrax.AbstractTerm, t0: Time, y0: jax.Array, args: Helpers
    ) -> jax.Array:
        return terms.vf(t0, y0, args)

    def order(self, terms: diffrax.AbstractTerm) -> int:
        return 3

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: Time,
        t1: Time,
        y0: jax.Array,
        args: Helpers,
        solver_state: None,
        made_jump: Flag,
    ) -> tuple:
        step = t1 - t0
        inverse = args.inverse(_GAMMA * step, y0, t0)
        alphas, gammas = (
            jnp.array([row + (0.0,) * (4 - len(row)) for row in t], y0.dtype)
            for t in (_ALPHAS, _GAMMAS)
        )

        # A loop over the stages compiles the transforms once.
        def stage(i: jax.Array, stages: jax.Array) -> jax.Array:
            carried = jnp.tensordot(gammas[i] / _GAMMA, stages, 1)
            rates = terms.vf(
                t0 + step * alphas[i].sum(), y0 + jnp.tensordot(alphas[i], stages, 1), args
            )
            return stages.at[i].set(inverse(step * rates + carried) - carried)

        stages = jax.lax.fori_loop(0, 4, stage, jnp.zeros((4, *y0.shape), y0.dtype))
        weights, embedded = jnp.array([_WEIGHTS, _EMBEDDED], y0.dtype)
        y1 = y0 + jnp.tensordot(weights, stages, 1)
        error = jnp.tensordot(weights - embedded, stages, 1) / args.allowed_error(y0, y1)
        # The controller lengthens an accepted step only if its error is well under 1.
        error = jnp.where(step <= args.shortest_step, jnp.minimum(jnp.abs(error), 0.5), error)
        error = jnp.where(jnp.isnan(error), jnp.inf, error)
        return y1, error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful
