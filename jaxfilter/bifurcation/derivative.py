"""How a threshold moves with the other parameters, by the implicit function theorem.

It stays where a root is on the imaginary axis; on a continuum, also where that root's real part
is largest over the wavenumber.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxfilter.bifurcation.continuation import Crossing, Path
from jaxfilter.cell.cell import Params
from jaxfilter.modes.state_space import System
from jaxfilter.numerics.linalg import balancing_scales, cycle_rate, inverse, solve
from jaxfilter.runtime.tracing import mask_gradient, with_standard_numerics
from jaxfilter.steady.root import Outcome, Root, State, steady_values


def system_on_branch(path: Path, p: Params, start: State, x: State) -> System:
    """About the steady state x, which moves with the parameters under a derivative."""
    start = path.start(p, start)
    values = steady_values(path.structure.totals, Root(x, jnp.int32(Outcome.FOUND)), p, start)
    return path.system(values, p)


def _singularity(a: Array, s: Complex[Array, ""]) -> Complex[Array, ""]:
    """Zero where s is an eigenvalue. Unlike the determinant, it is smooth to compute there."""
    n = len(a)
    border = np.cos(2.4 * np.arange(1, n + 1)).astype(s.dtype)
    whole = jnp.block(
        [[a - s * jnp.eye(n), border[:, None]], [border[None, ::-1], jnp.zeros((1, 1))]]
    )
    return solve(whole, jnp.eye(n + 1, dtype=s.dtype)[:, -1:])[-1, 0]


def _conditions(
    path: Path, crossing: Crossing, shifts: Float[Array, " 3"], p: Params, start: State
) -> Float[Array, " 3"]:
    """`shifts` are those of the value, the frequency, and the wavenumber's logarithm."""
    system = system_on_branch(path, path.at(p, crossing.value + shifts[0]), start, crossing.x)
    values = crossing.mode.eigenvalues
    sizes = jax.lax.stop_gradient(system).sizes(values)
    scales, rate = balancing_scales(sizes), cycle_rate(sizes)

    def test(s: Array, stretch: Array) -> Array:
        stretched = values.real * jnp.exp(2 * stretch) + 1j * values.imag * jnp.exp(stretch)
        return _singularity(
            system.matrices(stretched) * (scales / scales[:, None] / rate), s / rate
        )

    s = 1j * (crossing.frequency + shifts[1])
    zero, linear = jax.linearize(test, s, shifts[2])
    by_root, by_wave = jax.vmap(linear)(jnp.array([1, 0], s.dtype), jnp.array([0.0, 1.0]))
    level = jnp.where(crossing.mode.is_free, (by_wave / by_root).real, shifts[2])
    return jnp.stack([zero.real, zero.imag, level])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _shifts(path: Path, crossing: Crossing, p: Params, start: State) -> Float[Array, " 3"]:
    return jnp.zeros(3, start.dtype)


@_shifts.defjvp
@with_standard_numerics
def _implicit(path: Path, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    import equinox.internal as eqxi

    crossing, p, start = eqxi.nondifferentiable(primals, msg="An onset has first derivatives only.")
    conditions, none = functools.partial(_conditions, path, crossing), jnp.zeros(3, start.dtype)
    by_shifts, by_p, by_start = jax.jacfwd(conditions, (0, 1, 2))(none, p, start)
    slopes = -inverse(by_shifts) @ jnp.column_stack([*by_p, by_start])
    moved = jnp.concatenate([jnp.stack(tangents[1]), tangents[2]])
    return none, jnp.where(crossing.found, slopes, 0) @ moved


def as_function_of(path: Path, crossing: Crossing, p: Params, start: State) -> Crossing:
    """`crossing`, whose value, frequency and wavelength now have derivatives."""
    value, frequency, stretch = _shifts(
        path, crossing, *mask_gradient(crossing.found, (tuple(p), start))
    )
    wavelength = crossing.mode.wavelength
    change = jnp.where(crossing.mode.is_free, wavelength, 0) * stretch
    return crossing._replace(
        value=crossing.value + value,
        frequency=crossing.frequency + frequency,
        mode=crossing.mode._replace(wavelength=wavelength - change),
    )
