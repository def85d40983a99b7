"""`invert`: the prepattern that gives a wanted readout."""

import contextlib
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxfilter.cell.inputs import input_name
from jaxfilter.errors import JaxfilterError, match_name, short_repr
from jaxfilter.filtering.filter import Filter, guard_of
from jaxfilter.fitting import design_checks
from jaxfilter.nonlinear.memory_use import implicit_numbers
from jaxfilter.runtime.precision import float64_scope, to_default_precision
from jaxfilter.runtime.tracing import as_real, compiled, concrete_value, is_traced
from jaxfilter.runtime.xla import is_eager
from jaxfilter.validation import arguments

if TYPE_CHECKING:
    import optax


class Inversion(NamedTuple):
    """The input that gives a wanted pattern, as `invert` returns it.

    Attributes:
        prepattern: the input's value in each cell, in the tissue's shape.
        pattern: the readout that the filter, or the nonlinear tissue, makes of it.
        unreachable: the wanted readout less that pattern; NaN where any value will do.
        unreachable_share: its norm, as a share of the wanted departure from the steady state.

    Examples:
        >>> import jaxfilter as jf
        >>> import numpy as np
        >>> model = jf.load_model("source-diffusion-decay").with_params(D=1, decay=1)
        >>> filt = jf.analyze(model, jf.ring(32))
        >>> design = jf.invert(filt, "c", "source", np.ones(32))
        >>> print(f"{design.prepattern[0]:.2f} {design.unreachable_share:.3f}")
        1.00 0.000
    """

    prepattern: Float[Array, "*cell"]
    pattern: Float[Array, "*cell"]
    unreachable: Float[Array, "*cell"]
    unreachable_share: Float[Array, ""]

    def __repr__(self) -> str:
        if is_traced(self.unreachable_share) or np.ndim(self.unreachable_share):
            return f"Inversion(unreachable_share={self.unreachable_share})"
        return (
            f"a prepattern from {np.min(self.prepattern):.4g} to {np.max(self.prepattern):.4g}, "
            f"which misses {float(self.unreachable_share):.2%} of the wanted pattern"
        )


def invert(
    filt: Filter,
    readout: str,
    input: str,
    wanted: ArrayLike,
    *,
    regularization: float = 1e-3,
    nonlinear: bool = False,
    bounds: tuple[ArrayLike, ArrayLike] | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    steps: int = 200,
    progress: bool | None = None,
) -> Inversion:
    r"""Find the input field that comes closest to giving a wanted pattern.

    This is a deconvolution with Tikhonov regularization. Each mode of the wanted deviation is
    multiplied by

    $$
    \bar{G} / (|G|^2 + (r \max |G|)^2)
    $$

    where $G$ is its gain and $r$ the regularization. So modes with a gain below that share of the
    peak are given up rather than driven hard. With `nonlinear`, bounds or NaN, an optimizer
    minimizes the same cost. It warns if the design is unstable, leaves the physical range, or is no
    better than no input.

    Args:
        filt: a stable `Filter`, from `analyze`.
        readout: the name of the state or readout to shape.
        input: the name of the parameter or state to drive.
        wanted: the readout's actual value in each cell, in the tissue's shape; NaN where any value
            will do.
        regularization: $r$, as a share of the peak gain.
        nonlinear: whether to fit what the full tissue makes of the input, by gradients through
            `solve`.
        bounds: (low, high) for the input, each a number or a field. Either may be infinite.
        optimizer: any of optax's; L-BFGS by default. Without `nonlinear`, bounds or NaN, there is
            no search.
        steps: the most steps to take.
        progress: whether to show a bar; by default, only on a terminal or in a notebook.

    Returns:
        An `Inversion`, with the input field, the pattern that it makes, and what is out of reach.

    Raises:
        UnstableError: if some mode does not decay.
        SteadyStateError: if the nonlinear tissue reaches no steady state within the bounds.
        JaxfilterError: if the input has no effect on the readout, or an argument is not valid.

    Examples:
        >>> import jaxfilter as jf
        >>> import numpy as np
        >>> model = jf.load_model("source-diffusion-decay").with_params(D=1, decay=1)
        >>> filt = jf.analyze(model, jf.ring(32))
        >>> wanted = 1 + 0.1 * np.cos(np.pi * np.arange(32))  # the finest mode, whose gain is 1/5
        >>> design = jf.invert(filt, "c", "source", wanted)
        >>> print(f"{design.prepattern[0]:.2f} {design.prepattern[1]:.2f}")
        1.50 0.50
    """
    guard = guard_of(filt)
    linear, shape = guard.linear, filt.tissue.shape
    name = input_name(linear.definition.cell, input)
    readout = match_name(readout, filt.model.readouts, "readout")
    share = arguments.positive(regularization, "The regularization")
    nonlinear, progress = arguments.as_flag(nonlinear, "nonlinear"), arguments.as_progress(progress)
    steps = arguments.whole_number(steps, "The number of steps")
    ends = _checked_bounds(bounds, shape)
    with float64_scope(is_eager()):
        field = arguments.as_field(shape, wanted, "The wanted pattern", scan=False)
    matters = np.True_ if (seen := concrete_value(field)) is None else ~np.isnan(seen)
    searches = nonlinear or bounds is not None or not matters.all()
    if not matters.any():
        raise JaxfilterError("The wanted pattern is NaN in every cell. Give some cells a value.")
    if optimizer is not None and not searches:
        raise JaxfilterError("optimizer= is for a search. Add nonlinear=True.")
    if searches and (not is_eager() or field.shape != shape):
        raise JaxfilterError(
            "A nonlinear inversion, or one with bounds or NaN, takes one wanted pattern, with no "
            "batch axes, outside jit, vmap and grad."
        )
    with float64_scope() if searches else linear.precision():
        # L-BFGS keeps twenty fields, and a derivative through `solve` is a second solve.
        numbers = 4 + 8 * field.size / filt.tissue.size + 50 * searches
        numbers += 2 * implicit_numbers(len(filt.model.states)) * nonlinear
        linear.solver.require_room(numbers, "The inversion")
        base = as_real(linear.state.values)[filt.model.readouts.index(readout)]
        field = as_real(field if matters.all() else np.where(matters, field, base))
        arguments.require_finite(field, "The wanted pattern")
        gains, uniform = filt.gain(readout, name), filt.model.params.get(name, 0.0)
        cause = f"{name} has no effect on {readout} in the filter, so no prepattern can shape it"
        if not nonlinear:
            remedy = "If it has one further from its present value, add nonlinear=True."
            gains = guard.raise_if(gains, ~gains.astype(bool).any(), cause, remedy)
        scaled = linear.solver.scaled
        deviation = scaled(_inverse_gains(gains, share), field - base)
        prepattern, pattern = uniform + deviation, base + scaled(gains, deviation)
        if searches:
            from jaxfilter.fitting.prepattern import InverseLoss, InverseProblem, search

            price = share * jnp.abs(gains).max()
            wish = InverseProblem._make((field, matters, base, as_real(uniform), gains, price))
            loss = InverseLoss(linear.tissue_model, readout, name, nonlinear)
            given = loss, linear, wish, np.asarray(prepattern)
            options = share, optimizer, steps, progress
            design = search(*given, ends, *options)
            prepattern, pattern = map(jnp.asarray, design[:2])
        missed = _share(jnp.where(matters, field - pattern, 0), field - base)
        unreachable = jnp.where(matters, field - pattern, jnp.nan)
        result = Inversion(prepattern, pattern, unreachable, missed)
        if is_eager():
            design_checks.warn_if_idle(float(missed), bool(searches and design.is_stuck))
            if bounds is None:
                design_checks.warn_of_negative_input(linear, name, prepattern, field - base)
            if nonlinear:
                design_checks.warn_of_nonlinear_state(linear, name, prepattern)
            else:
                design_checks.warn_of_negative_states(linear, {readout: pattern})
    return to_default_precision(result, check=False)


def _checked_bounds(
    bounds: tuple[ArrayLike, ArrayLike] | None, shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    with contextlib.suppress(TypeError, ValueError):
        pair = (
            () if isinstance(bounds, Mapping) else (-np.inf, np.inf) if bounds is None else bounds
        )
        low, high = (np.asarray(arguments.as_numbers(bound, "A bound"), float) for bound in pair)
        fit = {low.shape, high.shape} <= {(), shape}
        if (
            fit
            and (low <= high).all()
            and (low < high).any()
            and np.isfinite(np.clip(0, low, high)).all()
        ):
            return np.broadcast_to(low, shape), np.broadcast_to(high, shape)
    raise JaxfilterError(
        f"The bounds must be (low, high), with low below high: each a number, or a field of shape "
        f"{shape}. They are {short_repr(bounds)}."
    )


@compiled()
def _inverse_gains(gains: Array, share: float) -> Array:
    """Return the Tikhonov-regularized reciprocal of each mode's gain."""
    peak = jnp.abs(gains).max()
    peak = jnp.where(peak > 0, peak, 1)
    return (gains / peak).conj() / (jnp.abs(gains / peak) ** 2 + share**2) / peak


@compiled()
def _share(part: Array, whole: Array) -> Array:
    """Return the norm of `part` over that of `whole`."""
    size = jnp.sqrt((whole**2).sum())
    return jnp.sqrt((part**2).sum()) / jnp.where(size > 0, size, 1)
