"""Time courses with noise, by the linearly implicit midpoint rule.

That rule gives a linear tissue its exact stationary variance at any step, but it damps only the
modes whose rate is near 2 / step. So the steps vary: they grow from the finest mode's time scale
after each shock, and run through those scales again and again, as in an ADI iteration. Each is
chosen before its noise is drawn, so none is rejected.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxfilter.cell.molecules import molecules_of
from jaxfilter.nonlinear import langevin, timescales
from jaxfilter.nonlinear.deterministic import failure
from jaxfilter.nonlinear.implicit import Implicit
from jaxfilter.nonlinear.ode import Conditions, Plan, largest
from jaxfilter.runtime.tracing import Scalar, as_real, compiled
from jaxfilter.solvers.base import Fields, Solver
from jaxfilter.tissue.geometry import Geometry
from jaxfilter.tissue.slopes import Slope

_STEP = 0.1  # of the fastest time scale at the homogeneous state, and of the time since a shock
_LOCAL_STEP = 0.2  # of the fastest time scale of the reactions in any cell
_FLOW_STEP = 0.3  # of the time in which a flow turns the phase of a mode by one radian
_RATIO = 6  # between the steps of one cycle
_LOCAL_REACH = 400  # of step times rate, that a Krylov solve manages without transforms
_NOISE_CHANGE = 0.05  # of its strength, in a step
_NOISE_DRAWS, _LEAST_NOISE_STEP = 64, 1e-4
_STEPS_A_CALL = 128
_MOST_STEPS = 10**8


class _Limits(NamedTuple):
    start: Scalar
    length: Scalar
    since_shock: Scalar
    longest_step: Scalar
    finest: Scalar  # the time scale of the finest mode
    is_adaptive: Bool[np.ndarray, ""]


class _Path(NamedTuple):
    x: Fields
    direction: Fields  # in which each cell's reactions are fastest
    last_step: Float[Array, ""]  # 0 at the end of a cycle
    key: PRNGKeyArray
    time: Float[Array, ""]
    taken: Int[Array, ""]


def _kicks(
    dynamics: Implicit, x: Fields, time: Array, key: PRNGKeyArray, hops: bool = True
) -> Fields:
    """The change of each state by the noise, per square root of the time."""
    plan, conditions, equations = dynamics.plan, dynamics.conditions, dynamics.equations
    weights, volumes = conditions.noise_weights, conditions.volumes
    amounts, (white_key, *keys) = dynamics.amounts(dynamics.start + time), jax.random.split(key)

    def kicked(kicks: Array) -> Fields:
        pairs = zip(plan.noisy, kicks, strict=True)
        return jnp.stack(equations.rates(x, amounts | {k: amounts.get(k, 0) + v for k, v in pairs}))

    total = jnp.zeros_like(x)
    if plan.noisy:
        white = jax.random.normal(white_key, (weights.shape[1], *x.shape[1:]), x.dtype)
        kicks = jnp.tensordot(weights, white, 1)
        total += jax.jvp(kicked, (jnp.zeros_like(kicks),), (kicks,))[1]
    if volumes is not None:
        shapes = volumes.kicks(molecules_of(equations.cell))
        pairs = zip(jax.random.split(keys[0], len(shapes)), shapes, strict=True)
        drawn = tuple(jax.random.normal(key, like.shape, like.dtype) for key, like in pairs)
        total += langevin.kicked(equations, volumes, x, amounts, drawn if hops else drawn[:1])
    return total


def _noise_step(dynamics: Implicit, limits: _Limits, path: _Path) -> Float[Array, ""]:
    """The step over which the noise changes its own strength but little, in the mean square.

    The drift may be far slower, as in neutral evolution. Hopping is linear, and sets no limit.
    """
    x, cells = path.x, tuple(range(2, path.x.ndim + 1))
    keys = jax.random.split(jax.random.fold_in(path.key, 1), max(_NOISE_DRAWS // x[0].size, 2))
    kicks = jax.vmap(lambda x, key: _kicks(dynamics, x, path.time, key, hops=False))
    longest = jnp.minimum(limits.longest_step, limits.since_shock + limits.length)

    def shortened(turn: Array, loop: tuple[Array, Array]) -> tuple[Array, Array]:
        """The first turn only draws the kicks. Then each draw is moved by another."""
        step, first = loop
        moved = x + jnp.sqrt(step) * jnp.roll(first, 1, axis=0)
        found = kicks(moved, keys)
        size = jnp.abs(first).max(axis=(0, *cells), keepdims=True)
        change, whole = (((k / size) ** 2).sum(axis=(0, *cells)) for k in (found - first, first))
        excess = jnp.where((whole > 0) & (change > 0), change / whole, 0).max() / _NOISE_CHANGE**2
        return step / jnp.clip(excess, 1, 30), jnp.where(turn == 0, found, first)

    first = longest, jnp.zeros((len(keys), *x.shape), x.dtype)
    step = jax.lax.fori_loop(0, 4, shortened, first)[0]
    return jnp.where(step < longest, jnp.maximum(step, _LEAST_NOISE_STEP * longest), jnp.inf)


def _reaction_rate(dynamics: Implicit, path: _Path) -> tuple[Array, Fields]:
    """The fastest in any cell, by two more turns of a power iteration; and where it has got to."""
    amounts = dynamics.amounts(dynamics.start + path.time)
    scales = timescales.own_scales(dynamics.conditions, path.x)
    slope = jax.linearize(lambda x: dynamics.equations.local_rates(x, amounts), [*path.x])[1]
    once = jnp.stack(slope([*(path.direction * scales)]))
    twice = jnp.stack(slope([*once])) / scales
    sizes = jnp.abs(twice).max(axis=0)
    usable = (sizes > 0) & jnp.isfinite(sizes)
    rate = jnp.sqrt(largest([jnp.where(usable, sizes, 0)])[0])
    return rate, jnp.where(usable, twice / jnp.where(usable, sizes, 1), path.direction)


def _stepped(dynamics: Implicit, limits: _Limits, path: _Path) -> _Path:
    rate, direction = _reaction_rate(dynamics, path)
    since_shock = limits.since_shock + path.time
    longest = jnp.minimum(_LOCAL_STEP / rate, _STEP * jnp.maximum(since_shock, limits.finest))
    longest = jnp.minimum(jnp.where(limits.is_adaptive, longest, jnp.inf), limits.longest_step)
    left = limits.length - path.time
    # What is left is divided evenly, so that the last step is no sliver.
    longest = left / jnp.ceil(left / longest * (1 - 1e-4))
    step = jnp.where(path.last_step > 0, jnp.minimum(path.last_step / _RATIO, longest), longest)
    goes_on = limits.is_adaptive & (step > _RATIO * limits.finest)

    x, middle, (key, drawn) = path.x, path.time + step / 2, jax.random.split(path.key)
    drift = step * dynamics.stacked_rates(x, middle)
    # The noise is as strong as it is expected to be in the middle of the step.
    expected = x + dynamics.preconditioner(step / 2, x)(drift) / 2
    change = drift + jnp.sqrt(step) * _kicks(dynamics, expected, middle, drawn)
    x = x + dynamics.inverse(step / 2, x, middle)(change)
    time = jnp.where(step < left, path.time + step, limits.length)
    return _Path(x, direction, jnp.where(goes_on, step, 0), key, time, path.taken + 1)


@compiled("plan")
def advance_with_noise(plan: Plan, conditions: Conditions, limits: _Limits, path: _Path) -> _Path:
    dynamics = Implicit(plan, conditions, limits.start)
    path = path._replace(time=jnp.zeros_like(path.time), taken=jnp.zeros_like(path.taken))
    by_noise = jnp.where(limits.is_adaptive, _noise_step(dynamics, limits, path), jnp.inf)
    limits = limits._replace(longest_step=jnp.minimum(limits.longest_step, by_noise))
    return jax.lax.while_loop(
        lambda path: (path.time < limits.length) & (path.taken < _STEPS_A_CALL),
        lambda path: _stepped(dynamics, limits, path),
        path,
    )


class NoisyCourse:
    """With a `step`, in equal steps of at most that."""

    def __init__(
        self,
        plan: Plan,
        conditions: Conditions,
        x: Array,
        solver: Solver,
        step: float | None,
        seed: int,
    ) -> None:
        self._plan, self._conditions, self._is_adaptive = plan, conditions, step is None
        self._now = self._shock = 0.0
        probe = np.random.default_rng(0).standard_normal(x.shape)
        zero, direction = as_real(0.0), as_real(probe / np.abs(probe).max(axis=0))
        self._path = _Path(x, direction, zero, jax.random.PRNGKey(seed), zero, np.int32(0))  # type: ignore[arg-type]
        given = plan, conditions, x, zero
        stiffness = jax.device_get(timescales.stiffness(*given, as_real(probe)))
        self._finest = stiffness.time_scale
        self._longest = step or _longest_step(conditions, solver)
        if step is None and stiffness.has_empty_cells and timescales.invasion(*given).possible > 0:
            # A transform would spread its rounding to the empty cells, where it grows.
            medium = conditions.medium._replace(preconditioner=solver.local_preconditioner)
            self._conditions = conditions._replace(medium=medium)
            self._longest = min(self._longest, _LOCAL_REACH * self._finest)

    @property
    def x(self) -> Array:
        return self._path.x

    def advance_to(self, time: float, is_turn: bool = False) -> None:
        """`is_turn` says that an input starts, stops or turns then."""
        began = self._now
        finest = min(self._finest, time - self._shock)
        while (left := time - self._now) > 0:
            numbers = self._now, left, self._now - self._shock, self._longest, finest
            limits = _Limits._make((*map(as_real, numbers), np.bool_(self._is_adaptive)))
            self._path = advance_with_noise(self._plan, self._conditions, limits, self._path)
            reached = float(self._path.time)
            if not (
                np.isfinite(self.x).all()
                and reached * _MOST_STEPS > _STEPS_A_CALL * min(left, self._now - self._shock)
            ):
                raise failure(began, time, "Use a smaller step or weaker noise")
            self._now = time if reached >= limits.length else self._now + reached
        self._shock = time if is_turn else self._shock


def _longest_step(conditions: Conditions, solver: Solver) -> float:
    """From the homogeneous state: its reactions, and the modes that grow or travel."""
    system = conditions.system
    shares = np.r_[0, np.geomspace(1e-8, 1, 48)]  # of the finest mode's squared wavenumber
    values = np.array([_some_eigenvalues(carrier, shares) for carrier in solver.carriers])
    parts = zip(np.asarray(system.a, float), system.paths, strict=True)
    a: np.ndarray = np.asarray(
        sum(part * values[list(path)].prod(axis=0)[:, None, None] for part, path in parts)
    )
    roots = np.linalg.eigvals(a[:: max(system.states // 16, 1)])
    rate = max(
        np.abs(roots[0]).max(), roots.real.max(), np.abs(roots.imag).max() * _STEP / _FLOW_STEP
    )
    return _STEP / rate if rate > 0 else math.inf


def _some_eigenvalues(carrier: Geometry, shares: np.ndarray) -> np.ndarray:
    """Roughly: the symmetric part of the operator damps a wave, and the rest moves it."""
    matrix = carrier.matrix()
    damping = 2 * np.abs(matrix.diagonal()).max() * (not isinstance(carrier, Slope))
    is_directed = (
        bool(carrier.boundaries) or isinstance(carrier, Slope) or not carrier.conserves_mass
    )
    speed = abs(matrix - matrix.T).sum(axis=1).max() / 2 * is_directed
    return -damping * shares + 1j * speed * shares**0.5
