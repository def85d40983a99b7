"""`WellMixedCell`: the ODE of a tissue whose cells are all alike, with its conservation laws.

Every array has the states on its first axis, and may have one batch axis last.
"""

import copy
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfilter.cell.cell import Params
from jaxfilter.cell.conservation import ConservationLaws
from jaxfilter.numerics.determinants import Sparsity, determinant
from jaxfilter.numerics.linalg import identity_like, reduce_axis
from jaxfilter.numerics.polynomials import Polynomial
from jaxfilter.numerics.rosenbrock import RODAS, Stages, rosenbrock_step
from jaxfilter.steady.batched import Matrix, Vector, diagonal, matvec
from jaxfilter.steady.running_error import rounding_error

T = TypeVar("T")


class RatesAndJacobian(NamedTuple):
    """The rates dx/dt at a point, and their Jacobian."""

    rates: Vector
    jacobian: Matrix

    @property
    def diagonal(self) -> Vector:
        return diagonal(self.jacobian)

    def abs_product(self, size: Vector) -> Vector:
        """Return |J| size: how far each rate can move when the states move by `size`."""
        return matvec(jnp.abs(self.jacobian), size)


class WellMixedCell:
    """The well-mixed ODE at fixed parameters, with its totals conserved at those of `start`.

    It carries no derivatives by the parameters. Those are added to a root afterwards (`root.py`).
    """

    def __init__(self, totals: ConservationLaws, p: Params, start: Vector) -> None:
        self.totals = totals
        self.p, self.start = jax.lax.stop_gradient((totals.cell.prepared(p), start))
        self.eps = float(jnp.finfo(start.dtype).eps)
        # Each state's size at the start, or for a zero that of the largest.
        size = jnp.abs(self.start)
        typical = reduce_axis(jnp.maximum, size)
        self.scale = jnp.where(size > 0, size, jnp.where(typical > 0, typical, 1))
        self.weights = None
        if totals.replaced:
            self.weights = self._each(lambda _, p: totals.weights(p), self.start)

    def at_scale(self, x: Vector) -> "WellMixedCell":
        """Return a copy whose typical sizes of the states are the nonzero ones of `x`."""
        other = copy.copy(self)
        other.scale = jnp.where(jnp.isfinite(x) & (x != 0), jnp.abs(x), self.scale)
        return other

    def _each(self, function: Callable[[Array, Params], T], x: Vector) -> T:
        """Apply a function of one state and one parameter set across the batch."""
        if self.start.ndim == 1:
            return function(x, self.p)
        shared = 1 if isinstance(self.p, jax.Array) else 0  # the axes of a value without a batch
        axes = jax.tree.map(lambda value: -1 if jnp.ndim(value) > shared else None, self.p)
        return jax.vmap(function, (-1, axes), -1)(x, self.p)

    def _rates(self, x: Array, p: Params) -> Array:
        return self.totals.cell.uniform_rates(x, p, self.totals.row_sums)

    def _linearize(self, x: Array, p: Params) -> RatesAndJacobian:
        jacobian, rates = jax.jacfwd(lambda x: (self._rates(x, p),) * 2, has_aux=True)(x)
        return RatesAndJacobian(rates, jacobian)

    def rates(self, x: Vector) -> Vector:
        return self._each(self._rates, x)

    def rounding(self, x: Vector) -> Vector:
        """Return a bound on the rounding error of each rate."""
        return self._each(functools.partial(rounding_error, self._rates), x)

    def linearize(self, x: Vector) -> RatesAndJacobian:
        return self._each(self._linearize, x)

    def mask(self, states: tuple[int, ...]) -> Bool[np.ndarray, "state *one"]:
        """Return flags for these states, shaped to broadcast against a state vector."""
        chosen = np.isin(np.arange(len(self.start)), states)
        return chosen.reshape(-1, *[1] * (self.start.ndim - 1))

    @property
    def asymmetry(self) -> Float[np.ndarray, "state *one"]:
        """Fixed factors near 1, for a perturbation that no symmetry of a model can cancel."""
        factors = 1 + 0.4 * np.cos(2.4 * np.arange(len(self.start)))
        return factors.reshape(self.mask(()).shape).astype(self.start.dtype)

    def with_totals(self, jacobian: Matrix) -> Matrix:
        """Replace the Jacobian's row of each dependent state by that of its conservation law."""
        if self.weights is None:
            return jacobian
        return jacobian.at[np.array(self.totals.replaced)].set(-self.weights)

    def shifted(self, local: RatesAndJacobian, rate: Array) -> Matrix:
        """Return rate I - J for an implicit step, with conservation laws as constraints."""
        return -self.with_totals(local.jacobian - rate * identity_like(local.jacobian))

    def constrained(self, x: Vector, local: RatesAndJacobian) -> RatesAndJacobian:
        """Return the equations whose root is the steady state, and their Jacobian.

        They are the rates, but a dependent state's is replaced by its total's distance from the
        start. States that are set aside stay where they are.
        """
        jacobian = self.with_totals(local.jacobian)
        if self.totals.aside:
            aside = self.mask(self.totals.aside)
            still = -np.eye(len(x), dtype=x.dtype).reshape(len(x), *aside.shape)
            jacobian = jnp.where(aside[:, None], still, jacobian)
        return RatesAndJacobian(self.residual(x, local.rates), jacobian)

    def residual(self, x: Vector, rates: Vector | None = None) -> Vector:
        """Return the `constrained` equations without their Jacobian."""
        rates = self.rates(x) if rates is None else rates
        if self.weights is not None:
            distance = matvec(self.weights, self.start - x)
            rates = rates.at[np.array(self.totals.replaced)].set(distance)
        return jnp.where(self.mask(self.totals.aside), 0, rates) if self.totals.aside else rates

    def rodas_step(
        self, x: Vector, step: Array, solve: Callable, project: Callable
    ) -> tuple[Vector, Stages]:
        """Take one RODAS step. `solve` applies the inverse of `shifted` at 1 / (gamma * step)."""
        replaced = self.mask(self.totals.replaced)

        def solve_stage(y: Vector, _: Array, extra: Vector) -> Vector:
            rates = self.rates(y)
            stage = solve(jnp.where(replaced, 0, rates + extra))
            return jnp.where((y == 0) & (rates == 0), 0, stage)  # rounding must not seed a species

        return rosenbrock_step(RODAS, x, step, solve_stage, project)

    def characteristic(self, local: RatesAndJacobian) -> Polynomial:
        """Return the Jacobian's characteristic polynomial, less the roots of conservation laws.

        Its variable is scaled by a typical rate, to keep its coefficients in range.
        """
        kept, free = np.array(self.totals.kept), self.totals.free
        rate = reduce_axis(jnp.add, jnp.abs(local.diagonal[np.array(free)])) / len(free)
        matrix = -self.with_totals(local.jacobian / rate)[kept][:, kept]
        moving = [[1.0 if i == j and i in free else None for j in kept] for i in kept]

        def expanded(matrix: Matrix) -> Polynomial:
            terms: dict = {(0, 0): matrix, (1, 0): moving}
            found = determinant(terms, (len(free), 0), jacobian_sparsity(self.totals))
            return [found[power, 0] for power in range(len(free) + 1)]

        return expanded(matrix) if matrix.ndim == 2 else jax.vmap(expanded, -1)(matrix)


@functools.lru_cache(maxsize=64)
def jacobian_sparsity(totals: ConservationLaws) -> Sparsity:
    """Return the sparsity of `WellMixedCell.with_totals`, without the states set aside."""
    rows = {i: {i, *rate.states} for i, rate in enumerate(totals.dependence.uniform_rates)}
    if totals.replaced:
        for i, weights in zip(totals.replaced, totals.sampled_weights(), strict=True):
            rows[i] = set(np.flatnonzero(weights).tolist())
    return tuple(tuple(k for k, j in enumerate(totals.kept) if j in rows[i]) for i in totals.kept)
