"""Warnings about a prepattern that `invert` has found, but that would not work."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Array

from jaxfilter.errors import JaxfilterError, join_names, warn
from jaxfilter.filtering.linear_tissue import LinearTissue
from jaxfilter.nonlinear.solve import solve_about

# shares of the wanted pattern that a design misses: little, and as much as no input does
_GOOD, _IDLE = 0.1, 0.95
_ROUNDING = 1e-6  # of a field's largest value: a smaller negative value is only rounding


def _is_negative(field: Array) -> bool:
    values = np.asarray(field)
    return bool(values.min() < -_ROUNDING * np.abs(values).max())


def warn_if_idle(missed: float, is_stuck: bool) -> None:
    """Warn if the design is hardly better than a uniform input, or than the first guess."""
    if missed > _IDLE or (is_stuck and missed > _GOOD):
        warn(
            f"This design misses {missed:.0%} of the wanted pattern, and is no better than where "
            "the search began. Widen the bounds, lower the regularization, or choose another input."
        )


def warn_of_negative_input(
    linear: LinearTissue, input: str, prepattern: Array, departure: Array
) -> None:
    """Warn if the design needs a negative input.

    A parameter whose value is 0 may be a signed one, unless the wanted departure has one sign too.
    """
    uniform = linear.definition.params.get(input, -1)
    is_one_sided = not (_is_negative(departure) and _is_negative(-departure))
    if _is_negative(prepattern) and (uniform > 0 or (uniform == 0 and is_one_sided)):
        warn(
            f"This design leaves the physical range: it needs a negative {input}, down to "
            f"{np.min(prepattern):.3g}. If that cannot be, give bounds=(0, np.inf)."
        )


def warn_of_negative_states(linear: LinearTissue, fields: Mapping[str, Array]) -> None:
    """Warn if the design makes a state negative, in a model with no negative steady value."""
    cell, values = linear.definition.cell, np.asarray(linear.state.values)
    steady = dict(zip(cell.readouts, values, strict=True))
    negative = [name for name, field in fields.items() if steady[name] > 0 and _is_negative(field)]
    if negative and (values[: len(cell.states)] >= 0).all():
        warn(
            f"This design leaves the physical range: it makes {join_names(negative)} negative. Ask "
            "for a weaker pattern, or narrow the bounds."
        )


def warn_of_nonlinear_state(linear: LinearTissue, input: str, prepattern: Array) -> None:
    """Warn if the nonlinear tissue's state under this input is negative or unstable."""
    amount = prepattern - linear.definition.params.get(input, 0.0)
    solution = solve_about(linear, {input: amount}, may_jump=False)
    states = linear.definition.cell.states
    warn_of_negative_states(linear, {k: v for k, v in solution.state.items() if k in states})
    try:
        rate = solution.growth_rate
    except JaxfilterError as error:
        warn(f"This design may be unstable. {error}")
        return
    if rate >= 0:
        warn(
            f"This design is unstable: a disturbance of its pattern grows at rate {rate:.3g}, so "
            "the tissue would not keep it. Narrow the bounds, ask for a weaker pattern, or "
            "`simulate` to see what forms."
        )
