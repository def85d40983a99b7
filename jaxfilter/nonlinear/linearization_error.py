"""`linearization_error`: how far the filter can be trusted on a given input."""

import bisect
import dataclasses
from collections.abc import Callable, Mapping

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxfilter.cell.model import Model
from jaxfilter.errors import JaxfilterError, match_name
from jaxfilter.filtering.analysis import analyze
from jaxfilter.filtering.filter import guard_of
from jaxfilter.nonlinear.solve import Solution, solve_about
from jaxfilter.nonlinear.tissue_equations import input_deviations
from jaxfilter.runtime.precision import runs_in_float64
from jaxfilter.tissue.tissue import Tissue
from jaxfilter.validation.arguments import positive

_DOUBLINGS = 12  # of the input, beyond which the filter is said to hold at every amplitude
_HALVINGS = 24  # of the input, below which it is said to hold at none
_PER_OCTAVE = 64  # multiples that are bisected, which gives the amplitude to about 1%


@dataclasses.dataclass(frozen=True, repr=False)
class Check:
    """How well the filter predicts the nonlinear tissue, as `linearization_error` returns it.

    Attributes:
        linear: the readout in each cell, by `Filter.apply`.
        nonlinear: the same by `solve`; None if the homogeneous state's branch ends before this
            input is reached.
        error: the norm of (nonlinear - linear) over that of (nonlinear - steady state); inf if
            `nonlinear` is None.
        amplitude: the multiple of the input's deviation up to which `error` stays under
            `tolerance`; inf if it does at 4096 times.
        tolerance: the relative error that was allowed.

    Examples:
        >>> import jaxfilter as jf
        >>> import numpy as np
        >>> model = jf.load_model("source-diffusion-decay").with_params(D=1, decay=1)
        >>> field = {"source": np.eye(32)[0]}
        >>> check = jf.linearization_error(model, jf.ring(32), field, readout="c")
        >>> print(f"{check.error:.3f}", check.amplitude)  # this model is linear
        0.000 inf
    """

    linear: Float[np.ndarray, "*cell"]
    nonlinear: Float[np.ndarray, "*cell"] | None
    error: float
    amplitude: float
    tolerance: float
    _solution: Solution | None = None

    @property
    def stable(self) -> bool:
        """Whether there is a nonlinear pattern, and it is stable. It is found when asked for."""
        return self._solution is not None and bool(self._solution.stable)

    def __repr__(self) -> str:
        verdict = f"The filter is off by {self.error:.2%} of the nonlinear pattern."
        if self.nonlinear is None:
            verdict = "No nonlinear steady state continues from the uniform one to this input."
        reach = (
            "at every amplitude tried"
            if np.isinf(self.amplitude)
            else f"up to {self.amplitude:.3g} times this input's amplitude"
        )
        return f"{verdict} It stays within {100 * self.tolerance:g}% {reach}."


@runs_in_float64
def linearization_error(
    model: Model,
    tissue: Tissue,
    inputs: Mapping[str, ArrayLike],
    *,
    readout: str,
    tolerance: float = 0.05,
    steady: str = "flow",
) -> Check:
    r"""Measure how far the linear filter can be trusted on these input fields.

    It compares `Filter.apply` with `solve`, on the fields and on multiples of their deviation from
    the model's own values. With $y_0$ the steady state, the error is

    $$
    \| y_{nonlinear} - y_{linear} \| / \| y_{nonlinear} - y_0 \|
    $$

    Args:
        model: the cell. Its homogeneous steady state must be stable.
        tissue: how the cells are joined.
        inputs: a field of actual values in the tissue's shape, by the name of each input.
        readout: the name of the state or readout to compare.
        tolerance: the relative error that is allowed.
        steady: which homogeneous steady state, "flow" or "nearest", as for `analyze`.

    Returns:
        A `Check`, with both patterns, the error, and the amplitude up to which the filter holds.

    Raises:
        UnstableError: if the homogeneous state is unstable.
        SteadyStateError: if there is none.
        JaxfilterError: if a field is not valid, or all equal the model's own values.

    Examples:
        >>> import jaxfilter as jf
        >>> import numpy as np
        >>> model = jf.load_model("source-diffusion-decay").with_params(D=1, decay=1)
        >>> field = {"decay": 1 + 0.02 * np.cos(np.pi * np.arange(32))}
        >>> model = model.with_params(source=1)
        >>> check = jf.linearization_error(model, jf.ring(32), field, readout="c")
        >>> print(f"{check.error:.1%}")
        2.0%
    """
    filt, allowed = analyze(model, tissue, steady=steady), positive(tolerance, "The tolerance")
    linear = np.asarray(filt.apply(readout, inputs))
    readout = match_name(readout, model.readouts, "readout")
    about = guard_of(filt).linear
    base, deviations = float(filt.steady_state[readout]), input_deviations(about, inputs)
    if not any(np.any(amount) for amount in deviations.values()):
        raise JaxfilterError(
            "The fields equal the model's own values, so there is nothing to compare."
        )

    def compare(multiple: float) -> tuple[Solution | None, float]:
        scaled = {name: multiple * amount for name, amount in deviations.items()}
        solution = solve_about(about, scaled, may_jump=False)
        if not solution.converged:
            return None, np.inf
        nonlinear = np.asarray(solution.state[readout])
        miss = np.linalg.norm(nonlinear - base - multiple * (linear - base))
        return solution, float(miss and miss / np.linalg.norm(nonlinear - base))

    solution, error = compare(1.0)
    nonlinear = None if solution is None else np.asarray(solution.state[readout])
    amplitude = _largest_multiple(lambda m: compare(m)[1] <= allowed, error <= allowed)
    return Check(linear, nonlinear, error, amplitude, allowed, solution)


def _largest_multiple(holds: Callable[[float], bool], holds_at_one: bool) -> float:
    """Return the multiple nearest 1 at which `holds` turns false, by doubling and bisection."""
    factor, last = (2.0 if holds_at_one else 0.5), 1.0
    for _ in range(_DOUBLINGS if holds_at_one else _HALVINGS):
        if holds(last * factor) != holds_at_one:
            break
        last *= factor
    else:
        return np.inf if holds_at_one else 0.0
    multiples = (min(last, last * factor) * 2 ** np.linspace(0, 1, _PER_OCTAVE + 1)).tolist()
    first_failing = bisect.bisect(multiples, False, 1, _PER_OCTAVE, key=lambda m: not holds(m))
    return multiples[first_failing - 1]
