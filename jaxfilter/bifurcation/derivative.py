"""The derivative of a threshold by the other parameters, from the implicit function theorem.

A threshold stays where a root is on the imaginary axis. On a continuum, that root's real part must
also stay at its maximum over the wavenumber.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxfilter.bifurcation.continuation import BifurcationPoint, Branch
from jaxfilter.cell.cell import Params
from jaxfilter.cell.model import Definition, Labels
from jaxfilter.filtering.linear_tissue import TissueModel
from jaxfilter.modes.dynamics import ModeDynamics
from jaxfilter.numerics.linalg import balancing_scales, inverse, rate_scale, solve
from jaxfilter.runtime.tracing import mask_gradient, with_standard_numerics
from jaxfilter.steady.root import Root, RootOutcome, State


def system_on_branch(branch: Branch, p: Params, start: State, x: State) -> ModeDynamics:
    """Linearize about the steady state x, which moves with the parameters under a derivative."""
    model = TissueModel(branch.structure, None)
    definition = Definition(tuple(p), tuple(start), model.totals.cell, Labels(""), branch.formulas)
    root = Root(x, jnp.int32(RootOutcome.FOUND))
    linear = model.linearize(definition, root, model.uniform_mode())
    return linear.channel(needs_stability=False).system


def _bordered_test_function(matrix: Complex[Array, "state state"]) -> Complex[Array, ""]:
    """Return a number that is zero where `matrix` is singular, by solving a bordered system.

    Unlike the determinant, it is well conditioned there (Govaerts, Numerical Methods for
    Bifurcations of Dynamical Equilibria).
    """
    border = np.cos(2.4 * np.arange(1, len(matrix) + 1)).astype(matrix.dtype)  # no symmetry has it
    whole = jnp.block([[matrix, border[:, None]], [border[None, ::-1], jnp.zeros((1, 1))]])
    return solve(whole, jnp.eye(len(whole), dtype=matrix.dtype)[:, -1:])[-1, 0]


def _defining_system(
    branch: Branch, point: BifurcationPoint, shifts: Float[Array, " 3"], p: Params, start: State
) -> Float[Array, " 3"]:
    """Return the three real equations that are zero at a threshold.

    The unknown `shifts` are those of the parameter, the frequency, and the wavenumber's logarithm.
    """
    system = system_on_branch(branch, branch.at(p, point.value + shifts[0]), start, point.x)
    values = point.mode.eigenvalues
    sizes = jax.lax.stop_gradient(system).sizes(values)
    scales, rate = balancing_scales(sizes), rate_scale(sizes)

    def test(s: Array, stretch: Array) -> Array:
        stretched = values.real * jnp.exp(2 * stretch) + 1j * values.imag * jnp.exp(stretch)
        matrix = system.characteristic_matrix(stretched, s)
        return _bordered_test_function(matrix * (scales / scales[:, None] / rate))

    s = 1j * (point.frequency + shifts[1])
    zero, linear = jax.linearize(test, s, shifts[2])
    by_root, by_wave = jax.vmap(linear)(jnp.array([1, 0], s.dtype), jnp.array([0.0, 1.0]))
    level = jnp.where(point.mode.is_free, (by_wave / by_root).real, shifts[2])
    return jnp.stack([zero.real, zero.imag, level])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _shifts(branch: Branch, point: BifurcationPoint, p: Params, start: State) -> Float[Array, " 3"]:
    """Return zeros, with the derivative that keeps the defining system at zero."""
    return jnp.zeros(3, start.dtype)


@_shifts.defjvp
@with_standard_numerics
def _shifts_jvp(branch: Branch, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    import equinox.internal as eqxi

    point, p, start = eqxi.nondifferentiable(primals, msg="An onset has first derivatives only.")
    conditions, none = functools.partial(_defining_system, branch, point), jnp.zeros(3, start.dtype)
    by_shifts, by_p, by_start = jax.jacfwd(conditions, (0, 1, 2))(none, p, start)
    slopes = -inverse(by_shifts) @ jnp.column_stack([*by_p, by_start])
    moved = jnp.concatenate([jnp.stack(tangents[1]), tangents[2]])
    return none, jnp.where(point.found, slopes, 0) @ moved


def with_implicit_derivative(
    branch: Branch, point: BifurcationPoint, p: Params, start: State
) -> BifurcationPoint:
    """Return `point` with derivatives attached to its value, frequency and wavelength."""
    given = mask_gradient(point.found, (tuple(p), start))
    value, frequency, stretch = _shifts(branch, point, *given)
    wavelength = point.mode.wavelength
    change = jnp.where(point.mode.is_free, wavelength, 0) * stretch
    return point._replace(
        value=point.value + value,
        frequency=point.frequency + frequency,
        mode=point.mode._replace(wavelength=wavelength - change),
    )
