"""Time courses with noise, by the linearly implicit midpoint rule.

That rule gives a linear tissue its exact stationary variance at any step, which the deterministic
methods do not. But it damps only the modes whose rate is near 2 / step. So the steps vary: they
grow from the finest mode's time scale after each shock (the start, or a breakpoint of an input),
and cycle through those scales as in an ADI iteration. Each is chosen before its noise is drawn, so
none is rejected.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxfilter.cell.molecular_noise import molecular_noise_of
from jaxfilter.nonlinear import langevin, timescales
from jaxfilter.nonlinear.deterministic import failure
from jaxfilter.nonlinear.implicit import LinearlyImplicitODE
from jaxfilter.nonlinear.ode import SimulationData, SimulationSpec, max_norms
from jaxfilter.runtime.tracing import Scalar, as_real, compiled
from jaxfilter.solvers.base import Fields, Solver
from jaxfilter.tissue.derivatives import FirstDerivative
from jaxfilter.tissue.geometry import Geometry

_STEP = 0.1  # of the fastest time scale at the homogeneous state, and of the time since a shock
_LOCAL_STEP = 0.2  # of the fastest time scale of the reactions in any cell
_FLOW_STEP = 0.3  # of the time in which a flow turns the phase of a mode by one radian
_RATIO = 6  # between the steps of one cycle
_LOCAL_REACH = 400  # of step times rate, that a Krylov solve manages without transforms
_NOISE_CHANGE = 0.05  # the share by which the noise's strength may change in a step
# samples for estimating that change, and the most that it may shorten a step
_NOISE_DRAWS, _LEAST_NOISE_STEP = 64, 1e-4
_STEPS_A_CALL = 128  # after which the limit that the noise sets is estimated again
_MAX_STEPS = 10**8  # a simulation that would need more counts as stalled


class _StepLimits(NamedTuple):
    """A stretch of time to integrate in one compiled call, with the limits on its steps."""

    start: Scalar
    length: Scalar
    since_shock: Scalar
    longest_step: Scalar
    finest: Scalar  # the time scale of the finest mode
    is_adaptive: Bool[np.ndarray, ""]


class _SDEState(NamedTuple):
    """The state of the stochastic integration between two steps."""

    x: Fields
    direction: Fields  # in which each cell's reactions are fastest
    last_step: Float[Array, ""]  # 0 at the end of a cycle
    key: PRNGKeyArray
    time: Float[Array, ""]
    taken: Int[Array, ""]


def _noise_increment(
    ode: LinearlyImplicitODE, x: Fields, time: Array, key: PRNGKeyArray, hops: bool = True
) -> Fields:
    """Draw the change of each state by the noise, per square root of the time."""
    spec, data, equations = ode.spec, ode.data, ode.equations
    weights, compartments = data.noise_weights, data.compartments
    deviations, (white_key, *keys) = ode.deviations(ode.start + time), jax.random.split(key)

    def kicked(kicks: Array) -> Fields:
        pairs = zip(spec.noisy, kicks, strict=True)
        forced = deviations | {k: deviations.get(k, 0) + v for k, v in pairs}
        return jnp.stack(equations.rates(x, forced))

    total = jnp.zeros_like(x)
    if spec.noisy:
        white = jax.random.normal(white_key, (weights.shape[1], *x.shape[1:]), x.dtype)
        kicks = jnp.tensordot(weights, white, 1)
        total += jax.jvp(kicked, (jnp.zeros_like(kicks),), (kicks,))[1]
    if compartments is not None:
        shapes = compartments.kicks(molecular_noise_of(equations.cell))
        pairs = zip(jax.random.split(keys[0], len(shapes)), shapes, strict=True)
        drawn = tuple(jax.random.normal(key, like.shape, like.dtype) for key, like in pairs)
        total += langevin.langevin_increment(
            equations, compartments, x, deviations, drawn if hops else drawn[:1]
        )
    return total


def _noise_step(
    ode: LinearlyImplicitODE, limits: _StepLimits, state: _SDEState
) -> Float[Array, ""]:
    """Return the step over which the noise changes its own strength little, in the mean square.

    The drift may be far slower, as in neutral evolution. Diffusion is linear, and sets no limit.
    """
    x, cells = state.x, tuple(range(2, state.x.ndim + 1))
    keys = jax.random.split(jax.random.fold_in(state.key, 1), max(_NOISE_DRAWS // x[0].size, 2))
    kicks = jax.vmap(lambda x, key: _noise_increment(ode, x, state.time, key, hops=False))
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


def _reaction_rate(ode: LinearlyImplicitODE, state: _SDEState) -> tuple[Array, Fields]:
    """Estimate the fastest reaction rate in any cell, by two more steps of a power iteration.

    Also returns the iteration's vector, from which the next step goes on.
    """
    deviations = ode.deviations(ode.start + state.time)
    scales = timescales.own_scales(ode.data, state.x)
    jvp = jax.linearize(lambda x: ode.equations.local_rates(x, deviations), [*state.x])[1]
    once = jnp.stack(jvp([*(state.direction * scales)]))
    twice = jnp.stack(jvp([*once])) / scales
    sizes = jnp.abs(twice).max(axis=0)
    usable = (sizes > 0) & jnp.isfinite(sizes)
    rate = jnp.sqrt(max_norms([jnp.where(usable, sizes, 0)])[0])
    return rate, jnp.where(usable, twice / jnp.where(usable, sizes, 1), state.direction)


def _midpoint_step(ode: LinearlyImplicitODE, limits: _StepLimits, state: _SDEState) -> _SDEState:
    """Choose the length of one step, and take it."""
    rate, direction = _reaction_rate(ode, state)
    since_shock = limits.since_shock + state.time
    longest = jnp.minimum(_LOCAL_STEP / rate, _STEP * jnp.maximum(since_shock, limits.finest))
    longest = jnp.minimum(jnp.where(limits.is_adaptive, longest, jnp.inf), limits.longest_step)
    left = limits.length - state.time
    # What is left is divided evenly, so that the last step is no sliver.
    longest = left / jnp.ceil(left / longest * (1 - 1e-4))
    step = jnp.where(state.last_step > 0, jnp.minimum(state.last_step / _RATIO, longest), longest)
    goes_on = limits.is_adaptive & (step > _RATIO * limits.finest)

    x, middle, (key, drawn) = state.x, state.time + step / 2, jax.random.split(state.key)
    drift = step * ode.stacked_rates(x, middle)
    # The noise is as strong as it is expected to be in the middle of the step.
    expected = x + ode.preconditioner(step / 2)(drift) / 2
    change = drift + jnp.sqrt(step) * _noise_increment(ode, expected, middle, drawn)
    x = x + ode.inverse(step / 2, x, middle)(change)
    time = jnp.where(step < left, state.time + step, limits.length)
    return _SDEState(x, direction, jnp.where(goes_on, step, 0), key, time, state.taken + 1)


@compiled("spec")
def advance_with_noise(
    spec: SimulationSpec, data: SimulationData, limits: _StepLimits, state: _SDEState
) -> _SDEState:
    """Step to the end of an interval, or for `_STEPS_A_CALL` steps."""
    ode = LinearlyImplicitODE(spec, data, limits.start)
    state = state._replace(time=jnp.zeros_like(state.time), taken=jnp.zeros_like(state.taken))
    by_noise = jnp.where(limits.is_adaptive, _noise_step(ode, limits, state), jnp.inf)
    limits = limits._replace(longest_step=jnp.minimum(limits.longest_step, by_noise))
    return jax.lax.while_loop(
        lambda state: (state.time < limits.length) & (state.taken < _STEPS_A_CALL),
        lambda state: _midpoint_step(ode, limits, state),
        state,
    )


class StochasticIntegrator:
    """Integrates a tissue with noise.

    Given a `step`, it takes equal steps of at most that length.
    """

    def __init__(
        self,
        spec: SimulationSpec,
        data: SimulationData,
        x: Array,
        solver: Solver,
        step: float | None,
        seed: int,
    ) -> None:
        self._spec, self._data, self._is_adaptive = spec, data, step is None
        self._now = self._shock = 0.0
        probe = np.random.default_rng(0).standard_normal(x.shape)
        zero, direction = as_real(0.0), as_real(probe / np.abs(probe).max(axis=0))
        self._path = _SDEState(x, direction, zero, jax.random.PRNGKey(seed), zero, np.int32(0))  # type: ignore[arg-type]
        given = spec, data, x, zero
        stiffness = jax.device_get(timescales.stiffness(*given, as_real(probe)))
        self._finest = stiffness.time_scale
        self._longest = step or _longest_step(data, solver)
        if step is None and stiffness.has_empty_cells and timescales.invasion(*given).possible > 0:
            # A transform would spread its rounding to the empty cells, where it grows.
            arrays = data.arrays._replace(preconditioner=solver.local_preconditioner)
            self._data = data._replace(arrays=arrays)
            self._longest = min(self._longest, _LOCAL_REACH * self._finest)

    @property
    def x(self) -> Array:
        return self._path.x

    def advance_to(self, time: float, is_breakpoint: bool = False) -> None:
        """Integrate up to `time`, which may be a breakpoint of an input."""
        began = self._now
        finest = min(self._finest, time - self._shock)
        while (left := time - self._now) > 0:
            numbers = self._now, left, self._now - self._shock, self._longest, finest
            limits = _StepLimits._make((*map(as_real, numbers), np.bool_(self._is_adaptive)))
            self._path = advance_with_noise(self._spec, self._data, limits, self._path)
            reached = float(self._path.time)
            if not (
                np.isfinite(self.x).all()
                and reached * _MAX_STEPS > _STEPS_A_CALL * min(left, self._now - self._shock)
            ):
                raise failure(began, time, "Use a smaller step or weaker noise")
            self._now = time if reached >= limits.length else self._now + reached
        self._shock = time if is_breakpoint else self._shock


def _longest_step(data: SimulationData, solver: Solver) -> float:
    """Return a step that resolves the uniform state's reactions, and modes that grow or travel."""
    system = jax.tree.map(lambda parts: np.asarray(parts, float), data.system)
    shares = np.r_[0, np.geomspace(1e-8, 1, 48)]  # of the finest mode's squared wavenumber
    shares = shares[:: max(system.states // 16, 1)]
    roots = system.roots(np.array([_some_eigenvalues(c, shares) for c in solver.carriers]))
    turning = np.abs(roots.imag).max() * _STEP / _FLOW_STEP
    rate = max(np.abs(roots[0]).max(), roots.real.max(), turning)
    return _STEP / rate if rate > 0 else math.inf


def _some_eigenvalues(carrier: Geometry, shares: np.ndarray) -> np.ndarray:
    """Estimate an operator's eigenvalues.

    Its symmetric part damps a wave, and the rest moves it.
    """
    matrix = carrier.matrix()
    damping = 2 * np.abs(matrix.diagonal()).max() * (not isinstance(carrier, FirstDerivative))
    is_directed = (
        bool(carrier.boundaries)
        or isinstance(carrier, FirstDerivative)
        or not carrier.conserves_mass
    )
    speed = abs(matrix - matrix.T).sum(axis=1).max() / 2 * is_directed
    return -damping * shares + 1j * speed * shares**0.5
