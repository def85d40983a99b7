"""One step of RODAS, Hairer and Wanner's Rosenbrock method of order 4. It is L-stable.

It is written out because a batch must run as vector instructions, with the cell's equations
compiled once; diffrax's implicit solvers do neither.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.numerics.linalg import reduce_axis
from jaxfilter.steady.well_mixed import Vector, WellMixedCell

GAMMA = 0.25

# The tableau, in the form that needs no product with the Jacobian.
_LAST_A = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895)
_A = (
    (),
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _LAST_A,
    (*_LAST_A, 1),
    (*_LAST_A, 1, 1),  # the result; the last stage is its error
)
_C = (
    (),
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616),
    (
        8.083246795921522,
        -7.981132988064893,
        -31.52159432874371,
        16.31930543123136,
        -6.058818238834054,
    ),
)
# Of the dense output, x + t (move + (1 - t) (first + t second)).
_DENSE = (
    (
        10.12623508344586,
        -7.487995877610167,
        -34.80091861555747,
        -7.992771707568823,
        1.025137723295662,
    ),
    (
        -0.6762803392801253,
        6.087714651680015,
        16.43084320892478,
        24.76722511418386,
        -6.594389125716872,
    ),
)


def rodas_step(
    cell: WellMixedCell,
    x: Vector,
    step: Float[Array, "*batch"],
    solve: Callable[[Vector], Vector],
    corrected: Callable[[Vector], Vector] = lambda y: y,
) -> tuple[Vector, Float[Array, "stage state *batch"]]:
    """The next state, and the stages, of which the last estimates its error.

    `solve` applies (I / (GAMMA step) - J)^-1, with totals as constraints. Each point is `corrected`
    before the rates are taken there.
    """
    a, c = (_table(rows, x) for rows in (_A, _C))
    replaced, per_step = cell.mask(cell.totals.replaced), 1 / step

    def point(index: int | Array, stages: Array) -> Vector:
        return corrected(x + reduce_axis(jnp.add, a[index] * stages))

    def stage(index: Array, stages: Array) -> Array:
        y = point(index, stages)
        rates = cell.rates(y)
        right = jnp.where(replaced, 0, rates + reduce_axis(jnp.add, c[index] * stages) * per_step)
        # Rounding must not seed a species that is absent.
        return stages.at[index].set(jnp.where((y == 0) & (rates == 0), 0, solve(right)))

    stages = jax.lax.fori_loop(0, len(c), stage, jnp.zeros((len(c), *x.shape), x.dtype))
    return point(len(c), stages), stages


def bulge(stages: Float[Array, "stage state *batch"]) -> Vector:
    """Four times the distance of the path from its chord, in the middle of the step."""
    first, second = _table(_DENSE, stages[0])
    return reduce_axis(jnp.add, (first + second / 2) * stages)


def _table(rows: tuple[tuple[float, ...], ...], x: Vector) -> Array:
    square = np.array([row + (0,) * (len(_C) - len(row)) for row in rows], x.dtype)
    return jnp.asarray(square.reshape(square.shape + (1,) * x.ndim))
