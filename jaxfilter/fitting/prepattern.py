"""The optimization behind `invert`: a bounded input field, by gradients through the tissue."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float

from jaxfilter.errors import JaxfilterError, SteadyStateError
from jaxfilter.filtering.linear_tissue import LinearTissue, TissueModel
from jaxfilter.fitting import optax_descent
from jaxfilter.nonlinear.solve import solve_about
from jaxfilter.reporting.progress import progress_bar
from jaxfilter.runtime.tracing import as_real, compiled

Field = Float[np.ndarray, "*cell"]

_SHARES = (1.0, 0.5, 0.1, 0.0)  # multiples of the linear answer that are tried as first guesses
_LEVELS = np.r_[0, np.geomspace(1e-3, 0.1, 4)[:-1], np.linspace(0.1, 1, 10)]  # between the bounds
_LEAST_GAIN = 0.99  # a search that ends above this share of its first loss is stuck
_LINEAR_STEPS = 20  # steps through the filter that cost as much as one through `solve`


class InverseProblem(NamedTuple):
    """The wanted pattern, the cells in which it matters, and the filter that is to make it."""

    pattern: Float[Array, "*cell"]  # the steady readout where it does not matter
    matters: Bool[Array, "*cell"]
    base: Float[Array, ""]  # the readout at the steady state
    uniform: Float[Array, ""]  # and the input
    gains: Array
    price: Float[Array, ""]  # of a change in the input, in the readout's units


@dataclasses.dataclass(frozen=True)
class InverseLoss:
    """The regularized least-squares loss of an input field. It is hashable, for compilation."""

    tissue_model: TissueModel
    readout: str
    input: str
    is_nonlinear: bool

    def __call__(
        self, data: tuple[LinearTissue, InverseProblem], field: Array
    ) -> tuple[Array, Array]:
        return _loss_and_pattern(self, *data, field)[0], jnp.array(False)


@compiled("misfit")
def _loss_and_pattern(
    misfit: InverseLoss, linear: LinearTissue, problem: InverseProblem, field: Array
) -> tuple[Array, Array]:
    """Return the loss and the pattern.

    Both are NaN where the homogeneous state's branch has ended.
    """
    amount = field - problem.uniform
    if misfit.is_nonlinear:
        pattern = solve_about(linear, {misfit.input: amount}, may_jump=False).state[misfit.readout]
    else:
        pattern = problem.base + misfit.tissue_model.solver.scaled(problem.gains, amount)
    size = ((problem.pattern - problem.base) ** 2).sum()
    miss = (pattern - problem.pattern) * problem.matters
    cost = (miss**2 + (problem.price * amount) ** 2).sum()
    return cost / jnp.where(size > 0, size, problem.base**2 + (problem.base == 0)), pattern


class Design(NamedTuple):
    """The best input field found, and the pattern that it makes."""

    prepattern: Field
    pattern: Field
    is_stuck: bool  # at its first guess


def search(
    misfit: InverseLoss,
    linear: LinearTissue,
    problem: InverseProblem,
    linear_answer: Field,
    bounds: tuple[Field, Field],
    regularization: float,
    optimizer: optax.GradientTransformation | None,
    steps: int,
    progress: bool | None,
) -> Design:
    """Minimize the loss within the bounds, from the best of a few first guesses."""
    method = optax_descent.DescentSpec(misfit, optax_descent.checked_optimizer(optimizer))
    linear, problem = jax.tree.map(jnp.asarray, (linear, problem))
    uniform = float(problem.uniform)
    guesses = [uniform + share * (linear_answer - uniform) for share in _SHARES]
    if misfit.is_nonlinear:
        guess, slope = _from_dose_response(misfit, linear, problem, bounds)
        guesses.append(guess)
        price = float(problem.price) or regularization * slope
        problem = problem._replace(price=jnp.asarray(as_real(price)))
    else:
        steps *= _LINEAR_STEPS
    guesses = [np.clip(guess, *bounds) for guess in guesses]
    losses = np.array([_loss_and_pattern(misfit, linear, problem, guess)[0] for guess in guesses])
    if not np.isfinite(losses).any():
        raise SteadyStateError(
            f"The tissue reached no steady state with {misfit.input} between {bounds[0].min():g} "
            f"and {bounds[1].max():g}. Choose bounds that include its uniform value, {uniform:g}."
        )
    # A step of one in the angles should be of about the size of the whole answer.
    first = guesses[np.nanargmin(losses)]
    change = next((g - uniform for g in (first, *guesses) if (g != uniform).any()), 1 + 0 * first)
    scale = np.abs(change).max() if np.isfinite(bounds).any() else np.linalg.norm(change)
    with progress_bar("invert", "steps", steps, progress) as report:
        limits = optax_descent.BoundTransform(*bounds, float(scale))
        data = linear, problem
        best, history = optax_descent.minimize(method, data, limits, first, steps, report)
    is_stuck = misfit.is_nonlinear and not history[-1] < _LEAST_GAIN * np.nanmin(losses)
    _, pattern = _loss_and_pattern(misfit, linear, problem, as_real(best))
    return Design(best, np.asarray(pattern), is_stuck)


def _from_dose_response(
    misfit: InverseLoss, linear: LinearTissue, problem: InverseProblem, bounds: tuple[Field, Field]
) -> tuple[Field, float]:
    """Guess each cell's input from the dose-response curve of a uniformly driven tissue.

    Unlike the linear answer, this exists where the gain is zero, as in the dark. Also returns the
    curve's steepest slope.
    """
    uniform, is_dark = float(problem.uniform), not np.any(problem.gains)
    low, high = bounds[0].min(), bounds[1].max()
    if np.isfinite(high - low):
        levels = low + (high - low) * _LEVELS
    else:
        # An input that is zero and has no gain gives no scale, so 30 decades are searched.
        reach = np.geomspace(1e-15, 1e15, 61) * is_dark if not uniform else 2.0 ** np.arange(-3, 4)
        around = uniform + np.outer([-1, 1], (abs(uniform) or 1) * reach).ravel()
        around = around[around * (uniform or (1 if high > 0 else -1)) >= 0]
        levels = np.unique(np.r_[uniform, around].clip(low, high))
    fields = np.stack([np.clip(level, *bounds) for level in levels])
    patterns = np.stack([_loss_and_pattern(misfit, linear, problem, field)[1] for field in fields])
    reached = np.isfinite(patterns).reshape(len(levels), -1).all(axis=1)
    if reached.sum() < 2:
        return fields[0], 0.0
    fields, misses = fields[reached], patterns[reached] - np.asarray(problem.pattern)
    runs, rises = np.diff(fields, axis=0), np.diff(misses, axis=0)
    if is_dark and not rises.any():
        raise JaxfilterError(
            f"{misfit.input} has no effect on {misfit.readout} at any value within the bounds, so "
            "no prepattern can shape it."
        )
    shares = (-misses[:-1] / np.where(rises != 0, rises, np.inf)).clip(0, 1)
    best = np.abs(misses[:-1] + shares * rises).argmin(axis=0)[None]
    guess = np.take_along_axis(fields[:-1] + shares * runs, best, 0)[0]
    slope = np.abs(rises / np.where(runs != 0, runs, np.inf)).max()
    return np.where(problem.matters, guess, uniform), float(slope)
