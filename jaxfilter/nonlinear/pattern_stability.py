"""The stability of a steady state that is not uniform: the rightmost eigenvalue of its Jacobian J.

Such a state has no spatial modes, so the test of `modes/` does not apply. The rightmost eigenvalue
of J gives the largest of exp(tJ), which Arnoldi's method finds readily. A Chebyshev series applies
exp(tJ) in a number of products that grows only as the square root of the stiffness. Where advection
takes J far from normal, it is assembled and balanced instead.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.special
from jaxtyping import Array, Float
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from jaxfilter.cell.linearize import Structure
from jaxfilter.cell.parser import DERIVATIVES, FLUX
from jaxfilter.errors import JaxfilterError
from jaxfilter.nonlinear.residual import SteadyProblem, SteadyResidual
from jaxfilter.nonlinear.sparse_jacobian import sparse_jacobian
from jaxfilter.nonlinear.tissue_equations import TissueArrays
from jaxfilter.reporting.notice import wait_notice
from jaxfilter.runtime.tracing import Numeric, as_real, compiled
from jaxfilter.runtime.xla import Work
from jaxfilter.solvers.base import Fields, Solver
from jaxfilter.tissue.balancing import symmetrizing_logs
from jaxfilter.tissue.nonsymmetric import rightmost_eigenvalue

DENSE_UNKNOWNS = 1200  # up to here, the whole Jacobian is formed
_NEARLY_NORMAL = 4.0  # the range of the logarithms of the scales that would make J symmetric
_POWER_STEPS = 30  # of the power iteration for the spectral radius, which need only be rough
_MAX_SCALED_TIME = 2.0**15  # t times the spectral radius
_TERMS = 1100  # enough for that span
_LEAST_PRODUCTS = 100  # in one step of Arnoldi's, which has a cost of its own
_MAX_NORM_CHANGE = 30.0  # of a vector's norm in that step, so that no digits are lost


class OperatingPoint(NamedTuple):
    """A steady state `z` of a `SteadyResidual`, with the problem that it solves."""

    given: SteadyProblem
    z: Fields


class _ExponentialSeries(NamedTuple):
    """exp(tJ) = (the sum of weights[k] T_k(1 + 2 J / radius)) ^ repeats."""

    weights: Float[Array, " term"]
    terms: int
    repeats: int
    radius: float

    @staticmethod
    def of(span: float, repeats: int, radius: float) -> "_ExponentialSeries":
        bessel = scipy.special.ive(np.arange(_TERMS), span / 2)
        weights = as_real(bessel * np.r_[1, [2] * (_TERMS - 1)])
        terms = int((weights > np.finfo(weights.dtype).eps).sum())
        return _ExponentialSeries(weights, max(terms, 2), repeats, radius)


@compiled("structure", work=Work.LIGHT)
def _matrix(
    structure: Structure, arrays: TissueArrays, point: OperatingPoint
) -> tuple[Array, Array]:
    """Return the dense Jacobian, and which of its unknowns are not held."""
    steady, z = SteadyResidual(structure, arrays, point.given), point.z
    columns = jax.vmap(steady.linearize(z).a)(jnp.eye(z.size, dtype=z.dtype).reshape(-1, *z.shape))
    moving = steady.unless_held(jnp.ones_like(z), jnp.zeros_like(z))
    return columns.reshape(z.size, z.size).T, moving.ravel() > 0


@compiled("structure")
def _spectral_radius(
    structure: Structure, arrays: TissueArrays, point: OperatingPoint, probe: Fields
) -> Array:
    """Estimate the Jacobian's spectral radius by power iteration."""
    jvp = SteadyResidual(structure, arrays, point.given).linearize(point.z).a
    last = jax.lax.fori_loop(0, _POWER_STEPS, lambda _, v: jvp(v / jnp.linalg.norm(v)), probe)
    return jnp.linalg.norm(last)


@compiled(
    "structure", work=lambda structure, arrays, point, *_: min(Work.on(point.z.size), Work.MODERATE)
)
def _apply_exponential(
    structure: Structure,
    arrays: TissueArrays,
    point: OperatingPoint,
    series: _ExponentialSeries,
    v: Fields,
) -> Fields:
    """Return exp(tJ) v, by the Chebyshev series."""
    steady = SteadyResidual(structure, arrays, point.given)
    jvp = steady.linearize(point.z).a

    def mapped(v: Fields) -> Fields:
        return v + jvp(v) * (2 / series.radius)

    def add_term(k: Array, loop: tuple[Fields, Fields, Fields]) -> tuple[Fields, Fields, Fields]:
        total, this, last = loop
        return total + series.weights[k] * this, 2 * mapped(this) - last, this

    def once(_: Array, v: Fields) -> Fields:
        first = series.weights[0] * v, mapped(v), v
        return jax.lax.fori_loop(1, series.terms, add_term, first)[0]

    return jax.lax.fori_loop(0, series.repeats, once, steady.unless_held(v, jnp.zeros_like(v)))


@compiled("structure", work=lambda structure, arrays, point, v: Work.on(v.size))
def _product(
    structure: Structure, arrays: TissueArrays, point: OperatingPoint, v: Numeric
) -> tuple[Array, Array]:
    """Return J v, and which of the unknowns are not held."""
    steady = SteadyResidual(structure, arrays, point.given)
    moving = steady.unless_held(jnp.ones_like(v), jnp.zeros_like(v))
    return steady.linearize(point.z).a(jnp.asarray(v)), moving.ravel() > 0


@wait_notice("Finding the growth rate of the pattern")
def growth_rate(structure: Structure, solver: Solver, point: OperatingPoint) -> float:
    """Return the largest real part of an eigenvalue of the tissue's Jacobian at this state."""
    arrays, (states, *shape) = TissueArrays.of(solver), point.z.shape
    if point.z.size <= DENSE_UNKNOWNS:
        dense, moving = map(np.asarray, _matrix(structure, arrays, point))
        return _of_matrix(scipy.sparse.csr_array(dense[moving][:, moving]))
    if not _has_advection(structure, solver):
        return _by_exponential(structure, arrays, point)

    def product(v: np.ndarray) -> np.ndarray:
        image = _product(structure, arrays, point, v.reshape(states, *shape))[0]
        return np.asarray(image).reshape(v.shape)

    moving = np.asarray(_product(structure, arrays, point, point.z)[1])
    matrix = sparse_jacobian(product, solver, states, len(structure.totals.cell.rounds))
    matrix = matrix[moving][:, moving]
    logs, owners = symmetrizing_logs(matrix), np.repeat(range(states), solver.modal.size)[moving]
    is_one_way = any(_is_asymmetric(carrier.matrix() != 0) for carrier in solver.carriers)
    if is_one_way or max(np.ptp(logs[owners == i]) for i in set(owners)) > _NEARLY_NORMAL:
        return _of_matrix(matrix)
    return _by_exponential(structure, arrays, point)


def _has_advection(structure: Structure, solver: Solver) -> bool:
    """Return whether anything may drift one way, and J is sparse.

    A total over the tissue fills J.
    """
    drifts = any(kind in (FLUX, *DERIVATIVES) for _, kind in structure.totals.cell.signals)
    is_directed = any(_is_asymmetric(carrier.matrix()) for carrier in solver.carriers)
    return (drifts or is_directed) and not structure.totals.over_tissue


def _is_asymmetric(matrix: scipy.sparse.csr_array) -> bool:
    return bool((matrix != matrix.T).nnz)


def _of_matrix(matrix: scipy.sparse.csr_array) -> float:
    if not matrix.shape[0]:
        return -np.inf
    if np.isnan(rate := rightmost_eigenvalue(matrix).real):
        raise _undecided()
    return rate


def _by_exponential(structure: Structure, arrays: TissueArrays, point: OperatingPoint) -> float:
    """Return the growth rate from the largest eigenvalue of exp(tJ), by ARPACK."""
    probe = as_real(np.random.default_rng(0).standard_normal(point.z.shape))
    radius = 1.2 * float(_spectral_radius(structure, arrays, point, probe))
    digits = float(np.finfo(probe.dtype).eps) ** 0.5

    def evolved(series: _ExponentialSeries, v: np.ndarray) -> np.ndarray:
        fields = as_real(v).reshape(probe.shape)
        result = _apply_exponential(structure, arrays, point, series, fields)
        return np.asarray(result, float).ravel()

    series, time, start = _choose_series(evolved, radius, np.asarray(probe).ravel(), digits)
    operator = LinearOperator((start.size,) * 2, lambda v: evolved(series, v), dtype=float)
    try:
        factors = eigs(operator, 1, v0=start, ncv=30, tol=digits, maxiter=200)[0]
    except ArpackError:
        raise _undecided() from None
    return float(np.log(np.abs(factors).max())) / time


@np.errstate(all="ignore")
def _choose_series(
    evolved: Callable[[_ExponentialSeries, np.ndarray], np.ndarray],
    radius: float,
    probe: np.ndarray,
    digits: float,
) -> tuple[_ExponentialSeries, float, np.ndarray]:
    """Return the series for the longest time t that is accurate, that time, and exp(tJ) probe."""
    span = _MAX_SCALED_TIME
    while span > 0.01:
        # Oscillation takes eigenvalues off the axis that the series is for. Two halves show it.
        series = _ExponentialSeries.of(span, 1, radius)
        whole = evolved(series, probe)
        halves = evolved(_ExponentialSeries.of(span / 2, 2, radius), probe)
        if np.linalg.norm(whole - halves) <= digits * (size := np.linalg.norm(whole)) < np.inf:
            change = abs(np.log(np.linalg.norm(evolved(series, whole)) / size))
            if (most := np.log(_MAX_NORM_CHANGE) / change) >= 1:
                repeats = int(np.clip(_LEAST_PRODUCTS / series.terms, 1, most))
                return series._replace(repeats=repeats), repeats * span / radius, whole
        span /= 4
    raise _undecided()


def _undecided() -> JaxfilterError:
    return JaxfilterError(
        "The stability of this state is undecided: its growth rate could not be computed "
        "reliably. Use fewer cells, or `simulate` from it with a small perturbation."
    )
