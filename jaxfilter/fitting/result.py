"""`Fit`, the result of `fit`, and its parts."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxfilter.cell.model import Model
from jaxfilter.errors import join_names


def _format_values(values: Mapping[str, Any]) -> str:
    return join_names(
        f"{k} = {v:.5g}" if np.ndim(v) == 0 else f"{k} = [{np.size(v)} values]"
        for k, v in values.items()
    )


class Outcome(NamedTuple):
    """How well one target of a fit was met. `Fit.outcomes` has one for each.

    Attributes:
        target: the name of the target's class.
        wanted: what it asked for, by name.
        achieved: what the fitted model does, by name.
        error: the relative error.
        met: whether the error is within the target's tolerance, in a stable tissue.

    Examples:
        >>> import jaxfilter as jf
        >>> model = jf.load_model("sox9-bmp-wnt")
        >>> tissue, free = jf.ring(32), {"d_b": (0.1, 50), "d_w": (0.1, 50)}
        >>> found = jf.fit(model, tissue, jf.Wavelength(16), readout="sox9", input="u", free=free)
        >>> (outcome,) = found.outcomes
        >>> print(outcome.target, outcome.met, f"{outcome.achieved['wavelength']:.0f}")
        Wavelength True 16
    """

    target: str
    wanted: dict[str, Any]
    achieved: dict[str, Any]
    error: float
    met: bool

    def __repr__(self) -> str:
        return (
            f"{self.target}: wanted {_format_values(self.wanted)}; achieved "
            f"{_format_values(self.achieved)} (error {self.error:.2%})"
        )


class Optimum(NamedTuple):
    """Another local optimum that a fit came across. `Fit.alternatives` lists them.

    Attributes:
        params: the values of the free parameters there, by name.
        loss: the weighted sum of the targets' squared residuals.
        success: whether it meets every target.

    Examples:
        >>> import jaxfilter as jf
        >>> model = jf.load_model("sox9-bmp-wnt")
        >>> tissue, free = jf.ring(32), {"d_b": (0.1, 50), "d_w": (0.1, 50)}
        >>> found = jf.fit(model, tissue, jf.Wavelength(16), readout="sox9", input="u", free=free)
        >>> other = found.alternatives[0]  # one target cannot fix two parameters
        >>> print(other.success, list(other.params))
        True ['d_b', 'd_w']
    """

    params: dict[str, float]
    loss: float
    success: bool


@dataclasses.dataclass(frozen=True, repr=False)
class Fit:
    """The result of `fit`.

    Attributes:
        model: the `Model` with the best parameters found, or the closest if the fit failed.
        success: whether it is stable, by the margin, and meets every target.
        message: says so, or why not; and for a `Wavelength`, whether a pattern would show it.
        params: the fitted values of the free parameters, by name.
        outcomes: an `Outcome` for each target: what was wanted and achieved.
        growth_rate: the largest at any wavelength that the tissue spans, in 1/time.
        loss_history: the least loss of a stable start after each step; inf while there is none.
        alternatives: other distinct optima, each an `Optimum`.
        at_bounds: "lower" or "upper", for each parameter that sits on a bound.
        undetermined: directions in which the targets do not change, to first order. Each gives the
            change in a parameter's logarithm, or in its value if its bounds are not positive. An
            optax optimizer leaves it empty.

    Examples:
        >>> import jaxfilter as jf
        >>> model = jf.load_model("sox9-bmp-wnt")
        >>> tissue, free = jf.ring(32), {"d_b": (0.1, 50), "d_w": (0.1, 50)}
        >>> found = jf.fit(model, tissue, jf.Wavelength(16), readout="sox9", input="u", free=free)
        >>> print(found.success, found.growth_rate < 0, len(found.undetermined))
        True True 1
    """

    model: Model
    success: bool
    message: str
    params: dict[str, float]
    outcomes: list[Outcome]
    growth_rate: float
    loss_history: np.ndarray
    alternatives: list[Optimum]
    at_bounds: dict[str, str]
    undetermined: list[dict[str, float]]

    def __repr__(self) -> str:
        lines = [self.message, f"Parameters: {_format_values(self.params)}"]
        lines += map(str, self.outcomes)
        lines.append(f"Largest growth rate: {self.growth_rate:.4g}")
        if self.at_bounds:
            lines.append(
                "On a bound: "
                + join_names(f"{name} ({side})" for name, side in self.at_bounds.items())
            )
        for direction in self.undetermined:
            lines.append(
                "Not determined: the direction "
                + join_names(f"{k} {v:+.2f}" for k, v in direction.items())
            )
        if self.alternatives:
            lines.append(f"Other optima: {len(self.alternatives)}")
        return "\n".join(lines)
