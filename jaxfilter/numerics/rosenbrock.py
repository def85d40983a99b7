"""One step of a Rosenbrock (linearly implicit Runge-Kutta) method, for stiff equations.

The well-mixed cell uses RODAS, and a whole tissue ROS34PW2. The step is written out because a batch
must run as vector instructions, with the equations compiled once. Library solvers do neither.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.numerics.linalg import reduce_axis

Stages = Float[Array, "stage *state"]


class RosenbrockTableau(NamedTuple):
    """A method's coefficients, in the form that needs no product with the Jacobian J.

    For a step h from x, stage i solves

        (I / (gamma h) - J) u_i = f(x + sum_j a_ij u_j) + sum_j c_ij u_j / h

    (Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.7). The last row of
    `a` gives the new state, and sum_j error_j u_j estimates its local error.
    """

    gamma: float
    a: Float[np.ndarray, "stage+1 stage"]
    c: Float[np.ndarray, "stage stage"]
    error: Float[np.ndarray, " stage"]
    times: Float[np.ndarray, " stage"]  # of the stages, as fractions of the step


def _triangle(*rows: Sequence[float]) -> np.ndarray:
    """Return the strictly lower triangular matrix with these rows below its first."""
    return np.array([(*row, *[0] * (len(rows) + 1 - len(row))) for row in ((), *rows)], float)


def _rodas() -> RosenbrockTableau:
    """Return the tableau of RODAS, which is published in this form."""
    fifth = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895)
    fourth = (3.314825187068521, 2.896124015972201, 0.9986419139977817)
    a = _triangle((1.544,), (0.9466785280815826, 0.2557011698983284), fourth, fifth, (*fifth, 1))
    last = (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136)
    c = _triangle(
        (-5.6688,),
        (-2.430093356833875, -0.2063599157091915),
        (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
        (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616),
        (*last, -6.058818238834054),
    )
    times = np.array([0, 0.386, 0.21, 0.63, 1, 1])
    return RosenbrockTableau(0.25, np.vstack([a, (*fifth, 1, 1)]), c, np.eye(6)[-1], times)


def _ros34pw2() -> RosenbrockTableau:
    """Transform the coefficients from the form in which they are published."""
    gamma = 0.435866521508459
    alphas = _triangle((2 * gamma,), (0.84457060015369423, -0.11299064236484185), (0, 0, 1))
    last = (0.24212380706095346, -1.2232505839045147, 0.54526025533510214)
    gammas = _triangle((-2 * gamma,), (-0.90338057013044082, 0.054180672388095326), last)
    weights = np.array([*last[:2], 1.545260255335102, gamma])
    embedded = np.array([0.37810903145369372, -0.096042292212423178, 0.5, gamma / 2])
    inverse = np.linalg.inv(gammas + gamma * np.eye(4))
    a, error = np.vstack([alphas, weights]) @ inverse, (weights - embedded) @ inverse
    return RosenbrockTableau(gamma, a, -np.tril(inverse, -1), error, alphas.sum(axis=1))


RODAS = _rodas()  # Hairer and Wanner: order 4, L-stable; the last stage is the error estimate
ROS34PW2 = _ros34pw2()  # Rang and Angermann (2005): L-stable, order 3 even with an inexact J

# RODAS's dense output is x + t (dx + (1 - t) (first + t second)). These weigh the stages in each.
_FIRST = 10.12623508344586, -7.487995877610167, -34.80091861555747, -7.992771707568823
_SECOND = -0.6762803392801253, 6.087714651680015, 16.43084320892478, 24.76722511418386
_AT_MIDPOINT = np.r_[_FIRST, 1.025137723295662, 0] + np.r_[_SECOND, -6.594389125716872, 0] / 2


def combine(weights: np.ndarray | Array, stages: Stages) -> Array:
    """Return the sum of the stages, each times its weight."""
    weights = jnp.asarray(weights, stages.dtype)
    return reduce_axis(jnp.add, weights.reshape(-1, *[1] * (stages.ndim - 1)) * stages)


def rosenbrock_step(
    tableau: RosenbrockTableau,
    x: Array,
    step: Array,
    solve_stage: Callable[[Array, Array, Array], Array],
    project: Callable[[Array], Array] = lambda y: y,
) -> tuple[Array, Stages]:
    """Return the state a `step` after `x`, and the stages.

    `solve_stage(y, fraction, extra)` returns (I / (gamma step) - J)^-1 (f(y) + extra), with f taken
    at that fraction of the step. Each point passes through `project` before it is used.
    """
    a, c, times = (jnp.asarray(part, x.dtype) for part in (tableau.a, tableau.c, tableau.times))
    per_step = 1 / step

    def add_stage(i: Array, stages: Stages) -> Stages:
        y = project(x + combine(a[i], stages))
        return stages.at[i].set(solve_stage(y, times[i], combine(c[i], stages) * per_step))

    # A loop over the stages compiles f and the linear solve once.
    stages = jax.lax.fori_loop(0, len(c), add_stage, jnp.zeros((len(c), *x.shape), x.dtype))
    return project(x + combine(a[-1], stages)), stages


def rodas_bulge(stages: Stages) -> Array:
    """Return four times the distance of the trajectory from its chord, amid a RODAS step."""
    return combine(_AT_MIDPOINT, stages)
