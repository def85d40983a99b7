"""Numerical continuation of the steady state in one parameter, up to its first bifurcation.

A secant predicts the state and the stability margins, and Newton's method corrects the state. A
step is accepted only if both land near their prediction. So steps shrink wherever a margin bends
towards zero, and none passes over a narrow window of instability or a fold.
"""

import enum
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfilter.bifurcation.monitors import CriticalMode, StabilityMonitor, StabilityReport
from jaxfilter.cell.cell import Params, stacked
from jaxfilter.cell.initial_conditions import Formulas, start_values
from jaxfilter.cell.linearize import Structure, linearize
from jaxfilter.modes.dynamics import ModeDynamics
from jaxfilter.modes.state_space import POLYNOMIAL_STATES, is_uniform
from jaxfilter.numerics.linalg import rightmost, tree_where
from jaxfilter.steady import newton
from jaxfilter.steady.root import Root, RootOutcome, State, working_state
from jaxfilter.steady.well_mixed import WellMixedCell

_FEWEST_STEPS = 256  # across the range; a quarter of that for a large cell
_MAX_STEPS = 20_000  # a safeguard, for a branch that cannot be resolved
_PREDICTOR_ERROR = 0.05  # the relative error allowed in a predicted state or margin
_STEEP = 1e5  # the slope of a branch at a fold, at least, in sizes of the state over the range
_BLIND_DIGITS = 0.7  # of the dtype's; a shorter step is taken whatever the margins do


class OnsetKind(enum.IntEnum):
    """The kind of bifurcation that was found, or why none was."""

    TURING = 0
    WAVE = 1
    HOPF = 2
    FOLD = 3
    NONE = 4  # stable throughout
    UNSTABLE = 5  # at the first end
    LOST = 6  # the state could not be followed


class Branch(NamedTuple):
    """A branch of steady states along one parameter. It is the static part of the continuation."""

    structure: Structure
    parameter: int
    formulas: Formulas  # of the start

    def start(self, p: Params, given: State) -> State:
        """Return the model's start at these parameters, which sets its conserved totals."""
        cell = self.structure.totals.cell
        return stacked(start_values(cell, self.formulas, p, given)) if self.formulas else given

    def at(self, p: Params, value: Array) -> tuple:
        """Return the parameters with this value of the one that is continued."""
        return tuple(value if i == self.parameter else own for i, own in enumerate(p))

    def system(self, x: State, p: Params) -> ModeDynamics:
        return linearize(self.structure, working_state(self.structure.totals, x), p).system

    def nearest_state(
        self, p: Params, start: State, guess: State, scale: State
    ) -> tuple[State, Bool[Array, ""]]:
        """Correct a `guess` by damped Newton.

        Returns the steady state, and whether it was found.
        """
        cell = WellMixedCell(self.structure.totals, p, self.start(p, start)).at_scale(scale)
        attempt = newton.damped(cell, guess, jnp.array(False), jnp.array(True))
        return attempt.root, attempt.found


class BifurcationPoint(NamedTuple):
    """The last point that the continuation reached, and the mode that loses stability there."""

    kind: Int[Array, ""]
    value: Float[Array, ""]
    x: State
    mode: CriticalMode
    frequency: Float[Array, ""]  # with a flow, its sign tells which way a wave runs
    scale: State  # a usual size of each state
    turns: Bool[Array, ""]  # whether the branch ends there, rather than crosses another

    @property
    def found(self) -> Bool[Array, ""]:
        return self.kind < int(OnsetKind.NONE)


class _BranchPoint(NamedTuple):
    """A stable steady state on the branch, with its stability margins."""

    value: Float[Array, ""]
    x: State
    margins: Float[Array, " margin"]


class _UnstableTrial(NamedTuple):
    """A steady state on the branch that was found unstable, with its least stable mode."""

    value: Float[Array, ""]
    x: State
    mode: CriticalMode


class _ContinuationStep(NamedTuple):
    """The state of the continuation between two steps."""

    taken: Int[Array, ""]
    here: _BranchPoint
    slope: _BranchPoint
    step: Float[Array, ""]
    may_grow: Bool[Array, ""]
    unstable: _UnstableTrial  # the last trial that was unstable


class _ParameterRange(NamedTuple):
    """The first and the last value of the parameter that is continued."""

    first: Float[Array, ""]
    last: Float[Array, ""]

    @property
    def _has_one_sign(self) -> Bool[Array, ""]:
        return jnp.sign(self.first) == jnp.sign(self.last)

    def size(self, value: Array) -> Array:
        """Return the scale against which the parameter's precision is measured; never 0."""
        # A range through zero has no relative scale there, so a millionth of its width is used.
        least = jnp.where(self._has_one_sign, 0, 1e-6 * jnp.abs(self.last - self.first))
        return jnp.maximum(jnp.abs(value), least)

    def longest_step(self, value: Array, steps: int) -> Array:
        """Return the step that crosses the range in `steps`, linearly or in the logarithm."""
        logarithmic = jnp.abs(value * jnp.log(self.last / self.first))
        linear = jnp.abs(self.last - self.first)
        return jnp.where(self._has_one_sign, jnp.minimum(linear, logarithmic), linear) / steps


def _scales(branch: Branch, p: Params, start: State, x: State) -> State:
    """Return each state's size at the first end or, where it is zero there, at the start."""
    return WellMixedCell(branch.structure.totals, p, start).at_scale(x).scale


def continue_to_onset(
    branch: Branch,
    p: Params,
    start: State,
    root: Root,
    ends: Float[Array, " 2"],
    monitor: StabilityMonitor,
) -> BifurcationPoint:
    """Follow `root`, the steady state at the first of the `ends`, until it loses stability.

    The steps shrink onto the threshold until the parameter is resolved to rounding.
    """
    bounds, eps = _ParameterRange(*ends), float(jnp.finfo(ends.dtype).eps)
    scale = _scales(branch, p, start, root.x)
    steps = _FEWEST_STEPS if len(start) <= POLYNOMIAL_STATES else _FEWEST_STEPS // 4

    x = jnp.where(jnp.isinf(root.x), 1, root.x)
    monitor = monitor.covering([branch.system(x, branch.at(p, end)) for end in ends])

    @jax.jit
    def visit(value: Array, guess: State) -> tuple[State, Bool[Array, ""], StabilityReport]:
        x, found = branch.nearest_state(branch.at(p, value), start, guess, scale)
        system = branch.system(x, branch.at(p, value)).less_damped()
        probe = monitor.probe(system)
        # This keeps a margin that is only rounding from asking for a relative accuracy.
        rounding = 64 * eps * (system.decay_scale + eps**0.5 * probe.margins.max())
        return x, found & system.is_finite, probe._replace(margins=probe.margins + rounding)

    def advance(state: _ContinuationStep) -> _ContinuationStep:
        here, is_first = state.here, state.taken == 0
        step = jnp.where(
            is_first, 0, jnp.minimum(state.step, bounds.longest_step(here.value, steps))
        )
        left = bounds.last - here.value
        value = jnp.where(step < jnp.abs(left), here.value + jnp.sign(left) * step, bounds.last)
        moved = value - here.value
        predicted = jax.tree.map(lambda now, slope: now + moved * slope, here, state.slope)
        x, found, probe = visit(value, predicted.x)
        # The second term is for a state near zero, which Newton's method finds less precisely.
        allowed = _PREDICTOR_ERROR * (jnp.abs(x) + jnp.abs(here.x)) / 2 + eps**0.4 * scale
        on_branch = found & (jnp.abs(x - predicted.x) <= allowed).all()
        allowed_miss = _PREDICTOR_ERROR * jnp.abs(here.margins)
        miss = (jnp.abs(probe.margins - predicted.margins) / allowed_miss).max()
        miss = jnp.where(step <= eps**_BLIND_DIGITS * bounds.size(value), 0, miss)
        taken, there = on_branch & probe.stable & (miss <= 1), _BranchPoint(value, x, probe.margins)
        slope = jax.tree.map(lambda new, old: (new - old) / moved, there, here)
        factor = jnp.where(taken, jnp.where(state.may_grow & (miss < 0.3), 2, 1), 0.5)
        return _ContinuationStep(
            state.taken + 1,
            tree_where(taken, there, here),
            tree_where(taken & (moved != 0), slope, state.slope),
            jnp.where(is_first, state.step * taken, jnp.minimum(step, jnp.abs(left)) * factor),
            taken,
            tree_where(
                on_branch & ~probe.stable, _UnstableTrial(value, x, probe.mode), state.unstable
            ),
        )

    def goes_on(state: _ContinuationStep) -> Bool[Array, ""]:
        resolved = state.step < 2 * eps * bounds.size(state.here.value)
        return ~resolved & (state.here.value != bounds.last) & (state.taken < _MAX_STEPS)

    shapes = visit.eval_shape(bounds.first, x)[2]
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    here = _BranchPoint(bounds.first, x, blank.margins)
    # The first step is tiny, and only measures the slopes for the predictor.
    is_found = root.outcome == int(RootOutcome.FOUND)
    step = jnp.where(is_found, eps**0.6 * bounds.size(bounds.first), 0)
    never = _UnstableTrial(bounds.first * jnp.nan, x, blank.mode)
    first = _ContinuationStep(
        jnp.int32(0), here, jax.tree.map(jnp.zeros_like, here), step, jnp.array(True), never
    )
    return _classify(branch, p, bounds, scale, monitor, jax.lax.while_loop(goes_on, advance, first))


def _classify(
    branch: Branch,
    p: Params,
    bounds: _ParameterRange,
    scale: State,
    monitor: StabilityMonitor,
    state: _ContinuationStep,
) -> BifurcationPoint:
    """Tell the kind of bifurcation from the last stable point and the unstable trial beside it."""
    (value, x, _), unstable = state.here, state.unstable
    eps, size = float(jnp.finfo(x.dtype).eps), bounds.size(value)
    # A crossing has an unstable trial right beside the last stable point.
    crossed = jnp.abs(unstable.value - value) <= eps**0.6 * size
    # At a fold the state goes as a square root, so its slope grows without bound.
    turns = (jnp.abs(state.slope.x) * size > eps**-0.2 * (jnp.abs(x) + eps**0.4 * scale)).any()
    system = branch.system(unstable.x, branch.at(p, unstable.value))
    mode = monitor.unstable_mode(system.less_damped(), unstable.mode)
    uniform = CriticalMode(0 * mode.eigenvalues, jnp.inf + value, jnp.array(False))
    mode = tree_where(crossed, mode, uniform)
    both = jnp.stack([mode.eigenvalues, uniform.eigenvalues], 1)
    root, uniform_root = rightmost(system.roots(both))
    diagonal = jnp.diagonal(system.characteristic_matrix(mode.eigenvalues))
    # The error of a computed eigenvalue, with room for a poor condition number.
    rounding = 1e3 * eps * jnp.abs(diagonal).max()
    # If what travels takes no part, every mode crosses at once, and the uniform one speaks for all.
    is_tied = jnp.abs(jnp.abs(root) - jnp.abs(uniform_root)) <= rounding
    is_tied &= jnp.isinf(monitor.longest)
    is_tied &= (uniform_root.real >= root.real - rounding) & (system.conserved < system.states)
    mode = tree_where(is_tied, uniform, mode)
    oscillates = crossed & (jnp.abs(root.imag) > rounding)
    flat = is_uniform(mode.eigenvalues)
    # Where the tissue has no uniform mode, its longest stands in for it.
    in_step = (mode.wavelength >= monitor.longest) & (uniform_root.real > 0)
    cases = {
        OnsetKind.UNSTABLE: state.taken <= 1,
        OnsetKind.NONE: value == bounds.last,
        OnsetKind.LOST: ~crossed & ~turns,
        OnsetKind.HOPF: oscillates & (flat | in_step & (jnp.abs(uniform_root.imag) > rounding)),
        OnsetKind.WAVE: oscillates,
        OnsetKind.FOLD: flat,
    }
    kind = functools.reduce(
        lambda kind, case: jnp.where(case[1], int(case[0]), kind),
        reversed(cases.items()),
        jnp.int32(OnsetKind.TURING),
    )
    travel = jnp.abs(state.slope.x * (bounds.last - bounds.first))
    ends = (travel > _STEEP * (jnp.abs(x) + scale)).any()
    return BifurcationPoint(kind, value, x, mode, jnp.where(oscillates, root.imag, 0), scale, ends)
