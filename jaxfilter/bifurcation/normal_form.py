"""Amplitude equations at a threshold, by weakly nonlinear analysis (centre manifold reduction).

With x = a q + a^2 h, the tissue's rates are L x + B(x, x)/2 + C(x, x, x)/6, where L q = 0, or i w
q. What B(q, q) drives outside the critical modes is h, and the adjoint mode picks out what acts
back on the amplitude a. The oscillating case is that of Kuznetsov, Elements of Applied Bifurcation
Theory, section 5.4.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from jaxfilter.bifurcation.continuation import BifurcationPoint, Branch
from jaxfilter.bifurcation.critical_wave import CriticalWave, ExpansionDomain, Field
from jaxfilter.bifurcation.derivative import system_on_branch
from jaxfilter.cell.linearize import Structure, conservation_basis, linearize
from jaxfilter.cell.model import Packed
from jaxfilter.errors import JaxfilterError
from jaxfilter.nonlinear.tissue_equations import TissueEquations, per_state
from jaxfilter.numerics.linalg import balancing_scales
from jaxfilter.runtime.tracing import Numeric, as_real, compiled
from jaxfilter.runtime.xla import Work
from jaxfilter.steady.root import State, working_state
from jaxfilter.tissue.geometry import Operator

_MIXTURES = 24  # of two degenerate modes that are compared, over half a turn of their mixing angle


class AmplitudeEquation(NamedTuple):
    """a' = growth a + quadratic a^2 - cubic a^3, for the field a * (eigenvector) * shape."""

    quadratic: float
    cubic: float
    nonlinearity: float  # the second-order part of the field over the first, per unit of a
    shape: Field  # its largest size is 1


class _CriticalMatrices(NamedTuple):
    """The matrices of the critical and the uniform mode, in the balanced basis of the totals."""

    a: Inexact[Array, "state state"]
    slope: Inexact[Array, "state state"]  # of A, along the parameter
    uniform: Inexact[Array, "state state"]
    c: Inexact[Array, "readout state"]
    forward: Array
    back: Array
    scales: Array  # the units of those coordinates, which balance A


@compiled("branch", work=Work.LIGHT)
def _critical_matrices(
    branch: Branch, p: Packed, start: Packed, point: BifurcationPoint
) -> _CriticalMatrices:
    """Linearize at the bifurcation point, and differentiate A along the branch."""
    values, totals = point.mode.eigenvalues, branch.structure.totals

    def matrix(value: Array) -> Array:
        system = system_on_branch(branch, branch.at(p, value), jnp.asarray(start), point.x)
        return -system.characteristic_matrix(values)

    a, slope = jax.jvp(matrix, (point.value,), (jnp.ones_like(point.value),))
    x = working_state(totals, point.x)
    system = linearize(branch.structure, x, tuple(p), totals.cell.readouts).system
    forward, back = conservation_basis(totals, tuple(p))
    if not (totals.replaced or totals.aside):
        forward = back = jnp.eye(len(x))
    c = system.output_matrix(values)
    scales = balancing_scales(system.sizes(values))
    uniform = -system.characteristic_matrix(0 * values)
    a, slope, uniform = (m * (scales / scales[:, None]) for m in (a, slope, uniform))
    forward, back = forward[: len(a)] / scales[:, None], back[:, : len(a)] * scales
    return _CriticalMatrices(a, slope, uniform, c * scales, forward, back, scales)


@compiled("branch", work=Work.LIGHT)
def _matrices(branch: Branch, p: Packed, x: State, values: Numeric) -> Array:
    """Return A for each of these modes, with the modes' axes first."""
    a = -branch.system(x, tuple(p)).characteristic_matrix(jnp.asarray(values))
    return jnp.moveaxis(a, (0, 1), (-2, -1))


@compiled("branch", work=Work.LIGHT)
def _state_near(
    branch: Branch, p: Packed, start: Packed, point: BifurcationPoint
) -> tuple[State, Array]:
    return branch.nearest_state(tuple(p), jnp.asarray(start), point.x, point.scale)


@compiled("structure", work=Work.LIGHT)
def _derivatives(
    structure: Structure, operators: tuple[Operator, ...], p: Packed, x: State, along: Array
) -> tuple[Array, Array]:
    """Return the multilinear forms B(u, v) and C(u, v, w), for the three real fields in `along`."""
    x = working_state(structure.totals, x)
    equations, (u, v, w) = TissueEquations(structure, operators, tuple(p), x, {}), along

    def first(at: Array) -> Array:
        return jax.jvp(lambda at: jnp.stack(equations.rates(at, {})), (at,), (u,))[1]

    return jax.jvp(lambda at: jax.jvp(first, (at,), (v,))[1], (per_state(x, u) + 0 * u,), (w,))


class NormalForm:
    """The expansion of a tissue about one bifurcation point. It runs on the host.

    `p` has the parameter at its threshold. `right` and `left` are the critical eigenvector and its
    adjoint, and `growth` is the slope of the critical growth rate by the parameter.
    """

    def __init__(
        self, branch: Branch, p: Packed, start: Packed, point: BifurcationPoint, wave: CriticalWave
    ) -> None:
        self.branch, self.p, self.start, self.point, self.wave = branch, p, start, point, wave
        self.linear = linear = jax.tree.map(np.asarray, _critical_matrices(branch, p, start, point))
        self.frequency = float(point.frequency)
        self.oscillates = bool(self.frequency or wave.eigenvalues.imag.any())
        roots, vectors = np.linalg.eig(linear.a.astype(complex))
        index = np.abs(roots - 1j * self.frequency).argmin()
        adjoints = np.linalg.eig(linear.a.T.astype(complex))
        right, left = vectors[:, index], adjoints[1][:, np.abs(adjoints[0] - roots[index]).argmin()]
        right = right / right[np.abs(right).argmax()]
        self.right = right / np.linalg.norm(linear.back @ right)
        self.left = left / (left @ self.right)
        self.growth = float((self.left @ linear.slope @ self.right).real)
        # Leave out the critical root, and its conjugate, which has the same size.
        others = roots[np.abs(np.abs(roots) - abs(roots[index])) > 1e-6 * np.abs(roots)]
        if wave.eigenvalues.any():
            others = np.r_[others, np.linalg.eigvals(linear.uniform)]
        # The slowest decay that the expansion takes for instant.
        self.gap = float(np.min(-others.real[others.real < 0], initial=np.inf))

    def response(self, readout: int) -> complex:
        """Return a readout's complex amplitude when the critical mode's is 1."""
        return complex(self.linear.c[readout] @ self.right)

    def true_growth(self, value: float) -> float:
        """Return the critical mode's exact growth rate at `value`; NaN with no steady state."""
        p = as_real(self.branch.at(self.p, as_real(value)))
        x, found = _state_near(self.branch, p, self.start, self.point)
        a = np.asarray(_matrices(self.branch, p, x, self.point.mode.eigenvalues))
        return np.linalg.eigvals(a).real.max() if found and np.isfinite(a).all() else np.nan

    @functools.cached_property
    def ranked_shapes(self) -> list[AmplitudeEquation]:
        """The amplitude equation of each shape of the critical modes, the winner first."""
        domain = self.wave.domain()
        one, *other = domain.shapes
        if self.oscillates:
            shapes = [one + 1j * other[0], one, one + other[0]] if other else [one]
        else:
            turns = np.pi * np.arange(_MIXTURES) / _MIXTURES
            shapes = [np.cos(t) * one + np.sin(t) * other[0] for t in turns] if other else [one]
        if len(domain.shapes) == 2 and domain.eigenvalues.shape[1:] == (8,) and not self.oscillates:
            shapes = shapes[:1]  # every phase is alike
        found = [self.terms(domain, shape / np.abs(shape).max()) for shape in shapes]
        power = [np.mean(np.abs(terms.shape) ** 2) for terms in found]
        most = max(abs(terms.quadratic) for terms in found) or 1
        ranks = [
            (-round((terms.quadratic / most) ** 2 / size, 6), terms.cubic / size)
            for terms, size in zip(found, power, strict=True)
        ]
        return [found[i] for i in sorted(range(len(found)), key=ranks.__getitem__)]

    @functools.cached_property
    def hexagons(self) -> AmplitudeEquation:
        """The amplitude equation of three equal waves at 120 degrees."""
        domain = self.wave.hexagon_domain()
        return self.terms(domain, domain.shapes[0])

    def terms(self, domain: ExpansionDomain, shape: Field) -> AmplitudeEquation:
        """Compute the amplitude equation of one shape of the critical modes."""
        q = np.multiply.outer(self.linear.back @ self.right, shape)
        weights = domain.to_modes(shape)

        def along_mode(field: Field) -> tuple[complex, float]:
            """Project a field onto the critical mode. Also returns what rounding could give."""
            held = np.tensordot(self.linear.forward, field, 1)
            part = np.vdot(weights, domain.to_modes(np.tensordot(self.left, held, 1)))
            size = np.abs(self.left) @ np.abs(held).reshape(len(held), -1).max(axis=1)
            # A projection that cancels to well within its terms is zero by symmetry.
            rounding = size * np.finfo(self.linear.back.dtype).eps ** 0.6
            return part / np.vdot(weights, weights), rounding

        form = functools.partial(self._form, domain)
        if not self.oscillates:
            driven = form(q.real, q.real) / 2
            h = self._second_order_field(domain, driven, 0).real
            quadratic, rounding = along_mode(driven)
            cubic = -along_mode(form(q.real, h) + form(q.real, q.real, q.real) / 6)[0].real
            quadratic = quadratic.real * (abs(quadratic) > rounding)
            nonlinearity = self._nonlinearity(h)
            return self._checked(
                AmplitudeEquation(float(quadratic), float(cubic), nonlinearity, shape)
            )
        steady = self._second_order_field(domain, form(q, q.conj()), 0)
        doubled = self._second_order_field(domain, form(q, q), 2j * self.frequency)
        acting = form(q, q, q.conj()) + 2 * form(q, steady) + form(q.conj(), doubled)
        nonlinearity = (self._nonlinearity(steady) + self._nonlinearity(doubled)) / 4
        cubic = float(-along_mode(acting)[0].real / 8)
        return self._checked(AmplitudeEquation(0.0, cubic, nonlinearity, shape))

    @staticmethod
    def _checked(terms: AmplitudeEquation) -> AmplitudeEquation:
        if not np.isfinite(terms[:3]).all():
            raise JaxfilterError(
                "The amplitude equation has no finite coefficients: the rates have no third "
                "derivative at this state, or a harmonic loses stability too. Use `simulate`."
            )
        return terms

    def _nonlinearity(self, h: Field) -> float:
        """Return the size of the second-order field `h` relative to the critical eigenvector."""
        sizes = np.abs(np.tensordot(self.linear.forward, h, 1)).reshape(len(self.left), -1)
        return float(np.abs(self.left) @ sizes.max(axis=1) / np.abs(self.left * self.right).sum())

    def _form(self, domain: ExpansionDomain, *fields: Field) -> Field:
        """Evaluate B or C on two or three complex fields, from their real and imaginary parts."""
        total = np.zeros(fields[0].shape, complex)
        parts = [[(1, f.real), (1j, f.imag)][: 1 + bool(f.imag.any())] for f in fields]
        for chosen in itertools.product(*parts):
            factors, along = zip(*chosen, strict=True)
            three = as_real(np.stack((*along, along[0])[:3]))
            about = self.branch.structure, domain.operators, self.p, self.point.x
            found = _derivatives(*about, three)
            total += np.prod(factors) * np.asarray(found[len(fields) - 2])
        total[list(self.branch.structure.totals.aside)] = 0
        return total if np.iscomplexobj(fields[0]) else total.real

    def _second_order_field(self, domain: ExpansionDomain, driven: Field, s: complex) -> Field:
        """Solve (s - L) h = `driven`, with the critical modes projected out."""
        if not np.isfinite(driven).all():
            return driven
        weights = np.moveaxis(domain.to_modes(np.tensordot(self.linear.forward, driven, 1)), 0, -1)
        values = self.wave.solver.arrays(domain.eigenvalues)
        a = np.asarray(_matrices(self.branch, self.p, self.point.x, values)).astype(complex)
        a = s * np.eye(len(self.left)) - a * (self.linear.scales / self.linear.scales[:, None])
        if not self.frequency:
            critical = self.wave.is_among(domain.eigenvalues)
            a[critical] += np.outer(self.right, self.left) * (np.abs(a).max() or 1)
            weights[critical] -= np.multiply.outer(weights[critical] @ self.left, self.right)
        # A mode that nothing drives may be singular, as in a tissue in several pieces.
        sizes = np.abs(weights).max(axis=-1)
        idle = sizes <= 100 * np.finfo(self.linear.back.dtype).eps * sizes.max()
        a[idle], weights[idle] = np.eye(len(self.left)), 0
        try:
            solved = np.linalg.solve(a, weights[..., None])[..., 0]
        except np.linalg.LinAlgError:
            return driven * np.nan
        return np.tensordot(self.linear.back, domain.from_modes(np.moveaxis(solved, -1, 0)), 1)
